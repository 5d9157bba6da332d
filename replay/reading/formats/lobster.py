"""LOBSTER's book file, whose row i is the book just after message i."""

from __future__ import annotations

from collections.abc import Iterator

import polars as pl

from replay.reading.numbers import Numbers, divided
from replay.reading.tables import Table
from streamfilter.errors import InputError

_LEVELS = ("ask", "ask_size", "bid", "bid_size", "ask2", "ask2_size", "bid2", "bid2_size")
_EMPTY_LEVEL = 9_999_999_999


class LobsterBook:
    """Hands out the rows of a book file in step with those of its message file."""

    def __init__(self, name: str, table: Table, numbers: Numbers) -> None:
        self._name = name
        self._blocks = self._read(table, numbers)
        self._held = pl.DataFrame()

    def take(self, count: int) -> pl.DataFrame:
        while self._held.height < count:
            block = next(self._blocks, None)
            if block is None:
                raise InputError(
                    f"its book file {self._name} has fewer rows, so the two do not belong together"
                )
            self._held = pl.concat([self._held, block], how="diagonal")
        taken, self._held = self._held[:count], self._held[count:]
        return taken

    def finish(self) -> None:
        if self._held.height or any(block.height for block in self._blocks):
            raise InputError(f"its book file {self._name} has more rows, so the two do not belong together")

    @staticmethod
    def _read(table: Table, numbers: Numbers) -> Iterator[pl.DataFrame]:
        columns = dict(zip(_LEVELS, table.sample.columns, strict=False))
        for cells, _ in table.blocks(dict.fromkeys(columns.values(), pl.Int64())):
            numbers.learn(cells[column] for column in columns.values())
            book = {field: numbers.floats(cells[column]) for field, column in columns.items()}
            for field in list(book)[::2]:
                empty = book[field].abs() == _EMPTY_LEVEL
                book[field] = divided(book[field].set(empty, None), 10_000)
                book[f"{field}_size"] = book[f"{field}_size"].set(empty, None)
            yield pl.DataFrame(book)
