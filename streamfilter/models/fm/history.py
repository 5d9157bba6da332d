"""A symbol's first trades, kept so that the filter can run them again on better cells.

Laying the cells again treats the posterior as Gaussian, which is least true at the start. So at a few
counts, each four times the last, the filter does what the paper's authors did by hand, and begins again.
"""

import numpy as np

from streamfilter.numerics.compile import Flags, Floats, Integers
from streamfilter.state.layout import Array, Layout, Scalar, UpTo
from streamfilter.state.stateful import Stateful
from streamfilter.tape.trades import Trades

_FIRST_RERUN = 24


class History(Stateful):
    """Up to `length` trades. A saved history keeps its own length, which may be up to `longest`."""

    def __init__(self, length: int, longest: int) -> None:
        self.length, self._longest = length, longest
        self.levels: Integers = np.zeros(0, dtype=np.int64)
        self.waits: Floats = np.zeros(0)
        self.opens: Flags = np.zeros(0, dtype=np.bool_)

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        trades = UpTo(self._longest)
        return {
            "length": Scalar(int, 0, self._longest),
            "levels": Array(np.int64, trade=trades),
            "waits": Array(np.float64, trade=trades),
            "opens": Array(np.bool_, trade=trades),
        }

    def extend(self, trades: Trades) -> None:
        """Keep as many of these trades as there is room for."""
        room = self.length - len(self.levels)
        if room > 0:
            self.levels = np.concatenate([self.levels, trades.level[:room]])
            self.waits = np.concatenate([self.waits, trades.duration[:room]])
            self.opens = np.concatenate([self.opens, trades.opens_session[:room]])

    def next_rerun(self, seen: int) -> int:
        """Return the next count of trades at which to begin again, or 0 if there is none."""
        counts = (self.length >> bits for bits in range(0, self.length.bit_length(), 2))
        return min((count for count in counts if count > seen and count >= _FIRST_RERUN), default=0)

    def drop(self) -> None:
        """Keep no trades from now on."""
        self.length = 0
        self.levels, self.waits, self.opens = (
            self.levels[:0].copy(),
            self.waits[:0].copy(),
            self.opens[:0].copy(),
        )
