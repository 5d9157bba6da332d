"""Each forecast beside the outcome that followed: its gain over a baseline, and its calibration.

The baseline is an order-2 Markov count table. With K outcomes, n(c) trades seen after the context c and
n(c, y) of them with the outcome y,

    p(y | c) = (n(c, y) + K p(y | c without its oldest outcome)) / (n(c) + K),

starting from 1/K. It learns from exactly the trades on which the models are scored.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.engine.sheet import Sheet
from streamfilter.numerics.compile import Flags, Floats, Integers, exact_kernel

CALIBRATION_BINS = 20
MOVES, RISES = range(2)  # the events: the price moves; it rises, given that it moves
COUNT, FORECAST, HAPPENED = range(3)


class ForecastSkill:
    """Running totals for the blend and each model, in that order."""

    def __init__(self, forecasters: int, outcomes: int) -> None:
        self.log_scores = np.zeros(forecasters + 1)  # the baseline's is last
        self.calibration = np.zeros((forecasters, 2, CALIBRATION_BINS, 3))
        self.outcomes = np.zeros(
            (2, outcomes)
        )  # how often each happened, and how often the blend expected it
        self._waiting = np.zeros((forecasters, outcomes))
        # By the last outcome but one, the last, and the next. An index of `outcomes` means any.
        self._counts = np.zeros((outcomes + 1, outcomes + 1, outcomes))
        self._recent = np.full(2, outcomes)

    @property
    def scored(self) -> int:
        return int(self.outcomes[0].sum())

    def gains(self, sheet: Sheet) -> Floats:
        """Return (trades, forecasters): each one's running log score less the baseline's."""
        own = (self._waiting, self._counts, self._recent, self.log_scores, self.calibration, self.outcomes)
        return _judge(sheet.outcome, sheet.opens_session, sheet.forecast, *own)


@exact_kernel
def _judge(
    outcomes: Integers,
    opens_session: Flags,
    forecasts: Floats,
    waiting: Floats,
    counts: Floats,
    recent: Integers,
    log_scores: Floats,
    calibration: Floats,
    frequencies: Floats,
) -> Floats:
    forecasters, categories = waiting.shape
    gains = np.empty((len(outcomes), forecasters))
    for row in range(len(outcomes)):
        outcome = outcomes[row] + categories // 2
        if waiting[0, 0] > 0 and not opens_session[row]:
            log_scores[-1] += math.log(_predict_and_count(counts, recent, outcome))
            for forecaster in range(forecasters):
                log_scores[forecaster] += math.log(waiting[forecaster, outcome])
                _calibrate(waiting[forecaster], outcome, calibration[forecaster])
            frequencies[0, outcome] += 1
            for each in range(categories):
                frequencies[1, each] += waiting[0, each]
        for forecaster in range(forecasters):
            gains[row, forecaster] = log_scores[forecaster] - log_scores[-1]
            for each in range(categories):
                waiting[forecaster, each] = forecasts[row, forecaster, each]
    return gains


@exact_kernel
def _predict_and_count(counts: Floats, recent: Integers, outcome: int) -> float:
    anything = categories = counts.shape[2]
    probability = 1 / categories
    for order in range(1 + (recent[0] != anything) + (recent[1] != anything)):
        seen = counts[recent[0] if order > 1 else anything, recent[1] if order > 0 else anything]
        probability = (seen[outcome] + categories * probability) / (seen.sum() + categories)
        seen[outcome] += 1
    recent[0], recent[1] = recent[1], outcome
    return float(probability)


@exact_kernel
def _calibrate(forecast: Floats, outcome: int, calibration: Floats) -> None:
    middle = len(forecast) // 2
    down, up = forecast[:middle].sum(), forecast[middle + 1 :].sum()
    _tally(down + up, outcome != middle, calibration[MOVES])
    if outcome != middle:
        _tally(up / (down + up), outcome > middle, calibration[RISES])


@exact_kernel
def _tally(probability: float, happened: bool, bins: Floats) -> None:
    place = min(int(probability * len(bins)), len(bins) - 1)
    bins[place, COUNT] += 1
    bins[place, FORECAST] += probability
    bins[place, HAPPENED] += happened
