"""The value's lattice: a window of evenly spaced nodes that follows the posterior.

Node n stands for the values from n to n + 1 spacings above `anchor` − ½. The spacing is a power of two, so
a node never straddles a rounding boundary unless it holds several whole ticks, and the window can halve or
double its spacing without moving any mass across one.
"""

import math

from streamfilter.models.fm.arrays import FIRST, MEAN, TOTAL, VARIANCE, Filter, fill_lanes, lane_count
from streamfilter.numerics.compile import inline, subroutine, template
from streamfilter.numerics.elementary import ONE, ZERO, at_least, f32

FLOOR = f32(1e-15)  # of a node's probability, so that no product is subnormal and slow
_NEGLIGIBLE = 1e-8
FINEST = 1 / 32


@inline
def first_value(f: Filter) -> float:
    """The value at the middle of the window's first node."""
    s = f.scalars[0]
    return float(s.anchor - 0.5 + (s.origin + 0.5) * s.spacing)


@inline
def _wanted_spacing(f: Filter) -> float:
    """Half the value's usual step, within what rounding to ticks needs."""
    s = f.scalars[0]
    if s.chosen_spacing:
        return float(s.chosen_spacing)
    return float(max(FINEST, min(0.5 * s.typical_step, max(0.5, 0.2 * s.typical_step), 1.0)))


@inline
def _nodes_near(f: Filter, level: int, noise_reach: float) -> tuple[float, float]:
    """The first and last node from which noise could have made this price."""
    s = f.scalars[0]
    position = level - s.anchor
    return (position - noise_reach) // s.spacing, (position + 1 + noise_reach) // s.spacing


@inline
def span(f: Filter, level: int, noise_reach: float) -> float:
    """The length that holds both the window and a price's neighbourhood."""
    s = f.scalars[0]
    position = level - s.anchor
    top = max(position + 1 + noise_reach, (s.origin + s.count) * s.spacing)
    return float(top - min(position - noise_reach, s.origin * s.spacing))


@subroutine
def open_window(f: Filter, level: int, noise_reach: float, keep: bool) -> tuple[int, int]:
    """Lay a window round a price, with a flat prior for the value in `predicted`.

    To `keep` the density, the window also spans it. Return the density's place in the window and its length.
    """
    s, capacity = f.scalars[0], len(f.predicted)
    if not keep:
        s.anchor, s.origin, s.count, s.step = level, 0, 1, 0.0
        s.spacing = 2.0 ** math.floor(math.log2(1.5 * _wanted_spacing(f)))
    while span(f, level, noise_reach) / s.spacing + 2 > capacity:
        _coarsen(f)
    first, last = _nodes_near(f, level, noise_reach)
    origin, count = s.origin, s.count
    s.origin = min(int(first), origin)
    s.count = max(int(last) + 1, origin + count) - s.origin
    for node in range(s.count):
        fill_lanes(f.predicted[node], ONE)
    return origin - s.origin, count if keep else 0


@subroutine
def take_in_strays(f: Filter, start: int, count: int) -> None:
    """Mix `predicted`, where the value has strayed, with the density that was kept at `start`."""
    s, totals, stayed = f.scalars[0], f.work[TOTAL], f.work[FIRST]
    for lane in range(lane_count(f)):
        # The strays' total is scaled up instead of their nodes down.
        stray = max(f.strays[lane], 1e-15) if count else 1.0
        stayed[lane] = totals[lane] * (1 - stray) / stray
        totals[lane] /= stray
        f.strays[lane] = 0.0
    for node in range(count):
        for lane in range(lane_count(f)):
            f.predicted[start + node, lane] += stayed[lane] * f.density[node, lane]
    s.stray = 0.0


@subroutine
def plan_window(f: Filter, level: int, step_reach: float, noise_reach: float) -> tuple[int, int]:
    """Return the first and the number of the nodes that both the value and the noise can reach.

    The spacing changes first, if they would not fit or it no longer suits the value's steps.
    """
    s = f.scalars[0]
    wanted, capacity = _wanted_spacing(f), len(f.predicted)
    while True:
        steps = -(-step_reach // s.spacing)
        first, last = _nodes_near(f, level, noise_reach)
        first, last = max(first, s.origin - steps), min(last, s.origin + s.count - 1 + steps)
        count = max(last - first + 1, 0.0)
        if count > capacity or s.spacing < 0.6 * wanted:
            _coarsen(f)
        elif s.spacing > 1.5 * wanted and max(count, s.count) <= 0.4 * capacity:
            _refine(f)
        else:
            return (int(first), int(count)) if count else (s.origin, 0)


@subroutine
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
    s, density = f.scalars[0], f.density
    for node in range(2 * s.count - 1, -1, -1):
        for lane in range(lane_count(f)):
            density[node, lane] = f32(0.5) * density[node >> 1, lane]
    s.origin, s.count, s.spacing = 2 * s.origin, 2 * s.count, s.spacing / 2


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
