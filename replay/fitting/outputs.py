"""The flags that say what a fit writes."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from replay.flags import PATH_OR_URL, STANDARD_OUTPUT
from replay.storage import Location
from streamfilter.errors import InputError

if TYPE_CHECKING:
    from replay.reading.chunks import UnreadRow
    from streamfilter.calibration import Fit


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class FitOutputs:
    """What a fit writes."""

    out: Annotated[Location | None, PATH_OR_URL, Parameter(allow_leading_hyphen=True)] = None
    """The fit as JSON, which a model's `prior` setting can name; - is stdout.
    With --cluster, it may be a folder."""

    draws: Annotated[Location | None, PATH_OR_URL] = None
    """The draws as NetCDF, for arviz.from_netcdf."""

    report: Annotated[Location | None, PATH_OR_URL] = None
    """One HTML page of traces and densities, which opens offline."""

    volatility: Annotated[Location | None, PATH_OR_URL] = None
    """OSV's smoothed volatility at each trade, as CSV."""

    def files(self) -> list[Location]:
        """Return the paths that are not stdout."""
        return [path for path in vars(self).values() if path not in (None, STANDARD_OUTPUT)]

    def check(self, inputs: Iterable[Location | None]) -> None:
        """Refuse a name that is missing, given twice, or that of a file which is being read."""
        uses = {path.resolve(): "being read" for path in inputs if path}
        for name, path in vars(self).items():
            if path is None or (name, path) == ("out", STANDARD_OUTPUT):
                continue
            if path == STANDARD_OUTPUT or path.name.startswith("--"):
                raise InputError(f"--{name} needs the name of a file")
            if path.resolve() in uses:
                raise InputError(f"{path} is also {uses[path.resolve()]}; choose another --{name}")
            uses[path.resolve()] = f"--{name}"


def fit_json(result: Fit) -> str:
    return json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n"


def unread_note(rows: Iterable[UnreadRow]) -> str:
    """Return what to say of the rows that could not be read, if there are any."""
    rest = iter(rows)
    if (first := next(rest, None)) is None:
        return ""
    count = 1 + sum(1 for _ in rest)
    return f"{count:,} row(s) could not be read, first at {first.file}:{first.line}: {first.detail}"
