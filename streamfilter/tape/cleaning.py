"""Decide, from the past alone, whether each tick is a trade to learn from.

Every tick is answered at once, so the first print of a real jump is rejected like a spike. The print that
confirms it is accepted. A rejected tick reaches no model; the screen only remembers it for that purpose.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter import ticks
from streamfilter.numerics.compile import Floats, Integers, exact_kernel
from streamfilter.state.stateful import Stateful
from streamfilter.ticks import BID, CONDITIONS, CORRECTION, ID, NO_ID, PRICE, SIDE, SIZE, TICK_SIZE, TS

REMEMBERED_IDS = 4096
MAX_PRICE = 1e12
MAX_LEVEL = 1e15  # price in ticks; beyond this a double cannot hold it
LATE_RUN = 20  # this many late ticks in a row mean that our clock is wrong, not theirs
SPIKE_SHARE, SPIKE_MOVES, SPIKE_TICKS = 0.03, 10.0, 4.5  # a spike is beyond all three
OPENING_SHARE = 0.35  # stands for SPIKE_SHARE at a session's first trade, since prices gap overnight
STRAY_RUN = 3  # a leap of the clock can be undone until more trades than this agree with it

# Verdicts: the two that accept a tick, then the reasons to reject one.
CONTINUES, OPENS = -1, -2
REASONS = {
    "bad_time": "ts is neither nanoseconds since 1970 nor an RFC 3339 time with a zone",
    "bad_price": f"price is not a number above 0 and below {MAX_PRICE:g}",
    "bad_size": "size is negative or not a number",
    "bad_side": "side is neither buy nor sell",
    "bad_tick_size": "tick_size is not a positive number in proportion to the price",
    "bad_quote": "a quote or its size is not a number",
    "correction": "a cancellation or correction record is not a new trade",
    "condition": "the sale condition is among drop_conditions",
    "missing_field": "a configured covariate needs a field that the feed has not sent",
    "duplicate": "this trade id has been counted already",
    "late": "the time is more than max_lateness before the last trade's",
    "spike": "the price is far from the last one, and no trade has confirmed it yet",
}
_BAD_TIME, _BAD_PRICE, _BAD_SIZE, _BAD_SIDE, _BAD_TICK_SIZE, _BAD_QUOTE = range(6)
_CORRECTION, _CONDITION, _MISSING_FIELD, _DUPLICATE, _LATE, _SPIKE = range(6, 12)

_CLOCK, _EARLIER_CLOCK, _LATE_COUNT, _ID_COUNT, _FIELDS_SEEN, _ON_TRIAL, _SUSPECT_ID = range(7)
_LAST_PRICE, _SUSPECT, _TYPICAL_MOVE = range(3)
_GAP, _LATENESS, _DROPPED_CONDITIONS, _NEEDED_FIELDS, _FILTER_SPIKES = range(5)


class Cleaner(Stateful):
    """The cleaning rules for one symbol."""

    persisted = ("counters", "prices", "ids")

    def __init__(
        self,
        session_gap: float,
        max_lateness: float,
        drop_conditions: str,
        spike_filter: bool,
        needed_fields: frozenset[str],
    ) -> None:
        gap, lateness = (int(min(seconds, 4e9) * 1e9) for seconds in (session_gap, max_lateness))
        needed = sum(1 << ticks.FIELDS.index(field) for field in needed_fields)
        self._rules = np.array([gap, lateness, ticks.code_mask(drop_conditions), needed, spike_filter])
        self.counters = np.array([-1, -1, 0, 0, 0, 0, NO_ID])
        self.prices = np.zeros(3)
        self.ids = np.full((2, REMEMBERED_IDS), NO_ID)  # and their times

    def judge(self, marks: Integers, values: Floats, tick_size: float) -> tuple[Integers, Floats]:
        """Return each tick's verdict, and the seconds since the trade before it (0 at a session's start)."""
        return _judge(marks, values, tick_size, self._rules, self.counters, self.prices, self.ids)


@exact_kernel
def _judge(
    marks: Integers,
    values: Floats,
    tick_size: float,
    rules: Integers,
    counters: Integers,
    prices: Floats,
    ids: Integers,
) -> tuple[Integers, Floats]:
    verdicts = np.empty(len(marks), dtype=np.int64)
    durations = np.zeros(len(marks))
    for row in range(len(marks)):
        verdict = _inspect(marks[row], values[row], tick_size, rules, counters[_FIELDS_SEEN])
        if verdict == CONTINUES:
            repeats = _is_duplicate(marks[row], rules[_GAP], counters[_ID_COUNT], ids)
            verdict = _DUPLICATE if repeats else _place_in_time(marks[row, TS], rules, counters)
        if verdict < 0 and rules[_FILTER_SPIKES]:
            stated = values[row, TICK_SIZE]
            grid = tick_size if tick_size > 0 else stated if stated > 0 else 0.0
            if _is_spike(values[row, PRICE], marks[row, ID], grid, verdict == OPENS, counters, prices):
                verdict = _SPIKE
        verdicts[row] = verdict
        if verdict == CONTINUES:
            durations[row] = max(marks[row, TS] - counters[_CLOCK], 0) / 1e9
        if verdict < 0:
            _accept(marks[row], values[row], verdict == OPENS, counters, prices, ids)
    return verdicts, durations


@exact_kernel
def _fields_present(values: Floats) -> int:
    present = 0
    for field in range(len(values)):
        present |= (not math.isnan(values[field])) << field
    return present


@exact_kernel
def _inspect(marks: Integers, values: Floats, tick_size: float, rules: Integers, fields_seen: int) -> int:
    """Judge what a tick says by itself."""
    price, stated = values[PRICE], values[TICK_SIZE]
    if marks[TS] < 0:
        return _BAD_TIME
    if not 0 < price < MAX_PRICE or price > MAX_LEVEL * tick_size > 0:
        return _BAD_PRICE
    if values[SIZE] < 0 or math.isinf(values[SIZE]):
        return _BAD_SIZE
    if math.isinf(values[SIDE]):
        return _BAD_SIDE
    if stated < price / MAX_LEVEL or stated > 2 * price:
        return _BAD_TICK_SIZE
    for field in range(BID, len(values)):
        if math.isinf(values[field]):
            return _BAD_QUOTE
    if not 0 <= marks[CORRECTION] <= 2:
        return _CORRECTION
    if marks[CONDITIONS] & rules[_DROPPED_CONDITIONS]:
        return _CONDITION
    if rules[_NEEDED_FIELDS] & ~(fields_seen | _fields_present(values)):
        return _MISSING_FIELD
    return CONTINUES


@exact_kernel
def _is_duplicate(marks: Integers, session_gap: int, remembered: int, ids: Integers) -> bool:
    # Some venues number each day's trades from one, so an id repeats only near its time.
    matches = 0
    for slot in range(min(remembered, ids.shape[1]) if marks[ID] != NO_ID else 0):
        matches += (ids[0, slot] == marks[ID]) & (abs(ids[1, slot] - marks[TS]) <= session_gap)
    return matches > 0


@exact_kernel
def _place_in_time(time: int, rules: Integers, counters: Integers) -> int:
    if counters[_CLOCK] < 0:
        for per_second in (1, 10**3, 10**6):
            if per_second * 10**9 < time < 2 * per_second * 10**9:  # this century, in another unit
                return _BAD_TIME
    if counters[_CLOCK] < 0 or time - counters[_CLOCK] > rules[_GAP]:
        return OPENS
    if counters[_CLOCK] - time <= rules[_LATENESS]:
        return CONTINUES
    if counters[_EARLIER_CLOCK] - time <= rules[_LATENESS]:
        # Only the last trade or few are ahead of this one, so they strayed. Undo what they did to the clock.
        strayed_far = counters[_CLOCK] - time > rules[_GAP]
        counters[_CLOCK] = time
        return OPENS if strayed_far else CONTINUES
    counters[_LATE_COUNT] += 1
    return _LATE if counters[_LATE_COUNT] < LATE_RUN else OPENS


@exact_kernel
def _is_spike(
    price: float, trade: int, tick_size: float, opens: bool, counters: Integers, prices: Floats
) -> bool:
    last, suspect, typical = prices[_LAST_PRICE], prices[_SUSPECT], prices[_TYPICAL_MOVE]
    if not (tick_size or typical):
        tick_size = min(0.01, last / 10)  # until it has moved, a low price may be a penny stock's
    reach = max(
        (OPENING_SHARE if opens else SPIKE_SHARE) * last, SPIKE_MOVES * typical, SPIKE_TICKS * tick_size
    )
    if not last or abs(price - last) <= reach:
        return False
    near = suspect > 0 and abs(price - suspect) < abs(price - last) and abs(price / suspect - 1) < 0.2
    resent = trade != NO_ID and trade == counters[_SUSPECT_ID]
    prices[_SUSPECT], counters[_SUSPECT_ID] = price, trade
    return resent or not near


@exact_kernel
def _accept(
    marks: Integers, values: Floats, opens: bool, counters: Integers, prices: Floats, ids: Integers
) -> None:
    leaps = opens and marks[TS] > counters[_CLOCK] >= 0
    if leaps or not counters[_ON_TRIAL]:
        counters[_EARLIER_CLOCK] = min(counters[_CLOCK], marks[TS])
    counters[_ON_TRIAL] = STRAY_RUN - 1 if leaps else max(counters[_ON_TRIAL] - 1, 0)
    counters[_CLOCK] = marks[TS] if opens else max(counters[_CLOCK], marks[TS])
    counters[_LATE_COUNT] = 0
    counters[_FIELDS_SEEN] |= _fields_present(values)
    if marks[ID] != NO_ID:
        slot = counters[_ID_COUNT] % ids.shape[1]
        ids[0, slot], ids[1, slot] = marks[ID], marks[TS]
        counters[_ID_COUNT] += 1
    price, typical = values[PRICE], prices[_TYPICAL_MOVE]
    move = 0.0 if opens else abs(price - prices[_LAST_PRICE])
    if move and typical:
        prices[_TYPICAL_MOVE] += 0.05 * (min(move, 4 * typical) - typical)
    elif move:
        # A first move that needed confirming may be the way back from a bad print.
        prices[_TYPICAL_MOVE] = min(move / 8, 0.02 * price) if prices[_SUSPECT] else move
    prices[_LAST_PRICE], prices[_SUSPECT] = price, 0.0
