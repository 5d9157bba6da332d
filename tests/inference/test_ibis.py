import math

import numpy as np
import polars as pl
import pytest
from scipy import special

from streamfilter import Engine, load_settings
from streamfilter.inference.gaussian import Gaussian, fit_points
from streamfilter.inference.ibis import Ibis
from streamfilter.inference.priors import Parameter, Prior, Space
from streamfilter.inference.tuning import Tuning
from streamfilter.models.factors.logit import LogitLikelihood


def sampler(seed, derivatives=True, particles=1000, window=1024, memory=math.inf):
    likelihood = LogitLikelihood(Space([Parameter(name, Prior(normal=(0.0, 2.5))) for name in "ab"]), 1)
    likelihood.has_derivatives = derivatives
    return Ibis(likelihood, Tuning(particles, 0.5, window, memory), np.random.default_rng(seed))


def feed(ibis, x, y):
    rows = np.column_stack([np.ones(len(x)), y, np.zeros(len(x)), x]).astype(np.float32)
    return ibis.update(rows, rows[:, None, 3:].copy()).log_predictive.sum()


def draw(count, intercept=-1.0, slope=0.8, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.choice([-1.0, 0.0, 0.5, 2.0], count)
    return x, generator.random(count) < special.expit(intercept + slope * x)


def quadrature(x, y, reach):
    """Return the posterior means, sds and log evidence on a fine grid."""
    axis = np.linspace(-reach, reach, 801)
    a, b = np.meshgrid(axis - 1, axis + 0.8, indexing="ij")
    height = -(a**2 + b**2) / (2 * 2.5**2) - math.log(2 * math.pi * 2.5**2)
    for (value, answer), count in zip(
        *np.unique(np.column_stack([x, y]), axis=0, return_counts=True), strict=True
    ):
        height += count * special.log_expit((2 * answer - 1) * (a + b * value))
    total = special.logsumexp(height)
    weights = np.exp(height - total)
    means = np.array([(weights * each).sum() for each in (a, b)])
    sds = np.sqrt([(weights * each**2).sum() for each in (a, b)] - means**2)
    return means, sds, total + 2 * math.log(axis[1] - axis[0])


@pytest.mark.parametrize("window", [1024, math.inf], ids=["streaming", "textbook"])
@pytest.mark.parametrize("derivatives", [True, False], ids=["newton", "quadratic"])
def test_the_posterior_and_the_evidence_are_those_of_quadrature(window, derivatives):
    x, y = draw(6000)
    means, sds, log_evidence = quadrature(x, y, 0.4)
    ibis = sampler(1, derivatives, window=window)
    # 500 effective particles give a mean to 0.045 sd and an sd to 3%; six anchors add about as much again.
    assert feed(ibis, x, y) == pytest.approx(log_evidence, abs=0.4)
    found_means, found_sds = ibis.moments()
    assert (np.abs(found_means - means) < 0.25 * sds).all()
    np.testing.assert_allclose(found_sds, sds, rtol=0.15)


def test_the_metropolis_ratio_has_the_proposal_density():
    """With the ratio that the thesis prints, each step would shrink the variance towards a half."""
    x, y = draw(30)
    means, sds, _ = quadrature(x, y, 8.0)
    ibis = sampler(2, particles=8000, window=math.inf)
    feed(ibis, x, y)
    assert (np.abs(ibis.moments()[0] - means) < 0.08 * sds).all()
    np.testing.assert_allclose(ibis.moments()[1], sds, rtol=0.05)


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_cloud_that_a_shock_collapses_finds_the_posterior_again(derivatives, seed):
    x, y = draw(4000)
    x[:400], y[:400] = 0.0, False
    means, sds, log_evidence = quadrature(x, y, 0.6)
    ibis = sampler(seed, derivatives, particles=128, window=8192)
    assert feed(ibis, x, y) == pytest.approx(log_evidence, abs=1.0)
    assert (np.abs(ibis.moments()[0] - means) < 0.5 * sds).all()


def test_a_finite_memory_follows_a_change_and_holds_the_sd_where_theory_puts_it():
    ibis = sampler(3, memory=2000)
    feed(ibis, *draw(10_000, intercept=0.0))
    feed(ibis, *draw(20_000, seed=1))
    means, sds = ibis.moments()
    assert abs(means[0] + 1) < 3 * sds[0]
    np.testing.assert_allclose(sds, quadrature(*draw(2000), 0.5)[1], rtol=0.15)


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("poison", [np.inf, 1e6, 1e30])
def test_an_observation_that_no_particle_can_explain_is_survived_and_counted(derivatives, poison):
    x, y = draw(3000)
    x[500], y[500] = poison, False
    ibis = sampler(4, derivatives)
    assert math.isfinite(feed(ibis, x, y))
    assert ibis.recoveries >= 1
    means, sds = ibis.moments()
    assert (np.abs(means - [-1, 0.8]) < 4 * sds).all()
    assert (sds < 0.1).all()


def test_weights_that_are_all_nan_are_survived_and_counted():
    (x, y), ibis = draw(3000), sampler(5)
    feed(ibis, x[:500], y[:500])
    # With two trials the likelihood goes through the binomial coefficient, which this makes NaN.
    row = np.array([[2, np.nan, 0, 1]], dtype=np.float32)
    assert np.isfinite(ibis.update(row, row[:, None, 3:].copy()).log_predictive).all()
    assert ibis.recoveries == 1
    assert math.isfinite(feed(ibis, x[500:], y[500:]))
    assert (np.abs(ibis.moments()[0] - [-1, 0.8]) < 4 * ibis.moments()[1]).all()


def test_a_singular_cloud_still_gives_a_proposal():
    fit = fit_points(np.ones((100, 3)), np.zeros(100), np.zeros(100), Gaussian(np.zeros(3), np.eye(3)))
    np.testing.assert_allclose(fit.mean, 1)
    assert np.linalg.eigvalsh(np.linalg.inv(fit.precision))[0] > 0.1


@pytest.mark.parametrize("seed", range(5))
def test_tsays_example(sample_data, seed):
    factors = {"activity": {"covariates": ["active[1]"]}, "direction": {"covariates": ["sign[1]"]}}
    models = {"tsay": {"kind": "ad", "particles": 1000, "prior_sd": 2.5, **factors}}
    engine = Engine(load_settings(seed=seed, bins=[1], memory=math.inf, spike_filter=False, models=models))
    engine.process(pl.read_csv(sample_data / "clean/ibm-1990.csv.gz"))
    found = engine.summary()["symbols"]["IBM"]["models"]["tsay"]
    assert found["log_evidence"] == pytest.approx(-46551.34, abs=1)
    for name, (mean, sd) in {
        "activity.intercept": (-1.0590, 0.0114),
        "activity.active[1]": (0.9633, 0.0183),
        "direction.intercept": (-0.0646, 0.0173),
        "direction.sign[1]": (-2.3138, 0.0361),
    }.items():
        assert found["parameters"][name]["mean"] == pytest.approx(mean, abs=0.3 * sd)


@pytest.mark.parametrize("seed", range(3))
def test_a_cloud_of_copies_that_refuse_every_proposal_is_replaced(seed):
    """So does a particle in a tail where the posterior is far heavier than the proposal."""
    x, y = draw(800)
    means, sds, _ = quadrature(x, y, 0.8)
    ibis = sampler(seed, particles=128)
    feed(ibis, x[:700], y[:700])
    stuck = np.tile(means + 2 * sds, (128, 1))
    ibis.cloud.start(stuck, ibis.likelihood.new_latent(128), np.zeros(128))
    ibis.move.abandon()
    ibis.proposals.clear()
    ibis.move.retry_at = 0
    feed(ibis, x[700:], y[700:])
    found_means, found_sds = ibis.moments()
    assert (np.abs(found_means - means) < 0.5 * sds).all()
    np.testing.assert_allclose(found_sds, sds, rtol=0.3)
