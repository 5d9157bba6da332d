"""A run of one symbol's accepted trades, as models see it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Flags, Floats, Integers, Singles
from streamfilter.tape.scenarios import OUTLOOK_COLUMNS, WAIT_COLUMNS, WEIGHT_COLUMNS
from streamfilter.tape.series import COLUMNS

MAX_LAG = 16
# Columns of `Past.cursors`: the next free row of `trades` and of `moves`, then how many of the rows before
# each belong to the present session.
CURSOR_COLUMNS = 4
TRADE_ROW, MOVE_ROW, SESSION_TRADES, SESSION_MOVES = range(CURSOR_COLUMNS)


class Past(NamedTuple):
    """The series in trade time and in activity time, each after `MAX_LAG` rows of earlier history."""

    trades: Singles  # (MAX_LAG + trades, series)
    moves: Singles  # (MAX_LAG + trades, series); the first rows are those that moved the price
    cursors: Integers  # (trades + 1, CURSOR_COLUMNS); row i is the moment before trade i


@dataclass(frozen=True, slots=True)
class Trades:
    """Consecutive trades on one tick grid. Every array has one row for each trade."""

    first_seq: int
    tick_size: float
    price: Floats
    level: Integers  # the price in whole ticks
    change: Integers  # ticks since the trade before; 0 where a session opens
    outcome: Integers  # the change in bins; 0 where a session opens, and then not an observation
    duration: Floats  # seconds since the trade before; 0 where a session opens
    opens_session: Flags
    outlook: Floats  # (trades, columns): scenarios for the next trade's wait and size
    past: Past
    # Seconds since midnight UTC; NaN for a trade that was held back until the tick size was known.
    time_of_day: Floats = field(default_factory=lambda: np.empty(0))
    # (trades, 4): bid, ask, bid_size and ask_size as each tick gave them; NaN where it did not.
    quotes: Floats = field(default_factory=lambda: np.empty((0, 4)))

    def __len__(self) -> int:
        return len(self.level)

    def between(self, start: int, stop: int) -> Trades:
        """Return the trades from position `start` up to `stop`."""
        if start == 0 and stop == len(self):
            return self
        rows = slice(start, stop)
        return Trades(
            self.first_seq + start,
            self.tick_size,
            self.price[rows],
            self.level[rows],
            self.change[rows],
            self.outcome[rows],
            self.duration[rows],
            self.opens_session[rows],
            self.outlook[rows],
            Past(self.past.trades, self.past.moves, self.past.cursors[start : stop + 1]),
            self.time_of_day[rows],
            self.quotes[rows],
        )

    def copy(self, first_seq: int) -> Trades:
        """Return the same trades in arrays of their own, numbered from `first_seq`."""
        return Trades(
            first_seq,
            self.tick_size,
            self.price.copy(),
            self.level.copy(),
            self.change.copy(),
            self.outcome.copy(),
            self.duration.copy(),
            self.opens_session.copy(),
            self.outlook.copy(),
            Past(self.past.trades.copy(), self.past.moves.copy(), self.past.cursors.copy()),
            self.time_of_day.copy(),
            self.quotes.copy(),
        )

    def series(self, name: str) -> Singles:
        """Return the value of a covariate's series just after each trade."""
        return self.past.trades[:, COLUMNS[name]].take(self.past.cursors[:-1, TRADE_ROW])

    @property
    def next_waits(self) -> Floats:
        """(trades, 4) scenarios for the seconds until the next trade. The first is always 0."""
        return self.outlook[:, WAIT_COLUMNS]

    @property
    def next_wait_weights(self) -> Floats:
        """(trades, 4) probabilities of `next_waits`."""
        return self.outlook[:, WEIGHT_COLUMNS]


def blank_trades(count: int, first_seq: int, tick_size: float) -> Trades:
    """Return room for trades."""
    series, moves = np.zeros((2, MAX_LAG + count, len(COLUMNS)), dtype=np.float32)
    return Trades(
        first_seq,
        tick_size,
        price=np.zeros(count),
        level=np.zeros(count, dtype=np.int64),
        change=np.zeros(count, dtype=np.int64),
        outcome=np.zeros(count, dtype=np.int64),
        duration=np.zeros(count),
        opens_session=np.zeros(count, dtype=bool),
        outlook=np.zeros((count, OUTLOOK_COLUMNS)),
        past=Past(series, moves, np.zeros((count + 1, CURSOR_COLUMNS), dtype=np.int64)),
        time_of_day=np.zeros(count),
        quotes=np.zeros((count, 4)),
    )
