"""Volatility forecasts beside the variance that followed them, in bounded memory."""

from __future__ import annotations

import numpy as np

from replay.report.thinning import RunningSums
from streamfilter.numerics.compile import Flags, Floats, Integers

_POINTS = 200
_SEQ, _WINDOW, _FORECAST, _INTEGRATED = range(4)


class VolatilityWindows:
    """Cuts the clock into windows of one horizon. Each has the forecast that stood when it began."""

    def __init__(self, horizon: int) -> None:
        self.horizon = horizon
        self._last_trade = np.full(4, np.nan)
        self._open = np.full(4, np.nan)  # the last trade before the window in progress
        self._sums = RunningSums(_POINTS, 3)

    def add(self, seq: Floats, ts: Integers, opens: Flags, volatility: Floats, integrated: Floats) -> None:
        """Take the next trades."""
        now = np.column_stack([seq, ts // (self.horizon * 10**9), volatility**2, integrated])
        before, self._last_trade = np.vstack([self._last_trade, now[:-1]]), now[-1]
        before[opens, _FORECAST:] = np.nan  # no window crosses a close
        passed = now[:, _WINDOW] - before[:, _WINDOW]
        crossings = (passed > 0) | opens
        if not crossings.any():
            return
        ends, empty = before[crossings], passed[crossings] - 1
        starts, self._open = np.vstack([self._open, ends[:-1]]), ends[-1]
        forecast = starts[:, _FORECAST] + empty * ends[:, _FORECAST]
        followed = ends[:, _INTEGRATED] - starts[:, _INTEGRATED]
        # The integrated variance falls only if its model has started afresh.
        sound = np.isfinite(forecast) & (followed >= 0)
        if sound.any():
            self._sums.add(ends[sound, _SEQ], np.column_stack([1 + empty, forecast, followed])[sound])

    def volatilities(self) -> tuple[Floats, Floats, Floats]:
        """Return the seq that ends each group of windows, its forecast sd, and the sd that followed."""
        if not self._sums.totals[0]:
            return np.empty(0), np.empty(0), np.empty(0)
        seq, means = self._sums.window_means()
        forecast, followed = np.sqrt(means[:, 1:] / means[:, :1]).T
        return seq, forecast, followed
