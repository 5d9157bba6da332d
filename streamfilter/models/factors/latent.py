"""The parameter-driven likelihood of a factor (Lamprinakou, §4.2 and §5.3), by a deterministic filter.

    logit π_i = intercept + x_i'β + α_i,     α_i = φ α_{i−1} + σ η_i,     η normal or Student t

φ is 0 for white noise and 1 for a random walk. The first α of a session has variance σ² / (1 − φ²), or σ².

The filter carries four cumulants of α, which the autoregression maps exactly. Their Edgeworth density is
laid on an even grid about the predicted mean and multiplied by the likelihood. A Student t innovation is a
normal whose variance is scaled by λ, so the same is done for each of a few values of λ.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from streamfilter.inference import likelihood as loops
from streamfilter.inference.likelihood import (
    LEADING,
    RESPONSE,
    RESTART,
    TRIALS,
    Books,
    Cloud,
    Feed,
    Likelihood,
    Product,
    fill,
    regression,
    weighted_moments,
)
from streamfilter.inference.priors import Space
from streamfilter.models.factors.logit import observe
from streamfilter.numerics.compile import Floats, Singles, kernel, subroutine
from streamfilter.numerics.elementary import ONE, TINY, ZERO, at_least, at_most, clip, f32

_SCALE_NODES = np.polynomial.hermite_e.hermegauss(7)
_UNKNOWN_VARIANCE = f32(9.0)  # of a state of which nothing is remembered

# The latent rows describe φα, the part of the next α that is already decided, and the last α itself.
_MEAN, _VARIANCE, _THIRD, _FOURTH, _INFLATION, _LAST_MEAN, _LAST_VARIANCE = range(7)
_LIKELIHOOD, _REGRESSION, _SD, _SKEW, _KURTOSIS, _LOGIT, _CHANCE, _MASS, _SUMS = range(9)
# The table's rows after the coefficients; the innovation's variances and their weights follow in pairs.
_PERSISTENCE, _FIRST_INFLATION, _MIXTURE = range(3)


@subroutine
def _restart(cloud: Cloud) -> None:
    table, latent, _, (first, _) = cloud
    for row in range(len(latent)):
        fill(0.0, latent[row])
    loops.assign(table[first + _FIRST_INFLATION], latent[_INFLATION])


@subroutine
def _resume(cloud: Cloud) -> None:
    """Start in mid-session. A random walk is then anywhere, and no longer near the zero where it began."""
    table, latent, _, (first, _) = cloud
    _restart(cloud)
    for lane in range(latent.shape[1]):
        if table[first + _PERSISTENCE, lane] == ONE:
            latent[_VARIANCE, lane] = _UNKNOWN_VARIANCE


@subroutine
def _shape(latent: Singles, innovation: Singles, work: Singles) -> None:
    """Write the sd, skewness and excess kurtosis of α, given the innovation's variance."""
    sds, skews, kurtoses = work[_SD], work[_SKEW], work[_KURTOSIS]
    for lane in range(len(sds)):
        total = latent[_VARIANCE, lane] + latent[_INFLATION, lane] * innovation[lane]
        sds[lane] = np.sqrt(at_most(at_least(total, f32(1e-10)), f32(1e6)))
    for lane in range(len(sds)):
        inverse = ONE / sds[lane]
        cubed = inverse * inverse * inverse
        skews[lane] = clip(latent[_THIRD, lane] * cubed, f32(0.8))
        kurtoses[lane] = clip(latent[_FOURTH, lane] * cubed * inverse, f32(1.5))


@subroutine
def _weigh_node(
    latent: Singles, work: Singles, node: Singles, share: Singles, trials: float, successes: float
) -> None:
    """Write to work[_CHANCE] the prior mass of one node times its likelihood, and add up the mass."""
    place, normal, third, fourth = node[0], node[1], node[2], node[3]
    logits, chances, masses = work[_LOGIT], work[_CHANCE], work[_MASS]
    for lane in range(len(logits)):
        logits[lane] = work[_REGRESSION, lane] + latent[_MEAN, lane] + place * work[_SD, lane]
    observe(logits, trials, successes, chances)
    for lane in range(len(logits)):
        mass = share[lane] * at_least(
            normal + third * work[_SKEW, lane] + fourth * work[_KURTOSIS, lane], ZERO
        )
        chances[lane] *= mass
        masses[lane] += mass


@subroutine
def _integrate(cloud: Cloud, covariates: Singles, trials: float, successes: float, powers: np.int64) -> None:
    """Write E[likelihood × (α − its predicted mean)^k] for each k below `powers`, from work[_SUMS] on."""
    table, latent, work, (first, grid) = cloud
    regression(table, covariates, work[_REGRESSION])
    for row in range(_MASS, _SUMS + powers):
        fill(0.0, work[row])
    chances, sds = work[_CHANCE], work[_SD]
    for component in range(first + _MIXTURE, len(table), 2):
        _shape(latent, table[component], work)
        for node in range(len(grid)):
            _weigh_node(latent, work, grid[node], table[component + 1], trials, successes)
            place = grid[node, 0]
            for power in range(powers):
                sums = work[_SUMS + power]
                for lane in range(len(sums)):
                    sums[lane] += chances[lane]
                    chances[lane] *= place * sds[lane]
    # Cutting off an Edgeworth density's negative part leaves more than a unit of mass.
    for row in range(_SUMS, _SUMS + powers):
        sums, masses = work[row], work[_MASS]
        for lane in range(len(sums)):
            sums[lane] /= masses[lane]


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    table, latent, work, (first, _) = cloud
    _integrate(cloud, row[LEADING:], row[TRIALS], row[RESPONSE], np.int64(5))
    loops.assign(work[_SUMS], work[_LIKELIHOOD])
    for lane in range(latent.shape[1]):
        scale = ONE / at_least(work[_SUMS, lane], TINY)
        shift, second = work[_SUMS + 1, lane] * scale, work[_SUMS + 2, lane] * scale
        third, fourth = work[_SUMS + 3, lane] * scale, work[_SUMS + 4, lane] * scale
        variance = at_least(second - shift * shift, ZERO)
        fourth -= shift * (f32(4) * third - shift * (f32(6) * second - f32(3) * shift * shift))
        third -= shift * (f32(3) * second - f32(2) * shift * shift)
        mean, phi = clip(latent[_MEAN, lane] + shift, f32(1e3)), table[first + _PERSISTENCE, lane]
        latent[_LAST_MEAN, lane], latent[_LAST_VARIANCE, lane] = mean, variance
        latent[_MEAN, lane], latent[_VARIANCE, lane] = phi * mean, phi * phi * variance
        latent[_THIRD, lane] = phi * phi * phi * third
        latent[_FOURTH, lane] = phi * phi * phi * phi * (fourth - f32(3) * variance * variance)
        latent[_INFLATION, lane] = ONE


@subroutine
def _predict(cloud: Cloud, weights: Singles, ahead: Singles, out: Floats) -> None:
    """Write the probability of each number of successes for each scenario, then α's mean and sd."""
    _, latent, work, _ = cloud
    trials = (len(out) - 2) // len(ahead)
    for index in range(len(out) - 2):
        _integrate(cloud, ahead[index // trials], f32(trials), f32(index % trials + 1), np.int64(1))
        out[index] = loops.weighted_chance(weights, work[_SUMS])
    weighted_moments(weights, latent[_LAST_MEAN], latent[_LAST_VARIANCE], out[len(out) - 2 :])


@kernel
def _sweep(cloud: Cloud, rows: Singles, span: Any, product: Product) -> None:
    if span[0].done == 0 and span[0].due and span[0].skip and not rows[0, RESTART]:
        _resume(cloud)
        span[0].done = 1
    loops.sweep(_restart, _step, cloud, rows, span, product)


@kernel
def _follow(cloud: Cloud, feed: Feed, books: Books) -> bool:
    return loops.follow(_restart, _step, _predict, cloud, feed, books)


def _grid(count: int) -> Singles:
    """Return for each node its place, its normal weight, and the weights of skewness and excess kurtosis."""
    places = np.linspace(-4.6, 4.6, count)
    normal = np.exp(-(places**2) / 2) / np.exp(-(places**2) / 2).sum()
    third, fourth = (places**3 - 3 * places) / 6, (places**4 - 6 * places**2 + 3) / 24
    return np.column_stack([places, normal, normal * third, normal * fourth]).astype(np.float32)


def _student_scales(freedom: Floats) -> tuple[Floats, Floats]:
    """Return (nodes, particles) values of λ and their weights, by Gauss-Hermite quadrature.

    log λ is close to a cubic in a normal deviate, which sends the last node far into the long tail.
    """
    places, weights = (each[:, None] for each in _SCALE_NODES)
    x = places * np.sqrt(2 / freedom)
    log_scales, slopes = x + x**2 / 6 + x**3 / 36, 1 + x / 3 + x**2 / 12
    log_density = -freedom / 2 * (log_scales + np.exp(-log_scales) - 1)
    shares = weights * slopes * np.exp(log_density + places**2 / 2)
    return np.exp(log_scales), shares / shares.sum(axis=0)


class LatentLikelihood(Likelihood):
    """The parameters are the intercept, β, then those of φ, σ and ν that the dynamics have."""

    latent_rows = 7
    work_rows = _SUMS + 5
    sweep_kernel = staticmethod(_sweep)
    follow_kernel = staticmethod(_follow)

    def __init__(self, space: Space, covariates: int, dynamics: str, bar_size: int = 1) -> None:
        self.space, self.covariates, self._dynamics, self._bar_size = space, covariates, dynamics, bar_size
        # A long bar's likelihood is narrow, and would slip between the nodes of a coarse grid.
        self.constants = (1 + covariates, _grid(24 if bar_size <= 10 else 48))
        self.burn_in = 512 if dynamics == "random_walk" else 128

    def outputs(self, scenarios: int) -> int:
        return scenarios * self._bar_size + 2

    def table(self, values: Floats) -> Singles:
        named = dict(zip(self.space.names, values.T, strict=True))
        ones = np.ones(len(values))
        persistence = named.get("phi", ones * (self._dynamics == "random_walk"))
        inflation = 1 / np.maximum(1 - persistence**2, 1e-6) if "phi" in named else ones
        scales, shares = _student_scales(named["nu"]) if "nu" in named else (ones[None], ones[None])
        variances = np.clip(named["sigma"] ** 2 * scales, 1e-12, 1e6)
        mixture = [row for pair in zip(variances, shares, strict=True) for row in pair]
        return np.array(
            [*values.T[: 1 + self.covariates], persistence, inflation, *mixture], dtype=np.float32
        )
