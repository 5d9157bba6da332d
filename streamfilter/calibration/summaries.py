"""From draws to a table, with ArviZ's rank-normalised R-hat and ESS (Vehtari and others 2021)."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.calibration.checks import listing
from streamfilter.calibration.methods import DEFAULT, Sample
from streamfilter.calibration.parts import Target
from streamfilter.calibration.results import INTERVAL, Marginal, PartFit, TargetFit, arviz, gaussian_prior
from streamfilter.numerics.compile import Floats

# Beyond the first pair a fit is not trusted; beyond the second it is rough.
WORST_RHAT, LEAST_ESS = 1.05, 100
_GOOD_RHAT, _GOOD_ESS = 1.02, 400
_NOISY_EVIDENCE = 0.5


def _marginal(draws: Floats, worth: float) -> Marginal:
    with np.errstate(all="ignore"):
        ess, rhat = float(arviz.ess(draws)), float(arviz.rhat(draws))
    if not (math.isfinite(ess + rhat) and np.ptp(draws, axis=1).all()):  # a chain never moved
        ess, rhat = 1.0, 99.0
    lower, upper = np.quantile(draws, INTERVAL).tolist()
    return Marginal(float(draws.mean()), float(draws.std(ddof=1)), lower, upper, min(ess, worth), rhat)


def falls_short(marginal: Marginal, rhat: float = WORST_RHAT, ess: float = LEAST_ESS) -> bool:
    """Return whether a parameter's chains miss these marks."""
    return (marginal.rhat or 1.0) > rhat or (marginal.ess or math.inf) < ess


def _diagnosis(parameters: dict[str, Marginal], rhat: float, ess: float) -> str:
    poor = {name: each for name, each in parameters.items() if falls_short(each, rhat, ess)}
    if not poor:
        return ""
    worst, least = max(each.rhat or 0 for each in poor.values()), min(each.ess or 0 for each in poor.values())
    return f"{listing(list(poor))} (R-hat up to {worst:.2f}, ESS down to {least:.0f})"


def summarise(part: Target, method: str, sample: Sample) -> TargetFit:
    """Return a part's table and prior, or the reason not to trust it."""
    draws = {name: sample.values[:, :, index] for index, name in enumerate(part.names)}
    parameters = {name: _marginal(each, sample.worth) for name, each in draws.items()}
    count, remedy = len(part.observations.design), "run more iterations"
    if poor := _diagnosis(parameters, WORST_RHAT, LEAST_ESS):
        remedy += " or try the method ibis" if method == DEFAULT else f" or try the method {DEFAULT}"
        warning = f"the chains disagree or have barely moved on {poor}. Do not use these numbers: {remedy}"
        return TargetFit(PartFit(method, count), parameters, None, [warning], draws, converged=False)
    warnings = []
    if rough := _diagnosis(parameters, _GOOD_RHAT, _GOOD_ESS):
        warnings.append(f"the chains are short for {rough}, whose intervals are rough: {remedy}")
    if sample.evidence.error > _NOISY_EVIDENCE:
        warnings.append(
            f"the log evidence of {part.title} has a standard error of {sample.evidence.error:.1f}"
        )
    points = part.space.unconstrained(sample.values.reshape(-1, len(part.space)))
    prior = gaussian_prior(part.names, points.mean(axis=0), np.atleast_2d(np.cov(points.T)))
    return TargetFit(PartFit(method, count, *sample.evidence), parameters, prior, warnings, draws)
