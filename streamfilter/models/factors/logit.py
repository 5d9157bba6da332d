"""The observation-driven likelihoods of a binary or binomial factor (Lamprinakou, §3.2.1 and §5.2).

    logit π_i = intercept + x_i'β + Z_i
    GLM:    Z_i = 0
    GLARMA: Z_i = φ Z_{i−1} + δ ε_{i−1},   ε_i = (y_i − n_i π_i) / √(n_i π_i (1 − π_i))

The parameters are the intercept, β, then φ and δ. The forecast is the probability of each number of
successes from 1 to `bar_size`, for each scenario.
"""

from __future__ import annotations

import math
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
    weighted_chance,
)
from streamfilter.inference.priors import Space
from streamfilter.numerics.compile import Floats, Singles, exact_kernel, inline, kernel, subroutine
from streamfilter.numerics.elementary import HALF, ONE, ZERO, Single, at_most, clip, exp, f32, log, logistic

_LARGEST_LOGIT = 30.0
_LIKELIHOOD, _LOGIT = range(2)
_PERSISTENCE, _IMPACT = -2, -1  # φ and δ, among a GLARMA's parameters


@inline
def log_choose(trials: Single, successes: Single) -> Single:
    """The log of the binomial coefficient."""
    return f32(
        math.lgamma(trials + 1.0) - math.lgamma(successes + 1.0) - math.lgamma(trials - successes + 1.0)
    )


@inline
def binomial(logit: Single, trials: Single, successes: Single, log_ways: Single) -> Single:
    """The probability of the successes."""
    log_failure = at_most(-logit, ZERO) - log(ONE + exp(-abs(logit)))
    return exp(log_ways + successes * logit + trials * log_failure)


@subroutine
def observe(logits: Singles, trials: Single, successes: Single, out: Singles) -> None:
    """Write the probability of the successes at each logit."""
    if trials == 1:
        sign = ONE if successes else -ONE
        for lane in range(len(out)):
            out[lane] = logistic(sign * logits[lane])
    else:
        log_ways = log_choose(trials, successes)
        for lane in range(len(out)):
            out[lane] = binomial(clip(logits[lane], f32(_LARGEST_LOGIT)), trials, successes, log_ways)


@subroutine
def _logits(cloud: Cloud, covariates: Singles) -> None:
    table, latent, work, _ = cloud
    logits = work[_LOGIT]
    regression(table, covariates, logits)
    if len(latent):
        for lane in range(len(logits)):
            logits[lane] += latent[0, lane]


@subroutine
def _restart(cloud: Cloud) -> None:
    if len(cloud.latent):
        fill(0.0, cloud.latent[0])


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    table, latent, work, _ = cloud
    trials, successes, logits = row[TRIALS], row[RESPONSE], work[_LOGIT]
    _logits(cloud, row[LEADING:])
    observe(logits, trials, successes, work[_LIKELIHOOD])
    if len(latent):
        persistence, impact, carried = table[_PERSISTENCE], table[_IMPACT], latent[0]
        scale = ONE / np.sqrt(trials)
        for lane in range(len(logits)):
            root_odds = exp(HALF * clip(logits[lane], f32(_LARGEST_LOGIT)))
            residual = scale * (successes / root_odds - (trials - successes) * root_odds)
            carried[lane] = clip(
                persistence[lane] * carried[lane] + impact[lane] * residual, f32(_LARGEST_LOGIT)
            )


@subroutine
def _predict(cloud: Cloud, weights: Singles, ahead: Singles, out: Floats) -> None:
    work, trials = cloud.work, len(out) // len(ahead)
    for scenario in range(len(ahead)):
        _logits(cloud, ahead[scenario])
        for successes in range(1, trials + 1):
            observe(work[_LOGIT], f32(trials), f32(successes), work[_LIKELIHOOD])
            out[scenario * trials + successes - 1] = weighted_chance(weights, work[_LIKELIHOOD])


@kernel
def _sweep(cloud: Cloud, rows: Singles, span: Any, product: Product) -> None:
    loops.sweep(_restart, _step, cloud, rows, span, product)


@kernel
def _follow(cloud: Cloud, feed: Feed, books: Books) -> bool:
    return loops.follow(_restart, _step, _predict, cloud, feed, books)


@exact_kernel
def _scores(values: Floats, rows: Singles, skip: int) -> tuple[Floats, Floats]:
    """Return each row's Pearson residual, and the gradient of its logit times √(nπ(1 − π))."""
    coefficients = 1 + rows.shape[1] - LEADING
    is_glarma = len(values) > coefficients
    residuals, gradients = np.zeros(len(rows)), np.zeros((len(rows), len(values)))
    feedback, feedback_gradient = 0.0, np.zeros(len(values))  # Z, and its gradient
    for index, row in enumerate(rows):
        if row[RESTART]:
            feedback = feedback_gradient[:] = 0.0
        if not row[TRIALS]:
            continue
        gradient = gradients[index]
        logit = _logit_and_gradient(values, row[LEADING:], feedback, gradient)
        residual, residual_slope, sd = _pearson_residual(logit, row[TRIALS], row[RESPONSE])
        if is_glarma:
            for column in range(len(values)):
                gradient[column] += feedback_gradient[column]
            feedback = _feed_back(values, feedback, residual, residual_slope, gradient, feedback_gradient)
        # The kernels floor a likelihood, so an absurd covariate must not pull on the coefficients here.
        counts = index >= skip and abs(logit) < _LARGEST_LOGIT
        residuals[index] = residual if counts else 0.0
        for column in range(len(values)):
            gradient[column] = gradient[column] * sd if counts else 0.0
    return residuals, gradients


@exact_kernel
def _logit_and_gradient(values: Floats, covariates: Singles, feedback: float, gradient: Floats) -> float:
    """Return intercept + x'β + Z, and write its gradient for a fixed Z."""
    logit, gradient[0] = values[0] + feedback, 1.0
    for column, covariate in enumerate(covariates):
        logit += values[1 + column] * covariate
        gradient[1 + column] = covariate
    return float(logit)


@exact_kernel
def _pearson_residual(logit: float, trials: Single, successes: Single) -> tuple[float, float, float]:
    """Return ε, its derivative by the logit, and the sd of the successes."""
    root_odds = math.exp(min(max(logit, -_LARGEST_LOGIT), _LARGEST_LOGIT) / 2)
    above, below, root_trials = successes / root_odds, (trials - successes) * root_odds, math.sqrt(trials)
    sd = root_trials / (root_odds + 1 / root_odds)
    return (above - below) / root_trials, -(above + below) / (2 * root_trials), sd


@exact_kernel
def _feed_back(
    values: Floats,
    last: float,
    residual: float,
    residual_slope: float,
    logit_gradient: Floats,
    gradient: Floats,
) -> float:
    """Return the next Z = φZ + δε, and carry its `gradient` forward by the chain rule."""
    persistence, impact = values[_PERSISTENCE], values[_IMPACT]
    for column in range(len(values)):
        gradient[column] = persistence * gradient[column] + impact * residual_slope * logit_gradient[column]
    gradient[_PERSISTENCE] += last
    gradient[_IMPACT] += residual
    feedback = persistence * last + impact * residual
    if abs(feedback) > _LARGEST_LOGIT:
        feedback, gradient[:] = math.copysign(_LARGEST_LOGIT, feedback), 0.0
    return float(feedback)


class LogitLikelihood(Likelihood):
    """A GLM, or a GLARMA if the space ends with φ and δ."""

    work_rows = 2
    sweep_kernel = staticmethod(_sweep)
    follow_kernel = staticmethod(_follow)

    def __init__(self, space: Space, covariates: int, bar_size: int = 1) -> None:
        self.space, self.covariates, self._bar_size = space, covariates, bar_size
        glarma = len(space) > 1 + covariates
        self.latent_rows, self.burn_in = (1, 256) if glarma else (0, 0)
        # A GLARMA's posterior is far from Gaussian while δ is small, so a small one is read off its cloud.
        normal_priors = all(each.prior.normal for each in space.parameters[: 1 + covariates])
        self.has_derivatives = normal_priors and (not glarma or len(space) > 16)

    def outputs(self, scenarios: int) -> int:
        return scenarios * self._bar_size

    def scores(self, values: Floats, rows: Singles, skip: int) -> tuple[Floats, Floats]:
        return _scores(values, rows, skip)
