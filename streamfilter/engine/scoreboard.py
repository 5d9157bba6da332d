"""Running scores, Bayes factors and the blended forecast of one symbol.

Two models of the same data are compared by their evidences if they were given the same things about each
trade. Otherwise the better informed would win for that alone, so they are compared by the log scores of
their forecasts, which use only the past.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from streamfilter.engine.blend import Blend, equal_blend, inherited_blend, learn_blend
from streamfilter.engine.scores import FACTOR_TOTALS, LOG_SCORE, TOTALS, factor_names, tally, tally_factors
from streamfilter.models.base import Model
from streamfilter.models.given import SIZE
from streamfilter.numerics.compile import Flags, Floats, Integers, exact_kernel
from streamfilter.state.layout import FLAG, Array, Group, Layout, State
from streamfilter.state.stateful import Stateful
from streamfilter.tape.trades import Trades

FLOOR = 1e-9  # of a published probability
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])


class Tallies(NamedTuple):
    """The sums behind the scores. The forecasters are the blend, each model, and a forecast of no change."""

    totals: Floats  # (forecasters, TOTALS)
    confusion: Floats  # (forecasters, the likeliest outcome, the one that happened)
    factor_totals: Floats  # (forecasters, factors, FACTOR_TOTALS); no change has none


class Sheet(NamedTuple):
    """The numbers of a run of trades. The models fill in theirs, and the scoreboard the rest."""

    outcome: Integers  # (trades,)
    opens_session: Flags  # (trades,)
    forecast: Floats  # (trades, 1 + models, outcomes), the blend first
    log_score: Floats  # (trades, 1 + models)
    log_evidence: Floats  # (trades, models): each trade's share going in (NaN at a fault), the sum coming out
    since: Integers  # (trades, models): the seq at which each model started
    log_bayes_factors: Floats  # (trades, pairs)
    log_evidence_error: Floats  # (trades, models), NaN going in at a fault


def scoreboard_layout(models: int, outcomes: int) -> Layout:
    """Return the state of a scoreboard of this size."""
    for_each_model = Array(np.float64, model=models)
    for_each_pair = Array(np.float64, model=models, against=models)
    return {
        "totals": Array(np.float64, forecaster=models + 2, total=TOTALS),
        "confusion": Array(np.float64, forecaster=models + 2, likeliest=outcomes, outcome=outcomes),
        "factor_totals": Array(
            np.float64, forecaster=models + 2, factor=factor_names(outcomes), total=FACTOR_TOTALS
        ),
        "published": Array(np.float64, forecaster=models + 2, outcome=outcomes),
        "log_evidence": for_each_model,
        "log_evidence_error": for_each_model,
        "log_bayes_factors": for_each_pair,
        "head_starts": for_each_pair,
        "has_sizes": FLAG,
        "blend": Group(
            Blend,
            pool=for_each_model,
            squared_gradients=Array(np.float64, sum=1),
            credence=Array(np.float64, model_or_pool=models + 1),
            weights=for_each_model,
        ),
    }


class Comparison(NamedTuple):
    """How far one model is ahead of another, over the trades that both saw."""

    lead: float  # in nats; NaN while either is faulty
    error: float  # numerical, as one sd
    of_scores: bool  # whether it is between their log scores rather than their evidences


class Scoreboard(Stateful):
    """Keeps the score of models in configuration order."""

    def __init__(self, contestants: Sequence[Model], outcomes: int) -> None:
        models, observed = len(contestants), [(each.observes, each.bar_size) for each in contestants]
        self.pairs = [(a, b) for a, b in combinations(range(models), 2) if observed[a] == observed[b]]
        self._pairs: Integers = np.array(self.pairs, dtype=np.int64).reshape(-1, 2)
        gaps = [contestants[a].given ^ contestants[b].given for a, b in self.pairs]
        # (has_sizes, pairs): a feed without sizes gives none to the model that asks for them.
        unlike = [[bool(gap - lacking) for gap in gaps] for lacking in ({SIZE}, set())]
        self._unlike: Flags = np.array(unlike, dtype=bool)
        self.has_sizes = False
        self.totals = np.zeros((models + 2, len(TOTALS)))
        self.confusion = np.zeros((models + 2, outcomes, outcomes))
        self.factor_totals = np.zeros((models + 2, len(factor_names(outcomes)), len(FACTOR_TOTALS)))
        self.blend = equal_blend(models)
        self.published = np.zeros((models + 2, outcomes))  # the forecasts waiting for their outcome
        self.published[-1, outcomes // 2] = 1.0
        self.log_evidence, self.log_evidence_error = np.zeros(models), np.zeros(models)
        # Summed apart from the evidences, so that each covers only the trades that both models saw.
        self.log_bayes_factors: Floats = np.zeros((models, models))
        self.head_starts: Floats = np.zeros((models, models))  # in log score, when the later model started

    def layout(self) -> Layout:
        return scoreboard_layout(len(self.log_evidence), self.published.shape[1])

    @property
    def log_scores(self) -> Floats:
        """Each model's running log score."""
        return self.totals[1:-1, LOG_SCORE]

    def score(self, sheet: Sheet, runs: Sequence[Trades], unpublished: int) -> None:
        """Complete the runs' sheet. Its first `unpublished` trades count as evidence, but had no forecast."""
        first_seq, pairs = runs[0].first_seq, self._pairs
        by_trade = (sheet.log_evidence, sheet.since, sheet.log_bayes_factors)
        _add_evidence(first_seq, *by_trade, pairs, self.log_evidence, self.log_bayes_factors)
        _carry_errors(sheet.log_evidence_error, self.log_evidence_error)
        forecasts = (sheet.outcome, sheet.opens_session, sheet.forecast, sheet.log_score)
        tallies = Tallies(self.totals, self.confusion, self.factor_totals)
        _add_scores(*forecasts, unpublished, tallies, self.published, self.blend)
        by_trade, first_sized = (
            (sheet.log_score, sheet.since, sheet.log_bayes_factors),
            self._first_sized(runs),
        )
        _compare_scores(first_seq, *by_trade, unpublished, first_sized, pairs, self._unlike, self.head_starts)

    def _first_sized(self, runs: Sequence[Trades]) -> int:
        """Return the row from which the feed has had sizes. Until then their covariate is always 0."""
        row = 0
        for run in () if self.has_sizes else runs:
            sized = run.series("log_size").nonzero()[0]
            if len(sized):
                self.has_sizes = True
                return row + int(sized[0])
            row += len(run)
        return row

    def comparisons(self) -> list[Comparison]:
        """Return what was last published for each pair."""
        found = []
        for (a, b), unlike in zip(self.pairs, self._unlike[int(self.has_sizes)].tolist(), strict=True):
            lead = self.log_bayes_factors[a, b]
            if unlike and not math.isnan(lead):
                lead = self.log_scores[a] - self.log_scores[b] - self.head_starts[a, b]
            found.append(Comparison(float(lead), math.hypot(*self.log_evidence_error[[a, b]]), unlike))
        return found

    def inherit(self, saved: State, kept: dict[int, int]) -> None:
        """Take over from a scoreboard with other models. `kept` maps places here to places there."""
        here, there = np.array(list(kept.items()), dtype=np.int64).reshape(-1, 2).T
        rows, saved_rows = [0, *(here + 1), -1], [0, *(there + 1), -1]
        self.totals[rows] = saved["totals"][saved_rows]
        if saved["published"].shape[1] == self.published.shape[1]:
            for by_outcome in ("published", "confusion", "factor_totals"):
                getattr(self, by_outcome)[rows] = saved[by_outcome][saved_rows]
        self.log_evidence[here] = saved["log_evidence"][there]
        self.log_evidence_error[here] = saved["log_evidence_error"][there]
        self.log_bayes_factors[np.ix_(here, here)] = saved["log_bayes_factors"][np.ix_(there, there)]
        self.head_starts[:] = np.subtract.outer(self.log_scores, self.log_scores)
        self.head_starts[np.ix_(here, here)] = saved["head_starts"][np.ix_(there, there)]
        self.has_sizes = saved["has_sizes"]
        self.blend = inherited_blend(saved["blend"], kept, len(self.log_evidence))

    def adopt(self, other: Scoreboard, models: list[int]) -> None:
        """Take these models' scores, and their leads over the rest, from a scoreboard of the same models."""
        for name in ("totals", "published", "confusion", "factor_totals"):
            getattr(self, name)[1:][models] = getattr(other, name)[1:][models]
        for name in ("log_evidence", "log_evidence_error"):
            getattr(self, name)[models] = getattr(other, name)[models]
        gained = self.log_scores - other.log_scores
        head_starts = other.head_starts + np.subtract.outer(gained, gained)
        for own, theirs in (
            (self.log_bayes_factors, other.log_bayes_factors),
            (self.head_starts, head_starts),
        ):
            own[models], own[:, models] = theirs[models], theirs[:, models]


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
def _carry_errors(errors: Floats, errors_now: Floats) -> None:
    for row in range(len(errors)):
        for model in range(len(errors_now)):
            if not math.isnan(errors[row, model]):
                errors_now[model] = significant(errors[row, model], 6)
            errors[row, model] = errors_now[model]


@exact_kernel
def _compare_scores(
    first_seq: int,
    log_scores: Floats,
    since: Integers,
    factors: Floats,
    unpublished: int,
    first_sized: int,
    pairs: Integers,
    unlike: Flags,
    head_starts: Floats,
) -> None:
    """Put the difference of their log scores in place of the Bayes factor of each pair that is `unlike`."""
    for row in range(unpublished, len(factors)):
        for pair in range(len(pairs)):
            a, b = pairs[pair, 0], pairs[pair, 1]
            lead = log_scores[row, a + 1] - log_scores[row, b + 1]
            if max(since[row, a], since[row, b]) == first_seq + row:
                head_starts[a, b], head_starts[b, a] = lead, -lead
            if unlike[int(row >= first_sized), pair] and not math.isnan(factors[row, pair]):
                factors[row, pair] = lead - head_starts[a, b]


@exact_kernel
def _add_scores(
    outcomes: Integers,
    opens_session: Flags,
    forecasts: Floats,
    log_scores: Floats,
    unpublished: int,
    tallies: Tallies,
    published: Floats,
    blend: Blend,
) -> None:
    middle, weights = published.shape[1] // 2, blend.weights
    totals, confusion, factor_totals = tallies
    for row in range(unpublished, len(outcomes)):
        if published[0, middle] > 0 and not opens_session[row]:
            for forecaster in range(len(totals)):
                if published[forecaster, middle] > 0:
                    tally(published[forecaster], outcomes[row], totals[forecaster], confusion[forecaster])
                    if forecaster < len(totals) - 1:
                        tally_factors(published[forecaster], outcomes[row], factor_totals[forecaster])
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
