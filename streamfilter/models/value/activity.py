"""How busy the market has lately been: the features from which volatility is forecast.

Each of `MEASURES` has a rate per second at each of `HALF_LIVES`. A rate is a gamma posterior whose prior mean
is the next slower rate, so in a thin market the fast ones say little. The features are the logs of the ratios
of neighbouring rates, and so have no unit.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.models.value.records import Fields, Records, Struct, record_type
from streamfilter.numerics.compile import inline, subroutine

MEASURES = ("trades", "distance", "variance")
HALF_LIVES = (10.0, 60.0, 360.0, 2400.0, 20_000.0)  # seconds
OPENINGS = (600.0, 3600.0)  # seconds over which two features fade after a session opens
FEATURES = (
    "intercept",
    *(f"{measure}_{seconds:.0f}" for measure in MEASURES for seconds in HALF_LIVES[:-1]),
    *(f"opening_{seconds:.0f}" for seconds in OPENINGS),
)
FEATURE_COUNT, _MEASURE_COUNT, _SLOWEST = len(FEATURES), len(MEASURES), len(HALF_LIVES) - 1
_TRADES, _DISTANCE, _VARIANCE = range(_MEASURE_COUNT)
_PRIOR_EVENTS = (1.0, 1.0, 4.0)  # what a rate's prior is worth: in trades for the first, and in moves
_LARGEST_FEATURE = 5.0
_FEWEST_MOVES = 16  # before which the rates are unknown
# A halt is not a quiet market. So a wait counts for no more than the larger of these, in seconds and in
# recent waits.
_LONGEST_WAIT, _LONGEST_IN_WAITS = 120.0, 15.0
_FIRST_WAIT, _WAIT_RATE = 60.0, 0.2
SLOTS = 96  # of the day

_LIVES = [f"{seconds:.0f}" for seconds in HALF_LIVES]
FIELDS: Fields = {
    "clock": float,  # seconds of trading
    "session_age": float,
    "recent_wait": float,
    "moves": float,  # at the slowest half-life
    "seconds": {"half_life": _LIVES},
    "sums": {"measure": MEASURES, "half_life": _LIVES},
    # As of the last trade:
    "variance_rate": float,  # at the slowest half-life; 0 while unknown
    "slot": range(SLOTS + 1),  # the last is for an unknown time of day
    "features": {"feature": FEATURES},
}
ACTIVITY = record_type(FIELDS)


def new_activity() -> Records:
    """Return the rates before any trade."""
    activity = np.zeros(1, ACTIVITY)
    activity["recent_wait"] = _FIRST_WAIT
    return activity


@inline
def counted_wait(activity: Struct, wait: float) -> float:
    """Return the seconds of trading in a wait."""
    return float(min(wait, max(_LONGEST_WAIT, _LONGEST_IN_WAITS * activity.recent_wait)))


@subroutine
def pass_time(activity: Struct, seconds: float) -> None:
    """Let some seconds of trading go by."""
    activity.clock += seconds
    activity.session_age += seconds
    activity.recent_wait += _WAIT_RATE * (seconds - activity.recent_wait)
    for life, half_life in enumerate(HALF_LIVES):
        mean_life = half_life / math.log(2)
        lost = -math.expm1(-seconds / mean_life)
        activity.seconds[life] += lost * (mean_life - activity.seconds[life])
        for measure in range(_MEASURE_COUNT):
            activity.sums[measure, life] *= 1 - lost
        if life == _SLOWEST:
            activity.moves *= 1 - lost


@subroutine
def add_trade(activity: Struct, distance: float, variance: float, time_of_day: float, moves: int) -> None:
    """Count a trade, whose distance and variance are in the units of the price. It makes `moves` so far."""
    activity.moves += distance > 0
    for life in range(_SLOWEST + 1):
        activity.sums[_TRADES, life] += 1
        activity.sums[_DISTANCE, life] += distance
        activity.sums[_VARIANCE, life] += variance
    activity.slot = int(time_of_day * SLOTS / 86_400) % SLOTS if time_of_day >= 0 else SLOTS
    if moves >= _FEWEST_MOVES and activity.seconds[_SLOWEST] > 0:
        _write_features(activity)


@subroutine
def _write_features(activity: Struct) -> None:
    features, seconds = activity.features, activity.seconds
    activity.variance_rate = activity.sums[_VARIANCE, _SLOWEST] / seconds[_SLOWEST]
    features[0] = 1.0
    for measure in range(_MEASURE_COUNT):
        events = activity.sums[_TRADES, _SLOWEST] if measure == _TRADES else activity.moves
        prior_seconds = _PRIOR_EVENTS[measure] * seconds[_SLOWEST] / max(events, 1.0)
        slower = activity.sums[measure, _SLOWEST] / seconds[_SLOWEST]
        for life in range(_SLOWEST - 1, -1, -1):
            rate = (activity.sums[measure, life] + prior_seconds * slower) / (seconds[life] + prior_seconds)
            feature = math.log(rate / slower) if rate > 0 and slower > 0 else 0.0
            features[1 + measure * _SLOWEST + life] = min(max(feature, -_LARGEST_FEATURE), _LARGEST_FEATURE)
            slower = rate
    for index, length in enumerate(OPENINGS):
        features[1 + _MEASURE_COUNT * _SLOWEST + index] = math.exp(-activity.session_age / length)
