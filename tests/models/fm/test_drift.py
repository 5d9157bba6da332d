"""Trades whose parameters drift, against fixed grids that take no shortcut."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats

from streamfilter import load_settings
from streamfilter.calibration import fit
from tests.support.fm_runs import run, settings_of, ticks_of
from tests.support.oracles.fm_grid import grid_posterior

TABLE = {"trade_clock": False, "fixed": {"mu": 0}}
COUNT = 8000


@cache
def drifting_ticks():
    """Over the trades σ rises from 0.2 to 1.2 ticks, and ρ falls from 0.5 to 0.05."""
    generator = np.random.default_rng(1)
    values = np.cumsum(np.geomspace(0.2, 1.2, COUNT) * generator.standard_normal(COUNT))
    noise = generator.geometric(1 - np.linspace(0.5, 0.05, COUNT)) - 1
    return ticks_of(10_000 + np.rint(values) + noise * generator.choice([-1, 1], COUNT))


def first(count):
    return {name: column[:count] for name, column in drifting_ticks().items()}


@cache
def reference():
    return grid_posterior(run(TABLE, drifting_ticks()).model, step=0.7)


def assert_close(parameters, expected):
    for name, exact in expected.items():
        assert parameters[name].mean == pytest.approx(exact.mean, abs=0.3 * exact.sd), name
        assert parameters[name].sd == pytest.approx(exact.sd, rel=0.15), name


@pytest.mark.parametrize("cells", [64, 512])
def test_an_infinite_memory_is_the_static_posterior_after_a_drift_of_20_sds(cells):
    early, ours = run(TABLE, first(2000)).model.parameters(), run(TABLE | {"cells": cells}, drifting_ticks())
    assert ours.model.parameters()["sigma"].mean > early["sigma"].mean + 20 * early["sigma"].sd
    assert ours.columns["log_evidence"][-1] == pytest.approx(reference().log_evidence, abs=1)
    assert_close(ours.model.parameters(), reference().parameters)
    error = ours.columns["log_evidence_error"][-1]
    assert abs(ours.columns["log_evidence"][-1] - reference().log_evidence) / 4 < error < 2
    assert ours.model.health().drift < 0.5
    assert not ours.model.health().approximate


def test_a_batch_fit_is_the_static_posterior():
    (found,) = fit(settings_of(TABLE), "fm", drifting_ticks()).symbols.values()
    assert found.log_evidence == pytest.approx(reference().log_evidence, abs=0.1)
    assert_close(found.parameters, reference().parameters)


@pytest.mark.parametrize(("history", "horizon"), [(0, 3000), (COUNT, COUNT)])
def test_a_finite_memory_is_the_documented_posterior(history, horizon):
    """With no noise and one node a tick, each change has a normal's density: a closed form."""
    memory, block, generator = 2000, 200, np.random.default_rng(1)
    values = np.cumsum(np.geomspace(1.5, 4.5, COUNT) * generator.standard_normal(COUNT))
    levels = 10_000 + np.rint(values)
    table = {"fixed": {"mu": 0, "sigma": 0, "rho": 0}, "history": history, "value_step": 1}
    ours = run(table, ticks_of(levels), memory=memory)

    taus, changes = np.geomspace(1, 8, 2000), np.diff(levels, prepend=levels[0])
    log_prior = stats.norm(math.log(levels[0] / 20_000), 2).logpdf(np.log(taus))
    blocks = stats.norm(0, taus).logpdf(changes[:, None])
    blocks[0] = 0
    blocks = blocks.reshape(-1, block, len(taus)).sum(axis=1)

    def log_posterior(closed):
        later_trades = block * np.arange(closed)[::-1]
        return (
            log_prior + np.exp(-(later_trades + block) / memory) * (later_trades < horizon) @ blocks[:closed]
        )

    total = np.logaddexp.reduce
    score = sum(
        total(log_posterior(each) + blocks[each]) - total(log_posterior(each)) for each in range(len(blocks))
    )
    score += total(log_prior) + math.log(math.log(taus[1] / taus[0]))  # the prior's mass on the grid
    weights = np.exp(log_posterior(len(blocks)) - total(log_posterior(len(blocks))))
    mean = weights @ taus
    sd = math.sqrt(weights @ (taus - mean) ** 2)
    assert ours.model.parameters()["tau"].mean == pytest.approx(0.01 * mean, abs=0.3 * 0.01 * sd)
    assert ours.model.parameters()["tau"].sd == pytest.approx(0.01 * sd, rel=0.1)
    assert ours.columns["log_evidence"][-1] == pytest.approx(score, abs=1)


def test_without_room_it_says_that_it_approximates_and_how_far_it_may_be_off():
    table = TABLE | {"history": 0}
    needed = load_settings(models={"fm": table}).models["fm"].state_bytes((1, 2, 3))
    ours = run(table, drifting_ticks(), max_state_mb=(needed + 4000) / 2**20)
    health = ours.model.health()
    assert health.approximate
    assert health.drift > 1
    assert ours.model.save()["corrector"]["history"]["packed"].nbytes < 4000
    missed = abs(ours.columns["log_evidence"][-1] - reference().log_evidence)
    assert missed < 3 * ours.columns["log_evidence_error"][-1]


def test_it_leaves_a_peak_that_later_trades_overshadow():
    """Until the volatility first switches, either of its two states explains the trades."""
    table = {"trade_clock": False, "volatility_states": 2, "fixed": {"mu": 0, "rho": 0, "spread": 0.7}}
    table["fixed"] |= {"switch_rate": 1e-4}
    for sds in ([2.0, 0.5], [0.5, 2.0]):
        steps = np.repeat(sds, [600, 500]) * np.random.default_rng(1).standard_normal(1100)
        sigma = run(table, ticks_of(10_000 + np.rint(steps.cumsum()))).model.parameters()["sigma"]
        assert sigma.mean == pytest.approx(0.01, abs=4 * sigma.sd)
        assert sigma.sd < 0.001


def test_a_cells_likelihood_does_not_depend_on_the_other_cells():
    ticks = first(2000)
    ticks["price"] = ticks["price"] + 0.15 * (np.arange(2000) % 300 == 299)  # spikes reach into the tails
    evidences = []
    for sigmas, rhos in ([0.003], [0.4]), ([1e-4, 0.003, 0.05], [0.01, 0.4, 0.9]):
        posterior = run(TABLE | {"lattice": {"sigma": sigmas, "rho": rhos}}, ticks).model.posterior()
        share = posterior.weights[(posterior.cells["sigma"] == 0.003) & (posterior.cells["rho"] == 0.4)].sum()
        evidences.append(posterior.log_evidence + math.log(share * len(sigmas) * len(rhos)))
    assert evidences[0] == pytest.approx(evidences[1], abs=0.02)
