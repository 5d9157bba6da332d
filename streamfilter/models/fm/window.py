"""The value's lattice: a window of evenly spaced nodes that follows the posterior.

Node n stands for the values from n to n + 1 spacings above `anchor` − ½. The spacing is a power of two, so
a node never straddles a rounding boundary unless it holds several whole ticks, and the window can halve or
double its spacing without moving any mass across one.

Where the nodes lie, and how far from the price the window may reach, follow from the trades alone. The lanes
only decide which negligible ends to leave out. So a cell's likelihood does not depend on the other cells.
"""

import math

from streamfilter.models.fm.arrays import DENSITY, TOTAL, Scalars
from streamfilter.models.fm.lanes import WIDTH, Block, block_of, same, total
from streamfilter.models.fm.rows import LOG2_SPACINGS
from streamfilter.numerics.compile import Singles, inline, subroutine

# Of a node's probability, so that no product is subnormal and slow. Floors are added: taking the larger would
# put a kink into the likelihood of a far print, which no surface could follow.
FLOOR = 1e-15
_NEGLIGIBLE = 1e-11  # real prices do reach the tails, so they are kept until a jump is far likelier
_COARSEST = 2 ** LOG2_SPACINGS[1]


@inline
def first_value(s: Scalars) -> float:
    """The value at the middle of the window's first node."""
    return float(s.anchor - 0.5 + (s.origin + 0.5) * s.spacing)


@inline
def nodes_of_tick(s: Scalars, level: int) -> tuple[int, int]:
    """The first and last node that a value in this tick can be at."""
    first = math.floor((level - s.anchor) / s.spacing)
    return first, first + min(math.ceil(1 / s.spacing), s.nodes) - 1


@subroutine
def plan_window(s: Scalars, level: int, step_reach: float) -> tuple[int, int]:
    """Return the first and the number of the nodes that the value may be at, given this price.

    They span what a step can reach within the widest window, and the price's tick, where a jump lands.
    """
    if not s.count:
        s.anchor = level & -_COARSEST
    landing_first, landing_last = nodes_of_tick(s, level)
    reach = (s.nodes - (landing_last - landing_first + 1)) >> 1
    first, last = landing_first - reach, landing_last + reach
    if s.count:
        steps = math.ceil(step_reach / s.spacing)
        first, last = max(first, s.origin - steps), min(last, s.origin + s.count - 1 + steps)
        if first > last:
            first, last, s.jumps = landing_first, landing_last, s.jumps + 1
    first = min(first, landing_first)
    return first, max(last, landing_last) - first + 1


@subroutine
def coarsen(s: Scalars, memory: Singles) -> None:
    """Double the spacing."""
    for index in range(len(memory)):
        density = block_of(memory, index, DENSITY)
        for node in range(1, s.count):
            target = ((s.origin + node) >> 1) - (s.origin >> 1)
            density[target] = ((s.origin + node) & 1) * density[target] + density[node]
    s.count = ((s.origin + s.count - 1) >> 1) - (s.origin >> 1) + 1
    s.origin, s.spacing = s.origin >> 1, 2 * s.spacing


@subroutine
def refine(s: Scalars, memory: Singles, spare: Block) -> None:
    """Halve the nodes that are nearest the last price, as many as will fit."""
    count = min(s.count, s.nodes >> 1)
    first, last = nodes_of_tick(s, s.last_level)
    start = min(max(((first + last + 1 - count) >> 1) - s.origin, 0), s.count - count)
    for index in range(len(memory)):
        density = block_of(memory, index, DENSITY)
        for node in range(count):
            spare[node] = 0.5 * density[start + node]
        for node in range(2 * count):
            density[node] = spare[node >> 1]
    s.origin, s.count, s.spacing = 2 * (s.origin + start), 2 * count, s.spacing / 2


@subroutine
def settle(s: Scalars, memory: Singles) -> None:
    """Divide each lane's density by its TOTAL, and leave out the ends that no lane needs."""
    start, last = s.count - 1, 0
    for index in range(len(memory)):
        block, density = block_of(memory, index, 0), block_of(memory, index, DENSITY)
        scale, low, high = same(1 / WIDTH) / block[TOTAL], 0, s.count - 1
        while low < start and total(density[low] * scale) < _NEGLIGIBLE:
            low += 1
        while high > last and total(density[high] * scale) < _NEGLIGIBLE:
            high -= 1
        start, last = low, high
    s.origin, s.count = s.origin + start, max(last - start, 0) + 1
    for index in range(len(memory)):
        scale, density = 1 / block_of(memory, index, 0)[TOTAL], block_of(memory, index, DENSITY)
        for node in range(s.count):
            density[node] = density[start + node] * scale + FLOOR
