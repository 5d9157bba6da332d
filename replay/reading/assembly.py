"""From sorted rows to chunks of ticks, by a recipe that only all the sources together can settle."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from replay.reading.chunks import Chunk, UnreadRow
from replay.reading.quotes import QuoteMatcher, Signer

ORIGINS = {"file": pl.String, "line": pl.Int64}


class Matching(NamedTuple):
    """How trades get their quotes."""

    fields: list[str]
    lag: int
    by_symbol: bool
    keep_own: bool


class Recipe(NamedTuple):
    """What is done to every row after the sort."""

    schema: dict[str, pl.DataType]
    matching: Matching | None
    signs: bool
    new_name: str | None
    tick_size: float | None


class Assembler:
    """Takes rows in time order. Symbols do not affect each other, so it may be given only some."""

    def __init__(self, recipe: Recipe, quotes: Iterable[pl.DataFrame], signer: Signer) -> None:
        self._recipe, self._signer, self._matcher = recipe, signer, None
        if how := recipe.matching:
            self._matcher = QuoteMatcher(
                quotes, how.fields, how.lag, by_symbol=how.by_symbol, keep_own=how.keep_own
            )

    @property
    def unmatched(self) -> int:
        """How many trades have found no quote."""
        return self._matcher.unmatched if self._matcher else 0

    def chunk(self, rows: pl.DataFrame) -> Chunk:
        """Take the next rows, whose `file` is a name."""
        trades, unread = set_unread_apart(rows)
        if trades.height:
            trades = self._matcher.match(trades) if self._matcher else trades
            trades = self._signer.sign(trades) if self._recipe.signs else trades
        return Chunk(self._conformed(trades), trades.select(*ORIGINS), unread)

    def _conformed(self, trades: pl.DataFrame) -> pl.DataFrame:
        recipe = self._recipe
        if recipe.new_name:
            trades = trades.with_columns(symbol=pl.lit(recipe.new_name))
        if recipe.tick_size:
            trades = trades.with_columns(tick_size=pl.lit(recipe.tick_size, pl.Float64))
        columns = {name: pl.col(name) if name in trades else pl.lit(None) for name in recipe.schema}
        return trades.select(columns[name].cast(kind).alias(name) for name, kind in recipe.schema.items())


def set_unread_apart(rows: pl.DataFrame) -> tuple[pl.DataFrame, list[UnreadRow]]:
    if "reason" not in rows:
        return rows, []
    unread = rows.drop_nulls("reason").select(UnreadRow._fields)
    return rows.filter(pl.col("reason").is_null()), [UnreadRow(*row) for row in unread.iter_rows()]


def unmatched_note(trades: int) -> str:
    return f"{trades:,} trade(s) have no quote in the four hours before them"
