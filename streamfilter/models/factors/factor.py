"""One factor of a price change: did it move, which way, and did it go on past a bin's edge?"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, structs

from streamfilter.inference.ibis import Ibis
from streamfilter.inference.likelihood import RESPONSE, RESTART, TRIALS, Likelihood
from streamfilter.inference.priors import Parameter, Prior, Space
from streamfilter.inference.tuning import Tuning
from streamfilter.messages import Posterior
from streamfilter.models.base import Context, FittedPrior, Section, Submodel
from streamfilter.models.factors.compose import ACTIVITY, DIRECTION, Answers
from streamfilter.models.factors.latent import LatentLikelihood
from streamfilter.models.factors.logit import LogitLikelihood
from streamfilter.models.factors.rich import RICH, RICH_PRIOR_SD, SPARSE
from streamfilter.models.given import given_by
from streamfilter.models.ibis_model import (
    FREEDOM,
    NAMED_PRIOR_SD,
    Covariates,
    IbisSettings,
    ParticleCount,
    Priors,
    PriorSd,
    Responses,
    as_gaussian,
    check_ranges,
    coefficients,
    fitted_block,
    in_context,
    make_space,
    posteriors,
)
from streamfilter.numerics.compile import Flags, Integers, Singles, kernel
from streamfilter.numerics.program import Stage
from streamfilter.state.layout import Layout
from streamfilter.state.stateful import Part, State, Stateful
from streamfilter.tape.covariates import Design, parse
from streamfilter.tape.trades import Trades

Dynamics = Literal["none", "glarma", "ar1", "white_noise", "random_walk"]
LATENT_DYNAMICS = ("ar1", "white_noise", "random_walk")

_PHI = Parameter("phi", Prior(beta=(2.0, 2.0)), -1.0, 1.0)
_SIGMA = Parameter("sigma", Prior(lognormal=(-0.5, 1.0)), 0.0)
_DYNAMIC_PARAMETERS = {
    "none": [],
    "glarma": [_PHI, Parameter("delta", Prior(lognormal=(-2.0, 1.0)), 0.0)],
    "ar1": [_PHI, _SIGMA],
    "white_noise": [_SIGMA],
    "random_walk": [_SIGMA._replace(prior=Prior(lognormal=(-2.5, 1.0)))],
}
_EXAMPLES = {"phi": 0.65, "delta": 0.4, "sigma": 0.8, "nu": 6.0}


class FactorSettings(Section, frozen=True, kw_only=True):
    """`activity`, `direction` or `size` in a model's table."""

    dynamics: Annotated[Dynamics, Meta(description="none, glarma, ar1, white_noise or random_walk")] = "none"
    innovations: Annotated[Literal["gaussian", "student"], Meta(description="Of a latent state")] = "gaussian"
    covariates: Annotated[Covariates | None, Meta(description="The rich set, as far as the feed has it")] = (
        None
    )
    prior_sd: Annotated[PriorSd | None, Meta(description="The model's")] = None
    particles: Annotated[ParticleCount | None, Meta(description="The model's")] = None
    priors: Priors = {}  # noqa: RUF012 (msgspec copies it)

    def __post_init__(self) -> None:
        if self.innovations == "student" and self.dynamics not in LATENT_DYNAMICS:
            raise ValueError(f"student innovations need dynamics of {', '.join(LATENT_DYNAMICS)}")
        for covariate in self.covariates or ():
            parse(covariate, given_sign=True)

    def plan(
        self, stage: int, model: IbisSettings, particles: int | None, prior_sd: float | None
    ) -> FactorPlan:
        """Fill in what is not set, from the model's `particles` and `prior_sd` and then the defaults."""
        role = "size" if stage > ACTIVITY else ("direction", "activity")[stage]
        rich = self.covariates is None and self.dynamics not in LATENT_DYNAMICS
        prior_sd = self.prior_sd or prior_sd
        particles = self.particles or particles or (128 if rich and self.dynamics == "none" else 512)
        settings = structs.replace(
            self,
            covariates=(RICH if rich else SPARSE)[role] if self.covariates is None else self.covariates,
            prior_sd=prior_sd or (RICH_PRIOR_SD if rich else NAMED_PRIOR_SD),
            particles=particles,
        )
        name = f"size{stage}" if stage > ACTIVITY else role
        return FactorPlan(name, stage, settings, prior_sd or NAMED_PRIOR_SD, model.tuning(particles))


class FactorPlan(NamedTuple):
    """A factor with every setting decided. Models with equal plans share one factor."""

    name: str
    stage: int
    settings: FactorSettings
    intercept_sd: float
    tuning: Tuning
    bar_size: int = 1

    @property
    def prefix(self) -> str:
        """What the full names of its parameters begin with."""
        return f"{self.name}."

    def design(self) -> Design:
        """Return the covariates."""
        return Design(self.settings.covariates or (), given_sign=self.stage > ACTIVITY)

    def space(self) -> Space:
        """Return the parameters: the intercept, the coefficients, then those of the dynamics."""
        own = self.settings
        parameters = [
            *coefficients(["intercept"], self.intercept_sd),
            *coefficients(own.covariates or (), own.prior_sd or NAMED_PRIOR_SD),
            *_DYNAMIC_PARAMETERS[own.dynamics],
            *([FREEDOM] if own.innovations == "student" else []),
        ]
        return make_space(parameters, own.priors)

    def likelihood(self) -> Likelihood:
        """Return the likelihood."""
        own, covariates = self.settings, len(self.settings.covariates or ())
        if own.dynamics in LATENT_DYNAMICS:
            return LatentLikelihood(self.space(), covariates, own.dynamics, self.bar_size)
        return LogitLikelihood(self.space(), covariates, self.bar_size)

    def state_bytes(self) -> int:
        """Return about the most that the factor holds."""
        return self.tuning.state_bytes(len(self.settings.covariates or ()) + 4, 4)

    def rows(self, design: Design, trades: Trades) -> Singles:
        """Return the likelihood's rows, one for each trade."""
        return Responses(_mark_stage, self.stage).rows(design, trades)

    def submodel(self, fit: FittedPrior | None) -> Submodel:
        """Return the factor as a batch fit takes it."""
        likelihood, design, dynamics = self.likelihood(), self.design(), self.settings.dynamics
        return Submodel(
            self.name,
            likelihood,
            lambda runs: [self.rows(design, run) for run in runs],
            self.prefix,
            fitted_block(fit, likelihood.space.names, self.prefix),
            family="latent" if dynamics in LATENT_DYNAMICS else "logit",
            random_walk=dynamics == "random_walk",
        )

    def sampler(self, context: Context, fit: FittedPrior | None) -> Ibis:
        """Return IBIS at the prior, or at this factor's part of a fit."""
        likelihood, tuning = self.likelihood(), in_context(self.tuning, context, self.bar_size)
        prior = as_gaussian(fitted_block(fit, likelihood.space.names, self.prefix))
        return Ibis(likelihood, tuning, context.generator(f"{self.name} factor"), prior)

    def build(self, context: Context, fit: FittedPrior | None) -> Factor:
        """Return the symbol's one factor with this plan."""
        key = (self, fitted_block(fit, self.space().names, self.prefix))
        return context.shared(key, lambda: Factor(self, self.sampler(context, fit)))

    def example_parameters(self) -> dict[str, float]:
        """Return mild values, with prices that bounce."""
        values = {name: _EXAMPLES.get(name, 0.0) for name in self.space().names}
        if self.settings.dynamics == "random_walk":
            values["sigma"] = 0.02
        if self.stage != DIRECTION:
            values["intercept"] = -0.7
        for covariate in (self.settings.covariates or ())[:1]:
            values[covariate] = -0.8 if self.stage == DIRECTION else 0.4
        return {f"{self.name}.{name}": value for name, value in values.items()}

    def own_values(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """Return this factor's parameters by their short names, refusing any that is out of range."""
        space = self.space()
        values = {name: parameters[f"{self.name}.{name}"] for name in space.names}
        check_ranges(space, values, self.prefix)
        return values


class Factor(Stateful):
    """A factor's posterior. Each model that shares it hands it the same trades, and it learns them once."""

    def __init__(self, plan: FactorPlan, ibis: Ibis) -> None:
        self.plan, self.ibis = plan, ibis
        self._design = plan.design()
        self.given = given_by(self._design)
        self._answered: tuple[int, Answers] | None = None  # by the seq of the first trade
        self._read: tuple[bytes, dict[str, Posterior]] | None = None  # by the sampler's counts

    def layout(self) -> Layout:
        return {"ibis": Part(self.ibis)}

    def load(self, state: State) -> None:
        super().load(state)
        self._answered = self._read = None

    def learning(self, trades: Trades) -> tuple[Answers, list[Stage]]:
        """Return its answers, and the work that fills them in, unless another model has just taken that."""
        if self._answered and self._answered[0] == trades.first_seq:
            return self._answered[1], []
        stage, has_state = self.plan.stage, self.plan.settings.dynamics in LATENT_DYNAMICS
        feed, stages = Responses(_mark_stage, stage).learning(self.ibis, self._design, trades)
        answers = Answers(feed, self._design.scenarios, range(stage, stage + 1), has_state)
        self._answered = trades.first_seq, answers
        return answers, stages

    def parameters(self) -> dict[str, Posterior]:
        """Return the posteriors, by their full names."""
        counts = self.ibis.window.record.tobytes() + self.ibis.counters.tobytes()
        if not self._read or self._read[0] != counts:
            self._read = counts, posteriors(self.ibis, self.plan.prefix)
        return self._read[1]


@kernel
def _mark_stage(stage: int, outcomes: Integers, opens_session: Flags, rows: Singles) -> None:
    for index, outcome in enumerate(outcomes):
        asked = outcome != 0 if stage == DIRECTION else abs(outcome) >= stage - 1
        rows[index, TRIALS] = asked and not opens_session[index]
        rows[index, RESPONSE] = outcome > 0 if stage == DIRECTION else abs(outcome) >= stage
        rows[index, RESTART] = opens_session[index]
