"""From a table's cells to rows of clean ticks."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from replay.reading import labels
from replay.reading.chunks import BOOK, NUMBERS
from replay.reading.columns import TIME_PARTS, chosen_roles
from replay.reading.formats.databento import with_book_after_trades
from replay.reading.formats.lobster import LobsterBook
from replay.reading.numbers import ABSENT, Numbers, divided
from replay.reading.options import ReadOptions
from replay.reading.tables import FAULT_SCHEMA, Block, Table, as_text, distinct, words
from replay.reading.time.dates import without_dates
from replay.reading.time.times import Times
from replay.reading.vendors import CLEAN, DATABENTO, Layout
from replay.spreadsheets import original_cells
from streamfilter.errors import InputError

_PRICES = ("price", "bid", "ask", "bid2", "ask2")
_TIME_ROLES = ("date", "time", *TIME_PARTS)
_MAX_TEXT = 1000


class Rows:
    """One table's trades or quotes, as frames of tick fields and `line`, in the table's order.

    A row that cannot be read keeps its place, with a `reason`, a `detail` and its `text`.
    """

    def __init__(
        self, name: str, table: Table, layout: Layout, options: ReadOptions, note: Callable[[str], None]
    ) -> None:
        chosen = set(chosen_roles(options.columns, table.header, table.sample.width))
        self.layout = labels.without_doubtful(layout, table, chosen, note)
        self._table, self._options, self._note = table, options, note
        self._roles = self.layout.roles
        self._numbers = Numbers(options.decimal, table.delimiter, note)
        self.times = Times(name, table, self.layout, self._numbers, options, note)
        self._scale = options.price_scale or layout.price_scale
        self._describe()
        in_name = re.search(layout.symbol_in_name, name) if layout.symbol_in_name else None
        self.names_symbols = "symbol" in self._roles or in_name is not None
        self._symbol = None if "symbol" in self._roles else self._one_symbol(name, in_name)

    def read(self, book: LobsterBook | None = None) -> Iterator[pl.DataFrame]:
        self._numbers.learn(self._numeric_cells(self._table.sample))
        blocks = self._table.blocks(self._types())
        if (
            self.layout.kind == DATABENTO
            and not self.layout.holds_quotes
            and {"event", "bid"} <= self._roles.keys()
        ):
            blocks = with_book_after_trades(blocks, self.layout)
        read_any, first_fault = False, None
        for cells, text in blocks:
            if book:
                cells = cells.hstack(book.take(cells.height))
            if "event" in self._roles and not self.layout.holds_quotes:
                cells = cells.filter(labels.is_trade(cells[self._roles["event"]], self.layout))
            if cells.is_empty():
                continue
            rows = self._with_faults(self._fields(cells), Block(cells, text))
            read_any = read_any or "reason" not in rows or rows["reason"].has_nulls()
            if not read_any and rows.height:
                first_fault = first_fault or "line {}: {}".format(*rows.select("line", "detail").row(0))
                if rows.height > 100:
                    break
            yield rows
        if first_fault and not read_any:
            raise InputError(f"no row can be read; {first_fault}")
        self.times.finish()
        if book:
            book.finish()

    def _describe(self) -> None:
        named = {role: self._table.label(column) for role, column in self._roles.items()}
        if self.layout.kind == CLEAN:
            named = {role: label for role, label in named.items() if label not in (role, "ts")}
        pairs = ", ".join(role if label == role else f"{role}={label}" for role, label in named.items())
        what = f"quotes ({self.layout.kind})" if self.layout.holds_quotes else self.layout.kind
        self._note(f"read as {what}{': ' if pairs else ''}{pairs}")
        if self._scale != 1:
            self._note(f"prices are divided by {self._scale:,.12g}")

    def _one_symbol(self, name: str, in_name: re.Match[str] | None) -> str:
        if self._options.symbol and not in_name:
            return self._options.symbol
        symbol = in_name[1] if in_name else without_dates(_stem(name)).strip(" _-.") or "unnamed"
        if not self._options.symbol:
            self._note(f"the symbol is {symbol}, from the file's name; --symbol gives another")
        return symbol

    def _numeric_cells(self, cells: pl.DataFrame) -> Iterator[pl.Series]:
        return (cells[self._roles[role]] for role in (*NUMBERS, "time", "second") if role in self._roles)

    def _types(self) -> dict[str, pl.DataType]:
        """Return the types that let the parser skip text, where the first rows bear them out."""
        types: dict[str, pl.DataType] = {}
        for role, column in self._roles.items():
            cells = self._table.sample[column]
            if cells.dtype != pl.String or list(self._roles.values()).count(column) > 1:
                continue
            if role in NUMBERS and self._numbers.mark == ".":
                types[column] = pl.Float64()
            elif role == "buyer_maker" and words(cells) <= {"true", "false"}:
                types[column] = pl.Boolean()
            elif role in (*_TIME_ROLES, "id") and cells.count():
                padded = "0*" if role in TIME_PARTS else ""
                if cells.str.contains(f"^{padded}(0|[1-9][0-9]*)$").all():
                    types[column] = pl.Int64()
        return types

    def _fields(self, cells: pl.DataFrame) -> pl.DataFrame:
        self._numbers.learn(self._numeric_cells(cells))
        fields = {"line": cells["line"], "ts": self.times.read(cells), "symbol": self._symbols(cells)}
        fields |= {role: self._number(cells, role) for role in NUMBERS if role in self._roles}
        fields |= {field: cells[field] for field in BOOK if field in cells}
        optional = {
            "side": labels.sides(cells, self.layout, self._note),
            "correction": labels.corrections(cells, self.layout),
            "condition": self._text(cells, "condition") if "condition" in self._roles else None,
            "id": self._ids(cells) if "id" in self._roles else None,
        }
        fields |= {field: values for field, values in optional.items() if values is not None}
        needed = ("ts", "symbol", "price", "bid", "ask")[: 5 if self.layout.holds_quotes else 3]
        return pl.DataFrame({name: each for name, each in fields.items() if name in needed or each.count()})

    def _number(self, cells: pl.DataFrame, role: str) -> pl.Series:
        values = self._numbers.floats(cells[self._roles[role]])
        if role != "price" and values.is_infinite().any():
            self._note(
                f"some values of {role} are not numbers; they are marked inf, which the engine rejects"
            )
        if role not in _PRICES:
            return values
        if self.layout.no_price:
            values = values.set(values.abs() >= self.layout.no_price, None)
        return divided(values, self._scale)

    def _symbols(self, cells: pl.DataFrame) -> pl.Series:
        if self._symbol is not None:
            return pl.repeat(self._symbol, cells.height, eager=True)
        symbols = self._text(cells, "symbol")
        if "suffix" in self._roles:
            symbols = (symbols + "." + self._text(cells, "suffix")).fill_null(symbols)
        return symbols.fill_null("")

    def _ids(self, cells: pl.DataFrame) -> pl.Series:
        column = cells[self._roles["id"]]
        if column.dtype.is_float():
            # A float holds an id only if it is whole and has lost no digits.
            exact = (column % 1 == 0) & (column.abs() < 2 ** (53 if column.dtype == pl.Float64 else 24))
            column = column.set(~exact, None).cast(pl.Int64)
        if not column.dtype.is_integer():
            column = self._text(cells, "id")
            column = labels.without_number_format(column) if self._table.delimiter else column
        return labels.ids(column)

    def _text(self, cells: pl.DataFrame, role: str) -> pl.Series:
        text = cells[self._roles[role]].cast(pl.String)
        if self.layout.kind == CLEAN and self._table.delimiter is None:
            return text
        # NA is a real symbol, and a real pair of sale conditions, but R also writes it for a blank.
        blanks = {"symbol": [""], "id": [*ABSENT, "NA", "NaN", "None"]}.get(role, ["", "NA"])
        values = text if role == "id" else distinct(text)
        if not values.str.contains(r"^[\s'\x00]|[\s\x00]$").any() and not values.is_in(blanks).any():
            return text
        tidy = original_cells(pl.lit(as_text(text)))
        return pl.select(pl.when(~tidy.is_in(blanks)).then(tidy)).to_series()

    def _with_faults(self, rows: pl.DataFrame, block: Block) -> pl.DataFrame:
        bad = rows["ts"].is_null()
        if "price" in rows:
            bad = bad | ~rows["price"].is_finite().fill_null(False)
        if not bad.any():
            return rows
        cells = block.cells.filter(bad).with_columns(pl.col(pl.Datetime, pl.Date).to_physical())
        cells = cells.with_columns(ts=rows["ts"].filter(bad))
        texts = ((row, block.text(row["line"])) for row in cells.iter_rows(named=True))
        faults = [
            (row["line"], *self._fault(row, text), text[:_MAX_TEXT])
            for row, text in texts
            if not self._table.is_filler(text)
        ]
        schema = FAULT_SCHEMA | {"text": pl.String}
        rows = rows.join(pl.DataFrame(faults, schema, orient="row"), "line", "left", maintain_order="left")
        return rows.filter(~bad | rows["reason"].is_not_null())

    def _fault(self, row: dict[str, Any], text: str) -> tuple[str, str]:
        """Return the reason and the detail of a row without a time or a price."""
        if row.get("reason"):
            return row["reason"], row["detail"]
        roles = _TIME_ROLES if row["ts"] is None else ("price",)
        cells = [str(row[self._roles[role]]) for role in roles if role in self._roles]
        value = " ".join(cell for cell in cells if cell in text).strip()[:60]
        shown = f" {value!r}" if value else ""
        if row["ts"] is None:
            return "bad_time", f"the time{shown} is missing, unreadable or implausible"
        return "bad_price", f"the price{shown} is not a number"


def _stem(name: str) -> str:
    return re.sub(r"(?i)(\.(csv|tsv|psv|txt|dat|jsonl?|parquet|gz|zst|zip|bz2|xz))+$", "", name)
