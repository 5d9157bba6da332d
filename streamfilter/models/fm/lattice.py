"""The parameter cells, and how they follow the posterior.

The paper lays a product lattice, runs the data, and lays a better one by hand. A product lattice also
needs 5ᵈ cells for d parameters. Ours is a rank-1 lattice (Sloan and Joe's lattice rules) mapped onto a
Gaussian, which needs about 64. When the weights have grown uneven, the cells are laid again on the posterior,
and `correction` gives them their weights.
"""

from __future__ import annotations

import math
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.numerics.compile import Floats

MIN_ESS = 0.5
_WIDTH = 1.25  # of the cells' spread, in sds: the posterior is about to move
_PRIOR_VARIANCES = (1e-12, 9.0)


class Rule(NamedTuple):
    """Weighted points whose mean and covariance are exactly a standard normal's."""

    points: Floats  # (cells, dimensions)
    weights: Floats  # (cells,)
    log_weights: Floats
    log_volumes: Floats  # each weight over the normal's density there

    def turned(self, turn: Floats) -> Rule:
        """Return the rule after a rotation or a reflection."""
        return Rule(self.points @ turn, *self[1:])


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
    log_densities = -0.5 * ((points**2).sum(axis=1) + dimensions * math.log(2 * math.pi))
    return Rule(points, weights, np.log(weights), np.log(weights) - log_densities)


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
    values, axes = np.linalg.eigh(gaussian.covariance / scale)
    return Gaussian.from_covariance(gaussian.mean, scale * (axes * values.clip(*_PRIOR_VARIANCES) @ axes.T))
