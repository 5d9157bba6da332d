"""The activity-direction-size decomposition of a price change (Rydberg and Shephard; Lamprinakou, ch. 3).

    P(change) = P(activity) × P(direction | activity) × Π P(goes on past bin k | reached it, direction)

The factors have independent priors, so each is learned by an IBIS of its own and their evidences add.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import Annotated

import numpy as np
from msgspec import Meta

from streamfilter.messages import Posterior
from streamfilter.models.base import CompiledModel, Context, Health, Model, Submodel, Work
from streamfilter.models.factors.compose import ACTIVITY, DIRECTION, composed
from streamfilter.models.factors.factor import (
    LATENT_DYNAMICS,
    Factor,
    FactorPlan,
    FactorSettings,
)
from streamfilter.models.factors.simulator import FactorSimulator
from streamfilter.models.ibis_model import IbisSettings, ParticleCount, PriorSd, combined_health
from streamfilter.state.layout import Layout
from streamfilter.state.stateful import Part
from streamfilter.tape.covariates import needed_fields
from streamfilter.tape.synthetic import Market, SyntheticTape
from streamfilter.tape.trades import Trades


class TwoFactorSettings(IbisSettings, frozen=True, kw_only=True):
    """What the models of single trades and of bars both have."""

    particles: Annotated[
        ParticleCount | None, Meta(description="Of each factor; 128 for a GLM on the rich set, else 512")
    ] = None
    prior_sd: Annotated[
        PriorSd | None,
        Meta(description="Of each coefficient, in its covariate's units; 2.5, or less for the rich set"),
    ] = None
    activity: FactorSettings = FactorSettings()
    direction: FactorSettings = FactorSettings()

    def factors(self, bins: tuple[int, ...]) -> list[tuple[int, FactorSettings]]:
        """Return each factor's stage and settings."""
        return [(ACTIVITY, self.activity), (DIRECTION, self.direction)]

    def plans(self, bins: tuple[int, ...]) -> list[FactorPlan]:
        """Return the factors: activity, direction, then any for the further bins."""
        return [each.plan(stage, self, self.particles, self.prior_sd) for stage, each in self.factors(bins)]

    def submodels(self, bins: tuple[int, ...]) -> list[Submodel]:
        return [plan.submodel(self.fitted_prior) for plan in self.plans(bins)]

    def state_bytes(self, bins: tuple[int, ...]) -> int:
        return sum(plan.state_bytes() for plan in self.plans(bins))

    def needed_fields(self) -> frozenset[str]:
        return needed_fields(name for _, each in self.factors((1, 2)) for name in each.covariates or ())

    def example_parameters(self, market: Market) -> dict[str, float]:
        return {
            name: value
            for plan in self.plans(market.bins)
            for name, value in plan.example_parameters().items()
        }


class AdSettings(TwoFactorSettings, frozen=True, kw_only=True):
    """`kind = "ad"`."""

    size: FactorSettings = FactorSettings()

    def factors(self, bins: tuple[int, ...]) -> list[tuple[int, FactorSettings]]:
        return [*super().factors(bins), *((stage, self.size) for stage in range(2, len(bins) + 1))]

    def build(self, context: Context) -> Model:
        return AdModel([plan.build(context, self.fitted_prior) for plan in self.plans(context.bins)])

    def simulate(
        self, market: Market, parameters: Mapping[str, float], generator: np.random.Generator
    ) -> None:
        tape = SyntheticTape(market)
        activity, direction, *sizes = (
            FactorSimulator(plan, parameters, generator) for plan in self.plans(market.bins)
        )
        for _ in range(1, len(market)):
            outcome = 0
            if activity.draw_from(tape):
                outcome = sign = 2 * direction.draw_from(tape) - 1
                for size in sizes:
                    if not size.draw_from(tape, sign):
                        break
                    outcome += sign
            tape.record(outcome)


def latent_names(plans: list[FactorPlan]) -> tuple[str, ...]:
    """Return the names of the factors that have a latent state to publish."""
    return tuple(plan.name for plan in plans if plan.settings.dynamics in LATENT_DYNAMICS)


class AdModel(CompiledModel):
    """Activity, direction and size factors."""

    def __init__(self, factors: list[Factor]) -> None:
        self._factors = factors
        self.given = frozenset(name for factor in factors for name in factor.given)
        self.state_names = latent_names([factor.plan for factor in factors])

    def layout(self) -> Layout:
        return {factor.plan.name: Part(factor) for factor in self._factors}

    def work(self, trades: Trades) -> Work:
        parts, stages = zip(*(factor.learning(trades) for factor in self._factors), strict=True)
        return composed([*chain(*stages)], parts, trades)

    def parameters(self) -> dict[str, Posterior]:
        found: dict[str, Posterior] = {}
        for factor in self._factors:
            found |= factor.parameters()
        return found

    def health(self) -> Health:
        return combined_health([factor.ibis for factor in self._factors])
