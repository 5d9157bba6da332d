"""A model as independent parts, each with the rows, the likelihood and the prior that the stream gives it.

The factors of a change have independent priors, so their posteriors multiply and their evidences add.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from msgspec import structs

from streamfilter.errors import SettingsError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.likelihood import LEADING, RESPONSE, RESTART, TRIALS, Likelihood
from streamfilter.inference.priors import Space
from streamfilter.models.ad.binomial import ROW, BinomialSettings, bar_rows, find_bars
from streamfilter.models.ad.model import AdSettings
from streamfilter.models.base import FittedPrior, ModelSettings
from streamfilter.models.factors.factor import LATENT_DYNAMICS, FactorPlan
from streamfilter.models.learning import as_gaussian, fitted_block, ordinal_rows
from streamfilter.models.osv.model import OsvSettings
from streamfilter.models.probit.model import ProbitSettings
from streamfilter.numerics.compile import Flags, Floats, Singles
from streamfilter.tape.covariates import Design
from streamfilter.tape.trades import Trades

Family = Literal["logit", "latent", "probit", "osv"]
_LANES = 16  # the kernels take fewer parameter values than this one by one, which is slower


class Observations(NamedTuple):
    """The rows that are observations, in double precision."""

    design: Floats  # (observations, 1 + covariates), with the intercept first
    responses: Floats
    trials: Floats
    starts: Flags  # whether each is the first of its session


@dataclass(frozen=True)
class Part:
    """One likelihood and its data. Points are (count, parameters), in the space's coordinates."""

    family: Family
    prefix: str  # of its parameters' full names
    likelihood: Likelihood
    rows: Singles
    fitted: Gaussian | None = None  # an earlier fit, which replaces the space's prior
    random_walk: bool = False  # whether a latent state without φ has φ = 1 rather than 0

    @property
    def space(self) -> Space:
        """The parameters."""
        return self.likelihood.space

    @property
    def names(self) -> list[str]:
        """The parameters' names, as the stream publishes them."""
        return [self.prefix + name for name in self.space.names]

    @property
    def title(self) -> str:
        """What to call the part in a message."""
        return self.prefix.rstrip(".") or ("change" if self.family == "osv" else "size")

    @cached_property
    def observations(self) -> Observations:
        """The data."""
        observed = self.rows[:, TRIALS] > 0
        sessions = np.cumsum(self.rows[:, RESTART] > 0)[observed]
        rows = self.rows[observed].astype(np.float64)
        design = np.column_stack([np.ones(len(rows)), rows[:, LEADING:]])
        starts = np.diff(sessions, prepend=-1) > 0
        return Observations(design, rows[:, RESPONSE].copy(), rows[:, TRIALS].copy(), starts)

    def log_prior(self, points: Floats) -> Floats:
        """Return the normalised log density of the coordinates."""
        return self.fitted.log_density(points) if self.fitted else self.space.log_prior(points)

    def log_likelihood(self, points: Floats) -> Floats:
        """Return the log likelihood, with any latent state filtered out."""
        padded = np.resize(points, (-(-len(points) // _LANES) * _LANES, points.shape[1]))
        with np.errstate(all="ignore"):
            return self.likelihood.log_likelihood(self.space.natural(padded), self.rows)[: len(points)]

    def log_posterior(self, points: Floats) -> Floats:
        """Return the log of prior times likelihood."""
        with np.errstate(all="ignore"):
            total = self.log_prior(points) + self.log_likelihood(points)
        return np.where(np.isnan(total), -np.inf, total)


def families(model: ModelSettings, bins: tuple[int, ...]) -> list[Family]:
    """Return the family of each part, without any data."""
    if isinstance(model, OsvSettings):
        return ["osv"]
    if isinstance(model, ProbitSettings):
        return ["probit", _family(model.direction_plan())]
    if isinstance(model, AdSettings | BinomialSettings):
        return [_family(plan) for plan in model.plans(bins)]
    raise SettingsError(f"models of kind {model.kind!r} have no batch fit; `replay` gives their posterior")


def split(model: ModelSettings, bins: tuple[int, ...], runs: Sequence[Trades]) -> Iterator[Part]:
    """Yield the parts of a model of these trades."""
    fit = model.fitted_prior
    if isinstance(model, OsvSettings):
        rows = [ordinal_rows(model.design(), run, run.outcome + len(bins)) for run in runs]
        yield _part("osv", "", model.likelihood(bins), rows, fit)
    elif isinstance(model, ProbitSettings):
        rows = [ordinal_rows(model.design(), run, np.abs(run.outcome)) for run in runs]
        yield _part("probit", "", structs.replace(model, filter="quadrature").likelihood(bins), rows, fit)
        yield _factor(model.direction_plan(), _trade_rows(model.direction_plan(), runs), fit)
    elif isinstance(model, AdSettings | BinomialSettings):
        lay_out = _bar_rows if isinstance(model, BinomialSettings) else _trade_rows
        for plan in model.plans(bins):
            yield _factor(plan, lay_out(plan, runs), fit)


def _family(plan: FactorPlan) -> Family:
    return "latent" if plan.settings.dynamics in LATENT_DYNAMICS else "logit"


def _factor(plan: FactorPlan, rows: list[Singles], fit: FittedPrior | None) -> Part:
    walks = plan.settings.dynamics == "random_walk"
    return _part(_family(plan), f"{plan.name}.", plan.likelihood(), rows, fit, walks)


def _part(
    family: Family,
    prefix: str,
    likelihood: Likelihood,
    runs: list[Singles],
    fit: FittedPrior | None,
    random_walk: bool = False,
) -> Part:
    rows = np.concatenate(runs)
    rows = rows[(rows[:, TRIALS] > 0) | (rows[:, RESTART] > 0)]
    fitted = as_gaussian(fitted_block(fit, likelihood.space.names, prefix))
    return Part(family, prefix, likelihood, rows, fitted, random_walk)


def _trade_rows(plan: FactorPlan, runs: Sequence[Trades]) -> list[Singles]:
    design = plan.design()
    return [plan.rows(design, run) for run in runs]


def _bar_rows(plan: FactorPlan, runs: Sequence[Trades]) -> list[Singles]:
    design: Design = plan.design()
    open_bar, pending = np.array([0, -1, 0, 0]), np.zeros(len(design.names), dtype=np.float32)
    rows = []
    for run in runs:
        bars = find_bars(run.outcome, run.opens_session, plan.bar_size, open_bar)
        if len(bars):
            ahead = design.upcoming(run)[bars[:, ROW]]
            rows.append(bar_rows(plan.stage, bars, ahead, pending))
            pending = ahead[-1, 0]
    return rows
