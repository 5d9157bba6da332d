"""Which pieces there are of each symbol and day. It is on disk, so the client does not grow with them."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from replay.cluster.folder import digest
from replay.cluster.pieces import Content, Piece, Span
from replay.cluster.staging import Source
from replay.reading.assembly import Recipe
from replay.reading.quotes import MAX_QUOTE_AGE

_TABLES = """
    CREATE TABLE pieces (content, date, symbol, start, end, rows, first, last, rank, digest, source);
    CREATE INDEX by_symbol ON pieces (content, symbol, date);
    CREATE INDEX by_date ON pieces (content, date);
    CREATE INDEX by_time ON pieces (content, symbol, last);
"""
_TWO_DAYS = 2 * 86_400 * 10**9  # longer than any piece


class SymbolDay(NamedTuple):
    """Where one symbol's trades of one day are, and the quotes that they may need."""

    symbol: str
    date: str
    rows: int
    trades: list[Span]
    quotes: list[Span]
    digest: str


class Catalogue:
    """The pieces of all the sources. Add the sources in order, and then `settle` how they are read."""

    def __init__(self) -> None:
        self._database = sqlite3.connect("")  # a nameless temporary file
        self._database.executescript(_TABLES)
        self._sources: list[Source] = []
        self._lag: int | None = None
        self._quotes_by_symbol = False

    def close(self) -> None:
        self._database.close()

    def add(self, source: Source, pieces: Iterable[Piece]) -> None:
        rows = ((*piece, len(self._sources)) for piece in pieces)
        self._database.executemany("INSERT INTO pieces VALUES (?,?,?,?,?,?,?,?,?,?,?)", rows)
        self._sources.append(source)

    def settle(self, recipe: Recipe, only: str | None) -> None:
        """Drop the trades of all symbols but `only`, and file each piece under the symbol that needs it."""
        run, matching = self._database.execute, recipe.matching
        self._lag = matching.lag if matching else None
        self._quotes_by_symbol = bool(matching and matching.by_symbol and not recipe.new_name)
        if only:
            run("DELETE FROM pieces WHERE content = ? AND symbol != ?", (Content.TRADES, only))
        if recipe.new_name:
            run("UPDATE pieces SET symbol = ? WHERE content = ?", (recipe.new_name, Content.TRADES))
        if not self._quotes_by_symbol:
            run("UPDATE pieces SET symbol = '' WHERE content = ?", (Content.QUOTES,))

    def symbols(self) -> dict[str, int]:
        """Return how many trades each symbol has, in the order of their first."""
        query = "SELECT symbol, sum(rows) FROM pieces WHERE content = ? GROUP BY symbol"
        counts = dict(self._database.execute(query, (Content.TRADES,)))
        query = """SELECT first, source, rank FROM pieces WHERE content = ? AND symbol = ?
            ORDER BY date, first, source LIMIT 1"""
        order = {each: self._database.execute(query, (Content.TRADES, each)).fetchone() for each in counts}
        return {symbol: counts[symbol] for symbol in sorted(counts, key=order.__getitem__)}

    def dates(self) -> list[str]:
        query = "SELECT DISTINCT date FROM pieces WHERE content != ? ORDER BY date"
        return [date for (date,) in self._database.execute(query, (Content.QUOTES,))]

    def symbols_on(self, date: str) -> list[str]:
        query = "SELECT DISTINCT symbol FROM pieces WHERE content = ? AND date = ? ORDER BY symbol"
        return [symbol for (symbol,) in self._database.execute(query, (Content.TRADES, date))]

    def unread_on(self, date: str) -> tuple[list[Span], str]:
        """Return where the day's rows are that could not be read, and their digest."""
        found = self._find("content = ? AND date = ?", Content.UNREAD, date)
        return self._spans(found), self._digest(found)

    def days(self, symbol: str, after: str = "") -> Iterator[SymbolDay]:
        query = "SELECT min(date) FROM pieces WHERE content = ? AND symbol = ? AND date > ?"
        while after := self._database.execute(query, (Content.TRADES, symbol, after)).fetchone()[0]:
            trades = self._find("content = ? AND symbol = ? AND date = ?", Content.TRADES, symbol, after)
            quotes = self._quotes_for(symbol, [piece for piece, _ in trades])
            rows = sum(piece.rows for piece, _ in trades)
            yield SymbolDay(
                symbol, after, rows, self._spans(trades), self._spans(quotes), self._digest(trades + quotes)
            )

    def _quotes_for(self, symbol: str, trades: list[Piece]) -> list[tuple[Piece, Source]]:
        if self._lag is None:
            return []
        earliest = min(each.first for each in trades) - self._lag - MAX_QUOTE_AGE - 1
        latest = max(each.last for each in trades)
        return self._find(
            "content = ? AND symbol = ? AND last BETWEEN ? AND ? AND first <= ?",
            *(Content.QUOTES, symbol if self._quotes_by_symbol else ""),
            *(max(earliest, -(2**63)), min(latest + _TWO_DAYS, 2**63 - 1), latest),
        )

    def _find(self, condition: str, *values: object) -> list[tuple[Piece, Source]]:
        rows = self._database.execute(
            f"SELECT * FROM pieces WHERE {condition} ORDER BY source, start", values
        )
        return [(Piece(*row[:-1]), self._sources[row[-1]]) for row in rows]

    def _spans(self, found: list[tuple[Piece, Source]]) -> list[Span]:
        return [Span(source.rows_file, piece.start, piece.end) for piece, source in found]

    def _digest(self, found: list[tuple[Piece, Source]]) -> str:
        return digest([(source.identity, piece.content, piece.digest) for piece, source in found])
