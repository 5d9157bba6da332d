"""Parquet and Arrow (Feather) files as tables."""

from __future__ import annotations

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import polars as pl
import pyarrow as pa

from replay.reading.options import ReadOptions
from replay.reading.sources import FREE_EXPANSION_BYTES
from replay.reading.tables import SAMPLE_ROWS, Block, Table, numbered
from streamfilter.errors import InputError

_ROWS = 65_536


def parquet_table(file: IO[bytes], options: ReadOptions) -> Table | None:
    from pyarrow.parquet import ParquetFile

    size = file.seek(0, io.SEEK_END)
    with _damage_named("Parquet"):
        parquet = ParquetFile(file, pre_buffer=False, buffer_size=1 << 20)
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        expanded = sum(group.total_byte_size for group in groups)
    _check_expansion(max(expanded, parquet.metadata.num_rows), size, options)
    return _table("Parquet", parquet.iter_batches)


def arrow_table(file: IO[bytes], options: ReadOptions) -> Table | None:
    size = file.seek(0, io.SEEK_END)

    def batches(rows: int) -> Iterator[Any]:
        file.seek(0)
        is_stream = file.read(6) != b"ARROW1"
        file.seek(0)
        reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
        expanded = 0
        for batch in reader if is_stream else map(reader.get_batch, range(reader.num_record_batches)):
            _check_expansion(expanded := expanded + batch.nbytes, size, options)
            yield from (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))

    return _table("Arrow", batches)


def _check_expansion(expanded: int, size: int, options: ReadOptions) -> None:
    if expanded > max(FREE_EXPANSION_BYTES, options.max_expansion * size):
        raise InputError(f"it expands to more than --max-expansion, {options.max_expansion:g} times its size")


def _table(kind: str, batches: Callable[[int], Iterator[Any]]) -> Table | None:
    def blocks() -> Iterator[Block]:
        line = 1
        with _damage_named(kind):
            for batch in batches(_ROWS):
                yield _block([cells for _, _, cells in _columns(batch)], line)
                line += batch.num_rows

    with _damage_named(kind):
        first = next(batches(SAMPLE_ROWS), None)
        columns = [] if first is None else list(_columns(first))
    if not columns:
        return None
    parents, names, sample = map(list, zip(*columns, strict=True))
    return Table(
        header=names, parents=parents, sample=_block(sample, 1).cells.drop("line"), blocks=lambda _: blocks()
    )


def _columns(batch: Any) -> Iterator[tuple[str, str, pl.Series]]:
    """Yield each plain column with its parent and its name. A list of codes becomes text."""

    def flat(parent: str, name: str, cells: pl.Series) -> Iterator[tuple[str, str, pl.Series]]:
        if cells.dtype == pl.Struct:
            for inner in cells.struct.unnest():
                yield from flat(f"{parent}{name}.", inner.name, inner)
        elif not cells.dtype.is_nested():
            yield parent, name, cells
        elif isinstance(cells.dtype, pl.List) and (
            cells.dtype.inner == pl.String or cells.dtype.inner.is_integer()
        ):
            yield parent, name, cells.cast(pl.List(pl.String)).list.join(",")

    for name, column in zip(batch.schema.names, batch.columns, strict=True):
        yield from flat("", name, pl.Series(column))


def _block(columns: list[pl.Series], line: int) -> Block:
    cells = pl.DataFrame([column.alias(str(at)) for at, column in enumerate(columns)])

    def text(number: int) -> str:
        row = cells[number - line].select(pl.exclude(pl.Binary).to_physical()).row(0)
        return ",".join("" if cell is None else str(cell) for cell in row)

    return Block(cells.with_columns(numbered(line, cells.height)), text)


@contextmanager
def _damage_named(kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"the {kind} file is damaged or cut short ({str(error)[:100].strip()})") from None
