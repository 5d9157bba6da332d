"""Delimited text as a table.

Polars parses each block of lines. A block with a ragged row or a stray quote goes through the `csv`
module instead, so that only the rows at fault are lost and each keeps its line number.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain

import polars as pl

from replay.reading.columns import names_known
from replay.reading.formats.dialects import SNIFFED_LINES, SPACES, Dialect, find_dialect, is_filler, split
from replay.reading.formats.text import MAX_CELL_LINES, Lines, as_utf8, count_byte
from replay.reading.options import ReadOptions
from replay.reading.tables import FAULT_SCHEMA, SAMPLE_ROWS, Block, Table, numbered
from streamfilter.errors import InputError

_QUOTED = re.compile(rb'"[^"\n]*"')
_SNIFFED_CHARACTERS = 1 << 16
# Of one block. Full rows have at least a byte for each cell, so come nowhere near.
_MAX_CELLS = 16 << 20
_MAX_MALFORMED_ROWS = 50_000


def delimited_table(
    first: Lines, others: Iterator[Lines], options: ReadOptions, note: Callable[[str], None]
) -> Table:
    first = as_utf8(first, note)
    top = [line.decode()[:_SNIFFED_CHARACTERS] for line in first.cut(SNIFFED_LINES)[0].each]
    dialect = find_dialect(top, options, note)
    heading = split(top[dialect.lines_above - 1], dialect.delimiter) if dialect.header else None
    titles = set(top[: dialect.lines_above])
    first = first.cut(dialect.lines_above)[1]

    def blocks(types: Mapping[str, pl.DataType]) -> Iterator[Block]:
        filled = (lines for lines in chain([first], others) if not lines.data.isspace())
        # The next block is parsed while the caller works on this one.
        with ThreadPoolExecutor(1) as parser:
            pending = deque[Future[Block]]()
            for lines in filled:
                pending.append(parser.submit(parse, as_utf8(lines, note), types))
                if len(pending) > 1:
                    yield pending.popleft().result()
            yield from (last.result() for last in pending)

    def parse(lines: Lines, types: Mapping[str, pl.DataType]) -> Block:
        # The parser leaves dozens of pieces, which nearly every later step would join for itself.
        return Block(_cells(lines, dialect, types).rechunk(), lines.text)

    def is_not_a_row(line: str) -> bool:
        # Files that were joined end to end repeat their header.
        cells = split(line, dialect.delimiter)
        if is_filler(line) or line in titles or cells == heading:
            return True
        if heading and names_known(cells, None) >= 3:
            raise InputError(
                f"a second header has other columns ({line[:80]!r}); give each table its own file"
            )
        return names_known(cells, None) >= 3

    sample = _cells(first.cut(SAMPLE_ROWS)[0], dialect, {})
    if "reason" in sample and sample["reason"].null_count():
        sample = sample.filter(pl.col("reason").is_null())
    return Table(
        header=dialect.header,
        sample=sample.select(map(str, range(dialect.width))),
        blocks=blocks,
        delimiter=dialect.delimiter,
        is_filler=is_not_a_row,
    )


def _cells(lines: Lines, dialect: Dialect, types: Mapping[str, pl.DataType]) -> pl.DataFrame:
    if lines.count * dialect.width > _MAX_CELLS:
        raise InputError(f"from line {lines.first} on, the rows are nearly all blank or short")
    data, delimiter = lines.data, dialect.delimiter
    if delimiter == SPACES:
        data, delimiter = _with_tabs(data), "\t"
    texts: dict[str, pl.DataType] = {str(at): pl.String() for at in range(dialect.width)}
    padded_quotes = b'"' in data and (f'{delimiter} "'.encode() in data or b'\n "' in data)
    for schema in () if padded_quotes else ({**texts, **types}, texts):
        cells = _parsed(data, delimiter, schema)
        if cells is None:
            continue
        if cells.height != lines.count or (not dialect.omits_blanks and _has_short(cells, data, delimiter)):
            break
        cells = cells.with_columns(numbered(lines.first, lines.count))
        if b'"' in data:
            cells = cells.with_columns(pl.col(pl.String).replace("", None))
        if all(cells[name].has_nulls() for name in texts):
            cells = cells.filter(pl.any_horizontal(pl.col(list(texts)).is_not_null()))
        return cells
    return _row_by_row(lines, dialect)


def _parsed(data: bytes, delimiter: str, schema: dict[str, pl.DataType]) -> pl.DataFrame | None:
    # With a header in front, the first row can neither set the width nor look like a compressed file.
    header = delimiter.join(schema).encode() + b"\n"
    try:
        return pl.read_csv(header + data, separator=delimiter, schema=schema)
    except pl.exceptions.PolarsError:
        return None


def _with_tabs(data: bytes) -> bytes:
    text = pl.Series([data.decode().replace("\xa0", " ")])
    if b'"' in data:
        text = text.str.replace_all(r'("[^"\n]*")[ \t]*|[ \t]+', "${1}\t")
    else:
        text = text.str.replace_all(r"[ \t]+", "\t")
    tabbed: bytes = text.cast(pl.Binary).item()
    return tabbed.removeprefix(b"\t").replace(b"\n\t", b"\n").replace(b"\t\n", b"\n")


def _has_short(cells: pl.DataFrame, data: bytes, delimiter: str) -> bool:
    """Whether a row lacks cells. Polars fills them in, and would hide that the others have shifted."""
    if not cells.to_series(cells.width - 1).has_nulls():
        return False
    bare = _QUOTED.sub(b"", data) if b'"' in data else data
    return count_byte(bare, delimiter) != cells.height * (cells.width - 1)


def _row_by_row(lines: Lines, dialect: Dialect) -> pl.DataFrame:
    width, blanks = dialect.width, [None] * dialect.width
    texts = lines.data.decode().split("\n")[:-1]
    rows: list[list[object]] = []
    at = malformed = 0
    while at < len(texts):
        line, (cells, span) = lines.first + at, _next_row(texts, at, dialect)
        at += span
        if not any(cells):
            continue
        if any(cells[width:]) or (len(cells) < width and not dialect.omits_blanks):
            rows.append([*blanks, line, "malformed", f"{len(cells)} cells where {width} are expected"])
            malformed += 1
        else:
            rows.append([*[*(cell or None for cell in cells), *blanks][:width], line, None, None])
        if malformed > _MAX_MALFORMED_ROWS:
            raise InputError(
                f"over {_MAX_MALFORMED_ROWS:,} rows before line {line} do not have {width} cells"
            )
    return pl.DataFrame(rows, dict.fromkeys(map(str, range(width)), pl.String) | FAULT_SCHEMA, orient="row")


def _next_row(texts: list[str], at: int, dialect: Dialect) -> tuple[list[str], int]:
    """Return a row's cells, and the number of lines that it spans."""
    text = texts[at]
    if text.count('"') % 2 == 0:
        return split(text, dialect.delimiter), 1
    for end in range(at + 1, min(at + MAX_CELL_LINES, len(texts))):
        # A line that is a whole row by itself is never swallowed by a stray quote above it.
        if (
            len(split(texts[end].replace('"', ""), dialect.delimiter)) >= dialect.width
            and '"' not in texts[end]
        ):
            break
        if texts[end].count('"') % 2:
            cells = split("\n".join(texts[at : end + 1]), dialect.delimiter)
            if len(cells) == dialect.width:
                return cells, end + 1 - at
            break
    return split(text, dialect.delimiter), 1
