"""The loop over trades: propagate, update, forecast.

Clustering, moving volatility and the intensity are compiled only for a model that has one of them.
"""

import math
from typing import Any

from streamfilter.models.fm.arrays import (
    ALPHA,
    BETA,
    LAID_WEIGHTS,
    LANE_WEIGHTS,
    SCORES,
    STEP_VARIANCE,
    Scalars,
)
from streamfilter.models.fm.clustering import estimate_clustering
from streamfilter.models.fm.forecast import describe_value, describe_volatility, forecast
from streamfilter.models.fm.hedge import apply_hedge, score_hedge
from streamfilter.models.fm.lanes import block_of
from streamfilter.models.fm.noise import weigh_lanes, weigh_nodes
from streamfilter.models.fm.propagation import measure_step, propagate, step_reach
from streamfilter.models.fm.regimes import over_last_second, switch_volatility, weigh_wait
from streamfilter.models.fm.rows import Rows, write_row
from streamfilter.models.fm.window import coarsen, plan_window, refine, settle
from streamfilter.numerics.compile import Flags, Floats, Integers, Singles, kernel, subroutine

STATE_NAMES = ("value", "volatility")
_VALUE, _VOLATILITY = range(len(STATE_NAMES))
_MEAN, _SD = range(2)
_RECENT_KEPT = 1 - 1 / 256  # at each new timestamp, of the sums that give the rate of trading
_BANKED_EVERY = 8  # trades: too few for a cell's weight to underflow


@subroutine
def _effective_share(s: Scalars, weights: Floats) -> float:
    whole = 0.0
    for cell in range(s.cells):
        weight = 1e-100
        for state in range(s.states):
            weight += weights[LANE_WEIGHTS, state * s.cells + cell]
        whole += weight * weight / weights[LAID_WEIGHTS, cell]
    return 1 / whole


@subroutine
def _bank_weights(s: Scalars, weights: Floats, log_predictive: float) -> None:
    """Add to SCORES each cell's log likelihood since the cells had equal weights, and restore those."""
    for cell in range(s.cells):
        ratio = 0.0
        for state in range(s.states):
            ratio += weights[LANE_WEIGHTS, state * s.cells + cell] * s.cells
        for state in range(s.states):
            weights[LANE_WEIGHTS, state * s.cells + cell] /= ratio
        weights[SCORES, cell] += log_predictive + math.log(ratio)


@subroutine
def _advance(
    moves: Floats | None,
    scalars: Any,
    memory: Singles,
    weights: Floats,
    scratch: Singles,
    lines: Singles,
    outcomes: Floats,
    rows: Rows,
    tick_size: float,
    levels: Integers,
    waits: Floats,
    opens_session: Flags,
    outlook: Floats,
    log_predictive: Floats,
    forecasts: Floats,
    states: Floats,
    errors: Floats,
) -> bool:
    """Filter the trades. Return True to pause where the cells need attention; the next call goes on.

    Each trade is written down in `rows`. The arrays after `tick_size` have a row for each
    trade: `forecasts` is (trades, outcomes), and `states` is (trades, STATE_NAMES, mean and sd).

    Given no trades, only add each cell's log likelihood of `rows` to its SCORES. That is no kernel of its
    own, because the recursion would then be compiled twice.
    """
    s, scoring, unbanked = scalars[0], not len(levels), 0.0
    predicted, spare = block_of(scratch, 0, 0), block_of(scratch, 0, s.nodes + 3)
    if not scoring and tick_size != s.tick_size:
        return True
    for trade in range(0 if scoring else s.next_trade, len(rows) if scoring else len(levels)):
        row = rows[trade if scoring else s.next_row]
        if not scoring:
            write_row(s, row, levels[trade], waits[trade], opens_session[trade])
        level, wait, spacing, observed = row.level, float(row.wait), math.ldexp(1.0, row.log2_spacing), 0.0
        continues, change = s.count > 0 and not row.opens_session, level - s.last_level
        if not continues:
            s.count, s.spacing = 0, spacing
        while s.spacing < spacing:
            coarsen(s, memory)
        while s.spacing > spacing:
            refine(s, memory, spare)

        # Trades that share a time are one arrival. Half of a wait is weighed before the move and half after.
        timed = s.timed and continues and wait > 0
        if moves is not None:
            if timed:
                observed += weigh_wait(s, memory, weights, wait / 2, 0.0) + weigh_lanes(memory, weights)
            if s.states > 1 and (wait > 0 or not continues):
                switch_volatility(s, memory, weights, wait if continues else math.inf)
        reach = 0.0
        for index in range(len(memory)):
            block = block_of(memory, index, 0)
            measure_step(s, block, wait)
            reach = max(reach, step_reach(block))
        first, count = plan_window(s, level, reach)
        for index in range(len(memory)):
            block = block_of(memory, index, 0)
            if s.counting:
                block[ALPHA], block[BETA] = row.alpha, row.beta
            if continues:
                propagate(s, block, predicted, spare, first, count)
            else:  # the value starts again, from a flat prior
                block[STEP_VARIANCE] = 0.0
                for node in range(count):
                    predicted[node] = 1.0
            weigh_nodes(s, block, predicted, spare, moves, level, (first, count))
        s.origin, s.count, s.last_level = first, count, level
        settle(s, memory)
        if continues:
            observed += weigh_lanes(memory, weights) + math.log1p(-s.jump_probability)
        if moves is not None:  # noqa: SIM102  # by itself, this test is decided when compiling
            if timed:
                observed += weigh_wait(s, memory, weights, wait / 2, 1.0) + weigh_lanes(memory, weights)

        if scoring:
            unbanked += observed
            if (len(rows) - 1 - trade) % _BANKED_EVERY == 0:
                _bank_weights(s, weights, unbanked)
                unbanked = 0.0
            continue
        # What the published evidence is owed is paid gradually, so that no probability exceeds one.
        paid = min(s.owed, abs(observed) / 2) if observed else 0.0
        log_predictive[trade], s.evidence, s.owed = observed + paid, s.evidence + observed, s.owed - paid
        s.seen, s.age, s.next_row = s.seen + 1, s.age + 1, s.next_row + 1
        if continues:
            score_hedge(s, outcomes, change)
            kept = _RECENT_KEPT if wait else 1.0
            s.recent_trades, s.recent_seconds = kept * s.recent_trades + 1, kept * s.recent_seconds + wait
        states[trade, _VALUE, _SD] = describe_value(s, memory, weights, lines) * s.tick_size
        states[trade, _VALUE, _MEAN] = s.value * s.tick_size
        volatility, volatility_sd, drift, rho = describe_volatility(s, memory, lines)
        if moves is not None:
            estimate_clustering(s, memory, moves)
            if s.states > 1:
                volatility, volatility_sd = over_last_second(s, memory, wait if continues else math.inf)
        states[trade, _VOLATILITY, _MEAN] = volatility * s.tick_size
        states[trade, _VOLATILITY, _SD] = volatility_sd * s.tick_size
        forecast(s, lines, moves, outcomes, drift, rho, outlook, trade)
        apply_hedge(s, outcomes, forecasts, trade)
        s.ess = _effective_share(s, weights)
        uneven = s.uneven_variance * max(1 / s.ess - 1, 0.0)
        errors[trade] = math.sqrt(s.laid_variance + uneven + s.owed * s.owed)
        if s.ess < s.min_ess or s.seen >= s.pause_at:
            s.next_trade = trade + 1
            return True
    s.next_trade = 0
    return False


@kernel
def advance(moves: Floats, arguments: Any) -> bool:
    """Run any model's recursion on a tuple of the other arguments of `_advance`."""
    return _advance(moves, *arguments)


@kernel
def advance_plainly(arguments: Any) -> bool:
    """Do the same for a model without clustering, moving volatility or an intensity."""
    return _advance(None, *arguments)
