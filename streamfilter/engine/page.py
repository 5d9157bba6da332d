"""Where one model's answers are written on a sheet, once they have been checked and rounded."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.engine.scoreboard import significant
from streamfilter.engine.sheet import ModelTrack, Sheet
from streamfilter.models.base import Model, Update
from streamfilter.models.valuation import INTEGRATED_VARIANCE, VALUE_MEAN
from streamfilter.numerics.compile import Floats, exact_kernel
from streamfilter.numerics.program import Call, Stage, run
from streamfilter.tape.trades import Trades


class Page(NamedTuple):
    """One model's part of a sheet."""

    sheet: Sheet
    column: int  # the model's place in the sheet
    track: ModelTrack

    def blank(self, first_row: int = 0) -> None:
        """Write what is published for a faulty model, from this row on."""
        sheet, track, rows = self.sheet, self.track, slice(first_row, None)
        sheet.log_evidence[rows, self.column] = sheet.log_evidence_error[rows, self.column] = math.nan
        sheet.forecast[rows, self.column + 1], track.state[rows] = 1.0, math.nan
        if track.valuation is not None:
            track.valuation[rows] = math.nan
        if track.bar_forecast is not None and track.bar_change is not None:
            track.bar_forecast[rows], track.bar_change[rows] = 1 / track.bar_forecast.shape[1], math.nan

    def sound_rows(self, first_row: int, count: int) -> int:
        """Return how many of these rows have been written, on a page that was blank."""
        return int(np.isfinite(self.sheet.log_evidence[first_row : first_row + count, self.column]).sum())

    def copying(self, update: Update, first_row: int, count: int) -> Stage:
        """Return the work of writing an answer. It fails at the first number that is not finite."""
        sheet, track = self.sheet, self.track
        state = track.state[first_row : first_row + count] if update.state is None else update.state
        error = np.zeros(count) if update.evidence_error is None else update.evidence_error
        given = (update.log_predictive, error, update.forecast, state)
        expected = ((count,), (count,), (count, sheet.forecast.shape[2]), (count, *track.state.shape[1:]))
        if (shapes := tuple(array.shape for array in given)) != expected:
            raise ValueError(f"update() returned arrays of shapes {shapes}, not {expected}")
        valuations = (_NO_VALUATION, _NO_VALUATION)
        if track.valuation is not None and update.valuation is not None:
            if update.valuation.shape != (count, track.valuation.shape[1]):
                raise ValueError(f"update() returned a valuation of shape {update.valuation.shape}")
            valuations = (update.valuation, track.valuation)
        out = (sheet.log_evidence, sheet.log_evidence_error, sheet.forecast, track.state)
        calls: list[Call] = [(_copy_sound, *given, *out, *valuations, self.column, first_row)]
        return Stage(lambda: calls, _refuse)

    def write(self, model: Model, trades: Trades, first_row: int) -> None:
        """Update any model, and write its answer."""
        update, count = model.update(trades), len(trades)
        # Each other type or layout of array would have a kernel compiled for it.
        update = Update(*(each if each is None else np.ascontiguousarray(each, float) for each in update))  # type: ignore[arg-type]
        # The scores are indexed by it.
        if (
            model.bar_size
            and update.bar_change is not None
            and (abs(update.bar_change) > model.bar_size).any()
        ):
            raise ValueError(f"a bar's change is beyond {model.bar_size}")
        for given, out in zip(_bars(update), _bars(self.track), strict=True):
            if given is not None and out is not None:
                out[first_row : first_row + count] = given
        run([self.copying(update, first_row, count)])


_NO_VALUATION = np.empty((0, 0))


def _bars(numbers: Update | ModelTrack) -> tuple[Floats | None, Floats | None]:
    return numbers.bar_forecast, numbers.bar_change


def _refuse() -> None:
    raise ValueError("a result is not a finite number")


@exact_kernel
def _copy_sound(
    log_predictive: Floats,
    error: Floats,
    forecast: Floats,
    state: Floats,
    evidence_out: Floats,
    error_out: Floats,
    forecast_out: Floats,
    state_out: Floats,
    valuation: Floats,
    valuation_out: Floats,
    model: int,
    first_row: int,
) -> bool:
    """Copy rows up to the first with a number that is not finite, and return whether there is one."""
    for row in range(len(forecast)):
        total, to = log_predictive[row] + error[row], first_row + row
        for outcome in range(forecast.shape[1]):
            total += forecast[row, outcome]
        for name in range(state.shape[1]):
            total += state[row, name, 0] + state[row, name, 1]
        if not math.isfinite(total):
            return True
        evidence_out[to, model], error_out[to, model] = log_predictive[row], error[row]
        for outcome in range(forecast.shape[1]):
            forecast_out[to, model + 1, outcome] = forecast[row, outcome]
        for name in range(state.shape[1]):
            # A value is a price, and six digits would not hold its ticks.
            state_out[to, name, 0] = significant(state[row, name, 0], 10)
            state_out[to, name, 1] = significant(state[row, name, 1], 6)
        for column in range(valuation.shape[1]):
            number = valuation[row, column]
            if column != INTEGRATED_VARIANCE:  # a running sum, whose differences must hold
                number = significant(number, 10 if column == VALUE_MEAN else 6)
            valuation_out[to, column] = number if math.isfinite(number) else math.nan
    return False
