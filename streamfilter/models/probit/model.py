"""The ordered probit (OP) and autoregressive ordered probit (AOP) models, completed by a direction factor.

They explain the size of a change. Its sign comes from a factor that models with the same `direction`
settings share, so that it cancels exactly and `aop/op` is the Bayes factor of Müller and Czado's paper.
"""

from __future__ import annotations

import bisect
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, structs

from streamfilter.inference.ibis import Ibis
from streamfilter.inference.likelihood import Likelihood
from streamfilter.inference.priors import Parameter, Prior, Space
from streamfilter.messages import Posterior
from streamfilter.models.base import CompiledModel, Context, Health, Model, ModelSettings, Submodel, Work
from streamfilter.models.factors.compose import ACTIVITY, DIRECTION, Answers, composed
from streamfilter.models.factors.factor import Factor, FactorPlan, FactorSettings
from streamfilter.models.factors.simulator import FactorSimulator
from streamfilter.models.given import given_by
from streamfilter.models.ibis_model import (
    NAMED_PRIOR_SD,
    PAPER_COVARIATES,
    Covariates,
    IbisSettings,
    ParticleCount,
    Priors,
    PriorSd,
    check_ranges,
    coefficients,
    combined_health,
    cutpoints,
    fitted_block,
    make_space,
    ordinal_responses,
    posteriors,
)
from streamfilter.models.probit.apf import ApfLikelihood
from streamfilter.models.probit.quadrature import QuadratureLikelihood
from streamfilter.models.probit.static import ProbitLikelihood
from streamfilter.numerics.compile import Singles
from streamfilter.state.layout import Layout
from streamfilter.state.stateful import Part
from streamfilter.tape.covariates import Design, needed_fields
from streamfilter.tape.synthetic import Market, SyntheticTape
from streamfilter.tape.trades import Trades


class ProbitSettings(IbisSettings, frozen=True, kw_only=True):
    """`kind = "aop"` or `"op"`."""

    covariates: Annotated[
        Covariates | None, Meta(description="log_duration[0], and log_size[0] if the feed has sizes")
    ] = None
    particles: Annotated[ParticleCount, Meta(description="Parameter particles")] = 128
    filter: Annotated[
        Literal["apf", "quadrature"], Meta(description="Of AOP's state: the particle filter, or 12 nodes")
    ] = "apf"
    state_particles: Annotated[
        int, Meta(ge=2, le=4096, description="Of the particle filter, for each parameter particle")
    ] = 8
    prior_sd: Annotated[PriorSd, Meta(description="Of the intercept and each coefficient")] = NAMED_PRIOR_SD
    priors: Priors = {}  # noqa: RUF012 (msgspec copies it)
    direction: FactorSettings = FactorSettings()

    def design(self) -> Design:
        """Return the covariates."""
        return Design(PAPER_COVARIATES if self.covariates is None else self.covariates)

    def space(self, bins: tuple[int, ...]) -> Space:
        """Return the parameters: the intercept, the coefficients, AOP's phi, and the cutpoints."""
        persistence = [Parameter("phi", Prior(normal=(0.0, 0.4)))] if self.kind == "aop" else []
        regression = coefficients(["intercept", *self.design().names], self.prior_sd)
        return make_space([*regression, *persistence, *cutpoints(len(bins) + 1)], self.priors)

    def likelihood(self, bins: tuple[int, ...]) -> Likelihood:
        """Return the likelihood of the sizes."""
        space, covariates = self.space(bins), len(self.design().names)
        if self.kind == "op":
            return ProbitLikelihood(space, covariates)
        if self.filter == "quadrature":
            return QuadratureLikelihood(space, covariates)
        return ApfLikelihood(space, covariates, self.state_particles)

    def direction_plan(self) -> FactorPlan:
        """Return the direction factor."""
        return self.direction.plan(DIRECTION, self, None, None)

    def _sizes(self, bins: tuple[int, ...]) -> Submodel:
        def rows(runs: Sequence[Trades]) -> list[Singles]:
            return [ordinal_responses(0).rows(self.design(), run) for run in runs]

        likelihood = self.likelihood(bins)
        fitted = fitted_block(
            self.fitted_prior, likelihood.space.names, others=(self.direction_plan().prefix,)
        )
        return Submodel("size", likelihood, rows, fitted=fitted, family="probit")

    def submodels(self, bins: tuple[int, ...]) -> list[Submodel]:
        # A batch fit needs a likelihood without the particle filter's noise.
        sizes = structs.replace(self, filter="quadrature")._sizes(bins)
        return [sizes, self.direction_plan().submodel(self.fitted_prior)]

    def build(self, context: Context) -> Model:
        sizes = self.sampler(self._sizes(context.bins), self.particles, context)
        direction = self.direction_plan().build(context, self.fitted_prior)
        return ProbitModel(
            self.design(), sizes, direction, len(context.bins), autoregressive=self.kind == "aop"
        )

    def pinned(self, bins: tuple[int, ...], values: Mapping[str, float]) -> ModelSettings:
        # With equal parameters, only the particle filter's noise would tell the particles apart.
        return structs.replace(super().pinned(bins, values), filter="quadrature")

    def state_bytes(self, bins: tuple[int, ...]) -> int:
        parameters = len(self.covariates or PAPER_COVARIATES) + len(bins) + 1
        latent = max(self.state_particles, 24) if self.kind == "aop" else 2
        return (
            self.tuning(self.particles).state_bytes(parameters, latent) + self.direction_plan().state_bytes()
        )

    def needed_fields(self) -> frozenset[str]:
        return needed_fields(self.covariates) | needed_fields(self.direction.covariates)

    def example_parameters(self, market: Market) -> dict[str, float]:
        examples = {"intercept": -0.8, "phi": 0.4, "log_duration[0]": 0.4, "log_size[0]": 0.1}
        examples |= {f"cut{index + 2}": 1.0 + 0.7 * index for index in range(len(market.bins))}
        own = {name: examples.get(name, 0.0) for name in self.space(market.bins).names}
        return own | self.direction_plan().example_parameters()

    def simulate(
        self, market: Market, parameters: Mapping[str, float], generator: np.random.Generator
    ) -> None:
        check_ranges(self.space(market.bins), parameters)
        tape, design = SyntheticTape(market), self.design()
        direction = FactorSimulator(self.direction_plan(), parameters, generator)
        slopes = np.array([parameters[name] for name in design.names])
        cuts = [0.0, *(parameters[f"cut{index}"] for index in range(2, len(market.bins) + 1))]
        latent = generator.standard_normal()
        for noise in generator.standard_normal(len(market) - 1).tolist():
            mean = parameters["intercept"] + float(slopes @ tape.covariates(design))
            latent = mean + parameters.get("phi", 0.0) * latent + noise
            size = bisect.bisect_right(cuts, latent)
            tape.record(size and size * (2 * direction.draw_from(tape) - 1))


class ProbitModel(CompiledModel):
    """IBIS over the parameters of the sizes, and a direction factor."""

    def __init__(
        self, design: Design, sizes: Ibis, direction: Factor, bins: int, autoregressive: bool
    ) -> None:
        self._stages = range(ACTIVITY, ACTIVITY + bins)
        self._design, self.sizes, self.direction = design, sizes, direction
        self.given = given_by(design) | direction.given
        self.state_names = ("latent",) if autoregressive else ()

    def layout(self) -> Layout:
        return {"sizes": Part(self.sizes), "direction": Part(self.direction)}

    def work(self, trades: Trades) -> Work:
        feed, learning = ordinal_responses(0).learning(self.sizes, self._design, trades)
        sizes = Answers(feed, self._design.scenarios, self._stages, bool(self.state_names))
        direction, its_learning = self.direction.learning(trades)
        return composed(learning + its_learning, [sizes, direction], trades)

    def parameters(self) -> dict[str, Posterior]:
        return posteriors(self.sizes) | self.direction.parameters()

    def health(self) -> Health:
        return combined_health([self.sizes, self.direction.ibis])
