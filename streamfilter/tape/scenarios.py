"""Scenarios for the next trade's waiting time and size.

The papers' models condition on these, but a forecast is published before they are known. It averages
over an atom at zero and three quantiles of the recent waits, and over two quantiles of the recent sizes.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.numerics.compile import Flags, Floats, Singles, exact_kernel
from streamfilter.numerics.program import Call
from streamfilter.state.layout import Buffer, Layout, Record
from streamfilter.state.stateful import Stateful
from streamfilter.tape.series import COLUMNS

WAITS, SIZES = 4, 2
_RECENT = 48
_REFRESH = 8  # new values between two sorts
_ZERO_RATE = 0.02  # at which the chance of a zero wait follows the trades
# Columns of `Trades.outlook`: the waits in seconds, their probabilities, and the equally likely log sizes.
_COLUMNS = (
    *(f"{name}_{wait}" for name in ("wait", "weight") for wait in range(WAITS)),
    *(f"log_size_{size}" for size in range(SIZES)),
)
FIRST_WEIGHT, FIRST_SIZE = _COLUMNS.index("weight_0"), _COLUMNS.index("log_size_0")
WAIT_COLUMNS, WEIGHT_COLUMNS = slice(0, FIRST_WEIGHT), slice(FIRST_WEIGHT, FIRST_SIZE)
OUTLOOK_COLUMNS, _LOG_SIZE = len(_COLUMNS), COLUMNS["log_size"]
_SEEN = np.dtype(
    [
        # Trades that share a time come in bursts, so the chance of a zero wait depends on the last wait.
        ("zero_after_wait", np.float64),
        ("zero_after_zero", np.float64),
        ("last_was_zero", np.bool_),
        ("wait_count", np.int64),
        ("size_count", np.int64),
    ],
    align=True,
)


class Scenarios(Stateful):
    """The recent distribution of one symbol's waiting times and sizes."""

    def __init__(self) -> None:
        self._seen = np.zeros(1, _SEEN)
        self._seen["zero_after_wait"] = self._seen["zero_after_zero"] = 0.3
        self._waits, self._log_sizes = np.zeros(_RECENT), np.zeros(_RECENT)
        self._current = np.zeros(len(_COLUMNS))
        self._current[1:WAITS] = 1.0

    def layout(self) -> Layout:
        return {
            "seen": Record(self._seen, wait_count=(0, math.inf), size_count=(0, math.inf)),
            "recent_waits": Buffer(self._waits, slot=_RECENT),
            "recent_log_sizes": Buffer(self._log_sizes, slot=_RECENT),
            "current": Buffer(self._current, column=_COLUMNS),
        }

    def following(self, durations: Floats, opens_session: Flags, series: Singles, outlook: Floats) -> Call:
        """Return the call that writes `Trades.outlook`, the scenarios just after each trade."""
        state = (self._seen, self._waits, self._log_sizes, self._current)
        return _follow, durations, opens_session, series, *state, outlook


@exact_kernel
def _follow(
    durations: Floats,
    opens_session: Flags,
    series: Singles,
    state: NDArray[np.void],
    recent_waits: Floats,
    recent_log_sizes: Floats,
    current: Floats,
    outlook: Floats,
) -> None:
    seen: Any = state[0]
    for row, duration in enumerate(durations):
        if not opens_session[row]:
            if seen.last_was_zero:
                seen.zero_after_zero += _ZERO_RATE * ((duration == 0) - seen.zero_after_zero)
            else:
                seen.zero_after_wait += _ZERO_RATE * ((duration == 0) - seen.zero_after_wait)
            seen.last_was_zero = duration == 0
        if duration > 0:
            _remember(duration, seen.wait_count, recent_waits, current[1:WAITS])
            seen.wait_count += 1
        _remember(float(series[row, _LOG_SIZE]), seen.size_count, recent_log_sizes, current[FIRST_SIZE:])
        seen.size_count += 1
        atom = seen.zero_after_zero if seen.last_was_zero else seen.zero_after_wait
        for wait in range(WAITS):
            current[FIRST_WEIGHT + wait] = (1 - atom) / (WAITS - 1) if wait else atom
        for column in range(len(current)):
            outlook[row, column] = current[column]


@exact_kernel
def _remember(value: float, count: int, recent: Floats, quantiles: Floats) -> None:
    """Add a value to the ring, and now and then read off the middles of its equally likely slices."""
    recent[count % _RECENT] = value
    if count >= _REFRESH and count % _REFRESH:
        return
    size = min(count + 1, _RECENT)
    for position in range(size):
        rank = 0
        for other in range(size):
            rank += (recent[other] < recent[position]) | (
                (recent[other] == recent[position]) & (other < position)
            )
        for index in range(len(quantiles)):
            if rank == (2 * index + 1) * size // (2 * len(quantiles)):
                quantiles[index] = recent[position]
