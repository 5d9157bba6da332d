"""Find a symbol's tick size from its prices, and keep checking it.

Going from the finest candidate grid up, a coarser one is adopted when it holds nearly all that the last
one did. The greater the ratio of the two, the less chance explains a fit, and the more strays are forgiven.
There are two bodies of evidence. The last `WINDOW` fresh prices, where a bounce between two levels does not
count as fresh, find a grid quickly. The shares of some hundreds of trades keep it through a burst of
midpoint prints, which are nearly all fresh.

US shares print up to half their trades off the grid, so the cent and the half cent are forgiven most.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.numerics.compile import Floats, Integers, exact_kernel
from streamfilter.numerics.program import Call, make
from streamfilter.state.layout import Buffer, Layout, Record
from streamfilter.state.stateful import Stateful
from streamfilter.tape.cleaning import CONTINUES
from streamfilter.ticks import PRICE, TICK_SIZE

WINDOW = 64
_DECIMAL = [float(f"{digits}e{power}") for power in range(-9, 5) for digits in (1, 2, 2.5, 5)]
CANDIDATES = np.array(sorted(_DECIMAL + [2.0**-power for power in range(3, 9)]))
_HALF_CENT, _CENT = np.searchsorted(CANDIDATES, [0.005, 0.01]).tolist()
# Far more often the midpoints of the grid above than a tick size.
_USUALLY_MIDPOINTS = np.isin(CANDIDATES, [0.00025, 0.0025, 0.025, 2.5])
# For each candidate, those of 2 and 5 times the power of ten at or below it.
_TWOS, _FIVES = np.searchsorted(CANDIDATES, np.outer([1.999, 4.999], 10 ** np.floor(np.log10(CANDIDATES))))
_FEWEST_FRESH = 12  # to forgive a stray, or to start the models in a lively market
_MEMORY_TRADES, _MEMORY_FRESH = 500, 150  # the shares remember the longer of these
# Tables often round binary fractions to four decimals.
_TOLERANCES = np.array([1e-5 if each in _DECIMAL else 5.1e-5 / each for each in CANDIDATES])

_SEEN = np.dtype(
    [
        ("trades", np.int64),
        ("fresh", np.int64),  # how many of their prices were fresh
        ("choice", np.int64),  # the best candidate; −1 before the first price
        ("decided", np.bool_),  # whether there is enough evidence to use it
        ("stated", np.float64),  # the last tick size that a tick gave, else 0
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
        self._prices = np.zeros(WINDOW)
        self._shares = np.zeros(len(CANDIDATES))  # of recent trades that were on each candidate's grid

    def layout(self) -> Layout:
        counts = dict.fromkeys(("trades", "fresh"), (0, math.inf))
        return {
            "seen": Record(self._seen, **counts, choice=(-1, len(CANDIDATES) - 1)),
            "fits": Buffer(self._fits, fit=_FITS, slot=WINDOW),
            "fit_counts": Buffer(self._fit_counts, fit=_FITS, candidate=len(CANDIDATES)),
            "levels": Buffer(self._levels, candidate=len(CANDIDATES)),
            "prices": Buffer(self._prices, slot=WINDOW),
            "shares": Buffer(self._shares, candidate=len(CANDIDATES)),
        }

    @property
    def best_guess(self) -> float | None:
        """The tick size now, even if too few prices have been seen to start the models."""
        seen = self._seen[0]
        inferred = CANDIDATES[seen["choice"]] if seen["fresh"] > 1 else 0.0
        return self._configured or float(seen["stated"] or inferred) or None

    def following(self, values: Floats, verdicts: Integers, sizes: Floats) -> Call:
        """Return the call that writes the tick size in force at each accepted tick, or 0."""
        if self._configured:
            return _impose, float(self._configured), verdicts, self._seen, sizes
        evidence = (self._fits, self._fit_counts, self._levels, self._prices, self._shares)
        return _follow, values, verdicts, self._seen, *evidence, sizes

    def follow(self, prices: Floats, stated: Floats) -> Floats:
        """Return the tick size in force at each trade, 0 while it is unknown. All three are (trades,)."""
        values, sizes = np.zeros((len(prices), TICK_SIZE + 1)), np.empty(len(prices))
        values[:, PRICE], values[:, TICK_SIZE] = prices, stated
        make(self.following(values, np.full(len(prices), CONTINUES), sizes))
        return sizes


@exact_kernel
def _impose(configured: float, verdicts: Integers, state: NDArray[np.void], sizes: Floats) -> None:
    seen: Any = state[0]
    seen.last_configured = configured  # if the setting is taken away, the models carry on with this grid
    for row in range(len(sizes)):
        sizes[row] = configured if verdicts[row] < 0 else 0.0


@exact_kernel
def _follow(
    values: Floats,
    verdicts: Integers,
    state: NDArray[np.void],
    fits: Integers,
    fit_counts: Integers,
    levels: Floats,
    fresh_prices: Floats,
    shares: Floats,
    sizes: Floats,
) -> None:
    seen: Any = state[0]
    for row in range(len(values)):
        price, sizes[row] = values[row, PRICE], 0.0
        if verdicts[row] >= 0:
            continue
        if values[row, TICK_SIZE] > 0:
            seen.stated = values[row, TICK_SIZE]
        if seen.stated > 0:
            sizes[row] = seen.stated
            continue
        seen.trades += 1
        is_fresh = price != seen.newest and price != seen.older
        if is_fresh:
            seen.older, seen.newest = seen.newest, price
            fresh_prices[seen.fresh % WINDOW] = price
            _remember(price, seen.fresh % WINDOW, fits, fit_counts, levels)
            seen.fresh += 1
        fresh, trades = seen.fresh, seen.trades
        grids = fits[_ON_GRID, (fresh - 1 - (price != seen.newest)) % WINDOW]
        memory = min(trades, max(_MEMORY_TRADES, _MEMORY_FRESH * trades / fresh))
        for candidate in range(len(shares)):
            shares[candidate] += ((grids >> candidate & 1) - shares[candidate]) * (1 / memory)
        if is_fresh:
            # Until the models have started, no grid has the benefit of being the present one.
            current = seen.choice if seen.decided else -1
            choice = _choose(fit_counts[_ON_GRID], fit_counts[_NEW_LEVEL], shares, fresh, current, price >= 1)
            seen.choice = _within_band(choice, current, price, fresh_prices, fits[_ON_GRID])
        if fresh >= _FEWEST_FRESH or (fresh >= 4 and trades >= 50) or (fresh >= 2 and trades >= 100):
            seen.decided = True
        sizes[row] = CANDIDATES[seen.choice] if seen.decided else seen.last_configured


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
    fit_counts: Integers, level_changes: Integers, shares: Floats, fresh: int, current: int, above_one: bool
) -> int:
    window = min(fresh, WINDOW)
    best = 0
    for candidate in range(1, len(CANDIDATES)):
        # One round price, however often it trades, says nothing of a grid.
        if level_changes[candidate] < 2:
            continue
        ratio = CANDIDATES[candidate] / CANDIDATES[best]
        # Leaving the present grid takes more evidence than staying on it, so that it does not flap.
        leniency = 0.0 if window < _FEWEST_FRESH else 1.5 if candidate <= current else 0.5
        strays = leniency * (0.05 if ratio < 3 else 0.15 if ratio < 6 else 0.25)
        fit = fit_counts[candidate] / max(fit_counts[best], 1)
        share = shares[candidate] / max(shares[best], 1e-9)
        adopt = fit >= 1 - strays
        if candidate == current:
            adopt = adopt or share >= (0.65 if _USUALLY_MIDPOINTS[best] or ratio > 3 else 0.84)
        elif window >= _FEWEST_FRESH and fit >= 0.65:
            adopt = adopt or share >= (0.75 if _USUALLY_MIDPOINTS[best] else 0.88)
        if above_one and candidate in (_HALF_CENT, _CENT):
            adopt = adopt or _suits_us_shares(candidate, best, shares, fresh, current)
        if adopt:
            best = candidate
    return best


@exact_kernel
def _suits_us_shares(candidate: int, finer: int, shares: Floats, fresh: int, current: int) -> bool:
    """Whether far more of a finer grid's trades lie on the cent, or the half cent, than chance explains."""
    chance = CANDIDATES[finer] / CANDIDATES[candidate]
    if finer != _HALF_CENT:
        margin = 0.12 if current >= candidate and chance < 0.3 else 0.3 if chance < 0.15 else 0.5
    elif current == _CENT or (current != _HALF_CENT and shares[_HALF_CENT] < 0.95):
        margin = 0.12  # sub-penny prints mark a US share, and most of those tick in cents
    else:
        margin = min(0.5, max(0.32, 3 / math.sqrt(fresh)))
    return bool(shares[candidate] >= (chance + margin * (1 - chance)) * shares[finer])


@exact_kernel
def _within_band(choice: int, current: int, price: float, prices: Floats, fits: Integers) -> int:
    """Where the tick is 2 units below a round price and 5 above, return the one in force.

    The only grid that holds prices from both bands is 1 unit, which is the tick of neither.
    """
    near = choice if current < 0 else current
    two, five = _TWOS[near], _FIVES[near]
    edge = np.rint(price / (100 * CANDIDATES[five])) * 100 * CANDIDATES[five]
    below = above = misfits = count = 0
    for slot in range(WINDOW):
        if prices[slot]:
            on_two, on_five = fits[slot] >> two & 1, fits[slot] >> five & 1
            is_below = prices[slot] < edge
            below += is_below and on_two > on_five
            above += not is_below and on_five > on_two
            misfits += not (on_two if is_below else on_five)
            count += 1
    if not (below and above) or misfits > count / 20:
        return choice
    if current in (two, five) and abs(price - edge) < CANDIDATES[two] / 2:
        return current
    return int(two if price < edge else five)


@exact_kernel
def nearest_level(price: float, tick_size: float, previous: int) -> int:
    """Round a price to whole ticks. A tie goes towards the level before."""
    exact = min(price / tick_size, 1e18)
    below = int(np.floor(exact))
    if abs(exact - below - 0.5) < max(1e-6, 4e-16 * exact):
        return below if previous <= below else below + 1
    return int(np.rint(exact))
