"""The groups of flags that say what a replay writes and where settings come from."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter, Token

from replay.storage import Location, check_writable, is_same_file, locate, writing
from streamfilter.errors import InputError

if TYPE_CHECKING:
    from streamfilter.config.settings import Settings

STANDARD_OUTPUT = Path("-")
_ENDINGS = {
    "out": (".jsonl", ".jsonl.gz", ".parquet", ".csv", ".csv.gz"),
    "rejects": (".csv", ".jsonl"),
}


def _located(_: object, tokens: Sequence[Token]) -> Location:
    return locate(tokens[0].value)


# `Path` would fold the two slashes of a URL into one.
PATH_OR_URL = Parameter(converter=_located, n_tokens=1, accepts_keys=False, metavar="PATH")


def open_outputs(outputs: Iterable[Location], stack: ExitStack) -> dict[Location, Path]:
    """Return a temporary path for each file, which takes the file's place if the stack closes well."""
    files = [each for each in outputs if each != STANDARD_OUTPUT]
    for each in files:
        check_writable(each)
    return {each: stack.enter_context(writing(each)) for each in files}


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class Outputs:
    """What a replay writes."""

    out: Annotated[Location | None, PATH_OR_URL, Parameter(allow_leading_hyphen=True)] = None
    """Every estimate, as .jsonl, .parquet or .csv (text may end in .gz); - is JSON lines on stdout.
    With --cluster, the folder for all the results."""

    summary: Annotated[Location | None, PATH_OR_URL, Parameter(allow_leading_hyphen=True)] = None
    """Counts, scores and parameters as of the last trade, as JSON; - is stdout."""

    report: Annotated[Location | None, PATH_OR_URL] = None
    """One HTML page of charts, which opens offline."""

    rejects: Annotated[Location | None, PATH_OR_URL] = None
    """Every dropped trade with its file, line and reason, as .csv or .jsonl."""

    save_state: Annotated[Location | None, PATH_OR_URL] = None
    """All that was learned, for --load-state or the live service to start from."""

    def __post_init__(self) -> None:
        taken: dict[Location, str] = {}
        for flag, path in self.given().items():
            if path.name.startswith("--") or (path == STANDARD_OUTPUT and flag not in ("--out", "--summary")):
                raise InputError(f"{flag} needs the name of a file")
            if (other := taken.setdefault(path.resolve(), flag)) != flag:
                raise InputError(f"{other} and {flag} are both {path}; give each its own file")

    def check_formats(self, *, on_cluster: bool) -> None:
        """Refuse a name that says no format. On a cluster, `--out` must be a folder instead."""
        if on_cluster and not self.out:
            raise InputError("--cluster needs --out FOLDER/, which the workers write to")
        for flag, path in self.given().items():
            endings = _ENDINGS.get(flag.removeprefix("--"), ())
            is_file = path == STANDARD_OUTPUT or not endings or path.name.lower().endswith(endings)
            if flag == "--out" and on_cluster:
                if is_file:
                    raise InputError(f"with --cluster, --out is a folder such as results/, not {path}")
            elif not is_file:
                hint = "; a folder needs --cluster, which may be local" if flag == "--out" else ""
                raise InputError(f"cannot write {path}: end the name of {flag} in {', '.join(endings)}{hint}")

    def given(self) -> dict[str, Location]:
        """Return the paths by their flags."""
        paths = {f"--{each.name.replace('_', '-')}": getattr(self, each.name) for each in fields(self)}
        return {flag: path for flag, path in paths.items() if path is not None}

    def spare(self, inputs: Iterable[Location | None], except_flag: str = "") -> None:
        """Refuse to write over any of these files."""
        existing = {
            flag: path for flag, path in self.given().items() if flag != except_flag and path.is_file()
        }
        for source in inputs:
            for flag, path in existing.items():
                if source and is_same_file(path, source):
                    raise InputError(f"{path} is also being read; choose another {flag}")


@Parameter(name="*", group="Cluster")
@dataclass(frozen=True, kw_only=True)
class ClusterFlags:
    """Whether the work goes to a Dask cluster."""

    cluster: Annotated[str | None, Parameter(metavar="ADDRESS")] = None
    """A Dask scheduler, such as tcp://HOST:8786, or local to start one with --jobs workers."""

    overwrite: Annotated[bool, Parameter(negative=())] = False
    """Replace results in the folder that had other settings, or came from files that are no longer named."""

    def __post_init__(self) -> None:
        if self.cluster is not None and not self.cluster.strip():
            raise InputError("--cluster is empty; give a scheduler's address, or local")
        if self.overwrite and not self.cluster:
            raise InputError("--overwrite is for the folder of a run with --cluster")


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
