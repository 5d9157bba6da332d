"""Count tables that correct an online logistic regression.

An outcome is a few yes-or-no questions: did the price move, did it go the same way as last time, did it
reach each further bin? Each is answered in three stages:

1. A logistic regression gives a first chance, p.
2. Each table has a cell for the present context with the sums of y − p and p(1 − p) seen there. Their
   shrunken ratio is a Newton step on the logit, like a leaf of a boosted tree.
3. A second regression weighs the tables' steps.

Both regressions are extended Kalman filters whose coefficients drift a little. The model's evidence is the
running sum of its own log forecasts, which is the marginal likelihood of the predictions that it defines.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.messages import Posterior
from streamfilter.models.base import Context, Model, ModelSettings, Update
from streamfilter.models.counts.contexts import (
    CONTEXTS,
    COVARIATES,
    INPUTS,
    last_direction,
    write_inputs,
    write_keys,
)
from streamfilter.numerics.compile import Flags, Floats, Integers, Singles, kernel, subroutine
from streamfilter.tape.covariates import Design
from streamfilter.tape.trades import Trades

CELLS = 1021  # of each table; a prime, so that keys wrap evenly
_SHRINKAGE, _DECAY = 4.0, 0.999  # of a cell
_DRIFT = 1e-5  # variance added to a coefficient at each observation, as a share of its prior's
_FIRST_VARIANCE, _SECOND_VARIANCE = 0.1, 0.03
_MIXED = CONTEXTS + 2

# A regression is its coefficients in row 0, scratch in row 1, and their covariance below.
# The branches are activity, direction, then each further bin for a move that goes on and one that turns back.
# Each has its inputs to both stages, its two logits, and two numbers in a cell.
Memory = tuple[Floats, Floats, Singles, Integers]  # the first regressions, the second, the cells, their keys
Pending = tuple[Floats, Floats, Floats, Integers]  # first inputs, second inputs, logits, keys and direction


class CountsSettings(ModelSettings, frozen=True, kw_only=True):
    """`kind = "counts"`. It has nothing to set."""

    def build(self, context: Context) -> Model:
        return CountsModel(context.bins)

    def state_bytes(self, bins: tuple[int, ...]) -> int:
        return CONTEXTS * CELLS * (16 * len(bins) + 8) + 12 * (len(bins) + 1) * INPUTS**2


def _regressions(count: int, inputs: int, variance: float, intercept_variance: float) -> Floats:
    regressions = np.zeros((count, 2 + inputs, inputs))
    regressions[:, 2:] = np.diag([intercept_variance, *[variance] * (inputs - 1)])
    return regressions


class CountsModel(Model):
    """The regressions, the tables, and what the last forecast was made from."""

    persisted = ("first", "second", "cells", "cell_keys", "inputs", "steps", "logits", "keys")

    def __init__(self, bins: tuple[int, ...]) -> None:
        self._bins, self._design = np.array(bins), Design(COVARIATES)
        questions, branches = len(bins) + 1, 2 * len(bins)
        self.first = _regressions(questions, INPUTS, _FIRST_VARIANCE, 4.0)
        self.second = _regressions(questions, _MIXED, _SECOND_VARIANCE, _SECOND_VARIANCE)
        self.cells = np.zeros((CONTEXTS, CELLS, 2 * branches), dtype=np.float32)
        self.cell_keys = np.zeros((CONTEXTS, CELLS), dtype=np.int64)
        self.inputs, self.steps = np.zeros((branches, INPUTS)), np.zeros((branches, _MIXED))
        self.logits, self.keys = np.zeros((branches, 2)), np.zeros(CONTEXTS + 1, dtype=np.int64)

    def update(self, trades: Trades) -> Update:
        log_predictive, forecast = np.zeros(len(trades)), np.empty((len(trades), 2 * len(self._bins) + 1))
        memory = (self.first, self.second, self.cells, self.cell_keys)
        pending = (self.inputs, self.steps, self.logits, self.keys)
        off_grid = (trades.price / trades.tick_size - trades.level).round(3)
        tape = (trades.outcome, trades.opens_session, trades.level, off_grid, self._design.upcoming(trades))
        _follow(memory, pending, self._bins, *tape, log_predictive, forecast)
        return Update(log_predictive, forecast)

    def parameters(self) -> dict[str, Posterior]:
        return {}


@subroutine
def _logistic(logit: float) -> float:
    return 1 / (1 + math.exp(-logit))


@subroutine
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@subroutine
def _learn_regression(regression: Floats, inputs: Floats, chance: float, answer: bool, drift: float) -> None:
    coefficients, gain = regression[0], regression[1]
    for index in range(len(inputs)):
        gain[index] = _dot(regression[2 + index], inputs)
    information = max(chance * (1 - chance), 1e-3)
    damping = 1 / (1 + information * _dot(gain, inputs))
    for index in range(len(inputs)):
        coefficients[index] += gain[index] * (answer - chance) * damping
        covariances, shrink = regression[2 + index], information * damping * gain[index]
        for other in range(len(inputs)):
            covariances[other] -= shrink * gain[other]
        # An input that the feed lacks must not gather variance for ever.
        covariances[index] += drift * (covariances[index] < _FIRST_VARIANCE)


@subroutine
def _question(branch: int) -> int:
    return branch if branch < 2 else branch // 2 + 1


@subroutine
def _learn(memory: Memory, pending: Pending, branch: int, answer: bool) -> float:
    """Learn one answer, and return the log of the chance that it had been given."""
    first, second, cells, _ = memory
    inputs, steps, logits, keys = pending
    rough, final = _logistic(logits[branch, 0]), _logistic(logits[branch, 1])
    _learn_regression(first[_question(branch)], inputs[branch], rough, answer, _DRIFT * _FIRST_VARIANCE)
    _learn_regression(second[_question(branch)], steps[branch], final, answer, _DRIFT * _SECOND_VARIANCE)
    for table in range(CONTEXTS):
        cell = cells[table, keys[table] % CELLS]
        cell[2 * branch] = _DECAY * cell[2 * branch] + answer - rough
        cell[2 * branch + 1] = _DECAY * cell[2 * branch + 1] + rough * (1 - rough)
    return math.log(final if answer else 1 - final)


@subroutine
def _learn_outcome(memory: Memory, pending: Pending, outcome: int, bins: int) -> float:
    turns_back = outcome * pending[3][CONTEXTS] < 0
    total = 0.0
    for question in range(min(abs(outcome) + 2, bins + 1) if outcome else 1):
        branch = question if question < 2 else 2 * question - 2 + turns_back
        total += _learn(
            memory, pending, branch, not turns_back if question == 1 else abs(outcome) >= max(question, 1)
        )
    return total


@subroutine
def _look_up(memory: Memory, pending: Pending) -> None:
    """Write each table's step for each branch. A cell that another key holds is taken over."""
    cells, cell_keys, steps, keys = memory[2], memory[3], pending[1], pending[3]
    for table in range(CONTEXTS):
        slot = keys[table] % CELLS
        cell = cells[table, slot]
        if cell_keys[table, slot] != keys[table]:
            cell_keys[table, slot] = keys[table]
            for index in range(len(cell)):
                cell[index] = 0.0
        for branch in range(len(steps)):
            steps[branch, 2 + table] = cell[2 * branch] / (cell[2 * branch + 1] + np.float32(_SHRINKAGE))


@subroutine
def _ask(memory: Memory, pending: Pending, row: Singles, branch: int, edge: int) -> float:
    """Return the chance of a yes."""
    inputs, steps, logits = pending[0][branch], pending[1][branch], pending[2][branch]
    write_inputs(row, -1 if branch > 2 and branch % 2 else 1, edge, inputs)
    logits[0] = min(max(_dot(memory[0][_question(branch), 0], inputs), -12.0), 12.0)
    steps[0], steps[1] = 0.5, 0.3 * logits[0]
    logit = logits[0] + _dot(memory[1][_question(branch), 0], steps)
    for table in range(CONTEXTS):
        logit += steps[2 + table] / CONTEXTS
    logits[1] = min(max(logit, -12.0), 12.0)
    return _logistic(logits[1])


@kernel
def _follow(
    memory: Memory,
    pending: Pending,
    bins: Integers,
    outcomes: Integers,
    opens_session: Flags,
    levels: Integers,
    off_grid: Floats,
    ahead: Singles,
    log_predictive: Floats,
    forecast: Floats,
) -> None:
    keys, middle = pending[3], len(bins)
    for index, outcome in enumerate(outcomes):
        if keys[CONTEXTS] and not opens_session[index]:
            log_predictive[index] = _learn_outcome(memory, pending, outcome, len(bins))
        row = ahead[index, 0]
        write_keys(row, levels[index], off_grid[index], keys)
        keys[CONTEXTS] = last_direction(row)
        _look_up(memory, pending)
        moves, goes_on = _ask(memory, pending, row, 0, 0), _ask(memory, pending, row, 1, 0)
        forecast[index, middle] = 1 - moves
        for turns_back in range(2):
            mass, sign = (
                moves * (1 - goes_on if turns_back else goes_on),
                keys[CONTEXTS] * (1 - 2 * turns_back),
            )
            for size in range(1, len(bins)):
                chance = _ask(memory, pending, row, 2 * size + turns_back, bins[size])
                forecast[index, middle + sign * size] = mass * (1 - chance)
                mass *= chance
            forecast[index, middle + sign * len(bins)] = mass
