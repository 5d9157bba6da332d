"""Multiply the factors' chances into a forecast, averaging over the next trade's waiting time and size."""

from __future__ import annotations

import numpy as np

from streamfilter.numerics.compile import Floats, exact_kernel
from streamfilter.tape.scenarios import WAITS

# Every array of chances is (trades, direction, wait, size), with 1 along an axis that it does not depend on.


@exact_kernel
def scenario_weight(outlook: Floats, wait: int, waits: int, sizes: int) -> float:
    """Return the probability of a scenario, from one trade's outlook."""
    return float(outlook[WAITS + wait] if waits > 1 else 1.0) / sizes


@exact_kernel
def _at(chances: Floats, row: int, rising: int, wait: int, size: int) -> float:
    _, directions, waits, sizes = chances.shape
    return float(chances[row, min(rising, directions - 1), min(wait, waits - 1), min(size, sizes - 1)])


@exact_kernel
def compose(up: Floats, goes_on: Floats, outlook: Floats) -> Floats:
    """Return forecasts from P(up | move) and `goes_on[k]`, P(reaches bin k + 1 | reaches bin k)."""
    bins, trades = goes_on.shape[:2]
    waits, sizes = max(up.shape[2], goes_on.shape[3]), max(up.shape[3], goes_on.shape[4])
    forecast = np.zeros((trades, 2 * bins + 1))
    for row in range(trades):
        for scenario in range(waits * sizes):
            wait, size = scenario // sizes, scenario % sizes
            weight, rises = scenario_weight(outlook[row], wait, waits, sizes), _at(up, row, 0, wait, size)
            for rising in range(2):
                mass, sign = weight * (rises if rising else 1 - rises), 2 * rising - 1
                for reached in range(bins):
                    chance = _at(goes_on[reached], row, rising, wait, size)
                    forecast[row, bins + sign * reached] += mass * (1 - chance)
                    mass *= chance
                forecast[row, bins + sign * bins] += mass
    return forecast
