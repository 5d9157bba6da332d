"""Draws from one factor, written straight from its equations and apart from the likelihood kernels."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from streamfilter.models.factors.factor import LATENT_DYNAMICS, FactorPlan
from streamfilter.numerics.compile import Singles
from streamfilter.tape.synthetic import SyntheticTape


class FactorSimulator:
    """A factor with known parameters. Its state moves only when the factor is drawn."""

    def __init__(
        self, plan: FactorPlan, parameters: Mapping[str, float], generator: np.random.Generator
    ) -> None:
        self.design, self._generator = plan.design(), generator
        self._values = values = plan.own_values(parameters)
        self._slopes = np.array([values[name] for name in self.design.names])
        self._dynamics = plan.settings.dynamics
        self._persistence = values.get("phi", float(self._dynamics == "random_walk"))
        self._state = 0.0
        if self._dynamics in LATENT_DYNAMICS:
            self._state = self._innovation() / math.sqrt(1 - values.get("phi", 0.0) ** 2)

    def _innovation(self) -> float:
        freedom, generator = self._values.get("nu"), self._generator
        return self._values["sigma"] * (
            generator.standard_t(freedom) if freedom else generator.standard_normal()
        )

    def draw(self, covariates: Singles, trials: int = 1) -> int:
        """Return the number of successes."""
        logit = self._values["intercept"] + float(self._slopes @ covariates) + self._state
        chance = 1 / (1 + math.exp(-min(max(logit, -30), 30)))
        successes = int(self._generator.binomial(trials, chance))
        if self._dynamics == "glarma":
            residual = (successes - trials * chance) / math.sqrt(trials * chance * (1 - chance))
            self._state = self._persistence * self._state + self._values["delta"] * residual
        elif self._dynamics in LATENT_DYNAMICS:
            self._state = self._persistence * self._state + self._innovation()
        return successes

    def draw_from(self, tape: SyntheticTape, sign: int = 0) -> int:
        """Return the answer, 0 or 1, for the tape's next trade."""
        return self.draw(tape.covariates(self.design, sign))
