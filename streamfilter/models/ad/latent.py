"""The parameter-driven likelihood of a factor (Lamprinakou, §4.2 and §5.3), by a deterministic filter.

    logit π_i = intercept + x_i'β + α_i,     α_i = φ α_{i−1} + σ η_i,     η normal or Student t

φ is 0 for white noise and 1 for a random walk. The first α of a session has variance σ² / (1 − φ²), or σ².

The filter carries four cumulants of α, which the autoregression maps exactly. Their Edgeworth density is
laid on an even grid about the predicted mean and multiplied by the likelihood. A Student t innovation is a
normal whose variance is scaled by λ, so the same is done for each of a few values of λ.
"""

from __future__ import annotations

import numpy as np

from streamfilter.inference import likelihood as loops
from streamfilter.inference.likelihood import (
    LEADING,
    RESPONSE,
    TRIALS,
    Cloud,
    Feed,
    Ledger,
    Likelihood,
    Product,
    fill,
    regression,
    weighted_moments,
)
from streamfilter.inference.priors import Space
from streamfilter.models.ad.logit import observe
from streamfilter.numerics.compile import Floats, Singles, kernel, subroutine
from streamfilter.numerics.elementary import ONE, TINY, ZERO, at_least, at_most, clip, f32

_NODES = np.linspace(-4.6, 4.6, 24)
_NORMAL = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# For each node: its place, its normal weight, and the weights of skewness and of excess kurtosis.
_GRID = np.array(
    [_NODES, _NORMAL, _NORMAL * (_NODES**3 - 3 * _NODES) / 6, _NORMAL * (_NODES**4 - 6 * _NODES**2 + 3) / 24],
    dtype=np.float32,
).T.copy()
_SCALE_NODES = np.polynomial.hermite_e.hermegauss(5)

# The latent rows describe φα, the part of the next α that is already decided, and the last α itself.
_MEAN, _VARIANCE, _THIRD, _FOURTH, _INFLATION, _LAST_MEAN, _LAST_VARIANCE = range(7)
_LIKELIHOOD, _REGRESSION, _SD, _SKEW, _KURTOSIS, _LOGIT, _CHANCE, _SUMS = range(8)
# The table's rows after the coefficients; the innovation's variances and their weights follow in pairs.
_PERSISTENCE, _FIRST_INFLATION, _MIXTURE = range(3)


@subroutine
def _restart(cloud: Cloud) -> None:
    table, latent, _, first = cloud
    for row in range(len(latent)):
        fill(0.0, latent[row])
    loops.assign(table[first + _FIRST_INFLATION], latent[_INFLATION])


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
        skews[lane] = clip(latent[_THIRD, lane] * cubed, f32(1.2))
        kurtoses[lane] = clip(latent[_FOURTH, lane] * cubed * inverse, f32(2.5))


@subroutine
def _weigh_node(
    latent: Singles, work: Singles, node: int, share: Singles, trials: float, successes: float
) -> None:
    """Write to work[_CHANCE] the prior mass of one node times its likelihood."""
    place, normal, third, fourth = _GRID[node, 0], _GRID[node, 1], _GRID[node, 2], _GRID[node, 3]
    logits, chances = work[_LOGIT], work[_CHANCE]
    for lane in range(len(logits)):
        logits[lane] = work[_REGRESSION, lane] + latent[_MEAN, lane] + place * work[_SD, lane]
    observe(logits, trials, successes, chances)
    for lane in range(len(logits)):
        mass = share[lane] * (normal + third * work[_SKEW, lane] + fourth * work[_KURTOSIS, lane])
        chances[lane] *= at_least(mass, ZERO)


@subroutine
def _integrate(cloud: Cloud, covariates: Singles, trials: float, successes: float, powers: int) -> None:
    """Write E[likelihood × (α − its predicted mean)^k] for each k below `powers`, from work[_SUMS] on."""
    table, latent, work, first = cloud
    regression(table, covariates, work[_REGRESSION])
    for power in range(powers):
        fill(0.0, work[_SUMS + power])
    chances, sds = work[_CHANCE], work[_SD]
    for component in range(first + _MIXTURE, len(table), 2):
        _shape(latent, table[component], work)
        for node in range(len(_GRID)):
            _weigh_node(latent, work, node, table[component + 1], trials, successes)
            place = _GRID[node, 0]
            for power in range(powers):
                sums = work[_SUMS + power]
                for lane in range(len(sums)):
                    sums[lane] += chances[lane]
                    chances[lane] *= place * sds[lane]


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    table, latent, work, first = cloud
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
def _sweep(cloud: Cloud, rows: Singles, start: int, skip: int, key: int, product: Product) -> None:
    loops.sweep(_restart, _step, cloud, rows, start, skip, key, product)


@kernel
def _follow(cloud: Cloud, feed: Feed, ledger: Ledger) -> None:
    loops.follow(_restart, _step, _predict, cloud, feed, ledger)


def _student_scales(freedom: Floats) -> tuple[Floats, Floats]:
    """Return (nodes, particles) values of λ and their weights, by Gauss-Hermite quadrature over log λ."""
    places, weights = (each[:, None] for each in _SCALE_NODES)
    log_scales = 1 / freedom + places * np.sqrt(2 / (freedom - 1))
    log_density = -freedom / 2 * (log_scales + np.exp(-log_scales) - 1)
    shares = weights * np.exp(log_density + places**2 / 2)
    return np.exp(log_scales), shares / shares.sum(axis=0)


class LatentLikelihood(Likelihood):
    """The parameters are the intercept, β, then those of φ, σ and ν that the dynamics have."""

    latent_rows = 7
    work_rows = _SUMS + 5
    burn_in = 128
    sweep_kernel = staticmethod(_sweep)
    follow_kernel = staticmethod(_follow)

    def __init__(self, space: Space, covariates: int, dynamics: str, bar_size: int = 1) -> None:
        self.space, self.covariates, self._dynamics, self._bar_size = space, covariates, dynamics, bar_size
        self.constants = 1 + covariates  # where the table's coefficients end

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
        return np.array([*values.T[: self.constants], persistence, inflation, *mixture], dtype=np.float32)
