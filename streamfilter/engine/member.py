"""One model's place among a symbol's models: its settings, when it started, and whether it has failed."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import msgspec
import numpy as np

from streamfilter.engine.freezing import Freeze
from streamfilter.engine.results import ModelTrack
from streamfilter.engine.scoreboard import Sheet, significant
from streamfilter.messages import Posterior
from streamfilter.models.base import Health, Model, ModelSettings
from streamfilter.models.valuation import INTEGRATED_VARIANCE, VALUE_MEAN
from streamfilter.numerics.compile import Floats, exact_kernel
from streamfilter.tape.trades import Trades


@dataclass
class Member:
    """A model, and what the engine knows of it."""

    model: Model
    settings: ModelSettings
    defaults: dict[str, Any]  # of its kind when it started, to tell later which settings were chosen
    since: int  # the seq at which it started
    faulty: bool = False
    freeze: Freeze | None = None  # from its first trade under the setting `frozen`

    def health(self) -> Health:
        """Return the diagnostics. A faulty model has none: what it holds is not to be trusted."""
        return Health() if self.faulty else self.model.health()


class Page(NamedTuple):
    """Where one model's numbers for a batch are written."""

    sheet: Sheet
    column: int  # the model's place in the sheet
    track: ModelTrack
    first_seq: int  # of the sheet's first row

    def write(self, model: Model, trades: Trades) -> int:
        """Update the model, write its numbers, and return for how many of the trades they are finite."""
        sheet, track, count = self.sheet, self.track, len(trades)
        rows = slice(trades.first_seq - self.first_seq, trades.first_seq - self.first_seq + count)
        update, state = model.update(trades), track.state[rows]
        error = np.zeros(count) if update.evidence_error is None else update.evidence_error
        given = (
            update.log_predictive,
            error,
            update.forecast,
            state if update.state is None else update.state,
        )
        expected = ((count,), (count,), (count, sheet.forecast.shape[2]), state.shape)
        if (shapes := tuple(array.shape for array in given)) != expected:
            raise ValueError(f"update() returned arrays of shapes {shapes}, not {expected}")
        columns = (sheet.log_evidence[rows], sheet.log_evidence_error[rows], sheet.forecast[rows])
        sound = _copy_sound(*given, *columns, self.column, state)
        if track.valuation is not None and update.valuation is not None:
            if update.valuation.shape != track.valuation[rows].shape:
                raise ValueError(f"update() returned a valuation of shape {update.valuation.shape}")
            _copy_valuation(update.valuation[:sound], track.valuation[rows])
        if track.bar_forecast is not None and update.bar_forecast is not None:
            track.bar_forecast[rows][:sound] = update.bar_forecast[:sound]
        if track.bar_change is not None and update.bar_change is not None:
            # The scores are indexed by it.
            if (np.abs(update.bar_change) > model.bar_size).any():
                raise ValueError(f"a bar's change is beyond {model.bar_size}")
            track.bar_change[rows][:sound] = update.bar_change[:sound]
        return sound


def rounded_parameters(model: Model) -> dict[str, Posterior]:
    """Return a model's parameters as they are published."""
    posteriors = model.parameters()
    moments = np.fromiter(chain.from_iterable(map(msgspec.structs.astuple, posteriors.values())), float)
    if not _round_if_finite(moments):
        raise ValueError("a parameter's mean or sd is not a finite number")
    numbers = moments.tolist()
    return dict(zip(posteriors, map(Posterior, numbers[::2], numbers[1::2]), strict=True))


@exact_kernel
def _round_if_finite(values: Floats) -> bool:
    for index, value in enumerate(values):
        values[index] = significant(value, 6)
    return math.isfinite(values.sum())


@exact_kernel
def _copy_valuation(valuation: Floats, published: Floats) -> None:
    """Round a valuation, but for its running sum. What is not finite stays unknown."""
    for row in range(len(valuation)):
        for column, number in enumerate(valuation[row]):
            rounded = significant(number, 10 if column == VALUE_MEAN else 6)
            if math.isfinite(number):
                published[row, column] = number if column == INTEGRATED_VARIANCE else rounded


@exact_kernel
def _copy_sound(
    log_predictive: Floats,
    error: Floats,
    forecast: Floats,
    state: Floats,
    evidence_out: Floats,
    error_out: Floats,
    forecast_out: Floats,
    model: int,
    state_out: Floats,
) -> int:
    """Copy rows up to the first with a number that is not finite, and return how many that is."""
    for row in range(len(forecast)):
        total = log_predictive[row] + error[row]
        for outcome in range(forecast.shape[1]):
            total += forecast[row, outcome]
        for name in range(state.shape[1]):
            total += state[row, name, 0] + state[row, name, 1]
        if not math.isfinite(total):
            return row
        evidence_out[row, model], error_out[row, model] = log_predictive[row], error[row]
        for outcome in range(forecast.shape[1]):
            forecast_out[row, model + 1, outcome] = forecast[row, outcome]
        for name in range(state.shape[1]):
            # A value is a price, and six digits would not hold its ticks.
            state_out[row, name, 0] = significant(state[row, name, 0], 10)
            state_out[row, name, 1] = significant(state[row, name, 1], 6)
    return len(forecast)
