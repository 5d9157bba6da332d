"""The curves of a covariate's effect, against the models' equations run forward."""

import numpy as np
import pytest
from scipy import stats

from replay.report.effect_curves import chances
from replay.report.effects import covariate_effects
from replay.report.marginals import density
from replay.running.runner import Runner, Wanted
from streamfilter import load_settings
from streamfilter.ticks import TickBatch
from tests.support.streams import full_feed

DRAWS, STEPS = 100_000, 60
GRID = np.array([0.0, 3.0])
AVERAGES = {"log_duration[0]": 1.0, "log_size[0]": 5.0, "change[1]": 0.1}


def settings_of(kind):
    return load_settings(models={kind: {}}).models[kind]


def assert_frequencies(found, latents, cuts):
    seen = (
        np.array([np.bincount(np.searchsorted(cuts, each), minlength=len(cuts) + 1) for each in latents])
        / DRAWS
    )
    assert (abs(found - seen) < 4 * np.sqrt(found * (1 - found) / DRAWS)).all()


@pytest.mark.parametrize(("kind", "phi"), [("op", 0.0), ("aop", 0.6)])
def test_the_probits(kind, phi):
    generator, latent = np.random.default_rng(0), np.zeros(DRAWS)
    values = {"intercept": -0.7, "log_duration[0]": 0.4, "log_size[0]": 0.1, "cut2": 1.0, "cut3": 1.8}
    for _ in range(STEPS):
        latent = -0.7 + 0.4 * 1.0 + 0.1 * 5.0 + phi * latent + generator.normal(size=DRAWS)
    latents = [-0.7 + 0.4 * x + 0.1 * 5.0 + phi * latent + generator.normal(size=DRAWS) for x in GRID]
    found = chances(
        settings_of(kind), values | ({"phi": phi} if phi else {}), AVERAGES, "log_duration[0]", GRID
    )
    assert_frequencies(found, latents, [0, 1.0, 1.8])


@pytest.mark.parametrize("kind", ["osv", "osvt"])
@pytest.mark.parametrize("varied", ["change[1]", "log_size[0]"])
def test_osv(kind, varied):
    generator, deviation, cuts = np.random.default_rng(0), np.zeros(DRAWS), 1.2 * np.arange(6)
    values = {"mean.intercept": 3.0, "mean.change[1]": -0.3, "phi": 0.9, "sigma": 0.4}
    values |= {"volatility.log_duration[0]": 0.25, "volatility.log_size[0]": 0.15}
    values |= {f"cut{k + 1}": cuts[k] for k in range(1, 6)} | ({"nu": 5.0} if kind == "osvt" else {})
    for _ in range(STEPS):
        deviation = 0.9 * deviation + 0.4 * generator.normal(size=DRAWS)
    latents = []
    for x in (AVERAGES | {varied: value} for value in GRID):
        h = -0.6 + 0.25 * x["log_duration[0]"] + 0.15 * x["log_size[0]"] + deviation
        errors = generator.standard_t(5, DRAWS) if kind == "osvt" else generator.normal(size=DRAWS)
        latents.append(3.0 - 0.3 * x["change[1]"] + np.exp(h / 2) * errors)
    assert_frequencies(chances(settings_of(kind), values, AVERAGES, varied, GRID), latents, cuts)


def recorded(ticks, models):
    runner = Runner(load_settings(models=models), Wanted(False, False, True, False))
    runner.process(TickBatch.from_columns(ticks), np.arange(len(ticks["ts"])))
    return runner.recording("X"), runner.summaries()["X"]


def test_a_curve_spans_the_trades_own_values_and_one_that_the_feed_lacks_has_none():
    ticks = {name: column for name, column in full_feed(600).items() if name != "size"}
    (chart,) = covariate_effects(*recorded(ticks, {"op": {}})).panels
    waits = np.diff(ticks["ts"], prepend=ticks["ts"][0]) / 1e9
    longest = np.quantile(np.log1p(np.where(waits < 3600, waits, 0)), 0.995)
    assert chart.title == "op: log_duration[0]"
    assert chart.traces[0]["x"][[0, -1]] == pytest.approx([0, longest], rel=1e-5)
    assert sum(trace["y"] for trace in chart.traces) == pytest.approx(1)
    axis = chart.layout["xaxis"]
    assert np.expm1(axis["tickvals"]) == pytest.approx([float(each) for each in axis["ticktext"]])


@pytest.mark.parametrize("truth", [stats.norm(-0.001, 0.002), stats.lognorm(0.3, scale=0.01)])
def test_a_marginals_curve_is_the_density_that_its_cells_stand_for(truth):
    places, heights = density(truth.ppf((np.arange(64) + 0.5) / 64), np.full(64, 1 / 64))
    assert heights == pytest.approx(truth.pdf(places), abs=0.03 * heights.max())


def test_fms_marginals_have_the_moments_that_it_publishes():
    recording, summary = recorded(full_feed(600), {"fm": {}})
    assert recording.marginals["fm"].keys() == summary["models"]["fm"]["parameters"].keys()
    for name, (values, weights) in recording.marginals["fm"].items():
        mean = weights @ values
        found = {"mean": mean, "sd": np.sqrt(weights @ (values - mean) ** 2)}
        assert found == pytest.approx(summary["models"]["fm"]["parameters"][name], rel=1e-3)
