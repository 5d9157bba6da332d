"""Running scores, Bayes factors and the blended forecast of one symbol."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamfilter.engine.blend import Blend, equal_blend, learn_blend
from streamfilter.numerics.compile import Flags, Floats, Integers, exact_kernel
from streamfilter.state.layout import Array, Group, Layout, State
from streamfilter.state.stateful import Stateful

FLOOR = 1e-9  # of a published probability
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])

# Columns of `totals`, which has a row for the blend, each model, and a forecast of no change.
_TOTALS = (
    *("scored", "log_score", "brier", "squared_error", "absolute_error", "hits"),
    *("moves_called", "moves_missed", "false_alarms", "rests_called"),
)
SCORED, LOG_SCORE, BRIER, SQUARED_ERROR, ABSOLUTE_ERROR, HITS = range(6)
MOVES_CALLED, MOVES_MISSED, FALSE_ALARMS, RESTS_CALLED = range(6, len(_TOTALS))


class Sheet(NamedTuple):
    """The numbers of a run of trades. The models fill in theirs, and the scoreboard the rest."""

    outcome: Integers  # (trades,)
    opens_session: Flags  # (trades,)
    forecast: Floats  # (trades, 1 + models, outcomes), the blend first
    log_score: Floats  # (trades, 1 + models)
    log_evidence: Floats  # (trades, models): each trade's share going in (NaN at a fault), the sum coming out
    since: Integers  # (trades, models): the seq at which each model started
    log_bayes_factors: Floats  # (trades, pairs)


def scoreboard_layout(models: int, outcomes: int) -> Layout:
    """Return the state of a scoreboard of this size."""
    for_each_model = Array(np.float64, model=models)
    return {
        "totals": Array(np.float64, forecaster=models + 2, total=_TOTALS),
        "published": Array(np.float64, forecaster=models + 2, outcome=outcomes),
        "log_evidence": for_each_model,
        "log_bayes_factors": Array(np.float64, model=models, against=models),
        "blend": Group(
            Blend,
            pool=for_each_model,
            squared_gradients=Array(np.float64, sum=1),
            credence=Array(np.float64, model_or_pool=models + 1),
            weights=for_each_model,
        ),
    }


class Scoreboard(Stateful):
    """Keeps the score of models in configuration order. `observed` says what each observes."""

    def __init__(self, observed: Sequence[object], outcomes: int) -> None:
        models = len(observed)
        self.pairs = [(a, b) for a, b in combinations(range(models), 2) if observed[a] == observed[b]]
        self._pairs = np.array(self.pairs, dtype=np.int64).reshape(-1, 2)
        self.totals = np.zeros((models + 2, len(_TOTALS)))
        self.blend = equal_blend(models)
        self.published = np.zeros((models + 2, outcomes))  # the forecasts waiting for their outcome
        self.published[-1, outcomes // 2] = 1.0
        self.log_evidence = np.zeros(models)
        # Summed apart from the evidences, so that each covers only the trades that both models saw.
        self.log_bayes_factors = np.zeros((models, models))

    def layout(self) -> Layout:
        return scoreboard_layout(len(self.log_evidence), self.published.shape[1])

    def score(self, sheet: Sheet, first_seq: int, unpublished: int) -> None:
        """Complete the sheet. Its first `unpublished` trades count as evidence, but had no forecast."""
        by_trade = (sheet.log_evidence, sheet.since, sheet.log_bayes_factors)
        _add_evidence(first_seq, *by_trade, self._pairs, self.log_evidence, self.log_bayes_factors)
        forecasts = (sheet.outcome, sheet.opens_session, sheet.forecast, sheet.log_score)
        _add_scores(*forecasts, unpublished, self.totals, self.published, self.blend)

    def inherit(self, saved: State, kept: dict[int, int]) -> None:
        """Take over from a scoreboard with other models. `kept` maps places here to places there."""
        here, there = np.array(list(kept.items()), dtype=np.int64).reshape(-1, 2).T
        rows, saved_rows = [0, *(here + 1), -1], [0, *(there + 1), -1]
        self.totals[rows] = saved["totals"][saved_rows]
        if saved["published"].shape[1] == self.published.shape[1]:
            self.published[rows] = saved["published"][saved_rows]
        self.log_evidence[here] = saved["log_evidence"][there]
        self.log_bayes_factors[np.ix_(here, here)] = saved["log_bayes_factors"][np.ix_(there, there)]
        # With another set of models the weights are learned again, which takes a few hundred trades.
        if len(kept) == len(saved["log_evidence"]) == len(self.log_evidence):
            former = saved["blend"]
            self.blend = Blend(
                former.pool[there],
                former.squared_gradients,
                former.credence[[*there, -1]],
                former.weights[there],
            )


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
    first_seq: int,
    evidence: Floats,
    since: Integers,
    factors: Floats,
    pairs: Integers,
    evidence_now: Floats,
    factors_now: Floats,
) -> None:
    models = len(evidence_now)
    for row in range(len(evidence)):
        for model in range(models):
            if since[row, model] == first_seq + row:
                evidence_now[model] = 0.0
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
    published: Floats,
    blend: Blend,
) -> None:
    middle, weights = published.shape[1] // 2, blend.weights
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
