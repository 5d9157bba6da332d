"""The scores of one model's forecasts of whole bars (Lamprinakou, tables 5.22 to 5.25)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamfilter.engine.scores import TOTALS, class_scores, no_change_scores, tally, whole_scores
from streamfilter.numerics.compile import Floats, exact_kernel
from streamfilter.state.layout import Array, Layout
from streamfilter.state.stateful import Stateful

_FORECASTERS = ("model", "no_change")
_MODEL, _NO_CHANGE = range(len(_FORECASTERS))


class BarScores(Stateful):
    """Scores each bar's change against the last forecast of it that was published."""

    def __init__(self, bar_size: int) -> None:
        changes = 2 * bar_size + 1
        self.published = np.zeros((len(_FORECASTERS), changes))
        self.published[_NO_CHANGE, bar_size] = 1.0
        self.totals = np.zeros((len(_FORECASTERS), len(TOTALS)))
        self.confusion = np.zeros((len(_FORECASTERS), changes, changes))

    def layout(self) -> Layout:
        changes = self.published.shape[1]
        return {
            "published": Array(np.float64, forecaster=_FORECASTERS, change=changes),
            "totals": Array(np.float64, forecaster=_FORECASTERS, total=TOTALS),
            "confusion": Array(np.float64, forecaster=_FORECASTERS, likeliest=changes, change=changes),
        }

    def score(self, forecasts: Floats, changes: Floats) -> None:
        """Take the published `bar_forecast` and the `bar_change` of a run of trades."""
        _add_bars(forecasts, changes, self.published, self.totals, self.confusion)

    def summary(self) -> dict[str, Any]:
        """Return the entry `bars` of the model's summary."""
        return {
            "scores": whole_scores(self.totals[_MODEL]),
            "no_change_scores": no_change_scores(self.totals[_NO_CHANGE]),
            "class_scores": class_scores(self.confusion[_MODEL]),
        }


@exact_kernel
def _add_bars(
    forecasts: Floats, changes: Floats, published: Floats, totals: Floats, confusion: Floats
) -> None:
    for row, change in enumerate(changes):
        if not math.isnan(change) and published[_MODEL].sum() > 0:
            for forecaster in range(len(published)):
                tally(published[forecaster], int(change), totals[forecaster], confusion[forecaster])
        for index in range(forecasts.shape[1]):
            published[_MODEL, index] = forecasts[row, index]
