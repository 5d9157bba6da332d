"""FM's batch posterior is that of its own lattice filter, run with no forgetting (Scott and Zeng, §4)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from msgspec import structs

from streamfilter.calibration.results import INTERVAL, Marginal, PartFit, TargetFit
from streamfilter.calibration.threads import Threads
from streamfilter.models.base import Context
from streamfilter.models.fm import FmModel, FmSettings
from streamfilter.numerics.compile import Floats
from streamfilter.tape.trades import Trades

METHOD = "lattice"
_RUN = 4096
_CROWDED_EDGE, _CROWDED_CELL = 0.05, 0.9
_TRADES_PER_PARAMETER = 50


def _with_marginal(summary: Marginal, values: Floats, probabilities: Floats) -> Marginal:
    lower, upper = np.interp(INTERVAL, np.cumsum(probabilities) - probabilities / 2, values).tolist()
    return structs.replace(
        summary, lower=lower, upper=upper, values=values.tolist(), probabilities=probabilities.tolist()
    )


def _objection(name: str, probabilities: Floats) -> str:
    """Return why a lattice of the user's own does not show a parameter's posterior, if it does not."""
    if len(probabilities) == 1:
        return ""
    if max(probabilities[0], probabilities[-1]) > _CROWDED_EDGE:
        return f"the posterior of {name} reaches the edge of your lattice. Do not use these numbers: widen it"
    if probabilities.max() > _CROWDED_CELL:
        return f"the posterior of {name} is on one value of your lattice. Do not use its sd: refine it"
    return ""


def lattice_posterior(
    settings: FmSettings, context: Context, runs: Sequence[Trades], threads: Threads
) -> TargetFit:
    """Run the filter over the trades, and return its posterior with each parameter's marginal."""
    model, count = FmModel(settings, context), sum(map(len, runs))
    threads.begin("filtering", count)
    for run in runs:
        for start in range(0, len(run), _RUN):
            threads.advance(len(model.update(run.between(start, min(start + _RUN, len(run)))).log_predictive))
    posterior = model.posterior()
    parameters = {name: Marginal.normal(each.mean, each.sd) for name, each in model.parameters().items()}
    for name, (values, probabilities) in posterior.marginals.items():
        parameters[name] = _with_marginal(parameters[name], values, probabilities)
    warnings = [_objection(name, posterior.marginals[name][1]) for name in settings.lattice]
    if any(warnings):
        return TargetFit(
            PartFit(METHOD, count), parameters, None, [each for each in warnings if each], {}, converged=False
        )
    warnings = []
    if count < _TRADES_PER_PARAMETER * len(parameters):
        warnings.append(f"too little data: {count:,} trades for {len(parameters)} parameters")
    if not any(run.change.any() for run in runs):
        warnings.append("the price never moves")
    warnings = [f"{each}; the estimates lean on the prior" for each in warnings]
    summary = PartFit(METHOD, count, posterior.log_evidence, evidence_method=METHOD)
    return TargetFit(summary, parameters, posterior.gaussian, warnings, {})
