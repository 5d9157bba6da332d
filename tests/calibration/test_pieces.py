"""The samplers' building blocks, each against something independent."""

import _thread
import math
import threading
import time
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from streamfilter.calibration.samplers import osv
from streamfilter.calibration.samplers.chain import SINGLE_RATE, Stride
from streamfilter.calibration.samplers.kalman import StateSpace
from streamfilter.calibration.samplers.latent import Recipe
from streamfilter.calibration.samplers.metropolis import AdaptiveMetropolis
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.calibration.samplers.ordinal import truncated_normal
from streamfilter.calibration.threads import Threads
from streamfilter.inference.gaussian import Gaussian
from tests.support import joint

EVERY_FAMILY = {
    "mean.intercept": {"normal": [1, 2]},
    "volatility.log_duration[0]": {"uniform": [-1, 2]},
    "sigma": {"precision_gamma": [3, 2]},
    "cuts": {"gamma": [2, 3]},
}
PARTS = {
    "defaults": joint.osv_part("osvt"),
    "every family": joint.osv_part("osvt", priors=EVERY_FAMILY),
    "ceiling": joint.probit_part("aop", priors={"cuts": {"uniform": [0, 4]}, "phi": {"lognormal": [-1, 1]}}),
    "fitted": replace(joint.factor_part("ar1"), fitted=Gaussian(np.zeros(4), np.tril(np.ones((4, 4))))),
}


@pytest.mark.parametrize("name", PARTS)
def test_the_samplers_prior_is_not_other_than_the_streams(name):
    part, generator = PARTS[name], np.random.default_rng(1)
    prior, points = NaturalPrior(part), (part.fitted or part.space).sample(generator, 50)
    expected = part.log_prior(points) - part.space.log_slopes(points).sum(axis=1)
    found = np.array([prior.log_density(values) for values in part.space.natural(points)])
    assert np.ptp(found - expected) < 1e-7


@pytest.mark.parametrize(
    ("kind", "values", "printed"),
    [
        ("aop", [-0.5567, 0.2350, 0.0368, 0.1362, 1.1231, 1.9593], -10.0014),
        ("op", [-0.5179, 0.2278, 0.0368, 1.1172, 1.9381], -10.1388),
    ],
)
def test_the_prior_ordinates_are_those_of_the_papers_table_4(kind, values, printed):
    priors = {"cuts": {"uniform": [0, 10]}} | ({"phi": {"normal": [0, 0.1**0.5]}} if kind == "aop" else {})
    likelihood = joint.settings(kind, prior_sd=10**0.5, priors=priors).likelihood((1, 2, 3))
    prior = NaturalPrior(replace(joint.probit_part(kind), likelihood=likelihood))
    assert prior.normalised(np.array(values)) == pytest.approx(printed, abs=1e-4)


def dense_model():
    """Two sessions, and the covariance of their states written out in full."""
    generator = np.random.default_rng(1)
    carry = np.array([0, 0.8, 0.8, 0, 0.8, 0.8])
    model = StateSpace(generator.uniform(0.2, 2, 6), carry, generator.uniform(0.2, 2, 6))
    root = np.linalg.inv(np.eye(6) - np.diag(carry[1:], -1)) * np.sqrt(model.innovation)
    return model, root @ root.T, generator.normal(size=6)


def test_the_kalman_likelihood_is_the_multivariate_normal_one():
    model, covariance, observed = dense_model()
    total = covariance + np.diag(model.noise)
    assert model.log_likelihood(observed) == pytest.approx(
        stats.multivariate_normal(cov=total).logpdf(observed)
    )
    assert model.whiten(observed) == pytest.approx(np.linalg.solve(np.linalg.cholesky(total), observed))


def test_the_simulation_smoother_draws_from_the_exact_posterior():
    model, covariance, observed = dense_model()
    precision, generator, count = (
        np.linalg.inv(covariance) + np.diag(1 / model.noise),
        np.random.default_rng(2),
        10_000,
    )
    paths = np.array([model.draw_path(observed, generator) for _ in range(count)])
    standard = (paths - np.linalg.solve(precision, observed / model.noise)) @ np.linalg.cholesky(precision)
    assert np.abs(standard.mean(axis=0)).max() < 4 / count**0.5
    assert np.abs(np.cov(standard.T) - np.eye(6)).max() < 4 * (2 / count) ** 0.5


def test_the_mixture_is_not_far_from_log_chi_squared():
    grid = np.linspace(-25, 5, 3001)
    mixture = osv.SHARES @ stats.norm.cdf(grid, osv.MEANS[:, None], osv.VARIANCES[:, None] ** 0.5)
    assert np.abs(mixture - stats.chi2.cdf(np.exp(grid), 1)).max() < 5e-4


@pytest.mark.parametrize(
    ("lower", "upper"), [(-np.inf, np.inf), (-0.3, 0.1), (9, np.inf), (-np.inf, -25), (30, 30.1)]
)
def test_a_truncated_normal_keeps_its_shape_far_in_the_tails(lower, upper):
    ones = np.ones(4000)
    draws = truncated_normal(0 * ones, ones, lower * ones, upper * ones, np.random.default_rng(1))
    assert stats.kstest(draws, stats.truncnorm(lower, upper).cdf).pvalue > 0.001


def test_an_interval_beyond_double_precision_gives_its_nearer_end():
    lowers, uppers = np.array([60, -np.inf, 60]), np.array([np.inf, -60, 61])
    assert truncated_normal(np.zeros(3), np.ones(3), lowers, uppers, np.random.default_rng(1)).tolist() == [
        60,
        -60,
        60,
    ]


def latent_chain():
    part, generator = joint.factor_part("ar1", sessions=(6,)), np.random.default_rng(1)
    return joint.exact_chain(part, NaturalPrior(part), np.array([0.2, -0.3, 0.7, 0.5]), generator, Recipe())


def test_the_gradient_is_not_the_printed_one():
    data, chain = latent_chain()
    _, successes, trials, _ = data.observations
    logits = np.linspace(-3, 3, 6)
    up, down = (
        stats.binom.logpmf(successes, trials, stats.logistic.cdf(logits + step)) for step in (1e-5, -1e-5)
    )
    assert chain.gradient(logits) == pytest.approx((up - down) / 2e-5, abs=1e-6)
    assert np.abs(logits - stats.logistic.cdf(logits) - (up - down) / 2e-5).max() > 1


def test_the_precision_of_the_path_is_the_inverse_of_its_covariance():
    _, chain = latent_chain()
    covariance = 0.5**2 / (1 - 0.7**2) * 0.7 ** np.abs(np.subtract.outer(range(6), range(6)))
    diagonal = chain.path_precisions(*chain.autoregression(chain.values))
    assert diagonal == pytest.approx(np.linalg.inv(covariance).diagonal())
    assert diagonal[2] == pytest.approx((1 + 0.7**2) / 0.5**2)


@pytest.mark.parametrize("first", [0.01, 100.0])
@pytest.mark.parametrize("as_printed", [False, True])
def test_tuning_must_narrow_a_step_that_is_seldom_accepted(first, as_printed):
    stride = Stride(first, SINGLE_RATE)
    for _ in range(500):
        rate = 2 / math.pi * math.atan(2 / stride.size)  # of a random walk on a standard normal
        stride.learn(2 * SINGLE_RATE - rate if as_printed else rate)
    assert (abs(rate - SINGLE_RATE) < 0.01) != as_printed


def test_adaptive_metropolis_learns_a_ridge_that_it_was_not_told_of():
    covariance = np.array([[1, 9.9], [9.9, 100]])
    target = Gaussian.from_precision(np.zeros(2), np.linalg.inv(covariance))
    sampler = AdaptiveMetropolis(target.log_density, np.zeros(2), np.eye(2), np.random.default_rng(1))
    sampler.tuning = True
    sampler.advance(20_000)
    steps = sampler.steps(20_000) @ target.root
    assert np.cov(steps.T) == pytest.approx(0.95 * 2.38**2 / 2 * np.eye(2), abs=0.5)


def test_a_failure_in_one_chain_does_not_leave_the_others_running():
    workers, started = Threads(2), threading.Event()

    def job(index):
        while index == 0:
            started.set()
            workers.advance()
        started.wait()
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        workers.map(job, range(2))


def test_ctrl_c_does_not_wait_for_the_chains_to_finish():
    workers, finished = Threads(2), []

    def job(index):
        for step in range(1000):
            time.sleep(0.01)
            if (index, step) == (0, 5):
                _thread.interrupt_main()  # like a signal that does not wake the main thread
            workers.advance()
        finished.append(index)

    with pytest.raises(KeyboardInterrupt):
        workers.map(job, range(2))
    assert not finished
