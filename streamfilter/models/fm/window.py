"""The value's lattice: a window of evenly spaced nodes that follows the posterior.

Node n stands for the values from n to n + 1 spacings above `anchor` − ½. The spacing is a power of two, so
a node never straddles a rounding boundary unless it holds several whole ticks, and the window can halve or
double its spacing without moving any mass across one.

Where the nodes lie, and how far from the price the window may reach, follow from the trades alone. The lanes
only decide which negligible ends to leave out. So a cell's likelihood does not depend on the other cells.
"""

from streamfilter.models.fm.arrays import MEAN, TOTAL, VARIANCE, Filter, fill_lanes, lane_count
from streamfilter.models.fm.rows import LOG2_SPACINGS
from streamfilter.numerics.compile import inline, subroutine, template
from streamfilter.numerics.elementary import ONE, ZERO, at_least, f32

FLOOR = f32(1e-15)  # of a node's probability, so that no product is subnormal and slow
_NEGLIGIBLE = 1e-11  # real prices do reach the tails, so they are kept until a jump is far likelier
_COARSEST = 2 ** LOG2_SPACINGS[1]


@inline
def first_value(f: Filter) -> float:
    """The value at the middle of the window's first node."""
    s = f.scalars[0]
    return float(s.anchor - 0.5 + (s.origin + 0.5) * s.spacing)


@inline
def nodes_of_tick(f: Filter, level: int) -> tuple[int, int]:
    """The first and last node that a value in this tick can be at."""
    s = f.scalars[0]
    first = int((level - s.anchor) // s.spacing)
    return first, first + min(int(max(1 / s.spacing, 1.0)), len(f.predicted)) - 1


@inline
def _nodes_near(f: Filter, level: int) -> tuple[int, int]:
    """The first and last node of the widest window round this price."""
    first, last = nodes_of_tick(f, level)
    reach = (len(f.predicted) - (last - first + 1)) // 2
    return first - reach, last + reach


@subroutine
def open_window(f: Filter, level: int) -> None:
    """Lay a window round a price, with a flat prior for the value in `predicted`."""
    s = f.scalars[0]
    s.anchor = level - level % _COARSEST
    first, last = _nodes_near(f, level)
    s.origin, s.count = first, last - first + 1
    for node in range(s.count):
        fill_lanes(f.predicted[node], ONE)


@subroutine
def plan_window(f: Filter, level: int, step_reach: float) -> tuple[int, int]:
    """Return the first and the number of the nodes that the value may be at, given this price.

    They span what a step can reach within the widest window, and the price's tick, where a jump lands.
    """
    s = f.scalars[0]
    steps = int(-(-step_reach // s.spacing))
    first, last = _nodes_near(f, level)
    first, last = max(first, s.origin - steps), min(last, s.origin + s.count - 1 + steps)
    landing_first, landing_last = nodes_of_tick(f, level)
    if first > last:
        first, last, s.jumps = landing_first, landing_last, s.jumps + 1
    first, last = min(first, landing_first), max(last, landing_last)
    return first, last - first + 1


@subroutine
def respace(f: Filter, spacing: float) -> None:
    """Bring the density to this spacing."""
    s = f.scalars[0]
    if not s.count:
        s.spacing = spacing
    while s.spacing < spacing:
        _coarsen(f)
    while s.spacing > spacing:
        _refine(f)


@template
def _coarsen(f: Filter) -> None:
    s, density = f.scalars[0], f.density
    for node in range(1, s.count):
        target = ((s.origin + node) >> 1) - (s.origin >> 1)
        kept = f32((s.origin + node) & 1)
        for lane in range(lane_count(f)):
            density[target, lane] = kept * density[target, lane] + density[node, lane]
    s.count = ((s.origin + s.count - 1) >> 1) - (s.origin >> 1) + 1
    s.origin, s.spacing = s.origin >> 1, 2 * s.spacing


@template
def _refine(f: Filter) -> None:
    """Halve the nodes that are nearest the last price, as many as will fit."""
    s, density, halves = f.scalars[0], f.density, f.predicted
    count = min(s.count, len(density) // 2)
    first, last = nodes_of_tick(f, s.last_level)
    start = min(max((first + last + 1 - count) // 2 - s.origin, 0), s.count - count)
    for node in range(2 * count):
        for lane in range(lane_count(f)):
            halves[node, lane] = f32(0.5) * density[start + (node >> 1), lane]
    for node in range(2 * count):
        for lane in range(lane_count(f)):
            density[node, lane] = halves[node, lane]
    s.origin, s.count, s.spacing = 2 * (s.origin + start), 2 * count, s.spacing / 2


@template
def _is_negligible(f: Filter, node: int) -> bool:
    mass = ZERO
    for lane in range(lane_count(f)):
        mass += f.predicted[node, lane] * f.work[TOTAL, lane]
    return bool(mass < _NEGLIGIBLE * lane_count(f))


@subroutine
def settle(f: Filter) -> None:
    """Make `predicted` over its lanes' totals the density, less the ends that no lane needs."""
    s, predicted, density, scale = f.scalars[0], f.predicted, f.density, f.work[TOTAL]
    for lane in range(lane_count(f)):
        scale[lane] = ONE / scale[lane]
    start, stop = 0, s.count
    while start < stop - 1 and _is_negligible(f, start):
        start += 1
    while start < stop - 1 and _is_negligible(f, stop - 1):
        stop -= 1
    s.origin, s.count = s.origin + start, stop - start
    for node in range(stop - start):
        for lane in range(lane_count(f)):
            density[node, lane] = at_least(predicted[start + node, lane] * scale[lane], FLOOR)


@subroutine
def measure_lanes(f: Filter) -> None:
    """Find the value's MEAN, from `first_value`, and its VARIANCE in each lane."""
    s, density, mean, variance = f.scalars[0], f.density, f.work[MEAN], f.work[VARIANCE]
    fill_lanes(f.work[MEAN], ZERO)
    fill_lanes(f.work[VARIANCE], ZERO)
    for node in range(s.count):
        offset = f32(node * s.spacing)
        for lane in range(lane_count(f)):
            moment = offset * density[node, lane]
            mean[lane] += moment
            variance[lane] += offset * moment
    for lane in range(lane_count(f)):
        variance[lane] = at_least(variance[lane] - mean[lane] * mean[lane], ZERO)
