"""The flags that say what a fit writes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from replay.flags import STANDARD_OUTPUT
from streamfilter.errors import InputError


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class FitOutputs:
    """What a fit writes."""

    out: Annotated[Path | None, Parameter(allow_leading_hyphen=True)] = None
    """The fit as JSON, which a model's `prior` setting can name; - is stdout."""

    draws: Path | None = None
    """The draws as NetCDF, for arviz.from_netcdf."""

    report: Path | None = None
    """One HTML page of traces and densities, which opens offline."""

    volatility: Path | None = None
    """OSV's smoothed volatility at each trade, as CSV."""

    def files(self) -> list[Path]:
        """Return the paths that are not stdout."""
        return [path for path in asdict(self).values() if path not in (None, STANDARD_OUTPUT)]

    def check(self, inputs: Iterable[Path | None]) -> None:
        """Refuse a name that is missing, given twice, or that of a file which is being read."""
        uses = {path.resolve(): "being read" for path in inputs if path}
        for name, path in asdict(self).items():
            if path is None or (name, path) == ("out", STANDARD_OUTPUT):
                continue
            if path == STANDARD_OUTPUT or path.name.startswith("--"):
                raise InputError(f"--{name} needs the name of a file")
            if path.resolve() in uses:
                raise InputError(f"{path} is also {uses[path.resolve()]}; choose another --{name}")
            uses[path.resolve()] = f"--{name}"
