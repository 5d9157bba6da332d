"""Gaussian summaries of a posterior, which IBIS uses as proposals and as anchors.

There are three ways to get one, from the most accurate to the most general: Newton's method where the
likelihood has derivatives, a quadratic fitted to the particles' log densities, and their weighted moments.
The errors of the last would add up from anchor to anchor; those of the first two vanish as the posterior
becomes Gaussian.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Floats
from streamfilter.numerics.resampling import effective_size

# At a point: the log likelihood, its gradient and its information matrix.
Expansion = Callable[[Floats], tuple[float, Floats, Floats]]


class Gaussian(NamedTuple):
    """A normal distribution. `root` is lower triangular, and the precision is root @ root.T."""

    mean: Floats
    root: Floats

    @classmethod
    def from_precision(cls, mean: Floats, precision: Floats) -> Gaussian:
        """Raises LinAlgError unless the precision is positive definite."""
        return cls(mean, np.ascontiguousarray(np.linalg.cholesky(precision)))

    @property
    def precision(self) -> Floats:
        """The inverse of the covariance."""
        return self.root @ self.root.T

    def distances(self, points: Floats) -> Floats:
        """Return squared Mahalanobis distances."""
        standard = (points - self.mean) @ self.root
        return np.einsum("ij,ij->i", standard, standard)  # type: ignore[no-any-return]

    def log_density(self, points: Floats) -> Floats:
        """Return the normalised log density."""
        constant: float = np.log(self.root.diagonal()).sum() - len(self.mean) * math.log(2 * math.pi) / 2
        return constant - 0.5 * self.distances(points)

    def sample(self, generator: np.random.Generator, count: int, freedom: float = math.inf) -> Floats:
        """Draw points, from the Student t with this centre and scale if `freedom` is finite."""
        standard = generator.standard_normal((count, len(self.mean)))
        if freedom < math.inf:
            standard /= np.sqrt(generator.chisquare(freedom, (count, 1)) / freedom)
        return self.mean + standard @ np.linalg.inv(self.root)

    def log_student_kernel(self, points: Floats, freedom: float) -> Floats:
        """Return the log density of that Student t, up to a constant."""
        return -0.5 * (freedom + len(self.mean)) * np.log1p(self.distances(points) / freedom)

    def towards(self, other: Gaussian, share: float) -> Gaussian:
        """Return the normalised self^(1 − share) × other^share."""
        mine, theirs = (1 - share) * self.precision, share * other.precision
        mean = np.linalg.solve(mine + theirs, mine @ self.mean + theirs @ other.mean)
        return Gaussian.from_precision(mean, mine + theirs)


def fit_by_newton(expand: Expansion, prior: Gaussian, start: Floats, tolerance: float) -> Gaussian:
    """Return the Laplace approximation, stopping at a step shorter than √tolerance posterior sds."""
    prior_precision = prior.precision
    point, best, height = start, prior._replace(mean=start), -math.inf
    for _ in range(30):
        log_likelihood, gradient, information = expand(point)
        pull = prior_precision @ (prior.mean - point)
        value = log_likelihood + 0.5 * pull @ (point - prior.mean)
        if not value >= height - 1e-2:
            point = (point + best.mean) / 2
            continue
        best, height = Gaussian.from_precision(point, information + prior_precision), value
        step = np.linalg.solve(information + prior_precision, gradient + pull)
        point = point + step
        if step @ (gradient + pull) < tolerance:
            return best._replace(mean=point)
    return best


def temper(weights: Floats) -> Floats:
    """Flatten weights until a quarter of the cloud counts, so that a fit follows a shock in stages."""
    for _ in range(8):
        if effective_size(weights) >= len(weights) / 4:
            break
        weights = weights**0.6
    return weights / weights.sum()  # type: ignore[no-any-return]


def fit_moments(points: Floats, weights: Floats, distinct: int, previous: Gaussian) -> Gaussian:
    """Return the weighted moments. The fewer the `distinct` points, the more `previous` fills the gaps."""
    mean = weights @ points
    centred = (points - mean) @ previous.root
    dimension = len(mean)
    share = max((dimension / (dimension + distinct)) ** 2 / 2, 1e-6)
    covariance = (1 - share) * (centred.T * weights) @ centred + share * np.eye(dimension)
    return Gaussian.from_precision(mean, previous.root @ np.linalg.inv(covariance) @ previous.root.T)


def fit_quadratic(
    points: Floats, weights: Floats, log_densities: Floats, distinct: int, moments: Gaussian
) -> Gaussian | None:
    """Regress the log densities on a quadratic. Return None if the points are too few or it fits badly."""
    dimension = points.shape[1]
    rows, columns = np.triu_indices(dimension)
    terms = 1 + dimension + len(rows)
    usable = np.isfinite(log_densities) & (weights > 0)
    if min(distinct, usable.sum()) < 1.6 * terms:
        return None
    standard = (points[usable] - moments.mean) @ moments.root
    design = np.column_stack([np.ones(len(standard)), standard, standard[:, rows] * standard[:, columns]])
    heights, weights = log_densities[usable] - log_densities[usable].max(), weights[usable]
    weighted = design.T * weights
    fitted = np.linalg.solve(weighted @ design + 1e-9 * np.eye(terms), weighted @ heights)
    curvature = np.zeros((dimension, dimension))
    curvature[rows, columns] = -fitted[1 + dimension :]
    curvature += curvature.T
    misfit = weights @ np.square(design @ fitted - heights) / (1 - terms / distinct)
    spectrum = np.linalg.eigvalsh(curvature)
    if not (misfit < 0.6 and spectrum[0] > 0.3 and spectrum[-1] < 4):
        return None
    shift = np.linalg.solve(curvature, fitted[1 : 1 + dimension])
    if shift @ shift > 4:
        return None
    mean = moments.mean + np.linalg.solve(moments.root.T, shift)
    return Gaussian.from_precision(mean, moments.root @ curvature @ moments.root.T)
