"""What every model is: settings that build it, and a few verbs that it answers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeVar

import numpy as np
from msgspec import Meta, Struct

from streamfilter.errors import SettingsError
from streamfilter.messages import Posterior
from streamfilter.numerics.compile import Floats, Singles
from streamfilter.numerics.program import Stage, run
from streamfilter.numerics.random import named_generator
from streamfilter.state.stateful import Stateful
from streamfilter.tape.synthetic import Market
from streamfilter.tape.trades import Trades

if TYPE_CHECKING:
    from streamfilter.inference.likelihood import Likelihood

Shared = TypeVar("Shared")
ANY_SYMBOL = "*"


class Update(NamedTuple):
    """A model's answer to a run of trades. Each array has one row for each trade."""

    log_predictive: Floats  # (trades,) of what was observed, given the past; 0 where nothing was
    forecast: Floats  # (trades, outcomes) for the next trade, lowest first
    state: Floats | None = None  # (trades, len(state_names), 2): means and sds
    bar_forecast: Floats | None = None  # (trades, 2 × bar_size + 1)
    evidence_error: Floats | None = None  # (trades,) one sd of numerical error in the log evidence so far
    bar_change: Floats | None = None  # (trades,) of the bar that the trade completes, or else NaN
    # (trades, 3 + horizons): the value's mean and sd, its integrated variance, and its volatility over each
    # of `Context.horizons`. NaN is unknown. Only a model with `gives_valuation` need return it.
    valuation: Floats | None = None


class Health(NamedTuple):
    """How a model's numerical method is doing. The counts run from the model's start."""

    ess: float | None = None  # effective share of the particles, of the weakest cloud
    acceptance: float | None = None  # at the last Metropolis step
    moves: int = 0
    recentrings: int = 0  # of a lattice
    recoveries: int = 0  # from weights that were all zero, or a singular cloud
    drift: float = 0.0  # posterior sds by which the parameters may have moved beyond what the method follows
    approximate: bool = False  # whether trades that still count have been replaced by a summary


class Model(Stateful, ABC):
    """One model of one symbol. Its results must not depend on how trades are split into runs."""

    observes: str = "change"  # models are compared when this and `bar_size` are equal
    bar_size: int = 0
    # What `log_predictive` is told of the trade that it explains, such as its "wait" or "size".
    given: frozenset[str] = frozenset()
    state_names: tuple[str, ...] = ()
    gives_valuation: bool = False

    @abstractmethod
    def update(self, trades: Trades) -> Update:
        """Learn from the trades, forecasting after each."""

    @abstractmethod
    def parameters(self) -> dict[str, Posterior]:
        """Return the posterior now, without changing anything."""

    def health(self) -> Health:
        """Return the diagnostics now."""
        return Health()


class Work(NamedTuple):
    """How a model learns from some trades, and the answer that this fills in."""

    stages: list[Stage]
    update: Update


class CompiledModel(Model):
    """A model that describes its work as calls of kernels, which spares a lone trade nearly all Python."""

    @abstractmethod
    def work(self, trades: Trades) -> Work:
        """Return the work of `update`, without doing it or reading the trades' arrays.

        It may be done many times, as those arrays are filled with one trade after another on the same grid.
        So it must write every number of its answer. If it fails, a NaN must mark the trade at which it did.
        """

    def update(self, trades: Trades) -> Update:
        stages, update = self.work(trades)
        run(stages)
        return update


@dataclass
class SharedPart:
    """A part that several models of one symbol use."""

    key: object
    part: Any
    users: set[str]


@dataclass(frozen=True)
class Context:
    """What a model is told about its place."""

    name: str
    symbol: str
    seed: int
    bins: tuple[int, ...]
    memory: float
    pool: list[SharedPart] = field(default_factory=list)
    history_bytes: float = math.inf  # what the model may spend on past trades when `memory` is infinite
    horizons: tuple[int, ...] = ()  # seconds over which to forecast the volatility

    @property
    def outcomes(self) -> int:
        """The length of a forecast."""
        return 2 * len(self.bins) + 1

    def generator(self, name: str | None = None) -> np.random.Generator:
        """Return the model's random stream, or that of a shared part with this name."""
        return named_generator(self.seed, self.symbol, name or self.name)

    def shared(self, key: object, build: Callable[[], Shared]) -> Shared:
        """Return the one instance that this symbol's models have for `key`."""
        entry = next((each for each in self.pool if each.key == key), None)
        if entry is None:
            entry = SharedPart(key, build(), set())
            self.pool.append(entry)
        entry.users.add(self.name)
        part: Shared = entry.part
        return part


class Section(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of the configuration. Raise ValueError in `__post_init__` to refuse it."""


class FittedPrior(Section, frozen=True, kw_only=True):
    """A Gaussian over some of a model's parameters, in the unconstrained coordinates that it samples."""

    names: tuple[str, ...]
    mean: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        size = len(self.names)
        if not size or {len(self.mean), len(self.covariance), *map(len, self.covariance)} != {size}:
            raise ValueError("names, mean and covariance must have the same length")
        finite = np.isfinite(self.mean).all() and np.isfinite(self.covariance).all()
        if not finite or np.linalg.eigvalsh(self.covariance)[0] <= 0:
            raise ValueError("the covariance is not positive definite")


class Submodel(NamedTuple):
    """One of a model's independent likelihoods, as a batch fit takes it.

    Its parameters begin with an intercept and a coefficient for each covariate in its rows.
    """

    title: str  # what to call it in a message
    likelihood: Likelihood
    rows: Callable[[Sequence[Trades]], list[Singles]]  # the likelihood's rows, from runs of trades
    prefix: str = ""  # of its parameters' full names
    fitted: FittedPrior | None = None  # its share of an earlier fit
    family: str = "general"  # some families have samplers of their own
    random_walk: bool = False  # whether a latent state without φ has φ = 1 rather than 0


class ModelSettings(Section, frozen=True, kw_only=True):
    """A `[models.NAME]` table. Each kind of model subclasses it."""

    kind: str
    prior: Annotated[
        dict[str, FittedPrior], Meta(description="The path of a `replay fit` result to start from")
    ] = {}

    @property
    def fitted_prior(self) -> FittedPrior | None:
        """The fit for the symbol whose model is being built."""
        return self.prior.get(ANY_SYMBOL)

    def build(self, context: Context) -> Model:
        """Return the model before any trade. Raise ValueError if the settings do not suit the context."""
        raise NotImplementedError

    def submodels(self, bins: tuple[int, ...]) -> list[Submodel]:
        """Return the independent likelihoods that a batch fit estimates."""
        raise SettingsError(f"models of kind {self.kind!r} have no batch fit; `replay` gives their posterior")

    def pinned(self, bins: tuple[int, ...], values: Mapping[str, float]) -> ModelSettings | None:
        """Return the settings of this model with its parameters held at these values, if they can be."""
        return None

    def fitted_values(self, bins: tuple[int, ...], price: float) -> dict[str, float]:
        """Return the parameters at the centre of the fitted prior, for a symbol that trades near `price`."""
        return {}

    def state_bytes(self, bins: tuple[int, ...]) -> int:
        """Return about how large the model's state can grow, without building it."""
        return 0

    def needed_fields(self) -> frozenset[str]:
        """Return the optional tick fields that the model cannot do without."""
        return frozenset()

    def example_parameters(self, market: Market) -> dict[str, float]:
        """Return a plausible value for every parameter that `simulate` takes."""
        return {}

    def simulate(
        self, market: Market, parameters: Mapping[str, float], generator: np.random.Generator
    ) -> None:
        """Draw the prices into `market.levels`. A model of waiting times also rewrites `market.durations`."""
        raise SettingsError(f"models of kind {self.kind!r} have no simulator")
