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
    """Read files, URLs, folders, globs or "-" (standard input), and return their trades merged in time.

    `note` is told, a printable line at a time, everything that was assumed. The sources are read
    before this returns, so an `InputError` comes before any trade does. Use the stream in a `with`
    block. It yields chunks, each with a Polars `frame`, so the trades need not fit in memory.

    >>> from pathlib import Path
    >>> _ = Path("ibm.csv").write_text("ts,price\\n1704205801,161.6\\n1704205800,161.5\\n")
    >>> notes = []
    >>> with read_ticks(["ibm.csv"], ReadOptions(symbol="IBM"), notes.append) as stream:
    ...     [price for chunk in stream for price in chunk.frame["price"]]
    [161.5, 161.6]
    """
    if not all(map(find_spec, ("polars", "pyarrow", "zstandard", "databento_dbn"))):
        raise StreamfilterError('reading files needs more packages: pip install "streamfilter[replay]"')
    from replay.reading.second_pass import TickStream

    return TickStream(sources, options, note)


def read_frame(
    *sources: str | PathLike[str], note: Callable[[str], None] = print, **flags: Any
) -> pl.DataFrame:
    """Return all the trades as one Polars frame. `flags` are the fields of `ReadOptions`.

    >>> from pathlib import Path
    >>> _ = Path("ibm.csv").write_text("Time,Last,Qty\\n2024-01-02 09:30:00,161.5,100\\n")
    >>> notes = []
    >>> frame = read_frame("ibm.csv", symbol="IBM", tz="America/New_York", note=notes.append)
    >>> frame.select("symbol", "price", "size").rows()
    [('IBM', 161.5, 100.0)]
    """
    with read_ticks([fspath(source) for source in sources], ReadOptions(**flags), note) as stream:
        import polars as pl

        return pl.concat(chunk.frame for chunk in stream)
