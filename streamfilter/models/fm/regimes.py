"""What a wait does beyond moving the value: the volatility may switch, and theorem 1 weighs its length."""

import math

from streamfilter.models.fm.arrays import (
    DENSITY,
    LANE_WEIGHTS,
    LOG_RATE,
    MEAN,
    RATE_SLOPE,
    SPARE,
    SWITCH_RATE,
    TOTAL,
    WEIGHT,
    Scalars,
)
from streamfilter.models.fm.lanes import WIDTH, at_least, at_most, block_of, exp, same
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
def weigh_wait(s: Scalars, memory: Singles, weights: Floats, seconds: float, arrivals: float) -> float:
    """Condition on this many trades in this time, by a^arrivals × exp(−a × seconds).

    Leave each lane's factor in TOTAL and its weight, and return the log of what they all lack. Within a
    lane the log of the factor is taken as linear in the value, round the lane's mean.
    """
    best, start = -math.inf, first_value(s)
    for index in range(len(memory)):
        block = block_of(memory, index, 0)
        block[MEAN] = mean = value_moments(s, block)[0]
        for place in range(WIDTH):
            value, slope = max(start + memory[index, MEAN, place], 0.5), memory[index, RATE_SLOPE, place]
            growth = slope * math.log(value / s.reference) if slope else 0.0
            log_rate = min(memory[index, LOG_RATE, place] + growth, 30.0)
            expected, lane = seconds * math.exp(log_rate), index * WIDTH + place
            memory[index, SPARE, place] = (arrivals - expected) * slope / value
            log_weight = math.log(weights[LANE_WEIGHTS, lane]) + arrivals * log_rate - expected
            weights[LANE_WEIGHTS, lane], best = log_weight, max(best, log_weight)
        whole = same(0.0)
        for node in range(s.count):
            tilt = at_most(at_least(block[SPARE] * (node * s.spacing - mean), -10.0), 10.0)
            block[DENSITY + node] = mass = block[DENSITY + node] * exp(tilt)
            whole += mass
        block[TOTAL], scale = whole, 1 / whole
        for node in range(s.count):
            block[DENSITY + node] = at_least(block[DENSITY + node] * scale, FLOOR)
    for lane in range(len(memory) * WIDTH):
        weights[LANE_WEIGHTS, lane] = math.exp(weights[LANE_WEIGHTS, lane] - best)
    return best
