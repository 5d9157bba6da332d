import numpy as np
import pytest
from scipy import stats

from streamfilter.inference.priors import Parameter, Prior, Space

CASES = [
    (Parameter("x", Prior(normal=(1.0, 2.0))), stats.norm(1, 2)),
    (Parameter("x", Prior(normal=(0.5, 0.5)), -1.0, 1.0), stats.truncnorm(-3, 1, 0.5, 0.5)),
    (Parameter("x", Prior(lognormal=(-1.0, 0.5)), 0.0), stats.lognorm(0.5, scale=np.exp(-1))),
    (Parameter("x", Prior(uniform=(0.0, 10.0)), 0.0), stats.uniform(0, 10)),
    (Parameter("x", Prior(uniform=(-3.0, 2.0))), stats.uniform(-3, 5)),
    (Parameter("x", Prior(beta=(20.0, 1.5)), -1.0, 1.0), stats.beta(20, 1.5, -1, 2)),
    (Parameter("x", Prior(gamma=(2.0, 0.1)), 0.0), stats.gamma(2, scale=10)),
]


@pytest.mark.parametrize(("parameter", "reference"), CASES)
def test_a_prior_has_the_density_and_the_draws_of_its_distribution(parameter, reference):
    space = Space([parameter])
    points = space.sample(np.random.default_rng(1), 4000)
    values = space.natural(points)
    assert stats.kstest(values[:, 0], reference.cdf).pvalue > 1e-3
    density = space.log_prior(points) - space.log_slopes(points)[:, 0]
    np.testing.assert_allclose(density, reference.logpdf(values[:, 0]), atol=1e-4)
    np.testing.assert_allclose(space.unconstrained(values), points, atol=1e-6)


def test_a_gamma_prior_on_the_precision():
    space = Space([Parameter("sigma", Prior(precision_gamma=(3.0, 2.0)), 0.0)])
    sigmas = space.natural(space.sample(np.random.default_rng(2), 4000))[:, 0]
    assert stats.kstest(sigmas**-2, stats.gamma(3, scale=0.5).cdf).pvalue > 1e-3


def test_uniform_cutpoints_and_a_relative_coefficient_keep_their_stated_density():
    cuts = [Parameter(f"cut{index}", Prior(uniform=(0.0, 10.0)), ordered=True) for index in (2, 3, 4)]
    space = Space([Parameter("beta", Prior(normal=(1.0, 2.0)), relative=True), *cuts])
    points = space.sample(np.random.default_rng(3), 4000)
    values = space.natural(points)
    assert stats.kstest(values[:, 0], stats.norm(1, 2).cdf).pvalue > 1e-3
    assert stats.kstest(values[:, 2] / 10, stats.beta(2, 2).cdf).pvalue > 1e-3
    density = space.log_prior(points) - space.log_slopes(points).sum(axis=1)
    np.testing.assert_allclose(density, stats.norm(1, 2).logpdf(values[:, 0]) + np.log(6 / 1000))
    np.testing.assert_allclose(space.unconstrained(values), points, atol=1e-8)
