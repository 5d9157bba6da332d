"""The loop over trades: propagate, update, forecast."""

import math

from streamfilter.models.fm.arrays import ALPHA, BETA, Filter, cell_count, fill_lanes, lane_count
from streamfilter.models.fm.clustering import count_price
from streamfilter.models.fm.forecast import describe_value, describe_volatility, forecast
from streamfilter.models.fm.hedge import apply_hedge, score_hedge
from streamfilter.models.fm.noise import noise_reach, normalise, weigh_lanes, weigh_nodes
from streamfilter.models.fm.propagation import measure_steps, propagate, switch_volatility, weigh_wait
from streamfilter.models.fm.window import (
    measure_lanes,
    open_window,
    plan_window,
    settle,
    span,
    take_in_strays,
)
from streamfilter.numerics.compile import Flags, Floats, Integers, inline, kernel, subroutine, template
from streamfilter.numerics.elementary import f32
from streamfilter.tape.scenarios import WAITS

STATE_NAMES = ("value", "volatility")
_VALUE, _VOLATILITY = range(len(STATE_NAMES))
_NOTICED_STRAY = 0.01


@template
def _observe_time(f: Filter, seconds: float, arrivals: float) -> float:
    measure_lanes(f)
    log_scale = weigh_wait(f, seconds, arrivals)
    settle(f)
    return log_scale + normalise(f)


@template
def _observe_price(f: Filter, level: int, wait: float) -> float:
    """Propagate and update, and return the price's log probability."""
    measure_lanes(f)
    first, count = plan_window(f, level, measure_steps(f, wait), noise_reach(f))
    propagate(f, first, count)
    weigh_nodes(f, level)
    weigh_lanes(f, level)
    settle(f)
    return normalise(f)


@template
def _follow_jump(f: Filter, level: int, afresh: bool) -> None:
    """Let the value be near this price, and also where it was if one window can span both."""
    s, reach = f.scalars[0], noise_reach(f) // 2 + 1
    keep = (
        not afresh
        and s.count > 0
        and span(f, level, reach) < max(1.0, 2 * s.spacing) * (len(f.predicted) - 4)
    )
    if keep or afresh or s.stray > 0.5:
        s.jumps += not (keep or afresh)
        start, count = open_window(f, level, reach, keep)
        weigh_nodes(f, level)
        take_in_strays(f, start, count)
        settle(f)


@template
def _observe(f: Filter, level: int, wait: float, afresh: bool) -> float:
    """Condition on a trade, and return its log predictive probability."""
    s, log_predictive = f.scalars[0], 0.0
    if s.counting:
        fill_lanes(f.coefficients[ALPHA], f32(s.alpha))
        fill_lanes(f.coefficients[BETA], f32(s.beta))
    # Trades that share a time are one arrival. Half of a wait is weighed before the move and half after.
    timed = s.timed and wait > 0 and not afresh
    if timed:
        log_predictive += _observe_time(f, wait / 2, 0.0)
    if s.states > 1 and (wait > 0 or afresh):
        switch_volatility(f, math.inf if afresh else wait)
    if not afresh:
        log_predictive += _observe_price(f, level, wait)
    if afresh or s.stray > _NOTICED_STRAY:
        _follow_jump(f, level, afresh)
    if timed:
        log_predictive += _observe_time(f, wait / 2, 1.0)
    return log_predictive


@inline
def _publish(f: Filter, log_predictive: float) -> float:
    """Add what the published evidence is owed, but gradually, so that no probability exceeds one."""
    s = f.scalars[0]
    paid = min(s.owed, abs(log_predictive) / 2) if log_predictive else 0.0
    s.evidence, s.owed = s.evidence + log_predictive, s.owed - paid
    return float(log_predictive + paid)


@subroutine
def _estimate_clustering(f: Filter, level: int) -> None:
    s = f.scalars[0]
    if s.counting:
        s.alpha, s.beta = count_price(f, level)
        return
    alpha = beta = 0.0
    for lane in range(lane_count(f)):
        alpha += f.weights[lane] * f.coefficients[ALPHA, lane]
        beta += f.weights[lane] * f.coefficients[BETA, lane]
    s.alpha, s.beta = alpha, beta


@subroutine
def _effective_share(f: Filter) -> float:
    cells, total = cell_count(f), 0.0
    for cell in range(cells):
        weight = 1e-100
        for state in range(f.scalars[0].states):
            weight += f.weights[state * cells + cell]
        total += weight * weight / f.base[cell]
    return 1 / total


@kernel
def advance(
    f: Filter,
    start: int,
    levels: Integers,
    waits: Floats,
    opens_session: Flags,
    outlook: Floats,
    log_predictive: Floats,
    forecasts: Floats,
    states: Floats,
) -> int:
    """Filter from row `start` until the parameter cells need revising, and return the next row.

    Return 0 if the trades run out first. With an empty `outlook`, make no forecasts.
    Every array has a row for each trade: `forecasts` is (trades, outcomes), and `states` is
    (trades, STATE_NAMES, mean and sd).
    """
    s = f.scalars[0]
    for row in range(start, len(levels)):
        continues = s.count > 0 and not opens_session[row]
        log_predictive[row] = _publish(f, _observe(f, levels[row], waits[row], not continues))
        change = levels[row] - s.last_level
        s.last_level, s.seen, s.age = levels[row], s.seen + 1, s.age + 1
        describe_value(f, states[row, _VALUE])
        drift, rho = describe_volatility(f, states[row, _VOLATILITY])
        if f.moves.shape[1] > 1:
            _estimate_clustering(f, levels[row])
        if len(outlook):
            if continues:
                score_hedge(f.hedge_weights, f.unhedged, f.edges, change)
            forecast(f, drift, rho, outlook[row, :WAITS], outlook[row, WAITS : 2 * WAITS], forecasts[row])
            apply_hedge(f.hedge_weights, f.unhedged, forecasts[row])
        s.ess = _effective_share(f)
        if s.ess < s.min_ess or s.age >= s.max_age or s.seen == s.rerun_at:
            return row + 1
    return 0
