"""The rows of a source as workers keep them in the folder: one file, in pieces of a symbol and a day."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

import polars as pl

from replay.cluster.folder import Folder

_LENGTH_BYTES = 8
_FETCHED_AT_ONCE = 16 << 20


class Content(IntEnum):
    TRADES = 0
    QUOTES = 1
    UNREAD = 2


class Span(NamedTuple):
    """Some bytes of a file in the folder."""

    file: str
    start: int
    end: int


class Piece(NamedTuple):
    """One symbol's rows of one day in one source. `first` and `last` are the times that they sort by."""

    content: Content
    date: str
    symbol: str
    start: int
    end: int
    rows: int
    first: int
    last: int
    rank: int  # of its first row among the source's
    digest: str


def frame_bytes(frame: pl.DataFrame) -> bytes:
    # In the newer layout, a few rows of text can drag along the buffers of all the others.
    return frame.write_ipc_stream(None, compression="zstd", compat_level=pl.CompatLevel.oldest()).getvalue()


def frame_from(content: bytes) -> pl.DataFrame:
    return pl.read_ipc_stream(io.BytesIO(content))


def as_page(frame: pl.DataFrame) -> bytes:
    """Return a frame in a form that can be put end to end with others."""
    content = frame_bytes(frame)
    return len(content).to_bytes(_LENGTH_BYTES) + content


def pages_in(folder: Folder, span: Span) -> Iterator[pl.DataFrame]:
    starts = range(span.start, span.end, _FETCHED_AT_ONCE)
    return pages_from(folder.read(span.file, at, min(at + _FETCHED_AT_ONCE, span.end)) for at in starts)


def pages_from(parts: Iterable[bytes]) -> Iterator[pl.DataFrame]:
    """Yield the frames that lie end to end in these bytes, holding few at a time."""
    held = bytearray()
    for part in parts:
        held += part
        while len(held) >= (end := _LENGTH_BYTES + int.from_bytes(held[:_LENGTH_BYTES])):
            yield frame_from(bytes(held[_LENGTH_BYTES:end]))
            del held[:end]


def in_blocks(frames: Iterable[pl.DataFrame], most: int) -> Iterator[pl.DataFrame]:
    """Join small frames and cut large ones, to at most this many rows."""
    held, rows = list[pl.DataFrame](), 0
    for part in (part for frame in frames for part in frame.iter_slices(most)):
        if rows + part.height > most:
            yield pl.concat(held, how="diagonal_relaxed", rechunk=True)
            held, rows = [], 0
        held.append(part)
        rows += part.height
    if held:
        yield pl.concat(held, how="diagonal_relaxed", rechunk=True)
