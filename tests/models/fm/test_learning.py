"""The parameters' posterior. A mean four sds from the truth is a 1 in 16,000 event."""

import math

import msgspec
import numpy as np
import pytest
from scipy import special, stats

from streamfilter import simulate
from tests.support.experiments import fm
from tests.support.fm_runs import levels_and_waits, run, settings_of, ticks_of

pytestmark = pytest.mark.long


@pytest.mark.parametrize("name", fm.CASES)
def test_each_model_recovers_its_simulators_parameters(name):
    # A moving volatility must have switched several times: just after its first, the cells still lag.
    (found,) = fm.recoveries(name, 5000 if "volatility" in name else 2500, runs=1)
    # Relative frequencies keep a wide sd until the price has crossed many coarse steps. Table 4 tests them.
    assert found.complaints(weakly_identified=("alpha", "beta") if name == "clustering" else ()) == []


def test_the_intervals_are_neither_too_narrow_nor_too_wide():
    errors = np.array([each.errors for each in fm.recoveries("default", 2500, runs=16)])
    lower, upper = stats.chi2(16).interval(0.99)
    assert lower < np.square(errors).sum(axis=0).mean() < upper


@pytest.mark.parametrize("rivals", [fm.RIVALS[0], fm.RIVALS[2]], ids=" or ".join)
def test_bayes_factors_choose_the_generating_model(rivals):
    for truth, rival in (rivals, rivals[::-1]):
        assert np.median(fm.log_bayes_factors(truth, rival, 2500, runs=3)) > 0


def test_a_fifth_of_table_2_holds_the_truth():
    parameters, log_factor = fm.paper_simulation(10_000, seed=1)
    for name, truth in fm.TABLE_2_TRUTH.items():
        assert abs(parameters[name]["mean"] - truth) < 4 * parameters[name]["sd"], name
    assert log_factor > -math.log(100)


def test_the_lattice_knows_rho_about_as_well_as_the_papers():
    """The published sd adds the errors of α and β, which the paper's leaves out."""
    table = {"process": "lsde", "trade_clock": False, "clustering": [2, 4]}
    ticks = fm.paper_ticks(settings_of(table, tick_size=0.125), "fm", 10_000, seed=1)
    posterior = run(table, ticks, tick_size=0.125).model.posterior()
    sd = math.sqrt(np.cov(posterior.cells["rho"], aweights=posterior.weights, ddof=0))
    # A fifth of the trades widens the paper's sd by √5. The prior's is many times that.
    assert sd < 2 * math.sqrt(5) * fm.TABLE_2_ESTIMATES["rho"][1]


def test_relative_frequency_gives_table_4():
    parameters = fm.table_4()
    assert {name: round(parameters[name]["mean"], 4) for name in ("alpha", "beta")} == fm.TABLE_4_ESTIMATES


def test_moving_the_cells_keeps_the_evidence_and_the_posterior_of_a_fine_still_lattice():
    table = {"trade_clock": False, "fixed": {"mu": 0}}
    ticks = simulate(settings_of(table), "fm", 4000).ticks
    moving = run(table, ticks)
    # Even steps in the unconstrained coordinates, over five sds either side of the truth.
    log_sigmas, logits = (
        math.log(0.004) + 0.02 * np.arange(-8, 8),
        special.logit(0.2) + 0.04 * np.arange(-6, 6),
    )
    lattice = {"sigma": np.exp(log_sigmas).tolist(), "rho": special.expit(logits).tolist()}
    still = run(table | {"lattice": lattice}, ticks).model.posterior()
    weights = still.weights * len(still.weights) * 0.02 * 0.04
    weights *= stats.norm(math.log(1e-4 * ticks["price"][0]), 2).pdf(np.log(still.cells["sigma"]))
    weights *= stats.norm(-1, 1.5).pdf(special.logit(still.cells["rho"]))

    assert moving.model.health().recentrings > 10
    expected = still.log_evidence + math.log(weights.sum())
    assert moving.columns["log_evidence"][-1] == pytest.approx(expected, abs=0.5)
    for name, cells in still.cells.items():
        mean = np.average(cells, weights=weights)
        sd = np.average((cells - mean) ** 2, weights=weights) ** 0.5
        assert moving.model.parameters()[name].mean == pytest.approx(mean, abs=0.3 * sd)
        assert moving.model.parameters()[name].sd == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("lattice", [{}, {"sigma": [0.002, 0.004, 0.008]}], ids=["moving", "own"])
def test_a_finite_memory_follows_a_change_in_volatility(lattice):
    table = {"trade_clock": False, "fixed": {"mu": 0, "rho": 0.2}, "lattice": lattice}
    wild, calm = (
        levels_and_waits(simulate(settings_of(table), "fm", count, parameters={"sigma": sigma}).ticks)[0]
        for sigma, count in ((0.008, 2000), (0.002, 3000))
    )
    ticks = ticks_of(np.concatenate([wild, calm - calm[0] + wild[-1]]))
    forgetful, static = (
        run(table, ticks, memory=memory).model.parameters()["sigma"] for memory in (300, math.inf)
    )
    assert abs(forgetful.mean - 0.002) <= 4 * forgetful.sd + 1e-12
    assert static.mean > 0.0035


@pytest.mark.parametrize(
    "table", [{"process": "gbm"}, {"process": "lsde"}, fm.CASES["clustering on the lattice"].model], ids=str
)
def test_a_fit_starts_a_stream_where_the_last_one_ended(table):
    ticks = simulate(settings_of(table), "fm", 3000, price=5.0).ticks
    fitted = run(table, ticks).model
    prior = {"*": msgspec.to_builtins(fitted.posterior().gaussian)}
    started = run(table | {"prior": prior}, {name: column[-1:] for name, column in ticks.items()}).model
    for name, posterior in fitted.parameters().items():
        assert started.parameters()[name].mean == pytest.approx(posterior.mean, abs=0.2 * posterior.sd)
        assert started.parameters()[name].sd == pytest.approx(posterior.sd, rel=0.2)
