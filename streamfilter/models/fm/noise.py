"""What a price says about the value: the updating equation (25).

The value is rounded to a tick, moved by a doubly geometric number of ticks V, and perhaps drawn to a round
number. P(V = 0) = 1 − ρ, and P(V ≥ k) = ½ρᵏ for k ≥ 1.

So that no price is impossible, the value may also jump, rarely and by a heavy-tailed distance. The trade that
follows a jump has no noise, so the value is then somewhere in the price's own tick.
"""

import math

import numpy as np

from streamfilter.models.fm.arrays import (
    ALPHA,
    BETA,
    BOUNDARY_SHARE,
    DECAY,
    FIRST,
    LIKELIHOOD,
    SECOND,
    STEP_VARIANCE,
    THIRD,
    TOTAL,
    Filter,
    fill_lanes,
    lane_count,
)
from streamfilter.models.fm.clustering import move_reach, move_terms
from streamfilter.models.fm.window import nodes_of_tick
from streamfilter.numerics.compile import Singles, inline, subroutine, template
from streamfilter.numerics.elementary import HALF, ONE, ZERO, Single, at_least, at_most, exp, f32

_LEAST_WEIGHT = 1e-280
_LEAST_JUMP = f32(1e-30)


@inline
def _power(decay: Single, ticks: Single) -> Single:
    """ρ^ticks, where decay = −log ρ."""
    return exp(at_least(-decay * ticks, f32(-35)))


@inline
def _move_chance(table: Singles, lane: int, terms: tuple[float, float, float]) -> Single:
    return at_least(
        f32(terms[0]) + f32(terms[1]) * table[ALPHA, lane] + f32(terms[2]) * table[BETA, lane], ZERO
    )


@template
def _add_noise(f: Filter, lowest: float, width: float, terms: tuple[float, float, float]) -> None:
    """Add to LIKELIHOOD a move's chance times the mean of P(V = v) over `width` ticks from `lowest`."""
    likelihood, table, spans = f.work[LIKELIHOOD], f.coefficients, f.work[FIRST]
    highest, scale = lowest + width - 1, f32(1 / width)
    if lowest <= 0 <= highest:
        above, below = f32(highest + 1), f32(1 - lowest)
        for lane in range(lane_count(f)):
            noise = ONE - HALF * (_power(table[DECAY, lane], above) + _power(table[DECAY, lane], below))
            likelihood[lane] += scale * noise * _move_chance(table, lane, terms)
    else:
        nearest = f32(min(abs(lowest), abs(highest)))
        for lane in range(lane_count(f)):
            noise = spans[lane] * _power(table[DECAY, lane], nearest)
            likelihood[lane] += scale * noise * _move_chance(table, lane, terms)


@template
def _tick_likelihood(f: Filter, level: int, tick: float, width: float) -> None:
    """Write the LIKELIHOOD of a price for a value in `width` ticks, from `tick` above the anchor."""
    fill_lanes(f.work[LIKELIHOOD], f32(1e-20))
    for move in range(-move_reach(f.moves), move_reach(f.moves) + 1):
        terms = move_terms(f.moves, level - move, move)
        if max(terms) > 0:
            _add_noise(f, tick - (level - move - f.scalars[0].anchor), width, terms)


@inline
def boundary_share(f: Filter, step_variance: Single) -> Single:
    """How much of the next tick's likelihood a node takes beside a rounding boundary.

    A sum over nodes is the midpoint rule, which misses some of a diffusion's flicker across the boundary and
    so overstates ρ. Euler and Maclaurin's correction is 1/24, for a density that a step has smoothed.
    """
    s = f.scalars[0]
    full = ZERO if s.chosen_spacing or s.spacing > 1 else f32(1 / 24)
    # It grows as the step's sd does, and levels off smoothly at a quarter of the spacing.
    square = at_most(step_variance * f32(16 / s.spacing**2), f32(100)) ** 2
    return f32(full * np.sqrt(np.sqrt(square / (ONE + square))))


@subroutine
def weigh_nodes(f: Filter, level: int) -> None:
    """Multiply `predicted` by p(price | node), and put each lane's sum in TOTAL."""
    s, predicted, work = f.scalars[0], f.predicted, f.work
    likelihood, totals, last_likelihood, last_mass = work[LIKELIHOOD], work[TOTAL], work[SECOND], work[THIRD]
    width, shares, last_tick = max(s.spacing, 1.0), work[BOUNDARY_SHARE], math.inf
    for lane in range(lane_count(f)):
        shares[lane] = boundary_share(f, work[STEP_VARIANCE, lane])
    for lane in range(lane_count(f)):
        work[FIRST, lane] = HALF * (ONE - _power(f.coefficients[DECAY, lane], f32(width)))
    fill_lanes(totals, ZERO)
    for node in range(s.count):
        tick = np.floor((s.origin + node) * s.spacing)
        if tick != last_tick:
            _tick_likelihood(f, level, tick, width)
        if tick > last_tick:
            for lane in range(lane_count(f)):
                exchanged = shares[lane] * (likelihood[lane] - last_likelihood[lane])
                mass = predicted[node, lane]
                predicted[node - 1, lane] += exchanged * last_mass[lane]
                predicted[node, lane] = mass * (likelihood[lane] - exchanged)
                last_mass[lane], last_likelihood[lane] = mass, likelihood[lane]
        else:
            for lane in range(lane_count(f)):
                last_mass[lane], last_likelihood[lane] = predicted[node, lane], likelihood[lane]
                predicted[node, lane] *= likelihood[lane]
        last_tick = tick
    for node in range(s.count):
        for lane in range(lane_count(f)):
            totals[lane] += predicted[node, lane]


@subroutine
def weigh_lanes(f: Filter, level: int) -> None:
    """Add the chance of a jump to `predicted` and TOTAL, and multiply each lane's weight by that total."""
    s, totals, jumps = f.scalars[0], f.work[TOTAL], f.work[SECOND]
    distance, (first, last) = f32(abs(level - s.last_level)), nodes_of_tick(f, level)
    odds = (HALF if distance else ONE) * f32(s.jump_probability / (1 - s.jump_probability))
    for lane in range(lane_count(f)):
        # A jump's scale grows with the lane's own, so that cells laid far too low still learn to rise.
        scale = ONE + np.sqrt(f.work[STEP_VARIANCE, lane])
        jumps[lane] = at_least(odds * scale / (scale + distance) / (scale + distance + ONE), _LEAST_JUMP)
        totals[lane] += jumps[lane]
    share = f32(1 / (last - first + 1))
    for node in range(first - s.origin, last - s.origin + 1):
        for lane in range(lane_count(f)):
            f.predicted[node, lane] += share * jumps[lane]
    for lane in range(lane_count(f)):
        f.weights[lane] *= (1 - s.jump_probability) * totals[lane]


@subroutine
def normalise(f: Filter) -> float:
    """Make the weights sum to one, and return the log of what they summed to."""
    weights, total = f.weights, 0.0
    for lane in range(lane_count(f)):
        total += weights[lane]
    scale = 1 / total
    for lane in range(lane_count(f)):
        weights[lane] = weights[lane] * scale + _LEAST_WEIGHT
    return math.log(total)
