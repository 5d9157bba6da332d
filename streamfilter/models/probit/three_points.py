"""A quick deterministic filter for AOP, for the many rows that an anchor reads again.

After each trade, y* is replaced by three points that have its first four moments. The next y* is then a
mixture of three normals, whose moments within the observed interval have a closed form. What is lost shrinks
as φ to the fifth power.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from streamfilter.inference import likelihood as loops
from streamfilter.inference.likelihood import LEADING, Cloud, Product, fill
from streamfilter.models.probit.static import (
    LIKELIHOOD,
    LOWER,
    OWN_WORK,
    PERSISTENCE,
    REGRESSION,
    UPPER,
    ProbitLikelihood,
    observed_interval,
)
from streamfilter.numerics.compile import Singles, kernel, subroutine
from streamfilter.numerics.elementary import (
    HALF,
    ONE,
    TINY,
    ZERO,
    at_least,
    at_most,
    bell,
    clip,
    f32,
    normal_interval,
)

_POINTS = 3  # the latent rows are their places, then their probabilities
_ORIGIN, _FIRST, _SECOND, _THIRD, _FOURTH, _WORK_ROWS = range(OWN_WORK, OWN_WORK + 6)
_PEAK = f32((2 * np.pi) ** -0.5)  # of the normal density
_FURTHEST = f32(30.0)  # from the origin; an end of the interval beyond this has no density


@subroutine
def _restart(cloud: Cloud) -> None:
    for point in range(_POINTS):
        fill((point - 1) * 3**0.5, cloud.latent[point])
        fill(4 / 6 if point == 1 else 1 / 6, cloud.latent[_POINTS + point])


@subroutine
def _add_moments(places: Singles, chances: Singles, persistence: Singles, work: Singles) -> None:
    """Add one point's share of the interval's probability, and of the moments about the origin."""
    for lane in range(len(places)):
        centre = persistence[lane] * places[lane] - work[_ORIGIN, lane]
        low, high = work[LOWER, lane], work[UPPER, lane]
        mass = chances[lane] * normal_interval(low - centre, high - centre)
        at_low = chances[lane] * _PEAK * bell(low - centre)
        at_high = chances[lane] * _PEAK * bell(high - centre)
        # Each follows from the two before, by integrating by parts.
        first = centre * mass + at_low - at_high
        second = centre * first + mass + low * at_low - high * at_high
        at_low, at_high = at_low * low * low, at_high * high * high
        third = centre * second + f32(2) * first + at_low - at_high
        work[LIKELIHOOD, lane] += mass
        work[_FIRST, lane] += first
        work[_SECOND, lane] += second
        work[_THIRD, lane] += third
        work[_FOURTH, lane] += centre * third + f32(3) * second + low * at_low - high * at_high


@subroutine
def _standardise(work: Singles) -> None:
    """Turn the moments into the mean, sd, skewness and kurtosis, within what a truncated normal can have."""
    for lane in range(work.shape[1]):
        scale = ONE / at_least(work[LIKELIHOOD, lane], TINY)
        mean, second = scale * work[_FIRST, lane], scale * work[_SECOND, lane]
        third, fourth, square = scale * work[_THIRD, lane], scale * work[_FOURTH, lane], mean * mean
        variance = at_most(at_least(second - square, f32(1e-6)), f32(1e3))
        sd, precision = np.sqrt(variance), ONE / variance
        work[_FIRST, lane], work[_SECOND, lane] = clip(mean, _FURTHEST), sd
        skewness = (third - mean * (f32(3) * second - f32(2) * square)) * sd * precision * precision
        fourth -= f32(4) * mean * third - square * (f32(6) * second - f32(3) * square)
        work[_THIRD, lane], work[_FOURTH, lane] = clip(skewness, f32(2)), fourth * precision * precision


@subroutine
def _place_points(work: Singles, latent: Singles) -> None:
    """One is at the mean, and the other two are the roots of z² − skewness z − spread."""
    for lane in range(work.shape[1]):
        skewness, sd = work[_THIRD, lane], work[_SECOND, lane]
        spread = at_most(at_least(work[_FOURTH, lane] - skewness * skewness, f32(1.2)), f32(6))
        gap = np.sqrt(skewness * skewness + f32(4) * spread)
        below, above, scale = HALF * (gap - skewness), HALF * (gap + skewness), ONE / (gap * spread)
        mean = clip(work[REGRESSION, lane] + work[_ORIGIN, lane] + work[_FIRST, lane], f32(1e4))
        latent[0, lane], latent[1, lane], latent[2, lane] = mean - sd * below, mean, mean + sd * above
        latent[3, lane], latent[4, lane], latent[5, lane] = above * scale, ONE - gap * scale, below * scale


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    table, latent, work, _ = cloud
    persistence, lowers, uppers = table[1 + len(row) - LEADING + PERSISTENCE], work[LOWER], work[UPPER]
    observed_interval(cloud, row)
    # Moments keep their digits about the interval's likeliest point.
    for lane in range(len(lowers)):
        origin = at_most(at_least(persistence[lane] * latent[1, lane], lowers[lane]), uppers[lane])
        work[_ORIGIN, lane] = origin
        lowers[lane], uppers[lane] = (
            clip(lowers[lane] - origin, _FURTHEST),
            clip(uppers[lane] - origin, _FURTHEST),
        )
    for lane in range(len(lowers)):
        work[LIKELIHOOD, lane] = work[_FIRST, lane] = work[_SECOND, lane] = ZERO
        work[_THIRD, lane] = work[_FOURTH, lane] = ZERO
    for point in range(_POINTS):
        _add_moments(latent[point], latent[_POINTS + point], persistence, work)
    _standardise(work)
    _place_points(work, latent)


@kernel
def _sweep(cloud: Cloud, rows: Singles, span: Any, product: Product) -> None:
    loops.sweep(_restart, _step, cloud, rows, span, product)


class ThreePointLikelihood(ProbitLikelihood):
    """AOP's likelihood of stored rows. It makes no forecasts."""

    burn_in = 32
    latent_rows = 2 * _POINTS
    work_rows = _WORK_ROWS
    sweep_kernel = staticmethod(_sweep)
