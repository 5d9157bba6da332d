"""Turn one symbol's ticks into trades: screen them, put them on the grid, and extend the series."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Flags, Floats, Integers, Singles, exact_kernel
from streamfilter.state.stateful import Stateful
from streamfilter.tape.cleaning import OPENS, Cleaner
from streamfilter.tape.scenarios import Scenarios
from streamfilter.tape.series import CARRIED, LOG_SIZE, SERIES, Steps, extend_series
from streamfilter.tape.tick_size import TickSizeFinder, nearest_levels
from streamfilter.tape.trades import MAX_LAG, Past, Trades
from streamfilter.ticks import FIELDS, PRICE, TICK_SIZE

MAX_HELD = 1000  # trades kept for the models while the tick size is unknown


class Reading(NamedTuple):
    """What the tape made of a batch of ticks."""

    verdicts: Integers  # for each tick; negative if accepted, else an index into the screen's REASONS
    tick_sizes: Floats  # for each accepted tick; 0 while unknown
    runs: list[Trades]  # the first may begin with trades that were held back from earlier batches


class Tape(Stateful):
    """One symbol's trades."""

    persisted = (
        *("screen", "grid", "outlook", "accepted", "held", "last_price", "last_level", "last_tick_size"),
        *("latest", "carried", "fields", "recent_trades", "recent_moves", "session_rows"),
    )

    def __init__(self, screen: Cleaner, tick_size: float | None, bins: Sequence[int]) -> None:
        self.screen = screen
        self.grid = TickSizeFinder(tick_size)
        self.outlook = Scenarios()
        self._tick_size = tick_size or 0.0
        self._bins = np.array(bins, dtype=np.int64)
        self.accepted = 0
        self.held: Floats = np.empty((0, len(FIELDS) + 2))  # the values, the duration, whether it opens
        self.last_price, self.last_level, self.last_tick_size = 0.0, 0, 0.0
        self.latest = np.zeros(len(SERIES))
        self.carried = np.zeros(CARRIED)
        self.fields = np.zeros(len(FIELDS))
        self.recent_trades = np.zeros((MAX_LAG, len(SERIES)), dtype=np.float32)
        self.recent_moves = np.zeros((MAX_LAG, len(SERIES)), dtype=np.float32)
        self.session_rows = np.zeros(2, dtype=np.int64)

    @property
    def likeliest_tick_size(self) -> float | None:
        """The tick size of the last trade, or the best guess if the models have yet to start."""
        return self.last_tick_size or self.grid.best_guess

    def read(self, marks: Integers, values: Floats) -> Reading:
        """Take the next ticks, as the `marks` and `values` of a `TickBatch`."""
        verdicts, durations = self.screen.judge(marks, values, self._tick_size)
        table = _accepted_rows(verdicts, values, durations)
        self.accepted += len(table)
        tick_sizes = self.grid.follow(table[:, PRICE].copy(), table[:, TICK_SIZE].copy())
        runs: list[Trades] = []
        for start, stop in pairwise(_stretches(tick_sizes).tolist()):
            rows = table[start:stop]
            if len(self.held):
                rows = np.concatenate([self.held, rows])
                self.held = self.held[:0]
            if tick_sizes[start] == 0:
                self.held = rows[-MAX_HELD:].copy()
            else:
                first_seq = self.accepted - len(table) + stop - len(rows)
                runs.append(self._describe(rows, float(tick_sizes[start]), first_seq))
        return Reading(verdicts, tick_sizes, runs)

    def _describe(self, rows: Floats, tick_size: float, first_seq: int) -> Trades:
        prices, durations, opens = rows[:, PRICE].copy(), rows[:, -2].copy(), rows[:, -1] > 0
        if not self.last_tick_size:
            opens[0], durations[0] = True, 0.0
        if tick_size != self.last_tick_size:
            self.last_level = round(min(self.last_price / tick_size, 1e18))
        levels = nearest_levels(prices, tick_size, self.last_level)
        steps = Steps(*_changes(levels, self.last_level, opens, self._bins), durations, opens)
        self.last_price, self.last_level, self.last_tick_size = float(prices[-1]), int(levels[-1]), tick_size

        series = np.empty((MAX_LAG + len(rows), len(SERIES)), dtype=np.float32)
        extend_series(steps, rows, tick_size, self.latest, self.carried, self.fields, series[MAX_LAG:])
        moves, cursors = _index_past(
            series, steps.change, opens, self.recent_trades, self.recent_moves, self.session_rows
        )
        outlook = self.outlook.follow(durations, series[MAX_LAG:, LOG_SIZE].copy(), opens)
        return Trades(first_seq, tick_size, prices, levels, *steps, outlook, Past(series, moves, cursors))


@exact_kernel
def _accepted_rows(verdicts: Integers, values: Floats, durations: Floats) -> Floats:
    accepted = np.flatnonzero(verdicts < 0)
    table = np.empty((len(accepted), values.shape[1] + 2))
    for row, tick in enumerate(accepted):
        for field in range(values.shape[1]):
            table[row, field] = values[tick, field]
        table[row, -2], table[row, -1] = durations[tick], verdicts[tick] == OPENS
    return table


@exact_kernel
def _stretches(values: Floats) -> Integers:
    """Return the bounds of the stretches over which the value stays the same."""
    bounds = np.zeros(len(values) + 1, dtype=np.int64)
    count = 1
    for stop in range(1, len(values) + 1):
        if stop == len(values) or values[stop] != values[stop - 1]:
            bounds[count] = stop
            count += 1
    return bounds[:count]


@exact_kernel
def _changes(levels: Integers, previous: int, opens: Flags, bins: Integers) -> tuple[Integers, Integers]:
    changes, outcomes = np.zeros(len(levels), dtype=np.int64), np.zeros(len(levels), dtype=np.int64)
    for row, level in enumerate(levels):
        if not opens[row]:
            changes[row] = level - previous
            for edge in bins:
                outcomes[row] += np.sign(changes[row]) * (abs(changes[row]) >= edge)
        previous = level
    return changes, outcomes


@exact_kernel
def _copy_rows(source: Singles, first: int, count: int, target: Singles, to: int) -> None:
    for row in range(count):
        for column in range(source.shape[1]):
            target[to + row, column] = source[first + row, column]


@exact_kernel
def _index_past(
    series: Singles,
    changes: Integers,
    opens: Flags,
    recent_trades: Singles,
    recent_moves: Singles,
    session_rows: Integers,
) -> tuple[Singles, Integers]:
    """Put the earlier history before `series`, and return the `moves` and `cursors` of `Past`."""
    moves = np.empty((len(series), series.shape[1]), dtype=np.float32)
    _copy_rows(recent_trades, 0, MAX_LAG, series, 0)
    _copy_rows(recent_moves, 0, MAX_LAG, moves, 0)
    cursors = np.empty((len(changes) + 1, 4), dtype=np.int64)
    free = MAX_LAG
    for row in range(len(changes) + 1):
        cursors[row, 0], cursors[row, 1] = MAX_LAG + row, free
        cursors[row, 2], cursors[row, 3] = session_rows[0], session_rows[1]
        if row == len(changes):
            break
        if opens[row]:
            session_rows[0] = session_rows[1] = 0
        session_rows[0] += 1
        if changes[row]:
            _copy_rows(series, MAX_LAG + row, 1, moves, free)
            free += 1
            session_rows[1] += 1
    _copy_rows(series, len(changes), MAX_LAG, recent_trades, 0)
    _copy_rows(moves, free - MAX_LAG, MAX_LAG, recent_moves, 0)
    return moves[:free], cursors
