"""What the samplers with latent variables share: Metropolis steps that tune themselves, and Gibbs steps.

The papers' Gibbs steps need conjugate priors. Here each such draw is a proposal, accepted by the ratio of
the user's prior to the conjugate one, which is always 1 under the papers' priors.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from streamfilter.calibration.parts import Target
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.inference.gaussian import Gaussian
from streamfilter.numerics.compile import Floats

# The best shares of accepted steps of a random walk (Roberts and Rosenthal 2009).
SINGLE_RATE, BLOCK_RATE = 0.44, 0.234


class Stride:
    """The size of a step, tuned towards a rate of acceptance (Lamprinakou, algorithm 3).

    Its step 10 widens the proposal when too few are accepted; the text, which narrows it, is right. Her
    changes of 1% a batch would take thousands of iterations, so these begin large and die away.
    """

    def __init__(self, size: float, rate: float) -> None:
        self.size, self._rate, self._count = size, rate, 0

    def learn(self, accepted: float) -> None:
        """Take the share of the last proposals that was accepted."""
        self._count += 1
        self.size *= math.exp((accepted - self._rate) / self._count**0.6)


def canonical(precision: Floats, shift: Floats) -> Gaussian:
    """Return the Gaussian whose log density is shift'x − x'(precision)x / 2."""
    return Gaussian.from_precision(np.asarray(np.linalg.solve(precision, shift), float), precision)


class Conditional(NamedTuple):
    """The Gaussian full conditional of a block of coefficients, under the stand-in for their prior."""

    block: list[int]
    gaussian: Gaussian
    prior_precision: Floats
    prior_shift: Floats

    def log_correction(self, old: Floats, new: Floats) -> float:
        """Return what takes the stand-in back out of a Metropolis ratio."""
        before, after = old[self.block], new[self.block]
        return float((before - after) @ (self.prior_shift - self.prior_precision @ (before + after) / 2))


class Chain(ABC):
    """A Markov chain over a part's parameters, in their own units, and its latent variables."""

    def __init__(
        self, part: Target, prior: NaturalPrior, values: Floats, generator: np.random.Generator
    ) -> None:
        self.prior, self.values, self.generator = prior, values, generator
        self.tuning = False
        self._places = {name: index for index, name in enumerate(part.space.names)}
        self._log_prior = prior.log_density(values)
        self._strides: dict[Hashable, Stride] = {}
        self._first_stride = 2 / math.sqrt(len(part.rows) + 1)

    @abstractmethod
    def refresh(self) -> None:
        """Update the latent variables alone."""

    @abstractmethod
    def step(self) -> None:
        """Do one iteration."""

    def moved(self, block: list[int] | int, to: Floats | float) -> Floats:
        """Return a copy of the values with some of them replaced."""
        values = self.values.copy()
        values[block] = to
        return values

    def log_prior_ratio(self, values: Floats) -> float:
        """Return the log of the prior at other values over that at the present ones."""
        return self.prior.log_density(values) - self._log_prior

    def _accept(self, values: Floats, log_ratio: float) -> bool:
        """Move to `values` or not. The ratio has everything but the prior."""
        log_prior = self.prior.log_density(values)
        accepted = log_ratio + log_prior - self._log_prior > -self.generator.standard_exponential()
        if accepted:
            self.values, self._log_prior = values, log_prior
        return accepted

    def _stride(self, name: Hashable, rate: float, first: float | None = None) -> Stride:
        if name not in self._strides:
            self._strides[name] = Stride(first or self._first_stride, rate)
        return self._strides[name]

    def _tune(self, stride: Stride, accepted: float) -> None:
        if self.tuning:
            stride.learn(accepted)

    def _walk(
        self,
        name: str,
        block: list[int],
        log_likelihood: Callable[[Floats], float],
        axes: Floats | None = None,
    ) -> None:
        """Take a random-walk step, in the log or the logit of any parameter that is bounded."""
        rate = SINGLE_RATE if len(block) == 1 else BLOCK_RATE
        stride = self._stride((name, *block), rate, None if axes is None else 1.0)
        steps = stride.size * self.generator.standard_normal(len(block))
        values, log_jacobian = self.values.copy(), 0.0
        for index, step in zip(block, (steps if axes is None else axes @ steps).tolist(), strict=True):
            values[index], log_slope = _nudge(values[index], step, *self.prior.ranges[index])
            log_jacobian += log_slope
        possible = self.log_prior_ratio(values) > -math.inf
        gain = log_likelihood(values) - log_likelihood(self.values) if possible else -math.inf
        self._tune(stride, self._accept(values, gain + log_jacobian))

    def conditional(self, block: list[int], design: Floats, response: Floats) -> Conditional:
        """Return the posterior of a regression with standard normal errors. Covariates are rows."""
        precision, shift = self.prior.stand_in(block, self.values)
        total = design @ design.T + precision
        return Conditional(block, canonical(total, design @ response + shift), precision, shift)

    def _draw(self, conditional: Conditional) -> None:
        values = self.moved(conditional.block, conditional.gaussian.sample(self.generator, 1)[0])
        self._accept(values, conditional.log_correction(self.values, values))

    def _draw_tails(self, errors: Floats) -> Floats:
        """Update ν given Student t errors, then draw the precisions λ that make each error normal."""
        place, squares = self._places["nu"], errors * errors

        def log_likelihood(values: Floats) -> float:
            nu: float = values[place]
            constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu) / 2
            return len(squares) * constant - (nu + 1) / 2 * float(np.log1p(squares / nu).sum())

        self._walk("tails", [place], log_likelihood)
        nu = self.values[place]
        precisions: Floats = self.generator.standard_gamma((nu + 1) / 2, len(squares)) * 2 / (nu + squares)
        return precisions


def _nudge(value: float, step: float, lower: float, upper: float) -> tuple[float, float]:
    """Return the value after a step in its unconstrained coordinate, and the log Jacobian of that step."""
    if lower == -math.inf:
        return value + step, 0.0
    step = min(max(step, -20.0), 20.0)
    if upper == math.inf:
        return lower + (value - lower) * math.exp(step), step
    below, above = value - lower, upper - value
    share = float(expit(math.log(below / above) + step))
    room = share * (1 - share) * (upper - lower) ** 2
    return lower + (upper - lower) * share, math.log(room / (below * above)) if room else -math.inf
