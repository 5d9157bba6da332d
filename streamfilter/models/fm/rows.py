"""Trades as the filter takes them, each with the spacing of the value's nodes.

The spacing changes the likelihood by up to a thousandth of a nat a trade. If it followed the posterior, two
lattices would compute two different functions. So it follows the prices alone.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.numerics.compile import Flags, Floats, Integers, exact_kernel, inline
from streamfilter.state.layout import Layout, Record
from streamfilter.state.stateful import Stateful
from streamfilter.tape.trades import Trades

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
_WAIT_BITS = 12  # that are kept of a wait, so that a history packs well
_AVERAGED_TRADES = 512
# The gap between two moving averages of the price passes the value's steps and stops most of the noise.
_FAST, _SLOW = 1 / 8, 1 / 64
_GAP_PER_STEP = 4.7  # its sd, for a random walk with steps of sd 1
_RULER = np.dtype(
    [
        ("trades", np.int64),
        ("level", np.int64),
        ("log2_spacing", np.int64),
        ("fast_lag", np.float64),  # the price less its fast average
        ("slow_lag", np.float64),
        ("step", np.float64),  # the value's usual step
        ("log_change", np.float64),  # the mean of log(1 + |change|)
    ]
)


class Ruler(Stateful):
    """Measures a symbol's moves, and chooses the spacing for a window of `nodes`, given the user's or 0."""

    def __init__(self, nodes: int, chosen_spacing: float) -> None:
        self._nodes, self._chosen = nodes, chosen_spacing
        self._state = np.zeros(1, dtype=_RULER)
        self.reset()

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        ranges = {"step": (0, 1e30), "log_change": (0, 50), "log2_spacing": LOG2_SPACINGS}
        return {"moves": Record(self._state, trades=(0, 2**62), **ranges)}

    def reset(self) -> None:
        """Forget the prices so far."""
        self._state[0] = (0, 0, 0, 0.0, 0.0, 0.5, 0.3)

    def rows(self, trades: Trades) -> Rows:
        """Measure these trades, and return their rows."""
        given = trades.level, trades.duration, trades.opens_session
        return _write_rows(self._state, self._nodes, self._chosen, *given)


@inline
def _measure(ruler: Any, change: float) -> None:
    share = 1 / min(ruler.trades + 4, _AVERAGED_TRADES)
    jump = 4 + 16 * math.expm1(ruler.log_change)
    ruler.log_change += share * (math.log1p(abs(change)) - ruler.log_change)
    change = min(max(change, -jump), jump)
    ruler.fast_lag = (1 - _FAST) * (ruler.fast_lag + change)
    ruler.slow_lag = (1 - _SLOW) * (ruler.slow_lag + change)
    ruler.step += share * (abs(ruler.slow_lag - ruler.fast_lag) / _GAP_PER_STEP - ruler.step)


@inline
def _choose_spacing(ruler: Any, nodes: int, chosen: float) -> None:
    """Aim at half the usual step, within what rounding needs, unless the window would not hold the noise."""
    change = math.expm1(ruler.log_change)
    # A node of several ticks cannot foresee a repeated price, so the usual change must span it.
    wanted = chosen or max(FINEST, min(0.5 * ruler.step, max(0.5, 0.2 * ruler.step), max(1.0, 2 * change)))
    least = 2 * (2 + 10 * change) / nodes
    # The margins keep the spacing from flickering.
    while ruler.log2_spacing < LOG2_SPACINGS[1] and 2.0**ruler.log2_spacing < max(0.6 * wanted, least):
        ruler.log2_spacing += 1
    while 2.0**ruler.log2_spacing > max(1.5 * wanted, 2.4 * least):
        ruler.log2_spacing -= 1


@inline
def _spanning(ruler: Any, nodes: int, change: float) -> int:
    """Coarsen for one trade, if it may be noise and the window round its price would miss the value."""
    log2_spacing, is_jump = ruler.log2_spacing, abs(change) > 16 + 16 * math.expm1(ruler.log_change)
    while not is_jump and log2_spacing < LOG2_SPACINGS[1] and nodes * 2.0**log2_spacing < 2 * abs(change) + 4:
        log2_spacing += 1
    return int(log2_spacing)


@exact_kernel
def _write_rows(state: Any, nodes: int, chosen: float, levels: Integers, waits: Floats, opens: Flags) -> Rows:
    ruler, rows = state[0], np.zeros(len(levels), dtype=ROW)
    for index, level in enumerate(levels):
        _choose_spacing(ruler, nodes, chosen)
        fraction, exponent = math.frexp(waits[index])
        row = rows[index]
        row.level, row.opens_session, row.log2_spacing = level, opens[index], ruler.log2_spacing
        row.wait = math.ldexp(np.rint(fraction * 2**_WAIT_BITS), exponent - _WAIT_BITS)
        if ruler.trades and not opens[index]:
            row.log2_spacing = _spanning(ruler, nodes, float(level - ruler.level))
            _measure(ruler, float(level - ruler.level))
        ruler.trades, ruler.level = ruler.trades + 1, level
    return rows
