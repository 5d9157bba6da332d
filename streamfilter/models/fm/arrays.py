"""The filter's memory.

A lane is one parameter cell in one volatility state. It has a posterior weight, and a distribution of the
value given that cell and state. Lanes are the last axis of every array, so the loops over them vectorise.
Lengths are in ticks and times in seconds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from streamfilter.models.fm.hedge import SHARES
from streamfilter.numerics.compile import Floats, Integers, Singles, inline

# Rows of `coefficients`. The drift and the volatility are those at the reference price.
DRIFT, DRIFT_SLOPE, VOLATILITY, VOLATILITY_SLOPE, TRADE_SD, RHO, DECAY = range(7)
SWITCH_RATE, LOG_RATE, RATE_SLOPE, ALPHA, BETA, COEFFICIENTS = range(7, 13)
# Rows of `work`, which carries nothing from one trade to the next.
MEAN, VARIANCE, STEP_MEAN, STEP_VARIANCE, STEP_REACH, LIKELIHOOD, TOTAL = range(7)
BOUNDARY_SHARE, FIRST, SECOND, THIRD, WORK = range(7, 12)
# Rows of `tally`: prices in α's class, in β's class, and all prices. The first two also index `moves`.
TALLY_ROWS = ("alpha", "beta", "all")
ALPHA_CLASS, BETA_CLASS, ALL_PRICES = range(len(TALLY_ROWS))
# Its columns. A block of trades ends when the value has travelled far enough to forget its residue.
TALLY_COLUMNS = ("count", "in_block", "squares", "products")
PRICES, IN_BLOCK, SQUARES, PRODUCTS = range(len(TALLY_COLUMNS))

FORECAST_NODES = 512
VECTOR = 64  # cells come in multiples of this, so that no loop has a slow remainder

# The scalars that a snapshot keeps of any filter.
WINDOW = {
    "anchor": np.int64,  # the price level from which nodes are numbered
    "origin": np.int64,  # the number of the window's first node
    "count": np.int64,  # nodes in use
    "last_level": np.int64,
    "spacing": np.float64,  # between nodes: a power of two
}
# Those that it also keeps of the filter that publishes.
PUBLISHING = {
    "seen": np.int64,  # trades in all
    "age": np.int64,  # trades since the parameter cells were last revised
    "jumps": np.int64,  # that left the window behind
    "tick_size": np.float64,  # 0 until the first trade
    "ess": np.float64,
    "value": np.float64,
    "evidence": np.float64,  # the log marginal likelihood
    "owed": np.float64,  # what corrections have added to it, and has yet to be published
    "alpha": np.float64,  # with beta, the tally's estimate or the posterior mean
    "beta": np.float64,
    "block_start": np.float64,  # the value when the tally's open block began
    "recent_trades": np.float64,  # with recent_seconds, fading sums whose ratio is the rate of trading
    "recent_seconds": np.float64,
}
# Those that follow from the settings and the rest of the state.
_DERIVED = {
    "states": np.int64,  # of volatility
    "timed": np.int64,  # whether waiting times are observations
    "counting": np.int64,  # whether α and β come from the tally
    "max_age": np.int64,
    "pause_at": np.int64,  # a count of trades at which to return to Python
    "chosen_spacing": np.float64,  # the user's, or 0
    "jump_probability": np.float64,
    "reference": np.float64,  # the first price
    "min_ess": np.float64,
    "tally_kept": np.float64,  # the share of the tally that survives a trade
}
SCALARS = np.dtype([*WINDOW.items(), *PUBLISHING.items(), *_DERIVED.items()])


class Filter(NamedTuple):
    """Everything that the kernels read and write."""

    scalars: Any  # one record of SCALARS
    density: Singles  # (nodes, lanes); each column sums to one
    weights: Floats  # (lanes,), with the volatility state as the slower index; they sum to one
    base: Floats  # (cells,) the weights when the cells were laid
    coefficients: Singles  # (COEFFICIENTS, lanes)
    moves: Floats  # (classes, residues, moves); see `clustering.move_table`
    classes: Floats  # (classes, 2); see `clustering.class_table`
    tally: Floats  # (TALLY_ROWS, TALLY_COLUMNS)
    hedge_weights: Floats  # (shares,) the probability of each of `hedge.SHARES`
    unhedged: Floats  # (outcomes,) the last forecast before it was mixed
    edges: Integers  # (outcomes − 1,) the largest change in ticks of each outcome but the last
    # Scratch
    scores: Floats  # (cells,) the log likelihood of the trades that were last scored
    predicted: Singles  # like `density`
    taps: Singles  # (2 × nodes, VECTOR) the probabilities of the value's steps
    work: Singles  # (WORK, lanes)
    lines: Singles  # (2, enough) for the forecast
    sums: Floats  # (4, enough)


@inline
def lane_count(f: Filter) -> int:
    """The number of lanes, in a form that shows the compiler that it is a multiple of VECTOR."""
    return len(f.weights) & -VECTOR


@inline
def cell_count(f: Filter) -> int:
    """The number of cells, likewise."""
    return len(f.base) & -VECTOR


@inline
def fill_lanes(row: Singles, value: float) -> None:
    """Set every lane of a row."""
    for lane in range(len(row) & -VECTOR):
        row[lane] = value


def aligned_zeros(rows: int, columns: int) -> Singles:
    """Return float32 zeros that start on a cache line, where vector loads are twice as fast."""
    spare = np.zeros(rows * columns + 16, dtype=np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + rows * columns].reshape(rows, columns)


def allocate(
    nodes: int, cells: int, states: int, moves: Floats, classes: Floats, bins: tuple[int, ...]
) -> Filter:
    """Return a filter of this size, before any trade."""
    lanes, outcomes = cells * states, 2 * len(bins) + 1
    line = (FORECAST_NODES + nodes) // VECTOR * VECTOR + 6 * VECTOR
    return Filter(
        scalars=np.zeros(1, dtype=SCALARS),
        density=aligned_zeros(nodes, lanes),
        weights=np.zeros(lanes),
        base=np.zeros(cells),
        coefficients=aligned_zeros(COEFFICIENTS, lanes),
        moves=moves,
        classes=classes,
        tally=np.zeros((len(TALLY_ROWS), len(TALLY_COLUMNS))),
        hedge_weights=np.full(len(SHARES), 1 / len(SHARES)),
        unhedged=np.full(outcomes, 1 / outcomes),
        edges=np.array([-edge for edge in reversed(bins)] + [edge - 1 for edge in bins], dtype=np.int64),
        scores=np.zeros(cells),
        predicted=aligned_zeros(nodes, lanes),
        taps=aligned_zeros(2 * nodes, VECTOR),
        work=aligned_zeros(WORK, lanes),
        lines=aligned_zeros(2, line),
        sums=np.zeros((4, line)),
    )


def filter_bytes(nodes: int, lanes: int, scratch: bool = True) -> int:
    """Return about how much memory `allocate` takes, with or without the scratch."""
    own = lanes * (4 * (nodes + COEFFICIENTS) + 24)
    return own + scratch * (4 * lanes * (nodes + WORK) + 8 * VECTOR * nodes + 40 * (nodes + 1024))
