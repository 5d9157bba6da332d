"""Student's t with four degrees of freedom, whose distribution function needs only a square root."""

import math

from streamfilter.numerics.compile import inline

FREEDOM = 4


@inline
def _tail(t: float) -> tuple[float, float]:
    """Return P(T > |t|), and t times the density at t."""
    inverse = 1 / math.sqrt(4 + t * t)
    sine = abs(t) * inverse
    return (1 - sine) * (1 - sine) * (2 + sine) / 4, 12 * t * inverse * (inverse * inverse) ** 2


@inline
def student_between(lower: float, upper: float) -> tuple[float, float]:
    """Return P(lower < T < upper), and its derivative by the log of T's scale."""
    (below, lower_slope), (above, upper_slope) = _tail(lower), _tail(upper)
    chance = 1 - below - above if (lower < 0) & (upper >= 0) else abs(above - below)
    return chance, lower_slope - upper_slope
