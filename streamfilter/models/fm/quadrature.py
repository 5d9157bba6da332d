"""Integrals over a posterior that need not be Gaussian, by adaptive importance sampling on a lattice rule.

When the data allow a scale such as τ to be zero, the posterior of its log is a plateau that ends in a
cliff. So the cells are laid on a Gaussian in bent coordinates, which stretch one side of each axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.lattice import Rule, moments
from streamfilter.numerics.compile import Floats

# The bends that are tried, each with its knee in sds above the mean. The first is none.
_BENDS, _KNEES = np.array(
    [(0.0, 0.0), (0.3, 0.0), (0.3, 1.2), (0.55, 0.6), (0.55, 1.2), (0.75, 0.6), (0.75, 1.2), (-0.4, -0.6)]
).T
_RADIUS = 0.55  # of a knee, in sds
_BEND_GAIN = 0.015  # in log density, that a bend must bring
_POINTS_PER_AXIS = 4  # that must count, for their moments to be trusted
_POWERS = (1.0, 0.6, 0.35)  # of their weights, that are tried
_LONGEST_MOVE, _CURVATURES = 3.0, (0.4, 25.0)  # of one step towards a posterior, in the sds of its points
_GROWTH = 6.0  # of the variance along a step that is cut short, so that a long way takes few steps
_FURTHEST = 0.5  # and in coordinates, beyond the highest point
_SETTLED_ESS, _FAIR_ESS, _LEAST_ESS_GAIN = 0.85, 0.4, 0.05
_DEEPEST_CELL = 200.0  # the log of the most by which a cell's weight may fall short
# A lattice rule's error, as a share of that of as many random points.
LATTICE_GAIN = 0.6


class Bell(NamedTuple):
    """A Gaussian over the coordinates x + bend × √(radius² + (x − knee)²) of points x.

    Their slope turns from 1 − bend, far below the knee, to 1 + bend far above it.
    """

    bends: Floats
    knees: Floats
    radii: Floats
    gaussian: Gaussian

    @classmethod
    def plain(cls, gaussian: Gaussian) -> Bell:
        """Return the Gaussian itself."""
        axes = len(gaussian.mean)
        return cls(np.zeros(axes), np.zeros(axes), np.ones(axes), gaussian)

    @classmethod
    def fit(cls, points: Floats, weights: Floats) -> Bell:
        """Return the likeliest for (cells, axes) points whose weights sum to one."""
        mean, bends = weights @ points, _BENDS[:, None, None]
        sds = np.sqrt(weights @ np.square(points - mean)) + 1e-9
        offsets = ((points - mean) / sds).T - _KNEES[:, None, None]  # (bends, axes, cells)
        arms = np.sqrt(np.square(offsets) + _RADIUS**2)
        bent = offsets + bends * arms
        variances = np.square(bent) @ weights - np.square(bent @ weights)
        fits = np.log1p(bends * offsets / arms) @ weights - np.log(np.abs(variances) + 1e-12) / 2
        fits[0] += _BEND_GAIN
        best, axes = fits.argmax(axis=0), np.arange(len(mean))
        knees = mean + sds * _KNEES[best]
        found = moments(knees + sds * bent[best, axes].T, weights)
        found.covariance[axes, axes] += 1e-9 * found.covariance.diagonal() + 1e-16
        return cls(_BENDS[best], knees, _RADIUS * sds, found)

    def lay(self, rule: Rule) -> tuple[Floats, Floats]:
        """Return the rule's points, and the log of the volume that each stands for."""
        scale, bends = self.gaussian.scale, self.bends
        bent, squeeze = rule.points @ scale.T + (self.gaussian.mean - self.knees), 1 - bends * bends
        arms = np.sqrt(np.square(bent) + squeeze * np.square(self.radii))
        slopes = (1 - bends * bent / arms) * (scale.diagonal() / squeeze)
        return self.knees + (bent - bends * arms) / squeeze, rule.log_volumes + np.log(slopes.prod(axis=1))


class Quadrature(NamedTuple):
    """A density, integrated on a rule's cells."""

    rule: Rule
    bell: Bell  # on which they were laid
    points: Floats  # (cells, axes)
    log_densities: Floats  # (cells,)
    log_ratios: Floats  # (cells,) of each cell's mass to its weight in the rule
    weights: Floats  # (cells,)
    ess: float  # the effective share of the cells

    @property
    def log_total(self) -> float:
        """The log of the integral."""
        top = self.log_ratios.argmax()
        return float(self.log_ratios[top] + self.rule.log_weights[top]) - math.log(self.weights[top])

    @property
    def error(self) -> float:
        """One sd of error in that, and in a mean, in the density's sds."""
        return rule_error(self.ess, len(self.points))

    def next_bell(self) -> Bell:
        """Return where to lay cells next."""
        found = bell_towards(self.rule, self.points, self.log_ratios)
        return found or Bell.plain(climb(self.points, self.log_densities))


def rule_error(ess: float, cells: int) -> float:
    """Return one sd of error in the log of an integral, on cells with this effective share."""
    return LATTICE_GAIN * math.sqrt(max(1 / ess - 1, 0.0) / cells)


def reweighted(base: Floats, log_ratios: Floats) -> tuple[Floats, float]:
    """Return `base` times the ratios, normalised, and the effective share of the cells."""
    weights = base * np.exp(np.maximum(log_ratios - log_ratios.max(), -_DEEPEST_CELL))
    weights /= weights.sum()
    return weights, 1 / float(weights @ (weights / base))


def bell_towards(rule: Rule, points: Floats, log_ratios: Floats) -> Bell | None:
    """Return the bell of the rule's points with their weights times the ratios, or one on the way there.

    Return None if even then too few of the points would count.
    """
    for power in _POWERS:
        weights, ess = reweighted(rule.weights, power * log_ratios)
        if ess * len(points) >= _POINTS_PER_AXIS * points.shape[1] + 2:
            return Bell.fit(points, weights)
    return None


def climb(points: Floats, log_densities: Floats) -> Gaussian:
    """Return a Gaussian on the way to a posterior that too few of these points have seen.

    Their moments would shrink before they reached it. So this is a step of Newton's method in a trust
    region, on a quadratic that is fitted to the higher points.
    """
    depths, axes = log_densities.max() - log_densities, points.shape[1]
    weights = np.exp(-depths / max(float(np.sort(depths)[len(depths) // 3]), 1.0)) + 1e-12
    frame = moments(points, weights := weights / weights.sum())
    frame.covariance[range(axes), range(axes)] *= 1.01
    standard = frame.to_standard(points)
    products = (standard[:, :, None] * standard[:, None, :]).reshape(len(points), -1) / 2
    terms = np.hstack([np.ones((len(points), 1)), standard, products])
    weighted = terms.T * weights
    fitted = np.linalg.solve(weighted @ terms + 1e-6 * np.eye(len(weighted)), weighted @ depths)
    curvatures, directions = np.linalg.eigh(fitted[1 + axes :].reshape(axes, axes))
    slopes = fitted[1 : 1 + axes] @ directions
    # Along each direction the step is as long as the quadratic asks, up to a limit.
    move = -slopes / np.maximum(curvatures, np.abs(slopes) / _LONGEST_MOVE + 1e-9)
    variances = np.maximum(1 / curvatures.clip(*_CURVATURES), _GROWTH * (move / _LONGEST_MOVE) ** 4)
    scale = frame.scale @ directions
    # A quadratic says little of what lies far beyond the points, where a scale is several times theirs.
    highest = points[depths.argmin()]
    mean = (frame.mean + scale @ move).clip(highest - _FURTHEST, highest + _FURTHEST)
    sds = np.sqrt(np.square(scale) @ variances)
    scale *= np.minimum(np.maximum(np.sqrt(frame.covariance.diagonal()), _FURTHEST) / sds, 1.0)[:, None]
    return Gaussian.from_covariance(mean, scale * variances @ scale.T)


def integrate(rule: Rule, log_density: Callable[[Floats], Floats], bell: Bell, rounds: int) -> Quadrature:
    """Lay the cells on a bell, and then on what they find, until that hardly helps or the rounds run out."""
    last_ess = 0.0
    while True:
        points, log_volumes = bell.lay(rule)
        log_densities = log_density(points)
        log_ratios = log_densities + log_volumes - rule.log_weights
        weights, ess = reweighted(rule.weights, log_ratios)
        found = Quadrature(rule, bell, points, log_densities, log_ratios, weights, ess)
        if rounds == 1 or ess > _SETTLED_ESS or _FAIR_ESS < ess < last_ess + _LEAST_ESS_GAIN:
            return found
        bell, rounds, last_ess = found.next_bell(), rounds - 1, ess
