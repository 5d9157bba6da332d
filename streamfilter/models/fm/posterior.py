"""The parameters' posterior as weighted cells, and its summaries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streamfilter.messages import Posterior
from streamfilter.models.base import FittedPrior
from streamfilter.numerics.compile import Floats


class LatticePosterior(NamedTuple):
    """The posterior of the learned parameters."""

    cells: dict[str, Floats]  # each parameter's value in each cell
    weights: Floats  # of the cells
    marginals: dict[str, tuple[Floats, Floats]]  # each parameter's values, rising, and their probabilities
    gaussian: FittedPrior | None  # a prior for a stream that starts near the last price
    log_evidence: float


def marginals_of(cells: dict[str, Floats], weights: Floats) -> dict[str, tuple[Floats, Floats]]:
    """Return each parameter's distinct values and their probabilities."""
    marginals = {}
    for name, own in cells.items():
        values, index = np.unique(own, return_inverse=True)
        marginals[name] = values, np.bincount(index, weights).astype(float)
    return marginals


def means_and_sds(cells: dict[str, Floats], weights: Floats) -> dict[str, Posterior]:
    """Return each parameter's mean and sd."""
    values = np.array(list(cells.values())).reshape(-1, len(weights))
    means = (values * weights).sum(axis=1)
    sds = np.sqrt(((values - means[:, None]) ** 2 * weights).sum(axis=1))
    return dict(zip(cells, map(Posterior, means.tolist(), sds.tolist()), strict=True))
