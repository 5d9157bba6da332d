"""The peaks of a posterior or a likelihood, and their curvature.

The stream's kernels evaluate many parameter values in one pass, so derivatives are central differences.
They are taken along the axes of the last curvature, in steps that are a fraction of a standard deviation
and so far above the kernels' single-precision noise. SciPy's BFGS climbs in those same axes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from streamfilter.calibration.parts import Target
from streamfilter.calibration.threads import Threads
from streamfilter.inference.gaussian import Gaussian
from streamfilter.numerics.compile import Floats

Surface = Callable[[Floats], Floats]

_FIRST_ROWS, _GROWTH = 3000, 6  # a peak is found on few rows, and followed as they grow
_SLOPE_STEP, _BEND_STEP = 0.05, 0.3  # sds
_ROUNDS = 8
_HOPELESS = 100.0  # how far below the best a peak is no longer followed
_CLIFF = 1e3  # what a step out of the prior's range costs
_PERSISTENCE_STARTS = (-2.0, 3.5)  # logits of φ: its posterior can have a peak on each side of zero


class Peak(NamedTuple):
    """A local maximum. `axes @ axes.T` is the inverse of the curvature there."""

    point: Floats
    axes: Floats
    height: float
    settled: bool = False  # whether the surface is level there, and bends down in every direction

    @property
    def gaussian(self) -> Gaussian:
        """The Laplace approximation."""
        # A QR factorisation keeps the digits that forming the precision would lose.
        upper = np.linalg.qr(np.linalg.inv(self.axes)).R
        return Gaussian(self.point, np.ascontiguousarray(upper.T * np.sign(upper.diagonal())))

    @property
    def log_mass(self) -> float:
        """The log of the volume under the peak, up to a constant."""
        return self.height + float(np.linalg.slogdet(self.axes)[1])


def _around(surface: Surface, point: Floats, steps: Floats) -> tuple[float, Floats, Floats]:
    """Return the height at the point, and the rise at each step forwards and backwards."""
    heights = surface(np.vstack([point, point + steps, point - steps]))
    if not np.isfinite(heights[0]):
        return -np.inf, np.zeros(len(steps)), np.zeros(len(steps))
    rises = np.where(np.isfinite(heights), heights - heights[0], -_CLIFF)
    return float(heights[0]), rises[1 : 1 + len(steps)], rises[1 + len(steps) :]


def _reshape(surface: Surface, peak: Peak) -> Peak:
    """Measure the curvature, and turn and stretch the axes to match it."""
    size = len(peak.point)
    rows, columns = np.triu_indices(size, 1)
    steps = np.vstack([np.eye(size), np.eye(size)[rows] + np.eye(size)[columns]])
    height, forwards, backwards = _around(surface, peak.point, _BEND_STEP * steps @ peak.axes.T)
    bends = -(forwards + backwards) / _BEND_STEP**2
    curvature = np.diag(bends[:size])
    curvature[rows, columns] = curvature[columns, rows] = (bends[size:] - bends[rows] - bends[columns]) / 2
    spectrum, turn = np.linalg.eigh(curvature)
    settled = peak.settled and spectrum[0] > 0.4 and spectrum[-1] < 2.5
    return Peak(peak.point, peak.axes @ turn / np.sqrt(np.abs(spectrum).clip(0.03, 1e4)), height, settled)


def _ascend(surface: Surface, peak: Peak) -> Peak:
    def depth(offset: Floats) -> tuple[float, Floats]:
        point = peak.point + peak.axes @ offset
        height, forwards, backwards = _around(surface, point, _SLOPE_STEP * peak.axes.T)
        return min(peak.height - height, 1e12), (backwards - forwards) / (2 * _SLOPE_STEP)

    options = {"gtol": 0.01, "maxiter": 40}
    found = minimize(depth, np.zeros(len(peak.point)), jac=True, method="BFGS", options=options)
    level = bool(np.abs(found.jac).max() < 0.1)
    return Peak(peak.point + peak.axes @ found.x, peak.axes, peak.height - found.fun, level)


def climb(surface: Surface, start: Peak) -> Peak:
    """Return the peak above a starting point, whose axes are a guess at its scale."""
    peak = start._replace(height=float(surface(start.point[None])[0]))
    for _ in range(_ROUNDS):
        peak = _reshape(surface, _ascend(surface, peak))
        if peak.settled:
            break
    return peak


def _starts(part: Target, surface: Surface) -> list[Peak]:
    if part.fitted:
        return [Peak(part.fitted.mean, np.linalg.inv(part.fitted.root).T.astype(float), 0.0)]
    space = part.space
    # The centre of a very vague prior can be absurd.
    centres = np.array([space.prior_mean.clip(-reach, reach) for reach in (np.inf, 2.0, 1.0, 0.3)])
    is_gap = np.array([each.ordered for each in space.parameters])
    is_scale = np.array([each.lower == 0 and not each.ordered for each in space.parameters])
    shrinkings = np.array([gaps * is_gap + scales * is_scale for gaps in (0, 1.5) for scales in (0, 2, 4)])
    centres = (centres[:, None] - shrinkings).reshape(-1, len(space))
    points = [centres[surface(centres).argmax()]]
    if "phi" in space.names and part.family != "probit":
        is_phi = np.array(space.names) == "phi"
        points += [np.where(is_phi, start, points[0]) for start in _PERSISTENCE_STARTS]
    spreads = np.ones(len(space))
    design = part.observations.design
    if len(design):
        spreads[: design.shape[1]] = np.sqrt(np.square(design).mean(axis=0)).clip(min=1)
    axes = np.diag(np.minimum(space.prior_sd, 0.1 / spreads))
    return [_reshape(surface, Peak(point, axes, 0.0)) for point in points]


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda each: -each.height):
        hopeless = kept and peak.height < kept[0].height - _HOPELESS
        if not hopeless and all(other.gaussian.distances(peak.point[None])[0] > 1 for other in kept):
            kept.append(peak)
    return kept


def posterior_peaks(part: Target, threads: Threads) -> list[Peak]:
    """Return the peaks that hold any of the posterior's mass, the weightiest first."""
    threads.begin("finding the mode")
    counts = [len(part.rows)]
    while counts[0] > 2 * _FIRST_ROWS:
        counts.insert(0, max(counts[0] // _GROWTH, _FIRST_ROWS))
    peaks: list[Peak] = []
    for before, count in zip([counts[0], *counts], counts, strict=False):
        surface = partial(threads.evaluate, replace(part, rows=part.rows[:count]).log_posterior)
        narrowed = [peak._replace(axes=peak.axes * (before / count) ** 0.5) for peak in peaks]
        peaks = _distinct([climb(surface, start) for start in narrowed or _starts(part, surface)])
    peaks.sort(key=lambda peak: -peak.log_mass)
    return [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - 12]
