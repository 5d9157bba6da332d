"""From a table's cells to rows of clean ticks."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

import polars as pl

from replay.reading.chunks import BOOK, NUMBERS
from replay.reading.columns import TIME_PARTS
from replay.reading.fields import codes, ids, sides
from replay.reading.fields.instruments import Instruments
from replay.reading.fields.kinds import Kinds
from replay.reading.fields.prices import Prices
from replay.reading.fields.sizes import TOTAL, size_roles
from replay.reading.fields.snapshots import question_snapshots, refuse_stale_prices
from replay.reading.formats.databento import with_book_after_trades
from replay.reading.formats.lobster import LobsterBook
from replay.reading.numbers import ABSENT, Numbers
from replay.reading.options import ReadOptions
from replay.reading.tables import SAMPLE_ROWS, Block, Table, as_text, code, distinct, mapped, words
from replay.reading.time.dates import without_dates
from replay.reading.time.times import Times
from replay.reading.time.zones import DAY
from replay.reading.vendors import CLEAN, DATABENTO, TABLE, Layout
from replay.spreadsheets import original_cells
from streamfilter.errors import InputError
from streamfilter.feeds import Kind
from streamfilter.feeds.conditions import OFF_MARKET
from streamfilter.feeds.feed import PRICES, WITHDRAWALS

_AMOUNTS = (*NUMBERS, TOTAL, "signed_size")
_TIME_ROLES = ("date", "time", *TIME_PARTS)
_MAX_TEXT = 1000


class Part(NamedTuple):
    """The trades and the quotes among some rows of a table. Either may be empty."""

    trades: pl.DataFrame
    quotes: pl.DataFrame


class Rows:
    """One table's trades and quotes, as frames of tick fields and `line`, in the table's order.

    A row that cannot be read keeps its place, with a `reason`, a `detail` and its `text`.
    """

    def __init__(
        self, name: str, table: Table, layout: Layout, options: ReadOptions, note: Callable[[str], None]
    ) -> None:
        self.name, self.table, self._options, self._note = name, table, options, note
        self._numbers = Numbers(options.decimal or layout.feed.decimal, table.delimiter, note)
        self._numbers.learn(_numeric_cells(table.sample, layout))
        self.layout = layout = self._borne_out(layout)
        self._roles = layout.roles
        self._describe()
        self.kinds = Kinds(table, layout, options)
        self.instruments = Instruments(table, layout, note, merge=options.merge)
        self.times = Times(name, table, layout, self._numbers, options, note)
        self._prices = Prices(table, layout, self._numbers, options, note)
        in_name = re.search(layout.feed.file_name, name) if layout.feed.file_name else None
        self.names_symbols = "symbol" in self._roles or in_name is not None
        self._symbol = None if "symbol" in self._roles else self._one_symbol(name, in_name)
        self._doubts_side = layout.feed is TABLE and "side" in self._roles.keys() - layout.chosen
        self._needs_size: bool | None = None

    def read(self, book: LobsterBook | None = None) -> Iterator[Part]:
        blocks = self.table.blocks(self._types())
        if self.layout.feed is DATABENTO and {"price", "event", "bid"} <= self._roles.keys():
            blocks = with_book_after_trades(blocks, self.layout)
        read_any, first_fault = False, None
        for cells, text in blocks:
            part = self._part(Block(cells.hstack(book.take(cells.height)) if book else cells, text))
            if not read_any:
                self._tell_unused()
            read_any = read_any or any(_has_readable(rows) for rows in part)
            if not read_any and (rows := max(part, key=len)).height:
                first_fault = first_fault or "line {}: {}".format(*rows.select("line", "detail").row(0))
                if rows.height > 100:
                    break
            yield part
        if first_fault and not read_any:
            raise InputError(f"no row can be read; {first_fault}")
        self.times.finish()
        if book:
            book.finish()

    def _borne_out(self, layout: Layout) -> Layout:
        """Drop or change the roles of columns whose first values do not bear out their names."""
        table, roles = self.table, dict(layout.roles)
        kinds = Kinds(table, layout, self._options).of(table.sample, count=False)
        trades = table.sample if kinds is None else table.sample.filter(kinds == Kind.TRADE)
        if "correction" in roles:
            marks = codes.read_corrections(trades[roles["correction"]], table, layout, lambda _: None)
            trades = trades.filter(marks.fill_null(0) == 0)
        is_blank = "symbol" in roles and layout.feed is not CLEAN and not words(table.sample[roles["symbol"]])
        doubts = {
            "symbol": is_blank and "it is blank",
            "side": "side" in roles and sides.doubt(table, trades, layout, self._numbers),
            "condition": "condition" in roles and codes.condition_doubt(trades, layout),
            "id": "id" in roles.keys() - layout.chosen and ids.doubt(table, trades, layout),
        }
        for role, why in doubts.items():
            if why:
                self._note(f"left out {table.label(roles.pop(role))}: {why}")
        layout = replace(layout, roles=roles)
        if layout.feed is CLEAN or trades.is_empty():
            return layout
        layout = replace(layout, roles=size_roles(table, trades, layout, self._numbers, self._note))
        question_snapshots(table, trades, layout, self._numbers, self._note)
        refuse_stale_prices(table, trades, layout, self._numbers)
        return layout

    def _describe(self) -> None:
        table, layout = self.table, self.layout
        named = {role: table.label(column) for role, column in self._roles.items()}
        if layout.feed is CLEAN:
            named = {role: label for role, label in named.items() if label not in (role, "ts")}
        pairs = ", ".join(role if label == role else f"{role}={label}" for role, label in named.items())
        what = f"quotes ({layout.feed.title})" if layout.holds_quotes else layout.feed.title
        self._note(f"read as {what}{': ' if pairs else ''}{pairs}")

    def _tell_unused(self) -> None:
        spare = set(self.layout.unused(self.table)) - self.kinds.columns - set(self.instruments.parts)
        names = [self._with_values(each) for each in self.table.sample if each.name in spare and each.count()]
        # A vendor's description has settled what its other columns are.
        if names and self.layout.feed in (TABLE, CLEAN):
            self._note(f"not used: {', '.join(names)[:200]}")

    def _with_values(self, cells: pl.Series) -> str:
        """Name a column, and its values if they are so few that they may sort the rows."""
        values = distinct(cells).drop_nulls()
        if cells.dtype != pl.String or not 2 <= values.len() <= min(4, cells.len() / 2):
            return self.table.label(cells.name)
        return f"{self.table.label(cells.name)} ({' | '.join(each[:20] for each in values.sort())})"

    def _one_symbol(self, name: str, in_name: re.Match[str] | None) -> str:
        if self._options.symbol and not in_name:
            return self._options.symbol
        stem = without_dates(_stem(name)).strip(" _-.") or "unnamed"
        symbol = "_".join(filter(None, in_name.groups())).upper() if in_name else stem
        if not self._options.symbol:
            self._note(f"the symbol is {symbol}, from the file's name; --symbol gives another")
        return symbol

    def _types(self) -> dict[str, pl.DataType]:
        """Return the types that let the parser skip text, where the first rows bear them out."""
        types: dict[str, pl.DataType] = {}
        for role, column in self._roles.items():
            cells = self.table.sample[column]
            if cells.dtype != pl.String or list(self._roles.values()).count(column) > 1:
                continue
            if role in _AMOUNTS and self._numbers.mark == "." and self._prices.are_decimal:
                types[column] = pl.Float64()
            elif role == "buyer_maker" and words(cells) <= {"true", "false"}:
                types[column] = pl.Boolean()
            elif role in (*_TIME_ROLES, "id") and cells.count():
                padded = "0*" if role in TIME_PARTS else ""
                if cells.str.contains(f"^{padded}(0|[1-9][0-9]*)$").all():
                    types[column] = pl.Int64()
        return types

    def _part(self, block: Block) -> Part:
        cells, nothing = block.cells, pl.DataFrame()
        if (kinds := self.kinds.of(cells)) is not None:
            cells = cells.with_columns(kind=kinds).filter(kinds != Kind.OTHER)
        if cells.is_empty():
            return Part(nothing, nothing)
        rows = self._numeric_fields(cells)
        if self.layout.holds_quotes:
            return Part(nothing, self._with_faults(self._book(rows), Block(cells, block.text)))
        quotes = nothing
        if (is_quote := self._are_quotes(rows, cells)) is not None:
            quotes = self._book(_with_sides_of_book(rows, cells).filter(is_quote)).drop_nulls("ts")
            quotes = quotes.filter(pl.any_horizontal(pl.exclude("line", "ts", "symbol").is_not_null()))
            rows, cells = rows.filter(~is_quote), cells.filter(~is_quote)
        if (is_empty := self._are_sizeless(rows)) is not None:
            self.kinds.leave_out(self._roles["size"], "0", int(is_empty.sum()))
            rows, cells = rows.filter(~is_empty), cells.filter(~is_empty)
        if cells.is_empty():
            return Part(nothing, quotes)
        rows = self._with_labels(rows, cells)
        self._check(rows, cells)
        rows = self._with_faults(rows, Block(cells, block.text))
        if self.layout.feed.ordered_by_id and "id" in rows and rows["id"].dtype.is_integer():
            rows = rows.sort("line", "id", maintain_order=True)
        return Part(rows, quotes)

    def _numeric_fields(self, cells: pl.DataFrame) -> pl.DataFrame:
        self._numbers.learn(_numeric_cells(cells, self.layout))
        fields = {"line": cells["line"], "ts": self.times.read(cells), "symbol": self._symbols(cells)}
        fields["symbol"] = self.instruments.symbols(pl.DataFrame(fields), cells)
        fields |= {role: self._number(cells, role) for role in _AMOUNTS if role in self._roles}
        fields |= {field: cells[field] for field in BOOK if field in cells}
        if "signed_size" in fields:
            fields["size"] = fields.pop("signed_size").abs()
        return pl.DataFrame(fields)

    def _are_quotes(self, rows: pl.DataFrame, cells: pl.DataFrame) -> pl.Series | None:
        """Find the rows that say they are quotes, and those that have a quote and nothing of a trade."""
        found = cells["kind"] >= Kind.QUOTE if "kind" in cells else None
        if (
            rows["price"].has_nulls()
            and {"bid", "ask"} <= set(rows.columns)
            and self.layout.feed is not CLEAN
        ):
            sizeless = pl.col("size").fill_null(0) == 0 if "size" in rows else True
            quoted = pl.col("bid").is_not_null() | pl.col("ask").is_not_null()
            bare = rows.select(pl.col("price").is_null() & quoted & sizeless).to_series()
            found = bare if found is None else found | bare
        return found if found is not None and found.any() else None

    def _are_sizeless(self, rows: pl.DataFrame) -> pl.Series | None:
        """Find the rows at which nothing traded, in a table whose first rows have many."""
        if self.layout.feed is not TABLE or "size" not in self._roles.keys() - self.layout.chosen:
            return None
        if self._needs_size is None and rows.height:
            kept = "0" in (self._options.trade_kinds or "").split(",")
            self._needs_size = not kept and sides.often_zero(rows["size"].head(SAMPLE_ROWS))
        return (rows["size"] == 0).fill_null(False) if self._needs_size else None

    def _book(self, rows: pl.DataFrame) -> pl.DataFrame:
        for side in ("bid", "ask") if self.layout.feed.one_sided_quotes else ():
            rows = rows.with_columns(pl.when(pl.col(side) > 0).then(pl.col(side, f"{side}_size")))
        rows = rows.with_columns(
            pl.lit(None, pl.Float64).alias(each) for each in BOOK[:2] if each not in rows
        )
        filled = [field for field in BOOK[2:] if field in rows and rows[field].count()]
        return rows.select("line", "ts", "symbol", "bid", "ask", *filled)

    def _with_labels(self, rows: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
        labels = {
            "side": self._sides(rows, cells),
            "correction": self._corrections(cells),
            "condition": self._conditions(cells) if "condition" in self._roles else None,
            "id": self._ids(cells) if "id" in self._roles else None,
        }
        rows = rows.hstack([values.alias(name) for name, values in labels.items() if values is not None])
        return rows.select(each.name for each in rows if each.name in ("ts", "price") or each.count())

    def _check(self, rows: pl.DataFrame, cells: pl.DataFrame) -> None:
        """Refuse trades whose prices show that a column means something else."""
        if self._doubts_side and "side" in rows:
            self._doubts_side = False
            sides.refuse_makers_side(rows.head(5 * SAMPLE_ROWS), self.table, self.layout)
        # Prints that the engine will reject may be far from the market.
        stands = pl.col("correction").fill_null(0) == 0 if "correction" in rows else pl.lit(True)
        if "condition" in rows:
            stands &= ~pl.col("condition").str.contains(f"[{OFF_MARKET}]").fill_null(False)
        self.instruments.watch(rows.with_columns(pl.when(stands).then("price").alias("price")), cells)

    def _number(self, cells: pl.DataFrame, role: str) -> pl.Series:
        column = cells[self._roles[role]]
        values = self._prices.read(column, role) if role in PRICES else self._numbers.floats(column)
        if role != "price" and values.is_infinite().any():
            self._note(
                f"some values of {role} are not numbers; they are marked inf, which the engine rejects"
            )
        return values

    def _symbols(self, cells: pl.DataFrame) -> pl.Series:
        if self._symbol is not None:
            return pl.repeat(self._symbol, cells.height, eager=True)
        symbols = self._text(cells, "symbol")
        if "suffix" in self._roles:
            symbols = (symbols + "." + self._text(cells, "suffix")).fill_null(symbols)
        return symbols.fill_null("")

    def _sides(self, rows: pl.DataFrame, cells: pl.DataFrame) -> pl.Series | None:
        found = sides.read_sides(cells, self.layout, self._numbers, self._note)
        if found is None or self.layout.feed.sideless is None:
            return found
        kind, since = self.layout.feed.sideless
        is_kind = mapped(cells[self._roles["event"]], lambda word: code(word) == kind, pl.Boolean())
        sideless = (is_kind & (rows["ts"] >= (since - date(1970, 1, 1)).days * DAY)).fill_null(False)
        if sideless.any():
            self._note(f"trades of type {kind} have no side, as the feed has not given one since {since}")
        return found.set(sideless, None)

    def _corrections(self, cells: pl.DataFrame) -> pl.Series | None:
        """Return TAQ's code for whatever marks a row as a cancellation or a correction."""
        marks = {int(kind): code for kind, code in WITHDRAWALS.items()}
        said = (
            cells["kind"].replace_strict(marks, default=None, return_dtype=pl.Int64)
            if "kind" in cells
            else None
        )
        if "correction" not in self._roles:
            return said
        coded = codes.read_corrections(cells[self._roles["correction"]], self.table, self.layout, self._note)
        return coded if said is None else said.fill_null(coded)

    def _conditions(self, cells: pl.DataFrame) -> pl.Series:
        return codes.read_conditions(self._text(cells, "condition"), cells, self.layout, self._note)

    def _ids(self, cells: pl.DataFrame) -> pl.Series:
        column = cells[self._roles["id"]]
        if column.dtype.is_float():
            column = ids.from_floats(column)
        if not column.dtype.is_integer():
            column = self._text(cells, "id")
            column = column if self.table.holds_messages else ids.without_number_format(column)
        return ids.whole_or_text(column)

    def _text(self, cells: pl.DataFrame, role: str) -> pl.Series:
        text = cells[self._roles[role]].cast(pl.String)
        if self.layout.feed is CLEAN and self.table.delimiter is None:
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
        cells = cells.with_columns(ts=rows["ts"].filter(bad), row=bad.arg_true())
        texts = ((row, block.text(row["line"])) for row in cells.iter_rows(named=True))
        faults = [
            (row["row"], *self._fault(row, text), text[:_MAX_TEXT])
            for row, text in texts
            if not self.table.is_filler(text)
        ]
        schema = {"row": pl.UInt32} | dict.fromkeys(("reason", "detail", "text"), pl.String)
        found = pl.DataFrame(faults, schema, orient="row")
        rows = rows.with_row_index("row").join(found, "row", "left", maintain_order="left").drop("row")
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


def _numeric_cells(cells: pl.DataFrame, layout: Layout) -> Iterator[pl.Series]:
    return (cells[layout.roles[role]] for role in (*_AMOUNTS, "time", "second") if role in layout.roles)


def _has_readable(rows: pl.DataFrame) -> bool:
    return rows.height > 0 and ("reason" not in rows or rows["reason"].has_nulls())


def _with_sides_of_book(rows: pl.DataFrame, cells: pl.DataFrame) -> pl.DataFrame:
    """Move the price and the size of a row that is one side of a quote to that side's fields."""
    for side, kind in (("bid", Kind.BID), ("ask", Kind.ASK)) if "kind" in cells else ():
        for source, target in (("price", side), ("size", f"{side}_size")):
            if source in rows:
                moved = pl.when(cells["kind"] == kind).then(source)
                rows = rows.with_columns(
                    (pl.coalesce(target, moved) if target in rows else moved).alias(target)
                )
    return rows


def _stem(name: str) -> str:
    return re.sub(
        r"(?i)(\.(csv|tsv|psv|txt|dat|n?d?jsonl?|parquet|feather|arrow|xlsx?|ods|tar|tgz|gz|zst|zip|bz2|xz))+$",
        "",
        name,
    )
