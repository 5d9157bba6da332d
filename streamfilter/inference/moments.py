"""The means and sds that a weighted cloud gives.

A hundred particles give a mean to a tenth of an sd at best. But each also has its exact log density, and
where the posterior is nearly a fitted Gaussian, the tilt of those says where the mean is with less noise:

    log density ≈ constant − curvature × |z|² / 2 + slopes · z,    so that the mean is slopes / curvature,

with z in the fit's standard units. The two estimates are weighed by their variances.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.numerics.compile import Floats, Integers, Singles, exact_kernel, subroutine
from streamfilter.numerics.elementary import dot

_MISFIT_ALLOWANCE = 2.0  # a posterior that is not quite Gaussian biases a regression, besides blurring it
_ENOUGH_SPARE = 8  # particles beyond the regression's terms, from which to judge its misfit
_CONSTANT, _CURVATURE, _FIRST_SLOPE = range(3)  # the regression's terms


@exact_kernel
def find_mean_shift(
    points: Floats,
    log_bases: Floats,
    weights: Singles,
    originals: Integers,
    fit: tuple[Floats, Floats],
    shift: Floats,
) -> None:
    """Write how far the posterior's mean is from the cloud's, if that can be told.

    A particle's log density is its base plus its log weight. The fit is a Gaussian's mean and root.
    """
    particles, size = points.shape
    terms, root = _FIRST_SLOPE + size, fit[1]
    # A row for each term and a last for the heights, with a column for each distinct particle.
    table, masses = np.zeros((terms + 1, particles)), np.zeros((2, particles))
    by_original, kept = masses[0], masses[1]
    for particle in range(particles):
        by_original[originals[particle]] += weights[particle]
    count, reference = 0, 0.0
    for particle in range(particles):
        height = log_bases[particle] + math.log(np.float64(weights[particle]))
        if originals[particle] == particle and math.isfinite(height):
            reference = reference if count else height
            table[_CONSTANT, count], table[terms, count] = 1.0, height - reference
            for axis in range(size):
                table[_FIRST_SLOPE + axis, count] = points[particle, axis] - fit[0][axis]
            kept[count] = by_original[particle]
            count += 1
    spare = count - terms
    if spare < min(size, _ENOUGH_SPARE):
        return
    _standardise(table[_FIRST_SLOPE:terms], root, table[_CURVATURE])
    factor = np.zeros((terms + 1, terms + 1))
    misfit, solved = _regress(table, factor), factor[terms]
    if not 0.5 < solved[_CURVATURE] < 2:
        return
    total = dot(kept, table[_CONSTANT])
    tilt_variance = _MISFIT_ALLOWANCE * misfit / (spare * spare)
    share = 1 / (1 + tilt_variance * total * total / dot(kept, kept))
    for axis in range(size - 1, -1, -1):
        mean = dot(kept, table[_FIRST_SLOPE + axis]) / total
        standard = share * (solved[_FIRST_SLOPE + axis] / solved[_CURVATURE] - mean)
        for later in range(axis + 1, size):
            standard -= shift[later] * root[later, axis]
        shift[axis] = standard / root[axis, axis]


@subroutine
def _standardise(offsets: Floats, root: Floats, heights: Floats) -> None:
    """Turn (parameters, particles) offsets into z, and write −|z|² / 2 into zeros."""
    for axis in range(len(root)):
        standard, own = offsets[axis], root[axis, axis]
        for particle in range(len(heights)):
            standard[particle] *= own
        for later in range(axis + 1, len(root)):
            offset, weight = offsets[later], root[later, axis]
            for particle in range(len(heights)):
                standard[particle] += weight * offset[particle]
        for particle in range(len(heights)):
            heights[particle] -= standard[particle] * standard[particle] / 2


@subroutine
def _regress(table: Floats, root: Floats) -> float:
    """Regress the last row on the others, and return the sum of the squared residuals.

    `root` is room for Cholesky's factor of the rows' products. Its last row is left with the coefficients.
    """
    last, rest = len(table) - 1, 0.0
    for row in range(len(table)):
        for column in range(row + 1):
            rest = dot(table[row], table[column]) - dot(root[row, :column], root[column])
            root[row, column] = rest / root[column, column] if column < row else math.sqrt(abs(rest) + 1e-9)
    for term in range(last - 1, -1, -1):
        root[last, term] /= root[term, term]
        for earlier in range(term):
            root[last, earlier] -= root[last, term] * root[term, earlier]
    return abs(rest)


@exact_kernel
def find_moments(values: Floats, weights: Singles, out: Floats) -> None:
    """Write the means and then the sds of (particles, parameters) values into zeros."""
    # About the first particle, so that one pass loses no precision.
    firsts, seconds, total = out[0], out[1], 0.0
    for particle in range(len(weights)):
        total += weights[particle]
        for column in range(len(firsts)):
            offset = values[particle, column] - values[0, column]
            firsts[column] += weights[particle] * offset
            seconds[column] += weights[particle] * offset * offset
    for column in range(len(firsts)):
        shift = firsts[column] / total
        variance = seconds[column] / total - shift * shift
        firsts[column], seconds[column] = (
            values[0, column] + shift,
            0.0 if variance < 0 else math.sqrt(variance),
        )
