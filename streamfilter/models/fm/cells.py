"""The parameter cells of one filter: where they lie, and what the kernels need to know of them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.base import FittedPrior
from streamfilter.models.fm.filters import ValueFilter
from streamfilter.models.fm.lattice import (
    MIN_ESS,
    conditioned,
    forget,
    moments,
    nearest_cells,
    posterior_gaussian,
    standard_rule,
)
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.parameters import Values
from streamfilter.models.fm.quadrature import Bell, bell_towards, reweighted
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.state.layout import COUNT, Array, Field, Group, Layout, Scalar, State
from streamfilter.state.stateful import Stateful

_LEAST_LOG_WEIGHT = -200.0
_DEEPEST_CELL = 15.0  # the log of the most by which a new cell's weight may fall short


def _checked_gaussian(mean: Floats, covariance: Floats) -> Gaussian:
    gaussian = Gaussian.from_covariance(mean, covariance)
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise MisfitSnapshotError("is not positive definite", "covariance") from None
    return gaussian


def bell_field(names: tuple[str, ...]) -> Field:
    """Return how a bell over these coordinates is stored."""
    return Group(Bell, log_floors=Array(np.float64, coordinate=names), gaussian=gaussian_field(names))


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
        self._settings, self._parameters = settings, settings.parameterisation()
        self._live, self._filter = live, (f := live.arrays)
        self._by_state = f.weights.reshape(settings.volatility_states, -1)
        self._values: Values = {}
        self.reference = 0.0  # the first price
        # A cell can fall too far behind for a float and yet catch up. This is the rest of its log weight.
        self.buried = np.zeros(len(f.base))

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        return {"reference": Scalar(float, 0), "buried": Array(np.float64, cell=len(self._filter.base))}

    def begin(self, price: float) -> None:
        """Lay the cells on the prior."""
        self.reference = price
        self._filter.base[:] = self._base_weights()
        self._by_state[:] = self._filter.base / len(self._by_state)
        self.lay()

    def _own_cells(self) -> Integers:
        """Return which of the user's cells each of ours is. Some come twice, to fill the last vector."""
        return np.arange(len(self._filter.base)) % math.prod(map(len, self._settings.lattice.values()))

    def _base_weights(self) -> Floats:
        copies = np.bincount(self._own_cells())
        return 1 / (len(copies) * copies[self._own_cells()])

    def _cell_values(self) -> Values:
        names = self._parameters.learned
        axes = np.meshgrid(*(self._settings.lattice[name] for name in names), indexing="ij")
        learned = {name: axis.ravel()[self._own_cells()] for name, axis in zip(names, axes, strict=True)}
        return self._parameters.complete(learned, len(self._filter.base))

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

    def _named(self, values: Values) -> dict[str, Floats]:
        return {name: values[self._parameters.general[name]] for name in self._parameters.learned}

    def learned(self) -> dict[str, Floats]:
        """Return each learned parameter's value in each cell."""
        return self._named(self._values)

    def revise(self, kept: float) -> None:
        """Raise the likelihood so far to the power `kept`."""
        weights, base = self.weights(), self._filter.base
        log_likelihoods = kept * (np.log(weights / base) + self.buried)
        log_likelihoods -= log_likelihoods.max()
        self.buried = np.minimum(log_likelihoods - _LEAST_LOG_WEIGHT, 0.0)
        revised = base * np.exp(log_likelihoods - self.buried)
        self._by_state *= revised / revised.sum() / weights

    def _encode(self, values: Values, price: float) -> Floats:
        if self._settings.intensity == "value":
            growth = 100 * values["rate_slope"] * math.log(price / self.reference)
            values = values | {"rate": values["rate"] * np.exp(growth.clip(-40, 40))}
        return self._parameters.encode(values, price)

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
        return FittedPrior(names=self._parameters.coordinates, mean=tuple(mean.tolist()), covariance=rows)


class MovingCells(Cells):
    """A lattice that follows the posterior."""

    min_ess = MIN_ESS

    def __init__(self, settings: FmOptions, live: ValueFilter) -> None:
        super().__init__(settings, live)
        self.rule = standard_rule(len(live.arrays.base), len(self._parameters.coordinates))
        self.laid_on = self.prior = self._parameters.prior(1.0, settings.fitted_prior)
        self.recentrings = 0

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        laid_on = gaussian_field(self._parameters.coordinates)
        return {"reference": Scalar(float, 0), "laid_on": laid_on, "recentrings": COUNT}

    def begin(self, price: float) -> None:
        """Lay the cells on the prior."""
        self.laid_on = self.prior = self._parameters.prior(price, self._settings.fitted_prior)
        super().begin(price)

    def load(self, state: State) -> None:
        """Take over a saved state."""
        super().load(state)
        self.prior = self._parameters.prior(self.reference or 1.0, self._settings.fitted_prior)

    def _base_weights(self) -> Floats:
        return self.rule.weights

    def _cell_values(self) -> Values:
        self._points = self.laid_on.from_standard(self.rule.points)
        return self._parameters.decode(self._points, self.reference)

    def posterior(self) -> Gaussian:
        """Return the Gaussian with the posterior's moments."""
        return posterior_gaussian(self.rule, self.laid_on, self.weights())

    def revise(self, kept: float) -> None:
        """Forget likewise, and lay the cells on the posterior."""
        self.move_to(forget(self.posterior(), self.prior, kept))

    def bell(self) -> Bell:
        """Return where cells should lie to integrate over the posterior."""
        return bell_towards(self._points, self._filter.base, np.log(self.weights() / self._filter.base))

    def move_to(self, gaussian: Gaussian, log_density: Callable[[Floats], Floats] | None = None) -> float:
        """Lay the cells on a Gaussian, weigh them by it or by a density, and return their effective share."""
        before, shares, weights, ess = self.laid_on, self._by_state / self.weights(), self.rule.weights, 1.0
        self.laid_on, self.recentrings = conditioned(gaussian, self.prior), self.recentrings + 1
        self.lay()
        if log_density:
            log_ratios = log_density(self._points) - self.laid_on.log_density(self._points)
            weights, ess = reweighted(weights, np.maximum(log_ratios, log_ratios.max() - _DEEPEST_CELL))
        self._filter.base[:] = weights
        # Each new cell takes its value and volatility state from the nearest old one.
        parents = nearest_cells(self.rule, before, self._points)
        self._by_state[:] = shares[:, parents] * weights
        density = self._live.density.reshape(-1, len(parents))
        density[:] = density.take(parents, axis=1)
        return ess

    def learned_at(self, points: Floats) -> dict[str, Floats]:
        """Return each learned parameter's value at each of (points, coordinates)."""
        return self._named(self._parameters.decode(points, self.reference))

    def as_prior(self, price: float) -> FittedPrior:
        """Return the posterior as a Gaussian over coordinates whose reference is this price."""
        return self.as_prior_from(self.posterior().from_standard(self.rule.points), self.rule.weights, price)

    def as_prior_from(self, points: Floats, weights: Floats, price: float) -> FittedPrior:
        """Return the same for other weighted points."""
        found = moments(self._encode(self._parameters.decode(points, self.reference), price), weights)
        return self._fitted_prior(found.mean, found.covariance)
