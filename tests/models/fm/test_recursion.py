"""The kernels beside the paper's equations, written out in NumPy."""

import itertools

import numpy as np
import pytest
from scipy import linalg, stats

from streamfilter import simulate
from streamfilter.models.fm.clustering import move_table
from tests.support.experiments.fm import PAPER_PRICE, PAPER_WAIT, TABLE_2_TRUTH
from tests.support.fm_runs import levels_and_waits, run, settings_of, ticks_of
from tests.support.oracles.fm import PlainFilter, noise_probability

PURE = {"jump_probability": 1e-12, "trade_clock": False}
# Under half the log of 3, the least Bayes factor that is worth a mention.
NEGLIGIBLE = 0.5


def plain_run(ticks, tick_size, *arguments, **coefficients):
    levels, waits = levels_and_waits(ticks, tick_size)
    plain = PlainFilter(levels[0], *arguments, **coefficients)
    return plain, np.array(
        [plain.observe(level, wait) for level, wait in zip(levels[1:], waits, strict=True)]
    )


def test_short_waits_follow_equations_25_and_26():
    lattice = {"a": [-1e-5, 1e-5], "b": [0, 1e-7], "c": [4e-4, 6e-4, 8e-4], "d": [0, 2e-6], "rho": [0.1, 0.2]}
    table = PURE | {"process": "lsde", "lattice": lattice, "value_step": 0.25}
    truth = {"c": 6e-4, "d": 1e-6, "rho": 0.15}
    levels, _ = levels_and_waits(simulate(settings_of(table), "fm", 1000, parameters=truth).ticks)
    ticks = ticks_of(levels, np.random.default_rng(1).uniform(0, 1, len(levels)))
    a, b, c, d, rho = np.array(list(itertools.product(*lattice.values()))).T
    plain, expected = plain_run(ticks, 0.01, 4, 20, rho, a=a / 0.01, b=b, c=c / 0.01, d=d)

    ours = run(table, ticks)
    # The window opens on all but 5e-4 of the noise, which the first few trades can tell.
    assert ours.log_predictive[20:] == pytest.approx(expected[20:], abs=1e-3)
    assert ours.log_predictive.sum() == pytest.approx(expected.sum(), abs=0.01)
    value = plain.posterior.sum(axis=0) @ plain.values * 0.01
    assert ours.columns["state.value.mean"][-1] == pytest.approx(value, abs=1e-6)
    for name, cells in zip(lattice, (a, b, c, d, rho), strict=True):
        values, chances = ours.model.posterior().marginals[name]
        assert chances == pytest.approx([plain.posterior[cells == each].sum() for each in values], abs=1e-3)


FINE_GRIDS = {
    "the paper's values": ("lsde", TABLE_2_TRUTH, 0.125, PAPER_WAIT, 63, 8),
    "a trade clock": ("lbm", {"mu": 1e-4, "sigma": 0.003, "tau": 0.002, "rho": 0.3}, 0.01, 1, 15, 20),
    "mean reversion": ("ou", {"a": 0.8, "b": -0.01, "sigma": 0.004, "rho": 0.2}, 0.01, 1, 15, 16),
    "small ticks": ("gbm", {"mu": 0, "sigma": 5e-4, "rho": 0.7}, 0.01, 1, 3, 120),
}


@pytest.mark.parametrize("case", FINE_GRIDS.values(), ids=FINE_GRIDS)
def test_the_adaptive_window_has_a_fine_grids_likelihood(case):
    process, truth, tick, wait, per_tick, width = case
    table = PURE | {"process": process, "fixed": truth, "trade_clock": "tau" in truth}
    ticks = simulate(settings_of(table, tick_size=tick), "fm", 600, price=PAPER_PRICE, mean_wait=wait).ticks
    renamed = {"mu": "b", "sigma": "d"} if process == "gbm" else {"mu": "a", "sigma": "c"}
    general = {renamed.get(name, name): value for name, value in truth.items() if name != "rho"}
    in_ticks = {name: value / (1 if name in "bd" else tick) for name, value in general.items()}
    _, expected = plain_run(ticks, tick, per_tick, width, np.array([truth["rho"]]), **in_ticks)
    assert run(table, ticks, tick_size=tick).log_predictive.sum() == pytest.approx(
        expected.sum(), abs=NEGLIGIBLE
    )


def test_a_long_gap_is_one_gaussian_step():
    table = PURE | {"fixed": {"mu": 1e-3, "sigma": 0.05, "rho": 0}}
    ours = run(table, ticks_of([10_000, 10_700], 3000.0))
    assert ours.log_predictive[0] == pytest.approx(stats.norm(300, 5 * 3000**0.5).logpdf(700), abs=1e-3)


def equation_31(distance, rho, alpha):
    if distance == 0:
        return (1 - rho) * (1 + alpha * rho)
    if distance == 1:
        return (1 - rho) * (rho + alpha * (2 + rho**2)) / 2
    return (1 - rho) * rho ** (distance - 1) * (rho + alpha * (1 + rho**2)) / 2


def test_the_clustered_noise_is_equation_31_and_sums_to_one():
    """A long run of one price pins a still value, so the next price's probability is p(y | x)."""
    rho, alpha, beta = 0.226, 0.2414, 0.3502
    fixed = {"mu": 0, "sigma": 0, "rho": rho, "alpha": alpha, "beta": beta}
    table = PURE | {"clustering": [2, 4], "fixed": fixed}
    for value in (801, 802):
        prices = range(value - 10, value + 11)
        streams = [ticks_of([value] * 40 + [price], tick_size=0.125) for price in prices]
        chances = np.exp([run(table, ticks, tick_size=0.125).log_predictive[-1] for ticks in streams])
        assert chances.sum() == pytest.approx(1, abs=1e-4)
        for price, chance in zip(prices, chances, strict=True):
            if price % 4 == 2:
                assert chance == pytest.approx(equation_31(abs(price - value), rho, alpha), rel=1e-3)


@pytest.mark.parametrize("steps", [(2, 4), (5, 10), (4, 16), (5, 25)])
def test_clustering_loses_no_probability_on_any_grid(steps):
    assert move_table(steps).sum(axis=2) == pytest.approx(1)


@pytest.mark.parametrize(
    ("table", "bins"),
    [
        ({"fixed": {"mu": 0, "sigma": 0.004, "tau": 0.001, "rho": 0.2}}, [1, 2, 3]),
        ({"fixed": {"mu": 0, "sigma": 0.1, "tau": 0.05, "rho": 0.9}}, [1, 5, 20]),
        (
            {
                "fixed": {"mu": 0, "sigma": 0.01, "tau": 0, "rho": 0.3, "alpha": 0.2, "beta": 0.3},
                "clustering": [5, 10],
            },
            [1, 3],
        ),
    ],
    ids=["large ticks", "small ticks", "clustering"],
)
def test_the_forecast_sums_the_likelihoods_of_the_next_prices_when_waits_never_vary(table, bins):
    levels, _ = levels_and_waits(simulate(settings_of(table, bins=bins), "fm", 600).ticks)
    ours = run(table, ticks_of(levels), bins=bins)
    unhedged = ours.model._live.unhedged.copy()
    snapshot, expected = ours.engine.snapshot("SIM"), np.zeros(len(unhedged))
    for change in range(1 - bins[-1], bins[-1]):
        ours.engine.restore(snapshot)
        ticks = {name: column[-1:] for name, column in ticks_of([*levels, levels[-1] + change]).items()}
        estimate = ours.engine.process(ticks).estimates()[0]
        log_predictive = estimate.models["fm"].log_evidence - ours.columns["log_evidence"][-1]
        expected[estimate.outcome + len(bins)] += np.exp(log_predictive)
    assert unhedged[1:-1] == pytest.approx(expected[1:-1], rel=0.01)
    assert unhedged.sum() == pytest.approx(1)


def test_forecasts_are_calibrated_over_unknown_waits():
    ticks = simulate(settings_of({}), "fm", 20_000).ticks
    outcomes = np.diff(levels_and_waits(ticks)[0]).clip(-3, 3) + 3
    forecasts = run({}, ticks).forecasts[:-1]
    excess = np.bincount(outcomes) - forecasts.sum(axis=0)
    assert np.abs(excess / np.sqrt((forecasts * (1 - forecasts)).sum(axis=0))).max() < 4


@pytest.mark.parametrize("intensity", ["volatility", "value"])
def test_switching_and_intensity_follow_theorem_1(intensity):
    """The oracle exponentiates the generator of (state, value), less the intensity, over each wait."""
    truth = {
        "mu": 0,
        "sigma": 0.003,
        "rho": 0.2,
        "spread": 0.5,
        "switch_rate": 0.01,
        "rate": 1,
        "rate_power" if intensity == "volatility" else "rate_slope": 1,
    }
    table = PURE | {"volatility_states": 2, "intensity": intensity, "fixed": truth}
    ticks = simulate(settings_of(table), "fm", 200, price=10.0).ticks
    levels, waits = levels_and_waits(ticks)
    x = np.arange(levels.min() - 2.5 + 1 / 24, levels.max() + 2.5, 1 / 12)
    multipliers = np.exp([-0.5, 0.5])
    second_difference = (np.eye(len(x), k=1) + np.eye(len(x), k=-1) - 2 * np.eye(len(x))) * 12**2
    generator = np.kron(np.diag((0.3 * multipliers) ** 2 / 2), second_difference)
    generator += np.kron(0.01 * (0.5 - np.eye(2)), np.eye(len(x)))
    rates = (
        np.repeat(multipliers, len(x)) if intensity == "volatility" else np.tile((x / levels[0]) ** 100, 2)
    )
    exponents, modes = linalg.eigh(generator - np.diag(rates))
    posterior, expected = np.tile(noise_probability(levels[0] - np.rint(x), 0.2), 2), 0.0
    volatility = 0.0
    for level, wait in zip(levels[1:], waits, strict=True):
        posterior = modes @ (np.exp(exponents * wait) * (modes.T @ (posterior / posterior.sum())))
        posterior *= np.tile(noise_probability(level - np.rint(x), 0.2), 2) * (rates if wait else 1)
        expected += np.log(posterior.sum())
        filtered = posterior.reshape(2, -1).sum(axis=1) @ multipliers * 0.003 / posterior.sum()
        volatility = filtered + np.exp(-wait) * (volatility - filtered)

    ours = run(table, ticks)
    assert ours.log_predictive.sum() == pytest.approx(expected, abs=NEGLIGIBLE)
    assert ours.columns["state.volatility.mean"][-1] == pytest.approx(volatility, rel=0.03)
