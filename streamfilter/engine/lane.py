"""Run a symbol's tape and models on one trade at a time, with almost no Python.

A live batch has a trade or two of each symbol. The lane has room for one, and the same work as a long run
does, packed into programs. It holds no state of its own. It suits only models that are all sound, on one
grid, whose arrays nothing else has touched; the symbol builds another when that changes.
"""

from __future__ import annotations

from itertools import count

import numpy as np

from streamfilter.engine.member import Member, report_of
from streamfilter.engine.model_set import ModelSet
from streamfilter.engine.page import Page
from streamfilter.engine.results import Fault, Result, Timer, add_seconds, describe_error
from streamfilter.engine.sheet import Reports
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.numerics.program import Call, Program, stage
from streamfilter.tape.tape import Tape
from streamfilter.tape.trades import blank_trades
from streamfilter.ticks import CORRECTION, FIELDS

# A part that models share tells new trades from those that it has seen by their first seq.
_unused_seqs = count(-1, -1)


class Lane:
    """Room for one tick, and the programs that answer it."""

    def __init__(self, tape: Tape, models: ModelSet, timer: Timer | None) -> None:
        self._tape, self._models, self._timer = tape, models, timer
        self.marks: Integers = np.zeros((1, CORRECTION + 1), dtype=np.int64)
        self.values: Floats = np.zeros((1, len(FIELDS)))
        self.screened, screening = tape.screening(self.marks, self.values)
        self._screen, self._tick_size = Program([screening]), tape.last_tick_size
        self._trade = trade = blank_trades(1, next(_unused_seqs), self._tick_size)
        self._describe = Program([tape.describing(self.marks, self.values, *self.screened[:2], trade)])
        self.row = np.empty(models.form.width)
        _, self._pages = models.blank_pages(self.row)
        self._updates = [
            (page, self._program(member, page))
            for member, page in zip(models.members.values(), self._pages, strict=True)
        ]
        seqs = np.array([tape.accepted, 0])
        self._score = Program([stage(models.scoreboard.scoring(self._pages[0].sheet, trade, seqs))])
        self.sound = True

    @property
    def calls(self) -> list[Call]:
        """Those of every kernel that each trade needs."""
        parts = [self._screen, self._describe, *(update for _, update in self._updates), self._score]
        return [call for part in parts if part for call in part.calls]

    def _program(self, member: Member, page: Page) -> Program | None:
        if not member.compiled:
            return None
        stages, update = member.compiled.work(self._trade)
        return Program([*stages, page.copying(update, 0, 1)])

    def screen(self, marks: Integers, values: Floats) -> bool:
        """Take a tick, and return whether it is a trade on the lane's grid. If not, `screened` says why."""
        self.marks[0], self.values[0] = marks, values
        self._screen()
        return bool(self.screened.tick_sizes.item() == self._tick_size)

    def answer(self, reports: Reports, result: Result) -> None:
        """Learn from the trade that has been screened, and leave its numbers in `row`."""
        models, seq, timer = self._models, self._tape.accepted, self._timer
        reporting = seq % models.settings.parameters_every == 0
        self._describe()
        started = timer() if timer else 0.0
        copy = None  # for the models that run in Python, which may keep its arrays
        for page, program in self._updates:
            name, answered = page.track.name, False
            try:
                if program:
                    program()
                else:
                    copy = copy or self._trade.copy(seq)
                    page.blank()
                    page.write(models.members[name].model, copy, 0)
                if answered := reporting:
                    reports.setdefault(seq, {})[name] = report_of(models.members[name].model)
            except Exception as error:
                page.blank(int(answered))
                models.members[name].faulty, self.sound = True, False
                result.faults.append(Fault(models.symbol, name, seq, describe_error(error)))
            if timer:
                before, started = started, timer()
                add_seconds(result, name, started - before)
        self._score()
        if models.bar_scores:
            models.score_bars(self._pages, 0)
        self._tape.accepted += 1
