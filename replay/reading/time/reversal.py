"""Files that run from the newest row to the oldest. A stable sort would leave their equal times backwards."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Callable, Iterator
from itertools import chain

import polars as pl

Frames = tuple[pl.DataFrame, ...]
_IN_MEMORY_BYTES = 16 << 20
_RISES_FORGIVEN = 0.1  # for each fall, as where one symbol or page follows another


def oldest_first(parts: Iterator[Frames], note: Callable[[str], None]) -> Iterator[Frames]:
    """Pass on a file's frames, or reverse the whole file if its first rows run backwards."""
    first = next((part for part in parts if any(frame.height for frame in part)), None)
    if first is None:
        return
    if not _runs_backwards(max(first, key=len)):
        yield from chain([first], parts)
        return
    note("the newest row comes first, so the file was reversed")
    with tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES) as file:

        def put(frame: pl.DataFrame) -> tuple[int, int]:
            return file.tell(), file.write(frame.reverse().write_ipc_stream(None).getbuffer())

        def take(offset: int, length: int) -> pl.DataFrame:
            file.seek(offset)
            return pl.read_ipc_stream(io.BytesIO(file.read(length)))

        places = [[put(frame) for frame in part] for part in chain([first], parts)]
        for part in reversed(places):
            yield tuple(take(*place) for place in part)


def _runs_backwards(rows: pl.DataFrame) -> bool:
    if rows["ts"].is_sorted():
        return False
    rows = rows.drop_nulls("ts")
    steps = rows.select(pl.col("ts").diff().over("symbol")).to_series()
    falls, rises = int((steps < 0).sum()), int((steps > 0).sum())
    if not falls or rises > _RISES_FORGIVEN * falls:
        return False
    if "id" not in rows or rows["id"].dtype == pl.String:
        return True
    # A database that sorts by falling time may leave equal times in their first order.
    tied = rows.select(pl.col("id").diff().over("symbol")).to_series().filter(steps == 0)
    return (tied > 0).sum() <= (tied < 0).sum()
