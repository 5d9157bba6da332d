"""Everything that the engine holds for one symbol."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from streamfilter.config.settings import SymbolSettings
from streamfilter.engine.model_set import SET_LAYOUT, ModelSet, Timer
from streamfilter.engine.results import EstimateRun, Reject, Result
from streamfilter.errors import MisfitSnapshotError
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.state.layout import TABLE, TEXT, OrNone, State, read_fields
from streamfilter.tape.cleaning import REASONS, Cleaner
from streamfilter.tape.tape import Tape
from streamfilter.ticks import PRICE, TS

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

    @cached_property
    def models(self) -> ModelSet:
        """The models, built at first use."""
        return ModelSet(self.symbol, self._with_own_bins(), self._timer)

    def _with_own_bins(self) -> SymbolSettings:
        return structs.replace(self.settings, bins=self.tape.bins)

    @property
    def started(self) -> bool:
        """Whether the models have seen a trade."""
        return self.tape.last_tick_size > 0

    def process(self, positions: Integers, marks: Integers, values: Floats, result: Result) -> None:
        """Add to `result` the answers to this symbol's ticks, which are at `positions` in their batch."""
        seq = self.tape.accepted
        verdicts, tick_sizes, runs = self.tape.read(marks, values)
        if len(tick_sizes) < len(verdicts):
            accepted = verdicts < 0
            for position, verdict in zip(positions[~accepted].tolist(), verdicts[~accepted], strict=True):
                result.rejects.append(self._reject(position, *_REASONS[verdict]))
            positions, marks, values = positions[accepted], marks[accepted], values[accepted]

        def run(rows: slice, *numbers: Any) -> EstimateRun:
            ticks = (marks[rows, TS], values[rows, PRICE], tick_sizes[rows])
            return EstimateRun(self.symbol, positions[rows], seq + rows.start, *ticks, *numbers)

        modelled = int(np.count_nonzero(tick_sizes))
        waiting = len(tick_sizes) - modelled
        if waiting:
            result.runs.append(run(slice(0, waiting)))
        if modelled:
            sheet, tracks = self.models.update(runs, modelled, result)
            chosen_bins = self.tape.bins if self.settings.bins == "auto" else None
            numbers = (sheet, tracks, self.models.pairs, runs, self.settings.horizons, chosen_bins)
            result.runs.append(run(slice(waiting, None), *numbers))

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
                self.symbol, self._with_own_bins(), self._timer, saved["models"], self.tape.accepted
            )
        return self.models.started_afresh
