"""Parameters, their priors, and the unconstrained coordinates in which they are sampled.

A positive parameter is sampled as its log, a bounded one as its logit, and an ordered one as the log of its
gap from the one before. One that shares the ordered parameters' scale may be sampled as its ratio to
them, which straightens a ridge of the posterior that a Gaussian could not follow.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec import Struct

from streamfilter.inference.gaussian import Gaussian
from streamfilter.numerics.compile import Floats

REACH = 30.0  # of a log or a logit; a prior is cut off beyond it
_LEAST_SQUARE = 1e-300  # so that a square that underflows can still divide

Value = TypeVar("Value", float, Floats)
Pair = tuple[float, float]


class Prior(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """One distribution, such as `{normal = [0, 2.5]}`, restricted to its parameter's range."""

    normal: Pair | None = None  # mean, sd
    lognormal: Pair | None = None  # mean and sd of the log
    uniform: Pair | None = None  # lower, upper
    beta: Pair | None = None  # two shapes, stretched over the parameter's range
    gamma: Pair | None = None  # shape, rate
    precision_gamma: Pair | None = None  # shape and rate of 1 / parameter²

    def __post_init__(self) -> None:
        if sum(getattr(self, name) is not None for name in self.__struct_fields__) != 1:
            raise ValueError(f"a prior is exactly one of {', '.join(self.__struct_fields__)}")
        first, second = self.numbers
        least_first = -math.inf if self.family in ("normal", "lognormal", "uniform") else 0.0
        if not (least_first < first < math.inf and (first if self.uniform else 0.0) < second < math.inf):
            raise ValueError(f"{self.family} = [{first:g}, {second:g}] is not a distribution")

    @property
    def family(self) -> str:
        """The name of the distribution."""
        return next(name for name in self.__struct_fields__ if getattr(self, name) is not None)

    @property
    def numbers(self) -> Pair:
        """Its two numbers."""
        pair: Pair = getattr(self, self.family)
        return pair


class Parameter(NamedTuple):
    """A named parameter. If it is `ordered`, its prior is that of its gap, unless the prior is uniform."""

    name: str
    prior: Prior
    lower: float = -math.inf
    upper: float = math.inf
    ordered: bool = False
    relative: bool = False  # sampled as its ratio to the ordered parameters; see `Space`


class _CoordinatePrior(NamedTuple):
    """One coordinate's prior. A table gives any density its constant, its moments and its draws."""

    prior: Prior
    lower: float
    upper: float
    mean: float
    sd: float
    log_constant: float = 0.0
    table: tuple[Floats, Floats] | None = None  # the distribution function; None if the prior is Gaussian


def _within_reach(z: Floats) -> Floats:
    return np.minimum(np.maximum(z, -REACH), REACH)


def _constrain(z: Floats, lower: float, upper: float) -> Floats:
    """Return the parameter."""
    if lower == -math.inf:
        return z
    z = _within_reach(z)
    return lower + (np.exp(z) if upper == math.inf else (upper - lower) / (1 + np.exp(-z)))


def _log_slope(z: Floats, lower: float, upper: float) -> Floats:
    """Return the log of the parameter's derivative."""
    if lower == -math.inf:
        return np.zeros_like(z)
    z = _within_reach(z)
    return z if upper == math.inf else math.log(upper - lower) - np.logaddexp(0, z) - np.logaddexp(0, -z)


def add_log_shape(total: Value, family: str, a: float, b: float, x: Value, maths: ModuleType) -> Value:
    """Return `total` plus the log density at x, up to a constant, of the prior whose numbers are a and b.

    `maths` is `numpy` for arrays, or the quicker `math` for one number. A beta's x is in (0, 1).
    """
    if family == "normal":
        total = total - 0.5 * ((x - a) / b) ** 2
    elif family == "lognormal":
        total = total - maths.log(x) - 0.5 * ((maths.log(x) - a) / b) ** 2
    elif family == "beta":
        total = total + (a - 1) * maths.log(x) + (b - 1) * maths.log1p(-x)
    elif family == "gamma":
        total = total + (a - 1) * maths.log(x) - b * x
    elif family == "precision_gamma":
        total = total - (2 * a + 1) * maths.log(x) - b / (x * x + _LEAST_SQUARE)
    return total


def _log_kernel(prior: Prior, lower: float, upper: float, z: Floats) -> Floats:
    """Return the log density of a coordinate, up to a constant."""
    a, b = prior.numbers
    if prior.beta:
        # From z, since x rounds to the ends of its range long before z reaches its own.
        shape = -a * np.logaddexp(0, -z) - b * np.logaddexp(0, z)
    else:
        shape = add_log_shape(
            _log_slope(z, lower, upper), prior.family, a, b, _constrain(z, lower, upper), np
        )
    return np.where(np.abs(z) <= REACH, shape, -np.inf)


@lru_cache(maxsize=512)
def _marginal(prior: Prior, lower: float, upper: float) -> _CoordinatePrior:
    if prior.uniform:
        lower, upper = max(lower, prior.uniform[0]), min(upper, prior.uniform[1])
    elif not (prior.normal or prior.beta):
        lower = max(lower, 0.0)
    if lower >= upper or (prior.beta and upper == math.inf):
        raise ValueError(f"a {prior.family} prior of {list(prior.numbers)} does not suit its range")
    if (prior.normal and lower == -math.inf) or (prior.lognormal and (lower, upper) == (0, math.inf)):
        return _CoordinatePrior(prior, lower, upper, *prior.numbers)
    grid = np.array([-REACH, REACH])
    for _ in range(3):  # each pass closes in on where the mass is
        grid = np.linspace(grid[0], grid[-1], 4001)
        log_density = _log_kernel(prior, lower, upper, grid)
        alive = np.flatnonzero(log_density >= log_density.max() - 30)
        span = slice(max(alive[0] - 1, 0), alive[-1] + 2)
        grid, density = grid[span], np.exp(log_density[span] - log_density.max())
    cumulative = np.append(0, np.cumsum((density[1:] + density[:-1]) / 2 * np.diff(grid)))
    mean = float(np.average(grid, weights=density))
    sd = math.sqrt(np.average((grid - mean) ** 2, weights=density))
    log_constant = math.log(cumulative[-1]) + log_density.max()
    return _CoordinatePrior(prior, lower, upper, mean, sd, log_constant, (cumulative / cumulative[-1], grid))


def _total(log_gaps: Floats) -> Floats:
    return np.exp(_within_reach(log_gaps)).sum(axis=1)  # type: ignore[no-any-return]


def _neighbours_in_one_range(marginals: Sequence[_CoordinatePrior]) -> Iterator[tuple[slice, float, float]]:
    """Yield the bounded coordinates in as few slices as can be, each with its bounds."""
    start = 0
    for (lower, upper), alike in groupby((each.lower, each.upper) for each in marginals):
        stop = start + len(list(alike))
        if lower > -math.inf:
            yield slice(start, stop), lower, upper
        start = stop


class Space:
    """The parameters of one likelihood. Points are (count, parameters) arrays of unconstrained coordinates.

    The ordered parameters follow one another and rise from 0. A uniform prior on them is the papers':
    uniform over all rising sequences below its upper end.

    A relative parameter is a share of the last ordered one. That is how fits state their priors. In a
    `centred` space it is a share of the middle gap instead, and the first is measured from that gap's start.
    Where nearly all outcomes fall in the middle, the outer gaps are barely known, and only this keeps them
    from bending the posterior.
    """

    def __init__(self, parameters: Sequence[Parameter], centred: bool = False) -> None:
        self.parameters = tuple(parameters)
        self.names = tuple(each.name for each in parameters)
        if len(set(self.names)) < len(self.names):
            raise ValueError("a covariate is named twice")
        self._ordered = [index for index, each in enumerate(parameters) if each.ordered]
        self._relative = [index for index, each in enumerate(parameters) if each.relative]
        middle = len(self._ordered) // 2 if centred else 0
        self._unit_gaps = self._ordered[middle : middle + 1] if centred else self._ordered
        self._origin_gaps = self._ordered[:middle]
        uniform = parameters[self._ordered[0]].prior.uniform if self._ordered else None
        self._ceiling = uniform[1] if uniform else None
        self._marginals = [self._marginal_of(each) for each in parameters]
        self._bounded = [index for index, each in enumerate(self._marginals) if each.lower > -math.inf]
        self.bounded = np.isin(range(len(parameters)), self._bounded)  # and so sampled as a log or a logit
        self._ranges = list(_neighbours_in_one_range(self._marginals))
        self._tabled = [index for index, each in enumerate(self._marginals) if each.table]
        self._gaussian = np.array([each.table is None for each in self._marginals])
        if self._ceiling:
            self._gaussian[self._ordered] = False
        self._means = np.array([each.mean for each in self._marginals])
        self._sds = np.array([each.sd for each in self._marginals])
        self.prior_mean, self.prior_sd = self._means.copy(), self._sds.copy()
        if self._relative:
            typical = np.exp(self._means[self._unit_gaps] + 0.5).sum()
            self.prior_mean[self._relative[0]] -= np.exp(self._means[self._origin_gaps] + 0.5).sum()
            self.prior_mean[self._relative] /= typical
            self.prior_sd[self._relative] /= typical

    def __len__(self) -> int:
        return len(self.names)

    @property
    def rough_prior(self) -> Gaussian:
        """A Gaussian with about the moments of the prior."""
        return Gaussian(self.prior_mean.copy(), np.diag(1 / self.prior_sd))

    @property
    def is_gaussian(self) -> bool:
        """Whether `rough_prior` is the prior exactly."""
        return bool(self._gaussian.all()) and not self._relative

    def _marginal_of(self, parameter: Parameter) -> _CoordinatePrior:
        prior = parameter.prior
        if parameter.ordered and self._ceiling:
            # The log of a gap between sorted uniforms has about these moments.
            prior = Prior(lognormal=(math.log(self._ceiling / (len(self._ordered) + 1)) - 0.5, 1.2))
        try:
            return _marginal(prior, 0.0 if parameter.ordered else parameter.lower, parameter.upper)
        except ValueError as error:
            raise ValueError(f"{parameter.name}: {error}") from None

    def _absolute(self, points: Floats) -> Floats:
        """Return a copy with the relative parameters in their own units."""
        points = points.copy()
        if self._relative:
            points[:, self._relative] *= _total(points[:, self._unit_gaps])[:, None]
            points[:, self._relative[0]] += _total(points[:, self._origin_gaps])
        return points

    def _related(self, points: Floats) -> Floats:
        """The inverse of `_absolute`."""
        points = points.copy()
        if self._relative:
            points[:, self._relative[0]] -= _total(points[:, self._origin_gaps])
            points[:, self._relative] *= np.exp(-self._log_scale(points))[:, None]
        return points

    def _log_scale(self, points: Floats) -> Floats:
        return np.log(_total(points[:, self._unit_gaps]))

    def restate(self, gaussian: Gaussian, other: Space) -> Gaussian:
        """Return a Gaussian in another space of the same parameters as one in this, to first order."""
        size = len(self)
        points = gaussian.from_standard(np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]) * 1e-3)
        centre, forwards, backwards = np.split(self._related(other._absolute(points)), [1, 1 + size])
        units = np.linalg.inv((forwards - backwards) / 2e-3)
        return Gaussian.from_precision(centre[0], units @ units.T)

    def natural(self, points: Floats) -> Floats:
        """Return the parameters in their own units."""
        values = self._absolute(points)
        for columns, lower, upper in self._ranges:
            values[:, columns] = _constrain(values[:, columns], lower, upper)
        for index in self._ordered[1:]:
            values[:, index] += values[:, index - 1]
        return values

    def unconstrained(self, values: Floats) -> Floats:
        """The inverse of `natural`."""
        points = values.copy()
        if self._ordered:
            points[:, self._ordered] = np.diff(values[:, self._ordered], axis=1, prepend=0.0)
        for index in self._bounded:
            x, marginal = points[:, index], self._marginals[index]
            room = marginal.upper - x if marginal.upper < math.inf else 1.0
            points[:, index] = np.log((x - marginal.lower) / room)
        return self._related(points)

    def log_slopes(self, points: Floats) -> Floats:
        """Return the log derivative of each parameter, or gap, by its coordinate."""
        slopes = np.zeros_like(points)
        for index in self._bounded:
            marginal = self._marginals[index]
            slopes[:, index] = _log_slope(points[:, index], marginal.lower, marginal.upper)
        if self._relative:
            slopes[:, self._relative] += self._log_scale(points)[:, None]
        return slopes

    def log_prior(self, points: Floats) -> Floats:
        """Return the normalised log density of the coordinates."""
        points = self._absolute(points)
        standard = ((points - self._means) / self._sds)[:, self._gaussian]
        constant = np.log(self._sds[self._gaussian] * math.sqrt(2 * math.pi)).sum()
        total: Floats = -0.5 * np.square(standard).sum(axis=1) - constant
        if self._relative:
            total += len(self._relative) * self._log_scale(points)
        for index in self._tabled:
            prior, lower, upper, _, _, log_constant, _ = self._marginals[index]
            total += _log_kernel(prior, lower, upper, points[:, index]) - log_constant
        if self._ceiling:
            log_gaps, count = points[:, self._ordered], len(self._ordered)
            density = log_gaps.sum(axis=1) + math.lgamma(count + 1) - count * math.log(self._ceiling)
            total += np.where(np.exp(log_gaps.clip(max=REACH)).sum(axis=1) < self._ceiling, density, -np.inf)
        return total

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        """Draw points from the prior."""
        points = self._means + self._sds * generator.standard_normal((count, len(self)))
        for index, marginal in enumerate(self._marginals):
            if marginal.table:
                points[:, index] = np.interp(generator.random(count), *marginal.table)
        if self._ceiling:
            gaps = generator.dirichlet(np.ones(len(self._ordered) + 1), count)[:, :-1]
            points[:, self._ordered] = np.log(gaps * self._ceiling)
        return self._related(points)


# A space never changes, so all the symbols can use one.
shared_space = lru_cache(maxsize=256)(Space)
