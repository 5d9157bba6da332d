"""FM's batch posterior comes from running its filter over all the trades (Scott and Zeng, §4)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from msgspec import structs

from streamfilter.calibration.results import INTERVAL, Marginal, PartFit, TargetFit
from streamfilter.calibration.threads import Threads
from streamfilter.models.base import Context
from streamfilter.models.fm import FmModel, FmSettings
from streamfilter.models.fm.cells import MovingCells
from streamfilter.models.fm.posterior import means_and_sds
from streamfilter.models.fm.rows import Rows
from streamfilter.models.fm.static import log_likelihoods, static_posterior
from streamfilter.numerics.compile import Floats
from streamfilter.tape.trades import Trades

METHOD = "lattice"
_RUN = 4096
_CROWDED_EDGE, _CROWDED_CELL = 0.05, 0.9
_TRADES_PER_PARAMETER = 50
_TOLERATED_ERROR = 0.5  # of the log evidence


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


def _stream(model: FmModel, runs: Sequence[Trades], threads: Threads) -> list[tuple[float, Rows]]:
    """Update the model, and return the trades in short runs, each with its tick size."""
    threads.begin("filtering", sum(map(len, runs)))
    found = []
    for run in runs:
        for start in range(0, len(run), _RUN):
            rows = model.written(run.between(start, min(start + _RUN, len(run))))
            found.append((run.tick_size, rows))
            threads.advance(len(rows))
    return found


def lattice_posterior(
    settings: FmSettings, context: Context, runs: Sequence[Trades], threads: Threads
) -> TargetFit:
    """Return the static posterior, with its marginals. On the user's lattice it is the stream's."""
    model, count = FmModel(settings, context), sum(map(len, runs))
    rows, cells = _stream(model, runs, threads), model.cells
    posterior, error = model.posterior(), 0.0
    if isinstance(cells, MovingCells):

        def log_likelihood(points: Floats) -> Floats:
            threads.begin("filtering again", len(points))
            return threads.evaluate(
                lambda some: log_likelihoods(
                    settings, rows, cells.reference, some, lambda: threads.advance(0)
                ),
                points,
            )

        price = max(float(runs[-1].price[-1]), runs[-1].tick_size)
        posterior, error = static_posterior(cells, log_likelihood, price)
    moments = model.completed(means_and_sds(posterior.cells, posterior.weights))
    parameters = {name: Marginal.normal(each.mean, each.sd) for name, each in moments.items()}
    for name, (values, probabilities) in posterior.marginals.items():
        parameters[name] = _with_marginal(parameters[name], values, probabilities)
    warnings = [_objection(name, posterior.marginals[name][1]) for name in settings.lattice]
    if error > _TOLERATED_ERROR:
        warnings.append("the cells did not settle on the posterior. Do not use these numbers: raise `cells`")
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
    if len({run.tick_size for run in runs}) > 1:
        warnings.append("the tick size changes, and rho is in ticks; fit the trades on each grid apart")
    if model.rivals:
        error = math.hypot(error, model.rivals.missing_evidence)
        if (elsewhere := 1 - model.rivals.weights[0]) > _CROWDED_EDGE:
            warnings.append(
                f"about {elsewhere:.0%} of the posterior is on other peaks, since the volatility has seldom "
                "switched; the means and sds include them, but the intervals and the prior do not"
            )
    summary = PartFit(METHOD, count, posterior.log_evidence, error or None, evidence_method=METHOD)
    return TargetFit(summary, parameters, posterior.gaussian, warnings, {})
