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


def test_forgetting_is_the_same_in_covariances_and_in_precisions():
    prior = Gaussian.from_covariance(np.zeros(2), 9 * np.eye(2))
    one, other = forget(FORMS[0], prior, 0.3), FORMS[1].towards(prior, 0.7)
    assert one.mean == pytest.approx(other.mean)
    assert one.covariance == pytest.approx(other.covariance)
