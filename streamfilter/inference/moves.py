"""A move of IBIS: Metropolis steps that leave the posterior unchanged, until most particles are new.

                 the ESS falls                      too few are accepted
        RESTING ───────────────► INDEPENDENT ◄──────────────────────────► WALK
           ▲                          │              after one step         │
           └──────────────────────────┴─────────────────────────────────────┘
                     the fit has settled and most particles are new, or the steps run out

An independent step proposes from a Student t that is fitted to the posterior. A step of the walk adds
differences between particles, which works however far from Gaussian the posterior is.
"""

from __future__ import annotations

import math
from enum import Enum, auto

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.numerics.compile import Floats
from streamfilter.state.layout import COUNT, FLAG, Choice, Layout, OrNone, Scalar
from streamfilter.state.stateful import Stateful

NEVER = 2**60
_YOUNG_STEPS, _STEPS = 10, 3  # the most in a move
_PATIENCE = 3  # times as many while the fit has not settled
# The first observations call for a move each, so the next move carries on where a short one stopped.
_FIRST_STEPS, _ROWS_A_STEP = 2, 16
_ENOUGH_MOVED = 0.6  # a move ends when this share of the particles has been replaced
_POOR_ACCEPTANCE = 0.25  # calls for a step of the walk
_FAILED_ACCEPTANCE = 0.1  # calls for another move, once there are more observations


class Step(Enum):
    """What a move is doing."""

    RESTING = auto()
    INDEPENDENT = auto()
    WALK = auto()


class Move(Stateful):
    """Decides which step comes next. It holds no particles."""

    def __init__(self) -> None:
        self.step = Step.RESTING
        self.steps = 0  # begun in this move
        self.settled = True  # whether the last independent proposals bore the fit out
        self.unmoved = 1.0  # about the share of the particles that this move has yet to replace
        self.acceptance: float | None = None
        self.completed = 0
        self.retry_at = NEVER  # stored rows at which a move that failed is tried again

    def layout(self) -> Layout:
        share = Scalar(float, 0, 1)
        return {
            "step": Choice(Step),
            "steps": COUNT,
            "settled": FLAG,
            "unmoved": share,
            "acceptance": OrNone(share),
            "completed": COUNT,
            "retry_at": COUNT,
        }

    @property
    def under_way(self) -> bool:
        """Whether a step has begun and not finished."""
        return self.step is not Step.RESTING

    def begin(self) -> None:
        """Start with an independent step."""
        self.step, self.steps, self.unmoved, self.retry_at = Step.INDEPENDENT, 1, 1.0, NEVER

    def abandon(self) -> None:
        """Come to rest, because the particles have been drawn afresh."""
        self.step, self.steps, self.retry_at = Step.RESTING, 0, NEVER

    def count_accepted(self, share: float) -> None:
        """Note how many of the step's proposals were accepted."""
        self.acceptance = share
        # A small step of the walk refreshes a particle less than an independent draw does.
        self.unmoved *= 1 - share / (2 if self.step is Step.WALK else 1)

    def judge_fit(self, settled: bool) -> None:
        """Note whether the proposals bore the fit out. Draws from a wrong one count for nothing."""
        self.settled = settled
        if not settled:
            self.unmoved = 1.0

    def go_on(self, young: bool, stored: int) -> None:
        """Choose the next step, or come to rest. A `young` posterior is far from Gaussian."""
        acceptance, most = self.acceptance or 0.0, _YOUNG_STEPS if young else _STEPS
        if self.settled:
            finished = self.unmoved <= 1 - _ENOUGH_MOVED or self.steps >= most
        else:
            finished = self.steps >= _PATIENCE * most
        if finished or (young and self.steps >= _FIRST_STEPS + stored // _ROWS_A_STEP):
            self._rest(acceptance, stored)
            return
        # While the fit is on its way, every third step may walk, in case the posterior is not Gaussian.
        may_walk = self.step is Step.INDEPENDENT and (self.settled or self.steps % 3 == 2)
        self.step = Step.WALK if may_walk and acceptance < _POOR_ACCEPTANCE else Step.INDEPENDENT
        self.steps += 1

    def _rest(self, acceptance: float, stored: int) -> None:
        self.step, self.steps = Step.RESTING, 0
        self.completed += 1
        # Copies of one particle keep equal weights for ever, so the ESS would never ask for another move.
        if acceptance < _FAILED_ACCEPTANCE:
            self.retry_at = stored * 5 // 4 + 16


def walk_from(points: Floats, fit: Gaussian, generator: np.random.Generator) -> Floats:
    """Return a proposal near each of (particles, parameters) equally weighted points."""
    count, dimension = points.shape
    spread = points[generator.permutation(count)] - points[generator.permutation(count)]
    # The second term lets a cloud of identical particles spread out again.
    spread += 0.1 * (fit.sample(generator, count) - fit.mean)
    proposals: Floats = points + generator.uniform(0.2, 1.7, (count, 1)) / math.sqrt(dimension) * spread
    return proposals
