"""Quadratics that stand for a log density near its peak, and Newton's method on them.

A quadratic in d coordinates is a symmetric (d + 1, d + 1) matrix M whose value at θ is [1, θ]' M [1, θ]. So
quadratics add and scale as matrices do, wherever each was expanded. They may be stacked along a first axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian, pairs_of
from streamfilter.numerics.compile import Floats

_STEP = 0.4  # of a finite difference, in sds: far above the noise of float32, and well within the peak
_CLIFF = 1e3  # what a step out of a prior's range costs
# In units of the Gaussian about which a quadratic was expanded.
_LEAST_CURVATURE, _TRUSTED_CURVATURES = 0.05, (0.25, 4.0)
_MOST_ITERATIONS = 12


class Peak(NamedTuple):
    """The top of a quadratic."""

    gaussian: Gaussian  # exp(quadratic), normalised
    log_mass: float  # the log of its integral
    distance: float  # from where the quadratic was expanded, in sds
    trusted: bool  # whether it is about as wide as the differences assumed


def assemble(heights: Floats, gradients: Floats, hessians: Floats) -> Floats:
    """Return the quadratics with these values and derivatives at zero."""
    size = gradients.shape[-1]
    quadratics = np.empty((*gradients.shape[:-1], size + 1, size + 1))
    quadratics[..., 0, 0], quadratics[..., 1:, 1:] = heights, hessians / 2
    quadratics[..., 0, 1:] = quadratics[..., 1:, 0] = gradients / 2
    return quadratics


def substitute(quadratics: Floats, offset: Floats, matrix: Floats) -> Floats:
    """Return q(offset + x @ matrix) as quadratics in x."""
    change = np.zeros((len(offset) + 1,) * 2)
    change[0, 0], change[0, 1:], change[1:, 1:] = 1.0, offset, matrix
    substituted: Floats = change @ quadratics @ change.T
    return substituted


def standardised(quadratics: Floats, around: Gaussian) -> Floats:
    """Return the quadratics in units in which `around` is a standard normal."""
    return substitute(quadratics, around.mean, around.axes)


def unstandardised(quadratics: Floats, around: Gaussian) -> Floats:
    """The inverse of `standardised`."""
    return substitute(quadratics, -around.mean @ around.root, around.root)


def values_at(quadratic: Floats, points: Floats) -> Floats:
    """Return one quadratic's values at (points, coordinates)."""
    slopes = 2 * quadratic[0, 1:] + points @ quadratic[1:, 1:]
    values: Floats = quadratic[0, 0] + (slopes * points).sum(axis=1)
    return values


def log_density_of(gaussian: Gaussian, log_mass: float = 0.0) -> Floats:
    """Return the quadratic whose exponential is this Gaussian times exp(log_mass)."""
    size, height = len(gaussian.mean), gaussian.log_peak_density + log_mass
    return unstandardised(assemble(np.array(height), np.zeros(size), -np.eye(size)), gaussian)


@cache
def stencil(size: int) -> Floats:
    """Return the fewest standard points that fix a quadratic: zero, a step each way, then pairs of steps."""
    steps, (first, second) = _STEP * np.eye(size), pairs_of(size, apart=1)
    return np.vstack([np.zeros(size), steps, -steps, steps[first] + steps[second]])


def through_stencil(heights: Floats, around: Gaussian) -> Floats:
    """Return the quadratics through (..., points) heights at `around.from_standard(stencil(size))`."""
    size, centre = len(around.mean), heights[..., :1]
    rises = heights[..., 1:] - centre
    forwards, backwards, pairs = rises[..., :size], rises[..., size : 2 * size], rises[..., 2 * size :]
    first, second = pairs_of(size, apart=1)
    hessians = np.zeros((*heights.shape[:-1], size, size))
    hessians[..., first, second] = hessians[..., second, first] = (
        pairs - forwards[..., first] - forwards[..., second]
    )
    hessians[..., range(size), range(size)] = forwards + backwards
    standard = assemble(centre[..., 0], (forwards - backwards) / (2 * _STEP), hessians / _STEP**2)
    return unstandardised(standard, around)


def expand(log_density: Callable[[Floats], Floats], around: Gaussian) -> Floats:
    """Return the quadratic that matches a cheap function of (points, coordinates) about a Gaussian's mean."""
    heights = log_density(around.from_standard(stencil(len(around.mean))))
    floor = heights[0] - _CLIFF if np.isfinite(heights[0]) else -(_CLIFF**3)
    return through_stencil(np.where(np.isfinite(heights), heights, floor), around)


def peak_of(quadratic: Floats, around: Gaussian) -> Peak:
    """Return the top of a quadratic that was expanded about `around`. It is made to bend down everywhere."""
    standard = standardised(quadratic, around)
    curvature, slope = -2 * standard[1:, 1:], 2 * standard[0, 1:]
    if not np.isfinite(standard).all():
        raise np.linalg.LinAlgError("the quadratic is not finite")
    trusted = _is_trusted(curvature)
    if not trusted:
        spectrum, turn = np.linalg.eigh(curvature)
        # A cliff may be steeper than the least by more than a double's digits.
        least = max(_LEAST_CURVATURE, 1e-12 * np.abs(spectrum).max())
        curvature = turn * np.maximum(np.abs(spectrum), least) @ turn.T
    # Factorised in standard units, which keeps the digits that forming the precision would lose.
    root, shift = np.linalg.cholesky(curvature), np.linalg.solve(curvature, slope).astype(float)
    gaussian, step = Gaussian(around.from_standard(shift), around.root @ root), shift @ root
    log_mass = standard[0, 0] + step @ step / 2 - gaussian.log_peak_density
    return Peak(gaussian, float(log_mass), math.sqrt(step @ step), trusted)


def _is_trusted(curvature: Floats) -> bool:
    """Whether every eigenvalue is in the trusted range. Two factorisations tell, faster than finding them."""
    least, most = _TRUSTED_CURVATURES
    identity = np.eye(len(curvature))
    try:
        np.linalg.cholesky(np.array([curvature - least * identity, most * identity - curvature]))
    except np.linalg.LinAlgError:
        return False
    return True


def climb(expand_about: Callable[[Gaussian], Floats], start: Gaussian, tolerance: float) -> Peak:
    """Return Laplace's approximation by Newton's method, once a step is shorter than `tolerance` sds.

    If it does not get there, the peak's `distance` says by how much.
    """
    around, best, height = start, start, -math.inf
    for _ in range(_MOST_ITERATIONS):
        quadratic = expand_about(around)
        here = values_at(quadratic, around.mean[None])[0]
        if math.isfinite(height) and not here > height - 0.01:
            around = Gaussian(best.mean + (around.mean - best.mean) / 3, around.root)
            continue
        best, height, peak = around, here, peak_of(quadratic, around)
        if peak.trusted and peak.distance < tolerance:
            return peak
        around = peak.gaussian
    if peak.distance < tolerance:
        return peak
    stuck = Gaussian(best.mean, peak.gaussian.root)
    return Peak(stuck, float(height - stuck.log_peak_density), peak.distance, False)
