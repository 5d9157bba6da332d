"""The filter's memory.

A lane is one parameter cell in one volatility state. It has a posterior weight, and a distribution of the
value given that cell and state. Lanes are the last axis of every array, so the loops over them vectorise.
Lengths are in ticks and times in seconds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from streamfilter.models.fm.hedge import new_hedge
from streamfilter.numerics.compile import Floats, Integers, Singles, inline

# Rows of `coefficients`. The drift and the volatility are those at the reference price.
DRIFT, DRIFT_SLOPE, VOLATILITY, VOLATILITY_SLOPE, TRADE_SD, RHO, DECAY = range(7)
SWITCH_RATE, LOG_RATE, RATE_SLOPE, ALPHA, BETA, COEFFICIENTS = range(7, 13)
# Rows of `work`, which carries nothing from one trade to the next.
MEAN, VARIANCE, STEP_MEAN, STEP_VARIANCE, STEP_REACH, LIKELIHOOD, TOTAL = range(7)
FIRST, SECOND, THIRD, WORK = range(7, 11)

FORECAST_NODES = 512
VECTOR = 64  # cells come in multiples of this, so that no loop has a slow remainder

_INTEGERS = (
    "anchor",  # the price level from which nodes are numbered
    "origin",  # the number of the window's first node
    "count",  # nodes in use
    "last_level",
    "states",  # of volatility
    "timed",  # whether waiting times are observations
    "counting",  # whether α and β come from the tally
    "seen",  # trades in all
    "age",  # trades since the parameter cells were last revised
    "max_age",
    "rerun_at",  # the count of trades at which the history is next run again
    "jumps",  # that left the window behind
)
_REALS = (
    "spacing",  # between nodes: a power of two
    "chosen_spacing",  # the user's, or 0
    "step",  # the sd of the value's move since the last trade
    "typical_step",  # its recent mean
    "jump_probability",
    "stray",  # the posterior mean of `strays`
    "reference",  # the first price
    "tick_size",
    "ess",
    "min_ess",
    "value",
    "evidence",  # the log marginal likelihood
    "owed",  # what a rerun has added to it, and has yet to be published
    "alpha",  # with beta, the tally's estimate or the posterior mean
    "beta",
)
SCALARS = np.dtype([(name, np.int64) for name in _INTEGERS] + [(name, np.float64) for name in _REALS])


class Filter(NamedTuple):
    """Everything that the kernels read and write."""

    scalars: Any  # one record of SCALARS
    density: Singles  # (nodes, lanes); each column sums to one
    weights: Floats  # (lanes,), with the volatility state as the slower index; they sum to one
    strays: Floats  # (lanes,) the probability that the value has jumped, and `density` does not yet show it
    base: Floats  # (cells,) the weights when the cells were laid
    coefficients: Singles  # (COEFFICIENTS, lanes)
    moves: Floats  # see `clustering.move_table`
    tally: Floats  # see `clustering.new_tally`
    hedge: Floats  # see `hedge.new_hedge`
    edges: Integers  # the largest change in ticks of each outcome but the last
    # Scratch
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
def fill(row: Singles, value: float) -> None:
    """Set every lane of a row."""
    for lane in range(len(row) & -VECTOR):
        row[lane] = value


def aligned_zeros(rows: int, columns: int) -> Singles:
    """Return float32 zeros that start on a cache line, where vector loads are twice as fast."""
    spare = np.zeros(rows * columns + 16, dtype=np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + rows * columns].reshape(rows, columns)


def allocate(
    nodes: int, cells: int, states: int, moves: Floats, tally: Floats, bins: tuple[int, ...]
) -> Filter:
    """Return a filter of this size, all zeros."""
    lanes = cells * states
    line = (FORECAST_NODES + nodes) // VECTOR * VECTOR + 6 * VECTOR
    return Filter(
        np.zeros(1, dtype=SCALARS),
        aligned_zeros(nodes, lanes),
        np.zeros(lanes),
        np.zeros(lanes),
        np.zeros(cells),
        aligned_zeros(COEFFICIENTS, lanes),
        moves,
        tally,
        new_hedge(2 * len(bins) + 1),
        np.array([-edge for edge in reversed(bins)] + [edge - 1 for edge in bins], dtype=np.int64),
        aligned_zeros(nodes, lanes),
        aligned_zeros(2 * nodes, VECTOR),
        aligned_zeros(WORK, lanes),
        aligned_zeros(2, line),
        np.zeros((4, line)),
    )


def filter_bytes(nodes: int, lanes: int) -> int:
    """Return about how much memory `allocate` takes."""
    return lanes * (4 * (2 * nodes + COEFFICIENTS + WORK) + 24) + 8 * VECTOR * nodes + 40 * (nodes + 1024)
