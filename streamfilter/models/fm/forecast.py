"""The filtered value and volatility, and the distribution of the next outcome.

The forecast takes the value's marginal posterior through one step and through the noise, at the posterior
means of the parameters. The step is a mixture over the volatility states and over scenarios for the wait,
which is not yet known. Outcomes are intervals, so everything is done with cumulative probabilities, and
only near the price: what lies beyond the noise's reach is lumped into the outermost groups of ticks.
"""

import math

from streamfilter.models.fm.arrays import (
    DENSITY,
    DRIFT,
    DRIFT_SLOPE,
    EDGES,
    FORECAST_LINES,
    FORECAST_NODES,
    LANE_WEIGHTS,
    RHO,
    SPARE,
    TRADE_SD,
    UNHEDGED,
    VOLATILITY,
    VOLATILITY_SLOPE,
    WEIGHT,
    Scalars,
)
from streamfilter.models.fm.clustering import move_terms
from streamfilter.models.fm.lanes import (
    WIDTH,
    Lanes,
    at_most,
    block_of,
    counting_from,
    exp,
    largest,
    magnitude,
    same,
    sqrt,
    total,
    where,
)
from streamfilter.models.fm.noise import boundary_share
from streamfilter.models.fm.window import first_value
from streamfilter.numerics.compile import Floats, Singles, inline, subroutine
from streamfilter.tape.scenarios import WAITS

# Rows of `lines`: for each node, for each volatility state, and for each group of ticks.
_MARGINAL, _STEP_CDF, _CHANCE, _VOLATILITY, _TRADE_SD, _BELOW, _FROM_LEFT, _FROM_RIGHT = range(FORECAST_LINES)
_STEP_SDS, _NOISE_DECAYS = 4.5, 8.0
_EULER_LIMIT = 0.5  # a variance in nodes, about where the propagation's Euler step gives way to a Gaussian
_MOST_VOLATILITY = 1e12

Groups = tuple[int, int, float]  # of whole ticks: the first, in widths above the anchor; number; width


@subroutine
def describe_value(s: Scalars, memory: Singles, weights: Floats, lines: Singles) -> float:
    """Find the value's mean, and return its sd. Keep its marginal, and each lane's WEIGHT."""
    for index in range(len(memory)):
        for place in range(WIDTH):
            memory[index, WEIGHT, place] = weights[LANE_WEIGHTS, index * WIDTH + place] + 1e-20
    whole = mean = square = 0.0
    for node in range(s.count):
        masses = same(0.0)
        for index in range(len(memory)):
            block = block_of(memory, index, 0)
            masses += block[WEIGHT] * block[DENSITY + node]
        lines[_MARGINAL, node] = mass = total(masses)
        whole, mean, square = whole + mass, mean + node * mass, square + node * node * mass
    mean /= whole
    s.value = first_value(s) + mean * s.spacing
    return float(math.sqrt(max(square / whole - mean * mean, 0.0) + 1 / 12) * s.spacing)


@subroutine
def describe_volatility(s: Scalars, memory: Singles, lines: Singles) -> tuple[float, float, float, float]:
    """Return the volatility's mean and sd, and the mean drift and ρ. Keep each state's means.

    The volatility includes the trades' own steps, at the recent rate of trading. SPARE gets each lane's.
    """
    distance, rate = s.value - s.reference, s.recent_trades / max(s.recent_seconds, 1e-6)
    means = drifts = rhos = variances = same(0.0)
    blocks = s.cells // WIDTH
    for state in range(s.states):
        chances = volatilities = trade_sds = same(0.0)
        for index in range(state * blocks, (state + 1) * blocks):
            block = block_of(memory, index, 0)
            weight, trade_sd = block[WEIGHT], block[TRADE_SD]
            local = at_most(
                magnitude(block[VOLATILITY] + block[VOLATILITY_SLOPE] * distance), _MOST_VOLATILITY
            )
            block[SPARE] = at_most(sqrt(local * local + rate * trade_sd * trade_sd), _MOST_VOLATILITY)
            chances += weight
            volatilities += weight * local
            trade_sds += weight * trade_sd
            means += weight * block[SPARE]
            drifts += weight * (block[DRIFT] + block[DRIFT_SLOPE] * distance)
            rhos += weight * block[RHO]
        lines[_CHANCE, state] = chance = total(chances)
        lines[_VOLATILITY, state] = total(volatilities) / chance
        lines[_TRADE_SD, state] = total(trade_sds) / chance
    mean = total(means)
    for index in range(len(memory)):
        block = block_of(memory, index, 0)
        variances += block[WEIGHT] * (block[SPARE] - mean) * (block[SPARE] - mean)
    return mean, math.sqrt(total(variances)), total(drifts), total(rhos)


@inline
def _step_variance(lines: Singles, state: int, wait: float) -> float:
    volatility, trade_sd = float(lines[_VOLATILITY, state]), float(lines[_TRADE_SD, state])
    return min(volatility * volatility * wait + trade_sd * trade_sd, 1e24)


@inline
def _normal_cdf(x: Lanes) -> Lanes:
    """Abramowitz and Stegun's 26.2.17, which is within 1e-7."""
    t = 1 / (1 + 0.2316419 * magnitude(x))
    series = t * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))))
    tail = 0.3989422804 * exp(-0.5 * x * x) * series
    return where(x < 0.0, tail, 1 - tail)


@subroutine
def _add_step_cdf(
    lines: Singles, rows: int, longest: int, mean: float, variance: float, chance: float
) -> None:
    """Add `chance` times P(step ≤ longest − i) to place i of the steps' line, in nodes."""
    line, centre = block_of(lines, _STEP_CDF, 0), math.floor(mean + 0.5)
    rest = mean - centre
    either = max(variance + rest * rest, abs(rest))
    for row in range(rows):
        away = (longest - row * WIDTH - centre) - counting_from(0.0)
        if variance < _EULER_LIMIT:
            death, birth = (either - rest) / 2, (either + rest) / 2
            below = where(away < -1.5, 0.0, where(away < -0.5, death, where(away < 0.5, 1 - birth, 1.0)))
        else:
            # Sheppard's correction makes these the sums of a Gaussian sampled at the nodes.
            below = _normal_cdf((away + (0.5 - rest)) * (1 / math.sqrt(variance - 1 / 12)))
        line[row] += chance * below


@subroutine
def _spread_value(
    s: Scalars, lines: Singles, groups: Groups, spacing: float, drift: float, outlook: Floats, trade: int
) -> None:
    """Write the probability that the next value lies _BELOW each group, from nodes at this spacing."""
    first, number, width = groups
    origin, count, stride = s.origin, s.count, int(width / spacing)
    if spacing > s.spacing:
        halvings = math.frexp(spacing / s.spacing)[1] - 1
        origin = s.origin >> halvings
        for node in range(s.count):
            mass, lines[_MARGINAL, node] = lines[_MARGINAL, node], 0.0
            count = ((s.origin + node) >> halvings) - origin + 1
            lines[_MARGINAL, count - 1] += mass
    block_of(lines, _MARGINAL, count)[0] = 0.0
    marginal_rows = (count + WIDTH - 1) // WIDTH
    rows, longest = marginal_rows + (number * stride + WIDTH - 1) // WIDTH, (first + number - 1) * stride - 1
    for row in range(rows):
        block_of(lines, _STEP_CDF, 0)[row] = 0.0
    for state in range(s.states):
        for scenario in range(WAITS):
            wait, chance = outlook[trade, scenario], outlook[trade, WAITS + scenario] * lines[_CHANCE, state]
            variance = _step_variance(lines, state, wait)
            # The likelihood's share across each boundary acts as one more birth or death.
            variance = variance / (spacing * spacing) + 2 * largest(boundary_share(s, same(variance)))
            mean = min(max(drift * wait / spacing, -1e15), 1e15)
            _add_step_cdf(lines, rows, longest - origin, mean, variance, chance + 1e-15)
    lines[_BELOW, 0], lines[_BELOW, number] = 0.0, 1.0
    for group in range(1, number):
        shifted, below = block_of(lines, _STEP_CDF, (number - 1 - group) * stride), same(0.0)
        for row in range(marginal_rows):
            below += block_of(lines, _MARGINAL, 0)[row] * shifted[row]
        lines[_BELOW, group] = total(below)


@subroutine
def _discount_groups(lines: Singles, groups: Groups, rho: float) -> None:
    """For each boundary between groups, sum the mass on either side times ρ^(its distance)."""
    _, number, width = groups
    across = rho**width
    within, left, right = (1 - across) / (width * (1 - rho)), 0.0, 0.0
    lines[_FROM_LEFT, 0] = lines[_FROM_RIGHT, number] = 0.0
    for group in range(number):
        mirror = number - 1 - group
        left = across * left + within * (lines[_BELOW, group + 1] - lines[_BELOW, group])
        right = across * right + within * (lines[_BELOW, mirror + 1] - lines[_BELOW, mirror])
        lines[_FROM_LEFT, group + 1], lines[_FROM_RIGHT, mirror] = left, right


@subroutine
def _noisy_cdf(lines: Singles, groups: Groups, rho: float, position: int) -> float:
    """Return the probability that the rounded value plus the noise is at most this far above the anchor."""
    first, number, width = groups
    group = min(max(math.floor(position / width) - first, 0), number - 1)
    under = position + 1 - (first + group) * width
    over = width - under
    if under <= 0:
        return float(0.5 * rho ** (1 - under) * lines[_FROM_RIGHT, 0])
    if over < 0:
        return float(1 - 0.5 * rho ** (1 - over) * lines[_FROM_LEFT, number])
    rising, falling, below = rho**under, rho**over, lines[_BELOW, group]
    inside = (under + 0.5 * rho * (rising - falling) / (1 - rho)) / width
    crossing = 0.5 * rho * (falling * lines[_FROM_RIGHT, group + 1] - rising * lines[_FROM_LEFT, group])
    return float(below + inside * (lines[_BELOW, group + 1] - below) + crossing)


@subroutine
def forecast(
    s: Scalars,
    lines: Singles,
    moves: Floats | None,
    outcomes: Floats,
    drift: float,
    rho: float,
    outlook: Floats,
    trade: int,
) -> None:
    """Write the UNHEDGED probabilities of the next outcome. Both descriptions must have run just before."""
    reach, last, wait = 0 if moves is None else moves.shape[2] >> 1, outcomes.shape[1] - 1, 0.0
    for scenario in range(WAITS):
        wait = max(wait, outlook[trade, scenario])
    # The ticks that matter to the outcome, and a spacing at which they take few enough nodes.
    step = _STEP_SDS * math.sqrt(_step_variance(lines, s.states - 1, wait)) + abs(drift) * wait + s.spacing
    noise, position, spacing = 1 - _NOISE_DECAYS / math.log(rho) + reach, s.last_level - s.anchor, s.spacing
    low = max(position + outcomes[EDGES, 0] - noise, s.origin * spacing - step)
    high = min(position + outcomes[EDGES, last - 1] + 1 + noise, (s.origin + s.count) * spacing + step)
    while high - low + 2 > FORECAST_NODES * spacing:
        spacing *= 2
    width = max(spacing, 1.0)
    groups = math.floor(low / width), max(math.floor(high / width) - math.floor(low / width), 0) + 1, width
    _spread_value(s, lines, groups, spacing, drift, outlook, trade)
    _discount_groups(lines, groups, rho)
    previous = 0.0
    for outcome in range(last):
        # The chance of a price at most this level. Clustering may bring one there from within its reach.
        level, cumulative, below = s.last_level + int(outcomes[EDGES, outcome]), 0.0, 0.0
        for source in range(level - reach, level + reach + 1):
            up_to, share = _noisy_cdf(lines, groups, rho, source - s.anchor), 1.0
            if moves is not None:
                for move in range(level - source + 1, reach + 1):
                    stays, by_alpha, by_beta = move_terms(moves, source, move)
                    share -= stays + by_alpha * s.alpha + by_beta * s.beta
            cumulative, below = cumulative + share * (up_to - below), up_to
        cumulative = min(max(cumulative, previous), 1.0)
        outcomes[UNHEDGED, outcome], previous = cumulative - previous, cumulative
    outcomes[UNHEDGED, last] = 1 - previous
