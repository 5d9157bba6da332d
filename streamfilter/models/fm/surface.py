"""A log likelihood between the points at which it is known, by kriging.

The surface is a polynomial plus a Gaussian process. So it is exact for a Gaussian likelihood, and it knows
how far it may be off for any other. The process's length scales are those under which the known values are
likeliest.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Floats

# A surface's shape is the log of a length scale for each axis, in sds of the points, and last the log of the
# nugget: the variance of what is too rough to follow, as a share of the process's.
_LOG_LENGTHS, _LOG_NUGGETS = (0.0, 3.5), (-21.0, -6.0)
_LENGTH_STEP, _NUGGET_STEP = 0.7, 3.0


def plain_shape(axes: int) -> Floats:
    """Return the shape from which a search starts."""
    return np.append(np.full(axes, 1.4), -12.0)


def is_shape(shape: Floats) -> bool:
    """Return whether a search could have found this."""
    lowest, highest = np.transpose([_LOG_LENGTHS] * (len(shape) - 1) + [_LOG_NUGGETS])
    return bool(((lowest - 0.01 < shape) & (shape < highest + 0.01)).all())


def _correlations(left: Floats, right: Floats) -> Floats:
    exponents = left @ right.T
    exponents -= 0.5 * (left**2).sum(axis=1)[:, None]
    exponents -= 0.5 * (right**2).sum(axis=1)
    correlations: Floats = np.exp(np.maximum(exponents, -100.0, out=exponents), out=exponents)
    return correlations


def _trend(points: Floats) -> Floats:
    """Return the terms of a quadratic, and each axis's cube."""
    products = (points[:, axis:] * points[:, axis, None] for axis in range(points.shape[1]))
    return np.hstack([np.ones((len(points), 1)), points, *products, points * points * points])


class Heights(NamedTuple):
    """A surface's heights at its points."""

    known: Floats  # (points,)
    surprises: Floats  # (points − terms,) their departures from the trend, made independent
    variance: float  # of the process


class KrigedSurface:
    """Interpolates any heights at these (points, axes), which are spread about as a standard normal is.

    A height is the least-squares trend's, plus a regression on the surprises. Working with a root of their
    covariance keeps the digits that its inverse would lose.
    """

    def __init__(self, points: Floats, shape: Floats) -> None:
        trend = _trend(points)
        basis, triangle = np.linalg.qr(trend, mode="complete")
        terms = trend.shape[1]
        self._points, self._contrasts = points, basis[:, terms:].T
        self._least_squares = np.linalg.solve(triangle[:terms], basis[:, :terms].T)
        self._take_shape(shape)

    def _covariances(self, shape: Floats) -> tuple[Floats, Floats]:
        """Return the process's covariance at the points, and a root of that of its departures."""
        scaled = self._points / np.exp(shape[:-1])
        covariance = _correlations(scaled, scaled) + math.exp(shape[-1]) * np.eye(len(scaled))
        return covariance, np.asarray(np.linalg.cholesky(self._contrasts @ covariance @ self._contrasts.T))

    def _take_shape(self, shape: Floats) -> None:
        self.shape, self._lengths, self._nugget = shape, np.exp(shape[:-1]), math.exp(shape[-1])
        self._covariance, root = self._covariances(shape)
        self._whitener = np.linalg.solve(root, self._contrasts)

    def fit(self, heights: Floats) -> Heights:
        """Return the surface through these heights."""
        surprises = self._whitener @ (heights - heights.max())
        return Heights(heights, surprises, float(np.mean(surprises**2)))

    def _predict(
        self, fitted: Heights, terms: Floats, correlations: Floats, variances: Floats | float
    ) -> tuple[Floats, Floats]:
        """Return the means and sds of sums of heights, from their trend's terms and process's moments."""
        by_trend = terms @ self._least_squares
        left = correlations - by_trend @ self._covariance
        slopes = left @ self._whitener.T
        unknown = variances - (by_trend * (correlations + left)).sum(axis=1) - (slopes**2).sum(axis=1)
        return by_trend @ fitted.known + slopes @ fitted.surprises, np.sqrt(fitted.variance * np.abs(unknown))

    def heights(self, fitted: Heights, at: Floats) -> tuple[Floats, Floats]:
        """Return the heights `at` some points, and the sds of their errors."""
        correlations = _correlations(at / self._lengths, self._points / self._lengths)
        return self._predict(fitted, _trend(at), correlations, 1 + self._nugget)

    def errors(self, fitted: Heights, at: Floats, sums: Floats) -> Floats:
        """Return the sd of the error in each of (sums, points) weighted sums of the heights `at` points."""
        scaled = at / self._lengths
        variances = (sums @ (_correlations(scaled, scaled) + self._nugget) * sums).sum(axis=1)
        correlations = sums @ _correlations(scaled, self._points / self._lengths)
        return self._predict(fitted, sums @ _trend(at), correlations, variances)[1]

    def _implausibility(self, shape: Floats, heights: Floats) -> float:
        """Return minus twice the log of the heights' restricted likelihood, but for a constant."""
        root = self._covariances(shape)[1]
        surprises = np.linalg.solve(root, self._contrasts @ (heights - heights.max()))
        return len(root) * math.log(np.mean(surprises**2) + 1e-12) + 2 * float(np.log(root.diagonal()).sum())

    def tune(self, heights: Floats) -> None:
        """Take the shape that, searched one number at a time, best suits these heights."""
        best, least = self.shape, self._implausibility(self.shape, heights)
        for place, step in enumerate([_LENGTH_STEP] * len(self._lengths) + [_NUGGET_STEP]):
            before = best
            for move in (step, -step):
                while is_shape(rival := best + move * np.eye(len(best))[place]):
                    if not (implausibility := self._implausibility(rival, heights)) < least - 1:
                        break
                    best, least = rival, implausibility
                if best is not before:
                    break
        self._take_shape(best)
