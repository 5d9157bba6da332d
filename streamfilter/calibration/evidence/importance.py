"""A mixture of Student t distributions that is fitted to a posterior by importance sampling.

It begins as the Laplace approximation at each peak. While its weights are uneven, it is fitted again by EM
to all the draws so far (Cornuet, Marin, Mira and Robert 2012). One wide, heavy-tailed component keeps the
weights bounded where the others are too narrow.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from streamfilter.calibration.parts import Target
from streamfilter.calibration.threads import Threads
from streamfilter.inference.gaussian import Gaussian
from streamfilter.numerics.compile import Floats

_GUARD_SHARE, _GUARD_WIDTH, _GUARD_FREEDOM = 0.08, 1.4, 4.0
_PILOT, _ROUNDS, _GOOD_ENOUGH = 512, 8, 0.55
_MOST_COMPONENTS, _NEGLECTED_SHARE = 8, 0.15


class Proposal(NamedTuple):
    """The components' centres and scales, and their shares."""

    components: list[Gaussian]
    shares: Floats

    def _terms(self) -> list[tuple[float, Gaussian, float]]:
        """Return the share, the shape and the degrees of freedom of each component, and of the guard."""
        freedom = 8.0 + 2 * len(self.components[0].mean)
        means = np.array([each.mean for each in self.components])
        centre = self.shares @ means
        covariance = ((means - centre).T * self.shares) @ (means - centre)
        for share, each in zip(self.shares, self.components, strict=True):
            covariance += share * np.linalg.inv(each.precision)
        guard = Gaussian.from_precision(centre, np.linalg.inv(covariance) / _GUARD_WIDTH**2)
        own = zip((1 - _GUARD_SHARE) * self.shares, self.components, strict=True)
        return [*((share, each, freedom) for share, each in own), (_GUARD_SHARE, guard, _GUARD_FREEDOM)]

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        """Draw independent points."""
        terms = self._terms()
        counts = generator.multinomial(count, [share for share, _, _ in terms])
        draws = [
            each.sample(generator, n, freedom) for n, (_, each, freedom) in zip(counts, terms, strict=True)
        ]
        return generator.permutation(np.vstack(draws))

    def log_density(self, points: Floats) -> Floats:
        """Return the normalised log density."""
        terms = [math.log(share) + each.log_student_density(points, nu) for share, each, nu in self._terms()]
        total: Floats = np.logaddexp.reduce(terms)
        return total


def effective_count(log_weights: Floats) -> float:
    """Return how many equally weighted draws these are worth."""
    return float(1 / np.square(softmax(log_weights)).sum())


def log_mean(log_weights: Floats) -> tuple[float, float]:
    """Return the log of the mean of independent weights, and its standard error."""
    error = math.sqrt(max(1 / effective_count(log_weights) - 1 / len(log_weights), 0.0))
    return float(logsumexp(log_weights)) - math.log(len(log_weights)), error


def _shrunk_moments(points: Floats, counts: Floats, towards: Gaussian) -> Gaussian:
    """Return weighted moments, in which `towards` counts for as many points as there are dimensions."""
    size, total = points.shape[1], counts.sum()
    mean = (counts @ points + towards.mean) / (total + 1)
    standard = (points - mean) @ towards.root
    covariance = ((standard.T * counts) @ standard + size * np.eye(size)) / (total + size)
    return Gaussian(mean, towards.root @ np.linalg.cholesky(np.linalg.inv(covariance)))


def _refit(old: Proposal, points: Floats, log_weights: Floats, neglect: Floats) -> Proposal:
    """Run EM, with a new component where `neglect`, the posterior over the old proposal, matters most."""
    size = points.shape[1]
    # Flattening the weights lets the fit travel in stages towards a posterior that it has barely met.
    while effective_count(log_weights) < min(6 * size + 20, len(log_weights) / 4):
        log_weights = 0.8 * log_weights
    worth, neglected = effective_count(log_weights), softmax(log_weights + neglect)
    weights = (1 - _NEGLECTED_SHARE) * softmax(log_weights) + _NEGLECTED_SHARE * neglected
    whole = _shrunk_moments(points, worth * weights, old.components[old.shares.argmax()])
    components = list(old.components)
    if len(components) < min(_MOST_COMPONENTS, worth / (3 * size + 10)):
        components.append(Gaussian(points[neglected.argmax()], whole.root))
    shares = np.full(len(components), 1 / len(components))
    for _ in range(12):
        log_joint = np.log(shares)[:, None] + [each.log_density(points) for each in components]
        counts = softmax(log_joint, axis=0) * worth * weights
        components = [_shrunk_moments(points, each, whole) for each in counts]
        shares = (counts.sum(axis=1) + 1) / (worth + len(counts))
    return Proposal(components, shares)


class ImportanceSampler:
    """Draws from its proposal, and keeps the draws so that it can improve that proposal."""

    def __init__(
        self, first: Proposal, part: Target, generator: np.random.Generator, threads: Threads
    ) -> None:
        self.proposal, self.efficiency = first, 0.0  # the effective share of the proposal's draws
        self._part, self._generator, self._threads = part, generator, threads
        self._tried: list[tuple[Proposal, int]] = []
        self._points, self._heights = np.empty((0, len(part.space))), np.empty(0)

    def draw(self, count: int) -> tuple[Floats, Floats]:
        """Return independent points, and the log of the posterior over the proposal at each."""
        points = self.proposal.sample(self._generator, count)
        heights = self._threads.evaluate(self._part.log_posterior, points)
        log_weights = heights - self.proposal.log_density(points)
        # A point with next to no weight teaches nothing.
        useful = log_weights > np.partition(log_weights, -count // 4)[-count // 4] - 10
        self._points = np.vstack([self._points, points[useful]])
        self._heights = np.append(self._heights, heights[useful])
        self._tried.append((self.proposal, count))
        return points, log_weights

    def improve(self) -> None:
        """Fit the proposal again until it is good enough, or settle for the best."""
        self._threads.begin("fitting a proposal")
        pilot = max(_PILOT, 32 * len(self._part.space))
        if not self._tried:
            self.draw(pilot)
        for remaining in range(_ROUNDS, -1, -1):
            proposals, counts = zip(*self._tried, strict=True)
            neglect = self._heights - np.array([each.log_density(self._points) for each in proposals])
            log_weights = -logsumexp(np.log(counts)[:, None] - neglect, axis=0)
            # Each proposal is judged on all the draws, since its own cannot show what it misses.
            efficiencies = np.exp(2 * logsumexp(log_weights) - logsumexp(log_weights + neglect, axis=1))
            self.proposal, self.efficiency = proposals[efficiencies.argmax()], float(efficiencies.max())
            if self.efficiency > _GOOD_ENOUGH or not remaining:
                return
            self.proposal = _refit(proposals[-1], self._points, log_weights, neglect[-1])
            self.draw(pilot)
