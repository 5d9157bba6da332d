"""Systematic resampling: of one weighted cloud, and of many small sorted filters side by side."""

from functools import cache

import numpy as np

from streamfilter.numerics.compile import Floats, Integers, Singles, subroutine
from streamfilter.numerics.elementary import ZERO, at_least, at_most, f32, i32


def resample(weights: Floats, generator: np.random.Generator) -> Integers:
    """Return each new particle's ancestor. A particle of weight w has ⌊Nw⌋ or ⌈Nw⌉ children."""
    cumulative = np.cumsum(weights)
    points = (np.arange(len(weights)) + generator.random()) * (cumulative[-1] / len(weights))
    ancestors: Integers = np.searchsorted(cumulative[:-1], points, side="right")
    return ancestors


def effective_size(weights: Floats) -> float:
    """The effective sample size, (Σw)² / Σw²."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


@cache
def sorting_network(size: int) -> Integers:
    """Return the (comparisons, 2) pairs of Batcher's merge exchange, which sort `size` rows."""
    pairs = []
    top = 1 << max(size - 1, 1).bit_length() - 1
    block = top
    while block:
        reach, remainder, gap = top, 0, block
        while True:
            pairs += [(row, row + gap) for row in range(size - gap) if row & block == remainder]
            if reach == block:
                break
            reach, remainder, gap = reach // 2, block, reach - block
        block //= 2
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


@subroutine
def sort_columns(values: Singles, network: Integers) -> None:
    """Sort each column of `values` (rows, lanes). A fixed network has no branches, so lanes vectorise."""
    for pair in range(len(network)):
        first, second = values[network[pair, 0]], values[network[pair, 1]]
        for lane in range(len(first)):
            a, b = first[lane], second[lane]
            first[lane], second[lane] = at_most(a, b), at_least(b, a)


@subroutine
def resample_columns(values: Singles, edges: Singles, chosen: Singles) -> None:
    """Resample each sorted column of `values` (rows, lanes) into `chosen` (rows + 1, lanes).

    `edges[i]` is rows × the cumulative weight of the first i + 1 particles, plus the lane's uniform. Its
    integer part is where particle i + 1's children begin. Marking those places and carrying the
    maximum down fills in the rest, in time linear in the rows.
    """
    rows, lanes = values.shape
    for row in range(rows):
        for lane in range(lanes):
            chosen[row, lane] = values[0, lane]
    for row in range(1, rows):
        for lane in range(lanes):
            place = i32(at_most(at_least(edges[row - 1, lane], ZERO), f32(rows)))
            chosen[np.uint32(place), lane] = values[row, lane]
    for row in range(1, rows):
        above, here = chosen[row - 1], chosen[row]
        for lane in range(lanes):
            here[lane] = at_least(here[lane], above[lane])
