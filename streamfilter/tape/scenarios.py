"""Scenarios for the next trade's waiting time and size.

The papers' models condition on these, but a forecast is published before they are known. It averages
over an atom at zero and three quantiles of the recent waits, and over two quantiles of the recent sizes.
"""

from __future__ import annotations

import numpy as np

from streamfilter.numerics.compile import Flags, Floats, Singles, exact_kernel
from streamfilter.state.stateful import Stateful

WAITS, SIZES = 4, 2
_RECENT = 48
_REFRESH = 8  # new values between two sorts
# Columns of the outlook: the waits in seconds, their probabilities, and the equally likely log sizes.
WAIT_COLUMNS, WEIGHT_COLUMNS = slice(0, WAITS), slice(WAITS, 2 * WAITS)
FIRST_SIZE = 2 * WAITS
_AFTER_WAIT, _AFTER_ZERO, _LAST_WAS_ZERO, _WAIT_COUNT, _SIZE_COUNT = range(5)


class Scenarios(Stateful):
    """The recent distribution of one symbol's waiting times and sizes."""

    persisted = ("recent", "numbers", "current")

    def __init__(self) -> None:
        self.recent = np.zeros((2, _RECENT))
        self.numbers = np.array([0.3, 0.3, 0.0, 0.0, 0.0])
        self.current = np.array([0.0, 1.0, 1.0, 1.0, *[0.0] * (WAITS + SIZES)])

    def follow(self, durations: Floats, log_sizes: Singles, opens_session: Flags) -> Floats:
        """Return the (trades, 2 × WAITS + SIZES) outlook just after each trade."""
        return _follow(durations, log_sizes, opens_session, self.recent, self.numbers, self.current)


@exact_kernel
def _follow(
    durations: Floats,
    log_sizes: Singles,
    opens_session: Flags,
    recent: Floats,
    numbers: Floats,
    current: Floats,
) -> Floats:
    outlook = np.empty((len(durations), len(current)))
    for row, duration in enumerate(durations):
        if not opens_session[row]:
            # Trades that share a time come in bursts, so the atom depends on the last wait.
            context = _AFTER_ZERO if numbers[_LAST_WAS_ZERO] else _AFTER_WAIT
            numbers[context] += 0.02 * ((duration == 0) - numbers[context])
            numbers[_LAST_WAS_ZERO] = duration == 0
        if duration > 0:
            _remember(duration, int(numbers[_WAIT_COUNT]), recent[0], current[1:WAITS])
            numbers[_WAIT_COUNT] += 1
        _remember(float(log_sizes[row]), int(numbers[_SIZE_COUNT]), recent[1], current[FIRST_SIZE:])
        numbers[_SIZE_COUNT] += 1
        atom = numbers[_AFTER_ZERO if numbers[_LAST_WAS_ZERO] else _AFTER_WAIT]
        for wait in range(WAITS):
            current[WAITS + wait] = (1 - atom) / (WAITS - 1) if wait else atom
        for column in range(len(current)):
            outlook[row, column] = current[column]
    return outlook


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
