"""Scott and Zeng's recursion as they print it, in plain NumPy: FM's test oracle and benchmark peer.

Lengths are in ticks. The value's nodes span a whole number of ticks, and shift to stay round the price.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamfilter.numerics.compile import Floats


def noise_probability(distance: Any, rho: Any) -> Any:
    """Return P(V = distance) of the doubly geometric noise."""
    return (1 - rho) * np.where(distance == 0, 1.0, 0.5 * rho ** np.abs(distance))


class PlainFilter:
    """The joint posterior of (cells, nodes), from a uniform prior on the cells and a flat one on the value.

    `most_moved` bounds the probability of leaving a node in one Euler step, and so sets the paper's LL.
    """

    def __init__(
        self, level: int, nodes_per_tick: int, ticks: int, rho: Floats, most_moved: float = 0.5, **given: Any
    ) -> None:
        self._per_tick, self._most_moved, self._rho = nodes_per_tick, most_moved, rho[:, None]
        self._a, self._b, self._c, self._d, self._tau = (
            np.broadcast_to(given.get(name, 0.0), rho.shape)[:, None] for name in ("a", "b", "c", "d", "tau")
        )
        self._middle, self._ticks = level, np.arange(ticks) - ticks // 2
        self._offsets = (np.arange(ticks * nodes_per_tick) + 0.5) / nodes_per_tick - 0.5 - ticks // 2
        self.posterior: Floats = np.ones((len(rho), len(self._offsets)))
        self.update(level)

    @property
    def values(self) -> Floats:
        """The value at each node."""
        return self._middle + self._offsets

    def propagate(self, wait: float) -> None:
        """Equation (26), repeated over a partition of the wait."""
        x, spacing = self.values, 1 / self._per_tick
        diffusion = ((self._c + self._d * x) ** 2 * wait + self._tau**2) / spacing**2
        drift = (self._a + self._b * x) * wait / spacing
        steps = math.ceil(diffusion.max() / self._most_moved)
        births, deaths = (diffusion + drift) / (2 * steps or 1), (diffusion - drift) / (2 * steps or 1)
        for _ in range(steps):
            born, died = births * self.posterior, deaths * self.posterior
            self.posterior = self.posterior - born - died
            self.posterior[:, 1:] += born[:, :-1]
            self.posterior[:, :-1] += died[:, 1:]

    def likelihood(self, level: int) -> Floats:
        """Return p(price | node, ρ)."""
        by_tick = noise_probability(level - self._middle - self._ticks, self._rho)
        return np.repeat(by_tick, self._per_tick, axis=1)

    def update(self, level: int) -> float:
        """Equation (25). Return the log of its denominator."""
        joint = self.posterior * self.likelihood(level)
        total = float(joint.sum())
        self.posterior = joint / total
        return math.log(total)

    def observe(self, level: int, wait: float) -> float:
        """Take the next trade, and return its log predictive probability."""
        self.propagate(wait)
        log_predictive = self.update(level)
        shift = round(float(self.posterior.sum(axis=0) @ self._offsets))
        if abs(shift) > 1:
            self.posterior = np.roll(self.posterior, -shift * self._per_tick, axis=1)
            self._middle += shift
        return log_predictive
