"""The loop over trades. Each updates the value, and then the measures and forecasts of its variance."""

import math

import numpy as np

from streamfilter.models.valuation import FIRST_VOLATILITY, INTEGRATED_VARIANCE, VALUE_MEAN, VALUE_SD
from streamfilter.models.value.activity import (
    ACTIVITY,
    add_trade,
    begin_session,
    counted_wait,
    pass_time,
    write_features,
)
from streamfilter.models.value.bank import BANK, locate_middle, observe_move, observe_repeat, open_session
from streamfilter.models.value.forecast import forecast
from streamfilter.models.value.quotes import BOOK, are_usable, keep_up, value_from_quotes
from streamfilter.models.value.realised import (
    REALISED,
    measure_move,
    measure_trade,
    quick_share,
    unmeasured_trades,
    usual_move,
)
from streamfilter.models.value.records import Records, Struct
from streamfilter.models.value.repeats import IN_BURST, REPEATS, count_trade, kind_of_wait, repeat_chance
from streamfilter.models.value.volatility import drop_open_windows, fill_windows, open_windows, volatility
from streamfilter.numerics.compile import Flags, Floats, Integers, kernel, subroutine

_BETWEEN_SESSIONS = 1e-3  # seconds on the clock, so that no window holds trades of two sessions

# All the state but that of the horizons, in one record, since each argument adds to the cost of a call.
FILTER = np.dtype(
    [
        ("bank", BANK),
        ("repeats", REPEATS),
        ("book", BOOK),
        ("realised", REALISED),
        ("activity", ACTIVITY),
        ("kept", np.float64),  # the share to which the past fades at each trade
    ]
)


@kernel
def take_trades(
    filters: Records,
    forecasters: Records,
    edges: Floats,
    tick_size: float,
    levels: Integers,
    changes: Integers,
    waits: Floats,
    opens_session: Flags,
    times_of_day: Floats,
    outlook: Floats,
    quotes: Floats,
    log_predictive: Floats,
    forecasts: Floats,
    states: Floats,
    valuation: Floats,
) -> None:
    """Write a row for each trade into the last four arrays."""
    parts: Struct = filters[0]
    bank = parts.bank
    for row in range(len(levels)):
        change, wait, opens = float(changes[row]), waits[row], opens_session[row]
        typical_move = bank.typical_move if bank.moves else max(abs(change), 1.0)
        log_predictive[row] = _observe(parts, change, wait, opens)
        forecast(bank, parts.repeats, outlook[row], edges, forecasts[row])

        mean, sd, known = _locate_value(parts, levels[row] * tick_size, wait, quotes[row], tick_size)
        states[row, 0, VALUE_MEAN], states[row, 0, VALUE_SD] = mean, sd
        valuation[row, VALUE_MEAN] = mean if known else math.nan
        valuation[row, VALUE_SD] = sd if known else math.nan

        realised, activity = parts.realised, parts.activity
        _advance_clock(realised, activity, forecasters, wait, opens)
        _measure_activity(realised, activity, change, typical_move, times_of_day[row], tick_size)
        # The price rests after the close. Otherwise the last trades would share the next opening's variance.
        for _ in range(1 + opens * unmeasured_trades(realised)):
            trade, time, share = measure_trade(realised, change, activity.clock, typical_move)
            for horizon in range(len(forecasters)):
                fill_windows(forecasters[horizon], trade, time, share * (tick_size * tick_size))
        valuation[row, INTEGRATED_VARIANCE] = realised.integrated if realised.moves else math.nan
        for horizon in range(len(forecasters)):
            valuation[row, FIRST_VOLATILITY + horizon] = volatility(forecasters[horizon], activity)


@subroutine
def _observe(parts: Struct, change: float, wait: float, opens: bool) -> float:
    """Condition on a trade, and return its log predictive probability."""
    bank, counts = parts.bank, parts.repeats
    if opens:
        open_session(bank)
        counts.run, parts.book.last_mid = 0, 0.0
        return 0.0
    kind = kind_of_wait(wait, bank.mean_gap)
    repeat = repeat_chance(counts, kind)
    count_trade(counts, kind, change == 0, parts.kept)
    bank.since_move += wait
    bank.kept *= parts.kept
    if change:
        return math.log1p(-repeat) + observe_move(bank, change, kind == IN_BURST)
    observe_repeat(bank)
    return math.log(repeat)


@subroutine
def _locate_value(
    parts: Struct, price: float, wait: float, quotes: Floats, tick_size: float
) -> tuple[float, float, bool]:
    """Return the value's mean and sd, and whether anything has yet informed them."""
    bank, book = parts.bank, parts.book
    offset, variance = locate_middle(bank)
    mean, typical_move = price + offset * tick_size, bank.typical_move * tick_size
    begins_order = kind_of_wait(wait, bank.mean_gap) != IN_BURST
    if are_usable(quotes, price, typical_move) and keep_up(book, quotes, price, typical_move, begins_order):
        mean, variance = value_from_quotes(book, quotes, price, mean, typical_move, parts.kept)
        # Locked quotes are not certainty.
        return mean, math.sqrt(max(variance, tick_size * tick_size / 12)), True
    return mean, math.sqrt(variance) * tick_size, bank.moves > 0


@subroutine
def _advance_clock(
    realised: Struct, activity: Struct, forecasters: Records, wait: float, opens: bool
) -> None:
    if opens:
        for horizon in range(len(forecasters)):
            drop_open_windows(forecasters[horizon], activity.clock)
        activity.clock += _BETWEEN_SESSIONS
        begin_session(activity)
    elif wait > 0:
        seconds = counted_wait(activity, wait)
        for horizon in range(len(forecasters)):
            open_windows(forecasters[horizon], activity, seconds, realised.trades)
        pass_time(activity, seconds)


@subroutine
def _measure_activity(
    realised: Struct,
    activity: Struct,
    change: float,
    typical_move: float,
    time_of_day: float,
    tick_size: float,
) -> None:
    share = quick = 0.0
    if change:
        share = measure_move(realised, change, typical_move, tick_size)
        quick = quick_share(realised, typical_move)
    square = tick_size * tick_size
    add_trade(activity, usual_move(change, typical_move) * tick_size, quick * square, share * square)
    write_features(activity, time_of_day, realised.moves, typical_move * tick_size)
