"""How busy the market has lately been: the features from which volatility is forecast. None has a unit.

Each of `MEASURES` has a rate per second at each of `HALF_LIVES`. A rate is a gamma posterior whose prior mean
is the next slower rate, so in a thin market the fast ones say little. Its feature is the log of their ratio.

A *lull* is a collapse in the rate of trades, as after the close. It has features of its own, since the
ups and downs of ordinary trading say nothing of it.

The path matters too. A price that has gone one way, or that is near the session's high or low, moves more.

Markets are busiest as they open. The rates are per second at the ordinary pace, so an opening does not
inflate them for the rest of the day.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.models.value.records import Fields, Records, Struct, record_type
from streamfilter.numerics.compile import Floats, inline, subroutine

MEASURES = ("trades", "distance", "quick_variance", "variance")
HALF_LIVES = (10.0, 60.0, 360.0, 2400.0, 20_000.0)  # seconds
OPENINGS = (600.0, 3600.0)  # seconds over which the two parts of an opening fade; each is also a feature
_OPENING_PACES = (3.0, 2.0)  # what each adds at first to the ordinary pace of 1
FEATURES = (
    "intercept",
    *(f"{kind}_{seconds:.0f}" for kind in (*MEASURES, "trend") for seconds in HALF_LIVES[:-1]),
    "near_extreme",
    "lull_60",
    "lull_360",
    *(f"opening_{seconds:.0f}" for seconds in OPENINGS),
)
FEATURE_COUNT, _MEASURE_COUNT, _SLOWEST = len(FEATURES), len(MEASURES), len(HALF_LIVES) - 1
_FIRST_TREND, _FIRST_LULL = FEATURES.index("trend_10"), FEATURES.index("lull_60")
_NEAR_EXTREME, _FIRST_OPENING = FEATURES.index("near_extreme"), FEATURES.index("opening_600")
_RECENT_VARIANCE = FEATURES.index("variance_2400")
_TRADES, _VARIANCE = MEASURES.index("trades"), MEASURES.index("variance")
_PRIOR_EVENTS = (1.0, 1.0, 4.0, 4.0)  # what a rate's prior is worth: in trades for the first, and in moves
_LARGEST_FEATURE = 5.0
_LULL = -1.0  # the log of the share of the slowest rate below which a lull begins
_LULL_LIVES = (HALF_LIVES.index(60), HALF_LIVES.index(360))
_USUAL_TREND = 0.5  # the mean of log(1 + z²) for a standard normal z
_NEAR = 300.0  # an extreme is near if the value could reach it in this many seconds
_FEWEST_MOVES = 16  # before which the rates are unknown
# A halt is not a quiet market. So unless there was already a lull, a wait counts for no more than the
# larger of these, in seconds and in recent waits.
_LONGEST_WAIT, _LONGEST_IN_WAITS = 120.0, 15.0
_FIRST_WAIT, _WAIT_RATE = 60.0, 0.2

_LIVES = [f"{seconds:.0f}" for seconds in HALF_LIVES]
FIELDS: Fields = {
    "clock": float,  # seconds of trading
    "session_age": float,
    "recent_wait": float,
    "moves": float,  # at the slowest half-life
    "below_high": float,
    "above_low": float,
    "seconds": {"half_life": _LIVES},
    "sums": {"measure": MEASURES, "half_life": _LIVES},
    "trends": {"half_life": _LIVES},
    # As of the last trade:
    "variance_rate": float,  # at the slowest half-life; 0 while unknown
    "time_of_day": float,  # seconds; negative if unknown
    "features": {"feature": FEATURES},
}
ACTIVITY = record_type(FIELDS)


def new_activity() -> Records:
    """Return the rates before any trade."""
    activity = np.zeros(1, ACTIVITY)
    activity["recent_wait"] = _FIRST_WAIT
    return activity


@inline
def in_lull(features: Floats) -> bool:
    """Whether the rate of trades has collapsed."""
    return bool(features[_FIRST_LULL] < 0)


@inline
def counted_wait(activity: Struct, wait: float) -> float:
    """Return the seconds of trading in a wait."""
    if in_lull(activity.features):
        return wait
    return float(min(wait, max(_LONGEST_WAIT, _LONGEST_IN_WAITS * activity.recent_wait)))


@inline
def usual_pace(activity: Struct, seconds: float) -> float:
    """Return how busy a market usually is in the middle of the next so many seconds."""
    pace = 1.0
    for index, length in enumerate(OPENINGS):
        pace += _OPENING_PACES[index] * math.exp(-(activity.session_age + seconds / 2) / length)
    return pace


@subroutine
def begin_session(activity: Struct) -> None:
    """Keep only the slowest rates, since how a session ended says little of how the next begins."""
    activity.session_age = activity.below_high = activity.above_low = 0.0
    for life in range(_SLOWEST):
        activity.seconds[life] = activity.trends[life] = 0.0
        for measure in range(_MEASURE_COUNT):
            activity.sums[measure, life] = 0.0


@subroutine
def pass_time(activity: Struct, seconds: float) -> None:
    """Let some seconds of trading go by."""
    pace = usual_pace(activity, seconds)
    activity.clock += seconds
    activity.session_age += seconds
    activity.recent_wait += _WAIT_RATE * (seconds - activity.recent_wait)
    for life, half_life in enumerate(HALF_LIVES):
        mean_life = half_life / math.log(2)
        lost = -math.expm1(-seconds / mean_life)
        activity.seconds[life] += lost * (pace * mean_life - activity.seconds[life])
        activity.trends[life] *= 1 - lost
        for measure in range(_MEASURE_COUNT):
            activity.sums[measure, life] *= 1 - lost
        if life == _SLOWEST:
            activity.moves *= 1 - lost


@subroutine
def add_trade(activity: Struct, move: float, quick_variance: float, variance: float) -> None:
    """Count a trade. All is in the units of the price, with a jump cut down."""
    activity.moves += move != 0
    activity.below_high = max(activity.below_high - move, 0.0)
    activity.above_low = max(activity.above_low + move, 0.0)
    for life in range(_SLOWEST + 1):
        activity.trends[life] += move
        for measure, amount in enumerate((1.0, abs(move), quick_variance, variance)):
            activity.sums[measure, life] += amount


@subroutine
def write_features(activity: Struct, time_of_day: float, moves: int, typical_move: float) -> None:
    """Describe the market after a trade, once there have been enough `moves`."""
    activity.time_of_day = time_of_day if time_of_day >= 0 else -1.0
    if moves >= _FEWEST_MOVES and activity.seconds[_SLOWEST] > 0:
        activity.variance_rate = activity.sums[_VARIANCE, _SLOWEST] / activity.seconds[_SLOWEST]
        activity.features[0] = 1.0
        _write_rates(activity)
        _write_path(activity, typical_move)
        for index, length in enumerate(OPENINGS):
            activity.features[_FIRST_OPENING + index] = math.exp(-activity.session_age / length)


@subroutine
def _write_rates(activity: Struct) -> None:
    features, seconds = activity.features, activity.seconds
    for measure in range(_MEASURE_COUNT):
        events = activity.sums[_TRADES, _SLOWEST] if measure == _TRADES else activity.moves
        prior_seconds = _PRIOR_EVENTS[measure] * seconds[_SLOWEST] / max(events, 1.0)
        slower = activity.sums[measure, _SLOWEST] / seconds[_SLOWEST]
        for life in range(_SLOWEST - 1, -1, -1):
            rate = (activity.sums[measure, life] + prior_seconds * slower) / (seconds[life] + prior_seconds)
            feature = math.log(rate / slower) if rate > 0 and slower > 0 else 0.0
            features[1 + measure * _SLOWEST + life] = min(max(feature, -_LARGEST_FEATURE), _LARGEST_FEATURE)
            slower = rate
    for index, life in enumerate(_LULL_LIVES):
        fall = 0.0
        for slower_life in range(life, _SLOWEST):
            fall += features[1 + _TRADES * _SLOWEST + slower_life]
        features[_FIRST_LULL + index] = min(fall - _LULL, 0.0)


@subroutine
def _write_path(activity: Struct, typical_move: float) -> None:
    """Measure the path against that of a random walk, which the bounce blurs by about a move."""
    rate = activity.variance_rate * math.exp(activity.features[_RECENT_VARIANCE])
    for life in range(_SLOWEST):
        surprise = activity.trends[life] ** 2 / (rate * activity.seconds[life] / 2 + typical_move**2)
        activity.features[_FIRST_TREND + life] = min(math.log(1 + surprise) - _USUAL_TREND, _LARGEST_FEATURE)
    reach = math.sqrt(rate * _NEAR + typical_move**2)
    activity.features[_NEAR_EXTREME] = math.exp(-min(activity.below_high, activity.above_low) / reach)
