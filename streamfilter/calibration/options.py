"""How a fit is run. Importing this loads nothing heavy, so that a command's `--help` can use it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from streamfilter.errors import SettingsError

_MOST_DRAWS = 400_000
_LIMITS = {
    "chains": (2, 64),
    "iterations": (50, 200_000),
    "warmup": (0, 1_000_000),
    "thin": (1, 1000),
    "jobs": (1, 256),
}


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The method and the length of its run."""

    method: str | None = None
    """marginal (the default), mle, am or ibis. OP, AOP and OSV also have gibbs, gm-mgmc and gm-stretch;
    latent factors have centred, non-centred, gis-c and gis-nc. FM has only lattice."""

    chains: int = 4
    """Chains, or independent runs of IBIS."""

    iterations: int = 1000
    """Draws kept from each chain, or particles in each run of IBIS."""

    warmup: int = 500
    """Draws of each chain that tune it and are dropped. marginal and ibis need none."""

    thin: int | None = None
    """Steps for each draw: 1, or for am 1.5 times the parameters. marginal chooses its own."""

    path: Literal["agrad-z", "single-site"] = "agrad-z"
    """How the samplers of a latent factor move its path."""

    blocks: Literal[2, 3] = 3
    """Whether those samplers move phi and sigma together (2) or apart (3)."""

    jobs: int | None = None
    """Threads; one for each core if left out. The results are the same."""

    def __post_init__(self) -> None:
        for name, (least, most) in _LIMITS.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int) and least <= value <= most):
                raise SettingsError(f"{name} must be a whole number from {least} to {most:,}, not {value}")
        if self.chains * self.iterations > _MOST_DRAWS:
            raise SettingsError(f"chains times iterations must be at most {_MOST_DRAWS:,}; thin them instead")
        if self.path not in ("agrad-z", "single-site") or self.blocks not in (2, 3):
            raise SettingsError("path must be agrad-z or single-site, and blocks 2 or 3")
