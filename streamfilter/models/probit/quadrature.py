"""A deterministic filter for AOP: Gauss-Legendre nodes on the observed interval.

The latent rows are the nodes, their probabilities, and the mean and variance of y*. An interval that is
unbounded, or much wider than y* can range, is cut where the predicted density has died away.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from streamfilter.inference import likelihood as loops
from streamfilter.inference.likelihood import LEADING, Books, Cloud, Feed, Product, assign, fill
from streamfilter.models.probit.static import (
    LIKELIHOOD,
    LOWER,
    MEAN,
    OWN_WORK,
    PERSISTENCE,
    REGRESSION,
    UPPER,
    VARIANCE,
    ProbitLikelihood,
    observed_interval,
    predict,
)
from streamfilter.numerics.compile import Singles, kernel, subroutine
from streamfilter.numerics.elementary import (
    HALF,
    ONE,
    TINY,
    ZERO,
    at_least,
    at_most,
    clip,
    exp,
    f32,
    normal_interval,
)

NODES = 12
_PLACES, _WEIGHTS = (each.astype(np.float32) for each in np.polynomial.legendre.leggauss(NODES))
_START_PLACES, _START_WEIGHTS = (
    each.astype(np.float32) for each in np.polynomial.hermite_e.hermegauss(NODES)
)
_START_WEIGHTS /= _START_WEIGHTS.sum()
_REACH = f32(4.5)  # sds
_TOTAL, _NEW_NODES, _NEW_MASSES = OWN_WORK, OWN_WORK + 1, OWN_WORK + 1 + NODES


@subroutine
def _restart(cloud: Cloud) -> None:
    latent = cloud.latent
    for node in range(NODES):
        fill(np.float64(_START_PLACES[node]), latent[node])
        fill(np.float64(_START_WEIGHTS[node]), latent[NODES + node])
    fill(0.0, latent[MEAN])
    fill(1.0, latent[VARIANCE])


@subroutine
def _weigh(latent: Singles, persistence: Singles, work: Singles) -> None:
    chances, lowers, uppers = work[LIKELIHOOD], work[LOWER], work[UPPER]
    fill(0.0, chances)
    for node in range(NODES):
        for lane in range(len(chances)):
            carried = persistence[lane] * latent[node, lane]
            chances[lane] += latent[NODES + node, lane] * normal_interval(
                lowers[lane] - carried, uppers[lane] - carried
            )


@subroutine
def _narrow(latent: Singles, persistence: Singles, lowers: Singles, uppers: Singles) -> None:
    """Cut the interval where the density is a small share of its greatest within it."""
    for lane in range(len(lowers)):
        centre = persistence[lane] * latent[MEAN, lane]
        variance = ONE + persistence[lane] * persistence[lane] * latent[VARIANCE, lane]
        outside = at_most(at_least(centre, lowers[lane]), uppers[lane]) - centre
        reach = np.sqrt(outside * outside + _REACH * _REACH * variance)
        lowers[lane], uppers[lane] = (
            at_least(lowers[lane], centre - reach),
            at_most(uppers[lane], centre + reach),
        )


@subroutine
def _place_nodes(latent: Singles, persistence: Singles, work: Singles) -> None:
    lowers, uppers, totals = work[LOWER], work[UPPER], work[_TOTAL]
    fill(0.0, totals)
    for node in range(NODES):
        places, masses, share = (
            work[_NEW_NODES + node],
            work[_NEW_MASSES + node],
            HALF * (ONE + _PLACES[node]),
        )
        for lane in range(len(places)):
            places[lane], masses[lane] = lowers[lane] + share * (uppers[lane] - lowers[lane]), TINY
        for old in range(NODES):
            for lane in range(len(places)):
                noise = places[lane] - persistence[lane] * latent[old, lane]
                density = _WEIGHTS[node] * exp(-at_most(HALF * noise * noise, f32(50)))
                masses[lane] += latent[NODES + old, lane] * density
        for lane in range(len(places)):
            totals[lane] += masses[lane]


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    table, latent, work, _ = cloud
    persistence, means, variances = (
        table[1 + len(row) - LEADING + PERSISTENCE],
        latent[MEAN],
        latent[VARIANCE],
    )
    observed_interval(cloud, row)
    _weigh(latent, persistence, work)
    _narrow(latent, persistence, work[LOWER], work[UPPER])
    _place_nodes(latent, persistence, work)
    fill(0.0, means)
    fill(0.0, variances)
    for node in range(NODES):
        places, masses = work[_NEW_NODES + node], work[_NEW_MASSES + node]
        for lane in range(len(means)):
            places[lane] = clip(places[lane] + work[REGRESSION, lane], f32(1e4))
            masses[lane] = at_least(masses[lane] / work[_TOTAL, lane], f32(1e-12))
        assign(places, latent[node])
        assign(masses, latent[NODES + node])
        for lane in range(len(means)):
            means[lane] += masses[lane] * places[lane]
    for node in range(NODES):
        for lane in range(len(means)):
            distance = latent[node, lane] - means[lane]
            variances[lane] += at_least(latent[NODES + node, lane] * distance * distance, ZERO)


@kernel
def _sweep(cloud: Cloud, rows: Singles, span: Any, product: Product) -> None:
    loops.sweep(_restart, _step, cloud, rows, span, product)


@kernel
def _follow(cloud: Cloud, feed: Feed, books: Books) -> bool:
    return loops.follow(_restart, _step, predict, cloud, feed, books)


class QuadratureLikelihood(ProbitLikelihood):
    """AOP's likelihood without Monte Carlo noise."""

    burn_in = 32
    latent_rows = 2 * NODES + 2
    work_rows = _NEW_MASSES + NODES
    sweep_kernel = staticmethod(_sweep)
    follow_kernel = staticmethod(_follow)
