"""Databento's binary encoding, and the book after each of its trades."""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO

import databento_dbn as dbn
import polars as pl

from replay.reading.chunks import BOOK
from replay.reading.sources import pieces_of, seekable
from replay.reading.tables import Block, as_text
from replay.reading.vendors import Layout
from streamfilter.errors import InputError

_MAX_METADATA_BYTES = 256 << 20
# By record type, the best first. A trade is in each of these that a session has subscribed to.
_SCHEMAS = {0: "trades", 1: "mbp-1", 10: "mbp-10", 194: "tcbbo", 177: "cmbp-1", 160: "mbo"}


def dbn_as_csv(stream: IO[bytes], note: Callable[[str], None]) -> Iterator[bytes]:
    """Yield the records as the CSV that Databento itself would write."""
    prelude = stream.read(8)
    length = int.from_bytes(prelude[4:], "little")
    if length > _MAX_METADATA_BYTES:
        raise InputError("the DBN file is damaged: its metadata is absurdly long")
    metadata = prelude + stream.read(length)
    if len(metadata) < len(prelude) + length:
        raise InputError("the DBN file is cut short")
    try:
        if dbn.Metadata.decode(metadata).schema is not None:
            yield from _transcoded(metadata, _whole_records(stream), None)
            return
        # A live session's file mixes schemas, and must be read once to see which it has.
        with seekable(stream) as file:
            start = file.tell()
            schema = _best_schema(metadata, file, note)
            file.seek(start)
            yield from _transcoded(metadata, pieces_of(file), schema)
    except (dbn.DBNError, ValueError) as error:
        raise InputError(f"cannot decode the DBN file: {str(error)[:200]}") from None


def _transcoded(metadata: bytes, pieces: Iterator[bytes], schema: dbn.Schema | None) -> Iterator[bytes]:
    text = io.BytesIO()
    encoding, compression = dbn.Encoding("csv"), dbn.Compression("none")
    transcoder = dbn.Transcoder(
        text, encoding, compression, pretty_px=True, pretty_ts=False, map_symbols=True, schema=schema
    )
    transcoder.write(metadata)
    for piece in pieces:
        transcoder.write(piece)
        transcoder.flush()
        yield text.getvalue()
        text.seek(0)
        text.truncate()


def _whole_records(stream: IO[bytes]) -> Iterator[bytes]:
    """Pass on records that are all of one length, and see that the last is whole."""
    record_bytes = total = 0
    for piece in pieces_of(stream):
        record_bytes, total = record_bytes or 4 * piece[0], total + len(piece)
        yield piece
    if record_bytes and total % record_bytes:
        raise InputError("the DBN file is cut short")


def _best_schema(metadata: bytes, file: IO[bytes], note: Callable[[str], None]) -> dbn.Schema:
    decoder, counts = dbn.DBNDecoder(), Counter[int]()
    for piece in chain([metadata], pieces_of(file)):
        decoder.write(piece)
        counts.update(int(each.rtype) for each in decoder.decode() if not isinstance(each, dbn.Metadata))
    if decoder.buffer():
        raise InputError("the DBN file is cut short")
    best = next((rtype for rtype in _SCHEMAS if rtype in counts), 0)
    if others := [f"rtype={rtype} ({count:,})" for rtype, count in counts.items() if rtype != best]:
        note(f"read its {_SCHEMAS[best]} records, and left out {', '.join(others)}")
    return dbn.Schema(_SCHEMAS[best])


def with_book_after_trades(blocks: Iterator[Block], layout: Layout) -> Iterator[Block]:
    """Give Databento's trades the book that they left. A trade's own record has the one before it.

    That is the book of the last record of the same instrument and event time before the next trade.
    """
    roles = layout.roles
    held = None
    for block in blocks:
        cells, text = block if held is None else _joined(held, block)
        # The last event may go on in the next block.
        runs = cells[roles["time"]].rle_id()
        whole = runs.search_sorted(runs[-1]) if cells.height else 0
        held = Block(cells[whole:], text)
        yield Block(_book_after(cells[:whole], layout), text)
    if held is not None:
        yield Block(_book_after(held.cells, layout), held.text)


def _joined(first: Block, second: Block) -> Block:
    texts = {line: first.text(line) for line in first.cells["line"]}
    cells = pl.concat([first.cells, second.cells], how="diagonal_relaxed")
    return Block(cells, lambda line: texts[line] if line in texts else second.text(line))


def _book_after(cells: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    roles = layout.roles
    book = [roles[field] for field in BOOK if field in roles]
    keys = {role: as_text(cells[roles[role]]) for role in ("symbol", "time") if role in roles}
    keyed = cells.with_columns(**keys, trade=as_text(cells[roles["event"]]).str.to_uppercase() == "T")
    keyed = keyed.with_columns(pl.col("trade").cum_sum().over(*keys))
    return keyed.with_columns(pl.col(book).last().over(*keys, "trade")).drop(*keys, "trade")
