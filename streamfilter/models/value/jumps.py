"""The allowance for jumps: the variance that they add on average, as a share of the ordinary variance.

Nothing foretells a jump, but the forecast is a mean, so it must hold their average. The regression learns
from each window with any jump cut down, and what was cut off is counted here.
"""

from __future__ import annotations

import math

from streamfilter.models.value.records import Fields, Struct
from streamfilter.numerics.compile import inline, subroutine

_PRIOR_SHARE, _PRIOR_SECONDS = 0.02, 20_000.0  # the prior is worth about a session
_PRIOR_EXCESS = _PRIOR_SHARE * _PRIOR_SECONDS
_MEMORY = 500_000.0  # seconds of trading
_LARGEST_RISE = 2.0  # times the excess so far; one jump, however large, is no sign that more will follow

FIELDS: Fields = {
    "jump_excess": float,  # in seconds' worth of the ordinary variance
    "jump_seconds": float,
}


@inline
def jump_share(jumps: Struct) -> float:
    """Return the allowance."""
    return float((_PRIOR_EXCESS + jumps.jump_excess) / (_PRIOR_SECONDS + jumps.jump_seconds))


@subroutine
def count_jumps(jumps: Struct, seconds: float, excess: float) -> None:
    """Count some seconds of trading, in which jumps added this multiple of the ordinary variance."""
    kept, most = math.exp(-seconds / _MEMORY), _LARGEST_RISE * (_PRIOR_EXCESS + jumps.jump_excess)
    jumps.jump_excess = kept * jumps.jump_excess + min(seconds * excess, most)
    jumps.jump_seconds = kept * jumps.jump_seconds + seconds
