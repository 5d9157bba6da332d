"""What every kind of file becomes first: a header, if it has one, and blocks of cells."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

SAMPLE_ROWS = 2000
FAULT_SCHEMA = {"line": pl.Int64, "reason": pl.String, "detail": pl.String}
TRUTHS = {"true": True, "t": True, "1": True, "yes": True, "y": True, "wahr": True, "vrai": True}
TRUTHS |= {"false": False, "f": False, "0": False, "no": False, "n": False, "falsch": False, "faux": False}
_PADDING = " \t\r\n\0\xa0\u200b\u202f\u3000"


class Block(NamedTuple):
    """Rows of a table.

    The columns of `cells` are "0", "1", … and `line`. Where a row could not be split into cells there
    are also `reason` and `detail`. `text` gives the original text of a line.
    """

    cells: pl.DataFrame
    text: Callable[[int], str]


@dataclass(frozen=True, kw_only=True)
class Table:
    header: list[str] | None

    sample: pl.DataFrame
    """The cells of the first rows, from which the layout is recognised."""

    blocks: Callable[[Mapping[str, pl.DataType]], Iterator[Block]]
    """Reads all rows, once. It is told the types that columns seem to have, and may still give text."""

    delimiter: str | None = None

    is_filler: Callable[[str], bool] = lambda _: False
    """Whether a line that is no trade was never meant as one, such as a comment."""

    holds_messages: bool = False
    """Whether the rows are tick messages, whose fields are taken as the live service takes them."""

    parents: list[str] | None = None
    """For nested records, the path of the object that holds each column, such as "fee."."""

    def name(self, column: str) -> str:
        return self.header[int(column)] if self.header else ""

    def path(self, column: str) -> str:
        return (self.parents[int(column)].replace("[].", "") if self.parents else "") + self.name(column)

    def label(self, column: str) -> str:
        """Name a column as its user would."""
        return self.path(column)[:40] or f"column {int(column) + 1}"

    def reference(self, column: str) -> str:
        """Name a column so that `--columns` finds it."""
        path = self.path(column)
        is_unique = [self.path(each) for each in self.sample.columns].count(path) == 1
        return path if is_unique and re.fullmatch(r"[^\W\d][\w .]{0,39}", path) else str(int(column) + 1)


def numbered(first: int, count: int) -> pl.Series:
    return pl.int_range(first, first + count, eager=True).alias("line")


def as_text(cells: pl.Series) -> pl.Series:
    """Return cells of any plain type as text without padding."""
    if cells.dtype == pl.Duration:
        cells = cells.to_physical()
    return cells.cast(pl.String).str.strip_chars(_PADDING)


def distinct(cells: pl.Series) -> pl.Series:
    """Return the distinct values, in no order. A column of one symbol is common, and needs no hashing."""
    constant = cells.dtype == pl.String and cells.len() and cells.eq_missing(cells[0]).all()
    return cells[:1] if constant else cells.unique()


def words(cells: pl.Series) -> set[str]:
    """Return the distinct values that are not blank, in lower case."""
    return set(as_text(distinct(cells)).str.to_lowercase().drop_nulls()) - {""}


def code(word: str) -> str:
    """Return a cell in lower case, without what a spreadsheet does to a small whole number."""
    return re.sub(r"^'?\+|^'|(?<=\d)[.,]0+$", "", word.lower().replace("−", "-"))


def mapped(cells: pl.Series, meaning: Callable[[str], object], kind: pl.DataType) -> pl.Series:
    """Apply `meaning` once to the text of each distinct cell. A null stays null."""
    if cells.dtype == pl.Boolean:
        return pl.Series([meaning("false"), meaning("true")], dtype=kind).gather(cells.cast(pl.UInt32))
    cells = cells if cells.dtype.is_integer() else cells.cast(pl.String)
    values = distinct(cells).drop_nulls().sort()
    if values.is_empty():
        return pl.repeat(None, cells.len(), dtype=kind, eager=True)
    meanings = pl.Series([meaning(text) for text in as_text(values)], dtype=kind)
    return cells.replace_strict(values, meanings, default=None, return_dtype=kind)
