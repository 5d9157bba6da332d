"""The parameter cells of one filter: where they lie, and what the kernels need to know of them."""

from __future__ import annotations

import math

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.inference.gaussian import Gaussian
from streamfilter.models.base import FittedPrior
from streamfilter.models.fm.arrays import (
    ALPHA,
    BETA,
    COEFFICIENTS,
    DECAY,
    DRIFT,
    DRIFT_SLOPE,
    LOG_RATE,
    RATE_SLOPE,
    RHO,
    SWITCH_RATE,
    TRADE_SD,
    VOLATILITY,
    VOLATILITY_SLOPE,
    Filter,
)
from streamfilter.models.fm.lattice import (
    MIN_ESS,
    conditioned,
    forget,
    moments,
    nearest_cells,
    posterior_gaussian,
    standard_rule,
    widened_if_far,
)
from streamfilter.models.fm.options import FmOptions
from streamfilter.models.fm.parameters import Values, state_scores
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.state.layout import COUNT, Array, Group, Layout, Scalar, State
from streamfilter.state.stateful import Stateful

_LARGEST_COEFFICIENT = 1e12
_LEAST_LOG_WEIGHT = -200.0


class Cells(Stateful):
    """The user's own lattice, which stays where it is. With every parameter fixed it has one cell."""

    min_ess, max_age = 0.0, 100.0

    def __init__(self, settings: FmOptions, f: Filter) -> None:
        self._settings, self._parameters, self._filter = settings, settings.parameterisation(), f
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

    def lay(self) -> None:
        """Work out each lane's coefficients, in ticks."""
        self._values = values = self._cell_values()
        tick, intensity = self._filter.scalars["tick_size"].item(), self._settings.intensity
        log_multipliers = state_scores(len(self._by_state))[:, None] * values["spread"]
        multipliers = np.exp(np.minimum(log_multipliers, 20.0))
        table = np.zeros((COEFFICIENTS, *multipliers.shape))
        table[DRIFT] = (values["a"] + values["b"] * self.reference) / tick
        table[DRIFT_SLOPE] = values["b"]
        table[VOLATILITY] = multipliers * ((values["c"] + values["d"] * self.reference) / tick)
        table[VOLATILITY_SLOPE] = multipliers * values["d"]
        table[TRADE_SD] = multipliers * (values["tau"] / tick)
        table[RHO] = np.maximum(values["rho"], 1e-12)
        table[DECAY] = -np.log(table[RHO])
        table[SWITCH_RATE] = values["switch_rate"]
        table[ALPHA], table[BETA] = values["alpha"], values["beta"]
        if intensity != "none":
            table[LOG_RATE] = np.log(values["rate"])
        if intensity == "volatility":
            table[LOG_RATE] += values["rate_power"] * log_multipliers
        if intensity == "value":
            table[RATE_SLOPE] = 100 * values["rate_slope"]
        flat = table.reshape(COEFFICIENTS, -1)
        self._filter.coefficients[:] = flat.clip(-_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)
        self._filter.scalars["reference"] = self.reference / tick

    def weights(self) -> Floats:
        """Return each cell's posterior probability."""
        weights: Floats = self._by_state.sum(axis=0)
        return weights

    def learned(self) -> dict[str, Floats]:
        """Return each learned parameter's value in each cell."""
        return {name: self._values[self._parameters.general[name]] for name in self._parameters.learned}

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

    def _gaussian_at(self, price: float) -> Gaussian:
        points = self._encode(self._values, price)
        found = moments(points, self.weights())
        # All the mass may be on one cell, which stands for its whole width.
        axis = max(map(len, self._settings.lattice.values()))
        return Gaussian.from_covariance(found.mean, found.covariance + np.diag(points.var(axis=0) / axis**2))

    def as_prior(self, price: float) -> FittedPrior:
        """Return the posterior as a Gaussian over coordinates whose reference is this price."""
        gaussian = self._gaussian_at(price)
        mean, covariance = gaussian.mean, gaussian.covariance
        covariance = (covariance + covariance.T) / 2 + 1e-12 * np.eye(len(mean))
        rows = tuple(map(tuple, covariance.tolist()))
        return FittedPrior(names=self._parameters.coordinates, mean=tuple(mean.tolist()), covariance=rows)


class MovingCells(Cells):
    """A lattice that follows the posterior."""

    min_ess, max_age = MIN_ESS, math.inf

    def __init__(self, settings: FmOptions, f: Filter) -> None:
        super().__init__(settings, f)
        self._rule = standard_rule(len(f.base), len(self._parameters.coordinates))
        self.laid_on = self._prior = self._parameters.prior(1.0, settings.fitted_prior)
        self.recentrings = 0

    def layout(self) -> Layout:
        """Return what a snapshot keeps."""
        names = self._parameters.coordinates
        return {
            "reference": Scalar(float, 0),
            "laid_on": Group(
                Gaussian.from_covariance,
                mean=Array(np.float64, coordinate=names),
                covariance=Array(np.float64, row=names, column=names),
            ),
            "recentrings": COUNT,
        }

    def begin(self, price: float) -> None:
        """Lay the cells on the prior."""
        self.laid_on = self._prior = self._parameters.prior(price, self._settings.fitted_prior)
        super().begin(price)

    def load(self, state: State) -> None:
        """Take over a saved state."""
        super().load(state)
        try:
            np.linalg.cholesky(self.laid_on.covariance)
        except np.linalg.LinAlgError:
            raise MisfitSnapshotError("is not positive definite", "laid_on.covariance") from None
        self._prior = self._parameters.prior(self.reference or 1.0, self._settings.fitted_prior)

    def _base_weights(self) -> Floats:
        return self._rule.weights

    def _cell_values(self) -> Values:
        self._points = self.laid_on.from_standard(self._rule.points)
        return self._parameters.decode(self._points, self.reference)

    def _posterior(self) -> Gaussian:
        return posterior_gaussian(self._rule, self.laid_on, self.weights())

    def _move_to(self, gaussian: Gaussian) -> None:
        self.laid_on = conditioned(gaussian, self._prior)
        self.recentrings += 1
        self.lay()

    def revise(self, kept: float) -> None:
        """Forget likewise, and lay the cells on the posterior."""
        before, shares = self.laid_on, self._by_state / self.weights()
        self._move_to(forget(self._posterior(), self._prior, kept))
        # Each new cell takes its value and volatility state from the nearest old one.
        parents = nearest_cells(self._rule, before, self._points)
        self._by_state[:] = shares[:, parents] * self._rule.weights
        strays = self._filter.strays.reshape(-1, len(parents))
        strays[:] = strays[:, parents]
        density = self._filter.density[: self._filter.scalars["count"].item()].reshape(-1, len(parents))
        density[:] = density.take(parents, axis=1)

    def rewind(self) -> float:
        """Lay the cells on the posterior but weigh them by the prior. Return the log of their prior mass."""
        self._move_to(widened_if_far(self._posterior(), self.laid_on))
        log_ratios = self._prior.log_density(self._points, normalised=False)
        log_ratios -= self.laid_on.log_density(self._points, normalised=False)
        weights = self._rule.weights * np.exp(np.maximum(log_ratios - log_ratios.max(), -300.0))
        self._by_state[:] = weights / (weights.sum() * len(self._by_state))
        return float(log_ratios.max() + math.log(weights.sum()))

    def _gaussian_at(self, price: float) -> Gaussian:
        values = self._parameters.decode(self._posterior().from_standard(self._rule.points), self.reference)
        return moments(self._encode(values, price), self._rule.weights)
