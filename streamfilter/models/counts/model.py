"""Count tables that correct an online logistic regression.

An outcome is a few yes-or-no questions: did the price move, did it go the same way as last time, did it
reach each further bin? Each is answered in three stages:

1. A logistic regression gives a first chance, p.
2. Each table has a cell for the present context with the sums of y − p and p(1 − p) seen there. Their
   shrunken ratio is a Newton step on the logit, like a leaf of a boosted tree.
3. A second regression weighs the tables' steps.

A question about a further bin has two branches, for a move that goes on and for one that turns back. They
share their regressions, but not their sums in a cell.

Both regressions are extended Kalman filters whose coefficients drift a little. The model's evidence is the
running sum of its own log forecasts, which is the marginal likelihood of the predictions that it defines.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from streamfilter.messages import Posterior
from streamfilter.models.base import CompiledModel, Context, Model, ModelSettings, Update, Work
from streamfilter.models.counts.contexts import (
    COVARIATES,
    INPUTS,
    RECENT,
    TABLES,
    Recent,
    find_keys,
    last_direction,
    write_inputs,
)
from streamfilter.numerics.compile import Flags, Floats, Integers, Singles, kernel, subroutine
from streamfilter.numerics.elementary import dot
from streamfilter.numerics.program import stage
from streamfilter.state.layout import Buffer, Layout, Record
from streamfilter.tape.covariates import Design
from streamfilter.tape.trades import Trades

CELLS = 1021  # of each table; a prime, so that keys wrap evenly
_SHRINKAGE, _DECAY = 4.0, 0.999  # of a cell
_DRIFT = 1e-5  # variance added to a coefficient at each observation, as a share of its prior's
_FIRST_VARIANCE, _SECOND_VARIANCE = 0.1, 0.03
_INTERCEPT_VARIANCE = 4.0  # of the first regression
_MAX_LOGIT = 12.0
_TABLE_COUNT = len(TABLES)

_SECOND_INPUTS = ("intercept", "first_logit", *TABLES)
_INTERCEPT, _FIRST_LOGIT, _FIRST_STEP = range(3)
_SUMS = ("residual", "information")  # of y − p and of p(1 − p)
_RESIDUAL, _INFORMATION = range(len(_SUMS))
_STAGES = ("first", "second")
_FIRST, _SECOND = range(len(_STAGES))
# The first two questions, which are also the first two branches. Question q > 1 is whether |outcome| ≥ q.
_MOVES, _GOES_ON = range(2)
_LAST_MOVE = np.dtype([("direction", np.int64)])


class Regressions(NamedTuple):
    """A logistic regression for each question."""

    coefficients: Floats  # (questions, inputs)
    covariance: Floats  # (questions, inputs, inputs)
    gain: Floats  # (inputs,), scratch


class Learnt(NamedTuple):
    """What the model has learnt."""

    first: Regressions
    second: Regressions
    cells: Singles  # (TABLES, CELLS, branches, _SUMS)
    cell_keys: Integers  # (TABLES, CELLS): the context that holds each cell


class Asked(NamedTuple):
    """What the last forecast was made from, kept until its trade gives the answers."""

    first_inputs: Floats  # (branches, INPUTS)
    second_inputs: Floats  # (branches, _SECOND_INPUTS)
    logits: Floats  # (branches, _STAGES)
    keys: Integers  # (TABLES,)
    last_move: Any  # one record, whose `direction` is −1 or 1, or 0 before the first forecast


class CountsSettings(ModelSettings, frozen=True, kw_only=True):
    """`kind = "counts"`. It has nothing to set."""

    def build(self, context: Context) -> Model:
        return CountsModel(context.bins)

    def state_bytes(self, bins: tuple[int, ...]) -> int:
        return len(TABLES) * CELLS * (16 * len(bins) + 8) + 12 * (len(bins) + 1) * len(INPUTS) ** 2


def _regressions(questions: int, inputs: int, variance: float, intercept_variance: float) -> Regressions:
    prior = np.diag([intercept_variance, *[variance] * (inputs - 1)])
    return Regressions(np.zeros((questions, inputs)), np.tile(prior, (questions, 1, 1)), np.zeros(inputs))


class CountsModel(CompiledModel):
    """The regressions, the tables, and what the last forecast was made from."""

    def __init__(self, bins: tuple[int, ...]) -> None:
        self._bins, self._design = np.array(bins), Design(COVARIATES)
        questions, branches = len(bins) + 1, 2 * len(bins)
        self._learnt = Learnt(
            first=_regressions(questions, len(INPUTS), _FIRST_VARIANCE, _INTERCEPT_VARIANCE),
            second=_regressions(questions, len(_SECOND_INPUTS), _SECOND_VARIANCE, _SECOND_VARIANCE),
            cells=np.zeros((len(TABLES), CELLS, branches, len(_SUMS)), dtype=np.float32),
            cell_keys=np.zeros((len(TABLES), CELLS), dtype=np.int64),
        )
        self._asked = Asked(
            first_inputs=np.zeros((branches, len(INPUTS))),
            second_inputs=np.zeros((branches, len(_SECOND_INPUTS))),
            logits=np.zeros((branches, len(_STAGES))),
            keys=np.zeros(len(TABLES), dtype=np.int64),
            last_move=np.zeros(1, _LAST_MOVE),
        )

    def layout(self) -> Layout:
        learnt, asked = self._learnt, self._asked
        questions, branches = len(self._bins) + 1, 2 * len(self._bins)
        first, second = len(INPUTS), len(_SECOND_INPUTS)
        return {
            "first_coefficients": Buffer(learnt.first.coefficients, question=questions, input=INPUTS),
            "first_covariance": Buffer(learnt.first.covariance, question=questions, input=first, other=first),
            "second_coefficients": Buffer(
                learnt.second.coefficients, question=questions, input=_SECOND_INPUTS
            ),
            "second_covariance": Buffer(
                learnt.second.covariance, question=questions, input=second, other=second
            ),
            "cells": Buffer(learnt.cells, table=TABLES, cell=CELLS, branch=branches, sum=_SUMS),
            "cell_keys": Buffer(learnt.cell_keys, table=len(TABLES), cell=CELLS),
            "first_inputs": Buffer(asked.first_inputs, branch=branches, input=first),
            "second_inputs": Buffer(asked.second_inputs, branch=branches, input=second),
            "logits": Buffer(asked.logits, branch=branches, stage=_STAGES),
            "keys": Buffer(asked.keys, table=len(TABLES)),  # any key is safe, being taken modulo CELLS
            "last_move": Record(asked.last_move, direction=(-1, 1)),
        }

    def work(self, trades: Trades) -> Work:
        update = Update(np.empty(len(trades)), np.empty((len(trades), 2 * len(self._bins) + 1)))
        ahead, looking_ahead = self._design.looking_ahead(trades)
        rows = ahead.reshape(len(trades), len(COVARIATES))
        tape = (trades.outcome, trades.opens_session, trades.level, trades.price, trades.tick_size)
        state, covariates = (self._learnt, self._asked, self._bins), (rows, rows.view(RECENT).ravel())
        return Work([stage(looking_ahead, (_follow, *state, *tape, *covariates, *update[:2]))], update)

    def parameters(self) -> dict[str, Posterior]:
        return {}


@subroutine
def _logistic(logit: float) -> float:
    return 1 / (1 + math.exp(-logit))


@subroutine
def _learn_regression(
    regressions: Regressions, question: int, inputs: Floats, chance: float, answer: bool, drift: float
) -> None:
    """Take one step of the extended Kalman filter."""
    coefficients, covariance = regressions.coefficients[question], regressions.covariance[question]
    gain = regressions.gain
    for index in range(len(inputs)):
        gain[index] = dot(covariance[index], inputs)
    information = max(chance * (1 - chance), 1e-3)
    damping = 1 / (1 + information * dot(gain, inputs))
    for index in range(len(inputs)):
        coefficients[index] += gain[index] * (answer - chance) * damping
        covariances, shrink = covariance[index], information * damping * gain[index]
        for other in range(len(inputs)):
            covariances[other] -= shrink * gain[other]
        # An input that the feed lacks must not gather variance for ever.
        covariances[index] += drift * (covariances[index] < _FIRST_VARIANCE)


@subroutine
def _branch(question: int, turns_back: bool) -> int:
    return question if question <= _GOES_ON else 2 * question - 2 + turns_back


@subroutine
def _learn(learnt: Learnt, asked: Asked, question: int, turns_back: bool, answer: bool) -> float:
    """Learn one answer, and return the log of the chance that it had been given."""
    branch = _branch(question, turns_back)
    rough, final = _logistic(asked.logits[branch, _FIRST]), _logistic(asked.logits[branch, _SECOND])
    _learn_regression(
        learnt.first, question, asked.first_inputs[branch], rough, answer, _DRIFT * _FIRST_VARIANCE
    )
    _learn_regression(
        learnt.second, question, asked.second_inputs[branch], final, answer, _DRIFT * _SECOND_VARIANCE
    )
    for table in range(_TABLE_COUNT):
        sums = learnt.cells[table, asked.keys[table] % CELLS, branch]
        sums[_RESIDUAL] = _DECAY * sums[_RESIDUAL] + answer - rough
        sums[_INFORMATION] = _DECAY * sums[_INFORMATION] + rough * (1 - rough)
    return math.log(final if answer else 1 - final)


@subroutine
def _learn_outcome(learnt: Learnt, asked: Asked, outcome: int, bins: int) -> float:
    """Learn the answers that an outcome gives, and return the log of the chance that it had been given."""
    turns_back = outcome * asked.last_move[0].direction < 0
    answered = min(abs(outcome) + 2, bins + 1) if outcome else 1
    total = 0.0
    for question in range(answered):
        answer = not turns_back if question == _GOES_ON else abs(outcome) >= max(question, 1)
        total += _learn(learnt, asked, question, turns_back, answer)
    return total


@subroutine
def _look_up(learnt: Learnt, asked: Asked) -> None:
    """Write each table's step for each branch. A cell that another key holds is taken over."""
    for table in range(_TABLE_COUNT):
        key = asked.keys[table]
        slot = key % CELLS
        cell = learnt.cells[table, slot]
        if learnt.cell_keys[table, slot] != key:
            learnt.cell_keys[table, slot] = key
            for branch in range(len(cell)):
                cell[branch, _RESIDUAL] = cell[branch, _INFORMATION] = 0.0
        for branch in range(len(cell)):
            step = cell[branch, _RESIDUAL] / (cell[branch, _INFORMATION] + np.float32(_SHRINKAGE))
            asked.second_inputs[branch, _FIRST_STEP + table] = step


@subroutine
def _ask(
    learnt: Learnt, asked: Asked, row: Singles, recent: Recent, question: int, turns_back: bool, edge: int
) -> float:
    """Return the chance of a yes. `edge` is the start in ticks of the bin that is asked about, or 0."""
    branch = _branch(question, turns_back)
    inputs, steps, logits = asked.first_inputs[branch], asked.second_inputs[branch], asked.logits[branch]
    write_inputs(row, recent, -1 if turns_back else 1, edge, inputs)
    logits[_FIRST] = min(max(dot(learnt.first.coefficients[question], inputs), -_MAX_LOGIT), _MAX_LOGIT)
    # These two are scaled down so that one prior variance suits all the inputs.
    steps[_INTERCEPT], steps[_FIRST_LOGIT] = 0.5, 0.3 * logits[_FIRST]
    # The second regression corrects the first logit plus the mean of the tables' steps.
    logit = logits[_FIRST] + dot(learnt.second.coefficients[question], steps)
    for table in range(_TABLE_COUNT):
        logit += steps[_FIRST_STEP + table] / _TABLE_COUNT
    logits[_SECOND] = min(max(logit, -_MAX_LOGIT), _MAX_LOGIT)
    return _logistic(logits[_SECOND])


@kernel
def _follow(
    learnt: Learnt,
    asked: Asked,
    bins: Integers,
    outcomes: Integers,
    opens_session: Flags,
    levels: Integers,
    prices: Floats,
    tick_size: float,
    rows: Singles,
    named_rows: Any,
    log_predictive: Floats,
    forecast: Floats,
) -> None:
    """Learn from each trade and forecast the next, into `log_predictive` and `forecast`, (trades, outcomes).

    `rows` is (trades, COVARIATES) for the trade after each, and `named_rows` is the same as `RECENT` records.
    """
    last_move, no_change = asked.last_move[0], len(bins)
    for index, outcome in enumerate(outcomes):
        answers = last_move.direction and not opens_session[index]
        log_predictive[index] = _learn_outcome(learnt, asked, outcome, len(bins)) if answers else 0.0
        off_grid = np.rint(1000 * (prices[index] / tick_size - levels[index])) / 1000
        row, recent = rows[index], named_rows[index]
        for table, key in enumerate(find_keys(recent, levels[index], off_grid)):
            asked.keys[table] = key
        last_move.direction = last_direction(recent)
        _look_up(learnt, asked)
        moves = _ask(learnt, asked, row, recent, _MOVES, False, 0)
        goes_on = _ask(learnt, asked, row, recent, _GOES_ON, False, 0)
        forecast[index, no_change] = 1 - moves
        for turns_back in (False, True):
            mass = moves * (1 - goes_on if turns_back else goes_on)
            sign = -last_move.direction if turns_back else last_move.direction
            for size in range(1, len(bins)):
                further = _ask(learnt, asked, row, recent, size + 1, turns_back, bins[size])
                forecast[index, no_change + sign * size] = mass * (1 - further)
                mass *= further
            forecast[index, no_change + sign * len(bins)] = mass
