"""Telling the kinds of table apart by their first bytes."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from replay.reading.formats.columnar import arrow_table, parquet_table
from replay.reading.formats.databento import dbn_as_csv
from replay.reading.formats.delimited import delimited_table
from replay.reading.formats.json_documents import one_record_a_line
from replay.reading.formats.json_lines import json_table
from replay.reading.formats.text import read_lines, text_pieces
from replay.reading.options import ReadOptions
from replay.reading.sources import Source, seekable, stream_of
from replay.reading.tables import Table

_COLUMNAR = {b"PAR1": parquet_table, b"ARROW1": arrow_table, b"\xff\xff\xff\xff": arrow_table}
_JSON_LINE = rb'(?m)\A\s*\[\s*([\[{]|["\d-].*\]\s*$)|^\s*\{\s*"|\A\s*\{'


@contextmanager
def open_table(source: Source, options: ReadOptions, note: Callable[[str], None]) -> Iterator[Table | None]:
    """Give the source as a table, or None if it is empty."""
    for magic, columnar in _COLUMNAR.items():
        if source.head.startswith(magic):
            with seekable(source.stream) as file:
                yield columnar(file, options)
            return
    if re.match(rb"DBN[\x01-\x08]", source.head):
        # Counting the header as line 0 makes a line's number that of its record.
        blocks = read_lines(text_pieces(stream_of(dbn_as_csv(source.stream, note)), b"", None), first=0)
    else:
        blocks = read_lines(one_record_a_line(text_pieces(source.stream, source.head, options.encoding)))
    first = next((lines for lines in blocks if lines.data.strip()), None)
    if first is None:
        yield None
    elif re.search(_JSON_LINE, first.cut(20)[0].data):
        yield json_table(first, blocks, note)
    else:
        yield delimited_table(first, blocks, options, note)
