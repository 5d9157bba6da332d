"""What a price says about the value: the updating equation (25).

The value is rounded to a tick, moved by a doubly geometric number of ticks V, and perhaps drawn to a round
number. P(V = 0) = 1 − ρ, and P(V ≥ k) = ½ρᵏ for k ≥ 1.

So that no price is impossible, the value may also jump, rarely and by a heavy-tailed distance. The trade that
follows a jump has no noise, so the value is then somewhere in the price's own tick.
"""

import math

from streamfilter.models.fm.arrays import (
    ALPHA,
    BETA,
    DECAY,
    DENSITY,
    LANE_WEIGHTS,
    STEP_VARIANCE,
    TOTAL,
    Scalars,
)
from streamfilter.models.fm.clustering import move_terms
from streamfilter.models.fm.lanes import WIDTH, Block, Lanes, at_least, at_most, exp, same, sqrt
from streamfilter.models.fm.window import nodes_of_tick
from streamfilter.numerics.compile import Floats, Singles, inline, subroutine

_LEAST_WEIGHT, _LEAST_JUMP, _LEAST_LIKELIHOOD = 1e-280, 1e-30, 1e-20
_LEAST_POWER = 6e-16  # of ρ


@subroutine
def _weigh_ticks(
    s: Scalars, block: Block, likelihoods: Block, moves: Floats | None, level: int, first: int, count: int
) -> None:
    """Write a price's likelihood for a value in each of `count` ticks, or wider nodes, from the `first`."""
    width, decay = max(s.spacing, 1.0), block[DECAY]  # ρ^k is exp(−decay × k)
    across, reach = exp(decay * -width), 0 if moves is None else moves.shape[2] >> 1
    for tick in range(count):
        likelihoods[tick] = _LEAST_LIKELIHOOD
    for move in range(-reach, reach + 1):
        chance = same(1 / width)
        if moves is not None:
            stays, by_alpha, by_beta = move_terms(moves, level - move, move)
            if max(stays, by_alpha, by_beta) <= 0:
                continue
            chance *= at_least(stays + by_alpha * block[ALPHA] + by_beta * block[BETA], 0.0)
        position = level - move - s.anchor
        own = math.floor(position / width) - first
        # The noise is at least this much for a value in the next tick up, or in the next down.
        above = (first + own + 1) * width - position
        below = width + 1 - above
        if 0 <= own < count:
            likelihoods[own] += chance * (1 - 0.5 * (exp(decay * -above) + exp(decay * -below)))
        chance *= 0.5 * (1 - across)
        # Outwards from the price, first down and then up, each power of ρ follows from the last.
        lower, upper, power = min(max(own, 0), count), min(max(own + 1, 0), count), same(0.0)
        for done in range(lower + count - upper):
            tick, nearest = (lower - 1 - done, below) if done < lower else (upper + done - lower, above)
            if not done or done == lower:
                power = exp(decay * -(nearest + (abs(tick - own) - 1) * width))
            likelihoods[tick] += chance * (power + _LEAST_POWER)
            power = power * across + _LEAST_LIKELIHOOD


@inline
def boundary_share(s: Scalars, step_variance: Lanes) -> Lanes:
    """How much of the next tick's likelihood a node takes beside a rounding boundary.

    A sum over nodes is the midpoint rule, which misses some of a diffusion's flicker across the boundary and
    so overstates ρ. Euler and Maclaurin's correction is 1/24, for a density that a step has smoothed.
    """
    full = 0.0 if s.chosen_spacing or s.spacing > 1 else 1 / 24
    # It grows as the step's sd does, and levels off smoothly at a quarter of the spacing.
    ratio = at_most(step_variance * (16 / (s.spacing * s.spacing)), 100.0)
    return full * sqrt(ratio / sqrt(1 + ratio * ratio))


@subroutine
def weigh_nodes(
    s: Scalars,
    block: Block,
    predicted: Block,
    likelihoods: Block,
    moves: Floats | None,
    level: int,
    window: tuple[int, int],
) -> None:
    """Write as the density `predicted` times p(price | node), with the jump, and each lane's sum as TOTAL.

    The window is the first and the number of the nodes that were predicted.
    """
    first, count = window
    halvings = max(1 - math.frexp(s.spacing)[1], 0)  # a node's tick is its number, halved so many times
    lowest = (first - 1) >> halvings
    _weigh_ticks(s, block, likelihoods, moves, level, lowest, ((first + count) >> halvings) - lowest + 1)
    share, whole = boundary_share(s, block[STEP_VARIANCE]), same(0.0)
    kept = 1 - 2 * share
    for node in range(first, first + count):
        beside = (
            likelihoods[((node - 1) >> halvings) - lowest] + likelihoods[((node + 1) >> halvings) - lowest]
        )
        mass = predicted[node - first] * (kept * likelihoods[(node >> halvings) - lowest] + share * beside)
        block[DENSITY + node - first] = mass
        whole += mass
    if s.count:
        # A jump's scale grows with the lane's own, so that cells laid far too low still learn to rise.
        distance, scale = abs(level - s.last_level), 1 + sqrt(block[STEP_VARIANCE])
        odds = (0.5 if distance else 1.0) * s.jump_probability / (1 - s.jump_probability)
        jump = at_least(odds * scale / (scale + distance) / (scale + (distance + 1)), _LEAST_JUMP)
        low, high = nodes_of_tick(s, level)
        for node in range(low, high + 1):
            block[DENSITY + node - first] += jump * (1 / (high - low + 1))
        whole += jump
    block[TOTAL] = whole


@subroutine
def weigh_lanes(memory: Singles, weights: Floats) -> float:
    """Multiply each lane's weight by its TOTAL, make them sum to one, and return the log of their sum."""
    whole = 0.0
    for index in range(len(memory)):
        for place in range(WIDTH):
            weights[LANE_WEIGHTS, index * WIDTH + place] *= memory[index, TOTAL, place]
            whole += weights[LANE_WEIGHTS, index * WIDTH + place]
    scale = 1 / whole
    for lane in range(len(memory) * WIDTH):
        weights[LANE_WEIGHTS, lane] = weights[LANE_WEIGHTS, lane] * scale + _LEAST_WEIGHT
    return math.log(whole)
