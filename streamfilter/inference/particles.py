"""The live particles of IBIS, and the running estimate of the evidence that their weights give."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.inference.deferred_move import DeferredProposals
from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.likelihood import SUMS, Likelihood
from streamfilter.inference.moments import find_mean_shift, find_moments
from streamfilter.numerics.compile import Flags, Floats, Integers, Singles
from streamfilter.numerics.resampling import effective_size, resample
from streamfilter.state.layout import REAL, Array, Layout, Record, Scalar, State
from streamfilter.state.stateful import Stateful

# Sds between two estimates of the evidence, beyond which the cloud had lagged more than its weights showed.
_SURPRISE = 2.5
_ENOUGH_FOR_A_MEAN = 512  # effective particles, whose own mean is good to a twentieth of an sd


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

    def load(self, state: State) -> None:
        super().load(state)
        self._originals = _originals(self.points)

    @property
    def ess(self) -> float:
        """The effective share of the particles."""
        return float(self._sums["ess"])

    def start(self, points: Floats, latent: Singles, log_priors: Floats) -> None:
        """Begin again from draws of a prior."""
        self._sums["drift"] = 0.0
        self.log_evidence = self.variance = 0.0  # since the start, up to the last change of particles
        self._install(
            points, self._likelihood.table(self._likelihood.space.natural(points)), latent, log_priors, None
        )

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
        points = self.points
        if fit and self.ess * len(points) <= _ENOUGH_FOR_A_MEAN:
            shift, summary = np.zeros(points.shape[1]), (fit.mean, fit.root)
            find_mean_shift(points, self.log_bases, self.weights, self._originals, summary, shift)
            points = points + shift
        moments = np.zeros((2, points.shape[1]))
        find_moments(self._likelihood.space.natural(points), self.weights, moments)
        return moments[0], moments[1]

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
        table, latent = self.table.take(ancestors, axis=1), self.latent.take(ancestors, axis=1)
        self._install(self.points[ancestors], table, latent, self.log_targets()[ancestors], None)

    def replace(self, chosen: Flags, proposals: DeferredProposals, log_targets: Floats) -> None:
        """Put proposals in the chosen places. The weights stay."""
        self._install(
            np.where(chosen[:, None], proposals.points, self.points),
            np.where(chosen, proposals.table, self.table),
            np.where(chosen, proposals.latent, self.latent),
            np.where(chosen, log_targets, self.log_targets()),
            self.weights,
        )

    def draw_from(
        self,
        proposals: DeferredProposals,
        log_targets: Floats,
        log_ratios: Floats,
        generator: np.random.Generator,
    ) -> None:
        """Replace every particle by resampling the proposals, as an importance sample."""
        chosen = resample(np.exp(log_ratios - log_ratios.max()), generator)
        table, latent = proposals.table.take(chosen, axis=1), proposals.latent.take(chosen, axis=1)
        self._install(proposals.points[chosen], table, latent, log_targets[chosen], None)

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

    def _install(
        self, points: Floats, table: Singles, latent: Singles, log_targets: Floats, weights: Singles | None
    ) -> None:
        if weights is None:
            weights = np.full(len(points), 1 / len(points), dtype=np.float32)
            self._sums["ess"] = 1.0
        self.points, self.table, self.latent, self.weights = points, table, latent, weights
        self._originals = _originals(self.points)
        # Copies of a particle err together, so the cloud is worth only this many.
        copies = np.bincount(self._originals)
        self.distinct = len(points) ** 2 / float(copies @ copies)
        self.log_bases = log_targets - np.log(np.maximum(weights, 1e-30, dtype=np.float64))
        self.log_evidence += float(self._sums["drift"])
        self._sums["drift"] = 0.0


def _originals(points: Floats) -> Integers:
    """Return for each particle the first of its copies, which may be itself."""
    first_coordinates = points[:, 0]
    order = first_coordinates.argsort(kind="stable")
    return order[first_coordinates[order].searchsorted(first_coordinates)]
