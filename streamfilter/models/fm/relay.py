"""The present sweep and the next: when new cells are begun, how they catch up, and when they take over.

All of it is scheduled by counting trades, and is done in instalments, so that no trade waits long.
"""

from __future__ import annotations

import math
from enum import Enum, auto

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.cells import MovingCells, bell_field, gaussian_field
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.history import LONGEST_BLOCK, History
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.quadrature import Bell
from streamfilter.models.fm.rivals import Survey, has_rivals, plan_survey, survey_field
from streamfilter.models.fm.scouting import SAMPLED_TRADES, higher_peak, send_scout, trades_until_scouting
from streamfilter.models.fm.sweep import Sweep
from streamfilter.state.layout import COUNT, REAL, Layout, OrNone, RandomStream, Scalar, State
from streamfilter.state.stateful import Part, Stateful

FIRST_SWEEP = 96  # trades
# Levels of doubt: what new cells should leave, and what calls for the last of the credit.
_AIMED, _GRAVE = 0.4, 2.5
_WIDTHS, _WIDTH_CHANGES = (0.3, 1.5), (0.4, 3.0)
_HOPELESS = 5.0  # the doubt beyond which more of it is no reason for more haste
_SEARCHING_WIDTH = 0.7
_PATIENCE = 0.3  # the share of new trades, times the squared doubt, from which a sweep is worth replacing
# A posterior that has travelled tends to go on. New cells lie this share of its last journey ahead of it,
# and have the same share as a further sd.
_LEAD = 0.3
# Sweeps are paid for from a credit, in trades, which bounds their cost.
_FIRST_CREDIT, _CREDIT_PER_TRADE, _MOST_SAVED_SWEEPS, _SETTING_UP = 30_000.0, 8.0, 4.0, 1500
# Trades filtered at a time: by a sweep, and by a scout, whose cells are wider and slower. One that is
# catching up has an instalment after every few new trades.
_INSTALMENT, _SCOUTS_INSTALMENT, _BETWEEN_INSTALMENTS = 144, 48, 3
# The lattice settles for so many trades, and such a share of those kept, before its rivals are weighed again.
_SOON, _SOON_SHARE, _OUTDATED_SDS = 30, 0.02, 4.0
_NEGLIGIBLE_LAG = 16  # trades, which a reading filters for itself


class Step(Enum):
    """What came of a step."""

    NOTHING = auto()
    LANDED = auto()  # a scout has found a higher peak, and the next sweep is on it
    RENEWED = auto()  # the next sweep has taken over


class Relay(Stateful):
    """Keeps a sweep whose cells suit the posterior."""

    def __init__(
        self,
        settings: FmOptions,
        history: History,
        cells: MovingCells,
        live: ValueFilter,
        generator: np.random.Generator,
    ) -> None:
        self._history, self._cells, self.generator = history, cells, generator
        self.present, self.next = (
            Sweep(ValueFilter(settings, len(live.base), lender=live), cells.parameters) for _ in range(2)
        )
        self.restart()

    def restart(self) -> None:
        """Start again, for an empty history."""
        self.present.stop()
        self.next.stop()
        self.width, self.credit, self.aimed_at = 1.0, _FIRST_CREDIT, Bell.plain(self._cells.prior)
        self.counted = self.since_sweep = 0
        self.until_scouting, self.gain = trades_until_scouting(0, self._cells), 0.0
        self.landing: Gaussian | None = None
        self.survey: Survey | None = None
        self.rivals: Survey | None = None

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        names = self._cells.parameters.coordinates
        return {
            "generator": RandomStream(),
            "present": Part(self.present),
            "next": Part(self.next),  # which takes over once it has caught up, or scouts
            "aimed_at": bell_field(names),  # the posterior, as it seemed when the latest began
            "width": Scalar(float, *_WIDTHS),  # of the sweep after that
            "credit": REAL,  # trades that may be filtered again
            "counted": Scalar(int, 0, LONGEST_BLOCK),  # trades of the open block that have earned it
            "since_sweep": COUNT,  # trades since the latest began
            "until_scouting": COUNT,  # trades
            "landing": OrNone(gaussian_field(names)),  # a higher peak, which the next sweep is laid on
            "survey": OrNone(survey_field(self.next.cells, names)),  # which the next sweep is making
            "rivals": OrNone(survey_field(self.next.cells, names)),  # the last, if it found other peaks
        }

    def load(self, state: State) -> None:
        """Take over a saved state. The lattice and the history must have taken over theirs."""
        super().load(state)
        for name, sweep in (("present", self.present), ("next", self.next)):
            with MisfitSnapshotError.at(name):
                sweep.check(self._history, may_scout=sweep is self.next)
            if sweep.running:
                sweep.lay(self._cells.reference, self._cells.tick_size)

    def trades_until_due(self, urgent: bool) -> int:
        """Return after how many more trades the next instalment is due."""
        if self.next.running:
            every = 1 if urgent else _BETWEEN_INSTALMENTS
            return every - self._history.open_trades % every
        return min(_INSTALMENT - self._lag(), self.until_scouting)

    def count(self, haste: int) -> None:
        """Count the new trades. Scouts are sent `haste` times as often as usual."""
        history = self._history
        new_trades, self.counted = max(history.open_trades - self.counted, 0), history.open_trades
        most = _FIRST_CREDIT + _MOST_SAVED_SWEEPS * history.trades
        self.credit = min(self.credit + _CREDIT_PER_TRADE * new_trades, most)
        self.since_sweep += new_trades
        self.until_scouting = max(self.until_scouting - haste * new_trades, 0)

    def work(self) -> bool:
        """Filter the instalment that is due, and return whether to take a `step`."""
        history = self._history
        if self._lag() >= _INSTALMENT:
            self.catch_up()
            return False
        if self.next.running:
            return self.next.advance(history, _INSTALMENT if self.next.frame else _SCOUTS_INSTALMENT)
        return self.present.running and not self.until_scouting

    def _lag(self) -> int:
        return self._history.open_trades - self.present.scored if self.present.running else 0

    def lags(self) -> bool:
        """Return whether the present sweep is so far behind that catching up is an instalment of its own."""
        return self._lag() > _NEGLIGIBLE_LAG

    def catch_up(self) -> None:
        """Bring the present sweep to the last trade."""
        if self.present.running:
            self.present.advance(self._history, 2 * LONGEST_BLOCK)

    def step(self, earlier: Gaussian) -> Step:
        """Send a scout or hear from it, or else tune the next sweep or let it take over."""
        history, sweep, cells = self._history, self.next, self._cells
        if not sweep.running:
            self.until_scouting = trades_until_scouting(history.trades, cells)
            if self._rivals_are_outdated():
                self._begin_survey()
            else:
                send_scout(sweep, history, cells, self.generator)
        elif not sweep.frame:
            return self._hear(earlier)
        elif not sweep.tuned:
            sweep.tune(history.weights)
        else:
            if self.landing:
                cells.move_to(Bell.plain(self.landing))
                if has_rivals(cells):
                    self._scout_soon()
            self.present, self.next, self.landing = sweep, self.present, None
            self.next.stop()
            return Step.RENEWED
        return Step.NOTHING

    def _hear(self, earlier: Gaussian) -> Step:
        """Land on what a scout or a survey has found. If a scout has found nothing, begin a survey."""
        history, sweep, cells, survey = self._history, self.next, self._cells, self.survey
        self.landing, self.gain = higher_peak(sweep, history, earlier, cells.posterior())
        if survey:
            self.rivals = survey.weighed(history.weights @ sweep.scores + earlier.log_density(survey.points))
        sweep.stop()
        self.survey = None
        if self.landing:
            self.credit += _FIRST_CREDIT + history.trades
            self.begin(Bell.plain(self.landing))
            return Step.LANDED
        # A peak that a few thousand trades have ruled out seldom returns, and a scout would then find it.
        if not survey and has_rivals(cells) and (self.rivals or history.trades <= 2 * SAMPLED_TRADES):
            self._begin_survey()
        return Step.NOTHING

    def _begin_survey(self) -> None:
        self.survey = plan_survey(self._cells, self.generator)
        self.next.points = self.survey.points
        self.next.lay(self._cells.reference, self._cells.tick_size)

    def _rivals_are_outdated(self) -> bool:
        """Return whether the lattice has learned much since they were weighed, as it does from a switch."""
        if not self.rivals:
            return False
        return bool(self._cells.posterior().distances(self.rivals.points[:1])[0] > _OUTDATED_SDS**2)

    def _scout_soon(self) -> None:
        self.until_scouting = min(self.until_scouting, _SOON + int(_SOON_SHARE * self._history.trades))

    def review_rivals(self) -> None:
        """Weigh them again soon, if they are outdated."""
        if self._rivals_are_outdated():
            self._scout_soon()

    def suit_width(self, doubt: float) -> None:
        """Choose the width that would have suited a sweep that has taken over with this doubt."""
        change = min(max((_AIMED / (doubt + 1e-9)) ** (1 / 3), _WIDTH_CHANGES[0]), _WIDTH_CHANGES[1])
        self.width = min(max(change * self.width, _WIDTHS[0]), _WIDTHS[1])

    def wants_a_sweep(self, doubt: float) -> bool:
        """Return whether to `begin` one, when the present sweep leaves this doubt."""
        trades = self._history.trades
        if self.next.running or not self.present.running:
            return not self.next.running and trades >= FIRST_SWEEP
        cost = trades + _SETTING_UP
        affordable = self.credit / cost
        tolerated = math.inf if affordable < 1 else _GRAVE if affordable < 2 else 1.0
        return doubt > tolerated and min(doubt, _HOPELESS) ** 2 * self.since_sweep > _PATIENCE * cost

    def search(self, posterior: Gaussian) -> None:
        """Begin a wide sweep where the posterior may have gone, if the credit is not yet overdrawn."""
        self.aimed_at, self.width = Bell.plain(posterior), max(self.width, _SEARCHING_WIDTH)
        if self.credit > 0:
            self.begin(self.aimed_at)

    def begin(self, posterior: Bell) -> None:
        """Start the next sweep, on cells round this posterior."""
        sweep, cells = self.next, self._cells
        points = posterior.lay(cells.rule)[0]
        lead = cells.rule.weights @ (points - self.aimed_at.lay(cells.rule)[0])
        lead *= _LEAD if self.present.running and not self.landing else 0.0
        sweep.spread(points, cells.rule.weights, lead, self.width, self.generator)
        sweep.shape = self.present.shape
        sweep.lay(cells.reference, cells.tick_size)
        self.credit -= self._history.trades + _SETTING_UP
        self.aimed_at, self.since_sweep = posterior, 0

    def close_block(self, kept: float) -> None:
        """Close the history's open block, and multiply the weights by `kept`."""
        self._history.close_block(kept)
        self.counted = 0
        self.catch_up()

    def retire(self, blocks: int) -> None:
        """Let this many of the oldest blocks stop counting."""
        dropped = self._history.retire(blocks)
        self.present.drop(dropped)
        self.next.drop(dropped)
