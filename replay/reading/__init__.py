"""Reading trades from the files that people have, as clean ticks in time order.

Importing this package does not import Polars; reading does.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any

from replay.reading.options import ReadOptions
from streamfilter.errors import StreamfilterError

if TYPE_CHECKING:
    import polars as pl

    from replay.reading.second_pass import TickStream

__all__ = ["ReadOptions", "read_frame", "read_ticks"]


def read_ticks(sources: Sequence[str], options: ReadOptions, note: Callable[[str], None]) -> TickStream:
    """Read files, folders, globs or "-" (standard input), and return their trades merged in time.

    `note` is told, a printable line at a time, everything that was assumed. The sources are read
    before this returns, so an `InputError` comes before any trade does.
    """
    if not all(map(find_spec, ("polars", "pyarrow", "zstandard", "databento_dbn"))):
        raise StreamfilterError('reading files needs more packages: pip install "streamfilter[replay]"')
    from replay.reading.second_pass import TickStream

    return TickStream(sources, options, note)


def read_frame(
    *sources: str | PathLike[str], note: Callable[[str], None] = print, **flags: Any
) -> pl.DataFrame:
    """Return all the trades as one Polars frame. `flags` are the fields of `ReadOptions`."""
    with read_ticks([fspath(source) for source in sources], ReadOptions(**flags), note) as stream:
        import polars as pl

        return pl.concat(chunk.frame for chunk in stream)
