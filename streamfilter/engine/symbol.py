"""Everything that the engine holds for one symbol."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np

from streamfilter.config.settings import SymbolSettings
from streamfilter.engine.lane import Lane
from streamfilter.engine.long_run import LongRun
from streamfilter.engine.model_set import SET_LAYOUT, ModelSet
from streamfilter.engine.results import EstimateRun, Reject, Result, Timer
from streamfilter.engine.sheet import Reports
from streamfilter.errors import MisfitSnapshotError
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.state.layout import TABLE, TEXT, OrNone, State, read_fields
from streamfilter.state.snapshot import decode_symbol, encode_state
from streamfilter.tape.cleaning import REASONS, Cleaner
from streamfilter.tape.tape import Reading, Tape
from streamfilter.ticks import PRICE, TS, TickBatch

# The most trades that cost less one at a time than as a long run. Beside a model that runs in Python, it is
# a few, and more for each compiled model.
_LONGEST_IN_LANE, _LONGEST_WITH_PYTHON, _MORE_FOR_EACH_COMPILED = 200, 4, 16
_REASONS = list(REASONS.items())
SYMBOL_LAYOUT = {"symbol": TEXT, "tape": TABLE, "models": OrNone(TABLE)}


def make_tape(settings: SymbolSettings) -> Tape:
    """Return an empty tape that cleans and bins as the settings say."""
    cleaner = Cleaner(
        settings.session_gap,
        settings.max_lateness,
        settings.drop_conditions,
        settings.spike_filter,
        settings.needed_fields(),
    )
    return Tape(cleaner, settings.tick_size, () if settings.bins == "auto" else settings.bins)


class SymbolEngine:
    """A tape, and a set of models from the moment that the tick size is known."""

    def __init__(self, symbol: str, settings: SymbolSettings, timer: Timer | None) -> None:
        self.symbol, self.settings, self._timer = symbol, settings, timer
        self.tape = make_tape(settings)
        self._lane: Lane | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy and pickle by way of a snapshot. A plain copy would have the original's addresses."""
        return SymbolEngine, (self.symbol, self.settings, self._timer), encode_state(self.save())

    def __setstate__(self, snapshot: bytes) -> None:
        self.load(decode_symbol(snapshot))

    @cached_property
    def models(self) -> ModelSet:
        """The models, built at first use."""
        return ModelSet(self.symbol, self.settings, self.tape.bins)

    @property
    def started(self) -> bool:
        """Whether the models have seen a trade."""
        return self.tape.last_tick_size > 0

    def process(self, batch: TickBatch, places: list[int], result: Result, keeps_trades: bool) -> None:
        """Add to `result` the answers to this symbol's ticks, which are at these places in their batch."""
        if not keeps_trades and (lane := self._lane_for(len(places))):
            places = self._answer_singly(lane, batch, places, result)
        if places:
            rows = np.array(places)
            marks, values = batch.marks.take(rows, axis=0), batch.values.take(rows, axis=0)
            self._answer_run(places, marks, values, self.tape.read(marks, values), result)

    def _lane_for(self, count: int) -> Lane | None:
        if self._lane and count <= _LONGEST_WITH_PYTHON:
            return self._lane
        if not self.started:
            return None
        compiled = [bool(member.compiled) for member in self.models.members.values()]
        with_python = _LONGEST_WITH_PYTHON + _MORE_FOR_EACH_COMPILED * sum(compiled)
        if count > (_LONGEST_IN_LANE if all(compiled) else with_python):
            return None
        if not self._lane and self.models.suits_lane:
            self._lane = Lane(self.tape, self.models, self._timer)
        return self._lane

    def _answer_singly(self, lane: Lane, batch: TickBatch, places: list[int], result: Result) -> list[int]:
        """Answer ticks for as long as the lane suits them, and return the places of the rest."""
        reports: Reports = {}
        table, taken = np.empty((len(places), len(lane.row))), 0
        run = EstimateRun(self.symbol, [], self.tape.accepted, [], table, self.models.form, reports)
        off_grid = False
        self._lane = None  # until the end, since an interrupt may leave it pointing to former arrays
        for place in places:
            taken += 1
            if lane.screen(batch.marks[place], batch.values[place]):
                lane.answer(reports, result)
                table[len(run.places)] = lane.row
                run.places.append(place)
                run.times.append(lane.marks.item(TS))
            elif not (off_grid := (verdict := lane.screened.verdicts.item()) < 0):
                result.rejects.append(self._reject(place, *_REASONS[verdict]))
            if off_grid or not lane.sound:
                break
        else:
            self._lane = lane
        if run.places:
            run.table = table[: len(run.places)]
            result.runs.append(run)
        if off_grid:
            reading = self.tape.admit(lane.marks, lane.values, lane.screened)
            self._answer_run(places[taken - 1 : taken], lane.marks, lane.values, reading, result)
        return places[taken:]

    def _answer_run(
        self, places: list[int], marks: Integers, values: Floats, reading: Reading, result: Result
    ) -> None:
        verdicts, tick_sizes, runs = reading
        self._lane = None  # the models may replace the arrays that it points to
        if len(tick_sizes) < len(verdicts):
            for row in np.flatnonzero(verdicts >= 0).tolist():
                result.rejects.append(self._reject(places[row], *_REASONS[verdicts[row]]))
            accepted = verdicts < 0
            places, marks, values = np.compress(accepted, places).tolist(), marks[accepted], values[accepted]
        seq, times = self.tape.accepted - len(places), marks[:, TS].tolist()
        if waiting := len(places) - int(np.count_nonzero(tick_sizes)):
            table = np.column_stack([values[:waiting, PRICE], tick_sizes[:waiting]])
            result.runs.append(EstimateRun(self.symbol, places[:waiting], seq, times[:waiting], table))
        if runs:
            long_run = LongRun(self.models, self._timer, result)
            numbers = (long_run.answer(runs, seq + waiting), self.models.form, long_run.reports, runs)
            result.runs.append(
                EstimateRun(self.symbol, places[waiting:], seq + waiting, times[waiting:], *numbers)
            )

    def recall(self, earlier: State, models: Collection[str]) -> list[str]:
        """Put back these models as an earlier state of them has them, and return those that it could."""
        self._lane = None
        return self.models.recall(earlier, models)

    def _reject(self, position: int, reason: str, detail: str) -> Reject:
        if reason == "missing_field":
            detail += f" (it needs {', '.join(sorted(self.settings.needed_fields()))})"
        return Reject(position, self.symbol, reason, detail)

    def save(self) -> State:
        """Return the whole state."""
        return {
            "symbol": self.symbol,
            "tape": self.tape.save(),
            "models": self.models.save() if self.started else None,
        }

    def load(self, saved: State) -> list[str]:
        """Take over a saved state, and return the models that start afresh because their settings differ."""
        with MisfitSnapshotError.at("tape"):
            self.tape.load(saved["tape"])
        if self.started != (saved["models"] is not None):
            raise MisfitSnapshotError("must be there exactly when the tape has a tick size", "models")
        if not self.started:
            return []
        with MisfitSnapshotError.at("models"):
            if self.settings.bins == "auto":
                self.tape.resume_bins(read_fields(SET_LAYOUT, saved["models"], {})["bins"])
            self.models = ModelSet(
                self.symbol, self.settings, self.tape.bins, saved["models"], self.tape.accepted
            )
        return self.models.started_afresh
