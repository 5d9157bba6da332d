"""The posterior that a sweep's surface gives, and how far it may be off."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.cells import MovingCells
from streamfilter.models.fm.history import History
from streamfilter.models.fm.lattice import Rule, default_cells, standard_rule
from streamfilter.models.fm.quadrature import Bell, Quadrature, integrate
from streamfilter.models.fm.surface import Estimate
from streamfilter.models.fm.sweep import CELLS_PER_SURFACE, Sweep
from streamfilter.numerics.compile import Floats

USELESS = 60.0  # the doubt from which a reading is never taken
_PROBES, _SEARCHING_CELLS, _ROUNDS, _EXACT_ROUNDS = 64, 256, 6, 2
FOUND_ESS, _SERVING_ESS, _GOOD_ESS = 0.1, 0.35, 0.65
_TOLERATED_EVIDENCE, _TOLERATED_MEAN = 0.4, 0.06
_SURE_RADIUS = 1.5  # in a sweep's sds. Beyond it, kriging understates its errors on real trades in proportion
_LAST_CELLS, _EDGE = 3.3, 4.5  # in the same sds: where the cells end, and where the surface does
_PESSIMISM = 3.0  # sds by which the surface is lowered where it is unusually unsure


class SweepErrors(NamedTuple):
    """One sd of numerical error."""

    evidence: float  # in the log evidence
    mean: float  # in the worst mean, in posterior sds

    @property
    def doubt(self) -> float:
        """The errors as a multiple of what is tolerated."""
        return max(self.evidence / _TOLERATED_EVIDENCE, self.mean / _TOLERATED_MEAN)

    def plus(self, other: SweepErrors) -> SweepErrors:
        """Return the errors with independent ones added."""
        return SweepErrors(math.hypot(self.evidence, other.evidence), math.hypot(self.mean, other.mean))


class Reading(NamedTuple):
    """What a density says of the posterior."""

    found: Quadrature
    errors: SweepErrors  # of the surface, without those of the quadrature
    doubt: float  # theirs, or without bound if the posterior was not found on the surface


class ExactDensity(NamedTuple):
    """The density `earlier` times the likelihood of a history so short that each point can filter it all."""

    idle: Sweep
    history: History
    earlier: Gaussian
    cells: MovingCells

    def log_density(self, points: Floats) -> Floats:
        """Return it at each of (points, coordinates)."""
        sweep, heights = self.idle, []
        for some in points.reshape(-1, sweep.cells, points.shape[1]):
            sweep.points = some
            sweep.lay(self.cells.reference, self.cells.tick_size)
            sweep.advance(self.history, self.history.trades + 1)
            heights.append(self.history.weights @ sweep.scores)
            sweep.stop()
        log_densities: Floats = np.concatenate(heights) + self.earlier.log_density(points)
        return log_densities

    def read(self, rule: Rule, bell: Bell, rounds: int = 1) -> Reading:
        """Lay the rule on a bell, and again on what it finds."""
        return Reading(integrate(rule, self.log_density, bell, rounds), SweepErrors(0.0, 0.0), 0.0)

    def find(self, rule: Rule, start: Bell, fresh: bool = True) -> Reading:
        """Lay the rule on the posterior, which is searched for from `start`."""
        return self.read(rule, start, _EXACT_ROUNDS)


class SweptDensity:
    """The same density, by the surface through a sweep's cells."""

    def __init__(self, sweep: Sweep, weights: Floats, earlier: Gaussian) -> None:
        self._sweep, self._earlier = sweep, earlier
        heights = (weights @ sweep.scores).reshape(len(sweep.surfaces), -1)
        self._fits = [surface.fit(own) for surface, own in zip(sweep.surfaces, heights, strict=True)]
        self._usual_sd = 0.0
        self._latest: tuple[Floats, list[Estimate], Floats]

    def log_density(self, points: Floats) -> Floats:
        """Return it at each of (points, coordinates)."""
        # A polynomial may soar beyond the cells. Where it knows nothing, it must not draw the search.
        at = self._sweep.standardise(points)
        within = np.maximum(np.minimum(at, _EDGE), -_EDGE)
        estimates = [fit.at(within) for fit in self._fits]
        share = 1 / len(estimates)
        sds = share * np.sqrt(sum(each.variances for each in estimates)) + np.square(at - within).sum(axis=1)
        self._usual_sd = self._usual_sd or 1 + 2 * float(np.sort(sds)[len(sds) // 2])
        penalties = _PESSIMISM * np.maximum(sds - self._usual_sd, 0)
        self._latest = at, estimates, penalties
        heights: Floats = share * sum(each.heights for each in estimates) - penalties
        return heights + self._earlier.log_density(points)

    def read(self, rule: Rule, bell: Bell, rounds: int = 1) -> Reading:
        """Lay the rule on a bell, and again on what it finds."""
        found = integrate(rule, self.log_density, bell, rounds)
        errors = self._errors(found.points, found.weights)
        return Reading(found, errors, errors.doubt if found.ess > FOUND_ESS else math.inf)

    def find(self, rule: Rule, start: Bell, fresh: bool) -> Reading:
        """Lay the rule on the posterior. If that is far off or of an odd shape, more cells find it.

        More is asked of a `fresh` start than of one that the posterior has had time to leave.
        """
        reading = self.read(rule, start)
        if reading.found.ess > (_GOOD_ESS if fresh else _SERVING_ESS) or reading.errors.doubt > USELESS:
            return reading
        cells, axes = rule.points.shape
        finer = standard_rule(max(cells, _SEARCHING_CELLS), axes)
        search = integrate(finer, self.log_density, reading.found.next_bell(), _ROUNDS)
        return self.read(rule, search.next_bell())

    def upper_bound(self, point: Floats) -> float:
        """Return a height that the log density at this point hardly exceeds."""
        self._usual_sd = 0.0  # which a lone point then sets to 1 and two of its sds
        height, self._usual_sd = float(self.log_density(point[None])[0]) + self._usual_sd, 0.0
        return height

    def errors_at(self, rule: Rule, bell: Bell) -> SweepErrors:
        """Return the errors that the surface would put into this posterior."""
        self.log_density(points := bell.lay(rule)[0])
        return self._errors(points, rule.weights)

    def _errors(self, points: Floats, weights: Floats) -> SweepErrors:
        (at, estimates, penalties), some = self._latest, slice(None, None, len(points) // _PROBES)
        weights, points = weights[some] / weights[some].sum(), points[some]
        # The weights that give a function's mean over the posterior, and its slope for each axis's sd.
        centred = points - weights @ points
        sums = np.vstack([weights, (centred / np.sqrt(weights @ np.square(centred) + 1e-24)).T * weights])
        errors = np.sqrt(sum(each.variances_of(sums, some) for each in estimates)) / len(estimates)
        centre = (weights @ at[some]).tolist()
        errors *= max(1.0, math.hypot(*centre) / _SURE_RADIUS)
        # A peak beyond the cells may be only where the surface stops rising.
        errors += max(max(map(abs, centre)) - _LAST_CELLS, 0.0)
        (error, *slope_errors), (penalty, *pulls) = errors.tolist(), (sums @ penalties[some]).tolist()
        # On real trades, cells beyond the usual number make the evidence surer than kriging says.
        error *= min(default_cells(at.shape[1]) / min(self._sweep.cells, CELLS_PER_SURFACE), 1.0)
        pull = max(map(abs, pulls))
        return SweepErrors(error, max(slope_errors)).plus(SweepErrors(penalty + pull * pull / 2, pull))
