"""The models of one symbol, run side by side so that a fault in one does not touch the others."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from streamfilter.config.settings import SymbolSettings
from streamfilter.engine.results import Fault, ModelTrack, Result
from streamfilter.engine.scoreboard import Scoreboard, Sheet, significant
from streamfilter.messages import Posterior
from streamfilter.models.base import Context, Model, ModelSettings, SharedPart
from streamfilter.numerics.compile import Floats, exact_kernel
from streamfilter.state.stateful import State
from streamfilter.tape.trades import Trades

# A faulty model restarts at a multiple of this seq, so that the batch size cannot decide when.
RESTART_EVERY = 1000

Timer = Callable[[], float]


class Panel:
    """Models, their shared parts and their scoreboard."""

    def __init__(self, symbol: str, settings: SymbolSettings, timer: Timer | None) -> None:
        self._symbol, self._settings, self._timer = symbol, settings, timer
        self._pool: list[SharedPart] = []
        self.models = {name: self._build(name) for name in settings.models}
        self.since = dict.fromkeys(self.models, 0)
        self.faulty: set[str] = set()
        self._outcomes = 2 * len(settings.bins) + 1
        self.board = Scoreboard(
            [(each.observes, each.bar_size) for each in self.models.values()], self._outcomes
        )
        names = list(self.models)
        self.pairs = tuple(f"{names[a]}/{names[b]}" for a, b in self.board.pairs)

    def _build(self, name: str) -> Model:
        settings = self._settings
        context = Context(name, self._symbol, settings.seed, settings.bins, settings.memory, self._pool)
        return settings.models[name].build(context)

    def update(
        self, runs: list[Trades], published: int, result: Result
    ) -> tuple[Sheet, tuple[ModelTrack, ...]]:
        """Learn from all the trades, and return the numbers of the last `published`."""
        sheet, tracks = self._blank_pages(runs)
        row = 0
        for trades in (piece for run in runs for piece in self._pieces(run)):
            if self.faulty and trades.first_seq % RESTART_EVERY == 0:
                self._restart_faulty(trades.first_seq)
            rows = slice(row, row + len(trades))
            for index, track in enumerate(tracks):
                sheet.since[rows, index] = self.since[track.name]
                if track.name not in self.faulty:
                    self._run_contained(trades, sheet, rows, index, track, result)
            row = rows.stop
        self.board.score(sheet, row - published)
        if row > published:
            sheet = Sheet(*(column[-published:] for column in sheet))  # type: ignore[arg-type]
            for track in tracks:
                track.state = track.state[-published:]
                track.bar_forecast = None if track.bar_forecast is None else track.bar_forecast[-published:]
        return sheet, tracks

    def _blank_pages(self, runs: list[Trades]) -> tuple[Sheet, tuple[ModelTrack, ...]]:
        """Return arrays that hold what is published for a faulty model."""
        count, models = sum(map(len, runs)), len(self.models)
        sheet = Sheet(
            np.concatenate([run.outcome for run in runs]),
            np.concatenate([run.opens_session for run in runs]),
            np.ones((count, models + 1, self._outcomes)),
            np.empty((count, models + 1)),
            np.full((count, models), np.nan),
            np.empty((count, models), dtype=np.int64),
            np.empty((count, len(self.pairs))),
        )
        tracks = []
        for name, model in self.models.items():
            changes = 2 * model.bar_size + 1
            bars = np.full((count, changes), 1 / changes) if model.bar_size else None
            state = np.full((count, len(model.state_names), 2), np.nan)
            tracks.append(ModelTrack(name, model.observes, model.state_names, state, bars))
        return sheet, tuple(tracks)

    def _pieces(self, trades: Trades) -> Iterator[Trades]:
        """Cut after each trade that reports parameters, and before each that may restart a model."""
        start = 0
        while start < len(trades):
            seq = trades.first_seq + start
            length = min(-seq % self._settings.parameters_every + 1, RESTART_EVERY - seq % RESTART_EVERY)
            yield trades.between(start, min(start + length, len(trades)))
            start += length

    def _run_contained(
        self, trades: Trades, sheet: Sheet, rows: slice, index: int, track: ModelTrack, result: Result
    ) -> None:
        started = self._timer() if self._timer else 0.0
        last_seq, sound = trades.first_seq + len(trades) - 1, 0
        try:
            sound = self._run(trades, sheet, rows, index, track)
            if sound < len(trades):
                raise ValueError("a result is not a finite number")
            if last_seq % self._settings.parameters_every == 0:
                track.parameters[last_seq] = self._rounded_parameters(track.name)
                track.health[last_seq] = self.models[track.name].health()
        except Exception as error:
            self.faulty.add(track.name)
            detail = f"{type(error).__name__}: {error}"
            result.faults.append(
                Fault(self._symbol, track.name, min(trades.first_seq + sound, last_seq), detail)
            )
        if self._timer:
            result.model_seconds[track.name] = (
                result.model_seconds.get(track.name, 0.0) + self._timer() - started
            )

    def _run(self, trades: Trades, sheet: Sheet, rows: slice, index: int, track: ModelTrack) -> int:
        """Write one model's numbers, and return for how many of the trades they are sound."""
        model, count = self.models[track.name], len(trades)
        update = model.update(trades)
        state = track.state[rows]
        given = (update.log_predictive, update.forecast, state if update.state is None else update.state)
        expected = ((count,), (count, self._outcomes), state.shape)
        if (shapes := tuple(array.shape for array in given)) != expected:
            raise ValueError(f"update() returned arrays of shapes {shapes}, not {expected}")
        sound = _copy_sound(*given, sheet.log_evidence[rows], sheet.forecast[rows], index, state)
        if track.bar_forecast is not None and update.bar_forecast is not None:
            track.bar_forecast[rows][:sound] = update.bar_forecast[:sound]
        return sound

    def parameters(self, name: str) -> dict[str, Posterior]:
        """Return a model's parameters as they are published, or none if it is faulty."""
        with suppress(Exception):
            return {} if name in self.faulty else self._rounded_parameters(name)
        return {}

    def _rounded_parameters(self, name: str) -> dict[str, Posterior]:
        posteriors = self.models[name].parameters()
        moments = np.fromiter(chain.from_iterable(map(msgspec.structs.astuple, posteriors.values())), float)
        if not _round_if_finite(moments):
            raise ValueError("a parameter's mean or sd is not a finite number")
        numbers = moments.tolist()
        return dict(zip(posteriors, map(Posterior, numbers[::2], numbers[1::2]), strict=True))

    def _restart_faulty(self, seq: int) -> None:
        self._pool[:] = [entry for entry in self._pool if entry.users - self.faulty]
        for name in self.faulty:
            self.models[name], self.since[name] = self._build(name), seq
        self.faulty.clear()

    def save(self) -> State:
        """Return the state, with the settings that made each model."""
        models = {
            name: {
                "settings": msgspec.to_builtins(self._settings.models[name]),
                "since": self.since[name],
                "faulty": name in self.faulty,
                "state": model.save(),
            }
            for name, model in self.models.items()
        }
        return {"bins": list(self._settings.bins), "models": models, "board": self.board.save()}

    def load(self, saved: State, seq: int) -> list[str]:
        """Take over the models whose settings are unchanged. Return the others, which start at `seq`."""
        kept = {}
        same_bins = tuple(saved["bins"]) == self._settings.bins
        for index, (name, model) in enumerate(self.models.items()):
            entry = saved["models"].get(name)
            self.since[name] = seq
            if entry and same_bins and _same_settings(entry["settings"], self._settings.models[name]):
                model.load(entry["state"])
                self.since[name] = entry["since"]
                self.faulty |= {name} if entry["faulty"] else set()
                kept[index] = list(saved["models"]).index(name)
        self.board.inherit(saved["board"], kept)
        return [name for index, name in enumerate(self.models) if index not in kept]


def _same_settings(saved: Any, current: ModelSettings) -> bool:
    # Through the present type, so that a setting added since then takes its default.
    try:
        return bool(msgspec.convert(saved, type(current)) == current)
    except msgspec.ValidationError:
        return False


@exact_kernel
def _round_if_finite(values: Floats) -> bool:
    for index, value in enumerate(values):
        values[index] = significant(value, 6)
    return math.isfinite(values.sum())


@exact_kernel
def _copy_sound(
    log_predictive: Floats,
    forecast: Floats,
    state: Floats,
    evidence_out: Floats,
    forecast_out: Floats,
    model: int,
    state_out: Floats,
) -> int:
    """Copy rows up to the first with a number that is not finite, and return how many that is."""
    for row in range(len(forecast)):
        total = log_predictive[row]
        for outcome in range(forecast.shape[1]):
            total += forecast[row, outcome]
        for name in range(state.shape[1]):
            total += state[row, name, 0] + state[row, name, 1]
        if not math.isfinite(total):
            return row
        evidence_out[row, model] = log_predictive[row]
        for outcome in range(forecast.shape[1]):
            forecast_out[row, model + 1, outcome] = forecast[row, outcome]
        for name in range(state.shape[1]):
            # A value is a price, and six digits would not hold its ticks.
            state_out[row, name, 0] = significant(state[row, name, 0], 10)
            state_out[row, name, 1] = significant(state[row, name, 1], 6)
    return len(forecast)
