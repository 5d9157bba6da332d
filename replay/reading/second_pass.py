"""The second pass: the trades of all sources, in time order."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import polars as pl

from replay.reading.chunks import BOOK, TICK_SCHEMA, Chunk, UnreadRow
from replay.reading.first_pass import FirstPass
from replay.reading.options import ReadOptions
from replay.reading.quotes import QuoteMatcher, Signer
from replay.reading.rows import Rows
from replay.reading.sources import find_paths
from replay.reading.time.zones import SECOND
from streamfilter.errors import InputError, printable

_ORIGINS = {"file": pl.String, "line": pl.Int64}


class TickStream:
    """Chunks of trades in time order. Use it in a `with` block, which frees its temporary files."""

    schema: dict[str, pl.DataType]
    """The columns of every chunk's frame."""

    paths: list[Path]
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
        options = self._options = _without_own_quotes(sources, options)
        self._note: Callable[[str], None] = lambda message: note(printable(message))
        self._first_pass = FirstPass(options, self._note, opened)
        self._trades, self._quotes = self._first_pass.trades, self._first_pass.quotes
        try:
            self._gather(sources)
        except BaseException:
            self.close()
            raise
        self._signs = bool(self._quotes.sorter.rows) if options.sign is None else options.sign
        if self._signs:
            self._note("trades without a side get one by the Lee-Ready rule; --no-sign leaves them without")
        self.schema = self._schema()
        self.total = min(self._trades.sorter.rows, options.limit or self._trades.sorter.rows)
        self.progress = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._trades.sorter.close()
        self._quotes.sorter.close()

    def __iter__(self) -> Iterator[Chunk]:
        matcher, signer = self._matcher(), Signer()
        files = pl.Series(self._first_pass.files, dtype=pl.String)
        wanted, done = self.total, 0
        for rows in self._trades.sorter:
            done += rows.height
            rows = self._first_pass.selection.finish(rows).head(wanted)
            wanted -= rows.height
            if rows.is_empty():
                continue
            trades, unread = _apart(rows.with_columns(file=files.gather(rows["file"])))
            if trades.height:
                trades = matcher.match(trades) if matcher else trades
                trades = signer.sign(trades) if self._signs else trades
            self.progress = max(done / self._trades.sorter.rows, 1 - wanted / self.total)
            yield Chunk(self._conformed(trades), trades.select(*_ORIGINS), unread)
            if not wanted:
                break
        if wanted == self.total:
            yield Chunk(pl.DataFrame(schema=self.schema), pl.DataFrame(schema=_ORIGINS), [])
        self.progress = 1.0
        if matcher and matcher.unmatched:
            self._note(f"{matcher.unmatched:,} trade(s) have no quote in the four hours before them")

    def _gather(self, sources: Sequence[str]) -> None:
        options = self._options
        if not sources:
            raise InputError("name at least one file of trades")
        quote_paths = find_paths([options.quotes], self._note) if options.quotes else []
        taken = {Path(path).resolve() for path in quote_paths}
        trade_paths = [path for path in find_paths(sources, self._note) if Path(path).resolve() not in taken]
        self.paths = [Path(path) for path in trade_paths + quote_paths if path != "-"]
        self._first_pass.gather(trade_paths, quote_paths)
        self._first_pass.selection.settle(self._note)
        if self._trades.sorter.rows:
            self._by_symbol = self._matches_by_symbol()
            return
        flags = {
            "--from": options.start,
            "--to": options.end,
            "--hours": options.hours,
            "--symbols": options.symbols,
        }
        within = ", ".join(f"{flag} {value}" for flag, value in flags.items() if value)
        why = f"; {self._first_pass.left_out}" if self._first_pass.left_out else ""
        if self._quotes.sorter.rows and not (within and self._first_pass.files):
            why = why or "; pass those too, or --columns price=NAME"
            raise InputError(printable(f"{sources[0]} has quotes but no trades{why}"))
        raise InputError(
            printable(f"no trades in {', '.join(sources)[:200]}{' within ' if within else ''}{within}{why}")
        )

    def _matches_by_symbol(self) -> bool:
        trades, quotes = self._trades, self._quotes
        one_each = len(trades.symbols) == len(quotes.symbols) == 1
        if not quotes.symbols or (one_each and not (trades.names_symbols and quotes.names_symbols)):
            return False
        if quotes.symbols.isdisjoint(trades.symbols | self._first_pass.selection.named):
            raise InputError(
                printable(
                    f"the quotes are of {', '.join(sorted(quotes.symbols)[:5])} and the trades of "
                    f"{', '.join(sorted(trades.symbols)[:5])}; they must share a symbol"
                )
            )
        return True

    def _matcher(self) -> QuoteMatcher | None:
        if not self._quotes.sorter.rows:
            return None
        fields = [field for field in BOOK if field in self._quotes.schema]
        lag = round(self._options.quote_lag * SECOND)
        keep_own = not self._first_pass.has_quote_tables
        return QuoteMatcher(self._quotes.sorter, fields, lag, by_symbol=self._by_symbol, keep_own=keep_own)

    def _schema(self) -> dict[str, pl.DataType]:
        fields = set(self._trades.schema)
        if self._quotes.sorter.rows:
            fields -= set(BOOK) if self._first_pass.has_quote_tables else set()
            fields |= set(BOOK) & set(self._quotes.schema)
        fields |= {
            name for name, added in (("side", self._signs), ("tick_size", self._options.tick_size)) if added
        }
        return {
            name: self._trades.schema.get(name, kind) for name, kind in TICK_SCHEMA.items() if name in fields
        }

    def _conformed(self, trades: pl.DataFrame) -> pl.DataFrame:
        if not self._first_pass.selection.is_settled:
            trades = trades.with_columns(symbol=pl.lit(self._options.symbol))
        if self._options.tick_size:
            trades = trades.with_columns(tick_size=pl.lit(self._options.tick_size, pl.Float64))
        columns = {name: pl.col(name) if name in trades else pl.lit(None) for name in self.schema}
        return trades.select(columns[name].cast(kind).alias(name) for name, kind in self.schema.items())


def _without_own_quotes(sources: Sequence[str], options: ReadOptions) -> ReadOptions:
    """The quotes among a file's trades are used anyway, so naming it for both changes nothing."""
    is_same = options.quotes and [Path(each).resolve() for each in sources] == [
        Path(options.quotes).resolve()
    ]
    return replace(options, quotes=None) if is_same else options


def _apart(rows: pl.DataFrame) -> tuple[pl.DataFrame, list[UnreadRow]]:
    if "reason" not in rows:
        return rows, []
    unread = rows.drop_nulls("reason").select(UnreadRow._fields)
    return rows.filter(pl.col("reason").is_null()), [UnreadRow(*row) for row in unread.iter_rows()]
