"""What happens between two trades: the propagation equation (26), and theorem 1's trading intensity.

While the value's variance over a wait is small beside a squared spacing, its step is one Euler step of the
birth and death chain (19). Beyond that the paper repeats Euler steps; we take their limit, a Gaussian
sampled at the nodes, so that no wait costs more than nodes² operations a lane. In between, the Gaussian
gives the steps of two nodes or more, and an Euler step makes up the mean and the variance. So the
likelihood is smooth in the parameters. Drift and volatility are those at the lane's mean value.
"""

import math

import numpy as np

from streamfilter.models.fm.arrays import (
    DRIFT,
    DRIFT_SLOPE,
    FIRST,
    LIKELIHOOD,
    LOG_RATE,
    MEAN,
    RATE_SLOPE,
    SECOND,
    STEP_MEAN,
    STEP_REACH,
    STEP_VARIANCE,
    SWITCH_RATE,
    THIRD,
    TOTAL,
    TRADE_SD,
    VARIANCE,
    VECTOR,
    VOLATILITY,
    VOLATILITY_SLOPE,
    Filter,
    cell_count,
    fill_lanes,
    lane_count,
)
from streamfilter.models.fm.convolution import add_products
from streamfilter.models.fm.window import FLOOR, first_value
from streamfilter.numerics.compile import Singles, inline, subroutine, template
from streamfilter.numerics.elementary import HALF, ONE, ZERO, Single, at_least, at_most, clip, exp, f32, i32
from streamfilter.numerics.intrinsics import bits_of, from_bits

_SAMPLED_WELL = f32(0.8)  # a variance in nodes, from which a Gaussian keeps its moments when sampled at them
_STEP_SDS = f32(7)  # beyond which a jump is far likelier
_GAUSSIAN_PEAK = f32(1 / math.sqrt(2 * math.pi))
_LONGEST_STEP = f32(1e12)


@inline
def _relative_growth(x: Single) -> Single:
    """(exp(x) − 1) / x."""
    return ONE + x * (HALF + x * f32(1 / 6)) if abs(x) < f32(0.03) else (exp(x) - ONE) / x


@inline
def _largest(row: Singles) -> float:
    """Positive floats sort as their bits do, and a maximum of integers vectorises."""
    bits = i32(0)
    for lane in range(len(row) & -VECTOR):
        bits = max(bits, bits_of(row[lane]))
    return float(from_bits(bits))


@subroutine
def measure_steps(f: Filter, wait: float) -> float:
    """From the lanes' moments, find their steps' over a wait. Return how far any lane's value can go."""
    s, table, work = f.scalars[0], f.coefficients, f.work
    start, seconds = f32(first_value(f) - s.reference), f32(wait)
    for lane in range(lane_count(f)):
        distance, slope = start + work[MEAN, lane], table[DRIFT_SLOPE, lane]
        exponent = at_most(slope * seconds, ONE)
        drift = table[DRIFT, lane] + slope * distance
        work[STEP_MEAN, lane] = clip(drift * seconds * _relative_growth(exponent), _LONGEST_STEP)
        volatility = table[VOLATILITY, lane] + table[VOLATILITY_SLOPE, lane] * distance
        # Mean reversion also draws the lane's own spread together.
        diffused = volatility * volatility * seconds + f32(2) * exponent * work[VARIANCE, lane]
        variance = diffused * _relative_growth(f32(2) * exponent) + table[TRADE_SD, lane] ** 2
        work[STEP_VARIANCE, lane] = at_most(at_least(variance, ZERO), _LONGEST_STEP * _LONGEST_STEP)
    for lane in range(lane_count(f)):
        work[STEP_REACH, lane] = abs(work[STEP_MEAN, lane]) + _STEP_SDS * np.sqrt(work[STEP_VARIANCE, lane])
    return _largest(work[STEP_REACH])


@inline
def euler_step(mean: Single, variance: Single) -> tuple[Single, Single, Single]:
    """The nearest whole step, and the probabilities of a death and of a birth from there."""
    centre = np.rint(mean)
    rest = mean - centre
    either = at_least(variance + rest * rest, abs(rest))
    return centre, HALF * (either - rest), HALF * (either + rest)


@inline
def _gaussian(distance: Single, precision: Single) -> Single:
    z = distance * precision
    return _GAUSSIAN_PEAK * precision * exp(at_least(-HALF * z * z, f32(-40)))


@inline
def _tail_pair(steps: Single, rest: Single, precision: Single) -> tuple[Single, Single, Single]:
    """What the Gaussian's steps of this length, up and down, add to the mass and the first two moments."""
    up, down = _gaussian(steps - rest, precision), _gaussian(steps + rest, precision)
    return up + down, steps * (up - down), steps * steps * (up + down)


@inline
def _short_steps(rest: Single, variance: Single, precision: Single) -> tuple[Single, Single, Single]:
    """The probabilities of a death, of no move and of a birth that, with the tails, give a mean of `rest`."""
    two, three = _tail_pair(f32(2), rest, precision), _tail_pair(f32(3), rest, precision)
    four, five = _tail_pair(f32(4), rest, precision), _tail_pair(f32(5), rest, precision)
    mean = rest - (two[1] + three[1] + four[1] + five[1])
    either = at_least(variance + rest * rest - (two[2] + three[2] + four[2] + five[2]), abs(mean))
    stay = ONE - either - (two[0] + three[0] + four[0] + five[0])
    return HALF * (either - mean), stay, HALF * (either + mean)


@template
def _fill_taps(f: Filter, block: int, longest: int, count: int) -> None:
    """Write for a block of lanes the probabilities of `count` steps, in nodes, from the `longest` down."""
    per_tick, precisions = f32(1 / f.scalars[0].spacing), f.work[FIRST]
    means, variances = f.work[STEP_MEAN, block:], f.work[STEP_VARIANCE, block:]
    deaths, stays, births = f.work[SECOND], f.work[THIRD], f.work[LIKELIHOOD]
    for lane in range(f.taps.shape[1] & -VECTOR):
        precisions[lane] = ONE / np.sqrt(at_least(variances[lane] * per_tick * per_tick, f32(0.01)))
    for lane in range(f.taps.shape[1] & -VECTOR):
        mean, variance = means[lane] * per_tick, variances[lane] * per_tick * per_tick
        deaths[lane], stays[lane], births[lane] = _short_steps(
            mean - np.rint(mean), variance, precisions[lane]
        )
    for row in range(count):
        step = f32(longest - row)
        for lane in range(f.taps.shape[1] & -VECTOR):
            mean, death, stay, birth = means[lane] * per_tick, deaths[lane], stays[lane], births[lane]
            away, sampled = step - np.rint(mean), _gaussian(step - mean, precisions[lane])
            short = death if away < ZERO else birth if away > ZERO else stay
            is_short = (abs(away) <= ONE) & (variances[lane] * per_tick * per_tick < _SAMPLED_WELL)
            f.taps[row, lane] = at_least(short if is_short else sampled, FLOOR)


@subroutine
def propagate(f: Filter, first: int, count: int) -> None:
    """Move the window to `count` nodes from `first`, with the value's distribution there in `predicted`."""
    s = f.scalars[0]
    shift = first - s.origin
    near = abs(shift) < 2 * len(f.predicted)  # further off, even the floor would outweigh a jump
    for target in range(count):
        fill_lanes(f.predicted[target], FLOOR if near else ZERO)
    for block in range(0, lane_count(f), VECTOR):
        reach = math.ceil(_largest(f.work[STEP_REACH, block : block + VECTOR]) / s.spacing)
        longest = min(reach, shift + count - 1)
        steps = longest - max(-reach, shift - s.count + 1) + 1
        _fill_taps(f, block, longest, steps)
        for target in range(count):
            lag = longest - shift - target  # a source node's tap is this far after it
            node = max(0, -lag)
            rows = (node, node + lag, min(s.count, steps - lag) - node)
            add_products(f.predicted[target], f.density, f.taps, rows, block)
    s.origin, s.count = first, count


@subroutine
def switch_volatility(f: Filter, wait: float) -> None:
    """Let the volatility state be drawn afresh, with the probability that this happens within a wait."""
    s, weights, cells = f.scalars[0], f.weights, cell_count(f)
    stays, arrives, mixed, shares = f.work[FIRST], f.work[SECOND], f.work[TOTAL], f.work[MEAN]
    for cell in range(cells):
        total = 0.0
        for state in range(s.states):
            total += weights[state * cells + cell]
        switched = max(-math.expm1(-wait * (f.coefficients[SWITCH_RATE, cell] + 1e-30)), 1e-15)
        for lane in range(cell, len(weights), cells):
            shares[lane] = max(weights[lane] / total, 1e-15)
            weights[lane] = (1 - switched) * weights[lane] + switched * total / s.states
            arrives[lane] = switched * total / s.states / weights[lane]
            stays[lane] = ONE - arrives[lane]
    for node in range(s.count):
        fill_lanes(mixed[:cells], ZERO)
        for start in range(0, len(weights), cells):
            row, share = f.density[node, start:], shares[start:]
            for cell in range(cells):
                mixed[cell] += share[cell] * row[cell]
        for start in range(0, len(weights), cells):
            row, stay, arrive = f.density[node, start:], stays[start:], arrives[start:]
            for cell in range(cells):
                row[cell] = stay[cell] * row[cell] + arrive[cell] * mixed[cell]


@subroutine
def weigh_wait(f: Filter, seconds: float, arrivals: float) -> float:
    """Condition on this many trades in this time, by a^arrivals × exp(−a × seconds). Return the log density.

    Within a lane the log of that factor is taken as linear in the value, round the lane's MEAN.
    """
    s, weights, table = f.scalars[0], f.weights, f.coefficients
    means, tilts, totals, log_rates = f.work[MEAN], f.work[FIRST], f.work[TOTAL], f.work[SECOND]
    best, start = -math.inf, first_value(f)
    for lane in range(lane_count(f)):
        value, slope = max(start + means[lane], 0.5), table[RATE_SLOPE, lane]
        log_rates[lane] = min(table[LOG_RATE, lane] + slope * math.log(value / s.reference), 30.0)
        expected = seconds * math.exp(log_rates[lane])
        tilts[lane], totals[lane] = (arrivals - expected) * slope / value, ZERO
        weights[lane] = math.log(weights[lane]) + arrivals * log_rates[lane] - expected
        best = max(best, weights[lane])
    for node in range(s.count):
        offset = f32(node * s.spacing)
        for lane in range(lane_count(f)):
            tilt = exp(clip(tilts[lane] * (offset - means[lane]), f32(10)))
            f.predicted[node, lane] = f.density[node, lane] * tilt
            totals[lane] += f.predicted[node, lane]
    for lane in range(lane_count(f)):
        weights[lane] = math.exp(weights[lane] - best) * totals[lane]
    return best
