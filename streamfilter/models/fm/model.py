"""The model as the engine sees it. The kernels run until the cells need revising, which Python does."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.messages import Posterior
from streamfilter.models.base import CompiledModel, Context, Health, Update, Work
from streamfilter.models.fm.arrays import (
    HEDGE_SHARES,
    MOMENTS,
    PUBLISHING,
    RULER,
    SPANS,
    TALLY_COLUMNS,
    TALLY_ROWS,
)
from streamfilter.models.fm.cells import Cells, MovingCells
from streamfilter.models.fm.clustering import CLUSTERING_NAMES
from streamfilter.models.fm.correction import Corrector
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.frequencies import with_clustering
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.posterior import LatticePosterior, marginals_of, means_and_sds
from streamfilter.models.fm.recursion import STATE_NAMES
from streamfilter.models.fm.rivals import Survey
from streamfilter.models.fm.rows import FIRST_LOG_CHANGE, FIRST_STEP, LOG2_SPACINGS, ROW, Rows
from streamfilter.models.given import WAIT
from streamfilter.numerics.compile import single_threaded
from streamfilter.numerics.program import Stage, make
from streamfilter.state.layout import Buffer, Layout, Record, State
from streamfilter.state.stateful import Part
from streamfilter.tape.trades import Trades

_FORGETTINGS_PER_MEMORY = 50
_OWN_LATTICE_AGES = (16, 100)  # the range of the trades between two revisions of the user's cells
_KEPT_OVER_NEW_TICK_SIZE = 100  # trades' worth: ρ counts ticks, so it has to be learned again
_NEVER = 2**62


class FmModel(CompiledModel):
    """Scott and Zeng's filter for one symbol."""

    state_names = STATE_NAMES

    def __init__(self, settings: FmOptions, context: Context) -> None:
        self.observes = "price" if settings.intensity == "none" else "price_and_time"
        self.given = frozenset([WAIT] if settings.intensity == "none" else [])
        self._settings, self._memory = settings, context.memory
        self._live = ValueFilter(settings, settings.cell_count(), context.bins)
        self._scalars = scalars = self._live.scalars
        self._corrector: Corrector | None = None
        self._most_age = int(np.clip(context.memory / _FORGETTINGS_PER_MEMORY, *_OWN_LATTICE_AGES))
        if settings.lattice_moves():
            self.cells: Cells = (moving := MovingCells(settings, self._live))
            self._corrector = Corrector(settings, context, moving, self._live)
            self._rows = self._corrector.history.room
        else:
            self.cells, self._rows = Cells(settings, self._live), np.zeros(self._most_age, ROW)
        self._outcomes = context.outcomes
        self._tick_size = 0.0  # until the first trade
        scalars["min_ess"], scalars["tally_kept"] = self.cells.min_ess, math.exp(-1 / context.memory)
        scalars["ess"] = scalars["recent_trades"] = scalars["recent_seconds"] = 1.0
        scalars["hedge_weights"] = 1 / len(HEDGE_SHARES)

    def work(self, trades: Trades) -> Work:
        """Return the work of learning from the trades, and of forecasting after each."""
        count, tick_size = len(trades), float(trades.tick_size)
        out = np.empty(count), np.empty((count, self._outcomes)), np.empty((count, len(STATE_NAMES), 2))
        update, given = Update(*out, evidence_error=np.empty(count)), (trades.level, trades.duration)
        inputs = self._rows, tick_size, *given, trades.opens_session, trades.outlook
        call = self._live.call(*inputs, *out, update.evidence_error)

        def attend() -> None:
            try:
                if tick_size == self._tick_size:
                    self._attend()
                else:
                    self._take_tick_size(tick_size, float(trades.price[0]))
            except Exception:
                update.log_predictive[max(self._scalars["next_trade"] - 1, 0) :] = math.nan
                raise

        return Work([Stage(lambda: [call], attend)] if count else [], update)

    def written(self, trades: Trades) -> Rows:
        """Learn from at least one trade, and return them in the form in which a `ValueFilter` scores them."""
        ((calls, attend),), scalars, pieces = self.work(trades).stages, self._scalars, []
        while True:
            start, paused = int(scalars["next_row"]), make(calls()[0])
            pieces.append(self._rows[start : scalars["next_row"]].copy())
            if not (paused and attend):
                return np.concatenate(pieces)
            attend()

    def _schedule(self) -> None:
        scalars, corrector = self._scalars, self._corrector
        due = corrector.trades_until_due() if corrector else self._most_age - scalars["age"]
        scalars["pause_at"] = scalars["seen"] + due

    def _forget_prices(self) -> None:
        scalars = self._scalars
        for name in ("count", "tally", *RULER):
            scalars[name] = 0
        scalars["step"], scalars["log_change"] = FIRST_STEP, FIRST_LOG_CHANGE
        scalars["alpha"], scalars["beta"] = (self._settings.fixed.get(name, 0.0) for name in CLUSTERING_NAMES)

    @single_threaded
    def _take_tick_size(self, tick_size: float, price: float) -> None:
        """Begin, or move to a new grid. Either way the value starts again from the next price."""
        if self._corrector and self._corrector.history.trades:
            self._corrector.correct()
        first, self._tick_size, self._scalars["tick_size"] = not self._tick_size, tick_size, tick_size
        if first:
            self.cells.begin(max(price, tick_size))
        else:
            self.cells.revise(min(1.0, _KEPT_OVER_NEW_TICK_SIZE / min(self._scalars["seen"], self._memory)))
            self.cells.lay()
        if self._corrector:
            self._corrector.restart()
        self._forget_prices()
        self._schedule()

    def _attend(self) -> None:
        scalars = self._scalars
        if self._corrector:
            self._corrector.attend(
                scalars["seen"] >= scalars["pause_at"], scalars["ess"] < scalars["min_ess"]
            )
        else:
            self.cells.revise(math.exp(-scalars["age"] / self._memory))
        scalars["age"] = 0
        if not self._corrector:
            scalars["next_row"] = 0
        self._schedule()

    def parameters(self) -> dict[str, Posterior]:
        """Return the mean and sd of each parameter that is not fixed."""
        if not self._tick_size:
            return {}
        return self.completed(means_and_sds(self.cells.learned(), self.cells.weights()))

    @property
    def rivals(self) -> Survey | None:
        """The posterior's other peaks, if any are known to count."""
        return self._corrector.rivals if self._corrector else None

    def completed(self, found: dict[str, Posterior]) -> dict[str, Posterior]:
        """Return a lattice's means and sds with what other peaks and relative frequency add to them."""
        if self.rivals and isinstance(self.cells, MovingCells):
            found = self.rivals.mixed(found, self.cells)
        if not self._scalars["counting"]:
            return found
        # The user's own lattice is the paper's method as it stands, and a summary is taken as it was saved.
        return with_clustering(
            found, self._scalars, 1 - self._corrector.summarised_share if self._corrector else 0.0
        )

    @single_threaded
    def posterior(self) -> LatticePosterior:
        """Return the whole posterior of the parameters. There must have been a trade."""
        learned, weights = self.cells.learned(), self.cells.weights()
        marginals = marginals_of(learned, weights)
        if self.rivals and isinstance(self.cells, MovingCells):
            marginals |= self.rivals.marginals(self.cells)
        price = max(int(self._scalars["last_level"]), 1) * self._tick_size
        gaussian = self.cells.as_prior(price) if learned else None
        return LatticePosterior(learned, weights, marginals, gaussian, float(self._scalars["evidence"]))

    def health(self) -> Health:
        """Return how well the cells follow the posterior, and how often the window was lost."""
        health = Health(min(float(self._scalars["ess"]), 1.0), recoveries=int(self._scalars["jumps"]))
        if not (self._corrector and isinstance(self.cells, MovingCells)):
            return health
        return health._replace(
            recentrings=self.cells.recentrings,
            drift=self._corrector.drift,
            approximate=self._corrector.approximate,
        )

    def layout(self) -> Layout:
        """Return what a snapshot keeps. The corrector comes last, since it needs the rest."""
        live, amounts = self._live, ("tick_size", "recent_trades", "recent_seconds")
        return {
            "scalars": Record(
                live.record[list(PUBLISHING)],
                **dict.fromkeys(amounts, (0, math.inf)),
                **dict.fromkeys(("seen", "age", "jumps"), (0, _NEVER)),
            ),
            "filter": Part(live),
            "ruler": Record(
                live.record[list(RULER)],
                trades=(0, _NEVER),
                step=(0, 1e30),
                log_change=(0, 50),
                log2_spacing=LOG2_SPACINGS,
            ),
            "base": Buffer(live.base, cell=len(live.base)),
            "tally": Buffer(live.record["tally"][0], prices=TALLY_ROWS, sum=TALLY_COLUMNS),
            "last_second": Buffer(live.record["last_second"][0], span=SPANS, moment=MOMENTS),
            "hedge_weights": Buffer(live.record["hedge_weights"][0], share=[*map(str, HEDGE_SHARES)]),
            "unhedged": Buffer(live.unhedged, outcome=len(live.unhedged)),
            "recent_outcomes": Buffer(
                live.recent_outcomes, count=("observed", "expected"), outcome=len(live.unhedged)
            ),
            "cells": Part(self.cells),
        } | ({"corrector": Part(self._corrector)} if self._corrector else {})

    @single_threaded
    def load(self, state: State) -> None:
        """Take over a saved state, and work out again what follows from it."""
        # A release that kept no trades left no corrector. A Gaussian then stands for them.
        empty = self._corrector if isinstance(state, dict) and state.get("corrector", {}) is None else None
        super().load(state | {"corrector": empty.save()} if empty else state)
        self._tick_size, self._scalars["next_trade"] = float(self._scalars["tick_size"]), 0
        if self._tick_size:
            self.cells.lay()
            if empty:
                empty.restart(summarised=min(float(self._scalars["seen"]), self._memory))
        self._schedule()
