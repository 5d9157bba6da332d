"""The groups of flags that say what a replay writes and where settings come from."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from streamfilter.errors import InputError

if TYPE_CHECKING:
    from streamfilter.config.settings import Settings

STANDARD_OUTPUT = Path("-")
_ENDINGS = {
    "out": (".jsonl", ".jsonl.gz", ".parquet", ".csv", ".csv.gz"),
    "rejects": (".csv", ".jsonl"),
}


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class Outputs:
    """What a replay writes."""

    out: Annotated[Path | None, Parameter(allow_leading_hyphen=True)] = None
    """Every estimate, as .jsonl, .parquet or .csv (text may end in .gz); - is JSON lines on stdout."""

    summary: Annotated[Path | None, Parameter(allow_leading_hyphen=True)] = None
    """Counts, scores and parameters as of the last trade, as JSON; - is stdout."""

    report: Path | None = None
    """One HTML page of charts, which opens offline."""

    rejects: Path | None = None
    """Every dropped trade with its file, line and reason, as .csv or .jsonl."""

    save_state: Path | None = None
    """All that was learned, for --load-state or the live service to start from."""

    def __post_init__(self) -> None:
        taken: dict[Path, str] = {}
        for flag, path in self.given().items():
            if path.name.startswith("--") or (path == STANDARD_OUTPUT and flag not in ("--out", "--summary")):
                raise InputError(f"{flag} needs the name of a file")
            endings = _ENDINGS.get(flag.removeprefix("--"))
            if endings and path != STANDARD_OUTPUT and not path.name.lower().endswith(endings):
                raise InputError(f"cannot write {path}: end the name of {flag} in {', '.join(endings)}")
            if (other := taken.setdefault(path.resolve(), flag)) != flag:
                raise InputError(f"{other} and {flag} are both {path}; give each its own file")

    def given(self) -> dict[str, Path]:
        """Return the paths by their flags."""
        paths = {f"--{each.name.replace('_', '-')}": getattr(self, each.name) for each in fields(self)}
        return {flag: path for flag, path in paths.items() if path is not None}

    def spare(self, inputs: Iterable[Path | None], except_flag: str = "") -> None:
        """Refuse to write over any of these files."""
        existing = {
            flag: path for flag, path in self.given().items() if flag != except_flag and path.is_file()
        }
        for source in inputs:
            for flag, path in existing.items():
                if source and source.exists() and path.samefile(source):
                    raise InputError(f"{path} is also being read; choose another {flag}")


@Parameter(name="*", group="Models")
@dataclass(frozen=True, kw_only=True)
class Configuration:
    """Where the settings come from."""

    config: Path | None = None
    """A TOML file of settings; `streamfilter config` prints one."""

    preset: str | None = None
    """A named set of models, such as fast."""

    seed: int | None = None
    """The seed of every random stream."""

    def load(self, tick_size: float | None = None, frozen: bool = False) -> Settings:
        """Return the settings. A tick size from a flag also beats those of single symbols."""
        from msgspec.structs import replace

        from streamfilter.config.loading import load_settings

        flags = {"preset": self.preset, "seed": self.seed, "tick_size": tick_size, "frozen": frozen or None}
        settings = load_settings(self.config, **flags)
        if tick_size is None:
            return settings
        symbols = {name: replace(own, tick_size=tick_size) for name, own in settings.symbols.items()}
        return replace(settings, symbols=symbols)
