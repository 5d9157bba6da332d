"""The forecast of the value's variance over one horizon.

    baseline = horizon × usual pace × slowest rate
    variance = baseline × (exp(coefficients · features) × time of day's factor + allowance for jumps)

A subscriber may read the last message at any moment. So *windows* open at even steps of the clock, each with
the features of the trade before. Once a window's variance is known, a gamma regression learns from it by
Laplace's approximation, and so do the pattern of the day and the allowance. A lull has no allowance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from streamfilter.models.value import daily, jumps
from streamfilter.models.value.activity import FEATURE_COUNT, FEATURES, HALF_LIVES, in_lull, usual_pace
from streamfilter.models.value.daily import SLOTS, add_window, daily_effect, slot_of
from streamfilter.models.value.jumps import count_jumps, jump_share
from streamfilter.models.value.records import Fields, Records, Struct, record_type
from streamfilter.numerics.compile import Floats, inline, subroutine

# The prior means at a horizon of a minute, rounded from a fit to shares, futures and Bitcoin together.
_PRIOR_BY_HALF_LIFE = (
    (0.03, 0.08, 0.04, 0.15),  # trades
    (0.02, 0.08, 0.16, 0.18),  # distance
    (0.01, 0.05, 0.26, 0.19),  # quick variance
    (-0.03, 0.09, 0.23, 0.18),  # variance
    (0.02, 0.06, 0.08, -0.02),  # trend
)
_PRIOR_OTHERS = {"near_extreme": 0.13, "opening_600": -0.06, "opening_3600": -0.07}  # the rest are 0
_RELEVANCE = 4.0  # half-lives of horizon at which a rate's prior mean has halved
# Markets differ most in their level and in their lulls. Some go to sleep, and some take larger steps.
_PRIOR_SDS = {"intercept": 0.25, "lull_60": 0.5, "lull_360": 0.5, "opening_600": 0.25, "opening_3600": 0.25}
_PRIOR_VARIANCES = np.array([_PRIOR_SDS.get(name, 0.08) for name in FEATURES]) ** 2
_CLUSTERING_SD = 0.3  # of a factor on all the prior means, since volatility clusters more in some markets
_RELAXATION = 1e-6  # a second, of the covariance towards the prior's, so that learning never stops
_FIRST_DISPERSION, _FIRST_WINDOWS, _MOST_WINDOWS = 2.0, 5.0, 200.0
_LEAST_DISPERSION = 0.02
_LARGEST_SURPRISE = 10.0  # sds; a jump says little of the next window
_LARGEST_EXPONENT = 15.0
_OVERLAP = 2  # windows that are open at any time
_QUEUE = 96  # windows that can wait for their variance; more are not learned from

_PER_WINDOW = {"window": _QUEUE}
FIELDS: Fields = {
    "coefficients": {"feature": FEATURES},
    "covariance": {"feature": FEATURES, "other": FEATURES},
    "dispersion": float,  # the variance of a window's variance over its forecast
    "windows_seen": float,
    **daily.FIELDS,
    **jumps.FIELDS,
    "oldest": range(_QUEUE),
    "waiting": range(_QUEUE + 1),
    "first_trade": _PER_WINDOW,
    "end": _PER_WINDOW,
    "weight": _PER_WINDOW,
    "slot": _PER_WINDOW,
    "baseline": _PER_WINDOW,
    "rarity": _PER_WINDOW,  # about one in so many such windows holds a trade
    "variance": _PER_WINDOW,
    "features": _PER_WINDOW | {"feature": FEATURES},
}
FORECASTER = record_type({**FIELDS, "horizon": float, "gain": {"feature": FEATURES}})


def new_forecasters(horizons: Sequence[int]) -> Records:
    """Return the prior for each horizon."""
    forecasters, reach = np.zeros(len(horizons), FORECASTER), _RELEVANCE * np.array(HALF_LIVES[:-1])
    forecasters["coefficients"] = [_PRIOR_OTHERS.get(name, 0.0) for name in FEATURES]
    for coefficients, horizon in zip(forecasters["coefficients"], horizons, strict=True):
        by_half_life = np.array(_PRIOR_BY_HALF_LIFE) * (reach + 60) / (reach + horizon)
        coefficients[1 : 1 + by_half_life.size] = by_half_life.ravel()
    shared = _CLUSTERING_SD * forecasters["coefficients"]
    forecasters["covariance"] = np.diag(_PRIOR_VARIANCES) + shared[:, :, None] * shared[:, None, :]
    forecasters["horizon"] = horizons
    forecasters["dispersion"], forecasters["windows_seen"] = _FIRST_DISPERSION, _FIRST_WINDOWS
    daily.start_pattern(forecasters)
    return forecasters


@inline
def _baseline(forecaster: Struct, activity: Struct) -> float:
    return float(forecaster.horizon * usual_pace(activity, forecaster.horizon) * activity.variance_rate)


@inline
def _regression(forecaster: Struct, features: Floats) -> float:
    exponent = 0.0
    for feature in range(FEATURE_COUNT):
        exponent += forecaster.coefficients[feature] * features[feature]
    return math.exp(min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))


@subroutine
def volatility(forecaster: Struct, activity: Struct) -> float:
    """Return the sd of the value's change over the horizon, or NaN."""
    if not activity.variance_rate > 0:
        return math.nan
    slot = slot_of(activity.time_of_day, forecaster.horizon)
    ordinary = _regression(forecaster, activity.features) * math.exp(daily_effect(forecaster, slot))
    allowance = 0.0 if in_lull(activity.features) else jump_share(forecaster)
    return math.sqrt(_baseline(forecaster, activity) * (ordinary + allowance))


@subroutine
def open_windows(forecaster: Struct, activity: Struct, wait: float, next_trade: int) -> None:
    """Open the windows that begin during the wait for the next trade."""
    step, arrival = forecaster.horizon / _OVERLAP, activity.clock + wait
    first, last = np.floor(activity.clock / step) + 1, np.floor(arrival / step)
    if activity.variance_rate > 0 and first <= last:
        # Those that are over before the trade comes are all alike, so one stands for them.
        empty = max(last + 1 - _OVERLAP - first, 0.0)
        if empty:
            _open(forecaster, activity, next_trade, activity.clock, empty)
        for later in range(min(int(last + 1 - first - empty), _OVERLAP)):
            _open(forecaster, activity, next_trade, (first + empty + later + _OVERLAP) * step, 1.0)


@subroutine
def _open(forecaster: Struct, activity: Struct, first_trade: int, end: float, count: float) -> None:
    if forecaster.waiting < _QUEUE:
        window = (forecaster.oldest + forecaster.waiting) % _QUEUE
        forecaster.waiting += 1
        forecaster.first_trade[window], forecaster.end[window] = first_trade, end
        forecaster.weight[window] = count / _OVERLAP
        forecaster.slot[window] = slot_of(activity.time_of_day, forecaster.horizon)
        forecaster.baseline[window] = _baseline(forecaster, activity)
        forecaster.rarity[window] = activity.recent_wait / forecaster.horizon
        forecaster.variance[window] = 0.0
        for feature in range(FEATURE_COUNT):
            forecaster.features[window, feature] = activity.features[feature]


@subroutine
def drop_open_windows(forecaster: Struct, clock: float) -> None:
    """Forget the windows that a session's close has cut short."""
    while (
        forecaster.waiting and forecaster.end[(forecaster.oldest + forecaster.waiting - 1) % _QUEUE] >= clock
    ):
        forecaster.waiting -= 1


@subroutine
def fill_windows(forecaster: Struct, trade: int, time: float, variance: float) -> None:
    """Learn from the windows that were over before a trade, and add its variance to those that hold it."""
    while forecaster.waiting:
        window = forecaster.oldest
        if forecaster.first_trade[window] > trade or forecaster.end[window] >= time:
            break
        _learn(forecaster, window)
        forecaster.oldest, forecaster.waiting = (window + 1) % _QUEUE, forecaster.waiting - 1
    for place in range(forecaster.waiting):
        window = (forecaster.oldest + place) % _QUEUE
        if forecaster.first_trade[window] > trade:
            break
        forecaster.variance[window] += variance


@subroutine
def _learn(forecaster: Struct, window: int) -> None:
    features, weight = forecaster.features[window], forecaster.weight[window]
    slot = int(forecaster.slot[window]) % (SLOTS + 1)
    factor = math.exp(daily_effect(forecaster, slot))
    correction = _regression(forecaster, features)
    expected = forecaster.baseline[window] * correction
    ratio = forecaster.variance[window] / expected if expected > 0 else 1.0
    # Where trades are rare, one window has the variance of many, and that is no jump.
    rarity = max(forecaster.rarity[window], 0.0)
    largest = 1 + _LARGEST_SURPRISE * max(math.sqrt(forecaster.dispersion), rarity)
    add_window(forecaster, slot, min(ratio, largest * max(factor, 1.0)), weight)
    if not in_lull(features):
        count_jumps(forecaster, weight * forecaster.horizon, correction * max(ratio - largest * factor, 0.0))
    ratio = min(ratio / factor, largest)

    seen = weight / max(rarity, 1.0)  # so that the dispersion is an average over many trades
    forecaster.windows_seen = min(forecaster.windows_seen + seen, _MOST_WINDOWS)
    change = min(seen / forecaster.windows_seen, 0.5) * ((ratio - 1) ** 2 - forecaster.dispersion)
    forecaster.dispersion = max(forecaster.dispersion + change, _LEAST_DISPERSION)

    relaxed = _RELAXATION * weight * forecaster.horizon
    _update_regression(forecaster, features, ratio, weight / max(forecaster.dispersion, rarity), relaxed)


@subroutine
def _update_regression(
    forecaster: Struct, features: Floats, ratio: float, shape: float, relaxed: float
) -> None:
    """Take a Newton step for a gamma observation of this shape, which was `ratio` times its forecast."""
    covariance, gain, spread = forecaster.covariance, forecaster.gain, 0.0
    for feature in range(FEATURE_COUNT):
        gain[feature] = 0.0
        for other in range(FEATURE_COUNT):
            gain[feature] += covariance[feature, other] * features[other]
        spread += gain[feature] * features[feature]
    step, narrowing = (
        shape * (ratio - 1) / (1 + shape * spread * max(ratio, 1.0)),
        shape / (1 + shape * spread),
    )
    for feature in range(FEATURE_COUNT):
        forecaster.coefficients[feature] += step * gain[feature]
        for other in range(feature + 1):
            narrowed = covariance[feature, other] - narrowing * gain[feature] * gain[other]
            covariance[feature, other] = covariance[other, feature] = (1 - relaxed) * narrowed
        covariance[feature, feature] += relaxed * _PRIOR_VARIANCES[feature]
