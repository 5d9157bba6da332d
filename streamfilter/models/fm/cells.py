"""The parameter cells of one filter: where they lie, and what the kernels need to know of them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from streamfilter.models.base import FittedPrior
from streamfilter.models.fm import arrays, lattice
from streamfilter.models.fm.lattice import Gaussian
from streamfilter.models.fm.parameters import Values, state_scores
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.state.stateful import State, Stateful

if TYPE_CHECKING:
    from streamfilter.models.fm.settings import FmSettings

_LARGEST_COEFFICIENT = 1e12
_LEAST_LOG_WEIGHT = -200.0


class Cells(Stateful):
    """The user's own lattice, which stays where it is. With every parameter fixed it has one cell."""

    persisted: ClassVar[tuple[str, ...]] = ("reference", "buried")
    min_ess, max_age = 0.0, 100.0

    def __init__(self, settings: FmSettings, f: arrays.Filter) -> None:
        self._settings, self._space, self._filter = settings, settings.space(), f
        self._by_state = f.weights.reshape(settings.volatility_states, -1)
        self._values: Values = {}
        self.reference = 0.0  # the first price
        # A cell can fall too far behind for a float and yet catch up. This is the rest of its log weight.
        self.buried = np.zeros(len(f.base))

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
        names = self._space.learned
        axes = np.meshgrid(*(self._settings.lattice[name] for name in names), indexing="ij")
        learned = {name: axis.ravel()[self._own_cells()] for name, axis in zip(names, axes, strict=True)}
        return self._space.complete(learned, len(self._filter.base))

    def lay(self) -> None:
        """Work out each lane's coefficients, in ticks."""
        self._values = values = self._cell_values()
        tick, intensity = self._filter.scalars["tick_size"].item(), self._settings.intensity
        log_multipliers = state_scores(len(self._by_state))[:, None] * values["spread"]
        multipliers = np.exp(np.minimum(log_multipliers, 20.0))
        table = np.zeros((arrays.COEFFICIENTS, *multipliers.shape))
        table[arrays.DRIFT] = (values["a"] + values["b"] * self.reference) / tick
        table[arrays.DRIFT_SLOPE] = values["b"]
        table[arrays.VOLATILITY] = multipliers * ((values["c"] + values["d"] * self.reference) / tick)
        table[arrays.VOLATILITY_SLOPE] = multipliers * values["d"]
        table[arrays.TRADE_SD] = multipliers * (values["tau"] / tick)
        table[arrays.RHO] = np.maximum(values["rho"], 1e-12)
        table[arrays.DECAY] = -np.log(table[arrays.RHO])
        table[arrays.SWITCH_RATE] = values["switch_rate"]
        table[arrays.ALPHA], table[arrays.BETA] = values["alpha"], values["beta"]
        if intensity != "none":
            table[arrays.LOG_RATE] = np.log(values["rate"])
        if intensity == "volatility":
            table[arrays.LOG_RATE] += values["rate_power"] * log_multipliers
        if intensity == "value":
            table[arrays.RATE_SLOPE] = 100 * values["rate_slope"]
        flat = table.reshape(arrays.COEFFICIENTS, -1)
        self._filter.coefficients[:] = flat.clip(-_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)
        self._filter.scalars["reference"] = self.reference / tick

    def weights(self) -> Floats:
        """Return each cell's posterior probability."""
        weights: Floats = self._by_state.sum(axis=0)
        return weights

    def learned(self) -> dict[str, Floats]:
        """Return each learned parameter's value in each cell."""
        return {name: self._values[self._space.general[name]] for name in self._space.learned}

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
        return self._space.encode(values, price)

    def _gaussian_at(self, price: float) -> Gaussian:
        points = self._encode(self._values, price)
        mean, covariance = lattice.moments(points, self.weights())
        # All the mass may be on one cell, which stands for its whole width.
        axis = max(map(len, self._settings.lattice.values()))
        return Gaussian(mean, covariance + np.diag(points.var(axis=0) / axis**2))

    def as_prior(self, price: float) -> FittedPrior:
        """Return the posterior as a Gaussian over coordinates whose reference is this price."""
        mean, covariance = self._gaussian_at(price)
        covariance = (covariance + covariance.T) / 2 + 1e-12 * np.eye(len(mean))
        rows = tuple(map(tuple, covariance.tolist()))
        return FittedPrior(names=self._space.coordinates, mean=tuple(mean.tolist()), covariance=rows)


class MovingCells(Cells):
    """A lattice that follows the posterior."""

    persisted = ("reference", "mean", "covariance", "recentrings")
    min_ess, max_age = lattice.MIN_ESS, math.inf

    def __init__(self, settings: FmSettings, f: arrays.Filter) -> None:
        super().__init__(settings, f)
        self._rule = lattice.standard_rule(len(f.base), len(self._space.coordinates))
        self._prior = Gaussian(*self._space.prior(1.0, settings.fitted_prior))
        self.mean, self.covariance = self._prior  # of the Gaussian on which the cells lie
        self.recentrings = 0

    @property
    def _laid_on(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance)

    def begin(self, price: float) -> None:
        """Lay the cells on the prior."""
        self.mean, self.covariance = self._prior = Gaussian(
            *self._space.prior(price, self._settings.fitted_prior)
        )
        super().begin(price)

    def load(self, state: State) -> None:
        """Take over a saved state."""
        super().load(state)
        self._prior = Gaussian(*self._space.prior(self.reference or 1.0, self._settings.fitted_prior))

    def _base_weights(self) -> Floats:
        return self._rule.weights

    def _cell_values(self) -> Values:
        self._points = lattice.lay(self._rule, self._laid_on)
        return self._space.decode(self._points, self.reference)

    def _posterior(self) -> Gaussian:
        return lattice.posterior_gaussian(self._rule, self._laid_on, self.weights())

    def _move_to(self, gaussian: Gaussian) -> None:
        self.mean, self.covariance = lattice.conditioned(gaussian, self._prior)
        self.recentrings += 1
        self.lay()

    def revise(self, kept: float) -> None:
        """Forget likewise, and lay the cells on the posterior."""
        before, shares = self._laid_on, self._by_state / self.weights()
        self._move_to(lattice.forget(self._posterior(), self._prior, kept))
        # Each new cell takes its value and volatility state from the nearest old one.
        parents = lattice.nearest_cells(self._rule, before, self._points)
        self._by_state[:] = shares[:, parents] * self._rule.weights
        strays = self._filter.strays.reshape(-1, len(parents))
        strays[:] = strays[:, parents]
        density = self._filter.density[: self._filter.scalars["count"].item()].reshape(-1, len(parents))
        density[:] = density.take(parents, axis=1)

    def rewind(self) -> float:
        """Lay the cells on the posterior but weigh them by the prior. Return the log of their prior mass."""
        self._move_to(lattice.widened_if_far(self._posterior(), self._laid_on))
        log_ratios = lattice.log_density(self._prior, self._points)
        log_ratios -= lattice.log_density(self._laid_on, self._points)
        weights = self._rule.weights * np.exp(np.maximum(log_ratios - log_ratios.max(), -300.0))
        self._by_state[:] = weights / (weights.sum() * len(self._by_state))
        return float(log_ratios.max() + math.log(weights.sum()))

    def _gaussian_at(self, price: float) -> Gaussian:
        values = self._space.decode(lattice.lay(self._rule, self._posterior()), self.reference)
        return lattice.moments(self._encode(values, price), self._rule.weights)
