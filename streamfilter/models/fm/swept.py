"""The posterior that a sweep's surface gives, and how far it may be off."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.fm.lattice import standard_rule
from streamfilter.models.fm.quadrature import Bell, Quadrature, integrate
from streamfilter.models.fm.sweep import Sweep
from streamfilter.numerics.compile import Floats

_POINTS, _PROBES, _ROUNDS = 256, 64, 12
_TOLERATED_EVIDENCE, _TOLERATED_MEAN = 0.5, 0.15
_SURE_RADIUS = 1.5  # in a sweep's sds. Beyond it, kriging understates its errors on real trades in proportion
_EDGE = 3.5  # in the same sds, beyond which there is hardly a cell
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


class SweptPosterior(NamedTuple):
    """What a surface says of the posterior."""

    found: Quadrature
    log_density: Callable[[Floats], Floats]  # unnormalised, at (points, coordinates)
    errors: SweepErrors


def _contrasts(sample: Floats) -> Floats:
    """Return the weights that give a function's mean over a sample, and its slope for each axis's sd."""
    standard = (sample - sample.mean(axis=0)) / (sample.std(axis=0) + 1e-12)
    return np.vstack([np.ones(len(sample)), standard.T]) / len(sample)


class SweptDensity:
    """The density `earlier` times the likelihood of a sweep's blocks, each raised to its weight."""

    def __init__(self, sweep: Sweep, weights: Floats, earlier: Gaussian) -> None:
        self._sweep, self._earlier, self._surface = sweep, earlier, sweep.surface
        self._fitted, self._axes = self._surface.fit(weights @ sweep.scores), len(earlier.mean)

    def _heights(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the log likelihood and the sd of its error. A polynomial may soar beyond the cells."""
        at = self._sweep.standardise(points)
        within = at.clip(-_EDGE, _EDGE)
        heights, sds = self._surface.heights(self._fitted, within)
        return heights, sds + np.square(at - within).sum(axis=1)

    def _errors(self, sample: Floats) -> SweepErrors:
        at = self._sweep.standardise(sample)
        errors = self._surface.errors(self._fitted, at, _contrasts(sample))
        errors *= max(1.0, float(np.linalg.norm(at.mean(axis=0))) / _SURE_RADIUS)
        return SweepErrors(float(errors[0]), float(errors[1:].max()))

    def _sample(self, bell: Bell) -> Floats:
        return bell.lay(standard_rule(_PROBES, self._axes))[0]

    def errors_at(self, bell: Bell) -> SweepErrors:
        """Return the errors that the surface would put into this posterior."""
        return self._errors(self._sample(bell))

    def read(self, start: Bell, rounds: int = _ROUNDS) -> SweptPosterior:
        """Search for the posterior from `start`."""
        usual = 1 + 2 * float(np.median(self._heights(self._sample(start))[1]))

        def penalties(sds: Floats) -> Floats:
            # A surface may rise where it knows nothing, and must not draw the search there.
            return _PESSIMISM * np.maximum(sds - usual, 0)

        def log_density(points: Floats) -> Floats:
            heights, sds = self._heights(points)
            return heights - penalties(sds) + self._earlier.log_density(points)

        found = integrate(standard_rule(_POINTS, self._axes), log_density, start, rounds)
        sample = found.points[np.searchsorted(np.cumsum(found.weights), (np.arange(_PROBES) + 0.5) / _PROBES)]
        penalty, *pulls = _contrasts(sample) @ penalties(self._heights(sample)[1])
        pull = float(np.abs(pulls).max())
        errors = self._errors(sample).plus(SweepErrors(found.error, found.error))
        errors = errors.plus(SweepErrors(float(penalty) + pull**2 / 2, pull))
        return SweptPosterior(found, log_density, errors)
