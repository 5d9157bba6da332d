"""FM's static posterior on a plain even grid, with every trade filtered at every point.

A stream says where the grid starts and what its steps are. It then spreads point by point, in every
direction, until the density is negligible. Nothing is interpolated, moved or forgotten.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from streamfilter.messages import Posterior
from streamfilter.models.fm.static import log_likelihoods

_NEGLIGIBLE = 7.0  # nats below the highest point, from where the grid spreads no further


class GridPosterior(NamedTuple):
    """The log evidence, and each parameter's mean and sd."""

    log_evidence: float
    parameters: dict[str, Posterior]
    points: int


def grid_posterior(model: Any, step: float) -> GridPosterior:
    """Return the posterior of the trades that an `FmModel` has kept, which must be all of them.

    The grid's `step` is in the sds of that model's posterior.
    """
    cells, history = model.cells, model._corrector.history
    if history.weighted_trades != model._scalars["seen"]:
        raise ValueError("the model has forgotten trades")
    runs = [(cells.tick_size, history.block(index)) for index in range(history.closed_blocks + 1)]
    frame = cells.posterior()
    size = len(frame.mean)
    moves = np.vstack([np.eye(size, dtype=int), -np.eye(size, dtype=int)])
    heights: dict[tuple[int, ...], float] = {}
    places = [(0,) * size]
    while places:
        points = frame.from_standard(step * np.array(places))
        found = log_likelihoods(model._settings, runs, cells.reference, points) + cells.prior.log_density(
            points
        )
        heights.update(zip(places, found.tolist(), strict=True))
        high = np.array(places)[found > max(heights.values()) - _NEGLIGIBLE]
        places = sorted(set(map(tuple, (high[:, None] + moves).reshape(-1, size).tolist())) - heights.keys())
    log_total = float(special.logsumexp(list(heights.values())))
    weights, parameters = np.exp(np.array(list(heights.values())) - log_total), {}
    for name, values in cells.learned_at(frame.from_standard(step * np.array(list(heights)))).items():
        mean = weights @ values
        parameters[name] = Posterior(mean, math.sqrt(weights @ (values - mean) ** 2))
    log_volume = np.linalg.slogdet(step * frame.axes)[1]
    return GridPosterior(log_total + float(log_volume), parameters, len(heights))
