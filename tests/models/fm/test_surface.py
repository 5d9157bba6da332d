"""Interpolation and integration, on functions whose values are known."""

import math

import numpy as np
import pytest
from scipy import integrate as plain
from scipy import stats

from streamfilter.models.fm.lattice import standard_rule
from streamfilter.models.fm.quadrature import Bell, integrate
from streamfilter.models.fm.surface import KrigedSurface, plain_shape


def test_a_surface_follows_a_likelihood_that_no_polynomial_does_and_knows_its_error():
    def likelihood(points):
        log_variances = np.logaddexp(0.3 * points[:, 0], 0.3 * points[:, 1]) + 0.1 * points[:, 2]
        return -5000 * (log_variances + 2 * np.exp(-log_variances))

    points, at = standard_rule(64, 3).points, np.random.default_rng(1).normal(size=(200, 3))
    surface = KrigedSurface(points)
    surface.take_shape(surface.best_shape(plain_shape(3), likelihood(points), range(4)))
    found = surface.fit(likelihood(points)).at(at)
    errors, sds = np.abs(found.heights - likelihood(at)), np.sqrt(found.variances)
    assert np.median(errors) < 0.1
    assert 0.2 < np.median(errors / sds) < 2


def test_quadrature_finds_a_distant_plateau_that_ends_in_a_cliff():
    def log_cliff(x):
        return stats.norm(0, 2).logpdf(x) - np.exp(4 * (x + 1))

    rule = standard_rule(256, 2)
    start = Bell.fit(np.array([-0.5, 0.0]) + 0.5 * rule.points, rule.weights)
    found = integrate(rule, lambda at: log_cliff(at[:, 0]) + stats.norm(2, 0.1).logpdf(at[:, 1]), start, 20)
    total, first = (plain.quad(lambda x, k=k: x**k * math.exp(log_cliff(x)), -15, 3)[0] for k in (0, 1))
    assert abs(found.log_total - math.log(total)) < 3 * found.error < 0.15
    assert found.weights @ found.points[:, 0] == pytest.approx(first / total, abs=0.1)
    assert found.weights @ found.points[:, 1] == pytest.approx(2, abs=0.01)
