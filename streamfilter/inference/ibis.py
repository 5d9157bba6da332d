"""Iterated batch importance sampling (Chopin 2002; Lamprinakou, algorithm 4) on an endless stream.

Each observation reweighs a cloud of parameters, and the mean weight is its predictive probability. When the
effective sample size falls, the cloud is resampled and moved by Metropolis steps (see `moves`).

The textbook form rescans all history at each step. Two changes bound the time and the memory:

- A step is deferred: its proposals work through the history in instalments (see `deferred_move`).
- When the window of rows is full, a Gaussian takes its place as the prior (see `anchors`). That is also when
  the parameters forget.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.anchors import Anchor, gaussian_field
from streamfilter.inference.deferred_move import DeferredProposals
from streamfilter.inference.gaussian import Gaussian, fit_points
from streamfilter.inference.likelihood import COUNTERS, PROGRESS, Books, Cloud, Feed, Likelihood
from streamfilter.inference.moves import Move, Step, walk_from
from streamfilter.inference.particles import Particles
from streamfilter.inference.tuning import Tuning
from streamfilter.inference.window import Window
from streamfilter.numerics.compile import Floats, Singles, single_threaded
from streamfilter.numerics.program import Call, Stage, run
from streamfilter.numerics.resampling import effective_size
from streamfilter.state.in_record import InRecord
from streamfilter.state.layout import COUNT, FLAG, REAL, Layout, RandomStream, Record, State
from streamfilter.state.stateful import Part, Stateful

YOUTH = 1000  # observations during which the posterior is far from Gaussian, and moves get more steps
# Effective shares of the proposals as an importance sample. Above the second, it estimates the evidence.
_HOPELESS_SAMPLE, _USABLE_SAMPLE, _GOOD_SAMPLE = 0.05, 0.15, 0.4
_FAR_RICHER = 1.5  # times the cloud's worth, at which that sample takes its place
_PACE = 32  # stored rows that deferred proposals read for each new one
_IMMEDIATE_ROWS = 64  # a history this short is read at once
_NEWTON_ROWS = 256  # before these, a posterior is seldom like its peak
_PROPOSAL_TOLERANCE = 1.5  # sds of a last Newton step, for a fit that need only propose
_MISSING_MASS = 10.0  # of log evidence, by which a peak must fall short of the cloud to be disbelieved
_OVERREACH = 1.5  # times the anchor's reach, at which it is renewed before its time


class Ibis(Stateful):
    """The posterior of one likelihood's parameters, and their log predictive probabilities."""

    updated = InRecord[bool]()  # whether this release has seen a trade, and so may sharpen the means
    evidence_variance = InRecord[float]()  # of the numerical error in the log evidence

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
        self._freedom = 16.0 + 5 * len(space)
        self._work = likelihood.new_work(tuning.particles)
        self._windows = [tuning.window_rows(first) for first in (False, True)]
        self.record = np.zeros(1, dtype=PROGRESS)

        self.window, self.anchor = (
            Window(likelihood),
            Anchor(likelihood, tuning.archive_capacity(likelihood), prior),
        )
        self.fit = prior or space.rough_prior  # the latest summary
        self.counters = np.array([(self._key(), 0)], dtype=COUNTERS)
        self.cloud, self.proposals = Particles(likelihood), DeferredProposals(likelihood, self._work)
        self.move = Move()
        self.singular_clouds = 0
        self._drift: float | None = None  # until it is asked for
        self.anchor_variance = 0.0  # the anchor's part of `evidence_variance`
        self._draw_from_prior()

    def layout(self) -> Layout:
        return {
            "generator": RandomStream(),
            "cloud": Part(self.cloud),
            "counters": Record(self.counters),
            "fit": gaussian_field(self._space.names),
            "window": Part(self.window),
            "anchor": Part(self.anchor),
            "move": Part(self.move),
            "proposals": Part(self.proposals),
            "singular_clouds": COUNT,
            "updated": FLAG,
            "anchor_variance": REAL,
            "evidence_variance": REAL,
        }

    def load(self, state: State) -> None:
        super().load(state)
        self._drift = None
        proposals, expected = self.proposals, self._tuning.particles * self.move.under_way
        if len(proposals.points) != expected or proposals.pace == 1 or proposals.done > self.window.stored:
            raise MisfitSnapshotError("are not those of the step under way", "proposals")

    def update(self, rows: Singles, ahead: Singles) -> Feed:
        """Learn from a row for each trade, and return them with their answers."""
        feed, learning = self.learning(rows, ahead)
        run([learning])
        return feed

    def learning(self, rows: Singles, ahead: Singles) -> tuple[Feed, Stage]:
        """Return the work of `update`, and the feed that it fills in."""
        count, outputs = len(rows), self.likelihood.outputs(ahead.shape[1])
        feed = Feed(rows, ahead, np.zeros(count), np.zeros((count, outputs)), np.zeros(count))
        self.record["cursor"] = 0  # an interrupt may have left it within the last feed
        return feed, Stage(partial(self._calls, feed), partial(self._attend, feed))

    def moments(self) -> tuple[Floats, Floats]:
        """Return the posterior means and sds of the parameters, in their own units."""
        return self.cloud.moments(self.fit if self.updated else None)

    @property
    def drift(self) -> float:
        """The sds by which the anchor may have put the posterior wrong."""
        if self._drift is None:
            self._drift = self.anchor.drift(self.fit)
        return self._drift

    @property
    def approximate(self) -> bool:
        """Whether any observation is known only through a summary."""
        return self.anchor.archive.thinned or self.window.dropped > self.anchor.archive.count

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

    @property
    def _settled_variance(self) -> float:
        return self.anchor_variance + self.cloud.variance

    @property
    def _anchor_due(self) -> int:
        return self.window.full_at(self._windows[self.anchor.gaussian is None])

    def _calls(self, feed: Feed) -> list[Call]:
        """Return the calls that reweigh until something falls due, and pay the proposals' instalments."""
        window, cloud, proposals, due = self.window, self.cloud, self.proposals, self._anchor_due
        window.make_room(due)
        if self.move.under_way:
            stop_at, least_ess = proposals.arrival, 0.0
        else:
            stop_at, least_ess = self.move.retry_at, self._tuning.ess_threshold
        progress = self.record[0]
        progress["stop_at"], progress["least_ess"] = min(stop_at, due, len(window.room)), least_ess
        progress["settled_variance"], progress["distinct"] = self._settled_variance, cloud.distinct
        progress["is_first"] = not (window.stored or window.dropped)
        live = Cloud(cloud.table, cloud.latent, self._work, self.likelihood.constants)
        records = (self.record, window.record, self.counters, cloud.sums, proposals.record)
        return [
            (self.likelihood.follow_kernel, live, feed, Books(cloud.weights, window.room, *records)),
            proposals.instalment(window.room, window.skip),
        ]

    def _attend(self, feed: Feed) -> None:
        """Do what has fallen due at the row just learned, and correct its answers."""
        row, self._drift = self.record["cursor"].item() - 1, None
        # If this fails, the NaN tells at which trade.
        log_predictive, feed.log_predictive[row] = feed.log_predictive[row], math.nan
        if corrections := list(self._maintain()):
            log_predictive += sum(corrections)
            self.anchor_variance = self.anchor.evidence_variance(self.fit)
            feed.variance[row] = self.evidence_variance = (
                self._settled_variance + self.cloud.reweighing_variance
            )
        feed.log_predictive[row] = log_predictive

    def _maintain(self) -> Iterator[float]:
        """Do whatever has fallen due, and yield each thing's correction to the log evidence."""
        window, move = self.window, self.move
        # An anchor waits for nothing, so that the schedule of forgetting is the same for every seed.
        if window.stored >= self._anchor_due:
            yield self._reanchor(early=False)
        while True:
            while move.under_way and window.stored >= self.proposals.arrival:
                self.proposals.catch_up(window.rows, window.skip)
                yield self._finish_step()
            if move.under_way or (
                self.cloud.ess >= self._tuning.ess_threshold and window.stored < move.retry_at
            ):
                return
            yield self._begin_move()

    @single_threaded
    def _begin_move(self) -> float:
        self._summarise()
        anchor, window = self.anchor, self.window
        outrun = anchor.gaussian and anchor.travel(self.fit) > _OVERREACH * anchor.reach
        if outrun and window.stored - window.skip > _IMMEDIATE_ROWS and math.isfinite(self._tuning.window):
            return self._reanchor(early=True)
        self.move.begin()
        self._propose()
        return 0.0

    def _draw_from_prior(self) -> None:
        window, points = self.window, self.anchor.sample(self.generator, self._tuning.particles)
        latent = self.likelihood.new_latent(len(points))
        if window.skip:
            self.proposals.begin(points, self._key(), window.skip, pace=0)
            self.proposals.catch_up(window.rows, window.skip)
            latent = self.proposals.latent
        self.proposals.clear()
        self.cloud.start(points, latent, self.anchor.log_density(points))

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

    @property
    def _nearly_gaussian(self) -> bool:
        """Whether Laplace's approximation is the best fit there is, even when its proposals fare badly."""
        return self.likelihood.has_derivatives or self.anchor.gaussian is not None

    def _summarise(self) -> None:
        """Fit the posterior. Newton's method can find one that the cloud has lost, so it tries first."""
        newton = self._nearly_gaussian or (self.window.stored >= _NEWTON_ROWS and not self.move.under_way)
        self._refit(self._fit_by_newton if newton else self._fit_to_cloud)

    def _fit_by_newton(self, last: Gaussian) -> Gaussian:
        peak = self.anchor.laplace(self.window.rows, self.window.skip, self._start(), _PROPOSAL_TOLERANCE)
        # On a jagged likelihood, differences can close in on a spike and never leave it.
        spike = not self.likelihood.has_derivatives and peak.log_mass < self.cloud.published - _MISSING_MASS
        return self._fit_to_cloud(last) if spike else peak.gaussian

    def _fit_to_cloud(self, last: Gaussian) -> Gaussian:
        cloud = self.cloud
        self.singular_clouds += cloud.ess * len(cloud.points) < 2
        return fit_points(cloud.points, cloud.log_weights(), cloud.log_targets(), last)

    def _start(self) -> Gaussian:
        """Return where Newton's method begins."""
        if self.likelihood.has_derivatives and self.likelihood.latent_rows:
            # A strong feedback makes the likelihood jagged, and a fit that strayed there would never leave.
            prior = self.anchor.gaussian
            return Gaussian(prior.mean if prior else self._space.prior_mean, self.fit.root)
        return self.fit

    def _propose(self) -> None:
        """Draw the step's proposals, and set them to catch up with the stored rows."""
        fit, stored = self.fit, self.window.stored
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
        log_targets = self.anchor.log_density(self.proposals.points) + self.proposals.log_likelihoods()
        correction = self._walk(log_targets) if move.step is Step.WALK else self._leap(log_targets)
        move.go_on(young=self.anchor.gaussian is None and window.stored < YOUTH, stored=window.stored)
        if move.under_way:
            # A fit that has not settled has just been improved from its own proposals.
            if move.settled and move.step is Step.INDEPENDENT:
                self._summarise()
            self._propose()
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
        if self._nearly_gaussian and share * len(points) > _FAR_RICHER * self.cloud.distinct:
            # A particle far out in a heavy tail refuses every proposal, and its copies can fill the cloud.
            self.cloud.draw_from(self.proposals, log_targets, log_ratios, self.generator)
            self.move.unmoved = min(self.move.unmoved, 1 - self.cloud.distinct / len(points))
        # Acceptance proves nothing here: a cloud that has collapsed accepts a narrow proposal gladly.
        if share < _GOOD_SAMPLE and not self._nearly_gaussian:
            stride = 1.0 if share < _USABLE_SAMPLE else 0.0
            better = self._refit(lambda last: fit_points(points, log_ratios, log_targets, last, stride))
            self.move.judge_fit(settled=share > _HOPELESS_SAMPLE and proposal.resembles(better))
        return self.cloud.pool_evidence(log_ratios) if share > _USABLE_SAMPLE else 0.0

    def _metropolis(self, log_targets: Floats, log_proposal_ratio: Floats) -> None:
        threshold = self.cloud.log_targets() + np.log1p(-self.generator.random(len(log_targets)))
        accepted = log_targets + log_proposal_ratio > threshold
        self.cloud.replace(accepted, self.proposals, log_targets)
        self.move.count_accepted(float(accepted.mean()))

    @single_threaded
    def _reanchor(self, early: bool) -> float:
        """Move the window's rows into the anchor, and return the correction to the log evidence."""
        window, anchor = self.window, self.anchor
        log_evidence = anchor.absorb(window.rows, window.skip, self._start(), self.generator)
        correction = log_evidence - self.cloud.published
        if not early:
            anchor.forget(math.exp(-window.trades / self._tuning.memory))
        self.fit = anchor.gaussian or self.fit
        window.empty(early)
        self.move.abandon()
        self._draw_from_prior()
        return correction
