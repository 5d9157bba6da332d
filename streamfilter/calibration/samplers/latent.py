"""The samplers of a factor with a latent state (Lamprinakou, §2.5, §4.3 and §5.3).

    logit π_i = h_i = intercept + x_i'β + α_i,     α_i = φ α_{i−1} + σ η_i / √λ_i

The centred form updates the parameters with h held still, and the non-centred form with α / σ held still.
The first mixes well when the data say much about h and the second when they say little. Interweaving (Yu
and Meng 2011) does both in turn. The path moves one site at a time, or all at once by aGrad-z (Titsias and
Papaspiliopoulos 2018), whose proposal is a run of the simulation smoother.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from streamfilter.calibration.parts import Target
from streamfilter.calibration.samplers.chain import SINGLE_RATE, Chain
from streamfilter.calibration.samplers.kalman import StateSpace
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.numerics.compile import Floats

PathUpdate = Literal["agrad-z", "single-site"]
# Whether each update of the parameters is centred. The path is updated in the form of the first.
SCHEMES = {"centred": (True,), "non-centred": (False,), "gis-c": (True, False), "gis-nc": (False, True)}
_AGRAD_RATE = 0.55


class Recipe(NamedTuple):
    """Which of the thesis's samplers to run."""

    scheme: str = "gis-c"
    path: PathUpdate = "agrad-z"
    blocks: int = 3


class LatentChain(Chain):
    """The values are the intercept, β, and those of φ, σ and ν that the dynamics have. `path` is α."""

    def __init__(
        self,
        part: Target,
        prior: NaturalPrior,
        values: Floats,
        generator: np.random.Generator,
        recipe: Recipe,
    ) -> None:
        super().__init__(part, prior, values, generator)
        design, self._successes, self._trials, starts = part.observations
        self._recipe, self._design = recipe, np.ascontiguousarray(design.T)
        self._follows, self._starts = 1.0 - starts, np.flatnonzero(starts)
        self._fixed_persistence = float(part.random_walk)
        self._coefficients, self._sigma = list(range(design.shape[1])), self._places["sigma"]
        self._phi = [self._places["phi"]] if "phi" in self._places else []
        information = (self._design * self._trials / 4) @ design + prior.stand_in(self._coefficients, values)[
            0
        ]
        self._axes = np.linalg.inv(np.linalg.cholesky(information)).T
        self.precisions = np.ones(len(design))
        silent = StateSpace(np.full(len(design), 1e12), *self.autoregression(values))
        self.path = silent.draw_path(np.zeros(len(design)), generator).clip(-10, 10)

    def autoregression(self, values: Floats) -> tuple[Floats, Floats]:
        """Return how much of the last α each one carries, and the variance of its innovation."""
        phi = values[self._phi[0]] if self._phi else self._fixed_persistence
        variances = values[self._sigma] ** 2 / self.precisions
        if self._phi:
            variances[self._starts] /= 1 - phi * phi
        return phi * self._follows, variances

    def _regression(self, values: Floats) -> Floats:
        return values[: len(self._design)] @ self._design

    def _log_likelihoods(self, logits: Floats) -> Floats:
        log_odds_sum = np.maximum(logits, 0) + np.log1p(np.exp(-np.abs(logits)))
        terms: Floats = self._successes * logits - self._trials * log_odds_sum
        return terms

    def gradient(self, logits: Floats) -> Floats:
        """Return the slope of the log likelihood: y − n logistic(h), where §2.5.1 prints h − logistic(h)."""
        slopes: Floats = self._successes - self._trials * (1 + np.tanh(logits / 2)) / 2
        return slopes

    def _log_path_density(self, values: Floats, path: Floats) -> float:
        carry, variances = self.autoregression(values)
        innovations = _innovations(path, carry)
        return -0.5 * float(np.log(variances).sum() + innovations @ (innovations / variances))

    def path_precisions(self, carry: Floats, variances: Floats) -> Floats:
        """Return the diagonal of α's precision: (1 + φ²) / σ² within a session, not §4.3's (1 + φ)² / σ²."""
        return 1 / variances + _following(carry * carry / variances)

    def _move_sites(self) -> None:
        """Take a random-walk step at each site. Sites that are not neighbours can move together."""
        stride, regression = self._stride("sites", SINGLE_RATE, 2.4), self._regression(self.values)
        carry, variances = self.autoregression(self.values)
        precisions = self.path_precisions(carry, variances)
        steps = (
            stride.size * self.generator.standard_normal(len(carry)) / np.sqrt(precisions + self._trials / 8)
        )
        logits = regression + self.path
        margins = self._log_likelihoods(logits + steps) - self._log_likelihoods(logits)
        margins += self.generator.standard_exponential(len(steps)) - precisions * steps * steps / 2
        for sites in (slice(0, None, 2), slice(1, None, 2)):
            pulls = _innovations(self.path, carry) / variances
            margins[sites] += steps[sites] * (_following(carry * pulls) - pulls)[sites]
            self.path[sites] += steps[sites] * (margins[sites] > 0)
        self._tune(stride, np.count_nonzero(margins > 0) / len(margins))

    def _move_whole_path(self) -> None:
        """Take a step of aGrad-z (algorithm 5), in which `spread` is δ / 2."""
        stride, regression = self._stride("path", _AGRAD_RATE, 0.5), self._regression(self.values)
        unit = 1.0 if SCHEMES[self._recipe.scheme][0] else self.values[self._sigma]
        spread = (min(stride.size, 1e3) * unit) ** 2
        slopes = self.gradient(regression + self.path)
        auxiliary = (
            self.path + spread * slopes + math.sqrt(spread) * self.generator.standard_normal(len(slopes))
        )
        model = StateSpace(np.full(len(slopes), spread), *self.autoregression(self.values))
        proposed = model.draw_path(auxiliary, self.generator)

        def merit(path: Floats, slopes: Floats) -> float:
            fit = self._log_likelihoods(regression + path).sum()
            return float(fit + (auxiliary - path - spread / 2 * slopes) @ slopes)

        gain = merit(proposed, self.gradient(regression + proposed)) - merit(self.path, slopes)
        accepted = gain > -self.generator.standard_exponential()
        if accepted:
            self.path = proposed
        self._tune(stride, accepted)

    def _dynamic_blocks(self) -> list[list[int]]:
        joined = self._recipe.blocks == 2 or not self._phi
        return [[*self._phi, self._sigma]] if joined else [self._phi, [self._sigma]]

    def _draw_sigma(self) -> None:
        """Draw 1 / σ² from its gamma conditional under the prior 1 / σ."""
        carry, variances = self.autoregression(self.values)
        innovations = _innovations(self.path, carry)
        factor = math.sqrt(innovations @ (innovations / variances) / self.generator.chisquare(len(carry)))
        self._accept(self.moved(self._sigma, factor * self.values[self._sigma]), math.log(factor))

    def _update_centred(self) -> None:
        for block in self._dynamic_blocks():
            if block == [self._sigma]:
                self._draw_sigma()
            else:
                self._walk("centred", block, lambda values: self._log_path_density(values, self.path))
        logits = self._regression(self.values) + self.path
        carry, variances = self.autoregression(self.values)
        sds = np.sqrt(variances)
        design, response = _innovations(self._design, carry) / sds, _innovations(logits, carry) / sds
        self._draw(self.conditional(self._coefficients, design, response))
        self.path = logits - self._regression(self.values)

    def _update_non_centred(self) -> None:
        standard = self.path / self.values[self._sigma]

        def of_data(values: Floats) -> float:
            return float(
                self._log_likelihoods(self._regression(values) + values[self._sigma] * standard).sum()
            )

        def of_path(values: Floats) -> float:
            unit = values.copy()
            unit[self._sigma] = 1.0
            return self._log_path_density(unit, standard)

        def of_both(values: Floats) -> float:
            return of_data(values) + of_path(values)

        for block in self._dynamic_blocks():
            self._walk(
                "non-centred",
                block,
                of_both if len(block) > 1 else of_path if block == self._phi else of_data,
            )
        self._walk("non-centred", self._coefficients, of_data, self._axes)
        self.path = self.values[self._sigma] * standard

    def refresh(self) -> None:
        if self._recipe.path == "agrad-z":
            self._move_whole_path()
        else:
            self._move_sites()

    def step(self) -> None:
        self.refresh()
        for centred in SCHEMES[self._recipe.scheme]:
            if centred:
                self._update_centred()
            else:
                self._update_non_centred()
        if "nu" in self._places:
            carry, variances = self.autoregression(self.values)
            heavy_errors = _innovations(self.path, carry) / np.sqrt(variances * self.precisions)
            self.precisions = self._draw_tails(heavy_errors)


def _innovations(series: Floats, carry: Floats) -> Floats:
    """Return each value less what it carries from the one before, along the last axis."""
    out = series.copy()
    out[..., 1:] -= carry[1:] * series[..., :-1]
    return out


def _following(series: Floats) -> Floats:
    return np.concatenate([series[1:], [0.0]])
