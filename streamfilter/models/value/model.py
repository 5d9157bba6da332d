"""The model as the engine sees it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.messages import Posterior
from streamfilter.models.base import Context, Model, Update
from streamfilter.models.given import WAIT
from streamfilter.models.valuation import FIRST_VOLATILITY
from streamfilter.models.value import activity, bank, quotes, realised, repeats, volatility
from streamfilter.models.value.records import Records, StoredRecord
from streamfilter.models.value.recursion import filter_value, follow_variance
from streamfilter.state.layout import TABLE, Field, Layout, Lengths, Scalar, State, describe
from streamfilter.state.stateful import Part
from streamfilter.tape.trades import Trades

_CELLS = np.array([bank.HALF_SPREAD, bank.PERSISTENCE, bank.IMPACT, bank.TRADE_CLOCK, bank.FADING])
# A cell stands for the values up to halfway to the next, which is taken as two sds.
_RESOLUTIONS = np.array([np.diff(values).mean() / 4 for values in bank.GRID.values()])


class ValueModel(Model):
    """The fair value of one symbol, and its volatility. Quotes refine the value, but not the evidence."""

    observes = "price"
    given = frozenset([WAIT])
    state_names = ("value",)
    gives_valuation = True

    def __init__(self, context: Context) -> None:
        self._kept, self._edges = math.exp(-1 / context.memory), np.array(context.bins, dtype=float)
        self._bank, self._repeats, self._book = (
            bank.new_bank(),
            np.zeros(1, repeats.REPEATS),
            quotes.new_book(),
        )
        self._realised, self._activity = realised.new_realised(), activity.new_activity()
        self._forecasters = volatility.new_forecasters(context.horizons)
        self.tick_size = 0.0  # until the first trade
        self._layout: Layout = {
            "tick_size": Scalar(float, 0),
            "bank": Part(StoredRecord(self._bank, bank.FIELDS)),
            "repeats": Part(StoredRecord(self._repeats, repeats.FIELDS)),
            "quotes": Part(StoredRecord(self._book, quotes.FIELDS)),
            "realised": Part(StoredRecord(self._realised, realised.FIELDS)),
            "activity": Part(StoredRecord(self._activity, activity.FIELDS)),
            "forecasters": _ByHorizon(self._forecasters, context.horizons),
        }

    def layout(self) -> Layout:
        return self._layout

    def update(self, trades: Trades) -> Update:
        """Learn from the trades, forecasting after each."""
        if trades.tick_size != self.tick_size:
            self._take_tick_size(trades.tick_size)
        count, steps = len(trades), (trades.change, trades.duration, trades.opens_session)
        log_predictive, forecasts = np.empty(count), np.empty((count, 2 * len(self._edges) + 1))
        states, typical_moves = np.empty((count, 1, 2)), np.empty(count)
        valuation = np.empty((count, FIRST_VOLATILITY + len(self._forecasters)))
        filter_value(
            *(self._bank, self._repeats, self._book, self._kept, self._edges, self.tick_size),
            *(trades.level, *steps, trades.outlook, trades.quotes),
            *(log_predictive, forecasts, states, valuation, typical_moves),
        )
        parts = (self._realised, self._activity, self._forecasters)
        follow_variance(*parts, self.tick_size, *steps, trades.time_of_day, typical_moves, valuation)
        return Update(log_predictive, forecasts, states, valuation=valuation)

    def _take_tick_size(self, tick_size: float) -> None:
        if self.tick_size:
            ratio = self.tick_size / tick_size
            self._bank["typical_move"] = np.maximum(self._bank["typical_move"] * ratio, 1.0)
            realised.regrid(self._realised, ratio)
        self.tick_size = tick_size

    def parameters(self) -> dict[str, Posterior]:
        """Return the posterior of the grid's parameters, and of the share of trades that repeat a price."""
        weights = self._bank["weights"][0]
        means = (_CELLS * weights).sum(axis=1)
        sds = np.sqrt(((_CELLS - means[:, None]) ** 2 * weights).sum(axis=1) + _RESOLUTIONS**2)
        trades = float(self._repeats["trades"].sum()) + 1
        share = (float(self._repeats["repeats"].sum()) + 0.5) / trades
        found = dict(zip(bank.GRID, map(Posterior, means.tolist(), sds.tolist()), strict=True))
        return found | {"repeat": Posterior(share, math.sqrt(share * (1 - share) / (trades + 1)))}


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
