"""The model as the engine sees it. Python lays the parameter cells; the kernels do the rest."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamfilter.messages import Posterior
from streamfilter.models.base import Context, FittedPrior, Health, Model, Update
from streamfilter.models.fm import arrays, clustering, lattice
from streamfilter.models.fm.lattice import Gaussian
from streamfilter.models.fm.parameters import Values, state_scores
from streamfilter.models.fm.recursion import advance
from streamfilter.numerics.compile import Floats, Integers, single_threaded
from streamfilter.stateful import State
from streamfilter.tape.trades import Trades

if TYPE_CHECKING:
    from streamfilter.models.fm.settings import FmSettings

_FORGETTINGS_PER_MEMORY = 50
_KEPT_OVER_NEW_TICK_SIZE = 100  # trades' worth: ρ counts ticks, so it has to be learned again
_LARGEST_COEFFICIENT = 1e12
_ARRAYS = ("weights", "base", "tally")


class LatticePosterior(NamedTuple):
    """The posterior of the learned parameters."""

    cells: dict[str, Floats]  # each parameter's value in each cell
    weights: Floats  # of the cells
    marginals: dict[str, tuple[Floats, Floats]]  # each parameter's values, rising, and their probabilities
    gaussian: FittedPrior | None  # a prior for a stream that starts near the last price


class FmModel(Model):
    """Scott and Zeng's filter for one symbol."""

    state_names = ("value", "volatility")

    def __init__(self, settings: FmSettings, context: Context) -> None:
        self.observes = "price" if settings.intensity == "none" else "price_and_time"
        self._settings, self._memory, self._space = settings, context.memory, settings.space()
        self._space.prior(1.0, settings.fitted_prior)  # refuses a fit of another model
        cells, dimensions = settings.cell_count(), len(self._space.coordinates)
        self._rule = lattice.standard_rule(cells, dimensions) if dimensions and not settings.lattice else None
        moves = clustering.move_table(settings.clustering)
        tally = clustering.new_tally(settings.clustering, settings.fixed, context.memory)
        self._filter = arrays.allocate(
            settings.value_nodes, cells, settings.volatility_states, moves, tally, context.bins
        )
        self._scalars = self._filter.scalars[0]
        self._set_options()
        self._reference = self._tick_size = 0.0  # until the first trade
        self._recentrings = 0
        self._prior = self._laid_on = Gaussian(np.zeros(0), np.zeros((0, 0)))
        self._values: Values = {}

    def _set_options(self) -> None:
        settings, scalars = self._settings, self._scalars
        scalars["states"], scalars["timed"] = settings.volatility_states, settings.intensity != "none"
        scalars["jump_probability"] = settings.jump_probability
        scalars["chosen_spacing"] = settings.value_step or 0.0
        scalars["min_ess"], scalars["ess"] = lattice.MIN_ESS if self._rule else 0.0, 1.0
        scalars["max_age"] = min(max(self._memory / _FORGETTINGS_PER_MEMORY, 16), 2**62)
        scalars["alpha"], scalars["beta"] = (settings.fixed.get(name, 0.0) for name in clustering.NAMES)

    def update(self, trades: Trades) -> Update:
        """Learn from the trades, forecasting after each."""
        count = len(trades)
        out = np.empty(count), np.empty((count, len(self._filter.edges) + 1)), np.empty((count, 2, 2))
        if count and trades.tick_size != self._tick_size:
            self._take_tick_size(trades)
        given, row = (trades.level, trades.duration, trades.opens_session, trades.outlook), 0
        while row := advance(self._filter, row, *given, *out):
            self._revise(math.exp(-self._scalars["age"] / self._memory))
        return Update(*out)

    def _take_tick_size(self, trades: Trades) -> None:
        """Begin, or move to a new grid. Either way the value starts again from the next price."""
        first, self._tick_size = not self._tick_size, trades.tick_size
        self._scalars["tick_size"], self._scalars["count"] = trades.tick_size, 0
        self._scalars["typical_step"] = 1.0
        if first:
            self._reference = max(float(trades.price[0]), trades.tick_size)
            self._prior = self._laid_on = Gaussian(
                *self._space.prior(self._reference, self._settings.fitted_prior)
            )
            self._filter.base[:] = self._rule.weights if self._rule else self._uniform_weights()
            self._by_state()[:] = self._filter.base / self._settings.volatility_states
        else:
            clustering.clear_tally(self._filter.tally)
            self._revise(min(1.0, _KEPT_OVER_NEW_TICK_SIZE / min(self._scalars["seen"], self._memory)))
        self._lay_cells()

    def _own_cells(self) -> Integers:
        """Return which of the user's cells each of ours is. Some come twice, to fill the last vector."""
        return np.arange(len(self._filter.base)) % math.prod(map(len, self._settings.lattice.values()))

    def _uniform_weights(self) -> Floats:
        copies = np.bincount(self._own_cells())
        return 1 / (len(copies) * copies[self._own_cells()])

    def _by_state(self) -> Floats:
        return self._filter.weights.reshape(self._settings.volatility_states, -1)

    def _cell_weights(self) -> Floats:
        weights: Floats = self._by_state().sum(axis=0)
        return weights

    @single_threaded
    def _revise(self, kept: float) -> None:
        """Forget all but a share of the likelihood, and lay the cells again unless they are the user's."""
        weights, by_state = self._cell_weights(), self._by_state()
        self._scalars["age"] = 0
        if not self._rule:
            by_state *= (weights / self._filter.base) ** (kept - 1)
            by_state /= by_state.sum()
            return
        posterior = lattice.posterior_gaussian(self._rule, self._laid_on, weights)
        before, self._laid_on = self._laid_on, lattice.forget(posterior, self._prior, kept)
        # Each new cell takes its value and volatility state from the nearest old one.
        parents = lattice.nearest_cells(self._rule, before, self._lay_cells())
        by_state[:] = (by_state / weights)[:, parents] * self._rule.weights
        density = self._filter.density[: self._scalars["count"]].reshape(-1, len(weights))
        density[:] = density.take(parents, axis=1)
        self._recentrings += 1
        self._scalars["ess"] = 1.0

    def _lay_cells(self) -> Floats:
        """Work out each lane's coefficients, and return the cells' coordinates if they can move."""
        if self._rule:
            points = lattice.lay(self._rule, self._laid_on)
            self._values = self._space.decode(points, self._reference)
        else:
            points, learned = np.zeros(0), self._space.learned
            axes = np.meshgrid(*(self._settings.lattice[name] for name in learned), indexing="ij")
            given = dict(zip(learned, (axis.ravel()[self._own_cells()] for axis in axes), strict=True))
            self._values = self._space.complete(given, len(self._filter.base))
        self._scalars["reference"] = self._reference / self._tick_size
        self._write_coefficients()
        return points

    def _write_coefficients(self) -> None:
        values, tick, states = self._values, self._tick_size, self._settings.volatility_states
        log_multipliers = state_scores(states)[:, None] * values["spread"]
        multipliers = np.exp(np.minimum(log_multipliers, 20.0))
        table = np.zeros((arrays.COEFFICIENTS, *multipliers.shape))
        table[arrays.DRIFT] = (values["a"] + values["b"] * self._reference) / tick
        table[arrays.DRIFT_SLOPE] = values["b"]
        table[arrays.VOLATILITY] = multipliers * ((values["c"] + values["d"] * self._reference) / tick)
        table[arrays.VOLATILITY_SLOPE] = multipliers * values["d"]
        table[arrays.TRADE_SD] = multipliers * (values["tau"] / tick)
        table[arrays.RHO] = np.maximum(values["rho"], 1e-12)
        table[arrays.DECAY] = -np.log(table[arrays.RHO])
        table[arrays.SWITCH_RATE] = values["switch_rate"]
        if self._settings.intensity != "none":
            table[arrays.LOG_RATE] = np.log(values["rate"])
        if self._settings.intensity == "volatility":
            table[arrays.LOG_RATE] += values["rate_slope"] * log_multipliers
        if self._settings.intensity == "value":
            table[arrays.RATE_SLOPE] = 100 * values["rate_slope"]
        flat = table.reshape(arrays.COEFFICIENTS, -1)
        self._filter.coefficients[:] = flat.clip(-_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)

    def _learned(self) -> dict[str, Floats]:
        return {name: self._values[self._space.general[name]] for name in self._space.learned}

    def parameters(self) -> dict[str, Posterior]:
        """Return the mean and sd of each parameter that is not fixed."""
        if not self._values:
            return {}
        learned, weights = self._learned(), self._cell_weights()
        cells = np.array(list(learned.values())).reshape(-1, len(weights))
        means = (cells * weights).sum(axis=1)
        sds = np.sqrt(((cells - means[:, None]) ** 2 * weights).sum(axis=1))
        found = dict(zip(learned, map(Posterior, means.tolist(), sds.tolist()), strict=True))
        return found | clustering.estimates(self._filter.tally) if self._settings.clustering else found

    @single_threaded
    def posterior(self) -> LatticePosterior:
        """Return the whole posterior of the parameters. There must have been a trade."""
        learned, weights = self._learned(), self._cell_weights()
        marginals = {}
        for name, cells in learned.items():
            values, index = np.unique(cells, return_inverse=True)
            marginals[name] = values, np.bincount(index, weights).astype(float)
        return LatticePosterior(learned, weights, marginals, self._as_prior() if learned else None)

    def _as_prior(self) -> FittedPrior:
        """Return the posterior as a Gaussian whose reference is the last price."""
        values, weights = self._values, self._cell_weights()
        if self._rule:
            posterior = lattice.posterior_gaussian(self._rule, self._laid_on, weights)
            values = self._space.decode(lattice.lay(self._rule, posterior), self._reference)
            weights = self._rule.weights
        price = max(self._scalars["last_level"], 1) * self._tick_size
        if self._settings.intensity == "value":
            growth = 100 * values["rate_slope"] * math.log(price / self._reference)
            values = values | {"rate": values["rate"] * np.exp(growth.clip(-40, 40))}
        points = self._space.encode(values, price)
        mean, covariance = lattice.moments(points, weights)
        if not self._rule:
            # All the mass may be on one of the user's cells, which stands for its whole width.
            sizes = min(len(axis) for axis in self._settings.lattice.values())
            covariance += np.diag(points.var(axis=0) / sizes**2)
        covariance = (covariance + covariance.T) / 2 + 1e-12 * np.eye(len(mean))
        rows = tuple(map(tuple, covariance.tolist()))
        return FittedPrior(names=self._space.coordinates, mean=tuple(mean.tolist()), covariance=rows)

    def health(self) -> Health:
        """Return the cells' effective share, how often they have moved, and how often the value jumped."""
        scalars = self._scalars
        return Health(float(scalars["ess"]), recentrings=self._recentrings, recoveries=int(scalars["jumps"]))

    def save(self) -> State:
        """Return the state."""
        return {name: getattr(self._filter, name) for name in _ARRAYS} | {
            "scalars": dict(zip(arrays.SCALARS.names or (), self._scalars.item(), strict=True)),
            "density": self._filter.density[: self._scalars["count"]],
            "reference": self._reference,
            "recentrings": self._recentrings,
            "laid_on": list(self._laid_on),
        }

    def load(self, state: State) -> None:
        """Take over a saved state, copying it into arrays that are aligned."""
        max_age = self._scalars["max_age"]  # `memory` is not the model's own setting, and may have changed
        for name, value in (state["scalars"] | {"max_age": max_age}).items():
            self._scalars[name] = value
        self._filter.weights[:], self._filter.base[:] = state["weights"], state["base"]
        clustering.load_tally(self._filter.tally, state["tally"])
        self._filter.density[: len(state["density"])] = state["density"]
        self._reference, self._tick_size = state["reference"], float(self._scalars["tick_size"])
        self._recentrings, self._laid_on = state["recentrings"], Gaussian(*state["laid_on"])
        if self._tick_size:
            self._prior = Gaussian(*self._space.prior(self._reference, self._settings.fitted_prior))
            self._lay_cells()
