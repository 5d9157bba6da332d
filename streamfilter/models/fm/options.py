"""What a `[models.NAME]` table of kind "fm" may say, and what follows from it."""

from __future__ import annotations

import math
from typing import Annotated, Literal

from msgspec import Meta, field

from streamfilter.errors import nearest
from streamfilter.models.base import ModelSettings
from streamfilter.models.fm.clustering import CLUSTERING_NAMES
from streamfilter.models.fm.lanes import WIDTH
from streamfilter.models.fm.lattice import default_cells
from streamfilter.models.fm.parameters import MAX_RHO, PROCESSES, Parameterisation
from streamfilter.models.fm.rows import FINEST

MAX_CLUSTER = 100
_MOST_BYTES_PER_TRADE = 17
_RANGES = {
    **dict.fromkeys(("sigma", "tau", "switch_rate", "rate_power"), (0.0, 1e12)),
    **dict.fromkeys(CLUSTERING_NAMES, (0.0, 1.0)),
    "rho": (0.0, MAX_RHO),
    "spread": (0.0, 5.0),
    "rate": (1e-12, 1e12),
}
NEVER_NEGATIVE = frozenset(_RANGES)


class FmOptions(ModelSettings, frozen=True, kw_only=True):
    """The table's entries, checked."""

    process: Annotated[
        Literal["lbm", "gbm", "ou", "lsde"], Meta(description="The value's diffusion: lbm, gbm, ou or lsde")
    ] = "lbm"
    trade_clock: Annotated[bool, Meta(description="Whether each trade adds a variance of its own")] = True
    clustering: Annotated[
        tuple[int, ...], Meta(description="Two steps in ticks that prices favour, such as [2, 4] or [5, 10]")
    ] = ()
    clustering_method: Annotated[
        Literal["frequency", "lattice"],
        Meta(description="How alpha and beta are learned: by relative frequency, or on the lattice"),
    ] = "frequency"
    volatility_states: Annotated[
        int, Meta(ge=1, le=32, description="Levels between which the volatility switches")
    ] = 1
    intensity: Annotated[
        Literal["none", "constant", "volatility", "value"],
        Meta(description="What the rate of trading depends on; none takes the times as given"),
    ] = "none"
    fixed: Annotated[dict[str, float], Meta(description="Parameters not to learn")] = field(
        default_factory=dict
    )
    lattice: Annotated[
        dict[str, tuple[float, ...]],
        Meta(description="Your own values for every learned parameter, with a uniform prior"),
    ] = field(default_factory=dict)
    cells: Annotated[
        Literal[64, 128, 256, 512, 1024, 2048] | None,
        Meta(description="Cells of the self-refining lattice; by default 64 to 256"),
    ] = None
    history: Annotated[
        int, Meta(ge=0, description="The fewest trades that are kept, however short the memory")
    ] = 1000
    value_nodes: Annotated[int, Meta(ge=16, le=4096, description="The most nodes in the value's window")] = (
        128
    )
    value_step: Annotated[
        float | None, Meta(description="Ticks between value nodes, a power of two; by default it adapts")
    ] = None
    jump_probability: Annotated[
        float, Meta(ge=1e-12, le=0.01, description="That the value jumps at a trade")
    ] = 1e-6

    def __post_init__(self) -> None:
        self._check_structure()
        for name, value in self.fixed.items():
            self._check_values("fixed", name, (value,))
        for name, values in self.lattice.items():
            self._check_values("lattice", name, values)
            if name in self.fixed or name in self.counted():
                raise ValueError(f"lattice.{name}: it is fixed, or estimated by relative frequency")
        if sum(max(self.lattice.get(name, [self.fixed.get(name, 0.0)])) for name in CLUSTERING_NAMES) > 1:
            raise ValueError("alpha and beta must not sum to more than 1")
        learned = self.parameterisation().learned
        if self.lattice and (missing := [name for name in learned if name not in self.lattice]):
            raise ValueError(f"the lattice lacks {', '.join(missing)}; give values there or under `fixed`")
        if self.lattice and (self.prior or self.cells):
            raise ValueError("a lattice of your own has its own cells and a uniform prior")
        if self.cells and self.cells < default_cells(len(learned)):
            raise ValueError(f"{len(learned)} parameters need at least {default_cells(len(learned))} cells")

    def _check_structure(self) -> None:
        steps, step = self.clustering, self.value_step
        if steps and (len(steps) != 2 or not 2 <= steps[0] < steps[1] <= MAX_CLUSTER or steps[1] % steps[0]):
            raise ValueError(
                f"clustering is a step of 2 ticks or more, then a multiple of it up to {MAX_CLUSTER}"
            )
        if step is not None and not (FINEST / 4 <= step <= 2**20 and math.frexp(step)[0] == 0.5):
            raise ValueError(f"value_step must be a power of two from {FINEST / 4} up, such as 0.25")
        if self.intensity == "volatility" and self.volatility_states == 1:
            raise ValueError('intensity = "volatility" needs volatility_states of 2 or more')

    def _check_values(self, table: str, name: str, values: tuple[float, ...]) -> None:
        if name not in self.parameter_names():
            raise ValueError(f"{table}.{name}: no such parameter; {nearest(name, self.parameter_names())}")
        low, high = _RANGES.get(name, (-1e12, 1e12))
        if not values or not all(low <= value <= high for value in values):
            raise ValueError(f"{table}.{name} must lie between {low:g} and {high:g}")

    def parameter_names(self) -> tuple[str, ...]:
        """Return every parameter, fixed or not."""
        return (
            *PROCESSES[self.process],
            *(["tau"] if self.trade_clock else []),
            "rho",
            *(["spread", "switch_rate"] if self.volatility_states > 1 else []),
            *(["rate"] if self.intensity != "none" else []),
            *(["rate_power"] if self.intensity == "volatility" else []),
            *(["rate_slope"] if self.intensity == "value" else []),
            *(CLUSTERING_NAMES if self.clustering else []),
        )

    def counted(self) -> tuple[str, ...]:
        """Return the parameters that relative frequency deals with."""
        return CLUSTERING_NAMES if self.clustering and self.clustering_method == "frequency" else ()

    def parameterisation(self) -> Parameterisation:
        """Return the parameters that have a place on the lattice."""
        names = [name for name in self.parameter_names() if name not in self.counted()]
        return Parameterisation(self.process, names, self.fixed)

    def lattice_moves(self) -> bool:
        """Return whether there are parameters to learn on cells that the user has not laid."""
        return bool(self.parameterisation().learned and not self.lattice)

    def history_bytes(self) -> int:
        """Return the most that the trades which `history` asks for can take."""
        return _MOST_BYTES_PER_TRADE * self.history

    def cell_count(self) -> int:
        """Return the number of parameter cells, with the copies that fill the last block."""
        dimensions = len(self.parameterisation().learned)
        if self.lattice or not dimensions:
            return -(-math.prod(map(len, self.lattice.values())) // WIDTH) * WIDTH
        return self.cells or default_cells(dimensions)
