"""What the engine returns: estimates as columns, which turn into messages on demand."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from io import BytesIO
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamfilter.engine.sheet import PRICE_COLUMN, TICK_SIZE_COLUMN, Form, ModelTrack, Reports, Sheet
from streamfilter.engine.wire import encode, wire_of
from streamfilter.messages import MESSAGE_VERSION, Estimate, Posterior
from streamfilter.models.valuation import FIRST_VOLATILITY, INTEGRATED_VARIANCE
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.tape.trades import Trades

Timer = Callable[[], float]
Message = TypeVar("Message")


class Reject(NamedTuple):
    """A tick that was not accepted."""

    position: int  # in the batch
    symbol: str
    reason: str
    detail: str


class Fault(NamedTuple):
    """A model that raised an error or gave a number that is not finite. It starts afresh soon after."""

    symbol: str
    model: str
    seq: int
    detail: str


def describe_error(error: Exception) -> str:
    """Return the `detail` of a fault."""
    return f"{type(error).__name__}: {error}"


@dataclass
class EstimateRun:
    """Consecutive estimates of one symbol. While its tick size is unknown, there is no sheet or model."""

    symbol: str
    places: list[int]  # of the ticks in their batch
    first_seq: int
    times: list[int]
    table: Floats  # a row for each trade
    form: Form | None = None
    reports: Reports = field(default_factory=dict)
    # As the models saw them, after any that waited for the tick size. See `Engine.keeps_trades`.
    trades: Sequence[Trades] = ()

    def __len__(self) -> int:
        return len(self.places)

    @property
    def positions(self) -> Integers:
        """The `places`, as an array."""
        return np.array(self.places, dtype=np.int64)

    @property
    def ts(self) -> Integers:
        """The `times`, as an array."""
        return np.array(self.times, dtype=np.int64)

    @property
    def price(self) -> Floats:
        """Each trade's price."""
        return self.table[:, PRICE_COLUMN]

    @property
    def tick_size(self) -> Floats:
        """The tick size at each trade; 0 while it is unknown."""
        return self.table[:, TICK_SIZE_COLUMN]

    @cached_property
    def _by_name(self) -> tuple[Sheet | None, tuple[ModelTrack, ...]]:
        if self.form is None:
            return None, ()
        sheet, tracks = self.form.name(self.form.split(self.table), self.reports)
        outcome, since = sheet.outcome.astype(np.int64), sheet.since.astype(np.int64)
        return sheet._replace(outcome=outcome, since=since, opens_session=sheet.opens_session > 0), tracks

    @property
    def sheet(self) -> Sheet | None:
        """The numbers that all the models have."""
        return self._by_name[0]

    @property
    def tracks(self) -> tuple[ModelTrack, ...]:
        """Each model's own numbers."""
        return self._by_name[1]

    @property
    def pairs(self) -> tuple[str, ...]:
        """The names of the Bayes factors."""
        return self.form.pairs if self.form else ()

    @property
    def horizons(self) -> tuple[int, ...]:
        """Those of the volatility."""
        return self.form.horizons if self.form else ()

    @property
    def chosen_bins(self) -> tuple[int, ...] | None:
        """The edges that `bins = "auto"` chose."""
        return self.form.chosen_bins if self.form else None

    def valuation(self) -> Floats:
        """Return that of the first model which gives one, as in `Update`."""
        for track in self.tracks:
            if track.valuation is not None:
                return track.valuation
        return np.full((len(self), FIRST_VOLATILITY + len(self.horizons)), np.nan)

    def best_value(self) -> tuple[str, Floats] | None:
        """Return the model that supplies `value`, or else the first that filters one, and its (trades, 2)."""
        for track in self.tracks:
            if track.valuation is not None:
                return track.name, track.valuation[:, :INTEGRATED_VARIANCE]
        for track in self.tracks:
            if "value" in track.state_names:
                return track.name, track.state[:, track.state_names.index("value")]
        return None

    def estimates(self) -> list[Estimate]:
        """Return the messages."""
        rows = enumerate(zip(self.times, self.table.tolist(), strict=True), self.first_seq)
        if self.form is None:
            unknown = (None, None, None, 0.0)
            return [
                Estimate(MESSAGE_VERSION, self.symbol, seq, ts, row[PRICE_COLUMN], *unknown, {}, {})
                for seq, (ts, row) in rows
            ]
        estimate = wire_of(self.form).estimate
        return [estimate(self.symbol, seq, ts, row, self.reports.get(seq)) for seq, (ts, row) in rows]

    def text(self) -> bytes:
        """Return the messages as JSON, one to a line."""
        if self.form is None:
            return b"".join([encode(estimate) + b"\n" for estimate in self.estimates()])
        return wire_of(self.form).text(self.symbol, self.first_seq, self.times, self.table, self.reports)

    def lines(self) -> list[bytes]:
        """Return the same lines apart, each with its newline."""
        return [self.text()] if len(self.places) == 1 else BytesIO(self.text()).readlines()

    def columns(self, parameters: bool = True) -> dict[str, NDArray[Any]]:
        """Return flat columns, with NaN where a message has nothing. The symbol is not among them."""
        seq = np.arange(self.first_seq, self.first_seq + len(self))
        columns: dict[str, NDArray[Any]] = {"seq": seq, "ts": self.ts, "price": self.price}
        sheet = self.sheet
        if sheet is None:
            return columns | {"log_score": np.zeros(len(self))}
        columns["tick_size"] = self.tick_size
        columns["outcome"] = np.where(sheet.opens_session, np.nan, sheet.outcome)
        columns |= _spread("forecast", sheet.forecast[:, 0]) | {"log_score": sheet.log_score[:, 0]}
        names = (
            "value.mean",
            "value.sd",
            "integrated_variance",
            *(f"volatility[{h}]" for h in self.horizons),
        )
        columns |= zip(names, self.valuation().T, strict=True)
        for place, edge in enumerate(self.chosen_bins or (), 1):
            columns[f"bins[{place}]"] = np.full(len(self), float(edge))
        for model, track in enumerate(self.tracks):
            own = {
                "log_evidence": sheet.log_evidence[:, model],
                "log_evidence_error": sheet.log_evidence_error[:, model],
                "log_score": sheet.log_score[:, model + 1],
            }
            own |= _spread("forecast", sheet.forecast[:, model + 1])
            if track.bar_forecast is not None:
                own |= _spread("bar_forecast", track.bar_forecast)
            own |= _moments("state", track.state_names, track.state)
            if parameters:
                own |= self._parameter_columns(track)
            columns |= {f"{track.name}.{name}": column for name, column in own.items()}
        factors = zip(self.pairs, sheet.log_bayes_factors.T, strict=True)
        return columns | {f"log_bayes_factors.{pair}": column for pair, column in factors}

    def _parameter_columns(self, track: ModelTrack) -> dict[str, Floats]:
        reports = {seq: report for seq, report in track.parameters.items() if seq >= self.first_seq}
        names = tuple(dict.fromkeys(name for report in reports.values() for name in report))
        values = np.full((len(self), len(names), 2), np.nan)
        absent = Posterior(math.nan, math.nan)
        for seq, report in reports.items():
            posteriors = (report.get(name, absent) for name in names)
            values[seq - self.first_seq] = np.reshape([(each.mean, each.sd) for each in posteriors], (-1, 2))
        return _moments("parameters", names, values)


def _spread(name: str, probabilities: Floats) -> dict[str, Floats]:
    middle = probabilities.shape[1] // 2
    return {f"{name}[{index - middle}]": column for index, column in enumerate(probabilities.T)}


def _moments(group: str, names: tuple[str, ...], values: Floats) -> dict[str, Floats]:
    return {
        f"{group}.{name}.{moment}": values[:, column, index]
        for column, name in enumerate(names)
        for index, moment in enumerate(("mean", "sd"))
    }


@dataclass(slots=True)
class Result:
    """The answer to a batch: every tick is in one run or one reject."""

    runs: list[EstimateRun] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)
    model_seconds: dict[str, float] = field(default_factory=dict)  # if the engine was given a timer

    def estimates(self) -> list[Estimate]:
        """Return the estimates in the order of their ticks."""
        return self._in_order(EstimateRun.estimates)

    def json_lines(self) -> bytes:
        """Return the estimates as they go on the wire, one to a line."""
        return self.runs[0].text() if len(self.runs) == 1 else b"".join(self._in_order(EstimateRun.lines))

    def _in_order(self, messages_of: Callable[[EstimateRun], list[Message]]) -> list[Message]:
        if len(self.runs) == 1:
            return messages_of(self.runs[0])
        places = [place for run in self.runs for place in run.places]
        messages = [message for run in self.runs for message in messages_of(run)]
        return [messages[index] for index in sorted(range(len(places)), key=places.__getitem__)]


def add_seconds(result: Result, model: str, seconds: float) -> None:
    """Count time that a model has taken."""
    result.model_seconds[model] = result.model_seconds.get(model, 0.0) + seconds
