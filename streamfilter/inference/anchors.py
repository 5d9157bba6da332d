"""The anchor: a Gaussian that stands for the prior and all the rows before IBIS's window.

It is Laplace's approximation to

    prior(θ) × Π p(row | earlier rows, θ) ^ weight,

computed without Monte Carlo noise. Its mass is kept too, so the evidence that the particles have gathered in
a window is replaced by a difference of two masses, and no error is handed on from anchor to anchor.

Adding each window's quadratic to the last is cheap, but a quadratic is true only near where it was made, and
on real trades the mode travels tens of sds. So by the time that it has gone `reach`, the whole archive is
expanded again about the new mode. How much that corrects decides the next reach.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.inference.archive import REPLICATES, Archive, Capacity
from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.likelihood import Likelihood
from streamfilter.inference.quadratic import (
    Peak,
    climb,
    expand,
    log_density_of,
    peak_of,
    standardised,
    values_at,
)
from streamfilter.inference.survey import Blocks, Survey, probe_count, survey
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.state.layout import REAL, Array, Field, Group, Layout, OrNone
from streamfilter.state.stateful import Part, Stateful

_CLOSE_ENOUGH = 0.7  # sds from the mode at which a quadratic may be expanded
_TOLERATED_SHIFT, _TOLERATED_MASS = 0.12, 0.5  # sds and units of log evidence, for a new expansion to correct
_TOLERATED_BENT_SHIFT = 0.2  # sds; this forecast of a shift is right to a factor of about three
_LOST = 4.0  # sds by which an expansion of a thinned archive may correct the mode and be believed
FIRST_REACH, _REACHES = 3.0, (1.5, 30.0)  # sds


class Errors(NamedTuple):
    """What the last expansion of the archive showed, and the last window."""

    distance: float = FIRST_REACH  # sds that the mode had travelled since the one before
    shift: float = 0.0  # sds by which it corrected the mode
    cubic: float = 0.0  # the error in the log mass after one sd of travel
    skew: float = 0.0  # the log of the posterior's mass over Laplace's approximation
    variance: float = 0.0  # of that estimate
    drift: float = 0.0  # sds by which thinning, or a failure to converge, may have moved the mode
    lost: float = 0.0  # sds by which a failed expansion may have left it wrong; it fades as the rows do


def gaussian_field(names: tuple[str, ...]) -> Field:
    """Return the declaration of a Gaussian over these parameters."""
    root = Array(np.float64, row=len(names), column=len(names))
    return Group(Gaussian, mean=Array(np.float64, parameter=names), root=root)


class Anchor(Stateful):
    """The prior of IBIS's window. A `given` Gaussian takes the place of the likelihood's own, and fades."""

    def __init__(self, likelihood: Likelihood, capacity: Capacity, given: Gaussian | None) -> None:
        self._exact, self._space = likelihood.without_noise(), likelihood.space
        self._likelihood = self._exact.roughly()
        self._gaussian_prior = log_density_of(self._space.rough_prior) if self._space.is_gaussian else None
        self.archive = Archive(self._likelihood, capacity)
        self.gaussian = self.given = given  # None while the prior is the likelihood's own
        self.given_share = float(given is not None)
        self.log_mass = 0.0
        self.past = np.zeros((len(self._space) + 1,) * 2)  # the archive's log likelihood, as a quadratic
        self.centre = (given.mean if given else self._space.prior_mean).copy()  # of its last expansion
        self.reach = FIRST_REACH
        self.errors = Errors()
        # Each replicate's error in the log mass now, and the errors that forgetting has made permanent.
        self.replicates, self.settled_replicates = np.zeros(REPLICATES), np.zeros(REPLICATES)

    def layout(self) -> Layout:
        names, replicates = self._space.names, Array(np.float64, replicate=REPLICATES)
        return {
            "archive": Part(self.archive),
            **dict.fromkeys(("gaussian", "given"), OrNone(gaussian_field(names))),
            **dict.fromkeys(("given_share", "log_mass", "reach"), REAL),
            "past": Array(np.float64, row=len(names) + 1, column=len(names) + 1),
            "centre": Array(np.float64, parameter=len(names)),
            "errors": Group(Errors, **dict.fromkeys(Errors._fields, REAL)),
            "replicates": replicates,
            "settled_replicates": replicates,
        }

    def log_density(self, points: Floats) -> Floats:
        """Return the normalised log density at (points, parameters)."""
        return self.gaussian.log_density(points) if self.gaussian else self._space.log_prior(points)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        """Draw (count, parameters) points."""
        return (self.gaussian or self._space).sample(generator, count)

    def laplace(self, rows: Singles, skip: int, start: Gaussian, tolerance: float) -> Peak:
        """Return the peak of the anchor times the likelihood of a window's rows."""
        blocks, anchor = Blocks.whole(rows, skip), self.gaussian and log_density_of(self.gaussian)

        def expand_about(around: Gaussian) -> Floats:
            prior = self._expand_prior(around) if anchor is None else anchor
            return prior + survey(self._likelihood, blocks, around).quadratics[0]  # type: ignore[no-any-return]

        return climb(expand_about, start, tolerance)

    def travel(self, posterior: Gaussian) -> float:
        """Return how many sds a posterior lies from the archive's last expansion."""
        return math.sqrt(posterior.distances(self.centre[None])[0])

    def evidence_variance(self, posterior: Gaussian) -> float:
        """Return the variance of the anchor's own error in the log evidence."""
        stale, bends = self.errors.cubic * self.travel(posterior) ** 3, self._bends(posterior)
        return (
            stale**2
            + float(bends @ bends) / 4  # a mass goes as the root of each curvature
            + self.errors.lost**4 / 4
            + self.errors.variance
            + float(np.mean((self.replicates + self.settled_replicates) ** 2))
        )

    def drift(self, posterior: Gaussian) -> float:
        """Return the sds by which the anchor may have put a posterior's mode wrong."""
        stale = self.errors.shift * (self.travel(posterior) / self.errors.distance) ** 2
        return math.hypot(max(stale, self._bent_shift(posterior)), self.errors.drift, self.errors.lost)

    def absorb(self, rows: Singles, skip: int, start: Gaussian, generator: np.random.Generator) -> float:
        """Take in a window's rows, and return their log evidence."""
        before, blocks = self.log_mass, Blocks.whole(rows, skip)
        was_empty = not self.archive.count
        self.archive.extend(rows[skip:])

        surveys: list[tuple[Survey, Gaussian]] = []

        def expand_about(around: Gaussian) -> Floats:
            back = around.to_standard(self.centre[None])
            window = survey(self._likelihood, blocks, around, np.vstack([back, -back]))
            surveys.append((window, around))
            return self._expand_prior(around) + self.past + window.quadratics[0]  # type: ignore[no-any-return]

        peak = climb(expand_about, start, _CLOSE_ENOUGH)
        window, around = surveys[-1]
        if not was_empty:
            self._note_cubic(window, around, len(rows) - skip)
        if self._exact is not self._likelihood:
            peak = self._make_exact(peak, survey(self._exact, blocks, around).quadratics - window.quadratics)
        # By chance, so that what error is left differs between seeds, where a user can see it.
        stale = generator.random() < self._staleness(peak.gaussian) ** 3
        if stale or was_empty or self.archive.fullness > 1 or not peak.trusted:
            peak = self._expand_archive(peak, generator, calibrate=not was_empty)
        self._take(peak)
        self.past = log_density_of(peak.gaussian, peak.log_mass) - self._expand_prior(peak.gaussian)
        return self.log_mass - before

    def forget(self, kept: float) -> None:
        """Raise the likelihood of all the rows so far to the power `kept`."""
        if self.gaussian is None or kept == 1:
            return
        self.archive.fade(kept)
        self.past, self.given_share = kept * self.past, kept * self.given_share
        self.settled_replicates = self.settled_replicates + (1 - kept) * self.replicates
        self.replicates, self.errors = (
            kept * self.replicates,
            self.errors._replace(lost=kept * self.errors.lost),
        )
        self._take(peak_of(self._expand_prior(self.gaussian) + self.past, self.gaussian))

    def _bends(self, posterior: Gaussian) -> Floats:
        """Return about the share by which each curvature has changed since the last expansion.

        For a parameter that is sampled as a log or a logit, that is the step that it has taken.
        """
        return np.where(self._space.bounded & (self.archive.count > 0), posterior.mean - self.centre, 0.0)

    def _bent_shift(self, posterior: Gaussian) -> float:
        """Return the sds by which those changes may have moved the mode, whatever past expansions showed."""
        return float((self._bends(posterior) ** 2 / posterior.sds).max())

    def _staleness(self, posterior: Gaussian) -> float:
        """Return the distance from the last expansion, as a share of how far that can be trusted."""
        by_bends = math.sqrt(self._bent_shift(posterior) / _TOLERATED_BENT_SHIFT)
        return max(self.travel(posterior) / self.reach, by_bends)

    def _make_exact(self, peak: Peak, missed: Floats) -> Peak:
        """Add what the quick likelihood has missed in a window. So small a term stays true for many sds."""
        self.archive.remainders[:1] += missed
        exact = peak_of(log_density_of(peak.gaussian, peak.log_mass) + missed[0], peak.gaussian)
        return peak._replace(gaussian=exact.gaussian, log_mass=exact.log_mass)

    def _note_cubic(self, window: Survey, around: Gaussian, rows: int) -> None:
        """A window's quadratic misses at the archive's centre, row for row, as the archive's misses here."""
        miss = window.probed[0] - values_at(window.quadratics[0], self.centre[None])[0]
        cubic = abs(miss) * self.archive.weight / rows / max(self.travel(around), _REACHES[0]) ** 3
        self.errors = self.errors._replace(cubic=float(cubic))

    def _take(self, peak: Peak) -> None:
        self.gaussian, self.log_mass = peak.gaussian, peak.log_mass + self.errors.skew

    def _log_prior(self, points: Floats) -> Floats:
        given = self.given_share * self.given.log_density(points) if self.given else 0.0
        own = (1 - self.given_share) * self._space.log_prior(points) if self.given_share < 1 else 0.0
        return np.asarray(given + own)

    def _expand_prior(self, around: Gaussian) -> Floats:
        if self._gaussian_prior is None:
            return expand(self._log_prior, around)
        given = self.given_share * log_density_of(self.given) if self.given else 0.0
        return given + (1 - self.given_share) * self._gaussian_prior

    def _expand_archive(self, rough: Peak, generator: np.random.Generator, calibrate: bool) -> Peak:
        """Find the peak again from the archive itself, note what that corrected, and make room."""
        archive = self.archive
        half = generator.standard_normal((probe_count(self._likelihood) // 2, len(self._space)))
        probes, around, found = np.vstack([half, -half]), rough.gaussian, None

        def expand_about(gaussian: Gaussian) -> Floats:
            nonlocal around, found
            around, found = gaussian, archive.survey(gaussian, probes)
            return self._expand_prior(around) + found.quadratics[0] + archive.remainders[0]  # type: ignore[no-any-return]

        peak = climb(expand_about, around, _CLOSE_ENOUGH)
        assert found is not None
        if archive.thinned and (
            not peak.trusted or peak.gaussian.distances(rough.gaussian.mean[None])[0] > _LOST**2
        ):
            return self._fall_back_on(rough, probes, generator)
        points = around.from_standard(probes)
        exact = self._log_prior(points) + found.probed + values_at(archive.remainders[0], points)
        skew, variance = _excess_mass(exact - peak.log_mass, points, peak.gaussian, around)
        replicates = standardised(found.quadratics[1:] + archive.remainders[1:], peak.gaussian)
        self.replicates = replicates[:, 0, 0] + np.trace(replicates[:, 1:, 1:], axis1=1, axis2=2)
        # The slope of a replicate is the shift of the mode. The worst parameter's is about twice the typical.
        drift = 2 * math.sqrt(np.mean((2 * replicates[:, 0, 1:]) ** 2)) + (
            0 if peak.trusted else peak.distance
        )
        self.errors = self.errors._replace(skew=skew, variance=variance, drift=drift)
        if calibrate:
            self._adapt_reach(rough, peak)
        self.centre = around.mean
        if archive.fullness > 1:
            archive.thin(around, found, generator)
        return peak

    def _fall_back_on(self, rough: Peak, probes: Floats, generator: np.random.Generator) -> Peak:
        """Make the archive agree with the sum of the windows' quadratics, which always has a peak.

        A remainder need not bend down. Far from where it was made, it can lead Newton's method off for ever.
        """
        around, archive = rough.gaussian, self.archive
        found = archive.survey(around, probes)
        archive.remainders = -found.quadratics
        archive.remainders[0] += log_density_of(around, rough.log_mass) - self._expand_prior(around)
        if archive.fullness > 1:
            archive.thin(around, found, generator)
        self.settled_replicates, self.replicates = (
            self.settled_replicates + self.replicates,
            np.zeros(REPLICATES),
        )
        self.errors = self.errors._replace(lost=_LOST)
        self.centre = around.mean
        return rough

    def _adapt_reach(self, rough: Peak, peak: Peak) -> None:
        """A quadratic's error grows as the cube of the distance, and that of its slope as the square."""
        distance = max(self.travel(rough.gaussian), _REACHES[0])
        shift = float(np.abs((rough.gaussian.mean - peak.gaussian.mean) / peak.gaussian.sds).max())
        mass = abs(rough.log_mass - peak.log_mass)
        self.errors = self.errors._replace(distance=distance, shift=shift)
        excess = max((shift / _TOLERATED_SHIFT) ** (1 / 2), (mass / _TOLERATED_MASS) ** (1 / 3), 1e-9)
        self.reach = float(np.clip(min(distance / excess, 1.5 * self.reach), *_REACHES))


def _excess_mass(exact: Floats, points: Floats, laplace: Gaussian, drawn: Gaussian) -> tuple[float, float]:
    """Return the log of a posterior's mass over Laplace's, and its variance, from mirrored pairs of draws."""
    drawn_density = drawn.log_density(points)
    true, fitted = (
        np.exp(np.clip(each - drawn_density, -30, 30)).reshape(2, -1).mean(axis=0)
        for each in (exact, laplace.log_density(points))
    )
    # Laplace's own mass is known, which makes it a control variate.
    relative = true / true.mean() - fitted / fitted.mean()
    return math.log(true.mean() / fitted.mean()), float(relative.var(ddof=1) / len(relative))
