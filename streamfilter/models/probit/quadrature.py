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
from streamfilter.models.probit.three_points import ThreePointLikelihood
from streamfilter.numerics.compile import Singles, inline, kernel, subroutine
from streamfilter.numerics.elementary import (
    HALF,
    ONE,
    TINY,
    ZERO,
    Single,
    at_least,
    at_most,
    clip,
    exp2,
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
_BINARY_UNIT = f32((2 * np.log(2)) ** -0.5)
_TOTAL, _SCALED = OWN_WORK, OWN_WORK + 1
_NEW_NODES, _NEW_MASSES, _CARRIED, _WORK_ROWS = range(_SCALED + 1, _SCALED + 2 + 3 * NODES, NODES)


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


@inline
def _bell(noise: Single) -> Single:
    return exp2(-at_most(noise * noise, f32(72)))


@subroutine
def _place_nodes(latent: Singles, persistence: Singles, work: Singles) -> None:
    lowers, uppers, totals = work[LOWER], work[UPPER], work[_TOTAL]
    fill(0.0, totals)
    # Most of the time goes to the innermost loop. In these units its normal density is 2 ^ −noise².
    for old in range(NODES):
        carried, nodes = work[_CARRIED + old], latent[old]
        for lane in range(len(carried)):
            carried[lane] = _BINARY_UNIT * persistence[lane] * nodes[lane]
    for node in range(NODES):
        places, masses, scaled = work[_NEW_NODES + node], work[_NEW_MASSES + node], work[_SCALED]
        share, weight = HALF * (ONE + _PLACES[node]), _WEIGHTS[node]
        for lane in range(len(places)):
            places[lane] = lowers[lane] + share * (uppers[lane] - lowers[lane])
            scaled[lane], masses[lane] = _BINARY_UNIT * places[lane], ZERO
        for old in range(0, NODES, 2):
            carried, next_carried = work[_CARRIED + old], work[_CARRIED + old + 1]
            chances, next_chances = latent[NODES + old], latent[NODES + old + 1]
            for lane in range(len(places)):
                first, second = _bell(scaled[lane] - carried[lane]), _bell(scaled[lane] - next_carried[lane])
                masses[lane] += chances[lane] * first + next_chances[lane] * second
        for lane in range(len(places)):
            masses[lane] = TINY + weight * masses[lane]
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
    work_rows = _WORK_ROWS
    sweep_kernel = staticmethod(_sweep)
    follow_kernel = staticmethod(_follow)

    def roughly(self) -> ThreePointLikelihood:
        return ThreePointLikelihood(self.space, self.covariates)
