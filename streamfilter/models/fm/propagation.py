"""What happens to the value between two trades: the propagation equation (26).

While the value's variance over a wait is small beside a squared spacing, its step is one Euler step of the
birth and death chain (19). Beyond that the paper repeats Euler steps; we take their limit, a Gaussian
sampled at the nodes, so that no wait costs more than nodes² operations a lane. In between, the Gaussian
gives the steps of two nodes or more, and an Euler step makes up the mean and the variance. So the
likelihood is smooth in the parameters. Drift and volatility are those at the lane's mean value.
"""

import math

from streamfilter.models.fm.arrays import (
    DENSITY,
    DRIFT,
    DRIFT_SLOPE,
    STEP_MEAN,
    STEP_VARIANCE,
    TRADE_SD,
    VOLATILITY,
    VOLATILITY_SLOPE,
    Scalars,
)
from streamfilter.models.fm.lanes import (
    Block,
    Lanes,
    at_least,
    at_most,
    exp,
    largest,
    magnitude,
    nearest,
    same,
    sqrt,
    where,
)
from streamfilter.models.fm.window import FLOOR, first_value
from streamfilter.numerics.compile import inline, subroutine

_SAMPLED_WELL = 0.8  # a variance in nodes, from which a Gaussian keeps its moments when sampled at them
_STEP_SDS = 7.0  # beyond which a jump is far likelier
_GAUSSIAN_PEAK = 1 / math.sqrt(2 * math.pi)
_LONGEST_STEP = 1e12
_NEAR_SDS = 3.0
_LEAST_FACTOR = 1e-18  # so that no product of two is subnormal and slow


@inline
def _relative_growth(x: Lanes) -> Lanes:
    """(exp(x) − 1) / x."""
    return where(magnitude(x) < 0.03, 1 + x * (0.5 + x * (1 / 6)), (exp(x) - 1) / x)


@subroutine
def value_moments(s: Scalars, block: Block) -> tuple[Lanes, Lanes]:
    """Return the value's mean and variance in each lane. The mean is measured from `first_value`."""
    mean = square = same(0.0)
    for node in range(s.count):
        moment = node * s.spacing * block[DENSITY + node]
        mean += moment
        square += node * s.spacing * moment
    return mean, at_least(square - mean * mean, 0.0)


@subroutine
def measure_step(s: Scalars, block: Block, wait: float) -> None:
    """Write the mean and the variance of each lane's step over a wait."""
    mean, variance = block[DRIFT] * wait, block[VOLATILITY] * block[VOLATILITY] * wait
    if s.sloped:
        value, spread = value_moments(s, block)
        distance, exponent = value + (first_value(s) - s.reference), at_most(block[DRIFT_SLOPE] * wait, 1.0)
        mean = (block[DRIFT] + block[DRIFT_SLOPE] * distance) * wait * _relative_growth(exponent)
        volatility = block[VOLATILITY] + block[VOLATILITY_SLOPE] * distance
        # Mean reversion also draws the lane's own spread together.
        variance = (volatility * volatility * wait + 2 * exponent * spread) * _relative_growth(2 * exponent)
    block[STEP_MEAN] = at_most(at_least(mean, -_LONGEST_STEP), _LONGEST_STEP)
    variance += block[TRADE_SD] * block[TRADE_SD]
    block[STEP_VARIANCE] = at_most(at_least(variance, 0.0), _LONGEST_STEP * _LONGEST_STEP)


@inline
def step_reach(block: Block) -> float:
    """How far the step can take the value of any lane."""
    return float(largest(magnitude(block[STEP_MEAN]) + _STEP_SDS * sqrt(block[STEP_VARIANCE])))


@inline
def _gaussian(distance: Lanes, precision: Lanes) -> Lanes:
    z = distance * precision
    return _GAUSSIAN_PEAK * precision * exp(-0.5 * z * z)


@subroutine
def _sample_gaussian(taps: Block, mean: Lanes, precision: Lanes, longest: int, count: int) -> None:
    """Write its density at `count` steps, from the `longest` down.

    Outwards from the step of 0, each follows from the last by a ratio, and the ratios fall geometrically.
    That is far cheaper than exponentials, but cannot climb out of a tail to a distant mean.
    """
    middle, curvature = min(max(longest, 0), count), precision * precision
    is_far, fall = largest(magnitude(mean) * precision) >= _NEAR_SDS, exp(-1.0 * curvature)
    density = ratio = same(0.0)
    for done in range(count):
        row, side = (middle - 1 - done, -1) if done < middle else (done, 1)
        if is_far or not done or done == middle:
            away = longest - row - mean
            density, ratio = _gaussian(away, precision), exp((side * away - 0.5) * curvature)
        taps[row + 1] = density + FLOOR
        density, ratio = density * ratio + _LEAST_FACTOR, ratio * fall + _LEAST_FACTOR


@subroutine
def _fill_taps(taps: Block, mean: Lanes, variance: Lanes, longest: int, count: int) -> None:
    """Write the probabilities of `count` steps, in nodes, from the `longest` down, between zeros."""
    precision, is_short = 1 / sqrt(at_least(variance, 0.01)), variance < _SAMPLED_WELL
    taps[0] = taps[count + 1] = taps[count + 2] = taps[count + 3] = 0.0
    _sample_gaussian(taps, mean, precision, longest, count)
    if not largest(where(is_short, 1.0, 0.0)):
        return
    # What is left of the mass and of two moments about the centre, after the steps of two nodes or more.
    centre = nearest(mean)
    rest = mean - centre
    mass, first, second = same(1.0), rest, variance + rest * rest
    for length in range(2, 6):
        up, down = _gaussian(length - rest, precision), _gaussian(length + rest, precision)
        mass -= up + down
        first -= length * (up - down)
        second -= length * length * (up + down)
    either, furthest = at_least(second, magnitude(first)), int(largest(magnitude(centre))) + 1
    death, stay, birth = 0.5 * (either - first), mass - either, 0.5 * (either + first)
    for row in range(max(longest - furthest, 0), min(longest + furthest + 1, count)):
        away = where(is_short, longest - row - centre, 2.0)
        short = at_least(where(away < 0.0, death, where(away < 0.5, stay, birth)), FLOOR)
        taps[row + 1] = where(magnitude(away) < 1.5, short, taps[row + 1])


@subroutine
def propagate(s: Scalars, block: Block, predicted: Block, taps: Block, first: int, count: int) -> None:
    """Write in `predicted` the value's distribution after its step, at `count` nodes from `first`."""
    shift, reach, per_tick = first - s.origin, math.ceil(step_reach(block) / s.spacing), 1 / s.spacing
    longest = min(reach, shift + count - 1)
    steps = max(longest - max(-reach, shift - s.count + 1) + 1, 0)
    _fill_taps(
        taps, block[STEP_MEAN] * per_tick, block[STEP_VARIANCE] * (per_tick * per_tick), longest, steps
    )
    floor = FLOOR if abs(shift) < 2 * s.nodes else 0.0  # further off, even the floor would outweigh a jump
    # Four nodes at a time share their loads, which are what the time goes on.
    for target in range(0, count, 4):
        lag = longest - shift - target + 1  # a source node's tap is this far after it
        start, end = max(0, 1 - lag), min(s.count, steps + 4 - lag)
        first_mass = second_mass = third_mass = fourth_mass = same(floor)
        place = min(start + lag, steps + 4)
        tap, second_tap, third_tap = taps[place - 1], taps[max(place - 2, 0)], taps[max(place - 3, 0)]
        for node in range(start, end):
            mass = block[DENSITY + node]
            fourth_mass += mass * third_tap
            third_mass += mass * second_tap
            second_mass += mass * tap
            tap, second_tap, third_tap = taps[node + lag], tap, second_tap
            first_mass += mass * tap
        predicted[target], predicted[target + 1] = first_mass, second_mass
        predicted[target + 2], predicted[target + 3] = third_mass, fourth_mass
