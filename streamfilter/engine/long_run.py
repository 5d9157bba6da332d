"""Run a symbol's models over many trades at once, so that a fault in one does not touch the others.

A fault must fall on the same trade whatever the size of the batch. A compiled model shows at which trade it
failed. Any other that raises does not, and its answers to those before are lost. So its state is copied
beforehand, and the copy then takes that run one trade at a time.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streamfilter.engine.member import Member, report_of
from streamfilter.engine.model_set import RESTART_EVERY, ModelSet
from streamfilter.engine.page import Page
from streamfilter.engine.results import Fault, Result, Timer, add_seconds, describe_error
from streamfilter.engine.sheet import Reports
from streamfilter.models.base import Model
from streamfilter.numerics.compile import Floats
from streamfilter.numerics.program import make, run
from streamfilter.tape.trades import Trades


class _Failure(NamedTuple):
    seq: int | None  # None if it may have been at any trade of the piece
    detail: str


class LongRun:
    """The models' answers to some consecutive trades."""

    def __init__(self, models: ModelSet, timer: Timer | None, result: Result) -> None:
        self._models, self._timer, self._result = models, timer, result
        self.reports: Reports = {}

    def answer(self, runs: list[Trades], first_published: int) -> Floats:
        """Learn from all the trades, and return the table of those from this seq on."""
        self._models.freeze_if_asked(runs[0].first_seq, float(runs[0].price[0]))
        stretches = (stretch for each in runs for stretch in _cut(each, RESTART_EVERY, 0))
        return np.vstack([self._answer(stretch, first_published) for stretch in stretches])

    def _answer(self, stretch: Trades, first_published: int) -> Floats:
        """Take trades among which no model restarts."""
        models = self._models
        if stretch.first_seq % RESTART_EVERY == 0:
            models.restart_faulty(stretch.first_seq)
        arrays, pages = models.blank_pages(np.empty(len(stretch) * models.form.width))
        in_python = (name for name, member in models.members.items() if not member.compiled)
        self._stretch, self._states = stretch, models.copy_states(in_python) if len(stretch) > 1 else {}
        # Parameters are read between pieces.
        for piece in _cut(stretch, models.settings.parameters_every, 1):
            for page, member in zip(pages, models.members.values(), strict=True):
                if not member.faulty:
                    self._run_contained(member, piece, page)
        unpublished = max(first_published - stretch.first_seq, 0)
        make(
            models.scoreboard.scoring(pages[0].sheet, stretch, np.array([stretch.first_seq, first_published]))
        )
        models.score_bars(pages, unpublished)
        return models.form.join(arrays)[unpublished:]

    def _run_contained(self, member: Member, piece: Trades, page: Page) -> None:
        name, started = page.track.name, self._timer() if self._timer else 0.0
        failure = self._attempt(member, member.model, piece, page)
        if failure and failure.seq is None and not member.compiled:
            failure = self._locate(member, piece, page) or failure
        if failure:
            member.faulty = True
            seq = piece.first_seq + len(piece) - 1 if failure.seq is None else failure.seq
            self._result.faults.append(Fault(self._models.symbol, name, seq, failure.detail))
        if self._timer:
            add_seconds(self._result, name, self._timer() - started)

    def _attempt(self, member: Member, model: Model, piece: Trades, page: Page) -> _Failure | None:
        first_row, last_seq = piece.first_seq - self._stretch.first_seq, piece.first_seq + len(piece) - 1
        try:
            if compiled := member.compiled:
                stages, update = compiled.work(piece)
                run([*stages, page.copying(update, first_row, len(piece))])
            else:
                page.write(model, piece, first_row)
            if last_seq % self._models.settings.parameters_every == 0:
                self.reports.setdefault(last_seq, {})[page.track.name] = report_of(model)
        except Exception as error:
            sound = page.sound_rows(first_row, len(piece))
            page.blank(first_row + sound)
            known = sound or len(piece) == 1 or member.compiled
            return _Failure(min(piece.first_seq + sound, last_seq) if known else None, describe_error(error))
        return None

    def _locate(self, member: Member, piece: Trades, page: Page) -> _Failure | None:
        """Take the piece again on a copy of the model, a trade at a time, up to its failure."""
        name, before = page.track.name, piece.first_seq - self._stretch.first_seq
        try:
            model = self._models.build_apart(name)
            if name in self._states:
                model.load(pickle.loads(self._states[name]))
            if before:
                model.update(self._stretch.between(0, before))
        except Exception:
            return None  # it breaks the rule that a restored model carries on, so the first failure stands
        return next(
            filter(None, (self._attempt(member, model, each, page) for each in _cut(piece, 1, 0))), None
        )


def _cut(trades: Trades, every: int, remainder: int) -> Iterator[Trades]:
    """Cut before each trade whose seq leaves this remainder."""
    start = 0
    while start < len(trades):
        stop = start + (remainder - trades.first_seq - start - 1) % every + 1
        yield trades.between(start, min(stop, len(trades)))
        start = stop
