"""The live particles of IBIS, and the running estimate of the evidence that their weights give."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.likelihood import SUMS, Likelihood
from streamfilter.numerics.compile import Flags, Floats, Singles, exact_kernel
from streamfilter.numerics.resampling import effective_size, resample
from streamfilter.state.layout import REAL, Array, Layout, Record, Scalar
from streamfilter.state.stateful import Stateful

# Sds between two estimates of the evidence, beyond which the cloud had lagged more than its weights showed.
_SURPRISE = 2.5
_ENOUGH_FOR_A_MEAN = 512  # effective particles, whose own mean is good to a twentieth of an sd
_MISFIT_ALLOWANCE = 2.0  # a posterior that is not quite Gaussian biases a regression, besides blurring it


class Particles(Stateful):
    """Weighted parameters, each with its latent state.

    The kernels touch only `latent`, `weights` and `sums`. A particle's log prior plus log likelihood, which
    a Metropolis step needs, is recovered from how its weight has changed.
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self._likelihood = likelihood
        self.sums = np.zeros(1, dtype=SUMS)
        self._sums = self.sums[0]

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
            "distinct": Scalar(float, 1),
        }

    @property
    def ess(self) -> float:
        """The effective share of the particles."""
        return float(self._sums["ess"])

    def start(self, points: Floats, latent: Singles, log_priors: Floats) -> None:
        """Begin again from draws of a prior."""
        self._sums["drift"] = 0.0
        self.log_evidence = self.variance = 0.0  # since the start, up to the last change of particles
        self._install(points, latent, log_priors, None)

    @property
    def published(self) -> float:
        """The log evidence that the weights have given since the start."""
        return self.log_evidence + float(self._sums["drift"])

    @property
    def reweighing_variance(self) -> float:
        """What uneven weights have added to the variance of the log evidence."""
        return max(1 / self.ess - 1, 0) / self.distinct

    def moments(self, fit: Gaussian | None) -> tuple[Floats, Floats]:
        """Return the means and sds of the parameters, in their own units. A `fit` sharpens the means."""
        few = self.ess * len(self.points) <= _ENOUGH_FOR_A_MEAN
        points = self.points + self._mean_correction(fit) if fit and few else self.points
        return _moments(self._likelihood.space.natural(points), self.weights)

    def _mean_correction(self, fit: Gaussian) -> Floats:
        """Return how far the cloud's weighted mean is from the posterior's, as far as that can be told.

        A hundred particles give a mean to a tenth of an sd at best. But each also has its exact log density,
        and where the posterior is nearly the fit, the tilt of those says where the mean is with less noise.
        The two estimates are weighed by their variances.
        """
        log_targets, size = self.log_targets(), len(fit.mean)
        usable = np.flatnonzero(np.isfinite(log_targets))
        _, first, copies = np.unique(self.points[usable, 0], return_index=True, return_inverse=True)
        spare = len(first) - size - 2
        if spare < size:
            return np.zeros(size)
        standard = fit.to_standard(self.points[usable[first]])
        terms = np.column_stack([np.ones(len(first)), -np.square(standard).sum(axis=1) / 2, standard])
        heights = log_targets[usable[first]] - log_targets.max()
        solved = np.linalg.solve(terms.T @ terms + 1e-9 * np.eye(size + 2), heights @ terms)
        curvature, slopes = solved[1], solved[2:]
        if not 0.5 < curvature < 2:
            return np.zeros(size)
        weights = np.bincount(copies, self.weights[usable]).astype(float)
        tilt_variance = _MISFIT_ALLOWANCE * np.square(terms @ solved - heights).sum() / spare**2
        share = 1 / (1 + tilt_variance * effective_size(weights))
        correction: Floats = share * (slopes / curvature - weights @ standard / weights.sum()) @ fit.axes
        return correction

    def log_weights(self) -> Floats:
        """Return the logs of the weights."""
        with np.errstate(divide="ignore"):
            return np.log(self.weights, dtype=np.float64)

    def log_targets(self) -> Floats:
        """Return each particle's log prior plus log likelihood."""
        return self.log_bases + self.log_weights() + float(self._sums["drift"])

    def resample(self, generator: np.random.Generator) -> None:
        """Make the weights equal."""
        self.variance += self.reweighing_variance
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
        if abs(gap) > _SURPRISE * math.sqrt(self.variance + variance):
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
        # Copies of a particle err together, so the cloud is worth only this many.
        self.distinct = max(effective_size(np.unique(points[:, 0], return_counts=True)[1].astype(float)), 1.0)
        self.table = self._likelihood.table(self._likelihood.space.natural(points))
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
