"""The live particles of IBIS, and the running estimate of the evidence that their weights give."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.inference.likelihood import SUMS, Likelihood
from streamfilter.numerics.compile import Flags, Floats, Singles, exact_kernel
from streamfilter.numerics.resampling import effective_size, resample
from streamfilter.state.layout import REAL, Array, Layout, Record, State
from streamfilter.state.stateful import Stateful

# An unbiased estimate is e^k too high with a chance below e^−k, so beyond this the cloud had missed a mode.
_LOST_EVIDENCE = 5.0


class Particles(Stateful):
    """Weighted parameters, each with its latent state.

    The kernels touch only `latent`, `weights` and `sums`. A particle's log prior plus log likelihood, which
    a Metropolis step needs, is recovered from how its weight has changed.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self.sums = np.zeros(1, dtype=SUMS)
        self._sums = self.sums[0]
        self._values: Floats | None = None  # the points in their own units

    def layout(self) -> Layout:
        count = len(self.points)
        return {
            "points": Array(np.float64, particle=count, parameter=self._likelihood.space.names),
            "table": Array(np.float32, row=len(self.table), particle=count),
            "latent": Array(np.float32, row=self._likelihood.latent_rows, particle=count),
            "weights": Array(np.float32, particle=count),
            "log_bases": Array(np.float64, particle=count),
            "sums": Record(self.sums),
            "log_evidence": REAL,
            "variance": REAL,
        }

    @property
    def ess(self) -> float:
        """The effective share of the particles."""
        return float(self._sums["ess"])

    def load(self, state: State) -> None:
        super().load(state)
        self._values = None

    def start(self, points: Floats, latent: Singles, log_priors: Floats) -> None:
        """Begin again from draws of a prior."""
        self._sums["drift"] = 0.0
        self.log_evidence = self.variance = 0.0  # since the start, up to the last change of particles
        self._install(points, latent, log_priors, None)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the weighted means and sds of the parameters, in their own units."""
        if self._values is None:
            self._values = self._likelihood.space.natural(self.points)
        return _moments(self._values, self.weights)

    def log_weights(self) -> Floats:
        """Return the logs of the weights."""
        with np.errstate(divide="ignore"):
            return np.log(self.weights, dtype=np.float64)

    def log_targets(self) -> Floats:
        """Return each particle's log prior plus log likelihood."""
        return self.log_bases + self.log_weights() + float(self._sums["drift"])

    def resample(self, generator: np.random.Generator) -> None:
        """Make the weights equal."""
        self.variance += max(1 / self.ess - 1, 0) / len(self.points)
        ancestors = resample(self.weights.astype(np.float64), generator)
        self._install(self.points[ancestors], self.latent[:, ancestors], self.log_targets()[ancestors], None)

    def replace(self, chosen: Flags, points: Floats, latent: Singles, log_targets: Floats) -> None:
        """Put other particles in the chosen places. The weights stay."""
        self._install(
            np.where(chosen[:, None], points, self.points),
            np.where(chosen, latent, self.latent),
            np.where(chosen, log_targets, self.log_targets()),
            self.weights,
        )

    def pool_evidence(self, log_ratios: Floats) -> float:
        """Combine the evidence with that of an importance sample, and return by how much its log changed.

        The running product of mean weights gathers error at every move, most of it early, and never loses it.
        The proposals of a step estimate the same quantity afresh, and the two are weighed by their variances.
        """
        ratios = np.exp(log_ratios - log_ratios.max())
        variance = 1 / effective_size(ratios) - 1 / len(ratios) + 1e-9
        gap = log_ratios.max() + math.log(ratios.mean()) - self.log_evidence - self._sums["drift"]
        if gap > _LOST_EVIDENCE:
            self.variance += float(gap) ** 2
        share = self.variance / (self.variance + variance)
        change = share * gap
        self.log_evidence += change
        self.variance *= 1 - share
        return float(change)

    def _install(self, points: Floats, latent: Singles, log_targets: Floats, weights: Singles | None) -> None:
        if weights is None:
            weights = np.full(len(points), 1 / len(points), dtype=np.float32)
            self._sums["ess"] = 1.0
        self.points, self.latent, self.weights = points, np.ascontiguousarray(latent), weights
        self._values = self._likelihood.space.natural(points)
        self.table = self._likelihood.table(self._values)
        self.log_bases = log_targets - np.log(np.maximum(weights, 1e-30, dtype=np.float64))
        self.log_evidence += float(self._sums["drift"])
        self._sums["drift"] = 0.0


@exact_kernel
def _moments(values: Floats, weights: Singles) -> tuple[Floats, Floats]:
    # About the first particle, so that one pass loses no precision.
    firsts, seconds, total = np.zeros(values.shape[1]), np.zeros(values.shape[1]), 0.0
    for particle, weight in enumerate(weights):
        total += weight
        for column in range(len(firsts)):
            offset = values[particle, column] - values[0, column]
            firsts[column] += weight * offset
            seconds[column] += weight * offset * offset
    for column in range(len(firsts)):
        shift = firsts[column] / total
        firsts[column], seconds[column] = (
            values[0, column] + shift,
            np.sqrt(max(seconds[column] / total - shift**2, 0)),
        )
    return firsts, seconds
