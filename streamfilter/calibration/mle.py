"""Maximum likelihood, with standard errors from the observed information."""

from __future__ import annotations

from functools import partial

import numpy as np

from streamfilter.calibration.checks import idle_parameters, listing, weaknesses
from streamfilter.calibration.modes import Peak, Surface, climb, posterior_peaks
from streamfilter.calibration.parts import Target
from streamfilter.calibration.results import Marginal, PartFit, TargetFit, gaussian_prior
from streamfilter.calibration.threads import Threads
from streamfilter.errors import InputError
from streamfilter.numerics.compile import Floats

_LEAST_FALL = 0.25  # of the log likelihood two standard errors away, where a parabola falls by 2
_REMEDY = "so maximum likelihood has no reliable answer; try the default method"


def _unbounded(surface: Surface, peak: Peak) -> list[int]:
    """Return the parameters in which the likelihood hardly falls away on one side."""
    covariance = peak.axes @ peak.axes.T
    steps = 2 * covariance / np.sqrt(covariance.diagonal())[:, None]
    highest = np.maximum(surface(peak.point + steps), surface(peak.point - steps))
    return np.flatnonzero(highest > peak.height - _LEAST_FALL).tolist()


def maximum_likelihood(part: Target, threads: Threads) -> TargetFit:
    """Return the estimates, or raise InputError if there is no interior maximum."""
    if found := weaknesses(part):
        raise InputError(f"{'; '.join(found)}, {_REMEDY}")
    space, idle = part.space, idle_parameters(part)

    def log_likelihood(points: Floats) -> Floats:
        # An idle coefficient does not touch the likelihood, and keeps its prior.
        standard = ((points - space.prior_mean) / space.prior_sd)[:, idle]
        return part.log_likelihood(points) - 0.5 * np.square(standard).sum(axis=1)  # type: ignore[no-any-return]

    surface = partial(threads.evaluate, log_likelihood)
    peak = max(
        (climb(surface, start) for start in posterior_peaks(part, threads)), key=lambda each: each.height
    )
    loose = _unbounded(surface, peak)
    if loose or not peak.settled:
        where = f" in {listing([part.names[index] for index in loose])}" if loose else ""
        raise InputError(f"the likelihood of {part.title} has no clear peak{where}, {_REMEDY}")
    values, nudges = space.natural(peak.point[None])[0], 1e-4 * peak.axes.T
    slopes = (space.natural(peak.point + nudges) - space.natural(peak.point - nudges)) / 2e-4
    errors = np.sqrt(np.square(slopes).sum(axis=0))
    parameters = dict(zip(part.names, map(Marginal.normal, values.tolist(), errors.tolist()), strict=True))
    summary = PartFit("mle", len(part.observations.design), log_likelihood=peak.height)
    return TargetFit(
        summary, parameters, gaussian_prior(part.names, peak.point, peak.axes @ peak.axes.T), [], {}
    )
