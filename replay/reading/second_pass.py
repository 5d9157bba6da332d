"""The second pass: the trades of all sources, in time order."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Self

import polars as pl

from replay.reading.assembly import ORIGINS, Assembler, unmatched_note
from replay.reading.chunks import Chunk
from replay.reading.first_pass import FirstPass
from replay.reading.options import ReadOptions
from replay.reading.quotes import Signer
from replay.reading.rows import Rows
from replay.reading.settling import find_inputs, settle
from replay.storage import Location, locate
from streamfilter.errors import printable


class TickStream:
    """Chunks of trades in time order. Use it in a `with` block, which frees its temporary files."""

    schema: dict[str, pl.DataType]
    """The columns of every chunk's frame."""

    paths: list[Location]
    """The files that were read."""

    total: int
    """At most this many rows will come, the unread included."""

    progress: float
    """The share of the rows that has been handed over, from 0 to 1."""

    def __init__(
        self,
        sources: Sequence[str],
        options: ReadOptions,
        note: Callable[[str], None],
        opened: Callable[[Rows], None] = lambda _: None,
    ) -> None:
        """Read the sources. `opened` is given each table, as soon as its layout is known."""
        self._note: Callable[[str], None] = lambda message: note(printable(message))
        trade_paths, quote_paths, options = find_inputs(sources, options, self._note)
        self.paths = [locate(path) for path in trade_paths + quote_paths if path != "-"]
        self._first_pass = FirstPass(options, self._note, opened)
        self._trades, self._quotes = self._first_pass.trades, self._first_pass.quotes
        try:
            self._first_pass.gather(trade_paths, quote_paths)
            self._first_pass.conclude()
            self._recipe = settle(self._first_pass, sources, options, self._note)
        except BaseException:
            self.close()
            raise
        self.schema = self._recipe.schema
        self.total = min(self._trades.rows, options.limit or self._trades.rows)
        self.progress = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._first_pass.close()

    def __iter__(self) -> Iterator[Chunk]:
        assembler = Assembler(self._recipe, self._quotes.sorter, Signer())
        files = pl.Series(self._first_pass.files, dtype=pl.String)
        wanted, done = self.total, 0
        for rows in self._trades.sorter:
            done += rows.height
            rows = self._first_pass.selection.finish(rows).head(wanted)
            wanted -= rows.height
            if rows.is_empty():
                continue
            self.progress = max(done / self._trades.rows, 1 - wanted / self.total)
            yield assembler.chunk(rows.with_columns(file=files.gather(rows["file"])))
            if not wanted:
                break
        if wanted == self.total:
            yield Chunk(pl.DataFrame(schema=self.schema), pl.DataFrame(schema=ORIGINS), [])
        self.progress = 1.0
        if assembler.unmatched:
            self._note(unmatched_note(assembler.unmatched))
