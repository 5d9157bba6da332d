"""A log likelihood between the points at which it is known, by kriging.

The surface is a polynomial plus a Gaussian process. So it is exact for a Gaussian likelihood, and it knows
how far it may be off for any other. The process's length scales are those under which the known values are
likeliest.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Floats, Integers

# A surface's shape is the log of a length scale for each axis, in sds of the points, and last the log of the
# nugget: the variance of what is too rough to follow, as a share of the process's.
_LOG_LENGTHS, _LOG_NUGGETS = (0.0, 3.5), (-21.0, -6.0)
_LENGTH_STEP, _NUGGET_STEP = 0.7, 3.0


def plain_shape(axes: int) -> Floats:
    """Return the shape from which a search starts."""
    return np.append(np.full(axes, 1.4), -12.0)


def is_shape(shape: Floats) -> bool:
    """Return whether a search could have found this."""
    *lengths, nugget = shape.tolist()
    ranges = [(each, _LOG_LENGTHS) for each in lengths] + [(nugget, _LOG_NUGGETS)]
    return all(lowest - 0.01 < each < highest + 0.01 for each, (lowest, highest) in ranges)


def _correlations(left: Floats, right: Floats) -> Floats:
    exponents = left @ right.T
    exponents -= 0.5 * np.vecdot(left, left)[:, None]
    exponents -= 0.5 * np.vecdot(right, right)
    correlations: Floats = np.exp(np.maximum(exponents, -100.0, out=exponents), out=exponents)
    return correlations


@cache
def _factors(axes: int, straight: int) -> Integers:
    """Return (3, terms): for each term of the trend, the axes that it multiplies. `axes` stands for 1."""
    quadratic = [(*pair, axes) for pair in combinations_with_replacement(range(axes + 1), 2)]
    return np.array(quadratic + [(axis,) * 3 for axis in range(straight, axes)]).T


def _trend(points: Floats, straight: int) -> Floats:
    """Return the terms of a quadratic, and the cube of each axis after the first `straight`."""
    columns = np.ones((points.shape[1] + 1, len(points)))
    columns[:-1] = points.T
    first, second, third = columns[_factors(points.shape[1], straight)]
    terms: Floats = (first * second * third).T
    return terms


class KrigedSurface:
    """Interpolates any heights at these (points, axes), which are spread about as a standard normal is.

    A height is the least-squares trend's, plus a regression on the surprises: the known heights' departures
    from the trend, made independent. Working with a root of their covariance keeps the digits that its
    inverse would lose.

    Along the first `straight` axes the heights are known to be nearly quadratic. A cube there would only
    pick up what the other axes leave unexplained.
    """

    def __init__(self, points: Floats, straight: int = 0) -> None:
        self.straight, trend = straight, _trend(points, straight)
        basis, triangle = np.linalg.qr(trend, mode="complete")
        terms = trend.shape[1]
        self._points, self._contrasts = points, basis[:, terms:].T.copy()
        self.least_squares = np.linalg.solve(triangle[:terms], basis[:, :terms].T)
        self.shape: Floats | None = None  # until `take_shape`

    def _covariance(self, shape: Floats) -> Floats:
        scaled = self._points / np.exp(shape[:-1])
        covariance = _correlations(scaled, scaled)
        covariance.flat[:: len(scaled) + 1] += math.exp(shape[-1])
        return covariance

    def take_shape(self, shape: Floats) -> None:
        """Interpolate with this shape from now on."""
        self.shape, self.lengths, self.nugget = shape, np.exp(shape[:-1]), math.exp(shape[-1])
        self.scaled, covariance = self._points / self.lengths, self._covariance(shape)
        self.trend_covariance = self.least_squares @ covariance
        root = np.linalg.cholesky(self._contrasts @ covariance @ self._contrasts.T)
        self.whitener = np.linalg.solve(root, self._contrasts)

    def fit(self, heights: Floats) -> Fit:
        """Return the surface through these heights."""
        surprises = self.whitener @ (heights - heights.max())
        return Fit(self, heights, surprises, float(surprises @ surprises) / len(surprises))

    def _implausibility(self, shape: Floats, departures: Floats) -> float:
        """Return minus twice the log of the heights' restricted likelihood, but for a constant."""
        # The root of a covariance that is bordered by the departures has the surprises as its last row.
        size = len(departures)
        bordered = np.empty((size + 1, size + 1))
        bordered[:size, :size] = self._contrasts @ self._covariance(shape) @ self._contrasts.T
        bordered[size, :size], bordered[:size, size], bordered[size, size] = departures, departures, 1e200
        root = np.linalg.cholesky(bordered)
        variance = root[size, :size] @ root[size, :size] / size
        return size * math.log(variance + 1e-12) + 2 * float(np.log(root.diagonal()[:size]).sum())

    def best_shape(self, start: Floats, heights: Floats, places: Iterable[int]) -> Floats:
        """Return the shape that best suits these heights, searched from `start` at one place at a time."""
        departures = self._contrasts @ (heights - heights.max())
        best, least = start, self._implausibility(start, departures)
        for place in places:
            before, step = best, _LENGTH_STEP if place < len(start) - 1 else _NUGGET_STEP
            for move in np.outer((step, -step), np.arange(len(best)) == place):
                while is_shape(rival := best + move):
                    if not (implausibility := self._implausibility(rival, departures)) < least - 1:
                        break
                    best, least = rival, implausibility
                if best is not before:
                    break
        return best


class Fit(NamedTuple):
    """A surface through known heights."""

    surface: KrigedSurface
    known: Floats  # (points,)
    surprises: Floats  # (points − terms,)
    variance: float  # of the process

    def at(self, points: Floats) -> Estimate:
        """Return the heights at other points."""
        return Estimate(self, points)


class Estimate:
    """A surface's `heights` at some points, and the `variances` of their errors."""

    def __init__(self, fit: Fit, points: Floats) -> None:
        surface, terms = fit.surface, _trend(points, fit.surface.straight)
        self._fit, self._scaled = fit, points / surface.lengths
        correlations = _correlations(self._scaled, surface.scaled)
        left = correlations - terms @ surface.trend_covariance
        self._by_trend, self._explained = terms @ surface.least_squares, correlations + left
        self._slopes = left @ surface.whitener.T
        self.heights: Floats = self._by_trend @ fit.known + self._slopes @ fit.surprises
        self.variances = self._unknown(1 + surface.nugget, self._by_trend, self._explained, self._slopes)

    def _unknown(
        self, variances: Floats | float, by_trend: Floats, explained: Floats, slopes: Floats
    ) -> Floats:
        left: Floats = variances - np.vecdot(by_trend, explained) - np.vecdot(slopes, slopes)
        return self._fit.variance * np.abs(left)

    def variances_of(self, sums: Floats, some: slice) -> Floats:
        """Return the variance of the error in each of (sums, points) weighted sums of some of the heights."""
        scaled = self._scaled[some]
        variances = np.vecdot(sums @ (_correlations(scaled, scaled) + self._fit.surface.nugget), sums)
        parts = (sums @ each[some] for each in (self._by_trend, self._explained, self._slopes))
        return self._unknown(variances, *parts)
