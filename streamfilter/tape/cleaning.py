"""Decide, from the past alone, whether each tick is a trade to learn from.

Every tick is answered at once, so the first print of a real jump is rejected like a spike. The print that
confirms it is accepted. A rejected tick reaches no model; the cleaner only remembers it for that purpose.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamfilter import ticks
from streamfilter.numerics.compile import Floats, Integers, exact_kernel
from streamfilter.numerics.program import Call
from streamfilter.state.layout import Buffer, Layout, Record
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

_SEEN = np.dtype(
    [
        ("clock", np.int64),  # the latest time accepted; −1 before the first
        ("earlier_clock", np.int64),  # where the clock goes back to if the last trades prove to have strayed
        ("late_count", np.int64),  # late ticks in a row
        ("id_count", np.int64),
        ("fields_seen", np.int64),  # a bit for each of ticks.FIELDS
        ("on_trial", np.int64),  # trades still to agree with a leap of the clock
        ("suspect_id", np.int64),
        ("last_price", np.float64),
        ("suspect_price", np.float64),  # of a spike that the next trade may confirm, else 0
        ("typical_move", np.float64),
    ]
)
Seen = Any  # a record of that type


class Rules(NamedTuple):
    """The settings, as kernels take them."""

    session_gap: int  # nanoseconds
    max_lateness: int  # nanoseconds
    dropped_conditions: int  # a bit for each of ticks.CONDITION_CODES
    needed_fields: int  # a bit for each of ticks.FIELDS
    spike_filter: bool


class Screened(NamedTuple):
    """What is decided about each tick before it can be a trade. Each is (ticks,)."""

    verdicts: Integers  # negative if accepted, else an index into REASONS
    durations: Floats  # seconds since the trade before; 0 at a session's start
    tick_sizes: Floats  # 0 if it is rejected, and while the tick size is unknown


class Cleaner(Stateful):
    """The cleaning rules for one symbol. It rejects ticks until the feed has sent the `needed_fields`."""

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
        self._rules = Rules(gap, lateness, ticks.code_mask(drop_conditions), needed, spike_filter)
        self._seen = np.zeros(1, _SEEN)
        self._seen[["clock", "earlier_clock", "suspect_id"]] = (-1, -1, NO_ID)
        self._ids, self._id_times = np.full(REMEMBERED_IDS, NO_ID), np.full(REMEMBERED_IDS, NO_ID)

    def layout(self) -> Layout:
        return {
            "seen": Record(self._seen, id_count=(0, math.inf)),
            "ids": Buffer(self._ids, slot=REMEMBERED_IDS),
            "id_times": Buffer(self._id_times, slot=REMEMBERED_IDS),
        }

    def judging(self, marks: Integers, values: Floats, tick_size: float, out: Screened) -> Call:
        """Return the call that writes the verdicts and durations. `tick_size` is the configured one, or 0."""
        state = (self._rules, self._seen, self._ids, self._id_times)
        return _judge, marks, values, tick_size, *state, out.verdicts, out.durations


@exact_kernel
def _judge(
    marks: Integers,
    values: Floats,
    tick_size: float,
    rules: Rules,
    state: NDArray[np.void],
    ids: Integers,
    id_times: Integers,
    verdicts: Integers,
    durations: Floats,
) -> None:
    seen = state[0]
    for row in range(len(marks)):
        verdict = _inspect(marks[row], values[row], tick_size, rules, seen.fields_seen)
        if verdict == CONTINUES:
            repeats = _is_duplicate(marks[row], rules.session_gap, seen.id_count, ids, id_times)
            verdict = _DUPLICATE if repeats else _place_in_time(marks[row, TS], rules, seen)
        if verdict < 0 and rules.spike_filter:
            stated = values[row, TICK_SIZE]
            grid = tick_size if tick_size > 0 else stated if stated > 0 else 0.0
            if _is_spike(values[row, PRICE], marks[row, ID], grid, verdict == OPENS, seen):
                verdict = _SPIKE
        verdicts[row] = verdict
        durations[row] = max(marks[row, TS] - seen.clock, 0) / 1e9 if verdict == CONTINUES else 0.0
        if verdict < 0:
            _accept(marks[row], values[row], verdict == OPENS, seen, ids, id_times)


@exact_kernel
def _fields_present(values: Floats) -> int:
    present = 0
    for field in range(len(values)):
        present |= (not math.isnan(values[field])) << field
    return present


@exact_kernel
def _inspect(marks: Integers, values: Floats, tick_size: float, rules: Rules, fields_seen: int) -> int:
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
    if marks[CONDITIONS] & rules.dropped_conditions:
        return _CONDITION
    if rules.needed_fields & ~(fields_seen | _fields_present(values)):
        return _MISSING_FIELD
    return CONTINUES


@exact_kernel
def _is_duplicate(
    marks: Integers, session_gap: int, remembered: int, ids: Integers, id_times: Integers
) -> bool:
    # Some venues number each day's trades from one, so an id repeats only near its time.
    matches = 0
    for slot in range(min(remembered, len(ids)) if marks[ID] != NO_ID else 0):
        matches += (ids[slot] == marks[ID]) & (abs(id_times[slot] - marks[TS]) <= session_gap)
    return matches > 0


@exact_kernel
def _place_in_time(time: int, rules: Rules, seen: Seen) -> int:
    if seen.clock < 0:
        for per_second in (1, 10**3, 10**6):
            if per_second * 10**9 < time < 2 * per_second * 10**9:  # this century, in another unit
                return _BAD_TIME
    if seen.clock < 0 or time - seen.clock > rules.session_gap:
        return OPENS
    if seen.clock - time <= rules.max_lateness:
        return CONTINUES
    if seen.earlier_clock - time <= rules.max_lateness:
        # Only the last trade or few are ahead of this one, so they strayed. Undo what they did to the clock.
        strayed_far = seen.clock - time > rules.session_gap
        seen.clock = time
        return OPENS if strayed_far else CONTINUES
    seen.late_count += 1
    return _LATE if seen.late_count < LATE_RUN else OPENS


@exact_kernel
def _is_spike(price: float, trade_id: int, tick_size: float, opens: bool, seen: Seen) -> bool:
    last, suspect, typical = seen.last_price, seen.suspect_price, seen.typical_move
    if not (tick_size or typical):
        tick_size = min(0.01, last / 10)  # until it has moved, a low price may be a penny stock's
    reach = max(
        (OPENING_SHARE if opens else SPIKE_SHARE) * last, SPIKE_MOVES * typical, SPIKE_TICKS * tick_size
    )
    if not last or abs(price - last) <= reach:
        return False
    near = suspect > 0 and abs(price - suspect) < abs(price - last) and abs(price / suspect - 1) < 0.2
    resent = trade_id != NO_ID and trade_id == seen.suspect_id
    seen.suspect_price, seen.suspect_id = price, trade_id
    return resent or not near


@exact_kernel
def _accept(
    marks: Integers, values: Floats, opens: bool, seen: Seen, ids: Integers, id_times: Integers
) -> None:
    leaps = opens and marks[TS] > seen.clock >= 0
    if leaps or not seen.on_trial:
        seen.earlier_clock = min(seen.clock, marks[TS])
    seen.on_trial = STRAY_RUN - 1 if leaps else max(seen.on_trial - 1, 0)
    seen.clock = marks[TS] if opens else max(seen.clock, marks[TS])
    seen.late_count = 0
    seen.fields_seen |= _fields_present(values)
    if marks[ID] != NO_ID:
        slot = seen.id_count % len(ids)
        ids[slot], id_times[slot] = marks[ID], marks[TS]
        seen.id_count += 1
    price, typical = values[PRICE], seen.typical_move
    move = 0.0 if opens else abs(price - seen.last_price)
    if move and typical:
        seen.typical_move += 0.05 * (min(move, 4 * typical) - typical)
    elif move:
        # A first move that needed confirming may be the way back from a bad print.
        seen.typical_move = min(move / 8, 0.02 * price) if seen.suspect_price else move
    seen.last_price, seen.suspect_price = price, 0.0
