"""The trades of all sources, in time order."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import polars as pl

from replay.reading.chunks import TICK_SCHEMA, Chunk
from replay.reading.options import ReadOptions
from replay.reading.spool import ORDER, Spool


class TickStream:
    """Chunks of trades in time order. Use it in a `with` block, which frees its temporary file."""

    def __init__(self, sources: Sequence[str], options: ReadOptions, note: Callable[[str], None]) -> None:
        self._spool = Spool()
        self.schema: dict[str, pl.DataType] = {}
        for source in sources:
            read = {"parquet": pl.read_parquet, "jsonl": pl.read_ndjson}.get(source.rpartition(".")[2])
            frame = read(source) if read else pl.read_csv(source, infer_schema_length=None)
            self.schema |= {name: kind for name, kind in TICK_SCHEMA.items() if name in frame}
            frame = frame.with_row_index("line", 1 if read else 2).head(options.limit or frame.height)
            self._spool.add(frame.with_columns(pl.col("ts").alias(ORDER), file=pl.lit(source)))
        self.total = self._spool.rows
        self.progress = 0.0
        self.paths = list(sources)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._spool.close()

    def __iter__(self) -> Iterator[Chunk]:
        for rows in self._spool:
            self.progress += rows.height / self.total
            frame = rows.select(pl.col(name).cast(kind) for name, kind in self.schema.items())
            yield Chunk(frame, rows.select("file", "line"), [])
