"""The static posterior, by filtering all the trades on fresh cells until the cells suit it.

This is what Scott and Zeng did by hand (§4). A stream says where to begin, and nothing else of it is used.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from streamfilter.models.fm.cells import MovingCells
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.lanes import WIDTH
from streamfilter.models.fm.lattice import standard_rule
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.posterior import LatticePosterior, marginals_of
from streamfilter.models.fm.quadrature import integrate
from streamfilter.models.fm.rows import Rows
from streamfilter.numerics.compile import Floats

_CELLS_PER_STREAMED_CELL, _MOST_CELLS, _ROUNDS = 4, 2048, 12


def log_likelihoods(
    settings: FmOptions,
    runs: Sequence[tuple[float, Rows]],
    reference: float,
    points: Floats,
    between_runs: Callable[[], None] = lambda: None,
) -> Floats:
    """Return the log likelihood at each of (points, coordinates), of runs that each have a tick size."""
    cells = -(-len(points) // WIDTH) * WIDTH
    values = settings.parameterisation().decode(points[np.arange(cells) % len(points)], reference)
    scoring, total, last_tick_size = ValueFilter(settings, cells), np.zeros(cells), 0.0
    for tick_size, rows in runs:
        if tick_size != last_tick_size:
            scoring.lay(values, reference, tick_size)
            scoring.restart()
        total, last_tick_size = total + scoring.score(rows), tick_size
        between_runs()
    return total[: len(points)]


def static_posterior(
    start: MovingCells, log_likelihood: Callable[[Floats], Floats], price: float
) -> tuple[LatticePosterior, float]:
    """Return the posterior, with its Gaussian stated at this price, and the error of its log evidence."""
    streamed_cells, axes = start.rule.points.shape
    rule = standard_rule(min(_CELLS_PER_STREAMED_CELL * streamed_cells, _MOST_CELLS), axes)
    found = integrate(
        rule, lambda at: log_likelihood(at) + start.prior.log_density(at), start.bell(), _ROUNDS
    )
    cells, gaussian = start.learned_at(found.points), start.as_prior_from(found.points, found.weights, price)
    marginals = marginals_of(cells, found.weights)
    return LatticePosterior(cells, found.weights, marginals, gaussian, found.log_total), found.error
