"""Turn one symbol's ticks into trades: clean them, put them on the grid, and extend the series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilter.errors import MisfitSnapshotError
from streamfilter.numerics.compile import Flags, Floats, Integers, Singles, exact_kernel
from streamfilter.state.layout import COUNT, INTEGER, Array, Buffer, Layout, Record, Scalar, UpTo
from streamfilter.state.stateful import Part, State, Stateful
from streamfilter.tape.bins import MOVES_TO_CHOOSE, scaled_bins
from streamfilter.tape.cleaning import MAX_PRICE, OPENS, Cleaner
from streamfilter.tape.columns_by_name import ColumnsByName
from streamfilter.tape.scenarios import Scenarios
from streamfilter.tape.series import COLUMNS, SERIES, SERIES_AND_TALLIES, Steps, extend_series
from streamfilter.tape.tick_size import TickSizeFinder, nearest_levels
from streamfilter.tape.trades import (
    CURSOR_COLUMNS,
    MAX_LAG,
    MOVE_ROW,
    SESSION_MOVES,
    SESSION_TRADES,
    TRADE_ROW,
    Past,
    Trades,
)
from streamfilter.ticks import ASK_SIZE, BID, FIELDS, PRICE, TICK_SIZE, TS

MAX_HELD = 1000  # trades kept for the models while the tick size or the bins are unknown
_NANOSECONDS_A_DAY = 86_400 * 10**9
# Columns of a table of accepted ticks.
_ACCEPTED = (*FIELDS, "duration", "opens_session")
_DURATION, _OPENS_SESSION = _ACCEPTED.index("duration"), _ACCEPTED.index("opens_session")
_SESSION = np.dtype([("trades", np.int64), ("moves", np.int64)])  # how many it has had


class Reading(NamedTuple):
    """What the tape made of a batch of ticks."""

    verdicts: Integers  # for each tick; negative if accepted, else an index into the cleaner's REASONS
    tick_sizes: Floats  # for each accepted tick; 0 while it or the bins are unknown
    runs: list[Trades]  # the first may begin with trades that were held back from earlier batches


class Tape(Stateful):
    """One symbol's trades. If `bins` is empty, its first moves choose them."""

    def __init__(self, cleaner: Cleaner, tick_size: float | None, bins: Sequence[int]) -> None:
        self._cleaner = cleaner
        self._tick_size_finder = TickSizeFinder(tick_size)
        self._scenarios = Scenarios()
        self._tick_size = tick_size or 0.0
        self._bins = np.array(bins, dtype=np.int64)
        self.accepted = 0
        self.held: Floats = np.empty((0, len(_ACCEPTED)))
        self.last_price, self.last_level, self.last_tick_size = 0.0, 0, 0.0
        self._last_fields = np.zeros(len(FIELDS))
        self._latest = np.zeros(len(SERIES_AND_TALLIES))
        self._recent_trades = np.zeros((MAX_LAG, len(SERIES)), dtype=np.float32)
        self._recent_moves = np.zeros((MAX_LAG, len(SERIES)), dtype=np.float32)
        self._session = np.zeros(1, _SESSION)

    def layout(self) -> Layout:
        return {
            "cleaner": Part(self._cleaner),
            "tick_size_finder": Part(self._tick_size_finder),
            "scenarios": Part(self._scenarios),
            "accepted": COUNT,
            "held": Array(np.float64, trade=UpTo(MAX_HELD), column=_ACCEPTED),
            "last_price": Scalar(float, 0, MAX_PRICE),
            "last_level": INTEGER,
            "last_tick_size": Scalar(float, 0),
            "last_fields": Buffer(self._last_fields, field=FIELDS),
            "latest": ColumnsByName(self._latest, SERIES_AND_TALLIES),
            "recent_trades": ColumnsByName(self._recent_trades, list(SERIES), trade=MAX_LAG),
            "recent_moves": ColumnsByName(self._recent_moves, list(SERIES), move=MAX_LAG),
            "session": Record(self._session, trades=(0, math.inf), moves=(0, math.inf)),
        }

    def load(self, state: State) -> None:
        super().load(state)
        if len(self.held) > self.accepted:
            raise MisfitSnapshotError("has more trades than were accepted").within("held")

    @property
    def likeliest_tick_size(self) -> float | None:
        """The tick size of the last trade, or the best guess if the models have yet to start."""
        return self.last_tick_size or self._tick_size_finder.best_guess

    @property
    def bins(self) -> tuple[int, ...]:
        """The edges in force; none while they are yet to be chosen."""
        return tuple(self._bins.tolist())

    def resume_bins(self, saved: Integers) -> None:
        """Go on with the edges that the models were saved with, or else scale new ones to the last moves."""
        scaled = scaled_bins(np.rint(np.expm1(self._recent_moves[:, COLUMNS["log_move"]].astype(float))))
        self._bins = (
            saved if len(saved) == len(scaled) and (np.diff(saved, prepend=0) > 0).all() else np.array(scaled)
        )

    def read(self, marks: Integers, values: Floats) -> Reading:
        """Take the next ticks, as the `marks` and `values` of a `TickBatch`."""
        verdicts, durations = self._cleaner.judge(marks, values, self._tick_size)
        table, times_of_day = _accepted_rows(verdicts, marks, values, durations)
        self.accepted += len(table)
        tick_sizes = self._tick_size_finder.follow(table[:, PRICE].copy(), table[:, TICK_SIZE].copy())
        if not len(self._bins):
            tick_sizes[: self._choose_bins(table, tick_sizes)] = 0
        runs: list[Trades] = []
        for start, stop in pairwise(_stretches(tick_sizes).tolist()):
            rows, times = table[start:stop], times_of_day[start:stop]
            if len(self.held):
                times = np.concatenate([np.full(len(self.held), np.nan), times])
                rows = np.concatenate([self.held, rows])
                self.held = self.held[:0]
            if tick_sizes[start] == 0:
                self.held = rows[-MAX_HELD:].copy()
            else:
                first_seq = self.accepted - len(table) + stop - len(rows)
                runs.append(self._describe(rows, times, float(tick_sizes[start]), first_seq))
        return Reading(verdicts, tick_sizes, runs)

    def _choose_bins(self, table: Floats, tick_sizes: Floats) -> int:
        """Choose them at the first of these rows by which there have been enough moves, and return it."""
        rows, held = np.concatenate([self.held, table]), len(self.held)
        moves = np.diff(rows[:, PRICE], prepend=rows[:1, PRICE]) * (rows[:, _OPENS_SESSION] == 0)
        enough = (np.cumsum(moves != 0) >= MOVES_TO_CHOOSE) | (np.arange(len(rows)) >= MAX_HELD)
        for row in np.flatnonzero(enough[held:] & (tick_sizes > 0))[:1].tolist():
            stop = held + row + 1
            self._bins = np.array(
                scaled_bins(np.rint(moves[max(stop - MAX_HELD, 0) : stop] / tick_sizes[row]))
            )
            return int(row)
        return len(table)

    def _describe(self, rows: Floats, times_of_day: Floats, tick_size: float, first_seq: int) -> Trades:
        prices, durations, opens = (
            rows[:, PRICE].copy(),
            rows[:, _DURATION].copy(),
            rows[:, _OPENS_SESSION] > 0,
        )
        if not self.last_tick_size:
            opens[0], durations[0] = True, 0.0
        if tick_size != self.last_tick_size:
            self.last_level = round(min(self.last_price / tick_size, 1e18))
        levels = nearest_levels(prices, tick_size, self.last_level)
        steps = Steps(*_changes(levels, self.last_level, opens, self._bins), durations, opens)
        self.last_price, self.last_level, self.last_tick_size = float(prices[-1]), int(levels[-1]), tick_size

        series = np.empty((MAX_LAG + len(rows), len(SERIES)), dtype=np.float32)
        extend_series(steps, rows, tick_size, self._latest, self._last_fields, series[MAX_LAG:])
        moves, cursors = _index_past(
            series, steps.change, opens, self._recent_trades, self._recent_moves, self._session
        )
        outlook = self._scenarios.follow(durations, series[MAX_LAG:, COLUMNS["log_size"]].copy(), opens)
        past, quotes = Past(series, moves, cursors), rows[:, BID : ASK_SIZE + 1].copy()
        return Trades(first_seq, tick_size, prices, levels, *steps, outlook, past, times_of_day, quotes)


@exact_kernel
def _accepted_rows(
    verdicts: Integers, marks: Integers, values: Floats, durations: Floats
) -> tuple[Floats, Floats]:
    """Return (accepted ticks, _ACCEPTED), and their seconds since midnight UTC."""
    accepted = np.flatnonzero(verdicts < 0)
    table, times_of_day = np.empty((len(accepted), len(_ACCEPTED))), np.empty(len(accepted))
    for row, tick in enumerate(accepted):
        for field in range(values.shape[1]):
            table[row, field] = values[tick, field]
        table[row, _DURATION], table[row, _OPENS_SESSION] = durations[tick], verdicts[tick] == OPENS
        times_of_day[row] = marks[tick, TS] % _NANOSECONDS_A_DAY / 1e9
    return table, times_of_day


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
    state: NDArray[np.void],
) -> tuple[Singles, Integers]:
    """Put the earlier history before `series`, and return the `moves` and `cursors` of `Past`."""
    session: Any = state[0]
    moves = np.empty((len(series), series.shape[1]), dtype=np.float32)
    _copy_rows(recent_trades, 0, MAX_LAG, series, 0)
    _copy_rows(recent_moves, 0, MAX_LAG, moves, 0)
    cursors = np.empty((len(changes) + 1, CURSOR_COLUMNS), dtype=np.int64)
    free = MAX_LAG
    for row in range(len(changes) + 1):
        cursors[row, TRADE_ROW], cursors[row, MOVE_ROW] = MAX_LAG + row, free
        cursors[row, SESSION_TRADES], cursors[row, SESSION_MOVES] = session.trades, session.moves
        if row == len(changes):
            break
        if opens[row]:
            session.trades = session.moves = 0
        session.trades += 1
        if changes[row]:
            _copy_rows(series, MAX_LAG + row, 1, moves, free)
            free += 1
            session.moves += 1
    _copy_rows(series, len(changes), MAX_LAG, recent_trades, 0)
    _copy_rows(moves, free - MAX_LAG, MAX_LAG, recent_moves, 0)
    return moves[:free], cursors
