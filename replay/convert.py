"""The `replay convert` command, and the writer of clean tick files."""

from __future__ import annotations

import errno
import gzip
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, TYPE_CHECKING, Annotated, cast

from cyclopts import Parameter

from replay.flags import PATH_OR_URL
from replay.reading import ReadOptions, read_ticks
from replay.spreadsheets import safe_cells
from replay.storage import Location, is_same_file, writing
from streamfilter.errors import InputError, StreamfilterError, printable

if TYPE_CHECKING:
    import polars as pl

__all__ = ["convert", "write_ticks"]

_PIECE_ROWS = 8192
_Writer = Callable[[Iterable["pl.DataFrame"], IO[bytes]], None]


def convert(
    files: Annotated[list[str], Parameter(allow_leading_hyphen=True, negative=())],
    /,
    *,
    out: Annotated[Location, PATH_OR_URL, Parameter(allow_leading_hyphen=True)],
    reading: ReadOptions = ReadOptions(),  # noqa: B008
) -> None:
    """Turn files of any supported kind into one file of clean ticks, keeping every trade.

    Parameters
    ----------
    files
        Files, folders or globs of trades; - is standard input.
    out
        The file to write: .csv, .csv.gz, .jsonl, .jsonl.gz or .parquet; - is CSV on standard output.
    """
    _writer_for(out)
    with read_ticks(files, reading, _tell) as stream:
        if any(is_same_file(out, path) for path in stream.paths):
            raise InputError(f"{out} is also being read; choose another --out")
        with ThreadPoolExecutor(1) as reader:
            written = write_ticks(_read_ahead((chunk.frame for chunk in stream), reader), out)
    _tell(f"wrote {written:,} trades to {printable(str(out))}")


def write_ticks(frames: Iterable[pl.DataFrame], out: Location) -> int:
    """Write frames that have the same tick fields as one file, and return the number of ticks."""
    write = _writer_for(out)
    written = 0

    def counted(frame: pl.DataFrame) -> pl.DataFrame:
        nonlocal written
        written += frame.height
        return frame

    try:
        with _opened(out) as sink:
            write(map(counted, frames), sink)
    except OSError as error:
        # Polars keeps only the text of the system's error.
        if os.strerror(errno.EPIPE) in str(error):
            raise BrokenPipeError from None
        raise StreamfilterError(f"cannot write {out}: {error.strerror or error}") from None
    return written


def _read_ahead(frames: Iterator[pl.DataFrame], reader: ThreadPoolExecutor) -> Iterator[pl.DataFrame]:
    """Read each frame while the one before is being written."""
    coming = reader.submit(next, frames, None)
    while (frame := coming.result()) is not None:
        coming = reader.submit(next, frames, None)
        yield frame


def _tell(line: str) -> None:
    print(line, file=sys.stderr)


def _writer_for(out: Location) -> _Writer:
    name = out.name.lower()
    if str(out) == "-" or name.endswith((".csv", ".csv.gz")):
        return _write_csv
    if name.endswith((".jsonl", ".jsonl.gz")):
        return _write_json_lines
    if name.endswith(".parquet"):
        return _write_parquet
    raise InputError(f"cannot write {out}: end its name in .csv, .csv.gz, .jsonl, .jsonl.gz or .parquet")


@contextmanager
def _opened(out: Location) -> Iterator[IO[bytes]]:
    if str(out) == "-":
        yield sys.stdout.buffer
        return
    with writing(out) as temporary, temporary.open("wb") as file:
        if out.suffix.lower() != ".gz":
            yield file
            return
        # Without a name and a time in the header, the same ticks give the same bytes.
        with gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0) as packed:
            yield cast("IO[bytes]", packed)


def _write_csv(frames: Iterable[pl.DataFrame], sink: IO[bytes]) -> None:
    import polars as pl

    for number, frame in enumerate(frames):
        # Every character that can start a formula sorts before the letters.
        risky = [each.name for each in frame.select(pl.col(pl.String)) if (each < "A").any()]
        safe = frame.with_columns(safe_cells(pl.col(risky)))
        # Polars formats the pieces of a frame on separate cores.
        pieces = [safe[start : start + _PIECE_ROWS] for start in range(0, safe.height or 1, _PIECE_ROWS)]
        pl.concat(pieces, rechunk=False).write_csv(sink, include_header=number == 0)


def _write_json_lines(frames: Iterable[pl.DataFrame], sink: IO[bytes]) -> None:
    import polars as pl

    for frame in frames:
        # JSON has no infinity, which marks an unreadable number, but a tick's numbers may be strings.
        floats = frame.select(pl.col(pl.Float64))
        as_text = [each.name for each in floats if each.is_infinite().any()]
        frame.with_columns(pl.col(as_text).cast(pl.String)).write_ndjson(sink)


def _write_parquet(frames: Iterable[pl.DataFrame], sink: IO[bytes]) -> None:
    from pyarrow.parquet import ParquetWriter

    tables = (frame.to_arrow() for frame in frames)
    first = next(tables, None)
    if first is None:
        raise InputError("there are no ticks to write")
    with ParquetWriter(sink, first.schema, compression="zstd") as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
