"""The Gibbs and GM-MGMC samplers of OP and AOP (Müller and Czado, §2.2 and §3.1).

    y*_t = intercept + x_t'β + φ y*_{t−1} + ε_t,     y*_0 ~ N(0, 1)

A session's opening trade is the row of its y*_0: no category, no covariates and nothing carried over.
Given its two neighbours each y* is a truncated normal, so the even rows are drawn at once, then the odd.
"""

from __future__ import annotations

import numpy as np

from streamfilter.calibration.parts import Target
from streamfilter.calibration.samplers.chain import Conditional
from streamfilter.calibration.samplers.natural_prior import NaturalPrior
from streamfilter.calibration.samplers.ordinal import UNOBSERVED, Moves, OrdinalChain, truncated_normal
from streamfilter.inference.likelihood import LEADING, RESPONSE, TRIALS
from streamfilter.numerics.compile import Floats


class ProbitChain(OrdinalChain):
    """The values are the intercept, β, AOP's φ, and the cutpoints."""

    def __init__(
        self, part: Target, prior: NaturalPrior, values: Floats, generator: np.random.Generator, moves: Moves
    ) -> None:
        super().__init__(part, prior, values, generator, moves)
        observed = part.rows[:, TRIALS] > 0
        self._follows = observed.astype(np.float64)
        self._is_followed = np.append(self._follows[1:], 0.0)
        design = np.vstack([self._follows, part.rows[:, LEADING:].T * self._follows])
        self._observe(np.where(observed, part.rows[:, RESPONSE], UNOBSERVED).astype(np.int64), design)

    def _persistence(self, values: Floats) -> float:
        return float(values[self._places["phi"]]) if "phi" in self._places else 0.0

    def _lagged(self, latent: Floats) -> Floats:
        lagged: Floats = np.concatenate([[0.0], latent[:-1]]) * self._follows
        return lagged

    def errors(self, values: Floats, latent: Floats) -> Floats:
        errors: Floats = latent - self._regression(values) - self._persistence(values) * self._lagged(latent)
        return errors

    def refresh(self) -> None:
        lowers, uppers = self._bounds()
        pulls = self._persistence(self.values) * self._is_followed
        variances = 1 / (1 + pulls * pulls)
        for rows in (slice(0, None, 2), slice(1, None, 2)):
            errors = self.errors(self.values, self.latent)
            following = np.concatenate([errors[1:], [0.0]])
            means = self.latent[rows] + variances[rows] * (pulls[rows] * following[rows] - errors[rows])
            sds = np.sqrt(variances[rows])
            self.latent[rows] = truncated_normal(means, sds, lowers[rows], uppers[rows], self.generator)

    def regression_conditional(self) -> Conditional:
        """Return the full conditional of the intercept, β and φ together."""
        design = (
            np.vstack([self._design, self._lagged(self.latent)]) if "phi" in self._places else self._design
        )
        return self.conditional(list(range(len(design))), design, self.latent)

    def step_within_cutpoints(self) -> None:
        """Update everything but the cutpoints."""
        self.refresh()
        self._draw(self.regression_conditional())

    def step(self) -> None:
        self.step_within_cutpoints()
        self.move_cutpoints()
