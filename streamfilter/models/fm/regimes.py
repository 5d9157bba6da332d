"""What a wait does beyond moving the value: the volatility may switch, and theorem 1 weighs its length."""

import math

from streamfilter.models.fm.arrays import (
    DENSITY,
    EARLIER,
    LANE_WEIGHTS,
    LATEST,
    LOG_RATE,
    RATE_SLOPE,
    SPARE,
    SWITCH_RATE,
    TOTAL,
    WEIGHT,
    Scalars,
)
from streamfilter.models.fm.lanes import WIDTH, at_least, at_most, block_of, exp, largest, magnitude, same
from streamfilter.models.fm.propagation import value_moments
from streamfilter.models.fm.window import FLOOR, first_value
from streamfilter.numerics.compile import Floats, Singles, subroutine


@subroutine
def switch_volatility(s: Scalars, memory: Singles, weights: Floats, wait: float) -> None:
    """Let the volatility state be drawn afresh, with the probability that this happens within a wait."""
    cells, blocks = s.cells, s.cells // WIDTH
    for cell in range(cells):
        index, place, whole = cell // WIDTH, cell % WIDTH, 0.0
        for state in range(s.states):
            whole += weights[LANE_WEIGHTS, state * cells + cell]
        switched = max(-math.expm1(-wait * (memory[index, SWITCH_RATE, place] + 1e-30)), 1e-15)
        arriving = switched * whole / s.states
        for state in range(s.states):
            before = weights[LANE_WEIGHTS, state * cells + cell]
            weights[LANE_WEIGHTS, state * cells + cell] = after = (1 - switched) * before + arriving
            memory[state * blocks + index, WEIGHT, place] = max(before / whole, 1e-15)
            memory[state * blocks + index, SPARE, place] = arriving / after
    for index in range(blocks):
        for row in range(DENSITY, DENSITY + s.count):
            mixed = same(0.0)
            for state in range(s.states):
                block = block_of(memory, state * blocks + index, 0)
                mixed += block[WEIGHT] * block[row]
            for state in range(s.states):
                block = block_of(memory, state * blocks + index, 0)
                block[row] = (1 - block[SPARE]) * block[row] + block[SPARE] * mixed


@subroutine
def _over_states(s: Scalars, memory: Singles) -> tuple[float, float]:
    """Return the mean and the mean square of the lanes' volatilities, which are in SPARE.

    A multiplier is the exponential of a lognormal `spread`, so it has no mean, and the furthest cell would
    decide the cells' own. Each state therefore has its geometric mean, and an sd from that of the log.
    """
    blocks, mean, square = s.cells // WIDTH, 0.0, 0.0
    for state in range(s.states):
        chance = logs = squared_logs = 0.0
        for index in range(state * blocks, (state + 1) * blocks):
            for place in range(WIDTH):
                weight, log = memory[index, WEIGHT, place], math.log(memory[index, SPARE, place] + 1e-30)
                chance, logs, squared_logs = (
                    chance + weight,
                    logs + weight * log,
                    squared_logs + weight * log**2,
                )
        centre, variance = logs / chance, max(squared_logs / chance - (logs / chance) ** 2, 0.0)
        mean += chance * math.exp(centre)
        square += chance * math.exp(2 * centre) * (1 + variance)
    return mean, square


@subroutine
def over_last_second(s: Scalars, memory: Singles, wait: float) -> tuple[float, float]:
    """Return the mean and sd of the filtered volatility at a moment of about the last second.

    `describe_volatility` must have run just before.

    A price that swings for a few milliseconds puts the filter in a state that would be absurd if it were
    taken to last for the second in which volatility is stated. So each state counts for as long as it held.
    """
    sums, (mean, square) = s.last_second, _over_states(s, memory)
    if wait > 0:
        kept = math.exp(-wait)
        for moment in range(3):
            sums[EARLIER, moment] = kept * (sums[EARLIER, moment] + sums[LATEST, moment])
        sums[LATEST, 0] = 1 - kept
    share = max(sums[LATEST, 0], 1e-15)
    sums[LATEST, 1], sums[LATEST, 2] = share * mean, share * square
    whole = sums[EARLIER, 0] + share
    mean, square = (sums[EARLIER, 1] + sums[LATEST, 1]) / whole, (sums[EARLIER, 2] + sums[LATEST, 2]) / whole
    return mean, math.sqrt(max(square - mean * mean, 0.0))


@subroutine
def weigh_wait(s: Scalars, memory: Singles, weights: Floats, seconds: float, arrivals: float) -> float:
    """Condition on this many trades in this time, by a^arrivals × exp(−a × seconds).

    Leave each lane's factor in TOTAL and its weight, and return the log of what they all lack. Within a
    lane the log of the factor is taken as linear in the value, round the lane's mean.
    """
    best, start = -math.inf, first_value(s)
    for index in range(len(memory)):
        block = block_of(memory, index, 0)
        log_rate, slope, mean = block[LOG_RATE], block[RATE_SLOPE], same(0.0)
        is_tilted = largest(magnitude(slope)) > 0
        if is_tilted:
            block[SPARE] = mean = value_moments(s, block)[0]
            for place in range(WIDTH):
                memory[index, SPARE, place] = math.log(
                    max(start + memory[index, SPARE, place], 0.5) / s.reference
                )
            log_rate += slope * block[SPARE]
        log_rate = at_most(log_rate, 30.0)
        expected = seconds * exp(log_rate)
        block[SPARE], block[TOTAL] = arrivals * log_rate - expected, 1.0
        best = max(best, largest(block[SPARE]))
        if is_tilted:
            tilt, whole = (arrivals - expected) * slope / at_least(start + mean, 0.5), same(0.0)
            for node in range(s.count):
                exponent = at_most(at_least(tilt * (node * s.spacing - mean), -10.0), 10.0)
                block[DENSITY + node] = mass = block[DENSITY + node] * exp(exponent)
                whole += mass
            block[TOTAL], scale = whole, 1 / whole
            for node in range(s.count):
                block[DENSITY + node] = at_least(block[DENSITY + node] * scale, FLOOR)
    for index in range(len(memory)):
        for place in range(WIDTH):
            weights[LANE_WEIGHTS, index * WIDTH + place] *= math.exp(memory[index, SPARE, place] - best)
    return best
