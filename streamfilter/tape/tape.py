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
from streamfilter.numerics.program import Stage, run, stage
from streamfilter.state.in_record import InRecord
from streamfilter.state.layout import COUNT, INTEGER, Array, Buffer, Layout, Record, Scalar, UpTo
from streamfilter.state.stateful import Part, State, Stateful
from streamfilter.tape.bins import MOVES_TO_CHOOSE, scaled_bins
from streamfilter.tape.cleaning import MAX_PRICE, OPENS, Cleaner, Screened
from streamfilter.tape.columns_by_name import ColumnsByName
from streamfilter.tape.scenarios import Scenarios
from streamfilter.tape.series import COLUMNS, SERIES, SERIES_AND_TALLIES, Steps, extend_series
from streamfilter.tape.tick_size import TickSizeFinder, nearest_level
from streamfilter.tape.trades import (
    MAX_LAG,
    MOVE_ROW,
    SESSION_MOVES,
    SESSION_TRADES,
    TRADE_ROW,
    Past,
    Trades,
    blank_trades,
)
from streamfilter.ticks import BAD_TIME, BID, FIELDS, PRICE, TS

MAX_HELD = 1000  # trades kept for the models while the tick size or the bins are unknown
_NANOSECONDS_A_DAY = 86_400 * 10**9
_SERIES_COUNT = len(SERIES)
# Columns of a table of accepted ticks.
_ACCEPTED = (*FIELDS, "duration", "opens_session")
_DURATION, _OPENS_SESSION = _ACCEPTED.index("duration"), _ACCEPTED.index("opens_session")
_SESSION = np.dtype([("trades", np.int64), ("moves", np.int64)])  # how many it has had
_LAST = np.dtype([("last_price", np.float64), ("last_level", np.int64), ("last_tick_size", np.float64)])


class Reading(NamedTuple):
    """What the tape made of a batch of ticks."""

    verdicts: Integers  # for each tick; negative if accepted, else an index into the cleaner's REASONS
    tick_sizes: Floats  # for each accepted tick; 0 while it or the bins are unknown
    runs: list[Trades]  # the first may begin with trades that were held back from earlier batches


class Tape(Stateful):
    """One symbol's trades. If `bins` is empty, its first moves choose them."""

    last_price, last_level, last_tick_size = InRecord[float](), InRecord[int](), InRecord[float]()

    def __init__(self, cleaner: Cleaner, tick_size: float | None, bins: Sequence[int]) -> None:
        self._cleaner = cleaner
        self._tick_size_finder = TickSizeFinder(tick_size)
        self._scenarios = Scenarios()
        self._tick_size = float(tick_size or 0)
        self._bins = np.array(bins, dtype=np.int64)
        self.accepted = 0
        self.held: Floats = np.empty((0, len(_ACCEPTED)))
        self.record = np.zeros(1, _LAST)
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
        screened, screening = self.screening(marks, values)
        run([screening])
        return self.admit(marks, values, screened)

    def screening(self, marks: Integers, values: Floats) -> tuple[Screened, Stage]:
        """Return the first half of `read`, and where it leaves its findings."""
        out = Screened(np.empty(len(marks), dtype=np.int64), np.empty(len(marks)), np.empty(len(marks)))
        return out, stage(
            self._cleaner.judging(marks, values, self._tick_size, out),
            self._tick_size_finder.following(values, out.verdicts, out.tick_sizes),
        )

    def admit(self, marks: Integers, values: Floats, screened: Screened) -> Reading:
        """Do the second half of `read`: make the accepted ticks into trades, or hold them back."""
        accepted = screened.verdicts < 0
        table = np.column_stack([values, screened.durations, screened.verdicts == OPENS])[accepted]
        marks, tick_sizes = marks[accepted], screened.tick_sizes[accepted]
        self.accepted += len(table)
        if not len(self._bins):
            tick_sizes[: self._choose_bins(table, tick_sizes)] = 0
        changes = (tick_sizes[1:] != tick_sizes[:-1]).nonzero()[0] + 1
        runs: list[Trades] = []
        for start, stop in pairwise([0, *changes.tolist(), len(table)] if len(table) else []):
            rows, times = table[start:stop], marks[start:stop]
            if len(self.held):
                times = np.concatenate([np.full((len(self.held), marks.shape[1]), BAD_TIME), times])
                rows = np.concatenate([self.held, rows])
                self.held = self.held[:0]
            if tick_sizes[start] == 0:
                self.held = rows[-MAX_HELD:].copy()
                continue
            first_seq = self.accepted - len(table) + stop - len(rows)
            runs.append(blank_trades(len(rows), first_seq, float(tick_sizes[start])))
            verdicts = OPENS * rows[:, _OPENS_SESSION].astype(np.int64)
            fields, durations = rows[:, : len(FIELDS)].copy(), rows[:, _DURATION].copy()
            run([self.describing(times, fields, verdicts, durations, runs[-1])])
        return Reading(screened.verdicts, tick_sizes, runs)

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

    def describing(
        self, marks: Integers, values: Floats, verdicts: Integers, durations: Floats, out: Trades
    ) -> Stage:
        """Return the work that fills in trades from accepted ticks, and adds them to the tape's history."""
        steps = Steps(out.change, out.outcome, out.duration, out.opens_session)
        series, recent = out.past.trades[MAX_LAG:], (self._recent_trades, self._recent_moves)
        return stage(
            (_copy_fields, marks, values, out.price, out.time_of_day, out.quotes),
            (_step, out.price, verdicts, durations, out.tick_size, self._bins, self.record, out.level, steps),
            (extend_series, steps, values, out.tick_size, self._latest, self._last_fields, series),
            (_index_past, out.change, out.opens_session, *recent, self._session, out.past),
            self._scenarios.following(out.duration, out.opens_session, series, out.outlook),
        )


@exact_kernel
def _copy_fields(
    marks: Integers, values: Floats, prices: Floats, times_of_day: Floats, quotes: Floats
) -> None:
    for row in range(len(values)):
        prices[row], time = values[row, PRICE], marks[row, TS]
        times_of_day[row] = math.nan if time == BAD_TIME else time % _NANOSECONDS_A_DAY / 1e9
        for column in range(quotes.shape[1]):
            quotes[row, column] = values[row, BID + column]


@exact_kernel
def _step(
    prices: Floats,
    verdicts: Integers,
    durations: Floats,
    tick_size: float,
    bins: Integers,
    state: NDArray[np.void],
    levels: Integers,
    steps: Steps,
) -> None:
    """Write each price's level, and the step to it from the one before."""
    last: Any = state[0]
    for row in range(len(prices)):
        opens = verdicts[row] == OPENS or not last.last_tick_size
        if tick_size != last.last_tick_size:
            last.last_level = int(np.rint(min(last.last_price / tick_size, 1e18)))
        levels[row] = nearest_level(prices[row], tick_size, last.last_level)
        change, size = 0 if opens else levels[row] - last.last_level, 0
        while size < len(bins) and abs(change) >= bins[size]:
            size += 1
        steps.change[row], steps.outcome[row] = change, size if change > 0 else -size
        steps.duration[row], steps.opens_session[row] = 0.0 if opens else durations[row], opens
        last.last_price, last.last_level, last.last_tick_size = prices[row], levels[row], tick_size


@exact_kernel
def _copy_rows(source: Singles, first: int, count: int, target: Singles, to: int) -> None:
    for row in range(count):
        here, there = source[first + row], target[to + row]
        for column in range(_SERIES_COUNT):
            there[column] = here[column]


@exact_kernel
def _index_past(
    changes: Integers,
    opens: Flags,
    recent_trades: Singles,
    recent_moves: Singles,
    state: NDArray[np.void],
    past: Past,
) -> None:
    """Put the earlier history before the new series, and write the moves and the cursors."""
    session: Any = state[0]
    series, moves, cursors = past
    _copy_rows(recent_trades, 0, MAX_LAG, series, 0)
    _copy_rows(recent_moves, 0, MAX_LAG, moves, 0)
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
