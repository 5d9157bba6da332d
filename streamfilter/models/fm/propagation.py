"""What happens between two trades: the propagation equation (26), and theorem 1's trading intensity.

While the value's variance over a wait is under half a squared spacing, its step is one Euler step of the
birth and death chain (19). Beyond that the paper repeats Euler steps; we take their limit, a Gaussian
sampled at the nodes, so that no wait costs more than nodes² operations a lane. Drift and volatility are
those at the lane's mean value.
"""

import math

import numpy as np

from streamfilter.models.fm.arrays import (
    DRIFT,
    DRIFT_SLOPE,
    FIRST,
    LOG_RATE,
    MEAN,
    PADDING,
    RATE_SLOPE,
    SECOND,
    STEP_MEAN,
    STEP_VARIANCE,
    SWITCH_RATE,
    TOTAL,
    TRADE_SD,
    VARIANCE,
    VOLATILITY,
    VOLATILITY_SLOPE,
    Filter,
)
from streamfilter.models.fm.window import FLOOR, fill, first_value, measure_lanes
from streamfilter.numerics.compile import Singles, inline, subroutine
from streamfilter.numerics.elementary import HALF, ONE, ZERO, Single, at_least, at_most, clip, exp, f32, i32
from streamfilter.numerics.intrinsics import bits_of, from_bits

EULER_LIMIT = f32(0.5)
_STEP_SDS = f32(5.5)
_LONGEST_STEP = f32(1e12)


@inline
def _relative_growth(x: Single) -> Single:
    """(exp(x) − 1) / x."""
    return ONE + x * (HALF + x * f32(1 / 6)) if abs(x) < f32(0.03) else (exp(x) - ONE) / x


@subroutine
def measure_steps(f: Filter, wait: float) -> float:
    """Find each lane's STEP_MEAN and STEP_VARIANCE over a wait. Return how far any lane's value can go."""
    s, table, work = f.scalars[0], f.coefficients, f.work
    measure_lanes(f)
    start, seconds = f32(first_value(f) - s.reference), f32(wait)
    for lane in range(work.shape[1]):
        distance, slope = start + work[MEAN, lane], table[DRIFT_SLOPE, lane]
        exponent = at_most(slope * seconds, ONE)
        drift = table[DRIFT, lane] + slope * distance
        work[STEP_MEAN, lane] = clip(drift * seconds * _relative_growth(exponent), _LONGEST_STEP)
        volatility = table[VOLATILITY, lane] + table[VOLATILITY_SLOPE, lane] * distance
        # Mean reversion also draws the lane's own spread together.
        diffused = volatility * volatility * seconds + f32(2) * exponent * work[VARIANCE, lane]
        variance = diffused * _relative_growth(f32(2) * exponent) + table[TRADE_SD, lane] ** 2
        work[STEP_VARIANCE, lane] = at_most(at_least(variance, ZERO), _LONGEST_STEP * _LONGEST_STEP)
    # Positive floats sort as their bits do, and a maximum of integers vectorises.
    furthest, typical = i32(0), 0.0
    for lane in range(work.shape[1]):
        sd = np.sqrt(work[STEP_VARIANCE, lane])
        furthest = max(furthest, bits_of(abs(work[STEP_MEAN, lane]) + _STEP_SDS * sd))
        typical += f.weights[lane] * sd
    s.typical_step += (min(typical, 8 * s.typical_step + 0.01) - s.typical_step) / min(s.seen + 1, 64)
    return float(from_bits(furthest))


@inline
def euler_step(mean: Single, variance: Single) -> tuple[Single, Single, Single]:
    """The nearest whole step, and the probabilities of a death and of a birth from there."""
    centre = np.rint(mean)
    rest = mean - centre
    either = at_least(variance + rest * rest, abs(rest))
    return centre, HALF * (either - rest), HALF * (either + rest)


@subroutine
def _fill_taps(f: Filter, longest: int, count: int) -> None:
    """Write the probabilities of `count` steps, in nodes, from the `longest` downwards."""
    taps, work, per_tick = f.taps, f.work, f32(1 / f.scalars[0].spacing)
    means, variances, precisions = work[MEAN], work[VARIANCE], work[FIRST]
    for lane in range(len(means)):
        means[lane] = work[STEP_MEAN, lane] * per_tick
        variances[lane] = work[STEP_VARIANCE, lane] * per_tick * per_tick
        precisions[lane] = ONE / np.sqrt(at_least(variances[lane], EULER_LIMIT))
    for row in range(count):
        step = f32(longest - row)
        for lane in range(len(means)):
            centre, death, birth = euler_step(means[lane], variances[lane])
            beside = birth if step > centre else death
            euler = ONE - death - birth if step == centre else beside if abs(step - centre) == ONE else ZERO
            z = (step - means[lane]) * precisions[lane]
            gaussian = f32(0.3989422804) * precisions[lane] * exp(at_least(-HALF * z * z, f32(-40)))
            taps[row, lane] = at_least(euler if variances[lane] < EULER_LIMIT else gaussian, FLOOR)


@inline
def _add_four(target: Singles, density: Singles, node: int, taps: Singles, tap: int) -> None:
    for lane in range(len(target)):
        target[lane] += (
            density[node, lane] * taps[tap, lane]
            + density[node + 1, lane] * taps[tap + 1, lane]
            + density[node + 2, lane] * taps[tap + 2, lane]
            + density[node + 3, lane] * taps[tap + 3, lane]
        )


@subroutine
def propagate(f: Filter, first: int, count: int, step_reach: float) -> None:
    """Move the window to `count` nodes from `first`, with the value's distribution there in `predicted`."""
    s = f.scalars[0]
    shift, reach = first - s.origin, math.ceil(step_reach / s.spacing)
    longest = min(reach, shift + count - 1)
    steps = longest - max(-reach, shift - s.count + 1) + 1
    _fill_taps(f, longest, steps)
    for row in range(PADDING):
        fill(f.taps, steps + row, ZERO)
        fill(f.density, s.count + row, ZERO)
    for target in range(count):
        fill(f.predicted, target, FLOOR)
        lag = longest - shift - target  # a source node's tap is this far after it
        for node in range(max(0, -lag), min(s.count, steps - lag), 4):
            _add_four(f.predicted[target], f.density, node, f.taps, node + lag)
    s.origin, s.count = first, count


@subroutine
def switch_volatility(f: Filter, wait: float) -> None:
    """Let the volatility state be drawn afresh, with the probability that this happens within a wait."""
    s, weights, cells = f.scalars[0], f.weights, len(f.base)
    stays, arrives, mixed = f.work[FIRST], f.work[SECOND], f.work[TOTAL, :cells]
    shares = f.work[MEAN]
    for cell in range(cells):
        total = 0.0
        for state in range(s.states):
            total += weights[state * cells + cell]
        switched = -math.expm1(-wait * f.coefficients[SWITCH_RATE, cell]) + 1e-12
        for lane in range(cell, len(weights), cells):
            shares[lane] = max(weights[lane] / total, 1e-15)
            weights[lane] = (1 - switched) * weights[lane] + switched * total / s.states
            arrives[lane] = switched * total / s.states / weights[lane]
            stays[lane] = ONE - arrives[lane]
    for node in range(s.count):
        fill(f.work, TOTAL, ZERO)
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

    Within a lane the log of that factor is taken as linear in the value.
    """
    s, weights, table = f.scalars[0], f.weights, f.coefficients
    means, tilts, totals, log_rates = f.work[MEAN], f.work[FIRST], f.work[TOTAL], f.work[SECOND]
    measure_lanes(f)
    best, start = -math.inf, first_value(f)
    for lane in range(len(weights)):
        value, slope = max(start + means[lane], 0.5), table[RATE_SLOPE, lane]
        log_rates[lane] = min(table[LOG_RATE, lane] + slope * math.log(value / s.reference), 30.0)
        expected = seconds * math.exp(log_rates[lane])
        tilts[lane], totals[lane] = (arrivals - expected) * slope / value, ZERO
        weights[lane] = math.log(weights[lane]) + arrivals * log_rates[lane] - expected
        best = max(best, weights[lane])
    for node in range(s.count):
        offset = f32(node * s.spacing)
        for lane in range(len(weights)):
            tilt = exp(clip(tilts[lane] * (offset - means[lane]), f32(10)))
            f.predicted[node, lane] = f.density[node, lane] * tilt
            totals[lane] += f.predicted[node, lane]
    for lane in range(len(weights)):
        weights[lane] = math.exp(weights[lane] - best) * totals[lane]
    return best
