"""The settings of the engine."""

from __future__ import annotations

from itertools import pairwise
from typing import Annotated, Literal

from msgspec import Meta, field, structs

from streamfilter.config.service import ServiceSettings
from streamfilter.feeds.conditions import OFF_MARKET
from streamfilter.models.base import ANY_SYMBOL, ModelSettings, Section
from streamfilter.tape.bins import NARROWEST_BINS

MAX_BINS = 16
MAX_HORIZONS = 8
MAX_MODELS = 32
DEFAULT_BINS = (1, 2, 3)


class SymbolSettings(Section, frozen=True, kw_only=True):
    """Everything that decides a symbol's estimates. `[symbols.NAME]` may override any of it."""

    seed: Annotated[int, Meta(ge=0, description="Of every random stream")] = 1
    bins: Annotated[
        Annotated[
            tuple[Annotated[int, Meta(ge=1, le=1_000_000)], ...], Meta(min_length=1, max_length=MAX_BINS)
        ]
        | Literal["auto"],
        Meta(description='Edges, in ticks, of the sizes of a price change; "auto" scales them to the moves'),
    ] = DEFAULT_BINS
    horizons: Annotated[
        tuple[Annotated[int, Meta(ge=1, le=86_400)], ...],
        Meta(min_length=1, max_length=MAX_HORIZONS, description="Seconds over which volatility is forecast"),
    ] = (60, 300)
    memory: Annotated[
        float, Meta(ge=100, description="Trades over which parameters forget; inf gives the static posterior")
    ] = 50_000.0
    frozen: Annotated[
        bool, Meta(description="Hold the parameters where a loaded state or a fitted prior has them")
    ] = False
    session_gap: Annotated[
        float, Meta(gt=0, description="Seconds without a trade that start a new trading session")
    ] = 3600.0
    parameters_every: Annotated[
        int, Meta(ge=1, le=2**62, description="Trades between two messages that carry `parameters`")
    ] = 100
    spike_filter: Annotated[bool, Meta(description="Reject a lone print far from its neighbours")] = True
    max_lateness: Annotated[
        float, Meta(ge=0, description="Seconds by which a trade may be older than the one before it")
    ] = 60.0
    drop_conditions: Annotated[
        str, Meta(pattern="^[0-9A-Za-z]*$", description="TAQ sale conditions whose prints are rejected")
    ] = OFF_MARKET
    tick_size: Annotated[
        Annotated[float, Meta(ge=1e-15, le=1e9)] | None,
        Meta(description="Otherwise that stated by the ticks, or else inferred from their prices"),
    ] = None
    max_state_mb: Annotated[
        float, Meta(gt=0, description="Models whose state for one symbol could exceed this are refused")
    ] = 256.0
    models: dict[str, ModelSettings] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.edges[0] != 1 or any(lower >= upper for lower, upper in pairwise(self.edges)):
            raise ValueError("bins must start at 1 and rise")
        if len(set(self.horizons)) < len(self.horizons):
            raise ValueError("horizons must differ")

    @property
    def edges(self) -> tuple[int, ...]:
        """The edges of `bins`. For "auto" they stand in for a symbol's own, of which there are as many."""
        return NARROWEST_BINS if self.bins == "auto" else self.bins

    def history_bytes(self) -> float:
        """Return each model's equal share of what `max_state_mb` leaves for keeping past trades."""
        fixed = sum(model.state_bytes(self.edges) for model in self.models.values())
        return max(self.max_state_mb * 2**20 - fixed, 0) / len(self.models)

    def needed_fields(self) -> frozenset[str]:
        """Return the optional tick fields that some model cannot do without."""
        return frozenset(name for model in self.models.values() for name in model.needed_fields())


class Settings(SymbolSettings, frozen=True, kw_only=True):
    """The whole configuration. Make one with `load_settings`."""

    preset: Annotated[str, Meta(description="A named configuration that the other settings override")] = (
        "default"
    )
    plugins: Annotated[tuple[str, ...], Meta(description="Modules to import, which register models")] = ()
    symbols: dict[str, SymbolSettings] = field(default_factory=dict)
    service: ServiceSettings = field(default_factory=ServiceSettings)

    def for_symbol(self, symbol: str) -> SymbolSettings:
        """Return the settings in force for a symbol, with its own fitted priors alone."""
        own = self.symbols.get(symbol, self)
        values = {name: getattr(own, name) for name in SymbolSettings.__struct_fields__}
        values["models"] = {name: _with_own_prior(model, symbol) for name, model in own.models.items()}
        return SymbolSettings(**values)


def _with_own_prior(model: ModelSettings, symbol: str) -> ModelSettings:
    if not model.prior:
        return model
    fit = model.prior.get(symbol, model.fitted_prior)
    return structs.replace(model, prior={ANY_SYMBOL: fit} if fit else {})
