"""Iterated batch importance sampling (Chopin 2002; Lamprinakou, algorithm 4) on an endless stream.

Each observation reweighs a cloud of parameters, and the mean weight is its predictive probability. When the
effective sample size falls, the cloud is resampled and moved by Metropolis steps (see `moves`).

The textbook form rescans all history at each step. Two changes bound the time and the memory:

- A step is deferred: its proposals work through the history in instalments (see `deferred_move`).
- When the history fills its window, the posterior becomes a Gaussian prior, the anchor, and the history is
  dropped. That is also when the parameters forget.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.anchors import Window, gaussian_field, rows_to_anchor
from streamfilter.inference.deferred_move import DeferredProposals
from streamfilter.inference.gaussian import Gaussian, fit_by_newton, fit_points
from streamfilter.inference.likelihood import (
    COUNTERS,
    LEADING,
    PROGRESS,
    RESTART,
    Books,
    Cloud,
    Feed,
    Likelihood,
)
from streamfilter.inference.moves import NEVER, Move, Step, walk_from
from streamfilter.inference.particles import Particles
from streamfilter.numerics.compile import Floats, Singles, single_threaded
from streamfilter.numerics.resampling import effective_size
from streamfilter.state.layout import COUNT, Layout, RandomStream, Record, State
from streamfilter.state.stateful import Part, Stateful

YOUTH = 1000  # observations during which the posterior is far from Gaussian, and moves get more steps
# Effective shares of the proposals as an importance sample. Above the second, it estimates the evidence.
_HOPELESS_SAMPLE, _USABLE_SAMPLE, _GOOD_SAMPLE = 0.05, 0.15, 0.4
_PACE = 32  # stored rows that deferred proposals read for each new one
_IMMEDIATE_ROWS = 64  # a history this short is read at once


class Tuning(NamedTuple):
    """How IBIS runs. An infinite window is the textbook form, with immediate moves and no forgetting."""

    particles: int
    ess_threshold: float
    window: float
    memory: float

    def state_bytes(self, parameters: int, latent_rows: int) -> int:
        """Return about the most that is held, leaving out a textbook history, which has no bound."""
        clouds, columns = self.particles * (24 * (parameters + 2) + 20 * latent_rows), parameters + LEADING
        return clouds + (
            0
            if math.isinf(self.window)
            else 6 * columns * rows_to_anchor(self.window, self.memory, columns, True)
        )


class Ibis(Stateful):
    """The posterior of one likelihood's parameters, and their log predictive probabilities."""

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
        self._progress = np.zeros(1, dtype=PROGRESS)

        self.window = Window(likelihood, tuning.window, tuning.memory, prior)
        self.fit = prior or self._vague  # the latest Gaussian summary
        self.counters = np.array([(self._key(), 0)], dtype=COUNTERS)
        self.cloud, self.proposals = Particles(likelihood), DeferredProposals(likelihood, self._work)
        self.move = Move()
        self.singular_clouds = 0
        self._draw_from_prior()

    def layout(self) -> Layout:
        return {
            "generator": RandomStream(),
            "cloud": Part(self.cloud),
            "counters": Record(self.counters),
            "fit": gaussian_field(self._space.names),
            "window": Part(self.window),
            "move": Part(self.move),
            "proposals": Part(self.proposals),
            "singular_clouds": COUNT,
        }

    def load(self, state: State) -> None:
        super().load(state)
        proposals, expected = self.proposals, self._tuning.particles * self.move.under_way
        if len(proposals.points) != expected or proposals.pace == 1 or proposals.done > self.window.stored:
            raise MisfitSnapshotError("are not those of the step under way", "proposals")

    def update(self, rows: Singles, ahead: Singles) -> tuple[Floats, Floats]:
        """Take a row for each trade, and return what each adds to the log evidence, and its forecast.

        `rows` is (trades, LEADING + covariates), and `ahead` is (trades, scenarios, covariates).
        """
        outputs = self.likelihood.outputs(ahead.shape[1])
        feed = Feed(rows, ahead, np.zeros(len(rows)), np.empty((len(rows), outputs)))
        if not (self.window.stored or self.window.dropped):
            rows[0, RESTART] = 1
        done = 0
        while done < len(rows):
            done = self._follow(feed, done)
            if correction := self._maintain():
                feed.log_predictive[done - 1] += correction
        return feed.log_predictive, feed.forecasts

    def moments(self) -> tuple[Floats, Floats]:
        """Return the posterior means and sds of the parameters, in their own units."""
        return self.cloud.moments()

    @property
    def ess(self) -> float:
        """The effective share of the particles."""
        return min(self.cloud.ess, 1.0)

    @property
    def acceptance(self) -> float | None:
        """The share of the last step's proposals that were accepted."""
        return self.move.acceptance

    @property
    def moves(self) -> int:
        """How many moves have been made."""
        return self.move.completed

    @property
    def recoveries(self) -> int:
        """How often no particle could explain an observation, or the cloud was singular."""
        return int(self.counters[0]["collapses"]) + self.singular_clouds

    def _key(self) -> int:
        return int(self.generator.integers(2**32))

    def _follow(self, feed: Feed, start: int) -> int:
        """Reweigh from row `start` until something falls due, and return the next row."""
        window, cloud = self.window, self.cloud
        window.make_room()
        if self.move.under_way:
            stop_at, least_ess = self.proposals.arrival, 0.0
        else:
            stop_at, least_ess = min(window.due, self.move.retry_at), self._tuning.ess_threshold
        self._progress[0] = (start, window.stored, min(stop_at, len(window.room)), least_ess)
        self.likelihood.follow_kernel(
            Cloud(cloud.table, cloud.latent, self._work, self.likelihood.constants),
            feed,
            Books(cloud.weights, window.room, self._progress, self.counters, cloud.sums),
        )
        cursor, window.stored, _, _ = self._progress.item()
        window.trades += cursor - start
        return int(cursor)

    def _maintain(self) -> float:
        """Do whatever has fallen due, and return any correction to the log evidence."""
        window, move, correction = self.window, self.move, 0.0
        while True:
            while move.under_way and self.proposals.advance(window.rows, window.skip):
                correction += self._finish_step()
            if move.under_way:
                return correction
            ess, excess = self.cloud.ess, window.stored - window.due
            # A cloud that has just had a shock is moved before it is trusted with an anchor.
            if excess >= 0 and (ess > min(0.25, self._tuning.ess_threshold) or excess > window.due / 8):
                self._reanchor()
            elif ess < self._tuning.ess_threshold or window.stored >= move.retry_at:
                move.begin()
                self._propose(refit=True)
            else:
                return correction

    def _draw_from_prior(self) -> None:
        window = self.window
        points = (window.anchor or self._space).sample(self.generator, self._tuning.particles)
        latent = self.likelihood.new_latent(len(points))
        if window.skip:
            self.proposals.begin(points, self._key(), window.skip, pace=0)
            self.proposals.advance(window.rows, window.skip)
            latent = self.proposals.latent
            self.proposals.clear()
        self.cloud.start(points, latent, window.log_prior(points))

    def _refit(self, fit: Callable[[Gaussian], Gaussian]) -> Gaussian:
        """Replace the latest summary by what `fit` makes of it, unless that fails."""
        try:
            new = fit(self.fit)
            if not np.isfinite(new.mean.sum() + new.root.sum()):
                raise np.linalg.LinAlgError
            self.fit = new
        except np.linalg.LinAlgError:
            self.singular_clouds += 1
        return self.fit

    def _summarise(self, tolerance: float) -> Gaussian:
        cloud = self.cloud
        if not self.likelihood.has_derivatives:
            self.singular_clouds += cloud.ess * len(cloud.points) < 2
            return self._refit(
                lambda last: fit_points(cloud.points, cloud.log_weights(), cloud.log_targets(), last)
            )
        prior = self.window.anchor or self._vague
        # A strong feedback makes the likelihood jagged, and a fit that once strayed there would never leave.
        start = prior.mean if self.likelihood.latent_rows else self.fit.mean
        return self._refit(lambda _: fit_by_newton(self._expand, prior, start, tolerance))

    def _expand(self, point: Floats) -> tuple[float, Floats, Floats]:
        values, slopes = self._space.natural(point[None])[0], np.exp(self._space.log_slopes(point[None])[0])
        height, gradient, information = self.likelihood.expand(values, self.window.rows, self.window.skip)
        return height, gradient * slopes, information * np.outer(slopes, slopes)

    @single_threaded
    def _propose(self, refit: bool) -> None:
        """Draw the step's proposals, and set them to catch up with the stored rows."""
        fit, stored = self._summarise(tolerance=1.0) if refit else self.fit, self.window.stored
        if self.move.step is Step.WALK:
            self.cloud.resample(self.generator)
            points = walk_from(self.cloud.points, fit, self.generator)
        else:
            points = fit.sample(self.generator, self._tuning.particles, self._freedom)
        immediate = stored <= _IMMEDIATE_ROWS or math.isinf(self._tuning.window)
        pace = 0 if immediate else max(_PACE, 16 * YOUTH // (self.window.dropped + stored))
        self.proposals.begin(points, self._key(), stored, pace)

    @single_threaded
    def _finish_step(self) -> float:
        """Let the proposals challenge the particles, and return the correction to the log evidence."""
        move, window = self.move, self.window
        log_targets = window.log_prior(self.proposals.points) + self.proposals.log_likelihoods()
        correction = self._walk(log_targets) if move.step is Step.WALK else self._leap(log_targets)
        move.go_on(young=window.anchor is None and window.stored < YOUTH, stored=window.stored)
        if move.under_way:
            # A fit that has not settled has just been improved from its own proposals.
            self._propose(refit=move.settled and move.step is Step.INDEPENDENT)
        else:
            self.proposals.clear()
        return correction

    def _walk(self, log_targets: Floats) -> float:
        """Take a step of the walk. Its proposals are symmetric, and say nothing of the evidence."""
        self._metropolis(log_targets, np.zeros(1))
        return 0.0

    def _leap(self, log_targets: Floats) -> float:
        """Take an independent step, judge the fit by it, and return the correction to the log evidence."""
        proposal, points = self.fit, self.proposals.points
        self.cloud.resample(self.generator)
        proposed = proposal.log_student_density(points, self._freedom)
        # The thesis's algorithm 4 leaves out this ratio, which an independent proposal needs.
        self._metropolis(
            log_targets, proposal.log_student_density(self.cloud.points, self._freedom) - proposed
        )
        log_ratios = log_targets - proposed
        self.move.judge_fit(settled=True)
        if not np.isfinite(log_ratios.max()):
            return 0.0
        share = effective_size(np.exp(log_ratios - log_ratios.max())) / len(points)
        # Acceptance proves nothing here: a cloud that has collapsed accepts a narrow proposal gladly.
        if share < _GOOD_SAMPLE and not self.likelihood.has_derivatives:
            stride = 1.0 if share < _USABLE_SAMPLE else 0.0
            better = self._refit(lambda last: fit_points(points, log_ratios, log_targets, last, stride))
            self.move.judge_fit(settled=share > _HOPELESS_SAMPLE and proposal.resembles(better))
        return self.cloud.pool_evidence(log_ratios) if share > _USABLE_SAMPLE else 0.0

    def _metropolis(self, log_targets: Floats, log_proposal_ratio: Floats) -> None:
        threshold = self.cloud.log_targets() + np.log1p(-self.generator.random(len(log_targets)))
        accepted = log_targets + log_proposal_ratio > threshold
        self.cloud.replace(accepted, self.proposals.points, self.proposals.latent, log_targets)
        self.move.count_accepted(float(accepted.mean()))

    @single_threaded
    def _reanchor(self) -> None:
        forgotten = -math.expm1(-self.window.trades / self._tuning.memory)
        self._summarise(tolerance=0.05)
        self.window.replace_by(self._refit(lambda last: last.towards(self._vague, forgotten)))
        self.move.retry_at = NEVER
        self._draw_from_prior()
