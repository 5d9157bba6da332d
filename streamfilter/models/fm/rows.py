"""Trades as the filter takes them, each with the spacing of the value's nodes.

The spacing changes the likelihood by up to a thousandth of a nat a trade. If it followed the posterior, two
lattices would compute two different functions. So it follows the prices alone.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.models.fm.arrays import Scalars
from streamfilter.numerics.compile import subroutine
from streamfilter.numerics.intrinsics import bits_of, from_bits

ROW = np.dtype(
    [
        ("level", "<i8"),
        ("wait", "<f4"),
        ("alpha", "<f4"),  # with beta, the relative frequencies before the trade, if the model uses them
        ("beta", "<f4"),
        ("log2_spacing", "i1"),
        ("opens_session", "u1"),
    ]
)
Rows = NDArray[Any]  # of ROW

FINEST = 1 / 32
LOG2_SPACINGS = (-7, 20)  # the range of a row's, which is that of `value_step`
FIRST_STEP, FIRST_LOG_CHANGE = 0.5, 0.3  # what the ruler takes the moves to be, before it has seen any
_MOST_DOUBLINGS = LOG2_SPACINGS[1]
_WAIT_UNIT = 2**12  # the last digits of a wait are rounded away, so that a history packs well
_AVERAGED_TRADES = 512
# The gap between two moving averages of the price passes the value's steps and stops most of the noise.
_FAST, _SLOW = 1 / 8, 1 / 64
_GAP_PER_STEP = 4.7  # its sd, for a random walk with steps of sd 1


@subroutine
def write_row(s: Scalars, row: Any, level: int, wait: float, opens_session: bool) -> None:
    """Write a trade down, and measure its move.

    The spacing aims at half the usual step, within what rounding needs, unless the window would then not
    hold the noise.
    """
    row.level, row.opens_session = level, opens_session
    row.wait = from_bits(np.int32((bits_of(np.float32(wait)) + _WAIT_UNIT // 2) & -_WAIT_UNIT))
    row.alpha, row.beta = s.counting * s.alpha, s.counting * s.beta
    usual = math.expm1(s.log_change)
    # A node of several ticks cannot foresee a repeated price, so the usual change must span it.
    wanted = max(FINEST, min(0.5 * s.step, max(0.5, 0.2 * s.step), max(1.0, 2 * usual)))
    if s.chosen_spacing:
        wanted = s.chosen_spacing
    least, doublings = 2 * (2 + 10 * usual) / s.nodes, s.log2_spacing
    spacing = math.ldexp(1.0, doublings)
    # The margins keep the spacing from flickering.
    while doublings < _MOST_DOUBLINGS and spacing < max(0.6 * wanted, least):
        doublings, spacing = doublings + 1, 2 * spacing
    while spacing > max(1.5 * wanted, 2.4 * least):
        doublings, spacing = doublings - 1, spacing / 2
    s.log2_spacing = doublings
    if s.trades and not opens_session:
        change = float(level - s.last_level)
        # Coarsen for one trade, if it may be noise and the window round its price would miss the value.
        if abs(change) <= 16 + 16 * usual:
            while doublings < _MOST_DOUBLINGS and s.nodes * spacing < 2 * abs(change) + 4:
                doublings, spacing = doublings + 1, 2 * spacing
        share, jump = 1 / min(s.trades + 4, _AVERAGED_TRADES), 4 + 16 * usual
        s.log_change += share * (math.log1p(abs(change)) - s.log_change)
        change = min(max(change, -jump), jump)
        s.fast_lag, s.slow_lag = (1 - _FAST) * (s.fast_lag + change), (1 - _SLOW) * (s.slow_lag + change)
        s.step += share * (abs(s.slow_lag - s.fast_lag) / _GAP_PER_STEP - s.step)
    row.log2_spacing, s.trades = doublings, s.trades + 1
