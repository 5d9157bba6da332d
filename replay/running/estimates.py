"""The file of `--out`: the service's own messages, or one flat table."""

from __future__ import annotations

import gzip
import io
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, cast

import numpy as np
import polars as pl

from replay.running.columns import gather_columns
from replay.running.runner import RunnerOutput
from replay.spreadsheets import safe_cells
from replay.storage import Location
from streamfilter.ticks import TickBatch

_ROW_GROUP = 32_768
_TYPES: dict[str, pl.DataType] = {
    "symbol": pl.String(),
    "seq": pl.Int64(),
    "ts": pl.Int64(),
    "outcome": pl.Int64(),
}


def is_flat(out: Location) -> bool:
    return out.name.lower().endswith((".parquet", ".csv", ".csv.gz"))


def compressing(file: IO[bytes], out: Location) -> IO[bytes]:
    """Return what to write to, so that the file is compressed if its name says so."""
    if out.suffix.lower() != ".gz":
        return file
    return cast("IO[bytes]", gzip.GzipFile("", "wb", compresslevel=2, fileobj=file, mtime=0))


def flat_schema(columns: list[str]) -> dict[str, pl.DataType]:
    return {name: _TYPES.get(name, pl.Float64()) for name in ("symbol", *columns)}


def conformed(frame: pl.DataFrame, schema: Mapping[str, pl.DataType]) -> pl.DataFrame:
    """Return the frame with exactly these columns, which are null where it lacks them."""
    blank = pl.Series([None]).new_from_index(0, frame.height)
    return pl.DataFrame(
        {name: frame.get_column(name, default=blank).cast(kind) for name, kind in schema.items()}
    )


def write_parquet(file: IO[bytes], schema: Mapping[str, pl.DataType], frames: Iterable[pl.DataFrame]) -> None:
    """Write each frame as a row group."""
    from pyarrow.parquet import ParquetWriter

    arrow_schema = pl.DataFrame(schema=schema).to_arrow().schema
    with ParquetWriter(file, arrow_schema, compression="zstd", use_dictionary=["symbol"]) as writer:
        for frame in frames:
            writer.write_table(frame.to_arrow())


class MessageFile:
    """JSON lines, in the order of the ticks."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def add(self, ticks: TickBatch, answers: list[RunnerOutput]) -> None:
        lines = [line for answer in answers for line in answer.lines]
        order = np.argsort(np.concatenate([answer.positions for answer in answers]))
        self._file.write(b"".join([lines[index] for index in order.tolist()]))
        self._file.flush()

    def finish(self) -> None:
        pass


class FlatFile:
    """Parquet or CSV, with a row for each estimate.

    Both formats name their columns first, but a model may report a parameter only once the feed has
    shown that it needs one. The rows therefore wait in a nameless file until the last has been seen.
    """

    def __init__(self, file: IO[bytes], out: Location, expected: list[str], late: Iterable[str] = ()) -> None:
        self._file, self._is_parquet = file, out.suffix.lower() == ".parquet"
        self._expected = expected
        self._late = set(late)
        self._seen: set[str] = set()
        # Beside the output, since the usual temporary folder may be in memory.
        folder = out.resolve().parent if isinstance(out, Path) else None
        self._pending = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self._lengths: list[int] = []
        self._held: list[pl.DataFrame] = []

    def close(self) -> None:
        self._pending.close()

    def add(self, ticks: TickBatch, answers: list[RunnerOutput]) -> None:
        positions = np.concatenate([answer.positions for answer in answers])
        if not len(positions):
            return
        columns = gather_columns([answer.columns for answer in answers])
        self._seen.update(columns)
        symbols = pl.Series("symbol", ticks.symbols, pl.String).gather(ticks.symbol_index[positions])
        series = [pl.Series(name, column, nan_to_null=True) for name, column in columns.items()]
        self._held.append(pl.DataFrame([symbols, *series])[np.argsort(positions)])
        if sum(frame.height for frame in self._held) >= _ROW_GROUP:
            self._spill()

    def _spill(self) -> None:
        buffer = io.BytesIO()
        pl.concat(self._held, how="diagonal", rechunk=True).write_ipc_stream(buffer, compression="lz4")
        self._lengths.append(self._pending.write(buffer.getbuffer()))
        self._held.clear()

    @property
    def late_columns(self) -> set[str]:
        """The columns that the rows have had, and that were not expected."""
        return self._seen.difference(self._expected)

    def finish(self) -> None:
        schema = flat_schema(self._expected + sorted(self._late | self.late_columns))
        if self._is_parquet:
            write_parquet(self._file, schema, self._frames(schema))
        else:
            self._write_csv(schema)

    def _frames(self, schema: dict[str, pl.DataType]) -> Iterator[pl.DataFrame]:
        self._pending.seek(0)
        for length in self._lengths:
            yield conformed(pl.read_ipc_stream(self._pending.read(length)), schema)
        if self._held:
            yield conformed(pl.concat(self._held, how="diagonal", rechunk=True), schema)

    def _write_csv(self, schema: dict[str, pl.DataType]) -> None:
        self._file.write(pl.DataFrame(schema=schema).write_csv().encode())
        for frame in self._frames(schema):
            # Polars would take a column that starts with a hundred empty cells for text.
            text = frame.with_columns(safe_cells(pl.col("symbol"))).write_csv(
                include_header=False, null_value="NaN"
            )
            self._file.write(text.encode())
