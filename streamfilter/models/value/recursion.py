"""The two loops over trades: one filters the value, and the other measures and forecasts its variance."""

import math

from streamfilter.models.valuation import FIRST_VOLATILITY, INTEGRATED_VARIANCE, VALUE_MEAN, VALUE_SD
from streamfilter.models.value.activity import (
    add_trade,
    begin_session,
    counted_wait,
    pass_time,
    write_features,
)
from streamfilter.models.value.bank import locate_middle, observe_move, observe_repeat, open_session
from streamfilter.models.value.forecast import forecast
from streamfilter.models.value.quotes import are_usable, keep_up, value_from_quotes
from streamfilter.models.value.realised import (
    measure_move,
    measure_trade,
    quick_share,
    unmeasured_trades,
    usual_move,
)
from streamfilter.models.value.records import Records, Struct
from streamfilter.models.value.repeats import IN_BURST, count_trade, kind_of_wait, repeat_chance
from streamfilter.models.value.volatility import drop_open_windows, fill_windows, open_windows, volatility
from streamfilter.numerics.compile import Flags, Floats, Integers, kernel, subroutine

_BETWEEN_SESSIONS = 1e-3  # seconds on the clock, so that no window holds trades of two sessions


@subroutine
def _observe(bank: Struct, counts: Struct, change: int, wait: float, kept: float) -> float:
    """Condition on a trade that continues a session, and return its log predictive probability."""
    kind = kind_of_wait(wait, bank.mean_gap)
    repeat = repeat_chance(counts, kind)
    count_trade(counts, kind, change == 0, kept)
    bank.since_move += wait
    bank.kept *= kept
    if change:
        return math.log1p(-repeat) + observe_move(bank, float(change), kind == IN_BURST)
    observe_repeat(bank)
    return math.log(repeat)


@kernel
def filter_value(
    banks: Records,
    repeats: Records,
    books: Records,
    kept: float,
    edges: Floats,
    tick_size: float,
    levels: Integers,
    changes: Integers,
    waits: Floats,
    opens_session: Flags,
    outlook: Floats,
    quotes: Floats,
    log_predictive: Floats,
    forecasts: Floats,
    states: Floats,
    valuation: Floats,
    typical_moves: Floats,
) -> None:
    """Write a row for each trade into the last five arrays. The past fades to `kept` at each."""
    bank: Struct = banks[0]
    counts: Struct = repeats[0]
    book: Struct = books[0]
    for row in range(len(levels)):
        typical_moves[row] = bank.typical_move if bank.moves else max(abs(changes[row]), 1)
        if opens_session[row]:
            open_session(bank)
            log_predictive[row], counts.run, book.last_mid = 0.0, 0, 0.0
        else:
            log_predictive[row] = _observe(bank, counts, changes[row], waits[row], kept)
        forecast(bank, counts, outlook[row], edges, forecasts[row])

        offset, variance = locate_middle(bank)
        price, typical_move = levels[row] * tick_size, bank.typical_move * tick_size
        mean, variance = price + offset * tick_size, variance * tick_size**2
        begins_order = kind_of_wait(waits[row], bank.mean_gap) != IN_BURST
        quoted = are_usable(quotes[row], price, typical_move) and keep_up(
            book, quotes[row], price, typical_move, begins_order
        )
        if quoted:
            mean, variance = value_from_quotes(book, quotes[row], price, mean, typical_move, kept)
            variance = max(variance, tick_size**2 / 12)  # locked quotes are not certainty
        states[row, 0, VALUE_MEAN], states[row, 0, VALUE_SD] = mean, math.sqrt(variance)
        for moment in (VALUE_MEAN, VALUE_SD):
            valuation[row, moment] = states[row, 0, moment] if quoted or bank.moves else math.nan


@subroutine
def _fill_windows(
    realised: Struct, forecasters: Records, change: float, clock: float, typical_move: float, tick_size: float
) -> None:
    trade, time, share = measure_trade(realised, change, clock, typical_move)
    for horizon in range(len(forecasters)):
        fill_windows(forecasters[horizon], trade, time, share * tick_size**2)


@subroutine
def _close_session(
    realised: Struct, activity: Struct, forecasters: Records, typical_move: float, tick_size: float
) -> None:
    for horizon in range(len(forecasters)):
        drop_open_windows(forecasters[horizon], activity.clock)
    activity.clock += _BETWEEN_SESSIONS
    begin_session(activity)
    # The price rests after the close. Otherwise the last trades would share the next opening's variance.
    for _ in range(unmeasured_trades(realised)):
        _fill_windows(realised, forecasters, 0.0, activity.clock, typical_move, tick_size)


@kernel
def follow_variance(
    measures: Records,
    activities: Records,
    forecasters: Records,
    tick_size: float,
    changes: Integers,
    waits: Floats,
    opens_session: Flags,
    times_of_day: Floats,
    typical_moves: Floats,
    valuation: Floats,
) -> None:
    """Write the integrated variance and the volatilities after each trade into `valuation`."""
    realised: Struct = measures[0]
    activity: Struct = activities[0]
    for row in range(len(changes)):
        change, typical_move, wait = (
            float(changes[row]),
            typical_moves[row],
            counted_wait(activity, waits[row]),
        )
        if opens_session[row]:
            _close_session(realised, activity, forecasters, typical_move, tick_size)
        elif wait > 0:
            for horizon in range(len(forecasters)):
                open_windows(forecasters[horizon], activity, wait, realised.trades)
            pass_time(activity, wait)

        share = measure_move(realised, change, typical_move, tick_size) if change else 0.0
        quick = quick_share(realised, typical_move) if change else 0.0
        move = usual_move(change, typical_move)
        add_trade(activity, move * tick_size, quick * tick_size**2, share * tick_size**2)
        write_features(activity, times_of_day[row], realised.moves, typical_move * tick_size)
        valuation[row, INTEGRATED_VARIANCE] = realised.integrated if realised.moves else math.nan

        _fill_windows(realised, forecasters, change, activity.clock, typical_move, tick_size)
        for horizon in range(len(forecasters)):
            valuation[row, FIRST_VOLATILITY + horizon] = volatility(forecasters[horizon], activity)
