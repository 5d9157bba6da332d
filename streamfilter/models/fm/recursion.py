"""The loop over trades: propagate, update, forecast."""

from streamfilter.models.fm.arrays import TOTAL, Filter
from streamfilter.models.fm.clustering import count_price
from streamfilter.models.fm.forecast import describe, forecast
from streamfilter.models.fm.noise import noise_reach, normalise, weigh_lanes, weigh_nodes
from streamfilter.models.fm.propagation import measure_steps, propagate, switch_volatility, weigh_wait
from streamfilter.models.fm.window import fill, open_window, plan_window, settle
from streamfilter.numerics.compile import Flags, Floats, Integers, kernel, subroutine
from streamfilter.numerics.elementary import ZERO
from streamfilter.tape.outlook import WAITS


@subroutine
def _restart_value(f: Filter, level: int) -> None:
    open_window(f, level, noise_reach(f))
    weigh_nodes(f, level)
    settle(f)


@subroutine
def _observe_time(f: Filter, seconds: float, arrivals: float) -> float:
    log_scale = weigh_wait(f, seconds, arrivals)
    settle(f)
    return log_scale + normalise(f)


@subroutine
def _observe_price(f: Filter, level: int, wait: float) -> float:
    s = f.scalars[0]
    step_reach = measure_steps(f, wait)
    first, count = plan_window(f, level, step_reach, noise_reach(f))
    if count:
        propagate(f, first, count, step_reach)
        weigh_nodes(f, level)
    else:
        fill(f.work, TOTAL, ZERO)
    weigh_lanes(f, level)
    log_predictive = normalise(f)
    if count and s.stray < 0.5:
        settle(f)
    else:
        s.jumps += 1
        _restart_value(f, level)
    return log_predictive


@subroutine
def _observe(f: Filter, level: int, wait: float) -> float:
    """Return the log predictive probability of a trade, having conditioned on it."""
    s, log_predictive = f.scalars[0], 0.0
    # Trades that share a time are one arrival. Half of a wait is weighed before the move and half after.
    timed = s.timed and wait > 0
    if timed:
        log_predictive += _observe_time(f, wait / 2, 0.0)
    if s.states > 1 and wait > 0:
        switch_volatility(f, wait)
    log_predictive += _observe_price(f, level, wait)
    if timed:
        log_predictive += _observe_time(f, wait / 2, 1.0)
    return log_predictive


@subroutine
def _effective_share(f: Filter) -> float:
    cells, total = len(f.base), 0.0
    for cell in range(cells):
        weight = 1e-100
        for lane in range(cell, len(f.weights), cells):
            weight += f.weights[lane]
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

    Return 0 if the trades run out first.
    """
    s = f.scalars[0]
    for row in range(start, len(levels)):
        if opens_session[row] or not s.count:
            if s.states > 1:
                switch_volatility(f, 1e30)
            _restart_value(f, levels[row])
            log_predictive[row] = 0.0
        else:
            log_predictive[row] = _observe(f, levels[row], waits[row])
        s.last_level, s.seen, s.age = levels[row], s.seen + 1, s.age + 1
        drift, rho = describe(f, states[row])
        if f.moves.shape[1] > 1:
            s.alpha, s.beta = count_price(f.tally, f.moves, levels[row], s.value)
        forecast(f, drift, rho, outlook[row, :WAITS], outlook[row, WAITS : 2 * WAITS], forecasts[row])
        s.ess = _effective_share(f)
        if s.ess < s.min_ess or s.age >= s.max_age:
            return row + 1
    return 0
