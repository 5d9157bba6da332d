"""exp, log and the normal distribution in float32, for use inside vectorised loops.

A call into libm would stop a loop from vectorising, so these are polynomials: least-squares fits at
Chebyshev nodes of the ranges noted. Numba widens float32 to float64 at any bare Python number, which is
why constants are wrapped in `f32`.
"""

from typing import Any

import numpy as np

from streamfilter.numerics.compile import Floats, inline, subroutine
from streamfilter.numerics.intrinsics import bits_of, from_bits, polynomial

# Scalars inside kernels, where NumPy's scalar types are casts.
Single = Any
f32: Any = np.float32
i32: Any = np.int32

ZERO, HALF, ONE = f32(0.0), f32(0.5), f32(1.0)
TINY = f32(1e-30)

# (2^r − 1) / r for |r| ≤ 1/2
_EXP2 = (0.00133240053, 0.00966620486, 0.0555052395, 0.240223521, 0.693147136)
# log(1 + m) / m for 1 + m between √½ and √2
_LOG = (
    *(0.0851221357, -0.142584262, 0.149802365, -0.165797275, 0.199558289),
    *(-0.250012718, 0.333341943, -0.499999973, 0.999999974),
)
# Φ(−x) exp(x²/2) / t in t = 1 / (1 + 0.3 x), for x from 0 to 13
_TAIL = (
    *(0.0366498895, -0.161176193, 0.213043201, -0.0596977976),
    *(0.131669614, 0.0989928686, 0.120898367, 0.119620056),
)
# Φ⁻¹(p) + w in t = 1 / (1 + w), where w = √(−2 log p), for p from 1e-36 to 1/2
_QUANTILE = (
    *(156.908535, -339.450039, 314.733076, -164.054629),
    *(54.3870796, -12.3714747, 4.07064544, 0.0259233975),
)
_ROOT_HALF_BITS = 0x3F3504F3
_FURTHEST = f32(11.0)  # sds, at which the normal's tail levels off, so that no later product is subnormal


@subroutine
def dot(left: Floats, right: Floats) -> float:
    """The sum of products, over the length of `left`."""
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@inline
def at_least(x: Single, floor: Single) -> Single:
    """The larger of the two; NaN gives the floor."""
    return x if x > floor else floor


@inline
def at_most(x: Single, ceiling: Single) -> Single:
    """The smaller of the two; NaN gives the ceiling."""
    return x if x < ceiling else ceiling


@inline
def clip(x: Single, limit: Single) -> Single:
    """Hold x within ±limit."""
    return at_most(at_least(x, -limit), limit)


@inline
def exp(x: Single) -> Single:
    """exp(x), saturating near 1e±30 so that no later product is subnormal and slow."""
    return exp2(clip(x * f32(1.4426950408889634), f32(100.0)))


@inline
def exp2(power: Single) -> Single:
    """2 to a power within ±126."""
    whole = np.rint(power)
    rest = power - whole
    return from_bits(i32(bits_of(ONE + rest * polynomial(rest, _EXP2)) + (i32(whole) << 23)))


@inline
def log(x: Single) -> Single:
    """log(x) for a positive, normal x."""
    exponent = i32(i32(bits_of(x) - _ROOT_HALF_BITS) >> 23)
    rest = from_bits(i32(bits_of(x) - (exponent << 23))) - ONE
    return f32(exponent) * f32(0.6931471805599453) + rest * polynomial(rest, _LOG)


@inline
def log1p(x: Single) -> Single:
    """log(1 + x), with what rounding the sum lost put back."""
    total = ONE + x
    return log(total) + (x - (total - ONE)) / total


@inline
def logistic(x: Single) -> Single:
    """1 / (1 + exp(−x))."""
    return ONE / (ONE + exp(-x))


@inline
def bell(x: Single) -> Single:
    """exp(−x² / 2)."""
    distance = at_most(abs(x), _FURTHEST)
    return exp2(f32(-0.7213475204444817) * distance * distance)


@inline
def normal_tail(x: Single) -> Single:
    """Φ(−|x|), with a small relative error however far out."""
    t = ONE / (ONE + f32(0.3) * at_most(abs(x), _FURTHEST))
    return bell(x) * (t * polynomial(t, _TAIL))


@inline
def normal_cdf(x: Single) -> Single:
    """Φ(x)."""
    tail = normal_tail(x)
    return tail if x < ZERO else ONE - tail


@inline
def normal_interval(lower: Single, upper: Single) -> Single:
    """Φ(upper) − Φ(lower), without cancellation in either tail."""
    below, above = normal_tail(lower), normal_tail(upper)
    return ONE - below - above if (lower < ZERO) & (upper >= ZERO) else abs(above - below)


@inline
def normal_quantile(p: Single) -> Single:
    """Φ⁻¹(p), to about 2e-5. Pass the smaller tail where precision matters."""
    depth = np.sqrt(f32(-2.0) * log(at_least(at_most(p, ONE - p), TINY)))
    magnitude = depth - polynomial(ONE / (ONE + depth), _QUANTILE)
    return -magnitude if p < HALF else magnitude


@inline
def student_to_normal(t: Single, freedom: Single) -> Single:
    """The normal deviate with the same tail as Student's t (Hill 1970, CACM algorithm 395)."""
    shifted = freedom - HALF
    scale = f32(48.0) * shifted * shifted
    y = shifted * log1p(at_most(t * t, f32(1e12)) / freedom)
    correction = polynomial(y, (-0.4, -3.3, -24.0, -85.5)) / (f32(0.8) * y * y + f32(100.0) + scale)
    deviate = ((correction + y + f32(3.0)) / scale + ONE) * np.sqrt(y)
    return -deviate if t < ZERO else deviate
