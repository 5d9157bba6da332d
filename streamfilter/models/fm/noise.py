"""What a price says about the value: the updating equation (25).

The value is rounded to a tick, moved by a doubly geometric number of ticks V, and perhaps drawn to a round
number. P(V = 0) = 1 − ρ, and P(V ≥ k) = ½ρᵏ for k ≥ 1.

So that no price is impossible, the value may also jump, rarely and by a heavy-tailed distance. The window
cannot hold every place to which it may have gone, so one number a lane does: the probability that the value
has strayed to the last price. When that stops being negligible, the window takes it in.
"""

import math

import numpy as np

from streamfilter.models.fm.arrays import (
    ALPHA,
    BETA,
    DECAY,
    FIRST,
    LIKELIHOOD,
    RHO,
    SECOND,
    STEP_VARIANCE,
    THIRD,
    TOTAL,
    Filter,
    fill_lanes,
    lane_count,
)
from streamfilter.models.fm.clustering import move_reach, move_terms
from streamfilter.numerics.compile import Singles, inline, subroutine, template
from streamfilter.numerics.elementary import HALF, ONE, ZERO, Single, at_least, exp, f32, i32
from streamfilter.numerics.intrinsics import bits_of, from_bits

_LEAST_WEIGHT = 1e-280
_LOG_NEGLIGIBLE = 15.0


@inline
def _power(decay: Single, ticks: Single) -> Single:
    """ρ^ticks, where decay = −log ρ."""
    return exp(at_least(-decay * ticks, f32(-35)))


@subroutine
def noise_reach(f: Filter) -> float:
    """Return the distance from the value beyond which a price is less likely than a jump."""
    decays = f.coefficients[DECAY]
    slowest, mean = i32(bits_of(decays[0])), 0.0
    for lane in range(lane_count(f)):
        slowest = min(slowest, bits_of(decays[lane]))
        mean += f.weights[lane] * decays[lane]
    # Under a wide prior, the noisiest cell would make the window too coarse for all the others.
    return float(math.floor(_LOG_NEGLIGIBLE / max(from_bits(slowest), mean / 2)) + move_reach(f.moves))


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
def boundary_share(f: Filter, step_sd: float) -> Single:
    """How much of the next tick's likelihood a node takes beside a rounding boundary.

    A sum over nodes is the midpoint rule, which misses some of a diffusion's flicker across the boundary and
    so overstates ρ. Euler and Maclaurin's correction is 1/24, for a density that a step has smoothed.
    """
    s = f.scalars[0]
    return ZERO if s.chosen_spacing or s.spacing > 1 else f32(min(1.0, 4 * step_sd / s.spacing) / 24)


@subroutine
def weigh_nodes(f: Filter, level: int) -> None:
    """Multiply `predicted` by p(price | node), and put each lane's sum in TOTAL."""
    s, predicted, work = f.scalars[0], f.predicted, f.work
    likelihood, totals, last_likelihood, last_mass = work[LIKELIHOOD], work[TOTAL], work[SECOND], work[THIRD]
    width, share, last_tick = max(s.spacing, 1.0), boundary_share(f, s.step), math.inf
    for lane in range(lane_count(f)):
        work[FIRST, lane] = HALF * (ONE - _power(f.coefficients[DECAY, lane], f32(width)))
    fill_lanes(totals, ZERO)
    for node in range(s.count):
        tick = np.floor((s.origin + node) * s.spacing)
        if tick != last_tick:
            _tick_likelihood(f, level, tick, width)
        if tick > last_tick:
            for lane in range(lane_count(f)):
                exchanged, mass = share * (likelihood[lane] - last_likelihood[lane]), predicted[node, lane]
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
    """Multiply each lane's weight by its probability of the price, and update `strays`."""
    s, table, noises, jumps = f.scalars[0], f.coefficients, f.work[FIRST], f.work[SECOND]
    distance = f32(abs(level - s.last_level))
    side = HALF if distance else ONE
    for lane in range(lane_count(f)):
        noises[lane] = side * (ONE - table[RHO, lane]) * _power(table[DECAY, lane], distance)
        # A jump's scale grows with the lane's own, so that cells laid far too low still learn to rise.
        scale = ONE + np.sqrt(f.work[STEP_VARIANCE, lane])
        jumps[lane] = side * scale / (scale + distance) / (scale + distance + ONE)
    chance, total, stray = s.jump_probability, 0.0, 0.0
    for lane in range(lane_count(f)):
        elsewhere = (1 - chance) * f.strays[lane] * noises[lane] + chance * jumps[lane] + 1e-60
        probability = (1 - chance) * (1 - f.strays[lane]) * f.work[TOTAL, lane] + elsewhere
        f.strays[lane] = elsewhere / probability
        stray += f.weights[lane] * elsewhere
        f.weights[lane] *= probability
        total += f.weights[lane]
    s.stray = stray / total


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
