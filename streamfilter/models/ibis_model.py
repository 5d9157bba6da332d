"""What the models that learn by IBIS have in common."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta, structs

from streamfilter.errors import nearest
from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.ibis import Ibis
from streamfilter.inference.likelihood import LEADING, RESPONSE, RESTART, TRIALS, Feed
from streamfilter.inference.priors import Parameter, Prior, Space, shared_space
from streamfilter.inference.tuning import Tuning
from streamfilter.messages import Posterior
from streamfilter.models.base import ANY_SYMBOL, Context, FittedPrior, Health, ModelSettings, Submodel
from streamfilter.models.pinning import fitted_centre, pinning_prior
from streamfilter.numerics.compile import Flags, Integers, Singles, kernel
from streamfilter.numerics.program import Call, Stage, make, stage
from streamfilter.tape.covariates import Design
from streamfilter.tape.trades import Trades

MAX_COVARIATES = 128
NAMED_PRIOR_SD = 2.5
FREEDOM = Parameter("nu", Prior(gamma=(2.0, 0.1)), 2.0, 127.0)  # of a Student t
PAPER_COVARIATES = ("log_duration[0]", "log_size[0]")  # Müller and Czado's

ParticleCount = Annotated[int, Meta(ge=16)]
PriorSd = Annotated[float, Meta(ge=1e-6, le=1e6)]
Covariates = Annotated[tuple[str, ...], Meta(max_length=MAX_COVARIATES)]
Priors = Annotated[dict[str, Prior], Meta(description="Priors by parameter name, such as {normal = [0, 1]}")]


class IbisSettings(ModelSettings, frozen=True, kw_only=True):
    """The settings of the sampler."""

    method: Annotated[
        Literal["streaming", "textbook"],
        Meta(description="textbook keeps all history and moves at once: exact, but its cost grows for ever"),
    ] = "streaming"
    window: Annotated[int, Meta(ge=128, description="The most observations kept between two anchors")] = 8192
    ess_threshold: Annotated[
        float, Meta(ge=0.05, le=0.95, description="Effective share of the particles below which they move")
    ] = 0.5

    def tuning(self, particles: int) -> Tuning:
        """Return these settings as IBIS takes them, before the context has given a memory."""
        window = math.inf if self.method == "textbook" else self.window
        return Tuning(particles, self.ess_threshold, window, math.inf)

    def sampler(self, submodel: Submodel, particles: int, context: Context) -> Ibis:
        """Return IBIS at the submodel's prior, on the model's own random stream."""
        tuning = in_context(self.tuning(particles), context)
        return Ibis(submodel.likelihood, tuning, context.generator(), as_gaussian(submodel.fitted))

    def pinned(self, bins: tuple[int, ...], values: Mapping[str, float]) -> ModelSettings:
        return structs.replace(self, prior={ANY_SYMBOL: pinning_prior(self.submodels(bins), values)})

    def fitted_values(self, bins: tuple[int, ...], price: float) -> dict[str, float]:
        return fitted_centre(self.submodels(bins))


def in_context(tuning: Tuning, context: Context, bar_size: int = 1) -> Tuning:
    """Return the tuning of one of a model's samplers, of which it has at most one more than it has bins."""
    share = context.history_bytes / (len(context.bins) + 1)
    return tuning._replace(memory=context.memory / bar_size, history_bytes=share)


def coefficients(names: Iterable[str], sd: float) -> list[Parameter]:
    """Return parameters with centred normal priors."""
    prior = Prior(normal=(0.0, sd))
    return [Parameter(name, prior) for name in names]


def make_space(parameters: Sequence[Parameter], priors: Mapping[str, Prior]) -> Space:
    """Return the parameters with the user's priors in place of their own. All cutpoints go by `cuts`."""
    keys = ["cuts" if each.ordered else each.name for each in parameters]
    for key in priors.keys() - {*keys, "cuts"}:
        raise ValueError(f"priors: there is no parameter {key!r}; {nearest(key, keys)}")
    for each in parameters:
        if each.relative and each.name in priors and not priors[each.name].normal:
            raise ValueError(f"priors: {each.name} takes only a normal prior")
    pairs = zip(parameters, keys, strict=True)
    return shared_space(
        tuple(each._replace(prior=priors[key]) if key in priors else each for each, key in pairs)
    )


def cutpoints(categories: int) -> list[Parameter]:
    """Return the free cutpoints between this many ordered categories. The first cutpoint is 0."""
    return [
        Parameter(f"cut{index}", Prior(lognormal=(0.0, 1.0)), ordered=True) for index in range(2, categories)
    ]


def check_ranges(space: Space, values: Mapping[str, float], prefix: str = "") -> None:
    """Raise ValueError if a simulator could not use these values."""
    last_cut = 0.0
    for name, _, lower, upper, ordered, _ in space.parameters:
        if ordered:
            lower, last_cut = last_cut, values[name]
        if not lower < values[name] < upper:
            raise ValueError(f"{prefix}{name} must lie between {lower:g} and {upper:g}")


def fitted_block(
    fit: FittedPrior | None, names: Sequence[str], prefix: str = "", others: tuple[str, ...] = ()
) -> FittedPrior | None:
    """Return the part of a fit that covers these parameters, or None if it has none of them.

    That part is whatever begins with `prefix`, and with none of the `others`.
    """
    wanted = [prefix + name for name in names]
    offered = (
        [name for name in fit.names if name.startswith(prefix) and not name.startswith(others)] if fit else []
    )
    if fit is None or not offered:
        return None
    if set(offered) != set(wanted):
        different = ", ".join(sorted(set(offered) ^ set(wanted))[:4])
        raise ValueError(f"prior: the fit and the model do not both have {different}; fit this configuration")
    places = [fit.names.index(name) for name in wanted]
    covariance = tuple(tuple(fit.covariance[row][column] for column in places) for row in places)
    return FittedPrior(
        names=tuple(wanted), mean=tuple(fit.mean[place] for place in places), covariance=covariance
    )


def as_gaussian(fit: FittedPrior | None) -> Gaussian | None:
    """Return a fit as IBIS takes it."""
    return None if fit is None else Gaussian.from_precision(np.array(fit.mean), np.linalg.inv(fit.covariance))


def posteriors(ibis: Ibis, prefix: str = "") -> dict[str, Posterior]:
    """Return the parameters' posteriors by name."""
    means, sds = ibis.moments()
    return dict(
        zip(
            [prefix + name for name in ibis.likelihood.space.names],
            map(Posterior, means.tolist(), sds.tolist()),
            strict=True,
        )
    )


def combined_health(samplers: Sequence[Ibis]) -> Health:
    """Return the health of the weakest sampler, and the counts of all."""
    return Health(
        ess=min(each.ess for each in samplers),
        acceptance=min((each.acceptance for each in samplers if each.acceptance is not None), default=None),
        moves=sum(each.moves for each in samplers),
        recoveries=sum(each.recoveries for each in samplers),
        drift=max(each.drift for each in samplers),
        approximate=any(each.approximate for each in samplers),
    )


class Responses(NamedTuple):
    """How a likelihood's observations come from the trades' outcomes."""

    mark: Callable[[int, Integers, Flags, Singles], None]  # a kernel that writes the rows' LEADING columns
    setting: int  # its first argument

    def marking(self, trades: Trades, rows: Singles) -> Call:
        """Return the call that marks these trades' rows."""
        return self.mark, self.setting, trades.outcome, trades.opens_session, rows

    def rows(self, design: Design, trades: Trades) -> Singles:
        """Return the likelihood's rows, one for each trade."""
        rows = design.observed(trades, LEADING)
        make(self.marking(trades, rows))
        return rows

    def learning(self, ibis: Ibis, design: Design, trades: Trades) -> tuple[Feed, list[Stage]]:
        """Return the work in which a sampler learns from the trades, and the feed that it fills in."""
        rows, observing = design.observing(trades.past, len(trades), LEADING)
        ahead, looking_ahead = design.looking_ahead(trades)
        feed, learning = ibis.learning(rows, ahead)
        return feed, [stage(observing, self.marking(trades, rows), looking_ahead), learning]


def ordinal_responses(shift: int) -> Responses:
    """Every trade but a session's first is an observation, whose category is |outcome + shift|."""
    return Responses(_mark_ordinal, shift)


@kernel
def _mark_ordinal(shift: int, outcomes: Integers, opens_session: Flags, rows: Singles) -> None:
    for index in range(len(rows)):
        opens, category = opens_session[index], abs(outcomes[index] + shift)
        rows[index, TRIALS], rows[index, RESPONSE], rows[index, RESTART] = not opens, category, opens
