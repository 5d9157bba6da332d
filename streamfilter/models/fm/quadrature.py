"""Integrals over a posterior that need not be Gaussian, by adaptive importance sampling on a lattice rule.

When the data allow a scale such as τ to be zero, the posterior of its log is a plateau that ends in a
cliff. It is far closer to a Gaussian in log(τ + floor). So the cells are laid on a Gaussian in such
coordinates, each with the floor, perhaps none, that suits it best.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.lattice import Rule, moments
from streamfilter.numerics.compile import Flags, Floats

_LOG_FLOORS = np.array([-100.0, -1.0, 0.5, 2.0])  # above the mean log; the first is none
_FLOOR_GAINS = np.array([0.0, 0.02, 0.025, 0.03])  # in log density, by which each must fit better than none
_LEAST_ESS = 0.25  # of the weights from which the next cells are laid
_SETTLED_ESS, _SETTLED_MOVE, _SETTLED_VARIANCE = 0.85, 0.25, 0.3


class Bell(NamedTuple):
    """A Gaussian over the softened coordinates log(exp(x) + exp(`log_floors`)) of points x."""

    log_floors: Floats
    gaussian: Gaussian

    @classmethod
    def fit(cls, points: Floats, weights: Floats) -> Bell:
        """Return the likeliest for (cells, axes) points whose weights sum to one."""
        floors = weights @ points + _LOG_FLOORS[:, None, None]
        softened = np.maximum(points, floors) + np.log1p(np.exp(-np.abs(points - floors)))
        means = weights @ softened
        variances = weights @ (softened - means[:, None]) ** 2 + 1e-300
        best, axes = (
            (-means - np.log(variances) / 2 - _FLOOR_GAINS[:, None]).argmax(axis=0),
            range(points.shape[1]),
        )
        found = moments(softened[best, :, axes].T, weights)
        covariance = found.covariance + np.diag(1e-9 * found.covariance.diagonal() + 1e-16)
        return cls(floors[best, 0, axes], Gaussian.from_covariance(found.mean, covariance))

    def soften(self, points: Floats) -> Floats:
        """Return points in the Gaussian's coordinates."""
        softened: Floats = np.logaddexp(points, self.log_floors)
        return softened

    def lay(self, rule: Rule) -> tuple[Floats, Flags]:
        """Return the rule's points, and which are real. Those that fell below a floor are mirrored in it."""
        softened = self.gaussian.from_standard(rule.points)
        above = -np.expm1(np.minimum(self.log_floors - softened, 50))
        return softened + np.log(np.abs(above) + 1e-12), above.min(axis=1) > 0

    def log_density(self, points: Floats) -> Floats:
        """Return the log density over x."""
        softened = self.soften(points)
        log_density: Floats = self.gaussian.log_density(softened) + (points - softened).sum(axis=1)
        return log_density


class Quadrature(NamedTuple):
    """A density, integrated on a rule's cells."""

    points: Floats  # (cells, axes)
    weights: Floats  # (cells,)
    log_total: float
    error: float  # of that, and of a mean in sds: as for random points, which a lattice beats
    bell: Bell  # where to lay the cells next
    settled: bool  # whether that is about where they were

    @property
    def gaussian(self) -> Gaussian:
        """The Gaussian with the density's moments."""
        return moments(self.points, self.weights)


def reweighted(base: Floats, log_ratios: Floats) -> tuple[Floats, float]:
    """Return `base` times the ratios, normalised, and the effective share of the cells."""
    weights = base * np.exp(np.maximum(log_ratios - log_ratios.max(), -300.0))
    weights /= weights.sum()
    return weights, 1 / float(weights**2 @ (1 / base))


def bell_towards(points: Floats, base: Floats, log_ratios: Floats) -> Bell:
    """Return the bell of the reweighted points or, if too few of them would count, one on the way there."""
    for power in 0.5 ** np.arange(60):
        weights, ess = reweighted(base, power * log_ratios)
        if ess >= _LEAST_ESS:
            break
    return Bell.fit(points, weights)


def integrate(
    rule: Rule,
    log_density: Callable[[Floats], Floats],
    bell: Bell,
    rounds: int,
) -> Quadrature:
    """Lay the cells on a bell, and then on what they find, until they stay put or the rounds run out."""
    points, real = bell.lay(rule)
    points, share = points[real], float(rule.weights[real].sum())
    base, standard = rule.weights[real] / share, rule.points[real]
    log_ratios = log_density(points) - bell.log_density(points)
    weights, ess = reweighted(base, log_ratios)
    top = int(log_ratios.argmax())
    log_total = float(log_ratios[top]) + math.log(share * base[top] / weights[top])
    seen = moments(standard, weights)
    stretch = np.abs(seen.covariance - np.eye(len(seen.mean))).max()
    still = np.abs(seen.mean).max() < _SETTLED_MOVE and stretch < _SETTLED_VARIANCE
    settled, following = bool(still or ess > _SETTLED_ESS), bell_towards(points, base, log_ratios)
    if settled or rounds == 1:
        error = math.sqrt(max(1 / (ess * share) - 1, 0.0) / len(points))
        return Quadrature(points, weights, log_total, error, following, settled)
    return integrate(rule, log_density, following, rounds - 1)
