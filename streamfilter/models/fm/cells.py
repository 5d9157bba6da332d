"""The parameter cells of one filter: where they lie, and what the kernels need to know of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.base import FittedPrior
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.lattice import MIN_ESS, Rule, conditioned, forget, moments, standard_rule
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.parameters import Values
from streamfilter.models.fm.quadrature import Bell, Quadrature, bell_towards, climb, rule_error
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.state.layout import COUNT, Array, Field, Group, Layout, Scalar, State
from streamfilter.state.stateful import Stateful

_LEAST_LOG_WEIGHT = -200.0
_WIDEST = 4.0  # variance of a bell that follows its own moments, over the prior's
_LEAST_ESS = 0.2  # of cells whose moments can be trusted


def _checked_gaussian(mean: Floats, covariance: Floats) -> Gaussian:
    gaussian = Gaussian.from_covariance(mean, covariance)
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise MisfitSnapshotError("is not positive definite", "covariance") from None
    return gaussian


def _checked_bell(**parts: Any) -> Bell:
    bell = Bell(**parts)
    if not ((np.abs(bell.bends) < 1) & (bell.radii > 0)).all():
        raise MisfitSnapshotError("are out of range, or their radii are", "bends")
    return bell


def bell_field(names: tuple[str, ...]) -> Field:
    """Return how a bell over these coordinates is stored."""
    each = Array(np.float64, coordinate=names)
    return Group(_checked_bell, bends=each, knees=each, radii=each, gaussian=gaussian_field(names))


def gaussian_field(names: tuple[str, ...]) -> Field:
    """Return how a Gaussian over these coordinates is stored."""
    return Group(
        _checked_gaussian,
        mean=Array(np.float64, coordinate=names),
        covariance=Array(np.float64, row=names, column=names),
    )


class Cells(Stateful):
    """The user's own lattice, which stays where it is. With every parameter fixed it has one cell."""

    min_ess = 0.0

    def __init__(self, settings: FmOptions, live: ValueFilter) -> None:
        self._settings, self.parameters = settings, settings.parameterisation()
        self._live, self.states = live, settings.volatility_states
        self._by_state = live.weights.reshape(self.states, -1)
        self._values: Values = {}
        self.reference = 0.0  # the first price
        # A cell can fall too far behind for a float and yet catch up. This is the rest of its log weight.
        self.buried = np.zeros(len(live.base))

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        return {"reference": Scalar(float, 0), "buried": Array(np.float64, cell=len(self._live.base))}

    def begin(self, price: float) -> None:
        """Lay the cells on the prior."""
        self.reference = price
        self._live.base[:] = self._base_weights()
        self._by_state[:] = self._live.base / len(self._by_state)
        self.lay()

    def _own_cells(self) -> Integers:
        """Return which of the user's cells each of ours is. Some come twice, to fill the last block."""
        return np.arange(len(self._live.base)) % math.prod(map(len, self._settings.lattice.values()))

    def _base_weights(self) -> Floats:
        copies = np.bincount(self._own_cells())
        return 1 / (len(copies) * copies[self._own_cells()])

    def _cell_values(self) -> Values:
        names = self.parameters.learned
        axes = np.meshgrid(*(self._settings.lattice[name] for name in names), indexing="ij")
        learned = {name: axis.ravel()[self._own_cells()] for name, axis in zip(names, axes, strict=True)}
        return self.parameters.complete(learned, len(self._live.base))

    @property
    def tick_size(self) -> float:
        """That of the latest trade, or 0 before the first."""
        return float(self._live.scalars["tick_size"])

    def lay(self) -> None:
        """Give the filter the cells' parameters."""
        self._values = self._cell_values()
        self._live.lay(self._values, self.reference, self.tick_size)

    def weights(self) -> Floats:
        """Return each cell's posterior probability."""
        weights: Floats = self._by_state.sum(axis=0)
        return weights

    def state_shares(self) -> Floats:
        """Return each volatility state's posterior probability."""
        shares: Floats = self._by_state.sum(axis=1)
        return shares

    def _named(self, values: Values) -> dict[str, Floats]:
        return {name: values[self.parameters.general[name]] for name in self.parameters.learned}

    def learned(self) -> dict[str, Floats]:
        """Return each learned parameter's value in each cell."""
        return self._named(self._values)

    def revise(self, kept: float) -> None:
        """Raise the likelihood so far to the power `kept`."""
        weights, base = self.weights(), self._live.base
        log_likelihoods = kept * (np.log(weights / base) + self.buried)
        log_likelihoods -= log_likelihoods.max()
        self.buried = np.minimum(log_likelihoods - _LEAST_LOG_WEIGHT, 0.0)
        revised = base * np.exp(log_likelihoods - self.buried)
        self._by_state *= revised / revised.sum() / weights

    def _encode(self, values: Values, price: float) -> Floats:
        if self._settings.intensity == "value":
            growth = 100 * values["rate_slope"] * math.log(price / self.reference)
            values = values | {"rate": values["rate"] * np.exp(growth.clip(-40, 40))}
        return self.parameters.encode(values, price)

    def as_prior(self, price: float) -> FittedPrior:
        """Return the posterior as a Gaussian over coordinates whose reference is this price."""
        points = self._encode(self._values, price)
        found = moments(points, self.weights())
        # All the mass may be on one cell, which stands for its whole width.
        axis = max(map(len, self._settings.lattice.values()))
        return self._fitted_prior(found.mean, found.covariance + np.diag(points.var(axis=0) / axis**2))

    def _fitted_prior(self, mean: Floats, covariance: Floats) -> FittedPrior:
        covariance = (covariance + covariance.T) / 2 + 1e-12 * np.eye(len(mean))
        rows = tuple(map(tuple, covariance.tolist()))
        return FittedPrior(names=self.parameters.coordinates, mean=tuple(mean.tolist()), covariance=rows)


class MovingCells(Cells):
    """A lattice that follows the posterior."""

    min_ess = MIN_ESS

    def __init__(self, settings: FmOptions, live: ValueFilter) -> None:
        super().__init__(settings, live)
        self.rule = standard_rule(len(live.base), len(self.parameters.coordinates))
        self.prior = self.parameters.prior(1.0, settings.fitted_prior)
        self.laid_on, self.turn = Bell.plain(self.prior), np.eye(len(self.prior.mean))
        self.recentrings = 0

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        names = self.parameters.coordinates
        return {
            "reference": Scalar(float, 0),
            "laid_on": bell_field(names),
            "turn": Array(np.float64, row=names, column=names),  # of the rule on that bell
            "recentrings": COUNT,
        }

    def begin(self, price: float) -> None:
        """Lay the cells on the prior."""
        self.prior = self.parameters.prior(price, self._settings.fitted_prior)
        self.laid_on = Bell.plain(self.prior)
        super().begin(price)

    def load(self, state: State) -> None:
        """Take over a saved state."""
        super().load(state)
        if not np.allclose(self.turn @ self.turn.T, np.eye(len(self.turn))):
            raise MisfitSnapshotError("is not a rotation", "turn")
        self.prior = self.parameters.prior(self.reference or 1.0, self._settings.fitted_prior)

    def _base_weights(self) -> Floats:
        return self.rule.weights

    def _cell_values(self) -> Values:
        self.points = self.laid_on.lay(self.laid_rule)[0]
        return self.parameters.decode(self.points, self.reference)

    @property
    def laid_rule(self) -> Rule:
        """The rule, as it is turned."""
        return self.rule.turned(self.turn)

    def _draw_turn(self, generator: np.random.Generator) -> Floats:
        """Return a random swap and reflection of the rule's axes, so that another seed shows its error.

        Any other rotation would lose the rule's even spread along each axis.
        """
        order, signs = generator.random((2, len(self.turn))) - 0.5
        turn: Floats = np.eye(len(order))[order.argsort()] * np.copysign(1.0, signs)
        return turn

    def _followed(self) -> Gaussian:
        """Return a Gaussian on the way to a posterior that has left the cells."""
        log_volumes = self.laid_on.lay(self.laid_rule)[1]
        return conditioned(climb(self.points, np.log(self.weights()) - log_volumes), self.prior)

    def posterior(self) -> Gaussian:
        """Return the Gaussian with the posterior's moments."""
        weights = self.weights()
        if weights @ (weights / self.rule.weights) > 1 / _LEAST_ESS:
            return self._followed()
        return conditioned(moments(self.points, weights), self.prior)

    def bell(self, weights: Floats | None = None) -> Bell:
        """Return where cells should lie to integrate over the posterior, or over one with other `weights`."""
        log_ratios = np.log(self.weights() if weights is None else weights) - self.rule.log_weights
        return bell_towards(self.rule, self.points, log_ratios) or Bell.plain(self._followed())

    def revise(self, kept: float, generator: np.random.Generator | None = None) -> None:
        """Forget likewise, and lay the cells on the posterior's moments. A `generator` turns them anew."""
        # A bell remembers a cliff, but cannot forget. Nor may a run of shocks stretch it without bound.
        bell = self.bell()
        if (
            kept < 1
            or (bell.gaussian.covariance.diagonal() > _WIDEST * self.prior.covariance.diagonal()).any()
        ):
            bell = Bell.plain(forget(self.posterior(), self.prior, kept))
        if generator:
            self.turn = self._draw_turn(generator)
        self.move_to(bell)

    def move_to(self, bell: Bell) -> None:
        """Take this to be the posterior."""
        self._move(bell, bell.lay(self.laid_rule)[0], self.rule.weights)

    def take(self, found: Quadrature, fresh: bool) -> None:
        """Take the cells and weights that the laid rule found. Unevenness counts from `fresh` ones."""
        if found.bell is not self.laid_on:
            self._move(found.bell, found.points, found.weights)
            return
        self.reweigh(found.weights)
        if fresh:
            self._live.base[:] = found.weights

    @property
    def laid_error(self) -> float:
        """That of the cells' integral when they were fresh. A shift of the posterior adds far less."""
        base = self._live.base
        return rule_error(1 / float(base @ (base / self.rule.weights)), len(base))

    def reweigh(self, weights: Floats) -> None:
        """Give the cells these posterior probabilities."""
        self._by_state *= weights / self.weights()

    def _move(self, bell: Bell, points: Floats, weights: Floats) -> None:
        # Each new cell takes its value and volatility state from the nearest old one.
        centre, sds = self.points.mean(axis=0), np.sqrt(self.laid_on.gaussian.covariance.diagonal())
        old, new = (self.points - centre) / sds, (points - centre) / sds
        parents = (new @ old.T - 0.5 * np.square(old).sum(axis=1)).argmax(axis=1)
        self._by_state[:] = (self._by_state / self.weights()).take(parents, axis=1) * weights
        self._live.base[:] = weights
        self._live.inherit(parents)
        self.laid_on, self.points, self.recentrings = bell, points, self.recentrings + 1
        self._values = self.parameters.decode(points, self.reference)
        self._live.lay(self._values, self.reference, self.tick_size)

    def learned_at(self, points: Floats) -> dict[str, Floats]:
        """Return each learned parameter's value at each of (points, coordinates)."""
        return self._named(self.parameters.decode(points, self.reference))

    def as_prior(self, price: float) -> FittedPrior:
        """Return the posterior as a Gaussian over coordinates whose reference is this price."""
        return self.as_prior_from(self.posterior().from_standard(self.rule.points), self.rule.weights, price)

    def as_prior_from(self, points: Floats, weights: Floats, price: float) -> FittedPrior:
        """Return the same for other weighted points."""
        found = moments(self._encode(self.parameters.decode(points, self.reference), price), weights)
        return self._fitted_prior(found.mean, found.covariance)
