"""The model as the engine sees it. The kernels run until the cells need revising, which Python does."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.messages import Posterior
from streamfilter.models.base import Context, Health, Model, Update
from streamfilter.models.fm.arrays import PUBLISHING, TALLY_COLUMNS, TALLY_ROWS
from streamfilter.models.fm.cells import Cells, MovingCells
from streamfilter.models.fm.clustering import CLUSTERING_NAMES, clustering_estimates
from streamfilter.models.fm.correction import Corrector
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.hedge import SHARES
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.posterior import LatticePosterior, marginals_of, means_and_sds
from streamfilter.models.fm.recursion import STATE_NAMES, advance
from streamfilter.models.fm.rows import Rows, Ruler
from streamfilter.models.given import WAIT
from streamfilter.numerics.compile import single_threaded
from streamfilter.state.layout import Buffer, Layout, Record, State
from streamfilter.state.stateful import Part
from streamfilter.tape.trades import Trades

_FORGETTINGS_PER_MEMORY = 50
_OWN_LATTICE_AGES = (16, 100)  # the range of the trades between two revisions of the user's cells
_KEPT_OVER_NEW_TICK_SIZE = 100  # trades' worth: ρ counts ticks, so it has to be learned again
_NEVER = 2**62


class FmModel(Model):
    """Scott and Zeng's filter for one symbol."""

    state_names = STATE_NAMES

    def __init__(self, settings: FmOptions, context: Context) -> None:
        self.observes = "price" if settings.intensity == "none" else "price_and_time"
        self.given = frozenset([WAIT] if settings.intensity == "none" else [])
        self._settings, self._memory = settings, context.memory
        self._live = ValueFilter(settings, settings.cell_count(), context.bins)
        self._filter, self._scalars = self._live.arrays, self._live.scalars
        self._ruler = Ruler(settings.value_nodes, settings.value_step or 0.0)
        self._corrector: Corrector | None = None
        scalars = self._scalars
        if settings.lattice_moves():
            self.cells: Cells = (moving := MovingCells(settings, self._live))
            self._corrector, scalars["max_age"] = Corrector(settings, context, moving, self._live), _NEVER
        else:
            self.cells = Cells(settings, self._live)
            scalars["max_age"] = np.clip(context.memory / _FORGETTINGS_PER_MEMORY, *_OWN_LATTICE_AGES)
        self._tick_size = 0.0  # until the first trade
        scalars["min_ess"], scalars["tally_kept"] = self.cells.min_ess, math.exp(-1 / context.memory)
        scalars["ess"] = scalars["recent_trades"] = scalars["recent_seconds"] = 1.0

    def update(self, trades: Trades) -> Update:
        """Learn from the trades, forecasting after each."""
        return self.update_with_rows(trades)[0]

    def update_with_rows(self, trades: Trades) -> tuple[Update, Rows]:
        """Do the same, and also return the trades in the form in which a `ValueFilter` scores them."""
        count, corrector = len(trades), self._corrector
        if trades.tick_size != self._tick_size and count:
            self._take_tick_size(trades.tick_size, float(trades.price[0]))
        rows, errors, outcomes = self._ruler.rows(trades), np.zeros(count), len(self._filter.unhedged)
        out = np.empty(count), np.empty((count, outcomes)), np.empty((count, len(STATE_NAMES), 2))
        start = 0
        while start < count:
            paused = advance(self._filter, start, rows, trades.outlook, *out)
            stop = paused or count
            if corrector:
                corrector.history.extend(rows[start:stop])
                errors[start:stop] = corrector.evidence_error
            if paused:
                self._revise()
            start = stop
        return Update(*out, evidence_error=errors), rows

    def _schedule(self) -> None:
        if self._corrector:
            self._scalars["pause_at"] = self._scalars["seen"] + self._corrector.trades_until_due()

    def _forget_prices(self) -> None:
        scalars = self._scalars
        self._ruler.reset()
        scalars["count"] = 0
        scalars["alpha"], scalars["beta"] = (self._settings.fixed.get(name, 0.0) for name in CLUSTERING_NAMES)
        self._filter.tally[:] = 0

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

    @single_threaded
    def _revise(self) -> None:
        scalars, corrector = self._scalars, self._corrector
        if not corrector:
            self.cells.revise(math.exp(-scalars["age"] / self._memory))
        elif scalars["seen"] == scalars["pause_at"] or corrector.is_needed():
            corrector.correct()
            self._schedule()
        else:
            self.cells.revise(1.0)
        scalars["age"] = 0

    def parameters(self) -> dict[str, Posterior]:
        """Return the mean and sd of each parameter that is not fixed."""
        if not self._tick_size:
            return {}
        found = means_and_sds(self.cells.learned(), self.cells.weights())
        return found | clustering_estimates(self._filter) if self._scalars["counting"] else found

    @single_threaded
    def posterior(self) -> LatticePosterior:
        """Return the whole posterior of the parameters. There must have been a trade."""
        learned, weights = self.cells.learned(), self.cells.weights()
        marginals = marginals_of(learned, weights)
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
        f, amounts = self._filter, ("tick_size", "recent_trades", "recent_seconds")
        return {
            "scalars": Record(
                f.scalars[list(PUBLISHING)],
                **dict.fromkeys(amounts, (0, math.inf)),
                **dict.fromkeys(("seen", "age", "jumps"), (0, _NEVER)),
            ),
            "filter": Part(self._live),
            "ruler": Part(self._ruler),
            "base": Buffer(f.base, cell=len(f.base)),
            "tally": Buffer(f.tally, prices=TALLY_ROWS, sum=TALLY_COLUMNS),
            "hedge_weights": Buffer(f.hedge_weights, share=[str(share) for share in SHARES]),
            "unhedged": Buffer(f.unhedged, outcome=len(f.unhedged)),
            "cells": Part(self.cells),
        } | ({"corrector": Part(self._corrector)} if self._corrector else {})

    @single_threaded
    def load(self, state: State) -> None:
        """Take over a saved state, and work out again what follows from it."""
        # A release that kept no trades left no corrector. A Gaussian then stands for them.
        empty = self._corrector if isinstance(state, dict) and state.get("corrector", {}) is None else None
        super().load(state | {"corrector": empty.save()} if empty else state)
        self._tick_size = float(self._scalars["tick_size"])
        if self._tick_size:
            self.cells.lay()
            if empty:
                empty.restart(summarised=min(float(self._scalars["seen"]), self._memory))
        self._schedule()
