"""What the engine returns: estimates as columns, which turn into messages on demand."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamfilter.engine.scoreboard import Sheet
from streamfilter.messages import MESSAGE_VERSION, Estimate, ModelEstimate, Posterior
from streamfilter.models.base import Health
from streamfilter.models.valuation import FIRST_VOLATILITY, INTEGRATED_VARIANCE
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.tape.trades import Trades

_ENCODER = msgspec.json.Encoder()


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


@dataclass(slots=True)
class ModelTrack:
    """One model's own part of a run."""

    name: str
    observes: str
    state_names: tuple[str, ...]
    state: Floats  # (trades, len(state_names), 2): means and sds
    bar_forecast: Floats | None
    bar_change: Floats | None  # NaN unless the trade completes a bar
    valuation: Floats | None = None  # as in `Update`
    parameters: dict[int, dict[str, Posterior]] = field(default_factory=dict)  # by seq, where published
    health: dict[int, Health] = field(default_factory=dict)  # likewise


@dataclass(frozen=True, slots=True)
class EstimateRun:
    """Consecutive estimates of one symbol. While its tick size is unknown, there is no sheet or model."""

    symbol: str
    positions: Integers  # of the ticks in their batch
    first_seq: int
    ts: Integers
    price: Floats
    tick_size: Floats
    sheet: Sheet | None = None
    tracks: tuple[ModelTrack, ...] = ()
    pairs: tuple[str, ...] = ()
    trades: Sequence[Trades] = ()  # as the models saw them, after any that waited for the tick size
    horizons: tuple[int, ...] = ()
    chosen_bins: tuple[int, ...] | None = None  # under `bins = "auto"`

    def __len__(self) -> int:
        return len(self.positions)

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
        seqs = range(self.first_seq, self.first_seq + len(self))
        ticks = zip(seqs, self.ts.tolist(), self.price.tolist(), strict=True)
        sheet = self.sheet
        if sheet is None:
            return [
                Estimate(MESSAGE_VERSION, self.symbol, *tick, None, None, None, 0.0, {}, {}) for tick in ticks
            ]
        names = [track.name for track in self.tracks]
        rows = zip(
            ticks,
            self.tick_size.tolist(),
            sheet.outcome.tolist(),
            sheet.opens_session.tolist(),
            sheet.forecast[:, 0].tolist(),
            sheet.log_score[:, 0].tolist(),
            zip(*(self._model_estimates(sheet, model) for model in range(len(names))), strict=True),
            sheet.log_bayes_factors.tolist(),
            self._valuation_fields(),
            strict=True,
        )
        return [
            Estimate(
                MESSAGE_VERSION,
                self.symbol,
                seq,
                ts,
                price,
                tick_size,
                None if opens else outcome,
                forecast,
                log_score,
                dict(zip(names, models, strict=False)),
                {pair: value for pair, value in zip(self.pairs, factors, strict=False) if value == value},
                *rest,
            )
            for (
                seq,
                ts,
                price,
            ), tick_size, outcome, opens, forecast, log_score, models, factors, rest in rows
        ]

    def _valuation_fields(self) -> Iterator[tuple[Any, ...]]:
        """Yield each estimate's fields from `value` on."""
        horizons = [str(horizon) for horizon in self.horizons]
        for mean, sd, variance, *volatilities in self.valuation().tolist():
            yield (
                None if math.isnan(mean + sd) else Posterior(mean, sd),
                None if math.isnan(sum(volatilities)) else dict(zip(horizons, volatilities, strict=True)),
                None if math.isnan(variance) else variance,
                None if self.chosen_bins is None else list(self.chosen_bins),
            )

    def _model_estimates(self, sheet: Sheet, model: int) -> Iterator[ModelEstimate]:
        track, count = self.tracks[model], len(self)
        states: list[dict[str, Posterior]] = [{} for _ in range(count)]
        for column, name in enumerate(track.state_names):
            for state, (mean, sd) in zip(states, track.state[:, column].tolist(), strict=True):
                if not math.isnan(mean):
                    state[name] = Posterior(mean, sd)
        return map(
            ModelEstimate,
            [track.observes] * count,
            sheet.log_evidence[:, model].tolist(),
            sheet.log_score[:, model + 1].tolist(),
            sheet.forecast[:, model + 1].tolist(),
            states,
            map(track.parameters.get, range(self.first_seq, self.first_seq + count)),
            [None] * count if track.bar_forecast is None else track.bar_forecast.tolist(),
            sheet.since[:, model].tolist(),
            sheet.log_evidence_error[:, model].tolist(),
        )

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
        estimates = [estimate for run in self.runs for estimate in run.estimates()]
        if len(self.runs) < 2:
            return estimates
        order = np.argsort(np.concatenate([run.positions for run in self.runs]))
        return [estimates[index] for index in order.tolist()]

    def json_lines(self) -> bytes:
        """Return the estimates as they go on the wire, one to a line."""
        return _ENCODER.encode_lines(self.estimates())
