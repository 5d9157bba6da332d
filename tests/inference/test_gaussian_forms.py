"""A Gaussian is the same distribution whichever form it was made from."""

import numpy as np
import pytest
from scipy import stats

from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.lattice import forget

MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[2.0, 0.9], [0.9, 0.7]])
FORMS = [Gaussian.from_covariance(MEAN, COVARIANCE), Gaussian.from_precision(MEAN, np.linalg.inv(COVARIANCE))]


@pytest.mark.parametrize("gaussian", FORMS, ids=["covariance", "precision"])
def test_either_form_is_the_normal_distribution(gaussian):
    points = np.random.default_rng(1).normal(size=(5, 2))
    assert gaussian.log_density(points) == pytest.approx(
        stats.multivariate_normal(MEAN, COVARIANCE).logpdf(points)
    )
    assert gaussian.precision @ gaussian.covariance == pytest.approx(np.eye(2))
    assert gaussian.from_standard(gaussian.to_standard(points)) == pytest.approx(points)
    steps = gaussian.from_standard(np.eye(2)) - MEAN
    assert steps.T @ steps == pytest.approx(COVARIANCE)


def test_forgetting_raises_the_likelihood_to_a_power():
    prior, points = Gaussian.from_covariance(np.zeros(2), 9 * np.eye(2)), np.arange(10.0).reshape(5, 2) ** 0.5
    expected = 0.3 * FORMS[0].log_density(points) + 0.7 * prior.log_density(points)
    found = forget(FORMS[0], prior, 0.3).log_density(points)
    assert found - found[0] == pytest.approx(expected - expected[0])
