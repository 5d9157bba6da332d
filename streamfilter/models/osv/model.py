"""The ordinal stochastic volatility models of the signed outcome: OSV, and OSVt with Student t errors."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np
from msgspec import Meta

from streamfilter.inference.ibis import Ibis
from streamfilter.inference.likelihood import Feed
from streamfilter.inference.priors import Parameter, Prior, Space, shared_space
from streamfilter.messages import Posterior
from streamfilter.models.base import CompiledModel, Context, Health, Model, Submodel, Update, Work
from streamfilter.models.factors.compose import scenario_weight
from streamfilter.models.given import given_by
from streamfilter.models.ibis_model import (
    FREEDOM,
    NAMED_PRIOR_SD,
    PAPER_COVARIATES,
    Covariates,
    IbisSettings,
    ParticleCount,
    Priors,
    PriorSd,
    as_gaussian,
    check_ranges,
    coefficients,
    combined_health,
    cutpoints,
    fitted_block,
    in_context,
    make_space,
    ordinal_responses,
    posteriors,
)
from streamfilter.models.osv.filter import MU, OsvLikelihood
from streamfilter.numerics.compile import Floats, Singles, exact_kernel
from streamfilter.numerics.program import stage
from streamfilter.state.layout import Layout
from streamfilter.state.stateful import Part
from streamfilter.tape.covariates import Design, needed_fields
from streamfilter.tape.synthetic import Market, SyntheticTape
from streamfilter.tape.trades import Trades


class OsvSettings(IbisSettings, frozen=True, kw_only=True):
    """`kind = "osv"` or `"osvt"`."""

    mean_covariates: Annotated[Covariates, Meta(description="Of the latent change")] = ("change[1]",)
    volatility_covariates: Annotated[
        Covariates | None, Meta(description="log_duration[0], and log_size[0] if the feed has sizes")
    ] = None
    particles: Annotated[ParticleCount, Meta(description="Parameter particles")] = 256
    nodes: Annotated[int, Meta(ge=3, le=64, description="Of the quadrature over the log volatility")] = 7
    prior_sd: Annotated[PriorSd, Meta(description="Of each coefficient in the mean")] = NAMED_PRIOR_SD
    volatility_prior_sd: Annotated[PriorSd, Meta(description="Of each coefficient in the log volatility")] = (
        0.5
    )
    priors: Priors = {}  # noqa: RUF012 (msgspec copies it)

    @property
    def in_volatility(self) -> tuple[str, ...]:
        """The covariates of the log volatility."""
        return PAPER_COVARIATES if self.volatility_covariates is None else self.volatility_covariates

    def design(self) -> Design:
        """Return the covariates of the mean, then those of the volatility."""
        return Design([*self.mean_covariates, *self.in_volatility])

    def space(self, bins: tuple[int, ...]) -> Space:
        """Return the parameters, in the order of `OsvLikelihood`."""
        in_mean = [
            # The first cutpoint is 0, so a driftless price sits about half way up the cutpoints.
            Parameter("mean.intercept", Prior(normal=(len(bins) - 0.5, self.prior_sd))),
            *coefficients((f"mean.{name}" for name in self.mean_covariates), self.prior_sd),
        ]
        parameters = [
            *(each._replace(relative=True) for each in in_mean),
            *coefficients((f"volatility.{name}" for name in self.in_volatility), self.volatility_prior_sd),
            Parameter("phi", Prior(beta=(8.0, 1.5)), -1.0, 1.0),
            Parameter("sigma", Prior(lognormal=(-1.2, 0.7)), 0.0),
            *([FREEDOM] if self.kind == "osvt" else []),
            *cutpoints(2 * len(bins) + 1),
        ]
        return make_space(parameters, self.priors)

    def likelihood(self, bins: tuple[int, ...]) -> OsvLikelihood:
        """Return the likelihood."""
        return OsvLikelihood(self.space(bins), len(self.mean_covariates), len(self.in_volatility), self.nodes)

    def submodels(self, bins: tuple[int, ...]) -> list[Submodel]:
        def rows(runs: Sequence[Trades]) -> list[Singles]:
            return [ordinal_responses(len(bins)).rows(self.design(), run) for run in runs]

        likelihood = self.likelihood(bins)
        fitted = fitted_block(self.fitted_prior, likelihood.space.names)
        return [Submodel("change", likelihood, rows, fitted=fitted, family="osv")]

    def build(self, context: Context) -> Model:
        (changes,) = self.submodels(context.bins)
        stated, fitted = changes.likelihood.space, as_gaussian(changes.fitted)
        space = shared_space(stated.parameters, centred=True)
        likelihood = OsvLikelihood(space, len(self.mean_covariates), len(self.in_volatility), self.nodes)
        tuning = in_context(self.tuning(self.particles), context)
        ibis = Ibis(likelihood, tuning, context.generator(), fitted and space.restate(fitted, stated))
        return OsvModel(self.design(), ibis, len(context.bins))

    def state_bytes(self, bins: tuple[int, ...]) -> int:
        parameters = len(self.mean_covariates) + len(self.in_volatility) + 2 * len(bins) + 3
        return self.tuning(self.particles).state_bytes(parameters, 6)

    def needed_fields(self) -> frozenset[str]:
        return needed_fields(self.mean_covariates) | needed_fields(self.volatility_covariates)

    def example_parameters(self, market: Market) -> dict[str, float]:
        examples = {"mean.intercept": 1.2 * (len(market.bins) - 0.5), "mean.change[1]": -0.3}
        examples |= {"volatility.log_duration[0]": 0.25, "volatility.log_size[0]": 0.15}
        examples |= {"phi": 0.9, "sigma": 0.3, "nu": 8.0}
        examples |= {f"cut{index + 1}": round(1.2 * index, 6) for index in range(2 * len(market.bins))}
        return {name: examples.get(name, 0.0) for name in self.space(market.bins).names}

    def simulate(
        self, market: Market, parameters: Mapping[str, float], generator: np.random.Generator
    ) -> None:
        space, bins, count = self.space(market.bins), len(market.bins), len(market) - 1
        check_ranges(space, parameters)
        tape, design, split = SyntheticTape(market), self.design(), len(self.mean_covariates)
        slopes = np.array([parameters[name] for name in space.names[1 : 1 + len(design.names)]])
        cuts = [0.0, *(parameters[f"cut{index}"] for index in range(2, 2 * bins + 1))]
        errors = (
            generator.standard_t(parameters["nu"], count)
            if "nu" in parameters
            else generator.normal(size=count)
        )
        deviation = 0.0
        for error, innovation in zip(errors.tolist(), generator.normal(size=count).tolist(), strict=True):
            effects = (slopes * tape.covariates(design)).tolist()
            deviation = parameters["phi"] * deviation + parameters["sigma"] * innovation
            sd = math.exp(min(MU + sum(effects[split:]) + deviation, 100) / 2)
            latent = parameters["mean.intercept"] + sum(effects[:split]) + sd * error
            tape.record(bisect.bisect_right(cuts, latent) - bins)


class OsvModel(CompiledModel):
    """IBIS over the parameters, each particle with its own filter of the log volatility."""

    state_names = ("volatility",)

    def __init__(self, design: Design, ibis: Ibis, bins: int) -> None:
        self._design, self.ibis, self._bins = design, ibis, bins
        self.given = given_by(design)

    def layout(self) -> Layout:
        return {"ibis": Part(self.ibis)}

    def work(self, trades: Trades) -> Work:
        feed, learning = ordinal_responses(self._bins).learning(self.ibis, self._design, trades)
        count = len(trades)
        forecast, state, error = (
            np.empty((count, 2 * self._bins + 1)),
            np.empty((count, 1, 2)),
            np.empty(count),
        )
        answering = (_answer, feed, trades.outlook, *self._design.scenarios[1:], forecast, state, error)
        return Work([*learning, stage(answering)], Update(feed.log_predictive, forecast, state, None, error))

    def parameters(self) -> dict[str, Posterior]:
        return posteriors(self.ibis)

    def health(self) -> Health:
        return combined_health([self.ibis])


@exact_kernel
def _answer(
    feed: Feed, outlook: Floats, waits: int, sizes: int, forecast: Floats, state: Floats, error: Floats
) -> None:
    """Average the scenarios' chances of falling below each cutpoint into a forecast."""
    cuts = forecast.shape[1] - 1
    for row in range(len(forecast)):
        below = feed.forecasts[row]
        for outcome in range(cuts + 1):
            forecast[row, outcome] = outcome == cuts
        for scenario in range(waits * sizes):
            weight = scenario_weight(outlook[row], scenario // sizes, waits, sizes)
            for cut in range(cuts):
                forecast[row, cut] += weight * below[scenario * cuts + cut]
                forecast[row, cut + 1] -= weight * below[scenario * cuts + cut]
        state[row, 0, 0], state[row, 0, 1], error[row] = below[-2], below[-1], math.sqrt(feed.variance[row])
