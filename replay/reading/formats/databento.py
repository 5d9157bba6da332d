"""Databento's binary encoding, and the book after each of its trades."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import IO

import polars as pl

from replay.reading import labels
from replay.reading.chunks import BOOK
from replay.reading.sources import pieces_of
from replay.reading.tables import Block, as_text
from replay.reading.vendors import Layout
from streamfilter.errors import InputError

_MAX_METADATA_BYTES = 256 << 20


def dbn_as_csv(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the records as the CSV that Databento itself would write."""
    import databento_dbn as dbn

    text = io.BytesIO()
    prelude = stream.read(8)
    length = int.from_bytes(prelude[4:], "little")
    if length > _MAX_METADATA_BYTES:
        raise InputError("the DBN file is damaged: its metadata is absurdly long")
    record_bytes = total = 0
    try:
        transcoder = dbn.Transcoder(
            text, dbn.Encoding("csv"), dbn.Compression("none"), pretty_px=True, pretty_ts=False
        )
        transcoder.write(prelude + (metadata := stream.read(length)))
        for piece in pieces_of(stream):
            record_bytes, total = record_bytes or 4 * piece[0], total + len(piece)
            transcoder.write(piece)
            transcoder.flush()
            yield text.getvalue()
            text.seek(0)
            text.truncate()
    except (dbn.DBNError, ValueError) as error:
        raise InputError(f"cannot decode the DBN file: {str(error)[:200]}") from None
    if len(metadata) < length or (record_bytes and total % record_bytes):
        raise InputError("the DBN file is cut short")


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
    keyed = cells.with_columns(**keys, trade=labels.is_trade(cells[roles["event"]], layout))
    keyed = keyed.with_columns(pl.col("trade").cum_sum().over(*keys))
    return keyed.with_columns(pl.col(book).last().over(*keys, "trade")).drop(*keys, "trade")
