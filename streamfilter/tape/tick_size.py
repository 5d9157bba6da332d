"""Find a symbol's tick size from its prices, and keep checking it.

The evidence is the last `WINDOW` fresh prices, where a bounce between two levels does not count as fresh.
Going from the finest candidate grid up, a coarser one is adopted when it holds nearly all the prices that
the last one did. The greater the ratio of the two, the less chance explains a fit, and the more stray
prints are forgiven. The cent is a special case: US shares print up to half their trades between cents.
"""

from __future__ import annotations

import numpy as np

from streamfilter.numerics.compile import Floats, Integers, exact_kernel
from streamfilter.state.stateful import Stateful

WINDOW = 64
_DECIMAL = [float(f"{digits}e{power}") for power in range(-9, 5) for digits in (1, 2, 2.5, 5)]
CANDIDATES = np.array(sorted(_DECIMAL + [2.0**-power for power in range(3, 9)]))
_CENT = int(np.searchsorted(CANDIDATES, 0.01))
# Tables often round binary fractions to four decimals.
_TOLERANCES = np.array([1e-5 if each in _DECIMAL else 5.1e-5 / each for each in CANDIDATES])

_TRADES, _FRESH, _CHOICE, _DECIDED = range(4)
_STATED, _CENT_SHARE, _NEWEST, _OLDER, _LAST_CONFIGURED = range(5)


class TickSizeFinder(Stateful):
    """The tick size of one symbol: configured, else stated by its ticks, else inferred."""

    persisted = ("counters", "numbers", "fits", "fit_counts", "levels")

    def __init__(self, configured: float | None) -> None:
        self._configured = configured
        self.counters = np.array([0, 0, -1, 0])
        self.numbers = np.zeros(5)
        # A bit for each candidate that holds a price, and one for each that holds it on a new level.
        self.fits = np.zeros((2, WINDOW), dtype=np.int64)
        self.fit_counts = np.zeros((2, len(CANDIDATES)), dtype=np.int64)
        self.levels = np.zeros(len(CANDIDATES))

    @property
    def best_guess(self) -> float | None:
        """The tick size now, even if too few prices have been seen to start the models."""
        inferred = CANDIDATES[self.counters[_CHOICE]] if self.counters[_FRESH] > 1 else 0.0
        return self._configured or float(self.numbers[_STATED] or inferred) or None

    def follow(self, prices: Floats, stated: Floats) -> Floats:
        """Return the tick size in force at each trade, 0 while it is unknown."""
        if self._configured:
            # If the setting is taken away later, the models carry on with the last grid.
            self.numbers[_LAST_CONFIGURED] = self._configured
            return np.full(len(prices), self._configured)
        return _follow(prices, stated, self.counters, self.numbers, self.fits, self.fit_counts, self.levels)


@exact_kernel
def _follow(
    prices: Floats,
    stated: Floats,
    counters: Integers,
    numbers: Floats,
    fits: Integers,
    fit_counts: Integers,
    levels: Floats,
) -> Floats:
    sizes = np.zeros(len(prices))
    for row, price in enumerate(prices):
        if stated[row] > 0:
            numbers[_STATED] = stated[row]
        if numbers[_STATED] > 0:
            sizes[row] = numbers[_STATED]
            continue
        counters[_TRADES] += 1
        numbers[_CENT_SHARE] += (_holds(_CENT, price) - numbers[_CENT_SHARE]) / min(counters[_TRADES], 500)
        if price != numbers[_NEWEST] and price != numbers[_OLDER]:
            numbers[_OLDER], numbers[_NEWEST] = numbers[_NEWEST], price
            _remember(price, counters[_FRESH] % WINDOW, fits, fit_counts, levels)
            counters[_FRESH] += 1
            cent_share = numbers[_CENT_SHARE] if price >= 1 else 0.0
            counters[_CHOICE] = _choose(
                fit_counts[0], fit_counts[1], counters[_FRESH], counters[_CHOICE], cent_share
            )
        fresh, trades = counters[_FRESH], counters[_TRADES]
        if fresh >= 12 or (fresh >= 4 and trades >= 50) or (fresh >= 2 and trades >= 100):
            counters[_DECIDED] = 1
        sizes[row] = CANDIDATES[counters[_CHOICE]] if counters[_DECIDED] else numbers[_LAST_CONFIGURED]
    return sizes


@exact_kernel
def _holds(candidate: int, price: float) -> bool:
    level = price / CANDIDATES[candidate]
    # The second term forgives prices that have been through float32.
    tolerance = max(_TOLERANCES[candidate], min(0.02, 1.2e-7 * level))
    return bool(level > 0.5 and (level > 1e13 or abs(level - np.rint(level)) <= tolerance))


@exact_kernel
def _remember(price: float, slot: int, fits: Integers, fit_counts: Integers, levels: Floats) -> None:
    for candidate in range(len(CANDIDATES)):
        holds, level = _holds(candidate, price), np.rint(price / CANDIDATES[candidate])
        for kind, bit in enumerate((holds, holds and level != levels[candidate])):
            change = bit - (fits[kind, slot] >> candidate & 1)
            fit_counts[kind, candidate] += change
            fits[kind, slot] += change << candidate
        if holds:
            levels[candidate] = level


@exact_kernel
def _choose(
    fit_counts: Integers, level_changes: Integers, fresh: int, current: int, cent_share: float
) -> int:
    seen = min(fresh, WINDOW)
    best = 0
    holds_all = 0
    for candidate in range(1, len(CANDIDATES)):
        if fit_counts[candidate] == seen:
            holds_all = candidate
        ratio = CANDIDATES[candidate] / CANDIDATES[best]
        # Leaving the present grid takes more evidence than staying on it, so that it does not flap.
        leniency = 0.0 if seen < 12 else 1.5 if candidate <= current else 0.5
        strays = leniency * (0.05 if ratio < 3 else 0.15 if ratio < 6 else 0.25)
        adopt = fit_counts[candidate] >= max((1 - strays) * fit_counts[best], 1)
        if candidate == _CENT:
            chance = CANDIDATES[holds_all] / 0.01
            margin = 0.12 if current == _CENT else 0.3 if chance < 0.15 else 0.5
            adopt = adopt or cent_share >= chance + margin * (1 - chance)
        # One round price, however often it trades, says nothing of a grid.
        if adopt and level_changes[candidate] >= 2:
            best = candidate
    return best


@exact_kernel
def nearest_levels(prices: Floats, tick_size: float, previous: int) -> Integers:
    """Round prices to whole ticks. A tie goes towards the level before."""
    levels = np.empty(len(prices), dtype=np.int64)
    for row, price in enumerate(prices):
        exact = min(price / tick_size, 1e18)
        below = int(np.floor(exact))
        if abs(exact - below - 0.5) < max(1e-6, 4e-16 * exact):
            previous = below if previous <= below else below + 1
        else:
            previous = int(np.rint(exact))
        levels[row] = previous
    return levels
