"""What a first pass has learned apart from the rows, as plain data that another first pass can take in."""

from __future__ import annotations

from msgspec import Struct


class RowFindings(Struct):
    """Of the trades, or of the quotes."""

    rows: int
    fields: dict[str, bool]  # whether each is text
    symbols: set[str]
    names_symbols: bool
    local_zones: set[str | None]


class Findings(Struct):
    """Of some files. The notes come with the name of the file that each is about."""

    trades: RowFindings
    quotes: RowFindings
    files: list[str]
    named: set[str]
    has_quote_tables: bool
    left_out: str
    loose_books: set[str]
    paired_books: set[str]
    notes: list[tuple[str, str]]
