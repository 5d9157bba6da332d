"""The pattern of the day: by what factor the variance in each quarter of an hour differs from its forecast.

A day's *visit* to a slot gives one log ratio. Most slots have next to no effect, and a few have a large one,
such as a daily announcement, a break or the close. So the prior of an effect is narrow, and widens by
empirical Bayes where the visits agree beyond doubt. It counts as one ordinary visit, so that news on one day
or two is never taken for a pattern.
"""

from __future__ import annotations

import math

from streamfilter.models.value.records import Fields, Records, Struct
from streamfilter.numerics.compile import inline, subroutine

SLOTS = 96  # and one more, for an unknown time of day
_USUAL_EFFECT = 0.1  # the prior's sd
_BEYOND_DOUBT = 2.5  # standard errors
_QUIETEST = 0.02  # added to a ratio before its log is taken
_KEPT = 1 - 1 / 20  # of a slot's visits, at each new one
# The visits to all slots say how much one varies. That is worth this many of a slot's own.
_POOLED_WORTH, _FIRST_VARIANCE, _MOST_POOLED = 3.0, 0.5, 500.0

_PER_SLOT = {"slot": SLOTS + 1}
FIELDS: Fields = {
    "visited_slot": range(SLOTS + 1),
    "visit_ratios": float,
    "visit_windows": float,
    "pooled_visits": float,
    "pooled_mean": float,
    "pooled_variance": float,
    "slot_visits": _PER_SLOT,
    "slot_sums": _PER_SLOT,
    "slot_squares": _PER_SLOT,
}


def start_pattern(patterns: Records) -> None:
    """Write the prior into records of zeros."""
    patterns["pooled_visits"], patterns["pooled_variance"] = _POOLED_WORTH, _FIRST_VARIANCE


@inline
def slot_of(time_of_day: float, horizon: float) -> int:
    """Return the slot that holds the middle of the horizon."""
    return int((time_of_day + horizon / 2) * SLOTS / 86_400) % SLOTS if time_of_day >= 0 else SLOTS


@inline
def daily_effect(pattern: Struct, slot: int) -> float:
    """Return the log of a slot's factor."""
    visits, total = pattern.slot_visits[slot], pattern.slot_sums[slot]
    if not visits > 0:
        return 0.0
    mean = total / (visits + 1)
    scatter = max(pattern.slot_squares[slot] - total * mean, 0.0) + _POOLED_WORTH * pattern.pooled_variance
    error = scatter / (visits + _POOLED_WORTH) / visits
    prior = _USUAL_EFFECT**2 + max(mean * mean - _BEYOND_DOUBT**2 * error, 0.0)
    return float(total / visits * prior / (prior + error))


@subroutine
def add_window(pattern: Struct, slot: int, ratio: float, weight: float) -> None:
    """Count a window. Its visit counts only once that is over, so a factor tells of earlier days alone."""
    if slot != pattern.visited_slot:
        if pattern.visited_slot < SLOTS and pattern.visit_windows > 0:
            _end_visit(pattern, pattern.visited_slot)
        pattern.visited_slot, pattern.visit_ratios, pattern.visit_windows = slot, 0.0, 0.0
    pattern.visit_ratios += weight * ratio
    pattern.visit_windows += weight


@subroutine
def _end_visit(pattern: Struct, slot: int) -> None:
    found = math.log(pattern.visit_ratios / pattern.visit_windows + _QUIETEST) - pattern.pooled_mean
    surprise = found - daily_effect(pattern, slot)
    # An ordinary day that a pattern cannot explain ends it, as when the clocks have changed.
    ended = surprise**2 > found**2 + _BEYOND_DOUBT**2 * pattern.pooled_variance
    kept = 0.0 if ended else _KEPT
    pattern.slot_visits[slot] = kept * pattern.slot_visits[slot] + 1
    pattern.slot_sums[slot] = kept * pattern.slot_sums[slot] + found
    pattern.slot_squares[slot] = kept * pattern.slot_squares[slot] + found * found

    pattern.pooled_visits = min(pattern.pooled_visits + 1, _MOST_POOLED)
    pattern.pooled_mean += surprise / pattern.pooled_visits
    pattern.pooled_variance += (surprise * surprise - pattern.pooled_variance) / pattern.pooled_visits
