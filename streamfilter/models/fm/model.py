"""The model as the engine sees it. The kernels run until the cells need revising, which Python does."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.messages import Posterior
from streamfilter.models.base import Context, FittedPrior, Health, Model, Update
from streamfilter.models.fm.arrays import STORED, TALLY_COLUMNS, TALLY_ROWS, allocate
from streamfilter.models.fm.cells import Cells, MovingCells
from streamfilter.models.fm.clustering import CLUSTERING_NAMES, class_table, clustering_estimates, move_table
from streamfilter.models.fm.hedge import SHARES
from streamfilter.models.fm.history import History
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.recursion import STATE_NAMES, advance
from streamfilter.models.given import WAIT
from streamfilter.numerics.compile import Floats, Singles, single_threaded
from streamfilter.state.layout import Array, Buffer, Layout, Record, State, UpTo
from streamfilter.state.stateful import Part
from streamfilter.tape.trades import Trades

_FORGETTINGS_PER_MEMORY = 50
_KEPT_OVER_NEW_TICK_SIZE = 100  # trades' worth: ρ counts ticks, so it has to be learned again
_MOST_RERUNS = 8
_SETTLED_ESS, _TRUSTED_ESS = 0.6, 0.3  # at which a rerun ends, and at which its evidence counts
_NEVER = 2**62
_POSITIONS, _COUNTS = (-(2**62), 2**62), (0, 2**62)  # so that their sums fit 64 bits


class LatticePosterior(NamedTuple):
    """The posterior of the learned parameters."""

    cells: dict[str, Floats]  # each parameter's value in each cell
    weights: Floats  # of the cells
    marginals: dict[str, tuple[Floats, Floats]]  # each parameter's values, rising, and their probabilities
    gaussian: FittedPrior | None  # a prior for a stream that starts near the last price
    log_evidence: float


class FmModel(Model):
    """Scott and Zeng's filter for one symbol."""

    state_names = STATE_NAMES

    def __init__(self, settings: FmOptions, context: Context) -> None:
        self.observes = "price" if settings.intensity == "none" else "price_and_time"
        self.given = frozenset([WAIT] if settings.intensity == "none" else [])
        self._settings, self._memory = settings, context.memory
        moves = move_table(settings.clustering)
        classes = class_table(settings.clustering, settings.fixed)
        self._filter = allocate(
            settings.value_nodes,
            settings.cell_count(),
            settings.volatility_states,
            moves,
            classes,
            context.bins,
        )
        self._scalars = scalars = self._filter.scalars[0]
        moving = bool(settings.parameterisation().learned and not settings.lattice)
        self._cells = (MovingCells if moving else Cells)(settings, self._filter)
        # A rerun forgets nothing, so it must be short beside the memory.
        longest = settings.history if moving else 0
        self._history = History(int(min(longest, context.memory / 10)), longest)
        self._tick_size = 0.0  # until the first trade
        scalars["states"], scalars["timed"] = settings.volatility_states, settings.intensity != "none"
        scalars["jump_probability"], scalars["counting"] = settings.jump_probability, bool(settings.counted())
        scalars["chosen_spacing"], scalars["ess"] = settings.value_step or 0.0, 1.0
        scalars["tally_kept"] = math.exp(-1 / context.memory)
        self._schedule()

    def _schedule(self) -> None:
        self._scalars["min_ess"] = self._cells.min_ess
        self._scalars["max_age"] = min(
            max(self._memory / _FORGETTINGS_PER_MEMORY, 16), self._cells.max_age, _NEVER
        )
        self._scalars["rerun_at"] = self._history.next_rerun(int(self._scalars["seen"]))

    def _blank(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Return room for an `Update`'s log predictives, forecasts and states."""
        outcomes = len(self._filter.unhedged)
        return np.empty(count), np.empty((count, outcomes)), np.empty((count, len(STATE_NAMES), 2))

    def update(self, trades: Trades) -> Update:
        """Learn from the trades, forecasting after each."""
        if trades.tick_size != self._tick_size and len(trades):
            self._take_tick_size(trades.tick_size, float(trades.price[0]))
        if self._history.length:
            self._history.extend(trades)
        given, out = (
            (trades.level, trades.duration, trades.opens_session, trades.outlook),
            self._blank(len(trades)),
        )
        row = 0
        while row := advance(self._filter, row, *given, *out):
            self._revise()
        return Update(*out)

    def _forget_prices(self) -> None:
        scalars = self._scalars
        scalars["count"], scalars["typical_step"] = 0, 1.0
        scalars["alpha"], scalars["beta"] = (self._settings.fixed.get(name, 0.0) for name in CLUSTERING_NAMES)
        self._filter.tally[:] = 0

    @single_threaded
    def _take_tick_size(self, tick_size: float, price: float) -> None:
        """Begin, or move to a new grid. Either way the value starts again from the next price."""
        first, self._tick_size, self._scalars["tick_size"] = not self._tick_size, tick_size, tick_size
        if first:
            self._cells.begin(max(price, tick_size))
        else:
            self._cells.revise(min(1.0, _KEPT_OVER_NEW_TICK_SIZE / min(self._scalars["seen"], self._memory)))
            self._cells.lay()
            self._history.drop()
            self._schedule()
        self._forget_prices()

    @single_threaded
    def _revise(self) -> None:
        scalars = self._scalars
        if scalars["seen"] == scalars["rerun_at"] and isinstance(self._cells, MovingCells):
            self._rerun(self._cells)
        self._cells.revise(math.exp(-scalars["age"] / self._memory))
        scalars["age"] = 0

    def _rerun(self, cells: MovingCells) -> None:
        """Filter the history again, until the cells suit the posterior at its end."""
        scalars, history = self._scalars, self._history
        count, published, jumps = (
            int(scalars["seen"]),
            scalars["evidence"] - scalars["owed"],
            scalars["jumps"],
        )
        given = history.levels[:count], history.waits[:count], history.opens[:count]
        outlook, out = np.zeros((0, 0)), self._blank(count)
        evidence = scalars["evidence"]
        scalars["min_ess"], scalars["max_age"], scalars["rerun_at"] = 0.0, _NEVER, 0
        for _ in range(_MOST_RERUNS):
            scalars["seen"], scalars["evidence"] = 0, cells.rewind()
            self._forget_prices()
            advance(self._filter, 0, *given, outlook, *out)
            if scalars["ess"] >= _SETTLED_ESS:
                break
        if scalars["ess"] < _TRUSTED_ESS:
            scalars["evidence"] = evidence
        scalars["owed"], scalars["jumps"], scalars["age"] = scalars["evidence"] - published, jumps, 0
        if count == history.length:
            history.drop()
        self._schedule()

    def parameters(self) -> dict[str, Posterior]:
        """Return the mean and sd of each parameter that is not fixed."""
        if not self._tick_size:
            return {}
        learned, weights = self._cells.learned(), self._cells.weights()
        cells = np.array(list(learned.values())).reshape(-1, len(weights))
        means = (cells * weights).sum(axis=1)
        sds = np.sqrt(((cells - means[:, None]) ** 2 * weights).sum(axis=1))
        found = dict(zip(learned, map(Posterior, means.tolist(), sds.tolist()), strict=True))
        return found | clustering_estimates(self._filter) if self._scalars["counting"] else found

    @single_threaded
    def posterior(self) -> LatticePosterior:
        """Return the whole posterior of the parameters. There must have been a trade."""
        learned, weights = self._cells.learned(), self._cells.weights()
        marginals = {}
        for name, cells in learned.items():
            values, index = np.unique(cells, return_inverse=True)
            marginals[name] = values, np.bincount(index, weights).astype(float)
        price = max(int(self._scalars["last_level"]), 1) * self._tick_size
        gaussian = self._cells.as_prior(price) if learned else None
        return LatticePosterior(learned, weights, marginals, gaussian, float(self._scalars["evidence"]))

    def health(self) -> Health:
        """Return the cells' effective share, how often they have moved, and how often the window was lost."""
        moved = self._cells.recentrings if isinstance(self._cells, MovingCells) else 0
        return Health(
            min(float(self._scalars["ess"]), 1.0), recentrings=moved, recoveries=int(self._scalars["jumps"])
        )

    @property
    def density(self) -> Singles:
        """The value's distribution in each lane: (nodes in use, lanes)."""
        return self._filter.density[: self._scalars["count"]]

    @density.setter
    def density(self, saved: Singles) -> None:
        if len(saved) != self._scalars["count"]:
            raise MisfitSnapshotError(f"has {len(saved)} nodes, not {self._scalars['count']}")
        self.density[:] = saved

    def layout(self) -> Layout:
        """Return what a snapshot keeps. The scalars come first, since the density needs their `count`."""
        f = self._filter
        nodes, lanes = f.density.shape
        return {
            "scalars": Record(
                f.scalars[list(STORED)],
                count=(0, nodes),
                tick_size=(0, math.inf),
                **dict.fromkeys(("anchor", "origin", "last_level"), _POSITIONS),
                **dict.fromkeys(("seen", "age", "jumps"), _COUNTS),
            ),
            "density": Array(np.float32, node=UpTo(nodes), lane=lanes),
            "weights": Buffer(f.weights, lane=lanes),
            "strays": Buffer(f.strays, lane=lanes),
            "base": Buffer(f.base, cell=len(f.base)),
            "tally": Buffer(f.tally, prices=TALLY_ROWS, sum=TALLY_COLUMNS),
            "hedge_weights": Buffer(f.hedge_weights, share=[str(share) for share in SHARES]),
            "unhedged": Buffer(f.unhedged, outcome=len(f.unhedged)),
            "cells": Part(self._cells),
            "history": Part(self._history),
        }

    def load(self, state: State) -> None:
        """Take over a saved state, and work out again what follows from it."""
        super().load(state)
        scalars, history = self._scalars, self._history
        if scalars["count"] and math.frexp(scalars["spacing"])[0] != 0.5:
            raise MisfitSnapshotError(f"is {scalars['spacing']}, not a power of two", "scalars.spacing")
        if not min(scalars["seen"], history.length) <= len(history.levels) <= history.length:
            raise MisfitSnapshotError(f"has {len(history.levels)} of {scalars['seen']} trades", "history")
        self._tick_size = float(scalars["tick_size"])
        self._schedule()
        if self._tick_size:
            self._cells.lay()
