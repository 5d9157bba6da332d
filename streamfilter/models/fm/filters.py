"""A filter's arrays as Python sees them: how they are built from the settings, filled and saved."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.models.fm.arrays import (
    ALPHA,
    BETA,
    COEFFICIENTS,
    DECAY,
    DRIFT,
    DRIFT_SLOPE,
    LOG_RATE,
    RATE_SLOPE,
    RHO,
    SWITCH_RATE,
    TRADE_SD,
    VOLATILITY,
    VOLATILITY_SLOPE,
    WINDOW,
    Filter,
    allocate,
)
from streamfilter.models.fm.clustering import class_table, move_table
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.parameters import Values, state_scores
from streamfilter.models.fm.recursion import advance
from streamfilter.models.fm.rows import LOG2_SPACINGS, Rows
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.state.layout import Array, Buffer, Layout, Record, State, UpTo
from streamfilter.state.stateful import Stateful

_LARGEST_COEFFICIENT = 1e12
_POSITIONS = (-(2**62), 2**62)  # so that their sums fit 64 bits
_NOTHING_PUBLISHED = np.zeros((0, 0)), np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0))


class ValueFilter(Stateful):
    """The value's distribution given each of some cells. It may borrow the scratch of one of its size."""

    def __init__(
        self, settings: FmOptions, cells: int, bins: tuple[int, ...] = (1,), lender: Filter | None = None
    ) -> None:
        self._settings = settings
        tables = move_table(settings.clustering), class_table(settings.clustering, settings.fixed)
        self.arrays = f = allocate(settings.value_nodes, cells, settings.volatility_states, *tables, bins)
        if lender:
            self.arrays = f._replace(
                predicted=lender.predicted,
                taps=lender.taps,
                work=lender.work,
                lines=lender.lines,
                sums=lender.sums,
            )
        self.scalars = scalars = f.scalars[0]
        scalars["states"], scalars["timed"] = settings.volatility_states, settings.intensity != "none"
        scalars["jump_probability"], scalars["counting"] = settings.jump_probability, bool(settings.counted())
        scalars["chosen_spacing"] = settings.value_step or 0.0

    def lay(self, values: Values, reference: float, tick_size: float) -> None:
        """Work out each lane's coefficients, in ticks, from the cells' parameters and the first price."""
        intensity = self._settings.intensity
        log_multipliers = state_scores(self._settings.volatility_states)[:, None] * values["spread"]
        multipliers = np.exp(np.minimum(log_multipliers, 20.0))
        table = np.zeros((COEFFICIENTS, *multipliers.shape))
        table[DRIFT] = (values["a"] + values["b"] * reference) / tick_size
        table[DRIFT_SLOPE] = values["b"]
        table[VOLATILITY] = multipliers * ((values["c"] + values["d"] * reference) / tick_size)
        table[VOLATILITY_SLOPE] = multipliers * values["d"]
        table[TRADE_SD] = multipliers * (values["tau"] / tick_size)
        table[RHO] = np.maximum(values["rho"], 1e-12)
        table[DECAY] = -np.log(table[RHO])
        table[SWITCH_RATE] = values["switch_rate"]
        table[ALPHA], table[BETA] = values["alpha"], values["beta"]
        if intensity != "none":
            table[LOG_RATE] = np.log(values["rate"])
        if intensity == "volatility":
            table[LOG_RATE] += values["rate_power"] * log_multipliers
        if intensity == "value":
            table[RATE_SLOPE] = 100 * values["rate_slope"]
        flat = table.reshape(COEFFICIENTS, -1)
        self.arrays.coefficients[:] = flat.clip(-_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)
        self.scalars["reference"] = reference / tick_size

    def restart(self) -> None:
        """Give the cells equal weights, and let the value start again from the next price."""
        self.scalars["count"], self.arrays.weights[:] = 0, 1 / len(self.arrays.weights)

    def score(self, rows: Rows) -> Floats:
        """Return each cell's log likelihood of these rows, given those since `restart`."""
        self.arrays.scores[:] = 0
        advance(self.arrays, 0, rows, *_NOTHING_PUBLISHED)
        return self.arrays.scores.copy()

    @property
    def density(self) -> Singles:
        """The value's distribution in each lane: (nodes in use, lanes)."""
        return self.arrays.density[: self.scalars["count"]]

    @density.setter
    def density(self, saved: Singles) -> None:
        if len(saved) != self.scalars["count"]:
            raise MisfitSnapshotError(f"has {len(saved)} nodes, not {self.scalars['count']}")
        self.density[:] = saved

    def layout(self) -> Layout:
        """Return what a snapshot keeps. The window comes first, since the density needs its `count`."""
        f = self.arrays
        nodes, lanes = f.density.shape
        return {
            "window": Record(
                f.scalars[list(WINDOW)],
                count=(0, nodes),
                spacing=(0, math.inf),
                **dict.fromkeys(("anchor", "origin", "last_level"), _POSITIONS),
            ),
            "density": Array(np.float32, node=UpTo(nodes), lane=lanes),
            "weights": Buffer(f.weights, lane=lanes),
        }

    def load(self, state: State) -> None:
        """Take over a saved state."""
        super().load(state)
        spacing = self.scalars["spacing"]
        if self.scalars["count"] and (math.frexp(spacing)[0] != 0.5 or spacing < 2.0 ** LOG2_SPACINGS[0]):
            raise MisfitSnapshotError(f"is {spacing}, not a usable power of two", "window.spacing")
