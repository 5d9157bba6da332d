"""The loop over trades: propagate, update, forecast."""

import math
from typing import Any

from streamfilter.models.fm.arrays import (
    ALPHA,
    BETA,
    STEP_VARIANCE,
    Filter,
    cell_count,
    fill_lanes,
    lane_count,
)
from streamfilter.models.fm.clustering import count_price
from streamfilter.models.fm.forecast import describe_value, describe_volatility, forecast
from streamfilter.models.fm.hedge import apply_hedge, score_hedge
from streamfilter.models.fm.noise import normalise, weigh_lanes, weigh_nodes
from streamfilter.models.fm.propagation import measure_steps, propagate, switch_volatility, weigh_wait
from streamfilter.models.fm.rows import Rows
from streamfilter.models.fm.window import measure_lanes, open_window, plan_window, respace, settle
from streamfilter.numerics.compile import Floats, inline, kernel, subroutine, template
from streamfilter.numerics.elementary import ZERO, f32
from streamfilter.tape.scenarios import WAITS

STATE_NAMES = ("value", "volatility")
_VALUE, _VOLATILITY = range(len(STATE_NAMES))
_RECENT_KEPT = 1 - 1 / 256  # at each new timestamp, of the sums that give the rate of trading
_BANKED_EVERY = 8  # trades: too few for a cell's weight to underflow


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
    first, count = plan_window(f, level, measure_steps(f, wait))
    propagate(f, first, count)
    weigh_nodes(f, level)
    weigh_lanes(f, level)
    settle(f)
    return normalise(f)


@template
def _begin_at(f: Filter, level: int) -> None:
    """Let the value start again, from a flat prior."""
    fill_lanes(f.work[STEP_VARIANCE], ZERO)
    open_window(f, level)
    weigh_nodes(f, level)
    settle(f)


@template
def _observe(f: Filter, row: Any, afresh: bool) -> float:
    """Condition on a trade, and return its log predictive probability."""
    s, level, wait, log_predictive = f.scalars[0], row.level, float(row.wait), 0.0
    if afresh:
        s.count = 0
    respace(f, 2.0**row.log2_spacing)
    if s.counting:
        fill_lanes(f.coefficients[ALPHA], row.alpha)
        fill_lanes(f.coefficients[BETA], row.beta)
    # Trades that share a time are one arrival. Half of a wait is weighed before the move and half after.
    timed = s.timed and wait > 0 and not afresh
    if timed:
        log_predictive += _observe_time(f, wait / 2, 0.0)
    if s.states > 1 and (wait > 0 or afresh):
        switch_volatility(f, math.inf if afresh else wait)
    if afresh:
        _begin_at(f, level)
    else:
        log_predictive += _observe_price(f, level, wait)
    if timed:
        log_predictive += _observe_time(f, wait / 2, 1.0)
    s.last_level = level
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


@subroutine
def _bank_weights(f: Filter, log_predictive: float) -> None:
    """Add to `scores` each cell's log likelihood since the cells had equal weights, and restore those."""
    cells = cell_count(f)
    for cell in range(cells):
        ratio = 0.0
        for lane in range(cell, lane_count(f), cells):
            ratio += f.weights[lane] * cells
        for lane in range(cell, lane_count(f), cells):
            f.weights[lane] /= ratio
        f.scores[cell] += log_predictive + math.log(ratio)


@kernel
def advance(
    f: Filter,
    start: int,
    rows: Rows,
    outlook: Floats,
    log_predictive: Floats,
    forecasts: Floats,
    states: Floats,
) -> int:
    """Filter from row `start` until the parameter cells need revising, and return the next row.

    Return 0 if the trades run out first. Every array has a row for each trade: `forecasts` is
    (trades, outcomes), and `states` is (trades, STATE_NAMES, mean and sd).

    With an empty `outlook`, only add each cell's log likelihood to `scores`. That is no kernel of its own,
    because the recursion would then be compiled twice.
    """
    s, scoring, unbanked = f.scalars[0], not len(outlook), 0.0
    for index in range(start, len(rows)):
        row = rows[index]
        continues, change = s.count > 0 and not row.opens_session, row.level - s.last_level
        if s.counting and not scoring:
            row.alpha, row.beta = f32(s.alpha), f32(s.beta)
        observed = _observe(f, row, not continues)
        if scoring:
            unbanked += observed
            if (len(rows) - 1 - index) % _BANKED_EVERY == 0:
                _bank_weights(f, unbanked)
                unbanked = 0.0
            continue
        log_predictive[index] = _publish(f, observed)
        s.seen, s.age = s.seen + 1, s.age + 1
        if continues:
            score_hedge(f.hedge_weights, f.unhedged, f.edges, change)
            kept = _RECENT_KEPT if row.wait else 1.0
            s.recent_trades, s.recent_seconds = kept * s.recent_trades + 1, kept * s.recent_seconds + row.wait
        describe_value(f, states[index, _VALUE])
        drift, rho = describe_volatility(f, states[index, _VOLATILITY])
        if f.moves.shape[1] > 1:
            _estimate_clustering(f, row.level)
        forecast(f, drift, rho, outlook[index, :WAITS], outlook[index, WAITS : 2 * WAITS], forecasts[index])
        apply_hedge(f.hedge_weights, f.unhedged, forecasts[index])
        s.ess = _effective_share(f)
        if s.ess < s.min_ess or s.age >= s.max_age or s.seen == s.pause_at:
            return index + 1
    return 0
