"""A model as independent parts, each with the rows, the likelihood and the prior that the stream gives it.

The factors of a change have independent priors, so their posteriors multiply and their evidences add.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.likelihood import LEADING, RESPONSE, RESTART, TRIALS, Likelihood
from streamfilter.inference.priors import Space
from streamfilter.models.base import ModelSettings
from streamfilter.models.ibis_model import as_gaussian
from streamfilter.numerics.compile import Flags, Floats, Singles
from streamfilter.tape.trades import Trades

_LANES = 16  # the kernels take fewer parameter values than this one by one, which is slower


class Observations(NamedTuple):
    """The rows that are observations, in double precision."""

    design: Floats  # (observations, 1 + covariates), with the intercept first
    responses: Floats
    trials: Floats
    starts: Flags  # whether each is the first of its session


@dataclass(frozen=True)
class Target:
    """One likelihood and its data. Points are (count, parameters), in the space's coordinates."""

    family: str
    prefix: str  # of its parameters' full names
    likelihood: Likelihood
    rows: Singles
    fitted: Gaussian | None = None  # an earlier fit, which replaces the space's prior
    random_walk: bool = False  # whether a latent state without φ has φ = 1 rather than 0
    title: str = ""  # what to call it in a message

    @property
    def space(self) -> Space:
        """The parameters."""
        return self.likelihood.space

    @property
    def names(self) -> list[str]:
        """The parameters' names, as the stream publishes them."""
        return [self.prefix + name for name in self.space.names]

    def centred(self) -> Target:
        """Return it in the coordinates in which its posterior is most nearly Gaussian; see `Space`."""
        if self.fitted or not any(each.relative for each in self.space.parameters):
            return self
        likelihood = copy(self.likelihood)
        likelihood.space = Space(self.space.parameters, centred=True)
        return replace(self, likelihood=likelihood)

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


def split(model: ModelSettings, bins: tuple[int, ...], runs: Sequence[Trades]) -> Iterator[Target]:
    """Yield each of the model's submodels with its rows of these trades."""
    for each in model.submodels(bins):
        rows = np.concatenate(each.rows(runs))
        rows = rows[(rows[:, TRIALS] > 0) | (rows[:, RESTART] > 0)]
        fitted = as_gaussian(each.fitted)
        yield Target(each.family, each.prefix, each.likelihood, rows, fitted, each.random_walk, each.title)
