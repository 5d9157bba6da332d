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

_MISFIT_ALLOWANCE = 2.0  # a posterior that is not quite Gaussian biases a regression, besides blurring it
_CONSTANT, _CURVATURE, _FIRST_SLOPE = range(3)  # the regression's terms


@subroutine
def _dot(left: Floats, right: Floats, count: int) -> float:
    total = 0.0
    for index in range(count):
        total += left[index] * right[index]
    return total


@exact_kernel
def find_mean_shift(
    standard: Floats, log_targets: Floats, weights: Singles, originals: Integers, shift: Floats
) -> None:
    """Write how far the posterior's mean is from the cloud's, in standard units, if that can be told."""
    particles, size = standard.shape
    terms = _FIRST_SLOPE + size
    # A row for each term and a last for the heights, with a column for each distinct particle.
    table, masses = np.zeros((terms + 1, particles)), np.zeros((2, particles))
    by_original, kept = masses[0], masses[1]
    for particle in range(particles):
        by_original[originals[particle]] += weights[particle]
    count, reference = 0, 0.0
    for particle in range(particles):
        if originals[particle] == particle and math.isfinite(log_targets[particle]):
            reference = reference if count else log_targets[particle]
            table[_CONSTANT, count], table[terms, count] = 1.0, log_targets[particle] - reference
            for axis in range(size):
                table[_FIRST_SLOPE + axis, count] = standard[particle, axis]
                table[_CURVATURE, count] -= standard[particle, axis] * standard[particle, axis] / 2
            kept[count] = by_original[particle]
            count += 1
    spare = count - terms
    if spare < size:
        return
    root = np.zeros((terms + 1, terms + 1))
    misfit, solved = _regress(table, count, root), root[terms]
    if not 0.5 < solved[_CURVATURE] < 2:
        return
    total = _dot(kept, table[_CONSTANT], count)
    tilt_variance = _MISFIT_ALLOWANCE * misfit / (spare * spare)
    share = 1 / (1 + tilt_variance * total * total / _dot(kept, kept, count))
    for axis in range(size):
        mean = _dot(kept, table[_FIRST_SLOPE + axis], count) / total
        shift[axis] = share * (solved[_FIRST_SLOPE + axis] / solved[_CURVATURE] - mean)


@subroutine
def _regress(table: Floats, count: int, root: Floats) -> float:
    """Regress the last row on the others, and return the sum of the squared residuals.

    `root` is room for Cholesky's factor of the rows' products. Its last row is left with the coefficients.
    """
    last, rest = len(table) - 1, 0.0
    for row in range(len(table)):
        for column in range(row + 1):
            rest = _dot(table[row], table[column], count) - _dot(root[row], root[column], column)
            root[row, column] = rest / root[column, column] if column < row else math.sqrt(abs(rest) + 1e-9)
    for term in range(last - 1, -1, -1):
        root[last, term] /= root[term, term]
        for earlier in range(term):
            root[last, earlier] -= root[last, term] * root[term, earlier]
    return abs(rest)


@exact_kernel
def weighted_moments(values: Floats, weights: Singles, out: Floats) -> None:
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
