"""The setting in which a model's simulator draws prices, and a tape that it can read as it writes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfilter import ticks
from streamfilter.numerics.compile import Floats, Integers, Singles, exact_kernel
from streamfilter.tape.covariates import Design
from streamfilter.tape.series import COLUMNS, SERIES, SERIES_AND_TALLIES, Steps, extend_series
from streamfilter.tape.trades import (
    CURSOR_COLUMNS,
    MAX_LAG,
    MOVE_ROW,
    SESSION_MOVES,
    SESSION_TRADES,
    TRADE_ROW,
    Past,
)

_QUOTE_OFFSETS = ((ticks.BID, 0), (ticks.ASK, 1), (ticks.BID2, -1), (ticks.ASK2, 2))


@dataclass
class Market:
    """One trading session whose times, sizes and sides are drawn, and whose prices are yet to be."""

    tick_size: float
    bins: tuple[int, ...]
    levels: Integers  # prices in ticks; all equal to the first until a simulator has run
    durations: Floats  # seconds before each trade; the first is 0
    values: Floats  # (trades, len(ticks.FIELDS)), with NaN in the fields that the feed lacks

    def __len__(self) -> int:
        return len(self.levels)


@exact_kernel
def fill_prices(levels: Integers, tick_size: float, values: Floats) -> None:
    """Write the prices, and a one-tick market around each where the feed has a book."""
    for row, level in enumerate(levels):
        values[row, ticks.PRICE] = level * tick_size
        if values[row, ticks.BID_SIZE] > 0:
            for field, offset in _QUOTE_OFFSETS:
                values[row, field] = (level - (values[row, ticks.SIDE] > 0) + offset) * tick_size


class SyntheticTape:
    """Gives a simulator the covariates of each trade in turn, exactly as the engine will compute them."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._row = 0
        series = np.zeros((MAX_LAG + len(market), len(SERIES)), dtype=np.float32)
        series[MAX_LAG:, COLUMNS["log_duration"]] = np.log1p(market.durations)
        series[MAX_LAG:, COLUMNS["zero_duration"]] = market.durations == 0
        series[MAX_LAG:, COLUMNS["log_size"]] = np.nan_to_num(np.log(market.values[:, ticks.SIZE]))
        cursors = np.zeros((1, CURSOR_COLUMNS), dtype=np.int64)
        cursors[:, [TRADE_ROW, MOVE_ROW]] = MAX_LAG
        self._past = Past(series, np.zeros_like(series), cursors)
        self._latest, self._last_fields = np.zeros(len(SERIES_AND_TALLIES)), np.zeros(len(ticks.FIELDS))
        self.record(0)

    def covariates(self, design: Design, sign: int = 0) -> Singles:
        """Return the next trade's covariates. `sign` is its direction, for a design that is given it."""
        self._past.trades[MAX_LAG + self._row, COLUMNS["sign"]] = sign
        return design.at_cursors(self._past, 1)[0]  # type: ignore[no-any-return]

    def record(self, outcome: int) -> None:
        """Make the next trade move by the fewest ticks that give this outcome."""
        market, row = self._market, self._row
        change = (1 if outcome > 0 else -1) * market.bins[abs(outcome) - 1] if outcome else 0
        market.levels[row] = market.levels[max(row - 1, 0)] + change
        arrays = (
            market.levels,
            market.durations,
            market.values,
            *self._past,
            self._latest,
            self._last_fields,
        )
        _record(row, change, outcome, market.tick_size, *arrays)
        self._row += 1


@exact_kernel
def _record(
    row: int,
    change: int,
    outcome: int,
    tick_size: float,
    levels: Integers,
    durations: Floats,
    values: Floats,
    series: Singles,
    moves: Singles,
    cursors: Integers,
    latest: Floats,
    last_fields: Floats,
) -> None:
    stop, cursor = row + 1, cursors[0]
    fill_prices(levels[row:stop], tick_size, values[row:stop])
    steps = Steps(np.array([change]), np.array([outcome]), durations[row:stop], np.array([row == 0]))
    extend_series(steps, values[row:stop], tick_size, latest, last_fields, series[cursor[TRADE_ROW] :])
    for column in range(series.shape[1]):
        moves[cursor[MOVE_ROW], column] = series[cursor[TRADE_ROW], column]
    cursor[TRADE_ROW] += 1
    cursor[SESSION_TRADES] += 1
    if change:
        cursor[MOVE_ROW] += 1
        cursor[SESSION_MOVES] += 1
