"""An engine for a share of the symbols, which answers in the form that the outputs want.

Encoding and recording happen here, so that they too are spread over the processes.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from replay.report.recording import Recording
from replay.running.columns import Columns, expected_columns, gather_columns
from streamfilter.config.settings import Settings
from streamfilter.engine.engine import Engine, Restored
from streamfilter.engine.results import EstimateRun, Fault, Reject
from streamfilter.messages import Posterior
from streamfilter.models.fm.model import FmModel
from streamfilter.numerics.compile import Integers
from streamfilter.ticks import TickBatch

MAX_GLANCES = 8


class Wanted(NamedTuple):
    """What the outputs need of each batch."""

    lines: bool
    columns: bool
    recordings: bool
    glances: bool


class Glance(NamedTuple):
    """A symbol's latest estimate, as the terminal shows it."""

    symbol: str
    trades: int
    price: float
    value: Posterior | None
    down: float
    up: float
    leader: str  # the model with the best log score


@dataclass
class RunnerOutput:
    """What became of a runner's ticks. Positions are in the whole batch."""

    rejects: list[Reject]
    faults: list[Fault]
    positions: Integers = field(default_factory=lambda: np.empty(0, np.int64))  # of `lines` or `columns`
    lines: list[bytes] = field(default_factory=list)
    columns: Columns = field(default_factory=dict)
    glances: list[Glance] = field(default_factory=list)


class Runner:
    """Runs the symbols that it is sent."""

    def __init__(self, settings: Settings, wanted: Wanted) -> None:
        self._engine = Engine(settings, keeps_trades=bool(wanted.recordings))
        self._wanted = wanted
        self._recordings: dict[str, Recording] = {}

    def process(self, ticks: TickBatch, positions: Integers) -> RunnerOutput:
        result = self._engine.process(ticks)
        runs, wanted = result.runs, self._wanted
        rejects = [each._replace(position=int(positions[each.position])) for each in result.rejects]
        answer = RunnerOutput(rejects, result.faults)
        if runs and (wanted.lines or wanted.columns):
            answer.positions = positions[np.concatenate([run.positions for run in runs])]
        if wanted.lines:
            answer.lines = [line for run in runs for line in run.lines()]
        if wanted.columns:
            answer.columns = gather_columns([run.columns() for run in runs])
        if wanted.recordings:
            self._record(runs)
        if wanted.glances:
            longest = sorted(runs, key=len)[-MAX_GLANCES:]
            answer.glances = [glance for run in longest if (glance := _glance(run))]
        return answer

    def _record(self, runs: list[EstimateRun]) -> None:
        for run in runs:
            if run.symbol not in self._recordings:
                self._recordings[run.symbol] = Recording(self._engine.settings.for_symbol(run.symbol).models)
            self._recordings[run.symbol].add(run)

    def expected_columns(self) -> list[str]:
        return expected_columns(self._engine.settings)

    def restore(self, snapshot: bytes) -> Restored:
        return self._engine.restore(snapshot)

    def snapshot(self, symbol: str) -> bytes:
        return self._engine.snapshot(symbol)

    def summaries(self) -> dict[str, Any]:
        return dict(self._engine.summary()["symbols"])

    def recording(self, symbol: str) -> Recording | None:
        recording = self._recordings.pop(symbol, None)
        if recording:
            recording.marginals = {
                name: model.posterior().marginals
                for name, model in self._engine.models(symbol).items()
                if isinstance(model, FmModel) and model.parameters()
            }
        return recording


def _glance(run: EstimateRun) -> Glance | None:
    if run.sheet is None:
        return None
    forecast, scores = run.sheet.forecast[-1, 0].tolist(), run.sheet.log_score[-1, 1:]
    middle = len(forecast) // 2
    value = run.best_value()
    return Glance(
        run.symbol,
        run.first_seq + len(run),
        float(run.price[-1]),
        Posterior(*value[1][-1].tolist()) if value and np.isfinite(value[1][-1]).all() else None,
        sum(forecast[:middle]),
        sum(forecast[middle + 1 :]),
        run.tracks[int(scores.argmax())].name,
    )
