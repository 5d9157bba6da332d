"""Iterated batch importance sampling (Chopin 2002; Lamprinakou, algorithm 4) on an endless stream.

Each observation reweighs a cloud of parameters, and the mean weight is its predictive probability. When the
effective sample size falls, the cloud is resampled and moved by Metropolis steps that leave the posterior
unchanged. The proposals are a Student t fitted to the posterior or, where too few of those are accepted,
differences between particles.

The textbook form rescans all history at each step. Two changes bound the time and the memory:

- A step is deferred: its proposals work through the history in instalments (see `Shadow`).
- When the history fills its window, the posterior becomes a Gaussian prior, the anchor, and the history is
  dropped. That is also when the parameters forget.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian, fit_by_newton, fit_moments, fit_quadratic, temper
from streamfilter.inference.likelihood import (
    COLLAPSES,
    CURSOR,
    DRIFT,
    ESS,
    LEADING,
    LEAST_ESS,
    RESTART,
    STOP_AT,
    STORED,
    Likelihood,
)
from streamfilter.inference.shadow import Shadow
from streamfilter.numerics.compile import Floats, Integers, Singles, single_threaded
from streamfilter.numerics.resampling import resample
from streamfilter.stateful import Stateful

YOUTH = 1000  # observations during which the posterior is far from Gaussian, and moves get more steps
_YOUNG_STEPS, _STEPS = 10, 3
_ENOUGH_MOVED = 0.7  # a move ends when this share of the particles has been replaced
_POOR_ACCEPTANCE = 0.25
_PACE = 32
_IMMEDIATE_ROWS = 64
_HISTORY_FLOATS = 2**17  # shortens the window of a likelihood with many covariates


class Tuning(NamedTuple):
    """How IBIS runs. An infinite window is the textbook form, with immediate moves and no forgetting."""

    particles: int
    ess_threshold: float
    window: float
    memory: float

    def state_bytes(self, parameters: int, latent_rows: int) -> int:
        """Return about the most that is held, leaving out a textbook history, which has no bound."""
        clouds = self.particles * (24 * (parameters + 2) + 20 * latent_rows)
        return clouds + (
            0
            if math.isinf(self.window)
            else 5 * min(int(self.window) * (parameters + LEADING), _HISTORY_FLOATS)
        )


class Ibis(Stateful):
    """The posterior of one likelihood's parameters, and their log predictive probabilities."""

    persisted = (
        *("generator", "points", "table", "latent", "weights", "log_bases", "counters", "sums", "history"),
        *("skip", "anchor", "fit", "shadow", "walking", "steps", "unmoved", "trades", "dropped"),
        *("acceptance", "moves", "singular_clouds"),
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
        self._freedom = 20.0 + 6 * len(space)
        self._work = likelihood.new_work(tuning.particles)

        self.anchor: list[Floats] | None = list(prior) if prior else None
        self.fit: list[Floats] = list(prior or self._vague)  # the latest Gaussian summary
        self.history = np.zeros((0, LEADING + likelihood.covariates), dtype=np.float32)
        self.skip = 0  # stored rows from before the anchor, kept only to warm the latent state
        self.dropped = 0  # observations that the anchor stands for
        self.trades = 0  # since the anchor
        self.counters = np.array([0, 0, 0, self._key(), 0])
        self.sums = np.array([0.0, 1.0, 0.0])
        self.shadow = Shadow(likelihood, self._work)
        self.walking, self.steps, self.unmoved = False, 0, 1.0
        self.acceptance: float | None = None
        self.moves = self.singular_clouds = 0
        self._draw_from_prior()

    def update(self, rows: Singles, ahead: Singles) -> tuple[Floats, Floats]:
        """Take a row for each trade, and return each one's log predictive probability and forecast."""
        log_predictive = np.zeros(len(rows))
        forecasts = np.empty((len(rows), self.likelihood.outputs(ahead.shape[1])))
        feed, counters = (rows, ahead, log_predictive, forecasts), self.counters
        if not (len(self.history) or self.dropped):
            rows[0, RESTART] = 1
        counters[CURSOR] = done = 0
        while done < len(rows):
            cloud = (self.table, self.latent, self._work, self.likelihood.constants)
            self._set_stops()
            self.likelihood.follow_kernel(cloud, feed, (self.weights, self.history, counters, self.sums))
            self.trades += int(counters[CURSOR]) - done
            done = int(counters[CURSOR])
            self._maintain()
        return log_predictive, forecasts

    def moments(self) -> tuple[Floats, Floats]:
        """Return the posterior means and sds of the parameters, in their own units."""
        values, weights = self._space.natural(self.points), self.weights.astype(np.float64)
        mean = np.einsum("i,ij->j", weights, values) / weights.sum()
        values -= mean
        return mean, np.sqrt(np.einsum("i,ij->j", weights, values * values))

    @property
    def ess(self) -> float:
        """The effective share of the particles."""
        return float(min(self.sums[ESS], 1.0))

    @property
    def recoveries(self) -> int:
        """How often no particle could explain an observation, or the cloud was singular."""
        return int(self.counters[COLLAPSES]) + self.singular_clouds

    @property
    def _stored(self) -> Singles:
        return self.history[: self.counters[STORED]]

    @property
    def _window(self) -> int:
        """How many rows to store before the next anchor."""
        tuning = self._tuning
        if math.isinf(tuning.window):
            return 2**60
        # Forgetting happens at anchors, so a memory needs many of them, and they make moves cheap. Only the
        # first must wait, for the posterior to become Gaussian.
        share = 64 if self.anchor else 12
        return int(
            min(tuning.window, max(min(tuning.memory / share, _HISTORY_FLOATS / self.history.shape[1]), 128))
        )

    def _set_stops(self) -> None:
        """Tell the kernel when it must hand back."""
        stored = int(self.counters[STORED])
        if stored == len(self.history):
            room = max(min(max(stored, 1024), self.skip + self._window - stored), 128)
            self.history = np.concatenate([self.history, np.zeros((room, self.history.shape[1]), np.float32)])
        due = self.shadow.arrival if self.steps else self.skip + self._window
        self.counters[STOP_AT] = min(due, len(self.history))
        self.sums[LEAST_ESS] = 0.0 if self.steps else self._tuning.ess_threshold

    def _maintain(self) -> None:
        """Do whatever has fallen due: an instalment, a Metropolis step, an anchor, a new move."""
        while self.steps and self.shadow.advance(self._stored, self.skip):
            self._finish_step()
        if self.steps:
            return
        excess = self.counters[STORED] - self.skip - self._window
        weak = self.sums[ESS] < self._tuning.ess_threshold
        # A cloud that has just had a shock is moved before it is trusted with an anchor.
        if excess >= 0 and (not weak or self.sums[ESS] > 0.25 or excess > self._window / 8):
            self._reanchor()
        elif weak:
            self.unmoved = 1.0
            self._begin_step()
            self._maintain()

    def _key(self) -> int:
        return int(self.generator.integers(2**32))

    def _log_prior(self, points: Floats) -> Floats:
        return Gaussian(*self.anchor).log_density(points) if self.anchor else self._space.log_prior(points)

    def _log_targets(self) -> Floats:
        """Return each particle's log prior plus log likelihood, which its weight has been tracking."""
        with np.errstate(divide="ignore"):
            return self.log_bases + np.log(self.weights.astype(np.float64)) + self.sums[DRIFT]  # type: ignore[no-any-return]

    def _set_cloud(
        self, points: Floats, latent: Singles, log_targets: Floats, weights: Singles | None
    ) -> None:
        """Install particles, with equal weights unless they are given."""
        if weights is None:
            weights = np.full(len(points), 1 / len(points), dtype=np.float32)
            self.sums[ESS] = 1.0
        self.points, self.latent, self.weights = points, np.ascontiguousarray(latent), weights
        self.table = self.likelihood.table(self._space.natural(points))
        self.log_bases = log_targets - np.log(np.maximum(weights, 1e-30, dtype=np.float64))
        self.sums[DRIFT] = 0.0

    def _draw_from_prior(self) -> None:
        count = self._tuning.particles
        points = (Gaussian(*self.anchor) if self.anchor else self._space).sample(self.generator, count)
        self.shadow.begin(points, self._key(), self.skip, pace=0)
        if self.skip:
            self.shadow.advance(self._stored, self.skip)
        self._set_cloud(points, self.shadow.latent, self._log_prior(points), None)
        self.shadow.clear()

    def _resample(self) -> None:
        ancestors: Integers = resample(self.weights.astype(np.float64), self.generator)
        self._set_cloud(
            self.points[ancestors], self.latent[:, ancestors], self._log_targets()[ancestors], None
        )

    def _summarise(self, tolerance: float) -> Gaussian:
        previous = Gaussian(*self.fit)
        try:
            fit = (
                self._newton(previous, tolerance)
                if self.likelihood.has_derivatives
                else self._from_cloud(previous)
            )
        except np.linalg.LinAlgError:
            fit = None
        if fit is None or not np.isfinite(fit.mean.sum() + fit.root.sum()):
            self.singular_clouds += 1
            return previous
        self.fit = list(fit)
        return fit

    def _newton(self, previous: Gaussian, tolerance: float) -> Gaussian:
        def expand(point: Floats) -> tuple[float, Floats, Floats]:
            values, slopes = (
                self._space.natural(point[None])[0],
                np.exp(self._space.log_slopes(point[None])[0]),
            )
            height, gradient, information = self.likelihood.expand(values, self._stored, self.skip)
            return height, gradient * slopes, information * np.outer(slopes, slopes)

        return fit_by_newton(
            expand, Gaussian(*self.anchor) if self.anchor else self._vague, previous.mean, tolerance
        )

    def _from_cloud(self, previous: Gaussian) -> Gaussian:
        weights = temper(self.weights.astype(np.float64))
        distinct = len(np.unique(self.points[weights > 0, 0]))
        self.singular_clouds += distinct <= len(self._space)
        moments = fit_moments(self.points, weights, distinct, previous)
        return fit_quadratic(self.points, weights, self._log_targets(), distinct, moments) or moments

    @single_threaded
    def _begin_step(self) -> None:
        count, stored = self._tuning.particles, int(self.counters[STORED])
        if self.walking:
            self._resample()
            spread = (
                self.points[self.generator.permutation(count)]
                - self.points[self.generator.permutation(count)]
            )
            # The second term lets a cloud of identical particles spread out again.
            spread += 0.05 * (Gaussian(*self.fit).sample(self.generator, count) - self.fit[0])
            scales = self.generator.uniform(0.2, 1.7, (count, 1)) / math.sqrt(len(self._space))
            points = self.points + scales * spread
        else:
            points = self._summarise(tolerance=1.0).sample(self.generator, count, self._freedom)
        immediate = stored <= _IMMEDIATE_ROWS or math.isinf(self._tuning.window)
        pace = 0 if immediate else max(_PACE, 16 * YOUTH // (self.dropped + stored))
        self.shadow.begin(points, self._key(), stored, pace)
        self.steps += 1

    @single_threaded
    def _finish_step(self) -> None:
        accepted = self._metropolis()
        self.acceptance = accepted
        # A small step of the walk refreshes a particle less than an independent draw does.
        self.unmoved *= 1 - (accepted / 2 if self.walking else accepted)
        self.walking = not self.walking and accepted < _POOR_ACCEPTANCE
        young = not self.anchor and self.counters[STORED] < YOUTH
        if self.unmoved > 1 - _ENOUGH_MOVED and self.steps < (_YOUNG_STEPS if young else _STEPS):
            self._begin_step()
        else:
            self.shadow.clear()
            self.steps, self.walking = 0, False
            self.moves += 1

    def _metropolis(self) -> float:
        """Let each proposal challenge its particle, and return the share that won."""
        shadow = self.shadow
        if not self.walking:
            self._resample()
        current, proposed = self._log_targets(), self._log_prior(shadow.points) + shadow.log_likelihoods()
        threshold = current + np.log1p(-self.generator.random(len(current)))
        if not self.walking:
            # The thesis's algorithm 4 leaves out this ratio, which an independent proposal needs.
            fit = Gaussian(*self.fit)
            threshold += fit.log_student_kernel(shadow.points, self._freedom)
            threshold -= fit.log_student_kernel(self.points, self._freedom)
        accept = proposed > threshold
        points, latent = (
            np.where(accept[:, None], shadow.points, self.points),
            np.where(accept, shadow.latent, self.latent),
        )
        self._set_cloud(points, latent, np.where(accept, proposed, current), self.weights)
        return float(accept.mean())

    @single_threaded
    def _reanchor(self) -> None:
        forgotten = -math.expm1(-self.trades / self._tuning.memory)
        self.anchor = self.fit = list(self._summarise(tolerance=1e-2).towards(self._vague, forgotten))
        stored = int(self.counters[STORED])
        self.dropped += stored - self.skip
        self.counters[STORED] = self.skip = min(self.likelihood.burn_in, stored)
        self.history = self.history[stored - self.skip : stored].copy()
        self.trades = 0
        self._draw_from_prior()
