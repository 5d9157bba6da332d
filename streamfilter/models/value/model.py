"""The model as the engine sees it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.messages import Posterior
from streamfilter.models.base import CompiledModel, Context, Update, Work
from streamfilter.models.given import WAIT
from streamfilter.models.valuation import FIRST_VOLATILITY
from streamfilter.models.value import activity, bank, quotes, realised, repeats, volatility
from streamfilter.models.value.records import Records, StoredRecord
from streamfilter.models.value.recursion import FILTER, take_trades
from streamfilter.numerics.program import stage, when
from streamfilter.state.layout import TABLE, Field, Layout, Lengths, Scalar, State, describe
from streamfilter.state.stateful import Part
from streamfilter.tape.trades import Trades

_CELLS = np.array([bank.HALF_SPREAD, bank.PERSISTENCE, bank.IMPACT, bank.TRADE_CLOCK, bank.FADING])
# A cell stands for the values up to halfway to the next, which is taken as two sds.
_RESOLUTIONS = np.array([np.diff(values).mean() / 4 for values in bank.GRID.values()])
_MOMENTS = np.array([_CELLS, _CELLS**2 + _RESOLUTIONS[:, None] ** 2])


class ValueModel(CompiledModel):
    """The fair value of one symbol, and its volatility. Quotes refine the value, but not the evidence."""

    observes = "price"
    given = frozenset([WAIT])
    state_names = ("value",)
    gives_valuation = True

    def __init__(self, context: Context) -> None:
        self._filter = parts = np.zeros(1, FILTER)
        parts["bank"], parts["book"] = bank.new_bank(), quotes.new_book()
        parts["realised"], parts["activity"] = realised.new_realised(), activity.new_activity()
        parts["kept"] = math.exp(-1 / context.memory)
        self._forecasters = volatility.new_forecasters(context.horizons)
        self._edges = np.array(context.bins, dtype=float)
        self._outcomes, self._columns = context.outcomes, FIRST_VOLATILITY + len(context.horizons)
        self._weights = parts["bank"]["weights"][0]
        self._counts = [parts["repeats"][name][0].reshape(-1) for name in ("repeats", "trades")]
        self.tick_size = 0.0  # until the first trade
        self._layout: Layout = {
            "tick_size": Scalar(float, 0),
            "bank": Part(StoredRecord(parts["bank"], bank.FIELDS)),
            "repeats": Part(StoredRecord(parts["repeats"], repeats.FIELDS)),
            "quotes": Part(StoredRecord(parts["book"], quotes.FIELDS)),
            "realised": Part(StoredRecord(parts["realised"], realised.FIELDS)),
            "activity": Part(StoredRecord(parts["activity"], activity.FIELDS)),
            "forecasters": _ByHorizon(self._forecasters, context.horizons),
        }

    def layout(self) -> Layout:
        return self._layout

    def work(self, trades: Trades) -> Work:
        count, tick_size = len(trades), trades.tick_size
        regridding = when(lambda: tick_size != self.tick_size, lambda: self._take_tick_size(tick_size))
        steps = (trades.level, trades.change, trades.duration, trades.opens_session, trades.time_of_day)
        out = (np.empty(count), np.empty((count, self._outcomes)), np.empty((count, 1, 2)))
        valuation = np.empty((count, self._columns))
        own, market = (self._filter, self._forecasters, self._edges), (trades.outlook, trades.quotes)
        taking = stage((take_trades, *own, tick_size, *steps, *market, *out, valuation))
        return Work([regridding, taking], Update(*out, valuation=valuation))

    def _take_tick_size(self, tick_size: float) -> None:
        if self.tick_size:
            ratio, typical_move = self.tick_size / tick_size, self._filter["bank"]["typical_move"]
            typical_move[:] = np.maximum(typical_move * ratio, 1.0)
            realised.regrid(self._filter["realised"], ratio)
        self.tick_size = tick_size

    def parameters(self) -> dict[str, Posterior]:
        """Return the posterior of the grid's parameters, and of the share of trades that repeat a price."""
        means, squares = (_MOMENTS @ self._weights).tolist()
        found = {
            name: Posterior(mean, math.sqrt(square - mean * mean))
            for name, mean, square in zip(bank.GRID, means, squares, strict=True)
        }
        repeated, trades = (sum(counts.tolist()) for counts in self._counts)
        share = (repeated + 0.5) / (trades + 1)
        found["repeat"] = Posterior(share, math.sqrt(share * (1 - share) / (trades + 2)))
        return found


class _ByHorizon(Field):
    """The forecasters, stored by horizon, so that a change of `horizons` keeps those that remain."""

    def __init__(self, forecasters: Records, horizons: Sequence[int]) -> None:
        self._parts = {
            str(horizon): StoredRecord(forecasters[index : index + 1], volatility.FIELDS)
            for index, horizon in enumerate(horizons)
        }

    def value_in(self, owner: object, name: str) -> dict[str, StoredRecord]:
        return self._parts

    def save(self, value: dict[str, StoredRecord]) -> State:
        return {horizon: part.save() for horizon, part in value.items()}

    def read(self, saved: Any, lengths: Lengths) -> Any:
        return TABLE.read(saved, lengths)

    def take(self, owner: object, name: str, value: State) -> None:
        for horizon in self._parts.keys() & value.keys():
            with MisfitSnapshotError.at(horizon):
                self._parts[horizon].load(value[horizon])

    def describe(self) -> dict[str, Any]:
        example = StoredRecord(volatility.new_forecasters([1]), volatility.FIELDS)
        return {"each horizon": describe(example.layout())}
