"""Running scores, Bayes factors and the blended forecast of one symbol."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamfilter.engine.blend import WEIGHTS, equal_blend, learn_blend
from streamfilter.numerics.compile import Flags, Floats, Integers, exact_kernel
from streamfilter.state.stateful import State, Stateful

FLOOR = 1e-9  # of a published probability
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])

# Columns of `totals`, which has a row for the blend, each model, and a forecast of no change.
SCORED, LOG_SCORE, BRIER, SQUARED_ERROR, ABSOLUTE_ERROR, HITS = range(6)
MOVES_CALLED, MOVES_MISSED, FALSE_ALARMS, RESTS_CALLED = range(6, 10)


class Sheet(NamedTuple):
    """The numbers of a run of trades. The models fill in theirs, and the scoreboard the rest."""

    outcome: Integers  # (trades,)
    opens_session: Flags  # (trades,)
    forecast: Floats  # (trades, 1 + models, outcomes), the blend first
    log_score: Floats  # (trades, 1 + models)
    log_evidence: Floats  # (trades, models): each trade's share going in (NaN at a fault), the sum coming out
    since: Integers  # (trades, models): the seq at which each model started
    log_bayes_factors: Floats  # (trades, pairs)


class Scoreboard(Stateful):
    """Keeps the score of models in configuration order. `data` says what each observes."""

    persisted = ("totals", "blend", "published", "log_evidence", "since", "log_bayes_factors")

    def __init__(self, data: Sequence[object], outcomes: int) -> None:
        models = len(data)
        self.pairs = [(a, b) for a, b in combinations(range(models), 2) if data[a] == data[b]]
        self._pairs = np.array(self.pairs, dtype=np.int64).reshape(-1, 2)
        self.totals = np.zeros((models + 2, 10))
        self.blend = equal_blend(models)
        self.published = np.zeros((models + 2, outcomes))  # the forecasts waiting for their outcome
        self.published[-1, outcomes // 2] = 1.0
        self.log_evidence = np.zeros(models)
        self.since = np.zeros(models, dtype=np.int64)
        # Summed apart from the evidences, so that each covers only the trades that both models saw.
        self.log_bayes_factors = np.zeros((models, models))

    def score(self, sheet: Sheet, unpublished: int) -> None:
        """Complete the sheet. Its first `unpublished` trades count as evidence, but had no forecast."""
        _add_evidence(*sheet[4:], self._pairs, self.log_evidence, self.since, self.log_bayes_factors)
        _add_scores(*sheet[:4], unpublished, self.totals, self.blend, self.published)

    def inherit(self, saved: State, kept: dict[int, int]) -> None:
        """Take over from a board with other models. `kept` maps places here to places there."""
        here, there = np.array(list(kept.items()), dtype=np.int64).reshape(-1, 2).T
        rows, saved_rows = [0, *(here + 1), -1], [0, *(there + 1), -1]
        self.totals[rows] = saved["totals"][saved_rows]
        if saved["published"].shape[1] == self.published.shape[1]:
            self.published[rows] = saved["published"][saved_rows]
        self.log_evidence[here], self.since[here] = saved["log_evidence"][there], saved["since"][there]
        self.log_bayes_factors[np.ix_(here, here)] = saved["log_bayes_factors"][np.ix_(there, there)]
        # With another set of models the weights are learned again, which takes a few hundred trades.
        if len(kept) == len(saved["since"]) == len(self.since):
            self.blend[:, [*here, -1]] = saved["blend"][:, [*there, -1]]

    @property
    def weights(self) -> Floats:
        """Each model's share of the blend."""
        return self.blend[WEIGHTS, :-1]


@exact_kernel
def significant(value: float, digits: int) -> float:
    """Round to the double that prints with this many digits."""
    if value == 0 or not math.isfinite(value):
        return value
    places = digits - 1 - math.floor(math.log10(abs(value)))
    if not 0 <= places < len(_POWERS_OF_TEN):
        return value
    return float(np.rint(value * _POWERS_OF_TEN[places]) / _POWERS_OF_TEN[places])


@exact_kernel
def _add_evidence(
    evidence: Floats,
    since: Integers,
    factors: Floats,
    pairs: Integers,
    evidence_now: Floats,
    since_now: Integers,
    factors_now: Floats,
) -> None:
    models = len(evidence_now)
    for row in range(len(evidence)):
        for model in range(models):
            if since[row, model] != since_now[model]:
                since_now[model], evidence_now[model] = since[row, model], 0.0
                for other in range(models):
                    factors_now[model, other] = factors_now[other, model] = 0.0
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            factors_now[a, b] += evidence[row, a] - evidence[row, b]
            factors_now[b, a] = -factors_now[a, b]
            factors[row, pair] = factors_now[a, b]
        for model in range(models):
            if not math.isnan(evidence[row, model]):
                evidence_now[model] += evidence[row, model]
            evidence[row, model] = evidence_now[model]


@exact_kernel
def _add_scores(
    outcomes: Integers,
    opens_session: Flags,
    forecasts: Floats,
    log_scores: Floats,
    unpublished: int,
    totals: Floats,
    blend: Floats,
    published: Floats,
) -> None:
    middle, weights = published.shape[1] // 2, blend[WEIGHTS, :-1]
    for row in range(unpublished, len(outcomes)):
        if published[0, middle] > 0 and not opens_session[row]:
            for forecaster in range(len(totals)):
                if published[forecaster, middle] > 0:
                    _tally(published[forecaster], outcomes[row], totals[forecaster])
            learn_blend(published[1:-1, middle + outcomes[row]], blend)
        forecast = forecasts[row]
        for outcome in range(forecast.shape[1]):
            forecast[0, outcome] = 0.0
        for model in range(len(weights)):
            _publish(forecast[model + 1], published[model + 1])
            for outcome in range(forecast.shape[1]):
                forecast[0, outcome] += weights[model] * forecast[model + 1, outcome]
        for outcome in range(forecast.shape[1]):
            published[0, outcome] = forecast[0, outcome] = significant(forecast[0, outcome], 6)
        for forecaster in range(len(forecast)):
            log_scores[row, forecaster] = totals[forecaster, LOG_SCORE]


@exact_kernel
def _publish(forecast: Floats, published: Floats) -> None:
    total = 0.0
    for probability in forecast:
        total += max(probability, FLOOR)
    for outcome in range(len(forecast)):
        published[outcome] = forecast[outcome] = significant(max(forecast[outcome], FLOOR) / total, 6)


@exact_kernel
def _tally(forecast: Floats, outcome: int, totals: Floats) -> None:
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
    if forecast[middle] < 0.5:
        totals[MOVES_CALLED if outcome else FALSE_ALARMS] += 1
    else:
        totals[MOVES_MISSED if outcome else RESTS_CALLED] += 1
