"""Decide, from the past alone, whether each tick is a trade to learn from.

Every tick is answered at once, so the first print of a real jump is rejected like a spike. The print that
confirms it is accepted. A rejected tick reaches no model; the screen only remembers it for that purpose.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter import ticks
from streamfilter.numerics.compile import Floats, Integers, exact_kernel
from streamfilter.stateful import Stateful
from streamfilter.ticks import BID, CONDITIONS, CORRECTION, ID, NO_ID, PRICE, SIDE, SIZE, TICK_SIZE, TS

REMEMBERED_IDS = 4096
MAX_PRICE = 1e12
MAX_LEVEL = 1e15  # price in ticks; beyond this a double cannot hold it
LATE_RUN = 20  # this many late ticks in a row mean that our clock is wrong, not theirs
SPIKE_SHARE, SPIKE_MOVES, SPIKE_TICKS = 0.03, 10.0, 4.5  # a spike is beyond all three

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

_CLOCK, _EARLIER_CLOCK, _LATE_COUNT, _ID_COUNT, _FIELDS_SEEN = range(5)
_LAST_PRICE, _SUSPECT, _TYPICAL_MOVE = range(3)
_GAP, _LATENESS, _DROPPED_CONDITIONS, _NEEDED_FIELDS, _FILTER_SPIKES = range(5)


class Screen(Stateful):
    """The cleaning rules for one symbol."""

    persisted = ("counters", "prices", "ids")

    def __init__(
        self, session_gap: float, max_lateness: float, drop_conditions: str, spike_filter: bool
    ) -> None:
        gap, lateness = (int(min(seconds, 4e9) * 1e9) for seconds in (session_gap, max_lateness))
        self._rules = np.array([gap, lateness, ticks.condition_mask(drop_conditions), 0, spike_filter])
        self.counters = np.array([-1, -1, 0, 0, 0])
        self.prices = np.zeros(3)
        self.ids = np.full(REMEMBERED_IDS, NO_ID)

    def require(self, fields: frozenset[str]) -> None:
        """Reject ticks until the feed has shown that it carries these fields."""
        self._rules[_NEEDED_FIELDS] = sum(1 << ticks.FIELDS.index(field) for field in fields)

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
            verdict = _place_in_time(marks[row], rules, counters, ids)
        if verdict == CONTINUES and rules[_FILTER_SPIKES]:
            stated = values[row, TICK_SIZE]
            grid = tick_size if tick_size > 0 else stated if stated > 0 else 0.0
            verdict = _SPIKE if _is_spike(values[row, PRICE], grid, prices) else CONTINUES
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
def _place_in_time(marks: Integers, rules: Integers, counters: Integers, ids: Integers) -> int:
    time = marks[TS]
    if counters[_CLOCK] < 0 or time - counters[_CLOCK] > rules[_GAP]:
        return OPENS
    if marks[ID] != NO_ID:
        matches = 0
        for slot in range(min(counters[_ID_COUNT], len(ids))):
            matches += ids[slot] == marks[ID]
        if matches:
            return _DUPLICATE
    if counters[_CLOCK] - time <= rules[_LATENESS]:
        return CONTINUES
    if counters[_EARLIER_CLOCK] - time <= rules[_LATENESS]:
        # Only the last trade is ahead of this one, so it was the stray. Undo what it did to the clock.
        strayed_far = counters[_CLOCK] - time > rules[_GAP]
        counters[_CLOCK] = time
        return OPENS if strayed_far else CONTINUES
    counters[_LATE_COUNT] += 1
    return _LATE if counters[_LATE_COUNT] < LATE_RUN else OPENS


@exact_kernel
def _is_spike(price: float, tick_size: float, prices: Floats) -> bool:
    last, suspect = prices[_LAST_PRICE], prices[_SUSPECT]
    reach = max(SPIKE_SHARE * last, SPIKE_MOVES * prices[_TYPICAL_MOVE], SPIKE_TICKS * tick_size)
    if abs(price - last) <= reach:
        return False
    confirms = suspect > 0 and abs(price - suspect) < abs(price - last) and abs(price / suspect - 1) < 0.2
    prices[_SUSPECT] = price
    return not confirms


@exact_kernel
def _accept(
    marks: Integers, values: Floats, opens: bool, counters: Integers, prices: Floats, ids: Integers
) -> None:
    counters[_EARLIER_CLOCK] = min(counters[_CLOCK], marks[TS])
    counters[_CLOCK] = marks[TS] if opens else max(counters[_CLOCK], marks[TS])
    counters[_LATE_COUNT] = 0
    counters[_FIELDS_SEEN] |= _fields_present(values)
    if opens:
        counters[_ID_COUNT] = 0  # some venues number each day's trades from one
    if marks[ID] != NO_ID:
        ids[counters[_ID_COUNT] % len(ids)] = marks[ID]
        counters[_ID_COUNT] += 1
    move, typical = abs(values[PRICE] - prices[_LAST_PRICE]), prices[_TYPICAL_MOVE]
    if move > 0 and not opens:
        prices[_TYPICAL_MOVE] += 0.05 * (min(move, 4 * typical) - typical) if typical > 0 else move
    prices[_LAST_PRICE], prices[_SUSPECT] = values[PRICE], 0.0
