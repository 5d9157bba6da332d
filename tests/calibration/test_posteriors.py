"""Whole methods against quadrature, plain importance sampling, each other and the stream."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from replay.reading import read_frame
from streamfilter import Engine, load_settings, simulate
from streamfilter.calibration import FitOptions, fit
from streamfilter.calibration.methods import Job
from streamfilter.calibration.mle import maximum_likelihood
from streamfilter.calibration.results import arviz
from streamfilter.calibration.threads import Threads
from tests.support import joint

BRIEF = {"chains": 2, "iterations": 500, "warmup": 150}


def run(part, method, **options):
    return Job(part, FitOptions(**BRIEF | options), np.random.default_rng(1), Threads(1)).sample(method)


def assert_matches(sample, values, log_weights):
    """Compare with weighted reference draws, whose mean weight is the evidence, within both sides' errors."""
    weights = np.exp(log_weights - logsumexp(log_weights))
    worth, means = 1 / (weights @ weights), weights @ values
    sds = np.sqrt(weights @ (values - means) ** 2)
    for draws, mean, sd in zip(np.moveaxis(sample.values, 2, 0), means, sds, strict=True):
        error = math.sqrt(1 / min(arviz.ess(draws, method="mean"), sample.worth) + 1 / worth)
        assert error < 0.2
        assert draws.mean() == pytest.approx(mean, abs=4 * error * sd)
        assert draws.std() == pytest.approx(sd, rel=4 * error)
    error = math.hypot(sample.evidence.error, worth**-0.5)
    assert error < 0.2
    assert sample.evidence.value == pytest.approx(
        logsumexp(log_weights) - math.log(len(weights)), abs=4 * error
    )


@pytest.fixture(scope="module")
def glm():
    """A skewed posterior from few observations, and a fine grid over it."""
    part = joint.draw_glarma(
        joint.factor_part("none", sessions=(25, 15), trials=2),
        np.array([-2.0, 0.8]),
        np.random.default_rng(1),
    )
    design, successes, trials, _ = part.observations
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 250)] * 2), axis=-1).reshape(-1, 2)
    log_likelihoods = stats.binom.logpmf(successes, trials, stats.logistic.cdf(grid @ design.T)).sum(axis=1)
    return (
        part,
        grid,
        log_likelihoods + stats.norm.logpdf(grid, 0, 0.8).sum(axis=1) + 2 * math.log(10 * 250 / 249),
    )


@pytest.mark.parametrize("method", ["marginal", "am", "ibis"])
def test_a_logits_posterior_and_evidence_are_those_of_quadrature(glm, method):
    part, grid, log_weights = glm
    assert_matches(run(part, method), grid, log_weights)


def test_maximum_likelihood_is_that_of_newtons_method(glm):
    part = glm[0]
    (design, successes, trials, _), estimate = part.observations, np.zeros(2)
    for _ in range(20):
        chances = stats.logistic.cdf(design @ estimate)
        information = (design.T * trials * chances * (1 - chances)) @ design
        estimate += np.linalg.solve(information, (successes - trials * chances) @ design)
    errors, found = np.linalg.inv(information).diagonal() ** 0.5, maximum_likelihood(part, Threads(1))
    assert [each.mean for each in found.parameters.values()] == pytest.approx(
        estimate, abs=0.02 * errors.min()
    )
    assert [each.sd for each in found.parameters.values()] == pytest.approx(errors, rel=0.02)
    assert found.summary.log_likelihood == pytest.approx(
        stats.binom.logpmf(successes, trials, chances).sum(), abs=1e-3
    )


def from_the_prior(part, count=40_000):
    """Draws from the prior, weighted by the stream's filter, which the samplers below do not use."""
    points = part.space.sample(np.random.default_rng(2), count)
    return part.space.natural(points), part.log_likelihood(points)


@pytest.mark.parametrize(
    ("kind", "bins", "priors"),
    [
        ("aop", (1, 2, 3), {"cuts": {"uniform": [0, 3]}}),
        ("aop", (1,), {"phi": {"gamma": [2, 6]}}),
        ("op", (1, 2), {"intercept": {"uniform": [0, 1]}}),
    ],
)
def test_chibs_evidence_is_that_of_brute_force(kind, bins, priors):
    part, generator = joint.probit_part(kind, (15, 10), bins, priors=priors), np.random.default_rng(1)
    data = joint.draw_probit(part, joint.prior_draws(part, generator, 1)[0], generator)[0]
    sample = run(data, "gm-stretch", iterations=1500)
    assert sample.evidence.method == "Chib"
    assert_matches(sample, *from_the_prior(data))


def test_an_empty_top_category_does_not_trap_its_cutpoint():
    data = joint.with_responses(joint.probit_part("op", (20,)), np.arange(20) % 3)
    assert_matches(run(data, "gm-stretch"), *from_the_prior(data))


def test_interweaving_finds_the_posterior_of_the_streams_filter():
    part = joint.factor_part("ar1", sessions=(20, 20))
    data = joint.draw_latent(part, np.array([0.3, -0.5, 0.7, 0.8]), np.random.default_rng(1))[0]
    assert_matches(run(data, "gis-c", iterations=1500), *from_the_prior(data))


def test_memory_does_not_grow_with_iterations_times_trades():
    part, values = joint.osv_part("osv", sessions=(2000,)), np.array([1.5, 0.1, 0.1, 0.8, 0.3, 1, 2, 3])
    data, peaks = joint.draw_osv(part, values, np.random.default_rng(1))[0], []
    for iterations in (50, 50, 250):  # the first run loads the kernels
        job = Job(data, FitOptions(iterations=iterations, warmup=0), np.random.default_rng(1), Threads(1))
        tracemalloc.start()
        job.run_chains("gm-stretch", [(values, job.generator)])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.02 * 200 * 2000 * 8


def assert_agrees_with_the_stream(settings, model, ticks, found):
    engine = Engine(settings)
    engine.process(ticks)
    (summary,) = engine.summary()["symbols"].values()
    streamed = summary["models"][model]
    assert found.converged
    assert streamed["parameters"].keys() == found.parameters.keys()
    for name, each in found.parameters.items():
        assert streamed["parameters"][name]["mean"] == pytest.approx(each.mean, abs=0.6 * each.sd), name
    assert streamed["log_evidence"] == pytest.approx(found.log_evidence, abs=2)


def test_osvs_gibbs_sampler_and_its_stream_agree_on_simulated_trades():
    settings = load_settings(models={"osv": {}}, memory=math.inf, tick_size=0.01, spike_filter=False)
    ticks = simulate(settings, "osv", 1500).ticks
    found = fit(
        settings, "osv", ticks, FitOptions(method="gm-stretch", chains=2, iterations=2500, warmup=200, jobs=1)
    )
    assert_agrees_with_the_stream(settings, "osv", ticks, found)


def test_the_smoothed_volatility_covers_the_true_path():
    part, values = joint.osv_part("osv", sessions=(1500,)), np.array([1.5, 0.1, 0.3, 0.97, 0.3, 1, 2, 3])
    data, _, path, _ = joint.draw_osv(part, values, np.random.default_rng(1))
    truth = np.exp(path + 0.3 * data.observations.design[:, 2])
    mean, sd = Job(data, FitOptions(chains=2), np.random.default_rng(2), Threads(1)).smooth_volatility(
        values[None]
    )
    assert np.corrcoef(np.log(mean), np.log(truth))[0, 1] > 0.75
    assert 0.85 < np.mean(np.abs(truth - mean) < 2 * sd) < 1


def test_the_bars_of_the_fit_are_those_of_the_stream():
    settings = load_settings(models={"binomial": {}}, memory=math.inf, tick_size=0.01)
    ticks = simulate(settings, "binomial", 3000).ticks
    ticks["ts"][1503:] += 86_400 * 10**9
    assert_agrees_with_the_stream(settings, "binomial", ticks, fit(settings, "binomial", ticks))


@pytest.mark.parametrize(
    "options", [{}, {"method": "gm-stretch", "chains": 2, "iterations": 700, "warmup": 100}]
)
def test_aops_fit_and_its_stream_agree_on_ibm(sample_data, options):
    ticks = read_frame(sample_data / "clean" / "ibm-1990.csv.gz", limit=5000, note=len)
    settings = load_settings(models={"aop": {}}, memory=math.inf)
    assert_agrees_with_the_stream(settings, "aop", ticks, fit(settings, "aop", ticks, FitOptions(**options)))


@pytest.mark.parametrize("method", [None, "mle"])
def test_tsays_example_gives_the_values_of_quadrature(sample_data, method):
    model = {
        "kind": "ad",
        "activity": {"covariates": ["active[1]"]},
        "direction": {"covariates": ["sign[1]"]},
    }
    settings = load_settings(models={"tsay": model}, bins=[1], spike_filter=False)
    ticks = read_frame(sample_data / "clean" / "ibm-1990.csv.gz", note=len)
    found = fit(settings, "tsay", ticks, FitOptions(method=method))
    exact = [(-1.0590, 0.0114), (0.9633, 0.0183), (-0.0646, 0.0173), (-2.3138, 0.0361)]
    for each, (mean, sd) in zip(found.parameters.values(), exact, strict=True):
        assert each.mean == pytest.approx(mean, abs=0.1 * sd)
        assert each.sd == pytest.approx(sd, rel=0.06)
    assert found.log_evidence == (None if method else pytest.approx(-46551.34, abs=0.05))
