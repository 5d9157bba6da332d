"""A model with several states: its volatility beside the realised one, and its several peaks."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

from streamfilter.calibration import fit
from tests.support.fm_runs import run, settings_of, ticks_of
from tests.support.samples import CLEAN_SETS

# Fifty trades measure the realised figure roughly, so only the order of size must agree.
FACTOR = 3


def test_a_swing_of_milliseconds_is_not_published_as_if_it_lasted_a_second():
    """For 20 ms the price swings by six ticks a millisecond, which is 1.9 a root second while it lasts."""
    calm = 5000 + np.random.default_rng(1).normal(0, 0.5, 100).cumsum().round()
    levels = np.concatenate([calm, calm[-1] + 6 * (np.arange(20) % 2)])
    fixed = {"mu": 0, "sigma": 0.1, "tau": 0, "rho": 0.01, "spread": 2.4, "switch_rate": 0.01}
    ours = run({"volatility_states": 3, "fixed": fixed}, ticks_of(levels, np.repeat([1, 0.001], [100, 20])))
    mean, sd = (ours.columns[f"state.volatility.{name}"] for name in ("mean", "sd"))
    assert mean[99] == pytest.approx(0.005, rel=0.3)
    realised = 0.01 * np.linalg.norm(np.diff(levels[-21:]))  # in the last second
    assert 5 * mean[99] < mean[-1] < realised
    assert np.hypot(mean[-1], sd[-1]) == pytest.approx(realised, rel=0.2)


def test_two_levels_of_three_leave_the_parameters_as_unsure_as_a_fine_grid_does():
    """They could be the lower two, the upper two or the outer two, and each choice is a narrow peak."""
    fixed = {"mu": 0, "rho": 0, "switch_rate": 0.002}
    table = {"trade_clock": False, "volatility_states": 3, "fixed": fixed}
    steps = np.repeat([1.0, 2.4, 1.0], [150, 250, 600]) * np.random.default_rng(1).standard_normal(1000)
    ticks = ticks_of(10_000 + steps.cumsum().round())
    lattice = {"sigma": np.geomspace(0.008, 0.032, 48).tolist(), "spread": np.geomspace(0.25, 1, 24).tolist()}
    grid = run(table | {"lattice": lattice}, ticks, max_state_mb=16).model.posterior()
    masses = grid.weights * stats.norm(math.log(0.01), 2).pdf(np.log(grid.cells["sigma"]))
    masses *= stats.norm(math.log(0.5), 0.5).pdf(np.log(grid.cells["spread"]))

    runs = [run(table, ticks, seed=seed) for seed in range(5)]
    # A survey can miss a peak, so it is the median run that must agree.
    for name, values in grid.cells.items():
        mean = np.average(values, weights=masses)
        sd = np.average((values - mean) ** 2, weights=masses) ** 0.5
        published = [each.model.parameters()[name] for each in runs]
        marginal_means = [np.dot(*each.model.posterior().marginals[name]) for each in runs]
        assert np.median([abs(each.mean - mean) for each in published]) < 0.5 * sd
        assert np.median([abs(each.sd - sd) for each in published]) < 0.25 * sd
        assert np.median(np.abs(marginal_means - mean)) < 0.5 * sd
    assert np.median([each.columns["log_evidence_error"][-1] for each in runs]) > 0.5
    (batch,) = fit(settings_of(table), "fm", ticks).symbols.values()
    assert "other peaks" in batch.warnings[0]


@pytest.mark.parametrize(
    "name", [pytest.param(each, marks=() if each == "es-2013" else pytest.mark.long) for each in CLEAN_SETS]
)
def test_it_is_of_the_realised_volatilitys_size_from_the_opening_on(sample_data, name):
    ticks = pl.read_csv(sample_data / f"clean/{name}.csv.gz", n_rows=700)
    ours = run({"volatility_states": 5, "fixed": {"mu": 0}}, ticks, tick_size=None, memory=50_000)
    highest, usual = ours.against_realised()
    assert highest < FACTOR
    assert 1 / FACTOR < usual < FACTOR
