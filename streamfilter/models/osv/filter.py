"""The likelihood of OSV and OSVt (Müller and Czado, (2.1) to (2.3)), by an assumed-density filter.

    outcome_t = k  ⇔  c_k ≤ y*_t < c_{k+1},     y*_t = intercept + x_t'β + exp(h_t / 2) ε_t
    h_t = μ + z_t'α + g_t,                      g_t = φ g_{t−1} + σ η_t,     g_0 = 0

η is standard normal, and ε is standard normal or Student t. The filter takes g to be normal after each
trade, and updates its mean and variance by Gauss-Hermite quadrature.

The table's rows are the intercept, β, α, φ, σ², ν (0 for normal errors), and then every cutpoint.
"""

from __future__ import annotations

from functools import cache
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
    linear_predictor,
    regression,
)
from streamfilter.inference.priors import Space
from streamfilter.models.probit.static import all_cutpoints
from streamfilter.numerics.compile import Floats, Singles, inline, kernel, subroutine
from streamfilter.numerics.elementary import (
    HALF,
    ONE,
    TINY,
    ZERO,
    Single,
    at_least,
    at_most,
    clip,
    exp,
    f32,
    normal_cdf,
    normal_interval,
    student_to_normal,
)

MU = -0.6  # fixed, as in the paper: it sets the scale of the cutpoints
FORECAST_PARTICLES = 32  # a forecast has so many terms that it averages over part of the cloud
_OUTER_NODE = f32(3**0.5)  # of the three over g in a forecast, whose weights are 1, 4 and 1 sixths
_LARGEST_LOG = f32(30.0)

# The table's rows after the coefficients. The first and the last of the cutpoints are infinite.
_PERSISTENCE, _INNOVATION_VARIANCE, _FREEDOM, _CUTPOINTS = range(4)
_MEAN, _VARIANCE, _EFFECT = range(3)  # of g, and the last z'α
_LIKELIHOOD, _REGRESSION, _CENTRE, _SD, _SCALE, _LOWER, _UPPER, _FIRST, _SECOND, _WORK_ROWS = range(10)


@subroutine
def _restart(cloud: Cloud) -> None:
    for row in range(len(cloud.latent)):
        fill(0.0, cloud.latent[row])


@subroutine
def _look_ahead(cloud: Cloud, covariates: Singles, lanes: int) -> None:
    """Write the regression of y*, z'α, and the predicted sd of g."""
    table, latent, work, (_, in_mean) = cloud
    dynamics = table[1 + len(covariates) :]
    persistence, innovation = dynamics[_PERSISTENCE], dynamics[_INNOVATION_VARIANCE]
    regression(table, covariates[:in_mean], work[_REGRESSION, :lanes])
    fill(0.0, work[_CENTRE, :lanes])
    linear_predictor(table, 1 + in_mean, covariates[in_mean:], work[_CENTRE, :lanes])
    for lane in range(lanes):
        variance = persistence[lane] * persistence[lane] * latent[_VARIANCE, lane] + innovation[lane]
        work[_SD, lane] = np.sqrt(at_most(variance, f32(100)))


@subroutine
def _scale_at(place: float, persistence: Singles, latent: Singles, work: Singles, scales: Singles) -> None:
    """Write exp(−h / 2) where g is `place` sds from its predicted mean."""
    for lane in range(len(scales)):
        g = persistence[lane] * latent[_MEAN, lane] + place * work[_SD, lane]
        scales[lane] = exp(-HALF * clip(f32(MU) + work[_CENTRE, lane] + g, _LARGEST_LOG))


@subroutine
def _standardise(cut: Singles, freedom: Singles, work: Singles, out: Singles) -> None:
    """Write the cutpoint as a standard normal deviate."""
    for lane in range(len(out)):
        out[lane] = (cut[lane] - work[_REGRESSION, lane]) * work[_SCALE, lane]
    if freedom[0] > 0:
        for lane in range(len(out)):
            out[lane] = student_to_normal(out[lane], freedom[lane])


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    table, latent, work, (nodes, _) = cloud
    dynamics = table[1 + len(row) - LEADING :]
    persistence, freedom, cutpoints = dynamics[_PERSISTENCE], dynamics[_FREEDOM], dynamics[_CUTPOINTS:]
    category = int(row[RESPONSE])
    totals, firsts, seconds, lowers, uppers = (
        work[_LIKELIHOOD],
        work[_FIRST],
        work[_SECOND],
        work[_LOWER],
        work[_UPPER],
    )
    _look_ahead(cloud, row[LEADING:], len(totals))
    fill(0.0, totals)
    fill(0.0, firsts)
    fill(0.0, seconds)
    for node in range(len(nodes)):
        place, weight = nodes[node, 0], nodes[node, 1]
        _scale_at(place, persistence, latent, work, work[_SCALE])
        _standardise(cutpoints[category], freedom, work, lowers)
        _standardise(cutpoints[category + 1], freedom, work, uppers)
        for lane in range(len(totals)):
            mass = weight * at_least(normal_interval(lowers[lane], uppers[lane]), TINY)
            totals[lane] += mass
            firsts[lane] += place * mass
            seconds[lane] += place * place * mass
    for lane in range(len(totals)):
        shift, sd = firsts[lane] / totals[lane], work[_SD, lane]
        # A shock can put all the mass on the outermost node, which says nothing about the spread.
        spread = at_least(seconds[lane] / totals[lane] - shift * shift, f32(0.05))
        latent[_MEAN, lane] = clip(persistence[lane] * latent[_MEAN, lane] + shift * sd, _LARGEST_LOG)
        latent[_VARIANCE, lane] = spread * sd * sd
    loops.assign(work[_CENTRE], latent[_EFFECT])


@inline
def _cdf(x: Single, freedom: Single, heavy: bool) -> Single:
    return normal_cdf(student_to_normal(x, freedom) if heavy else x)


@subroutine
def _predict(cloud: Cloud, weights: Singles, ahead: Singles, out: Floats) -> None:
    """Write P(y* < cutpoint) by scenario and cutpoint, then the mean and sd of exp(h − μ)."""
    table, latent, work, _ = cloud
    dynamics, lanes = table[1 + ahead.shape[1] :], min(FORECAST_PARTICLES, len(weights))
    persistence, freedom, finite_cuts = (
        dynamics[_PERSISTENCE],
        dynamics[_FREEDOM],
        dynamics[_CUTPOINTS + 1 : -1],
    )
    cuts, shares, means = len(finite_cuts), work[_FIRST, :lanes], work[_REGRESSION]
    at_low, at_middle, at_high = work[_LOWER, :lanes], work[_SCALE, :lanes], work[_UPPER, :lanes]
    total, heavy = ZERO, freedom[0] > 0
    for lane in range(lanes):
        shares[lane] = weights[lane] + f32(1e-9)
        total += shares[lane]
    for scenario in range(len(ahead)):
        _look_ahead(cloud, ahead[scenario], lanes)
        _scale_at(-_OUTER_NODE, persistence, latent, work, at_low)
        _scale_at(ZERO, persistence, latent, work, at_middle)
        _scale_at(_OUTER_NODE, persistence, latent, work, at_high)
        for cut in range(cuts):
            cutpoints, below = finite_cuts[cut], ZERO
            for lane in range(lanes):
                gap, nu = cutpoints[lane] - means[lane], freedom[lane]
                outer = _cdf(gap * at_low[lane], nu, heavy) + _cdf(gap * at_high[lane], nu, heavy)
                below += shares[lane] * (outer + f32(4) * _cdf(gap * at_middle[lane], nu, heavy))
            out[scenario * cuts + cut] = below / (6 * total)
    _normalised_volatility(latent, work[_FIRST], work[_SECOND])
    loops.weighted_moments(weights, work[_FIRST], work[_SECOND], out[len(out) - 2 :])


@subroutine
def _normalised_volatility(latent: Singles, means: Singles, variances: Singles) -> None:
    for lane in range(len(means)):
        variance = at_most(latent[_VARIANCE, lane], f32(10))
        mean = exp(clip(latent[_EFFECT, lane] + latent[_MEAN, lane], _LARGEST_LOG) + HALF * variance)
        means[lane], variances[lane] = mean, mean * mean * (exp(variance) - ONE)


@kernel
def _sweep(cloud: Cloud, rows: Singles, span: Any, product: Product) -> None:
    loops.sweep(_restart, _step, cloud, rows, span, product)


@kernel
def _follow(cloud: Cloud, feed: Feed, books: Books) -> bool:
    return loops.follow(_restart, _step, _predict, cloud, feed, books)


@cache
def _rule(nodes: int) -> Singles:
    """Return the place and the weight of each node of Gauss-Hermite quadrature."""
    places, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return np.column_stack([places, weights / weights.sum()]).astype(np.float32)


class OsvLikelihood(Likelihood):
    """The parameters are the intercept, β, α, φ, σ, ν if there is one, and the free cutpoints."""

    latent_rows = 3
    work_rows = _WORK_ROWS
    burn_in = 256
    archived_memories = 3.0  # φ and σ travel so far that a sample of blocks stands in badly for the rest
    sweep_kernel = staticmethod(_sweep)
    follow_kernel = staticmethod(_follow)

    def __init__(self, space: Space, in_mean: int, in_volatility: int, nodes: int) -> None:
        self.space, self.covariates = space, in_mean + in_volatility
        self.constants = (_rule(nodes), in_mean)
        self._cuts = 1 + sum(parameter.ordered for parameter in space.parameters)

    def outputs(self, scenarios: int) -> int:
        return self._cuts * scenarios + 2

    def table(self, values: Floats) -> Singles:
        named = dict(zip(self.space.names, values.T, strict=True))
        dynamics = [named["phi"], named["sigma"] ** 2, named.get("nu", np.zeros(len(values)))]
        rows = [*values.T[: 1 + self.covariates], *dynamics, *all_cutpoints(self.space, values)]
        return np.array(rows, dtype=np.float32)
