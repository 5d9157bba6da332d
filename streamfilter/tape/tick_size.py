"""Find a symbol's tick size from its prices, and keep checking it.

The evidence is the last `WINDOW` fresh prices, where a bounce between two levels does not count as fresh.
Going from the finest candidate grid up, a coarser one is adopted when it holds nearly all the prices that
the last one did. The greater the ratio of the two, the less chance explains a fit, and the more stray
prints are forgiven. The cent is a special case: US shares print up to half their trades between cents.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.numerics.compile import Floats, Integers, exact_kernel
from streamfilter.state.layout import Buffer, Layout, Record
from streamfilter.state.stateful import Stateful

WINDOW = 64
_DECIMAL = [float(f"{digits}e{power}") for power in range(-9, 5) for digits in (1, 2, 2.5, 5)]
CANDIDATES = np.array(sorted(_DECIMAL + [2.0**-power for power in range(3, 9)]))
_CENT = int(np.searchsorted(CANDIDATES, 0.01))
# Tables often round binary fractions to four decimals.
_TOLERANCES = np.array([1e-5 if each in _DECIMAL else 5.1e-5 / each for each in CANDIDATES])

_SEEN = np.dtype(
    [
        ("trades", np.int64),
        ("fresh", np.int64),  # how many of their prices were fresh
        ("choice", np.int64),  # the best candidate; −1 before the first price
        ("decided", np.bool_),  # whether there is enough evidence to use it
        ("stated", np.float64),  # the last tick size that a tick gave, else 0
        ("cent_share", np.float64),  # of recent trades that were on a whole cent
        ("newest", np.float64),  # the last two fresh prices
        ("older", np.float64),
        ("last_configured", np.float64),
    ],
    align=True,
)
# The ways in which a price can fit a candidate: it lies on that grid, and it does so at a new level.
_FITS = ("on_grid", "new_level")
_ON_GRID, _NEW_LEVEL = range(len(_FITS))


class TickSizeFinder(Stateful):
    """The tick size of one symbol: configured, else stated by its ticks, else inferred."""

    def __init__(self, configured: float | None) -> None:
        self._configured = configured
        self._seen = np.zeros(1, _SEEN)
        self._seen["choice"] = -1
        self._fits = np.zeros((len(_FITS), WINDOW), dtype=np.int64)  # a bit for each candidate
        self._fit_counts = np.zeros((len(_FITS), len(CANDIDATES)), dtype=np.int64)
        self._levels = np.zeros(len(CANDIDATES))  # of the last price on each candidate's grid

    def layout(self) -> Layout:
        counts = dict.fromkeys(("trades", "fresh"), (0, math.inf))
        return {
            "seen": Record(self._seen, **counts, choice=(-1, len(CANDIDATES) - 1)),
            "fits": Buffer(self._fits, fit=_FITS, slot=WINDOW),
            "fit_counts": Buffer(self._fit_counts, fit=_FITS, candidate=len(CANDIDATES)),
            "levels": Buffer(self._levels, candidate=len(CANDIDATES)),
        }

    @property
    def best_guess(self) -> float | None:
        """The tick size now, even if too few prices have been seen to start the models."""
        seen = self._seen[0]
        inferred = CANDIDATES[seen["choice"]] if seen["fresh"] > 1 else 0.0
        return self._configured or float(seen["stated"] or inferred) or None

    def follow(self, prices: Floats, stated: Floats) -> Floats:
        """Return the tick size in force at each trade, 0 while it is unknown. All three are (trades,)."""
        if self._configured:
            # If the setting is taken away later, the models carry on with the last grid.
            self._seen["last_configured"] = self._configured
            return np.full(len(prices), self._configured)
        return _follow(prices, stated, self._seen, self._fits, self._fit_counts, self._levels)


@exact_kernel
def _follow(
    prices: Floats,
    stated: Floats,
    state: NDArray[np.void],
    fits: Integers,
    fit_counts: Integers,
    levels: Floats,
) -> Floats:
    seen: Any = state[0]
    sizes = np.zeros(len(prices))
    for row, price in enumerate(prices):
        if stated[row] > 0:
            seen.stated = stated[row]
        if seen.stated > 0:
            sizes[row] = seen.stated
            continue
        seen.trades += 1
        seen.cent_share += (_holds(_CENT, price) - seen.cent_share) / min(seen.trades, 500)
        if price != seen.newest and price != seen.older:
            seen.older, seen.newest = seen.newest, price
            _remember(price, seen.fresh % WINDOW, fits, fit_counts, levels)
            seen.fresh += 1
            cent_share = seen.cent_share if price >= 1 else 0.0
            seen.choice = _choose(
                fit_counts[_ON_GRID], fit_counts[_NEW_LEVEL], seen.fresh, seen.choice, cent_share
            )
        fresh, trades = seen.fresh, seen.trades
        if fresh >= 12 or (fresh >= 4 and trades >= 50) or (fresh >= 2 and trades >= 100):
            seen.decided = True
        sizes[row] = CANDIDATES[seen.choice] if seen.decided else seen.last_configured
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
    window = min(fresh, WINDOW)
    best = 0
    holds_all = 0
    for candidate in range(1, len(CANDIDATES)):
        if fit_counts[candidate] == window:
            holds_all = candidate
        ratio = CANDIDATES[candidate] / CANDIDATES[best]
        # Leaving the present grid takes more evidence than staying on it, so that it does not flap.
        leniency = 0.0 if window < 12 else 1.5 if candidate <= current else 0.5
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
