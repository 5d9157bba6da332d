"""The parameter cells, and how they follow the posterior.

The paper lays a product lattice, runs the data, and lays a better one by hand. A product lattice also
needs 5ᵈ cells for d parameters. Ours is a rank-1 lattice (Sloan and Joe's lattice rules) mapped onto a
Gaussian, which needs about 64. When the weights have grown uneven, the cells are laid again on the Gaussian
with the posterior's mean and covariance. The weights sum to one before and after, so the running evidence
is carried through. What that gets wrong, `correction` mends.
"""

from __future__ import annotations

from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.numerics.compile import Floats, Integers

MIN_ESS = 0.7
_WIDTH = 1.25  # of the cells' spread, in sds: the posterior is about to move
# What one revision may do, in the old Gaussian's units. Beyond this the cells have not seen the posterior.
_LONGEST_MOVE, _LEAST_VARIANCE, _MOST_VARIANCE = 3.0, 0.1, 2.0
_PRIOR_VARIANCES = (1e-12, 9.0)
_DEEPEST_LOG_LIKELIHOOD = -15.0


class Rule(NamedTuple):
    """Weighted points whose mean and covariance are exactly a standard normal's."""

    points: Floats  # (cells, dimensions)
    weights: Floats  # (cells,)
    quadratic_fit: Floats  # from values at the points to a least-squares gradient and flattened Hessian


def default_cells(dimensions: int) -> int:
    """Return enough cells to integrate over this many parameters."""
    return 64 if dimensions <= 4 else 128 if dimensions <= 6 else 256


def moments(points: Floats, weights: Floats) -> Gaussian:
    """Return the mean and covariance of (cells, dimensions) points whose weights sum to one."""
    mean = weights @ points
    centred = points - mean
    return Gaussian.from_covariance(mean, (centred.T * weights) @ centred)


def _unit_lattice(cells: int, dimensions: int) -> Floats:
    """Choose each axis's generator in turn, to minimise the worst error for smooth periodic integrands."""
    index = np.arange(cells)
    generators = np.arange(1, min(cells // 2, 512), 2)
    fractions = np.outer(generators, index) % cells / cells
    roughness = 1 + 4 * (fractions**2 - fractions + 1 / 6)
    product, chosen = np.ones(cells), list[int]()
    for _ in range(dimensions):
        errors = (roughness * product).sum(axis=1).round(9)
        errors[chosen] = np.inf
        chosen.append(int(errors.argmin()))
        product *= roughness[chosen[-1]]
    points: Floats = np.outer(index + 0.5, generators[chosen]) % cells / cells
    return points


@cache
def standard_rule(cells: int, dimensions: int) -> Rule:
    """Return the cells for a standard normal."""
    points = _WIDTH * np.vectorize(NormalDist().inv_cdf)(_unit_lattice(cells, dimensions))
    weights = np.exp(-0.5 * (1 - _WIDTH**-2) * (points**2).sum(axis=1))
    weights /= weights.sum()
    raw = moments(points, weights)
    variances, axes = np.linalg.eigh(raw.covariance)
    points = (points - raw.mean) @ (axes / np.sqrt(variances)) @ axes.T
    products = 0.5 * (points[:, :, None] * points[:, None, :]).reshape(cells, -1)
    roots = np.sqrt(weights)
    terms = np.column_stack([np.ones(cells), points, products]) * roots[:, None]
    return Rule(points, weights, (np.linalg.pinv(terms, rcond=1e-9) * roots)[1:])


def _bounded(covariance: Floats, least: float, most: float, power: int = 1) -> Floats:
    values, axes = np.linalg.eigh(covariance)
    bounded: Floats = (axes * np.minimum(np.maximum(values, least), most) ** power) @ axes.T
    return bounded


def _shortened(move: Floats) -> Floats:
    return move * (_LONGEST_MOVE / max(float(move @ move) ** 0.5, _LONGEST_MOVE))


def _standard_posterior(rule: Rule, weights: Floats) -> Gaussian:
    """Return the posterior's moments, in units in which the cells were laid on a standard normal.

    The cells' own moments err a little, and thousands of revisions would compound that. A quadratic fitted
    to the log likelihood has exact moments, so the cells' error on it is known, and is taken off.
    """
    size = rule.points.shape[1]
    log_likelihood = np.log(weights / rule.weights)
    fit = rule.quadratic_fit @ np.maximum(log_likelihood - log_likelihood.max(), _DEEPEST_LOG_LIKELIHOOD)
    precision = np.eye(size) - fit[size:].reshape(size, size)
    covariance = _bounded(precision, 1 / _MOST_VARIANCE, 1 / _LEAST_VARIANCE, power=-1)
    mean = _shortened(covariance @ fit[:size])
    centred = rule.points - mean
    exponents = (rule.points**2 - centred @ np.linalg.inv(covariance) * centred).sum(axis=1) / 2
    fitted_weights = rule.weights * np.exp(exponents - exponents.max())
    seen, fitted = moments(rule.points, weights), moments(rule.points, fitted_weights / fitted_weights.sum())
    return Gaussian.from_covariance(
        _shortened(seen.mean + mean - fitted.mean),
        _bounded(seen.covariance + covariance - fitted.covariance, _LEAST_VARIANCE, _MOST_VARIANCE),
    )


def posterior_gaussian(rule: Rule, laid_on: Gaussian, weights: Floats) -> Gaussian:
    """Return the Gaussian with the moments of the posterior whose cells have these weights."""
    scale, standard = laid_on.scale, _standard_posterior(rule, weights)
    return Gaussian.from_covariance(
        laid_on.mean + scale @ standard.mean, scale @ standard.covariance @ scale.T
    )


def forget(posterior: Gaussian, prior: Gaussian, kept: float) -> Gaussian:
    """Raise the likelihood so far to the power `kept`."""
    if kept == 1:
        return posterior
    learned, assumed = np.linalg.inv(np.array([posterior.covariance, prior.covariance]))
    covariance = np.linalg.inv(kept * learned + (1 - kept) * assumed)
    pull = (1 - kept) * covariance @ assumed @ (prior.mean - posterior.mean)
    return Gaussian.from_covariance(posterior.mean + pull, (covariance + covariance.T) / 2)


def conditioned(gaussian: Gaussian, prior: Gaussian) -> Gaussian:
    """Keep a run of shocks from stretching the cells far beyond the prior, or flattening them altogether."""
    sds = np.sqrt(prior.covariance.diagonal())
    scale = np.outer(sds, sds)
    return Gaussian.from_covariance(
        gaussian.mean, scale * _bounded(gaussian.covariance / scale, *_PRIOR_VARIANCES)
    )


def nearest_cells(rule: Rule, laid_on: Gaussian, points: Floats) -> Integers:
    """Return for each new point the closest of the cells that were laid on a Gaussian."""
    standard = laid_on.to_standard(points)
    closest: Integers = (standard @ rule.points.T - 0.5 * (rule.points**2).sum(axis=1)).argmax(axis=1)
    return closest
