"""The Gaussian, and its fit to a cloud of particles.

Where a posterior is too young for Newton's method, IBIS fits its proposals to the particles: a quadratic to
their log densities if that works, and otherwise their weighted moments.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.numerics.compile import Floats, Integers
from streamfilter.numerics.resampling import effective_size

_TOLERATED_MISFIT = 1.0  # variance of the log densities about a quadratic, beyond which moments do better
# The trust region, in the units of the points' own spread.
_LEAST_CURVATURE, _LONGEST_SHIFT = 0.2, 6.0


class Gaussian:
    """A normal distribution, made from a root of its precision or from its covariance.

    It computes in the form that it was given, so no inversion costs it digits. Points are (points, axes).
    """

    _by_covariance = False

    def __init__(self, mean: Floats, root: Floats) -> None:
        # In the order of a restored array, since a product's last digits depend on that.
        self.mean, self.root = mean, np.ascontiguousarray(root)

    @classmethod
    def from_precision(cls, mean: NDArray[Any], precision: NDArray[Any]) -> Gaussian:
        """Raises LinAlgError unless the precision is positive definite."""
        return cls(mean, np.linalg.cholesky(precision).astype(float))

    @classmethod
    def from_covariance(cls, mean: Floats, covariance: Floats) -> Gaussian:
        """The covariance is not factorised until that is needed, so until then it may be singular."""
        made = cls.__new__(cls)
        made.mean, made.covariance, made._by_covariance = mean, covariance, True
        return made

    @cached_property
    def root(self) -> Floats:
        """The lower triangular matrix for which the precision is root @ root.T."""
        return Gaussian.from_precision(self.mean, np.linalg.inv(self.covariance)).root

    @cached_property
    def covariance(self) -> Floats:
        """The (axes, axes) covariance."""
        return np.asarray(np.linalg.inv(self.precision), float)

    @cached_property
    def scale(self) -> Floats:
        """The lower triangular matrix for which the covariance is scale @ scale.T."""
        return np.asarray(np.linalg.cholesky(self.covariance), float)

    @cached_property
    def axes(self) -> Floats:
        """The (axes, axes) matrix whose rows are the standard units."""
        return self.scale.T if self._by_covariance else np.asarray(np.linalg.inv(self.root), float)

    @property
    def sds(self) -> Floats:
        """The sd of each coordinate."""
        return np.asarray(np.linalg.norm(self.axes, axis=0), float)

    @property
    def precision(self) -> Floats:
        """The inverse of the covariance."""
        return self.root @ self.root.T

    def to_standard(self, points: Floats) -> Floats:
        """Return the points in units in which this is a standard normal."""
        if self._by_covariance:
            return np.asarray(np.linalg.solve(self.scale, (points - self.mean).T), float).T
        return (points - self.mean) @ self.root

    def from_standard(self, standard: Floats) -> Floats:
        """The inverse of `to_standard`."""
        return self.mean + standard @ self.axes

    def distances(self, points: Floats) -> Floats:
        """Return squared Mahalanobis distances."""
        standard = self.to_standard(points)
        # The two sums round differently, and each form's published estimates rest on its own.
        squares: Floats = (
            (standard.T**2).sum(axis=0) if self._by_covariance else np.einsum("ij,ij->i", standard, standard)
        )
        return squares

    @cached_property
    def _log_root_determinant(self) -> float:
        if self._by_covariance:
            return -float(np.log(self.scale.diagonal()).sum())
        return float(np.log(self.root.diagonal()).sum())

    @property
    def log_peak_density(self) -> float:
        """The log density at the mean."""
        return self._log_root_determinant - len(self.mean) * math.log(2 * math.pi) / 2

    def log_density(self, points: Floats) -> Floats:
        """Return the log density."""
        return self.log_peak_density - 0.5 * self.distances(points)

    def sample(self, generator: np.random.Generator, count: int, freedom: float = math.inf) -> Floats:
        """Draw points, from the Student t with this centre and scale if `freedom` is finite."""
        standard = generator.standard_normal((count, len(self.mean)))
        if freedom < math.inf:
            standard /= np.sqrt(generator.chisquare(freedom, (count, 1)) / freedom)
        return self.from_standard(standard)

    def log_student_density(self, points: Floats, freedom: float) -> Floats:
        """Return the normalised log density of that Student t."""
        power, half = (freedom + len(self.mean)) / 2, len(self.mean) / 2
        constant = math.lgamma(power) - math.lgamma(freedom / 2) - half * math.log(freedom * math.pi)
        return constant + self._log_root_determinant - power * np.log1p(self.distances(points) / freedom)

    def resembles(self, other: Gaussian) -> bool:
        """Whether the two differ by no more than two fits to samples of one posterior might."""
        ratios = np.linalg.svd(np.linalg.solve(self.root, other.root), compute_uv=False)
        near = self.distances(other.mean[None])[0] < 1 + len(self.mean) / 4
        return bool(near and ratios[0] < 2 and ratios[-1] > 0.5)

    def stretched(self, step: Floats) -> Gaussian:
        """Return this distribution with step × step' added to its covariance."""
        precision = self.precision
        pull = precision @ step
        return Gaussian.from_precision(self.mean, precision - np.outer(pull, pull) / (1 + pull @ step))


def temper(log_weights: Floats) -> Floats:
    """Return weights flattened until a third of them count, so that a fit follows a shock in stages."""
    log_weights = log_weights - log_weights.max()
    enough = np.isfinite(log_weights).sum() / 3
    for power in 0.6 ** np.arange(40):
        weights: Floats = np.exp(power * log_weights)
        if effective_size(weights) >= enough:
            break
    return weights / weights.sum()  # type: ignore[no-any-return]


def fit_moments(points: Floats, weights: Floats, previous: Gaussian) -> Gaussian:
    """Return the weighted moments of distinct points. The fewer they are, the more `previous` fills in."""
    mean, dimension, size = weights @ points, points.shape[1], effective_size(weights)
    centred = (points - mean) @ previous.root
    share = max((dimension / (dimension + size)) ** 2, 1e-6)
    covariance = (1 - share) * (centred.T * weights) @ centred + share * np.eye(dimension)
    # A sample covariance is too small in determinant, and anchor after anchor would compound that.
    covariance *= 1 + min((dimension + 3) / (2 * size), 1)
    return Gaussian.from_precision(mean, previous.root @ np.linalg.inv(covariance) @ previous.root.T)


@cache
def pairs_of(dimension: int, apart: int = 0) -> tuple[Integers, ...]:
    """Return the first and the second axis of each pair, the second being at least so many further on."""
    return np.triu_indices(dimension, apart)


def fit_quadratic(
    points: Floats, weights: Floats, log_densities: Floats, moments: Gaussian
) -> Gaussian | None:
    """Regress the log densities of distinct points on a quadratic, or return None if that does not work.

    It may lie beyond the points, but only so far: repeated, this is Newton's method in a trust region.
    """
    dimension = points.shape[1]
    rows, columns = pairs_of(dimension)
    terms = 1 + dimension + len(rows)
    if len(points) < 1.5 * terms:
        return None
    standard = (points - moments.mean) @ moments.root
    design = np.column_stack([np.ones(len(standard)), standard, standard[:, rows] * standard[:, columns]])
    heights = log_densities - weights @ log_densities
    weighted = design.T * weights
    fitted = np.linalg.solve(weighted @ design + 1e-9 * np.eye(terms), weighted @ heights)
    misfit = weights @ np.square(design @ fitted - heights) / (1 - terms / len(points))
    if not misfit < _TOLERATED_MISFIT:
        return None
    curvature = np.zeros((dimension, dimension))
    curvature[rows, columns] = -fitted[1 + dimension :]
    spectrum, axes = np.linalg.eigh(curvature + curvature.T)
    spectrum = np.maximum(spectrum, _LEAST_CURVATURE + 0.4 * misfit)
    shift = axes @ (fitted[1 : 1 + dimension] @ axes / spectrum)
    shift /= max(1.0, float(np.linalg.norm(shift)) / _LONGEST_SHIFT)
    mean = moments.mean + np.linalg.solve(moments.root.T, shift)
    return Gaussian.from_precision(mean, moments.root @ (axes * spectrum) @ axes.T @ moments.root.T)


def fit_points(
    points: Floats, log_weights: Floats, log_densities: Floats, previous: Gaussian, stride: float = 0.0
) -> Gaussian:
    """Return the best summary that a weighted sample offers.

    Moments that chase a distant posterior shrink before they reach it. With a `stride`, they are stretched
    along the way that they have come, as in the CMA evolution strategy.
    """
    usable = np.flatnonzero(np.isfinite(log_densities + log_weights))
    if not len(usable):
        raise np.linalg.LinAlgError("no point has any weight")
    _, first, copies = np.unique(points[usable, 0], return_index=True, return_inverse=True)
    weights, distinct = np.bincount(copies, temper(log_weights[usable])).astype(float), usable[first]
    moments = fit_moments(points[distinct], weights, previous)
    quadratic = fit_quadratic(points[distinct], weights, log_densities[distinct], moments)
    return quadratic or moments.stretched(stride * (moments.mean - previous.mean))
