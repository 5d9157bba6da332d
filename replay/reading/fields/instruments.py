"""Keeping instruments apart: a column that tells them apart joins the symbol, or stops the run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import polars as pl

from replay.reading.columns import NAMES_INSTRUMENT, NAMES_OPTION, NAMES_TERM, plain
from replay.reading.fields.splits import find_split, interleaves
from replay.reading.tables import Table, as_text, distinct
from replay.reading.vendors import Layout
from streamfilter.errors import InputError

_SEPARATOR = ":"
_WELL_KNOWN_ROWS = 200  # a value with this many rows behind it has shown what it is
_MOST_VALUES = 5000
_KEPT_ROWS = 1000  # of each block, and eight times as many in all
MOST_FILES_COMPARED = 500


class Instruments:
    """Completes one table's symbols, and watches its unused columns to the end of the file."""

    def __init__(self, table: Table, layout: Layout, note: Callable[[str], None], *, merge: bool) -> None:
        self._table, self._layout, self._note = table, layout, note
        self.parts = [column for column in layout.instrument if "symbol" in layout.chosen]
        """The columns that are joined to the symbol."""
        spare = [
            *layout.unused(table),
            *layout.instrument,
            None if layout.kinds else layout.roles.get("event"),
        ]
        self._seen: dict[str, Counter[str | None]] = {
            column: Counter()
            for column in spare
            if column and not merge and column not in self.parts and _may_be_labels(table.sample[column])
        }
        self._settled = False
        self.kept = pl.DataFrame()
        """Some of the trades, spread over the file, with the columns that are watched."""

    def symbols(self, rows: pl.DataFrame, cells: pl.DataFrame) -> pl.Series:
        """Return the whole symbols. The first rows decide which columns are part of them."""
        if not self._settled:
            self._settled = True
            self._add_parts(rows, cells)
        if not self.parts:
            return rows["symbol"]
        parts = [pl.lit(rows["symbol"]), *(pl.lit(as_text(cells[column])) for column in self.parts)]
        return pl.select(symbol=pl.concat_str(parts, separator=_SEPARATOR, ignore_nulls=True)).to_series()

    def watch(self, trades: pl.DataFrame, cells: pl.DataFrame) -> None:
        """Refuse if a column that has shown new values splits these trades and the earlier ones."""
        rows = trades.select("symbol", "ts", "price").hstack(cells.select(list(self._seen)).get_columns())
        for column in [column for column in list(self._seen) if self._has_news(column, rows[column])]:
            both = pl.concat([self.kept, rows], how="diagonal_relaxed")
            labelled = _standing(both.select("symbol", "ts", "price", label=as_text(both[column])))
            if self._names_instruments(column, labelled):
                self._refuse(column, "has several values for one symbol")
            if example := find_split(labelled):
                self._refuse(column, f"splits the prices into separate series ({example})")
        self.kept = pl.concat([self.kept, _thinned(rows, _KEPT_ROWS)], how="diagonal_relaxed")
        self.kept = _thinned(self.kept, 8 * _KEPT_ROWS)

    def _add_parts(self, rows: pl.DataFrame, cells: pl.DataFrame) -> None:
        timed = rows.select("symbol", "ts")
        found = [
            column
            for column in self._seen
            if self._is_named(column)
            and self._names_instruments(column, timed.with_columns(label=as_text(cells[column])))
        ]
        # The other terms of a contract may begin to vary further down.
        if any(NAMES_TERM.fullmatch(self._name(column)) for column in found):
            found = [each for each in self._seen if each in found or NAMES_TERM.fullmatch(self._name(each))]
        if found:
            names = ", ".join(map(self._table.label, found))
            self._note(f"instruments differ in {names}, which joined the symbol; --merge keeps them together")
        self.parts += found
        self._seen = {column: seen for column, seen in self._seen.items() if column not in found}

    def _name(self, column: str) -> str:
        return plain(self._table.name(column))

    def _is_named(self, column: str) -> bool:
        name = self._name(column)
        by_name = NAMES_INSTRUMENT.fullmatch(name) or NAMES_TERM.fullmatch(name)
        return column in self._layout.instrument or bool(by_name)

    def _names_instruments(self, column: str, rows: pl.DataFrame) -> bool:
        if not self._is_named(column):
            return False
        if column in self._layout.instrument or NAMES_OPTION.fullmatch(self._name(column)):
            return bool(
                rows.select((pl.col("label").drop_nulls().n_unique() > 1).over("symbol").any()).item()
            )
        # One contract after another is a continuous series, and a share may get a new ISIN.
        return interleaves(rows.drop_nulls("ts"))

    def _has_news(self, column: str, cells: pl.Series) -> bool:
        seen, values = self._seen[column], distinct(cells)
        if values.len() > _MOST_VALUES or len(seen) > _MOST_VALUES:
            del self._seen[column]
            return not seen
        if all(seen[value] >= _WELL_KNOWN_ROWS for value in values):
            return False
        seen.update(dict(cells.value_counts().iter_rows()))
        return len(seen) > 1

    def _refuse(self, column: str, why: str) -> None:
        table, layout = self._table, self._layout
        columns = [layout.roles.get("symbol"), *self.parts, column]
        symbol = "+".join(table.reference(each) for each in columns if each)
        raise InputError(
            f"{table.label(column)} {why}. If it tells instruments apart, pass "
            f"{layout.advice(f'symbol={symbol}')}; if it gives the kind of row, "
            f"{layout.advice(f'event={table.reference(column)}')} with --trade-kinds; "
            "if all are trades of one instrument, --merge"
        )


class FilesApart:
    """Refuses files that give one symbol different prices at the same time."""

    def __init__(self) -> None:
        self.samples: list[pl.DataFrame] = []

    def add(self, name: str, kept: pl.DataFrame) -> None:
        if kept.height and len(self.samples) < MOST_FILES_COMPARED:
            self.samples.append(
                _thinned(kept, _KEPT_ROWS).select("symbol", "ts", "price", label=pl.lit(name))
            )

    def check(self) -> None:
        if len(self.samples) < 2:
            return
        if example := find_split(_standing(pl.concat(self.samples)), leaps_count=False):
            raise InputError(
                f"the files overlap in time but have separate series of prices ({example}); leave out "
                "--symbol if it joined them, or read them one at a time; "
                "if they are one instrument, pass --merge"
            )


def _standing(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.filter(pl.col("ts").is_not_null() & pl.col("price").is_finite() & (pl.col("price") > 0))


def _may_be_labels(cells: pl.Series) -> bool:
    """Whether values repeat, as ids and times do not. A few rows cannot tell."""
    is_plain = cells.dtype not in (pl.Binary, pl.Time, pl.Duration, pl.Null)
    return is_plain and (cells.len() < 100 or cells.n_unique() < 0.9 * cells.len())


def _thinned(rows: pl.DataFrame, most: int) -> pl.DataFrame:
    """Keep evenly spaced rows, and the last."""
    step = -(-rows.height // most)
    return rows if step <= 1 else rows.gather_every(step, (rows.height - 1) % step)
