"""The ordered probit likelihood, and what the filters of its autoregressive form share with it.

    size_t = k  ⇔  c_k ≤ y*_t < c_{k+1},     y*_t = intercept + x_t'β + φ y*_{t−1} + ε_t,     ε ~ N(0, 1)

Here k runs from 0, with c_0 = −∞ and c_1 = 0. OP has φ = 0. The table's rows are the intercept, β, φ, and
then every cutpoint with the infinite ones. The last two latent rows are the mean and variance of y*.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from streamfilter.inference import likelihood as loops
from streamfilter.inference.likelihood import (
    LEADING,
    RESPONSE,
    Books,
    Cloud,
    Feed,
    Likelihood,
    Product,
    fill,
    regression,
)
from streamfilter.inference.priors import Space
from streamfilter.numerics.compile import Floats, Singles, kernel, subroutine
from streamfilter.numerics.elementary import ONE, TINY, ZERO, at_least, normal_cdf, normal_interval

FAR = 1e6  # an infinite cutpoint
LIKELIHOOD, REGRESSION, LOWER, UPPER, OWN_WORK = range(5)
PERSISTENCE, CUTPOINTS = range(2)  # the table's rows after the coefficients
MEAN, VARIANCE = -2, -1  # the last latent rows


@subroutine
def observed_interval(cloud: Cloud, row: Singles) -> None:
    """Write the regression, and the cutpoints of the observed category less the regression."""
    table, _, work, _ = cloud
    means, lowers, uppers = work[REGRESSION], work[LOWER], work[UPPER]
    regression(table, row[LEADING:], means)
    cutpoints, size = table[1 + len(row) - LEADING + CUTPOINTS :], int(row[RESPONSE])
    below, above = cutpoints[size], cutpoints[size + 1]
    for lane in range(len(means)):
        lowers[lane], uppers[lane] = below[lane] - means[lane], above[lane] - means[lane]


@subroutine
def predict(cloud: Cloud, weights: Singles, ahead: Singles, out: Floats) -> None:
    """Write P(size > k | size ≥ k) by k and scenario, then the mean and sd of y*.

    Each particle's last y* is taken as normal here, which the noise of the next all but hides.
    """
    table, latent, work, _ = cloud
    dynamics, last_mean, last_variance = table[1 + ahead.shape[1] :], latent[MEAN], latent[VARIANCE]
    persistence, finite_cuts = dynamics[PERSISTENCE], dynamics[CUTPOINTS + 1 : -1]
    means, scales = work[REGRESSION], work[LOWER]
    for lane in range(len(weights)):
        scales[lane] = ONE / np.sqrt(ONE + persistence[lane] * persistence[lane] * last_variance[lane])
    for scenario in range(len(ahead)):
        regression(table, ahead[scenario], means)
        for lane in range(len(weights)):
            means[lane] += persistence[lane] * last_mean[lane]
        reached = ONE
        for size in range(len(finite_cuts)):
            cut, beyond = finite_cuts[size], ZERO
            for lane in range(len(weights)):
                beyond += weights[lane] * normal_cdf((means[lane] - cut[lane]) * scales[lane])
            out[size * len(ahead) + scenario], reached = min(beyond / reached, ONE), at_least(beyond, TINY)
    loops.weighted_moments(weights, last_mean, last_variance, out[len(out) - 2 :])


@subroutine
def _restart(cloud: Cloud) -> None:
    fill(0.0, cloud.latent[MEAN])
    fill(0.0, cloud.latent[VARIANCE])


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    work = cloud.work
    observed_interval(cloud, row)
    chances, lowers, uppers = work[LIKELIHOOD], work[LOWER], work[UPPER]
    for lane in range(len(chances)):
        chances[lane] = normal_interval(lowers[lane], uppers[lane])


@kernel
def _sweep(cloud: Cloud, rows: Singles, span: Any, product: Product) -> None:
    loops.sweep(_restart, _step, cloud, rows, span, product)


@kernel
def _follow(cloud: Cloud, feed: Feed, books: Books) -> bool:
    return loops.follow(_restart, _step, predict, cloud, feed, books)


def all_cutpoints(space: Space, values: Floats) -> list[Floats]:
    """Return a row for each cutpoint, with the fixed and the infinite ones."""
    free = [column for column, parameter in zip(values.T, space.parameters, strict=True) if parameter.ordered]
    zeros = np.zeros(len(values))
    return [zeros - FAR, zeros, *np.minimum(free, FAR / 2), zeros + FAR]


class ProbitLikelihood(Likelihood):
    """The parameters are the intercept, β, φ if there is one, and the free cutpoints."""

    latent_rows = 2
    work_rows = OWN_WORK
    sweep_kernel = staticmethod(_sweep)
    follow_kernel = staticmethod(_follow)

    def __init__(self, space: Space, covariates: int) -> None:
        self.space, self.covariates = space, covariates
        self._bins = 1 + sum(parameter.ordered for parameter in space.parameters)

    def outputs(self, scenarios: int) -> int:
        return self._bins * scenarios + 2

    def table(self, values: Floats) -> Singles:
        first = 1 + self.covariates
        persistence = values[:, first] if "phi" in self.space.names else np.zeros(len(values))
        return np.array(
            [*values.T[:first], persistence, *all_cutpoints(self.space, values)], dtype=np.float32
        )
