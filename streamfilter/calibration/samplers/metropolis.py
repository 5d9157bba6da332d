"""Metropolis samplers of the parameters alone, in the stream's unconstrained coordinates."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from streamfilter.numerics.compile import Floats, Integers

_SAFE_SHARE = 0.05
_AHEAD = 16


def independence_chain(log_weights: Floats, generator: np.random.Generator) -> Integers:
    """Return the state after each of some independent proposals, as an index. The chain starts at the first.

    A weight is the posterior over the proposal's density. Algorithm 4 of the thesis omits that divisor.
    """
    states, current = np.empty(len(log_weights), dtype=np.int64), 0
    bars = (log_weights + generator.standard_exponential(len(log_weights))).tolist()
    for index, bar in enumerate(bars):
        if bar > log_weights[current]:
            current = index
        states[index] = current
    return states


class AdaptiveMetropolis:
    """Lamprinakou's algorithm 2 (Haario, Saksman and Tamminen 2001; Roberts and Rosenthal 2009).

    A step has 2.38² / d times the covariance of the chain so far or, now and then, a small fixed one. The
    kernels evaluate many points for the price of one, so the proposals that would follow a run of
    rejections are evaluated together, and those after the first acceptance are thrown away.
    """

    def __init__(
        self,
        log_density: Callable[[Floats], Floats],
        point: Floats,
        axes: Floats,
        generator: np.random.Generator,
    ) -> None:
        """`axes @ axes.T` is a first guess at the covariance."""
        self._log_density, self._generator = log_density, generator
        self.point, self._height = point, float(log_density(point[None])[0])
        self.tuning = False
        self._safe_axes = 0.1 * axes
        self._count, self._mean, self._covariance = 10.0 * len(point), point, axes @ axes.T

    def steps(self, count: int) -> Floats:
        """Draw steps from the proposal."""
        normals = self._generator.standard_normal((count, len(self.point))) / math.sqrt(len(self.point))
        safe = self._generator.random((count, 1)) < _SAFE_SHARE
        return np.where(
            safe, normals @ self._safe_axes.T, 2.38 * normals @ np.linalg.cholesky(self._covariance).T
        )

    def advance(self, iterations: int) -> None:
        """Do this many iterations."""
        while iterations:
            proposals = self.point + self.steps(min(iterations, _AHEAD))
            heights = self._log_density(proposals)
            accepted = np.flatnonzero(
                heights + self._generator.standard_exponential(len(heights)) > self._height
            )
            used = int(accepted[0]) + 1 if len(accepted) else len(heights)
            if self.tuning:
                self._learn(used)
            if len(accepted):
                self.point, self._height = proposals[used - 1], float(heights[used - 1])
            iterations -= used

    def _learn(self, stay: int) -> None:
        self._count += stay
        share, offset = stay / self._count, self.point - self._mean
        self._mean = self._mean + share * offset
        self._covariance = (1 - share) * (self._covariance + share * np.outer(offset, offset))
