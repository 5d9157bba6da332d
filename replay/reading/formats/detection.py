"""Telling Parquet, DBN, JSON lines and delimited text apart by their first bytes."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import polars as pl

from replay.reading.formats.databento import dbn_as_csv
from replay.reading.formats.delimited import delimited_table
from replay.reading.formats.json_lines import json_table
from replay.reading.formats.text import read_lines
from replay.reading.options import ReadOptions
from replay.reading.sources import FREE_EXPANSION_BYTES, Source, seekable, stream_of
from replay.reading.tables import SAMPLE_ROWS, Block, Table, numbered
from streamfilter.errors import InputError

_PARQUET_ROWS = 65_536


@contextmanager
def open_table(source: Source, options: ReadOptions, note: Callable[[str], None]) -> Iterator[Table | None]:
    """Give the source as a table, or None if it is empty."""
    if source.head.startswith(b"PAR1"):
        with seekable(source.stream) as file:
            yield _parquet_table(file, options)
        return
    if re.match(rb"DBN[\x01-\x08]", source.head):
        # Counting the header as line 0 makes a line's number that of its record.
        blocks = read_lines(stream_of(dbn_as_csv(source.stream)), b"", None, first=0)
    else:
        blocks = read_lines(source.stream, source.head, options.encoding)
    first = next((lines for lines in blocks if lines.data.strip()), None)
    if first is None:
        yield None
    elif re.search(rb'(?m)\A\s*\[\s*[\[{]|^\s*\{\s*"|\A\s*\{', first.cut(20)[0].data):
        yield json_table(first, blocks)
    else:
        yield delimited_table(first, blocks, options, note)


def _parquet_table(file: IO[bytes], options: ReadOptions) -> Table | None:
    from pyarrow import types
    from pyarrow.parquet import ParquetFile

    size = file.seek(0, io.SEEK_END)
    with _parquet_errors():
        parquet = ParquetFile(file, pre_buffer=False, buffer_size=1 << 20)
        groups = map(parquet.metadata.row_group, range(parquet.num_row_groups))
        expanded = sum(group.total_byte_size for group in groups)
    if max(expanded, parquet.metadata.num_rows) > max(FREE_EXPANSION_BYTES, options.max_expansion * size):
        raise InputError(f"it expands to more than --max-expansion, {options.max_expansion:g} times its size")
    names = [field.name for field in parquet.schema_arrow if not types.is_nested(field.type)]

    def blocks(rows: int) -> Iterator[Block]:
        line = 1
        with _parquet_errors():
            for batch in parquet.iter_batches(rows, columns=names):
                yield _parquet_block(batch, line)
                line += batch.num_rows

    first = next(blocks(SAMPLE_ROWS), None)
    return first and Table(
        header=names, sample=first.cells.drop("line"), blocks=lambda _: blocks(_PARQUET_ROWS)
    )


def _parquet_block(batch: Any, line: int) -> Block:
    cells = pl.DataFrame(batch.rename_columns([str(at) for at in range(batch.num_columns)]))

    def text(number: int) -> str:
        row = cells[number - line].select(pl.exclude(pl.Binary).to_physical()).row(0)
        return ",".join("" if cell is None else str(cell) for cell in row)

    return Block(cells.with_columns(numbered(line, cells.height)), text)


@contextmanager
def _parquet_errors() -> Iterator[None]:
    from pyarrow import ArrowException

    try:
        yield
    except (ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"the Parquet file is damaged or cut short ({str(error)[:100].strip()})") from None
