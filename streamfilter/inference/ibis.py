"""Iterated batch importance sampling (Chopin 2002; Lamprinakou, algorithm 4) on an endless stream.

Each observation reweighs a cloud of parameters, and the mean weight is its predictive probability. When the
effective sample size falls, the cloud is resampled and moved by Metropolis steps that leave the posterior
unchanged. The proposals are a Student t fitted to the posterior or, where too few of those are accepted,
differences between particles. A move goes on until the fit has settled and most particles are new.

The textbook form rescans all history at each step. Two changes bound the time and the memory:

- A step is deferred: its proposals work through the history in instalments (see `Shadow`).
- When the history fills its window, the posterior becomes a Gaussian prior, the anchor, and the history is
  dropped. That is also when the parameters forget.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilter.inference.deferred_move import Shadow
from streamfilter.inference.gaussian import Gaussian, fit_by_newton, fit_points
from streamfilter.inference.likelihood import (
    COLLAPSES,
    CURSOR,
    ESS,
    LEADING,
    LEAST_ESS,
    RESTART,
    STOP_AT,
    STORED,
    Likelihood,
)
from streamfilter.inference.particles import Particles
from streamfilter.numerics.compile import Floats, Singles, single_threaded
from streamfilter.numerics.resampling import effective_size
from streamfilter.state.stateful import Stateful

YOUTH = 1000  # observations during which the posterior is far from Gaussian, and moves get more steps
_YOUNG_STEPS, _STEPS = 10, 3  # and three times as many while the fit has not settled
_ENOUGH_MOVED = 0.6  # a move ends when this share of the particles has been replaced
_POOR_ACCEPTANCE = 0.25
_FAILED_ACCEPTANCE = 0.1
_NEVER = 2**60
# Effective shares of the proposals as an importance sample. Above the second, it estimates the evidence.
_HOPELESS_SAMPLE, _USABLE_SAMPLE, _GOOD_SAMPLE = 0.05, 0.15, 0.4
_PACE = 32
_IMMEDIATE_ROWS = 64
_HISTORY_FLOATS = 2**17  # shortens the window of a likelihood with many covariates


class Tuning(NamedTuple):
    """How IBIS runs. An infinite window is the textbook form, with immediate moves and no forgetting."""

    particles: int
    ess_threshold: float
    window: float
    memory: float

    def rows_to_anchor(self, columns: int, first: bool) -> int:
        """Return how many rows to store before the next anchor."""
        if math.isinf(self.window):
            return 2**60
        # Forgetting happens at anchors, so a memory needs many of them, and they make moves cheap. Only the
        # first must wait, for the posterior to become Gaussian.
        rows = min(self.memory / (12 if first else 48), _HISTORY_FLOATS / columns)
        return int(min(self.window, max(rows, 128)))

    def state_bytes(self, parameters: int, latent_rows: int) -> int:
        """Return about the most that is held, leaving out a textbook history, which has no bound."""
        clouds, columns = self.particles * (24 * (parameters + 2) + 20 * latent_rows), parameters + LEADING
        return clouds + (0 if math.isinf(self.window) else 6 * columns * self.rows_to_anchor(columns, True))


class Ibis(Stateful):
    """The posterior of one likelihood's parameters, and their log predictive probabilities."""

    persisted = (
        *("generator", "cloud", "counters", "history", "skip", "anchor", "fit", "trades", "dropped"),
        *("shadow", "walking", "settled", "steps", "unmoved", "acceptance", "moves", "singular_clouds"),
        "retry_at",
    )

    @single_threaded
    def __init__(
        self,
        likelihood: Likelihood,
        tuning: Tuning,
        generator: np.random.Generator,
        prior: Gaussian | None = None,
    ) -> None:
        self.likelihood, self.generator, self._tuning = likelihood, generator, tuning
        self._space = space = likelihood.space
        self._vague = Gaussian(space.prior_mean, np.diag(1 / space.prior_sd))
        self._freedom = 16.0 + 5 * len(space)
        self._work = likelihood.new_work(tuning.particles)
        self._windows = [
            tuning.rows_to_anchor(LEADING + likelihood.covariates, first) for first in (False, True)
        ]

        self.anchor: list[Floats] | None = list(prior) if prior else None
        self.fit: list[Floats] = list(prior or self._vague)  # the latest Gaussian summary
        self.history = np.zeros((0, LEADING + likelihood.covariates), dtype=np.float32)
        self.skip = 0  # stored rows from before the anchor, kept only to warm the latent state
        self.dropped = 0  # observations that the anchor stands for
        self.trades = 0  # since the anchor
        self.counters = np.array([0, 0, 0, self._key(), 0])
        self.cloud, self.shadow = Particles(likelihood), Shadow(likelihood, self._work)
        self.walking, self.settled, self.steps, self.unmoved = False, True, 0, 1.0
        self.acceptance: float | None = None
        self.moves = self.singular_clouds = 0
        self.retry_at = _NEVER  # stored rows at which a move that failed is tried again
        self._draw_from_prior()

    def update(self, rows: Singles, ahead: Singles) -> tuple[Floats, Floats]:
        """Take a row for each trade, and return what each adds to the log evidence, and its forecast."""
        log_predictive = np.zeros(len(rows))
        forecasts = np.empty((len(rows), self.likelihood.outputs(ahead.shape[1])))
        feed, counters, cloud = (rows, ahead, log_predictive, forecasts), self.counters, self.cloud
        if not (len(self.history) or self.dropped):
            rows[0, RESTART] = 1
        counters[CURSOR] = done = 0
        while done < len(rows):
            self._set_stops()
            arrays = (cloud.table, cloud.latent, self._work, self.likelihood.constants)
            self.likelihood.follow_kernel(arrays, feed, (cloud.weights, self.history, counters, cloud.sums))
            self.trades += int(counters[CURSOR]) - done
            done = int(counters[CURSOR])
            if correction := self._maintain():
                log_predictive[done - 1] += correction
        return log_predictive, forecasts

    def moments(self) -> tuple[Floats, Floats]:
        """Return the posterior means and sds of the parameters, in their own units."""
        return self.cloud.moments()

    @property
    def ess(self) -> float:
        """The effective share of the particles."""
        return float(min(self.cloud.sums[ESS], 1.0))

    @property
    def recoveries(self) -> int:
        """How often no particle could explain an observation, or the cloud was singular."""
        return int(self.counters[COLLAPSES]) + self.singular_clouds

    @property
    def _stored(self) -> Singles:
        return self.history[: self.counters[STORED]]

    @property
    def _anchor_due(self) -> int:
        return self.skip + self._windows[self.anchor is None]

    def _key(self) -> int:
        return int(self.generator.integers(2**32))

    def _set_stops(self) -> None:
        """Tell the kernel when it must hand back."""
        stored, columns = self.history.shape
        if stored == self.counters[STORED]:
            room = max(min(max(stored, 2048), self._anchor_due - stored), 128)
            self.history = np.concatenate([self.history, np.zeros((room, columns), np.float32)])
        self.counters[STOP_AT] = min(
            self.shadow.arrival if self.steps else min(self._anchor_due, self.retry_at), len(self.history)
        )
        self.cloud.sums[LEAST_ESS] = 0.0 if self.steps else self._tuning.ess_threshold

    def _maintain(self) -> float:
        """Do whatever has fallen due, and return any correction to the log evidence."""
        correction = 0.0
        while True:
            while self.steps and self.shadow.advance(self._stored, self.skip):
                correction += self._finish_step()
            if self.steps:
                return correction
            ess, excess = self.cloud.sums[ESS], self.counters[STORED] - self._anchor_due
            # A cloud that has just had a shock is moved before it is trusted with an anchor.
            if excess >= 0 and (ess > min(0.25, self._tuning.ess_threshold) or excess > self._anchor_due / 8):
                self._reanchor()
            elif ess < self._tuning.ess_threshold or self.counters[STORED] >= self.retry_at:
                self.unmoved, self.retry_at = 1.0, _NEVER
                self._begin_step(refit=True)
            else:
                return correction

    def _log_prior(self, points: Floats) -> Floats:
        return Gaussian(*self.anchor).log_density(points) if self.anchor else self._space.log_prior(points)

    def _draw_from_prior(self) -> None:
        prior = Gaussian(*self.anchor) if self.anchor else self._space
        points = prior.sample(self.generator, self._tuning.particles)
        latent = self.likelihood.new_latent(len(points))
        if self.skip:
            self.shadow.begin(points, self._key(), self.skip, pace=0)
            self.shadow.advance(self._stored, self.skip)
            latent = self.shadow.latent
            self.shadow.clear()
        self.cloud.start(points, latent, self._log_prior(points))

    def _refit(self, fit: Callable[[Gaussian], Gaussian]) -> Gaussian:
        """Replace the latest summary by what `fit` makes of it, unless that fails."""
        try:
            new = fit(Gaussian(*self.fit))
            if not np.isfinite(new.mean.sum() + new.root.sum()):
                raise np.linalg.LinAlgError
            self.fit = list(new)
        except np.linalg.LinAlgError:
            self.singular_clouds += 1
        return Gaussian(*self.fit)

    def _summarise(self, tolerance: float) -> Gaussian:
        cloud = self.cloud
        if not self.likelihood.has_derivatives:
            self.singular_clouds += bool(cloud.sums[ESS] * len(cloud.points) < 2)
            return self._refit(
                lambda last: fit_points(cloud.points, cloud.log_weights(), cloud.log_targets(), last)
            )
        prior = Gaussian(*self.anchor) if self.anchor else self._vague
        # A strong feedback makes the likelihood jagged, and a fit that once strayed there would never leave.
        start = prior.mean if self.likelihood.latent_rows else self.fit[0]
        return self._refit(lambda _: fit_by_newton(self._expand, prior, start, tolerance))

    def _expand(self, point: Floats) -> tuple[float, Floats, Floats]:
        values, slopes = self._space.natural(point[None])[0], np.exp(self._space.log_slopes(point[None])[0])
        height, gradient, information = self.likelihood.expand(values, self._stored, self.skip)
        return height, gradient * slopes, information * np.outer(slopes, slopes)

    @single_threaded
    def _begin_step(self, refit: bool) -> None:
        count, stored, generator = self._tuning.particles, int(self.counters[STORED]), self.generator
        fit = self._summarise(tolerance=1.0) if refit else Gaussian(*self.fit)
        if self.walking:
            self.cloud.resample(generator)
            points = self.cloud.points
            spread = points[generator.permutation(count)] - points[generator.permutation(count)]
            # The second term lets a cloud of identical particles spread out again.
            spread += 0.1 * (fit.sample(generator, count) - fit.mean)
            points = points + generator.uniform(0.2, 1.7, (count, 1)) / math.sqrt(len(self._space)) * spread
        else:
            points = fit.sample(generator, count, self._freedom)
        immediate = stored <= _IMMEDIATE_ROWS or math.isinf(self._tuning.window)
        pace = 0 if immediate else max(_PACE, 16 * YOUTH // (self.dropped + stored))
        self.shadow.begin(points, self._key(), stored, pace)
        self.steps += 1

    @single_threaded
    def _finish_step(self) -> float:
        """Let the proposals challenge the particles, and return the correction to the log evidence."""
        log_targets = self._log_prior(self.shadow.points) + self.shadow.log_likelihoods()
        correction = 0.0
        if self.walking:
            self._metropolis(log_targets, np.zeros(1))
        else:
            correction = self._independent_step(log_targets)
        lost, stale = not self.settled, self.unmoved > 1 - _ENOUGH_MOVED
        # While the fit is on its way, every third step walks, in case the posterior is not Gaussian at all.
        walk_due = not self.walking and (self.settled or self.steps % 3 == 2)
        self.walking = walk_due and (self.acceptance or 0.0) < _POOR_ACCEPTANCE
        most = _YOUNG_STEPS if not self.anchor and self.counters[STORED] < YOUTH else _STEPS
        if self.steps < (3 * most if lost else most if stale else 0):
            self._begin_step(refit=self.settled and not self.walking)
        else:
            self.shadow.clear()
            self.steps, self.walking = 0, False
            self.moves += 1
            # Copies of one particle keep equal weights for ever, so the ESS would never ask for another move.
            if (self.acceptance or 0.0) < _FAILED_ACCEPTANCE:
                self.retry_at = int(self.counters[STORED]) * 5 // 4 + 16
        return correction

    def _independent_step(self, log_targets: Floats) -> float:
        """Take the step, judge the fit by its proposals, and return the correction to the log evidence."""
        proposal, points = Gaussian(*self.fit), self.shadow.points
        self.cloud.resample(self.generator)
        proposed = proposal.log_student_density(points, self._freedom)
        # The thesis's algorithm 4 leaves out this ratio, which an independent proposal needs.
        self._metropolis(
            log_targets, proposal.log_student_density(self.cloud.points, self._freedom) - proposed
        )
        log_ratios = log_targets - proposed
        self.settled = True
        if not np.isfinite(log_ratios.max()):
            return 0.0
        share = effective_size(np.exp(log_ratios - log_ratios.max())) / len(points)
        # Acceptance proves nothing here: a cloud that has collapsed accepts a narrow proposal gladly.
        if share < _GOOD_SAMPLE and not self.likelihood.has_derivatives:
            stride = 1.0 if share < _USABLE_SAMPLE else 0.0
            better = self._refit(lambda last: fit_points(points, log_ratios, log_targets, last, stride))
            self.settled = share > _HOPELESS_SAMPLE and proposal.resembles(better)
            self.unmoved = self.unmoved if self.settled else 1.0
        return self.cloud.pool_evidence(log_ratios) if share > _USABLE_SAMPLE else 0.0

    def _metropolis(self, log_targets: Floats, log_proposal_ratio: Floats) -> None:
        threshold = self.cloud.log_targets() + np.log1p(-self.generator.random(len(log_targets)))
        accepted = log_targets + log_proposal_ratio > threshold
        self.cloud.replace(accepted, self.shadow.points, self.shadow.latent, log_targets)
        self.acceptance = float(accepted.mean())
        # A small step of the walk refreshes a particle less than an independent draw does.
        self.unmoved *= 1 - self.acceptance / (2 if self.walking else 1)

    @single_threaded
    def _reanchor(self) -> None:
        forgotten = -math.expm1(-self.trades / self._tuning.memory)
        self._summarise(tolerance=0.05)
        self.anchor = list(self._refit(lambda last: last.towards(self._vague, forgotten)))
        stored = int(self.counters[STORED])
        self.dropped += stored - self.skip
        self.counters[STORED] = self.skip = min(self.likelihood.burn_in, stored)
        self.history = self.history[stored - self.skip : stored].copy()
        self.trades, self.retry_at = 0, _NEVER
        self._draw_from_prior()
