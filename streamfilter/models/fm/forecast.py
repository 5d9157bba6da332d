"""The filtered value and volatility, and the distribution of the next outcome.

The forecast takes the value's marginal posterior through one step and through the noise, at the posterior
means of the parameters. The step is a mixture over the volatility states and over scenarios for the wait,
which is not yet known. Outcomes are intervals, so everything is done with cumulative probabilities, and
only near the price: what lies beyond the noise's reach is lumped into the outermost groups of ticks.
"""

import math
from typing import NamedTuple

import numpy as np

from streamfilter.models.fm.arrays import (
    DRIFT,
    DRIFT_SLOPE,
    FIRST,
    FORECAST_NODES,
    RHO,
    TRADE_SD,
    VECTOR,
    VOLATILITY,
    VOLATILITY_SLOPE,
    Filter,
    cell_count,
    fill_lanes,
    lane_count,
)
from streamfilter.models.fm.clustering import move_reach, move_terms
from streamfilter.models.fm.noise import boundary_share
from streamfilter.models.fm.propagation import euler_step
from streamfilter.models.fm.window import first_value
from streamfilter.numerics.compile import Floats, Singles, inline, subroutine, template
from streamfilter.numerics.elementary import ONE, ZERO, f32, i32, normal_cdf

_MARGINAL, _STEP_CDF = range(2)  # rows of `lines`
# Rows of `sums`: first for each volatility state, then for each group of ticks.
_WEIGHT, _VOLATILITY, _TRADE_SD = range(3)
_BELOW, _FROM_LEFT, _FROM_RIGHT = range(3)
_MEAN, _SD = range(2)  # of a described state
_STEP_SDS, _NOISE_DECAYS = 4.5, 8.0
_EULER_LIMIT = 0.5  # a variance in nodes, about where the propagation's Euler step gives way to a Gaussian


class Groups(NamedTuple):
    """Groups of `width` whole ticks, the first of which starts `first` widths above the anchor."""

    first: int
    number: int
    width: float


@inline
def _whole_vectors(length: int) -> int:
    return (length + VECTOR - 1) // VECTOR * VECTOR


@subroutine
def describe_value(f: Filter, out: Floats) -> None:
    """Write the value's mean and sd in price units, and keep its marginal for the forecast."""
    s, shares, marginal = f.scalars[0], f.work[FIRST], f.lines[_MARGINAL]
    for lane in range(lane_count(f)):
        shares[lane] = f.weights[lane] + 1e-20
    total = mean = square = 0.0
    for node in range(s.count):
        mass = ZERO
        for lane in range(lane_count(f)):
            mass += shares[lane] * f.density[node, lane]
        marginal[node] = mass
        total, mean, square = total + mass, mean + node * float(mass), square + node * node * float(mass)
    mean /= total
    variance = (max(square / total - mean * mean, 0.0) + 1 / 12) * s.spacing**2
    s.value = first_value(f) + mean * s.spacing
    out[_MEAN], out[_SD] = s.value * s.tick_size, math.sqrt(variance) * s.tick_size


@subroutine
def describe_volatility(f: Filter, out: Floats) -> tuple[float, float]:
    """Write the volatility's mean and sd in price units. Return the mean drift and ρ.

    What is written includes the trades' own steps, at the recent rate of trading.
    """
    s, cells = f.scalars[0], cell_count(f)
    distance, rate = s.value - s.reference, s.recent_trades / max(s.recent_seconds, 1e-6)
    drift = rho = mean = square = 0.0
    for state in range(s.states):
        start = np.uint64(state * cells)
        weight = volatility = trade_sd = 0.0
        for cell in range(cells):
            lane = start + np.uint64(cell)
            share, table = f.weights[lane], f.coefficients
            local = abs(table[VOLATILITY, lane] + table[VOLATILITY_SLOPE, lane] * distance)
            weight += share
            volatility += share * local
            variance = local * local + rate * table[TRADE_SD, lane] ** 2
            mean += share * math.sqrt(variance)
            square += share * variance
            trade_sd += share * table[TRADE_SD, lane]
            drift += share * (table[DRIFT, lane] + table[DRIFT_SLOPE, lane] * distance)
            rho += share * table[RHO, lane]
        f.sums[_WEIGHT, state] = weight
        f.sums[_VOLATILITY, state], f.sums[_TRADE_SD, state] = volatility / weight, trade_sd / weight
    out[_MEAN] = mean * s.tick_size
    out[_SD] = math.sqrt(max(square - mean * mean, 0.0)) * s.tick_size
    return drift, rho


@inline
def _step_variance(f: Filter, state: int, wait: float) -> float:
    return float(min(f.sums[_VOLATILITY, state] ** 2 * wait + f.sums[_TRADE_SD, state] ** 2, 1e24))


@subroutine
def _choose_groups(f: Filter, drift: float, rho: float, longest_wait: float) -> tuple[Groups, float]:
    """Return the ticks that matter to the outcome, and a spacing at which they take few enough nodes."""
    s = f.scalars[0]
    step = _STEP_SDS * math.sqrt(_step_variance(f, s.states - 1, longest_wait))
    step += abs(drift) * longest_wait + s.spacing
    noise = 1 - _NOISE_DECAYS / math.log(rho) + move_reach(f.moves)
    position = s.last_level - s.anchor
    low = max(position + f.edges[0] - noise, s.origin * s.spacing - step)
    high = max(low, min(position + f.edges[-1] + 1 + noise, (s.origin + s.count) * s.spacing + step))
    spacing = s.spacing
    while high - low + 2 > FORECAST_NODES * spacing:
        spacing *= 2
    width = max(spacing, 1.0)
    first = math.floor(low / width)
    return Groups(first, math.floor(high / width) - first + 1, width), spacing


@template
def _merge_nodes(f: Filter, spacing: float) -> tuple[int, int]:
    """Bring the marginal to this spacing, pad it with zeros, and return its first node and its length."""
    s, marginal = f.scalars[0], f.lines[_MARGINAL]
    origin, count = s.origin, s.count
    if spacing > s.spacing:
        merged = int(spacing / s.spacing)
        origin = s.origin // merged
        for node in range(s.count):
            mass, marginal[node] = marginal[node], ZERO
            count = (s.origin + node) // merged - origin + 1
            marginal[count - 1] += mass
    for node in range(count, _whole_vectors(count)):
        marginal[node] = ZERO
    return origin, _whole_vectors(count)


@template
def _add_step_cdf(line: Singles, longest: float, mean: float, variance: float, chance: float) -> None:
    """Add `chance` times P(step ≤ longest − i) to each `line[i]`, in nodes."""
    weight = f32(chance)
    if variance < _EULER_LIMIT:
        centre, death, birth = euler_step(f32(mean), f32(variance))
        top = f32(longest - centre)
        for index in range(len(line) & -VECTOR):
            step = top - f32(i32(index))
            near = ONE - birth if step == ZERO else death if step == -ONE else ZERO
            line[index] += weight * (ONE if step > ZERO else near)
    else:
        # Sheppard's correction makes these the sums of a Gaussian sampled at the nodes.
        top, precision = f32(longest + 0.5 - mean), f32(1 / math.sqrt(variance - 1 / 12))
        for index in range(len(line) & -VECTOR):
            line[index] += weight * normal_cdf((top - f32(i32(index))) * precision)


@subroutine
def _spread_value(
    f: Filter, groups: Groups, spacing: float, drift: float, waits: Floats, chances: Floats
) -> None:
    """Write the probability that the next value lies _BELOW each group."""
    origin, count = _merge_nodes(f, spacing)
    stride = int(groups.width / spacing)
    line = f.lines[_STEP_CDF, : _whole_vectors(groups.number * stride + count)]
    fill_lanes(line, ZERO)
    longest = float((groups.first + groups.number - 1) * stride - 1 - origin)
    for state in range(f.scalars[0].states):
        for scenario, wait in enumerate(waits):
            variance = _step_variance(f, state, wait)
            # The likelihood's share across each boundary acts as one more birth or death.
            variance = variance / spacing**2 + 2 * boundary_share(f, f32(variance))
            chance = chances[scenario] * f.sums[_WEIGHT, state]
            _add_step_cdf(line, longest, drift * wait / spacing, variance, chance + 1e-15)
    f.sums[_BELOW, 0], f.sums[_BELOW, groups.number] = 0.0, 1.0
    for group in range(1, groups.number):
        shifted, below = line[(groups.number - 1 - group) * stride :], ZERO
        for node in range(count & -VECTOR):
            below += f.lines[_MARGINAL, node] * shifted[node]
        f.sums[_BELOW, group] = below


@subroutine
def _discount_groups(sums: Floats, groups: Groups, rho: float) -> None:
    """For each boundary between groups, sum the mass on either side times ρ^(its distance)."""
    across = rho**groups.width
    within = (1 - across) / (groups.width * (1 - rho))
    left = right = sums[_FROM_LEFT, 0] = sums[_FROM_RIGHT, groups.number] = 0.0
    for group in range(groups.number):
        mirror = groups.number - 1 - group
        left = across * left + within * (sums[_BELOW, group + 1] - sums[_BELOW, group])
        right = across * right + within * (sums[_BELOW, mirror + 1] - sums[_BELOW, mirror])
        sums[_FROM_LEFT, group + 1], sums[_FROM_RIGHT, mirror] = left, right


@inline
def _noisy_cdf(sums: Floats, groups: Groups, rho: float, position: int) -> float:
    """Return the probability that the rounded value plus the noise is at most this far above the anchor."""
    group = min(max(math.floor(position / groups.width) - groups.first, 0), groups.number - 1)
    under = position + 1 - int((groups.first + group) * groups.width)
    over = int(groups.width) - under
    if under <= 0:
        return float(0.5 * rho ** (1.0 - under) * sums[_FROM_RIGHT, 0])
    if over < 0:
        return float(1 - 0.5 * rho ** (1.0 - over) * sums[_FROM_LEFT, groups.number])
    rising, falling = rho ** float(under), rho ** float(over)
    inside = (under + 0.5 * rho * (rising - falling) / (1 - rho)) / groups.width
    crossing = 0.5 * rho * (falling * sums[_FROM_RIGHT, group + 1] - rising * sums[_FROM_LEFT, group])
    return float(sums[_BELOW, group] + inside * (sums[_BELOW, group + 1] - sums[_BELOW, group]) + crossing)


@subroutine
def _price_cdf(f: Filter, groups: Groups, rho: float, level: int) -> float:
    """Return the probability that the next price, after clustering, is at most this level."""
    s, reach = f.scalars[0], move_reach(f.moves)
    total = previous = _noisy_cdf(f.sums, groups, rho, level - reach - s.anchor)
    for source in range(level - reach + 1, level + reach + 1):
        cumulative = _noisy_cdf(f.sums, groups, rho, source - s.anchor)
        for move in range(-reach, level - source + 1):
            stays, by_alpha, by_beta = move_terms(f.moves, source, move)
            total += (cumulative - previous) * (stays + by_alpha * s.alpha + by_beta * s.beta)
        previous = cumulative
    return total


@template
def forecast(f: Filter, drift: float, rho: float, waits: Floats, chances: Floats, out: Floats) -> None:
    """Write the probabilities of the next outcome. Both descriptions must have run just before."""
    s, longest_wait = f.scalars[0], 0.0
    for wait in waits:
        longest_wait = max(longest_wait, wait)
    groups, spacing = _choose_groups(f, drift, rho, longest_wait)
    _spread_value(f, groups, spacing, drift, waits, chances)
    _discount_groups(f.sums, groups, rho)
    previous = 0.0
    for outcome in range(len(out)):
        cumulative = 1.0
        if outcome < len(f.edges):
            cumulative = min(max(_price_cdf(f, groups, rho, s.last_level + f.edges[outcome]), previous), 1.0)
        out[outcome] = cumulative - previous
        previous = cumulative
