"""Scores of forecasts: the sums that each outcome adds to, and the figures that the summary makes of them.

A forecast runs over the outcomes −K to K. It is scored as a whole, by class (Lamprinakou, tables 5.24 and
5.25), and by factor (tables 4.8 and 4.9). Any forecast implies a chance for each factor:

    activity    P(outcome ≠ 0)
    direction   P(outcome > 0 | outcome ≠ 0)
    size k      P(|outcome| ≥ k | |outcome| ≥ k − 1, its sign)

Their product is the chance of the outcome, so the factors' log scores add up to the whole.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamfilter.numerics.compile import Floats, exact_kernel

TOTALS = (
    *("scored", "log_score", "brier", "squared_error", "absolute_error", "hits"),
    *("moves_called", "moves_missed", "false_alarms", "rests_called"),
)
SCORED, LOG_SCORE, BRIER, SQUARED_ERROR, ABSOLUTE_ERROR, HITS = range(6)
MOVES_CALLED, MOVES_MISSED, FALSE_ALARMS, RESTS_CALLED = range(6, len(TOTALS))
FACTOR_TOTALS = TOTALS[: BRIER + 1]
_ACTIVITY, _DIRECTION = range(2)  # the factor of size k comes k-th


def factor_names(outcomes: int) -> tuple[str, ...]:
    """Return the factors of a forecast of this length."""
    return ("activity", "direction", *(f"size{size}" for size in range(2, outcomes // 2 + 1)))


@exact_kernel
def tally(forecast: Floats, outcome: int, totals: Floats, confusion: Floats) -> None:
    """Add to `totals`, (TOTALS,), and to `confusion`, (the likeliest outcome, the one that happened)."""
    middle = len(forecast) // 2
    mean, squares, mode = 0.0, 0.0, middle
    for index, probability in enumerate(forecast):
        mean += (index - middle) * probability
        squares += probability**2
        if probability > forecast[mode]:
            mode = index
    totals[SCORED] += 1
    totals[LOG_SCORE] += math.log(max(forecast[middle + outcome], 1e-300))
    totals[BRIER] += squares - 2 * forecast[middle + outcome] + 1
    totals[SQUARED_ERROR] += (mean - outcome) ** 2
    totals[ABSOLUTE_ERROR] += abs(mean - outcome)
    totals[HITS] += mode - middle == outcome
    confusion[mode, middle + outcome] += 1
    if forecast[middle] < 0.5:
        totals[MOVES_CALLED if outcome else FALSE_ALARMS] += 1
    else:
        totals[MOVES_MISSED if outcome else RESTS_CALLED] += 1


@exact_kernel
def tally_factors(forecast: Floats, outcome: int, totals: Floats) -> None:
    """Add to `totals`, (factors, FACTOR_TOTALS), for each question that the outcome answers."""
    middle, sign = len(forecast) // 2, 1 if outcome > 0 else -1
    this_way, other_way = 0.0, 0.0
    for size in range(1, middle + 1):
        this_way += forecast[middle + sign * size]
        other_way += forecast[middle - sign * size]
    if outcome == 0:
        _tally_answer(forecast[middle], this_way + other_way, totals[_ACTIVITY])
        return
    _tally_answer(this_way + other_way, forecast[middle], totals[_ACTIVITY])
    _tally_answer(this_way, other_way, totals[_DIRECTION])
    for size in range(2, min(abs(outcome) + 1, middle) + 1):
        stops = forecast[middle + sign * (size - 1)]
        this_way -= stops
        if abs(outcome) >= size:
            _tally_answer(this_way, stops, totals[size])
        else:
            _tally_answer(stops, this_way, totals[size])


@exact_kernel
def _tally_answer(on_right: float, on_wrong: float, totals: Floats) -> None:
    chance = on_right / (on_right + on_wrong)
    totals[SCORED] += 1
    totals[LOG_SCORE] += math.log(chance)
    totals[BRIER] += (1 - chance) ** 2


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def _mean_losses(totals: Floats) -> dict[str, float | None]:
    scored = totals[SCORED]
    return {
        "forecasts": int(scored),
        "log_loss": _ratio(-totals[LOG_SCORE], scored),
        "brier": _ratio(totals[BRIER], scored),
    }


def _rates(
    called: float, missed: float, false_alarms: float, rightly_passed: float
) -> dict[str, float | None]:
    return {
        "sensitivity": _ratio(called, called + missed),
        "precision": _ratio(called, called + false_alarms),
        "specificity": _ratio(rightly_passed, rightly_passed + false_alarms),
    }


def whole_scores(totals: Floats) -> dict[str, float | None]:
    """Return the scores of the forecasts as a whole."""
    return {
        **_mean_losses(totals),
        "mse": _ratio(totals[SQUARED_ERROR], totals[SCORED]),
        "mae": _ratio(totals[ABSOLUTE_ERROR], totals[SCORED]),
        "accuracy": _ratio(totals[HITS], totals[SCORED]),
        **_rates(*totals[[MOVES_CALLED, MOVES_MISSED, FALSE_ALARMS, RESTS_CALLED]]),
    }


def no_change_scores(totals: Floats) -> dict[str, float | None]:
    """Return the scores of always forecasting 0, whose log loss is infinite."""
    return whole_scores(totals) | {"log_loss": None}


def factor_scores(totals: Floats) -> dict[str, Any]:
    """Return the scores of each factor, by its name."""
    names = factor_names(2 * len(totals) - 1)
    return {
        name: _mean_losses(own) | {"log_score": float(own[LOG_SCORE])}
        for name, own in zip(names, totals, strict=True)
    }


def class_scores(confusion: Floats) -> dict[str, Any]:
    """Return how well each outcome is called by its being the likeliest."""
    right, called, happened = np.diag(confusion), confusion.sum(axis=1), confusion.sum(axis=0)
    counts = zip(
        right, happened - right, called - right, confusion.sum() - called - happened + right, strict=True
    )
    return {
        str(index - len(confusion) // 2): {"happened": int(happened[index]), **_rates(*each)}
        for index, each in enumerate(counts)
    }
