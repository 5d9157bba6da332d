"""The Kalman filter and the simulation smoother of a scalar autoregression that is observed with noise.

    observed_t = state_t + N(0, noise_t),     state_t = carry_t × state_{t−1} + N(0, innovation_t)

A session's first state has a carry of 0. The smoother filters forwards and samples backwards, which draws
from the same distribution as the de Jong and Shephard recursions that Müller and Czado print.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.numerics.compile import Floats, exact_kernel

_MEAN, _VARIANCE, _SURPRISE, _SPREAD = range(4)


@exact_kernel
def _filter(observed: Floats, noise: Floats, carry: Floats, innovation: Floats, out: Floats) -> None:
    """Write each state's filtered mean and variance, and each prediction's error and variance."""
    mean = variance = 0.0
    for t in range(len(observed)):
        mean, variance = carry[t] * mean, carry[t] * carry[t] * variance + innovation[t]
        surprise, spread = observed[t] - mean, variance + noise[t]
        gain = variance / spread
        mean, variance = mean + gain * surprise, gain * noise[t]
        out[_MEAN, t], out[_VARIANCE, t], out[_SURPRISE, t], out[_SPREAD, t] = (
            mean,
            variance,
            surprise,
            spread,
        )


@exact_kernel
def _sample_backwards(filtered: Floats, carry: Floats, innovation: Floats, path: Floats) -> None:
    """Turn standard normal numbers into a draw of the path."""
    for t in range(len(path) - 1, -1, -1):
        mean, variance = filtered[_MEAN, t], filtered[_VARIANCE, t]
        if t + 1 < len(path):
            share = variance / (carry[t + 1] * carry[t + 1] * variance + innovation[t + 1])
            mean += share * carry[t + 1] * (path[t + 1] - carry[t + 1] * mean)
            variance = share * innovation[t + 1]
        path[t] = mean + math.sqrt(variance) * path[t]


class StateSpace(NamedTuple):
    """The model, with one entry for each observation. `noise` and `innovation` are variances."""

    noise: Floats
    carry: Floats
    innovation: Floats

    def _filtered(self, observed: Floats) -> Floats:
        out = np.empty((4, len(observed)))
        _filter(np.ascontiguousarray(observed), self.noise, self.carry, self.innovation, out)
        return out

    def whiten(self, observed: Floats) -> Floats:
        """Return the standardised errors of prediction, which are linear in what is observed."""
        filtered = self._filtered(observed)
        errors: Floats = filtered[_SURPRISE] / np.sqrt(filtered[_SPREAD])
        return errors

    def log_likelihood(self, observed: Floats) -> float:
        """Return the prediction error decomposition, with the states integrated out."""
        _, _, surprises, spreads = self._filtered(observed)
        return -0.5 * float(np.log(2 * np.pi * spreads).sum() + surprises @ (surprises / spreads))

    def draw_path(self, observed: Floats, generator: np.random.Generator) -> Floats:
        """Draw all the states at once from their posterior."""
        path = generator.standard_normal(len(observed))
        _sample_backwards(self._filtered(observed), self.carry, self.innovation, path)
        return path
