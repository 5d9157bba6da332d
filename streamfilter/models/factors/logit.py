"""The observation-driven likelihoods of a binary or binomial factor (Lamprinakou, §3.2.1 and §5.2).

    logit π_i = intercept + x_i'β + Z_i
    GLM:    Z_i = 0
    GLARMA: Z_i = φ Z_{i−1} + δ ε_{i−1},   ε_i = (y_i − n_i π_i) / √(n_i π_i (1 − π_i))

The parameters are the intercept, β, then φ and δ. The forecast is the probability of each number of
successes from 1 to `bar_size`, for each scenario.
"""

from __future__ import annotations

import math

import numpy as np

from streamfilter.inference import likelihood as loops
from streamfilter.inference.likelihood import (
    LEADING,
    RESPONSE,
    RESTART,
    TRIALS,
    Cloud,
    Feed,
    Ledger,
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
    if len(cloud[1]):
        fill(0.0, cloud[1][0])


@subroutine
def _step(cloud: Cloud, row: Singles, key: int) -> None:
    table, latent, work, _ = cloud
    trials, successes, logits = row[TRIALS], row[RESPONSE], work[_LOGIT]
    _logits(cloud, row[LEADING:])
    observe(logits, trials, successes, work[_LIKELIHOOD])
    if len(latent):
        persistence, impact, carried = table[len(table) - 2], table[len(table) - 1], latent[0]
        scale = ONE / np.sqrt(trials)
        for lane in range(len(logits)):
            root_odds = exp(HALF * clip(logits[lane], f32(_LARGEST_LOGIT)))
            residual = scale * (successes / root_odds - (trials - successes) * root_odds)
            carried[lane] = clip(
                persistence[lane] * carried[lane] + impact[lane] * residual, f32(_LARGEST_LOGIT)
            )


@subroutine
def _predict(cloud: Cloud, weights: Singles, ahead: Singles, out: Floats) -> None:
    work, trials = cloud[2], len(out) // len(ahead)
    for scenario in range(len(ahead)):
        _logits(cloud, ahead[scenario])
        for successes in range(1, trials + 1):
            observe(work[_LOGIT], f32(trials), f32(successes), work[_LIKELIHOOD])
            out[scenario * trials + successes - 1] = weighted_chance(weights, work[_LIKELIHOOD])


@kernel
def _sweep(cloud: Cloud, rows: Singles, start: int, skip: int, key: int, product: Product) -> None:
    loops.sweep(_restart, _step, cloud, rows, start, skip, key, product)


@kernel
def _follow(cloud: Cloud, feed: Feed, ledger: Ledger) -> None:
    loops.follow(_restart, _step, _predict, cloud, feed, ledger)


@exact_kernel
def _scores(values: Floats, rows: Singles, skip: int) -> tuple[float, Floats, Floats]:
    """Return the log likelihood, each row's Pearson residual, and its logit's gradient times √(nπ(1 − π))."""
    covariates = rows.shape[1] - LEADING
    moving_average = len(values) > 1 + covariates
    residuals, slopes = np.zeros(len(rows)), np.zeros((len(rows), len(values)))
    log_likelihood, carried, carried_slope = 0.0, 0.0, np.zeros(len(values))
    for index, row in enumerate(rows):
        if row[RESTART]:
            carried = carried_slope[:] = 0.0
        if not row[TRIALS]:
            continue
        slope, logit = slopes[index], values[0] + carried
        slope[0] = 1.0
        for column in range(covariates):
            slope[1 + column] = row[LEADING + column]
            logit += values[1 + column] * row[LEADING + column]
        successes, failures = row[RESPONSE], row[TRIALS] - row[RESPONSE]
        root_odds, root_trials = (
            math.exp(min(max(logit, -_LARGEST_LOGIT), _LARGEST_LOGIT) / 2),
            math.sqrt(row[TRIALS]),
        )
        residual = (successes / root_odds - failures * root_odds) / root_trials
        if moving_average:
            bend = -(successes / root_odds + failures * root_odds) / (2 * root_trials)
            for column in range(len(values)):
                slope[column] += carried_slope[column]
                carried_slope[column] = values[-2] * carried_slope[column] + values[-1] * bend * slope[column]
            carried_slope[-2] += carried
            carried_slope[-1] += residual
            carried = values[-2] * carried + values[-1] * residual
            if abs(carried) > _LARGEST_LOGIT:
                carried, carried_slope[:] = math.copysign(_LARGEST_LOGIT, carried), 0.0
        # The kernels floor a likelihood, so an absurd covariate must not pull on the coefficients here.
        pulls = index >= skip and abs(logit) < _LARGEST_LOGIT
        spread = root_trials / (root_odds + 1 / root_odds)
        for column in range(len(values)):
            slope[column] = slope[column] * spread if pulls else 0.0
        if index >= skip:
            residuals[index] = residual if pulls else 0.0
            term = successes * logit - row[TRIALS] * (max(logit, 0) + math.log1p(math.exp(-abs(logit))))
            log_likelihood += term if term > -_LARGEST_LOGIT * row[TRIALS] else -_LARGEST_LOGIT * row[TRIALS]
    return log_likelihood, residuals, slopes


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

    def expand(self, values: Floats, rows: Singles, skip: int) -> tuple[float, Floats, Floats]:
        """Fisher scoring. The log likelihood leaves out the binomial coefficients."""
        log_likelihood, residuals, slopes = _scores(values, rows, skip)
        return log_likelihood, residuals @ slopes, slopes.T @ slopes
