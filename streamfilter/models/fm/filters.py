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
    DENSITY,
    DRIFT,
    DRIFT_SLOPE,
    EDGES,
    EXPECTED,
    FORECAST_LINES,
    FORECAST_NODES,
    LAID_WEIGHTS,
    LANE_WEIGHTS,
    LOG_RATE,
    OBSERVED,
    RATE_SLOPE,
    RHO,
    SCALARS,
    SCORES,
    SWITCH_RATE,
    TRADE_SD,
    UNHEDGED,
    VOLATILITY,
    VOLATILITY_SLOPE,
    WINDOW,
)
from streamfilter.models.fm.clustering import class_table, move_table
from streamfilter.models.fm.lanes import WIDTH
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.parameters import Values, state_scores
from streamfilter.models.fm.recursion import advance, advance_plainly
from streamfilter.models.fm.rows import LOG2_SPACINGS, Rows
from streamfilter.numerics.compile import Floats, Integers, Singles
from streamfilter.numerics.program import Call, make
from streamfilter.state.layout import Array, Buffer, Layout, Record, State, UpTo
from streamfilter.state.stateful import Stateful

_LARGEST_COEFFICIENT = 1e12
_POSITIONS = (-(2**62), 2**62)  # so that their sums fit 64 bits
_NO_TRADES = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, bool), np.zeros((0, 0))
_NOTHING_PUBLISHED = np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0)


def _aligned_zeros(*shape: int) -> Singles:
    """Return float32 zeros that start on a cache line, where vector loads are twice as fast."""
    spare = np.zeros(math.prod(shape) + 16, dtype=np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + math.prod(shape)].reshape(shape)


def _scratch_shapes(nodes: int) -> tuple[tuple[int, ...], ...]:
    """Return the shapes of the recursion's working space and of the forecast's."""
    return (1, 3 * nodes + 7, WIDTH), (FORECAST_LINES, ((FORECAST_NODES + nodes) // WIDTH + 4) * WIDTH)


def filter_bytes(nodes: int, lanes: int, scratch: bool = True) -> int:
    """Return about how much memory a filter takes, with or without its working space."""
    return lanes * (4 * (DENSITY + nodes) + 24) + scratch * 4 * sum(map(math.prod, _scratch_shapes(nodes)))


class ValueFilter(Stateful):
    """The value's distribution given each of some cells. It may borrow another's working space."""

    def __init__(
        self, settings: FmOptions, cells: int, bins: tuple[int, ...] = (1,), lender: ValueFilter | None = None
    ) -> None:
        self._settings, nodes, states = settings, settings.value_nodes, settings.volatility_states
        self.record = np.zeros(1, dtype=SCALARS)
        self._memory = _aligned_zeros(cells * states // WIDTH, DENSITY + nodes, WIDTH)
        weights = np.zeros((SCORES + 1, cells * states))
        self.weights, self.base = weights[LANE_WEIGHTS], weights[LAID_WEIGHTS, :cells]
        self._scores = weights[SCORES, :cells]
        outcomes = np.zeros((EXPECTED + 1, 2 * len(bins) + 1))
        outcomes[EDGES] = [*(-edge for edge in reversed(bins)), *(edge - 1 for edge in bins), math.inf]
        self.unhedged, self.recent_outcomes = outcomes[UNHEDGED], outcomes[OBSERVED:]
        self.unhedged[:] = 1 / len(self.unhedged)
        self._scratch: list[Singles] = (
            lender._scratch if lender else [_aligned_zeros(*shape) for shape in _scratch_shapes(nodes)]
        )
        plain = not settings.clustering and states == 1 and settings.intensity == "none"
        self._kernel = (advance_plainly,) if plain else (advance, move_table(settings.clustering))
        self.arrays = self.record, self._memory, weights, *self._scratch, outcomes
        self.scalars = scalars = self.record[0]
        scalars["nodes"], scalars["cells"], scalars["states"] = nodes, cells, states
        scalars["sloped"], scalars["timed"] = settings.process != "lbm", settings.intensity != "none"
        scalars["jump_probability"], scalars["counting"] = settings.jump_probability, bool(settings.counted())
        scalars["chosen_spacing"] = settings.value_step or 0.0
        scalars["classes"] = class_table(settings.clustering, settings.fixed)
        self._state_scores = state_scores(states)[:, None]

    def lay(self, values: Values, reference: float, tick_size: float) -> None:
        """Work out each lane's coefficients, in ticks, from the cells' parameters and the first price."""
        intensity, log_multipliers = self._settings.intensity, self._state_scores * values["spread"]
        table = np.zeros((COEFFICIENTS, *log_multipliers.shape))
        table[DRIFT] = (values["a"] + values["b"] * reference) / tick_size
        table[DRIFT_SLOPE] = values["b"]
        table[VOLATILITY] = (values["c"] + values["d"] * reference) / tick_size
        table[VOLATILITY_SLOPE] = values["d"]
        table[TRADE_SD] = values["tau"] / tick_size
        table[RHO] = np.maximum(values["rho"], 1e-12)
        table[DECAY] = -np.log(table[RHO])
        table[ALPHA], table[BETA] = values["alpha"], values["beta"]
        if len(log_multipliers) > 1:
            table[[VOLATILITY, VOLATILITY_SLOPE, TRADE_SD]] *= np.exp(np.minimum(log_multipliers, 20.0))
            table[SWITCH_RATE] = values["switch_rate"]
        if intensity != "none":
            table[LOG_RATE] = np.log(values["rate"])
        if intensity == "volatility":
            table[LOG_RATE] += values["rate_power"] * log_multipliers
        if intensity == "value":
            table[RATE_SLOPE] = 100 * values["rate_slope"]
        table = np.maximum(np.minimum(table, _LARGEST_COEFFICIENT), -_LARGEST_COEFFICIENT)
        self._memory[:, :COEFFICIENTS] = table.reshape(COEFFICIENTS, -1, WIDTH).swapaxes(0, 1)
        self.scalars["reference"] = reference / tick_size

    def restart(self) -> None:
        """Give the cells equal weights, and let the value start again from the next price."""
        self.scalars["count"], self.weights[:] = 0, 1 / len(self.weights)

    def call(self, *arguments: object) -> Call:
        """Return the call of the recursion, given those of its arguments that follow the filter's arrays."""
        return *self._kernel, (*self.arrays, *arguments)

    def score(self, rows: Rows) -> Floats:
        """Return each cell's log likelihood of these rows, given those since `restart`."""
        self._scores[:] = 0
        make(self.call(rows, 0.0, *_NO_TRADES, *_NOTHING_PUBLISHED))
        return self._scores.copy()

    def inherit(self, parents: Integers) -> None:
        """Give each cell the value's distributions that another had."""
        density = self.density
        self.density = density.reshape(-1, len(parents)).take(parents, axis=1).reshape(density.shape)

    def _density_rows(self) -> Singles:
        return self._memory[:, DENSITY : DENSITY + self.scalars["count"]].swapaxes(0, 1)

    @property
    def density(self) -> Singles:
        """The value's distribution in each lane: (nodes in use, lanes)."""
        return self._density_rows().reshape(-1, len(self.weights))

    @density.setter
    def density(self, saved: Singles) -> None:
        rows = self._density_rows()
        if len(saved) != len(rows):
            raise MisfitSnapshotError(f"has {len(saved)} nodes, not {len(rows)}")
        rows[:] = saved.reshape(rows.shape)

    def layout(self) -> Layout:
        """Return what a snapshot keeps. The window comes first, since the density needs its `count`."""
        nodes, lanes = self._settings.value_nodes, len(self.weights)
        return {
            "window": Record(
                self.record[list(WINDOW)],
                count=(0, nodes),
                spacing=(0, math.inf),
                **dict.fromkeys(("anchor", "origin", "last_level"), _POSITIONS),
            ),
            "density": Array(np.float32, node=UpTo(nodes), lane=lanes),
            "weights": Buffer(self.weights, lane=lanes),
        }

    def load(self, state: State) -> None:
        """Take over a saved state."""
        super().load(state)
        spacing = self.scalars["spacing"]
        if self.scalars["count"] and (math.frexp(spacing)[0] != 0.5 or spacing < 2.0 ** LOG2_SPACINGS[0]):
            raise MisfitSnapshotError(f"is {spacing}, not a usable power of two", "window.spacing")
