import itertools

import numpy as np
import pytest
from scipy import special

from tests.support.oracles import ad as oracles
from tests.support.oracles.ad import Latent
from tests.support.pinned import (
    NEGLIGIBLE,
    ROUNDING,
    estimates_of,
    log_likelihoods,
    model_settings,
    pin,
    rows_of,
)
from tests.support.static_runs import CARRIED, ticks_of

X = CARRIED[0]
# The intercept, the trials of an observation, and the state.
CASES = {
    "table 4.4, morning": (-4.614, 1, Latent(0.68, 4.028)),
    "table 4.4, afternoon": (-3.495, 1, Latent(0.775, 3.195)),
    "table 4.6, white noise": (1.581, 1, Latent(0, 0.131)),
    "table 4.6, random walk": (1.549, 1, Latent(1, 0.012)),
    "section 5.4, most persistent": (-2, 10, Latent(0.95, 1)),
    "section 5.4, least persistent": (-2, 2, Latent(0.55, 0.18)),
    "table 5.15, white noise": (-2.57, 2, Latent(0, 1.4)),
    "table 5.20, random walk": (0.563, 5, Latent(1, 0.011)),
    "table 5.16, with our heaviest tail": (-2.376, 2, Latent(0, 0.343, 2.01)),
    "student, single trades": (-2, 1, Latent(0.8, 1, 8)),
    "student, bars": (-2, 5, Latent(0.75, 0.45, 8)),
    "student, random walk": (0, 5, Latent(1, 0.05, 8)),
    "the longest bar": (-2, 50, Latent(0.5, 2)),
}


def factor_of(latent):
    dynamics = {0: "white_noise", 1: "random_walk"}.get(latent.phi, "ar1")
    return {"dynamics": dynamics, "innovations": "student" if latent.nu else "gaussian", "covariates": [X]}


def draw(intercept, trials, latent, count):
    generator = np.random.default_rng(1)
    x = generator.normal(size=count)
    offsets = intercept + 0.3 * x
    successes = generator.binomial(trials, special.expit(offsets + latent.path(count, generator)))
    return x, (offsets, np.full(count, trials), successes, latent)


def filtered(intercept, trials, latent, successes, x):
    settings = model_settings(kind="binomial", bar_size=trials, activity=factor_of(latent))
    values = {"intercept": intercept, X: 0.3, **latent._asdict()}
    return log_likelihoods(settings.plans((1,))[0].likelihood(), values, rows_of(trials, successes, x))[0]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_filter_does_not_stray_from_a_fine_grid(case):
    x, data = draw(*case, count=2000)
    points = 1001 if case[2].nu and case[2].phi == 1 else 401  # its steps are small beside its range
    expected = oracles.grid_filter(*data, points).log_predictive.sum()
    assert filtered(*case, data[2], x) == pytest.approx(expected, abs=NEGLIGIBLE)


@pytest.mark.parametrize("name", ["table 4.4, morning", "table 4.6, random walk", "student, bars"])
def test_the_filter_does_not_stray_from_the_auxiliary_particle_filter(name):
    x, data = draw(*CASES[name], count=50)
    generator = np.random.default_rng(2)
    runs = np.array([oracles.auxiliary_particle_filter(*data, 10_000, generator).sum() for _ in range(12)])
    # The filter is unbiased for the likelihood, not for its log.
    ratios = np.exp(runs - filtered(*CASES[name], data[2], x))
    error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert error < 0.25
    assert ratios.mean() == pytest.approx(1, abs=4 * error + NEGLIGIBLE * 50 / 2000)


def test_a_skewed_state_does_not_inflate_the_evidence():
    """Over every sequence that could be seen, the likelihoods add up to one."""
    latent, x = Latent(0.98, 1, 2.5), np.zeros(6)
    settings = model_settings(kind="ad", activity=factor_of(latent))
    likelihood, values = settings.plans((1,))[0].likelihood(), {"intercept": -2, X: 0, **latent._asdict()}
    sequences = itertools.product([0, 1], repeat=6)
    total = sum(np.exp(log_likelihoods(likelihood, values, rows_of(1, each, x))[0]) for each in sequences)
    assert total == pytest.approx(1, abs=6 * ROUNDING)


def published(intercept, latent, x, active, **table):
    values = {"intercept": intercept, X: 0.3, "sigma": latent.sigma}
    values |= {"phi": latent.phi} if latent.phi < 1 else {}
    direction = {"covariates": [], "priors": pin({"intercept": 0})}
    activity = factor_of(latent) | {"priors": pin(values)}
    table |= {"kind": "ad", "particles": 32, "activity": activity, "direction": direction}
    return estimates_of(table, ticks_of(active, [x]), bins=[1])


def test_the_published_forecast_and_state_are_those_of_the_grid():
    intercept, _, latent = case = CASES["table 4.4, morning"]
    x, data = draw(*case, count=300)
    estimates, grid = published(intercept, latent, x, data[2]), oracles.grid_filter(*data)
    seen = np.exp(grid.log_predictive)
    assert [each.forecast[1] for each in estimates[:-1]] == pytest.approx(
        np.where(data[2], 1 - seen, seen), abs=0.005
    )
    states = [each.state["activity"] for each in estimates[1:]]
    assert [each.mean for each in states] == pytest.approx(grid.mean, abs=0.05 * grid.sd.min())
    assert [each.sd for each in states] == pytest.approx(grid.sd, rel=0.05)


def test_an_anchor_does_not_send_a_random_walk_back_to_zero():
    latent, count = Latent(1, 0.02), 4500
    level = np.minimum(np.arange(count) / 800, 2.0)
    active = np.random.default_rng(3).binomial(1, special.expit(level - 1))
    streaming, textbook = (
        published(-1, latent, np.zeros(count), active, method=method, window=1024)
        for method in ("streaming", "textbook")
    )
    assert streaming[-1].log_evidence == pytest.approx(textbook[-1].log_evidence, abs=NEGLIGIBLE)
    states = [
        (a.state["activity"], b.state["activity"]) for a, b in zip(streaming[1:], textbook[1:], strict=True)
    ]
    assert max(abs(ours.mean - exact.mean) / exact.sd for ours, exact in states) < 0.5
