"""Running scores, Bayes factors and the blended forecast of one symbol.

Two models of the same data are compared by their evidences if they were given the same things about each
trade. Otherwise the better informed would win for that alone, so they are compared by the log scores of
their forecasts, which use only the past.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from streamfilter.engine.blend import Blend, equal_blend, inherited_blend, learn_blend
from streamfilter.engine.scores import FACTOR_TOTALS, LOG_SCORE, TOTALS, factor_names, tally, tally_factors
from streamfilter.engine.sheet import Sheet
from streamfilter.models.base import Model
from streamfilter.models.given import SIZE
from streamfilter.numerics.compile import Flags, Floats, Integers, exact_kernel
from streamfilter.numerics.program import Call
from streamfilter.state.in_record import InRecord
from streamfilter.state.layout import FLAG, Array, Group, Layout, State
from streamfilter.state.stateful import Stateful
from streamfilter.tape.series import COLUMNS
from streamfilter.tape.trades import TRADE_ROW, Past, Trades

FLOOR = 1e-9  # of a published probability
_LOG_SIZE = COLUMNS["log_size"]
_POWERS_OF_TEN = np.array([float(10**power) for power in range(23)])


class Tallies(NamedTuple):
    """The sums behind the scores. The forecasters are the blend, each model, and a forecast of no change."""

    totals: Floats  # (forecasters, TOTALS)
    confusion: Floats  # (forecasters, the likeliest outcome, the one that happened)
    factor_totals: Floats  # (forecasters, factors, FACTOR_TOTALS); no change has none


class Evidence(NamedTuple):
    """The sums behind the Bayes factors."""

    log_evidence: Floats  # (models,)
    error: Floats  # (models,)
    log_bayes_factors: Floats  # (models, models)
    head_starts: Floats  # (models, models)
    pairs: Integers  # (pairs, 2) that are compared
    unlike: Flags  # (has_sizes, pairs): whether by their log scores
    record: Any  # whether the feed `has_sizes`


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

    has_sizes = InRecord[bool]()  # until the feed has, their covariate is always 0

    def __init__(self, contestants: Sequence[Model], outcomes: int) -> None:
        models, observed = len(contestants), [(each.observes, each.bar_size) for each in contestants]
        self.pairs = [(a, b) for a, b in combinations(range(models), 2) if observed[a] == observed[b]]
        self._pairs: Integers = np.array(self.pairs, dtype=np.int64).reshape(-1, 2)
        gaps = [contestants[a].given ^ contestants[b].given for a, b in self.pairs]
        # (has_sizes, pairs): a feed without sizes gives none to the model that asks for them.
        unlike = [[bool(gap - lacking) for gap in gaps] for lacking in ({SIZE}, set())]
        self._unlike: Flags = np.array(unlike, dtype=bool)
        self.record = np.zeros(1, dtype=[("has_sizes", np.bool_)])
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

    def scoring(self, sheet: Sheet, trades: Trades, seqs: Integers) -> Call:
        """Return the call that completes the trades' sheet.

        `seqs` are that of the first trade, which the call moves on, and of the first to be published. Those
        before it count as evidence, but had no forecast.
        """
        sums = (self.log_evidence, self.log_evidence_error, self.log_bayes_factors, self.head_starts)
        evidence = Evidence(*sums, self._pairs, self._unlike, self.record)
        tallies = Tallies(self.totals, self.confusion, self.factor_totals)
        tape = (trades.price, trades.tick_size, trades.outcome, trades.opens_session, trades.past)
        return _score, *tape, seqs, sheet, evidence, tallies, self.published, self.blend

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
def _score(
    prices: Floats,
    tick_size: float,
    outcomes: Integers,
    opens_session: Flags,
    past: Past,
    seqs: Integers,
    sheet: Sheet,
    evidence: Evidence,
    tallies: Tallies,
    published: Floats,
    blend: Blend,
) -> None:
    for row in range(len(outcomes)):
        sheet.price[row], sheet.tick_size[row] = prices[row], tick_size
        sheet.outcome[row], sheet.opens_session[row] = outcomes[row], opens_session[row]
        evidence.record[0].has_sizes |= past.trades[past.cursors[row, TRADE_ROW], _LOG_SIZE] != 0
        _add_evidence(seqs[0], row, sheet, evidence)
        if seqs[0] >= seqs[1]:
            if not opens_session[row]:
                _add_scores(outcomes[row], tallies, published, blend)
            _publish_all(sheet.forecast[row], blend.weights, published)
            for forecaster in range(sheet.log_score.shape[1]):
                sheet.log_score[row, forecaster] = tallies.totals[forecaster, LOG_SCORE]
            _compare_scores(seqs[0], row, sheet, evidence)
        seqs[0] += 1


@exact_kernel
def _add_evidence(seq: int, row: int, sheet: Sheet, sums: Evidence) -> None:
    shares, errors, factors = sheet.log_evidence[row], sheet.log_evidence_error[row], sums.log_bayes_factors
    for model in range(len(shares)):
        if sheet.since[row, model] == seq:
            sums.log_evidence[model] = 0.0
            for other in range(len(shares)):
                factors[model, other] = factors[other, model] = 0.0
    for pair in range(len(sums.pairs)):
        a, b = sums.pairs[pair, 0], sums.pairs[pair, 1]
        factors[a, b] += shares[a] - shares[b]
        factors[b, a] = -factors[a, b]
        sheet.log_bayes_factors[row, pair] = factors[a, b]
    for model in range(len(shares)):
        if not math.isnan(shares[model]):
            sums.log_evidence[model] += shares[model]
            sums.error[model] = significant(errors[model], 6)
        shares[model], errors[model] = sums.log_evidence[model], sums.error[model]


@exact_kernel
def _compare_scores(seq: int, row: int, sheet: Sheet, sums: Evidence) -> None:
    """Put the difference of their log scores in place of the Bayes factor of each pair that is `unlike`."""
    factors, unlike = sheet.log_bayes_factors[row], sums.unlike[int(sums.record[0].has_sizes)]
    for pair in range(len(sums.pairs)):
        a, b = sums.pairs[pair, 0], sums.pairs[pair, 1]
        lead = sheet.log_score[row, a + 1] - sheet.log_score[row, b + 1]
        if max(sheet.since[row, a], sheet.since[row, b]) == seq:
            sums.head_starts[a, b], sums.head_starts[b, a] = lead, -lead
        if unlike[pair] and not math.isnan(factors[pair]):
            factors[pair] = lead - sums.head_starts[a, b]


@exact_kernel
def _add_scores(outcome: int, tallies: Tallies, published: Floats, blend: Blend) -> None:
    middle = published.shape[1] // 2
    if published[0, middle] == 0:
        return
    totals, confusion, factor_totals = tallies
    for forecaster in range(len(totals)):
        if published[forecaster, middle] > 0:
            tally(published[forecaster], outcome, totals[forecaster], confusion[forecaster])
            if forecaster < len(totals) - 1:
                tally_factors(published[forecaster], outcome, factor_totals[forecaster])
    learn_blend(published[1:-1, middle + outcome], blend)


@exact_kernel
def _publish_all(forecasts: Floats, weights: Floats, published: Floats) -> None:
    """Round each model's forecast, and blend them."""
    for model in range(len(weights)):
        _publish(forecasts[model + 1], published[model + 1])
    for outcome in range(forecasts.shape[1]):
        blended = 0.0
        for model in range(len(weights)):
            blended += weights[model] * forecasts[model + 1, outcome]
        published[0, outcome] = forecasts[0, outcome] = significant(blended, 6)


@exact_kernel
def _publish(forecast: Floats, published: Floats) -> None:
    total = 0.0
    for probability in forecast:
        total += max(probability, FLOOR)
    for outcome in range(len(forecast)):
        published[outcome] = forecast[outcome] = significant(max(forecast[outcome], FLOOR) / total, 6)
