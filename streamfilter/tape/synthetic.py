"""The setting in which a model's simulator draws prices, and a tape that it can read as it writes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streamfilter import ticks
from streamfilter.numerics.compile import Floats, Integers, Singles, exact_kernel
from streamfilter.tape.covariates import Design
from streamfilter.tape.series import (
    CARRIED,
    LOG_DURATION,
    LOG_SIZE,
    SERIES,
    SIGN,
    ZERO_DURATION,
    Steps,
    extend_series,
)
from streamfilter.tape.trades import MAX_LAG, Past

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
        series[MAX_LAG:, LOG_DURATION] = np.log1p(market.durations)
        series[MAX_LAG:, ZERO_DURATION] = market.durations == 0
        series[MAX_LAG:, LOG_SIZE] = np.nan_to_num(np.log(market.values[:, ticks.SIZE]))
        self._past = Past(series, np.zeros_like(series), np.array([[MAX_LAG, MAX_LAG, 0, 0]]))
        self._state = (np.zeros(len(SERIES)), np.zeros(CARRIED), np.zeros(len(ticks.FIELDS)))
        self.record(0)

    def covariates(self, design: Design, sign: int = 0) -> Singles:
        """Return the next trade's covariates. `sign` is its direction, for a design that is given it."""
        self._past.trades[MAX_LAG + self._row, SIGN] = sign
        return design.at_cursors(self._past, 1)[0]  # type: ignore[no-any-return]

    def record(self, outcome: int) -> None:
        """Make the next trade move by the fewest ticks that give this outcome."""
        market, row = self._market, self._row
        change = (1 if outcome > 0 else -1) * market.bins[abs(outcome) - 1] if outcome else 0
        market.levels[row] = market.levels[max(row - 1, 0)] + change
        arrays = (market.levels, market.durations, market.values, *self._past, *self._state)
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
    carried: Floats,
    fields: Floats,
) -> None:
    stop, cursor = row + 1, cursors[0]
    fill_prices(levels[row:stop], tick_size, values[row:stop])
    steps = Steps(np.array([change]), np.array([outcome]), durations[row:stop], np.array([row == 0]))
    extend_series(steps, values[row:stop], tick_size, latest, carried, fields, series[cursor[0] :])
    for column in range(series.shape[1]):
        moves[cursor[1], column] = series[cursor[0], column]
    for index in range(4):
        cursor[index] += index % 2 == 0 or change != 0
