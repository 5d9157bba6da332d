"""Sizes that mean something else: a sign that is the side, volume by side, and a running total."""

from __future__ import annotations

from collections.abc import Callable

import polars as pl

from replay.reading.columns import plain
from replay.reading.fields.sides import read_sides
from replay.reading.numbers import Numbers
from replay.reading.tables import Table
from replay.reading.vendors import Layout
from streamfilter.errors import InputError

TOTAL = "cumulative_size"
_ROWS_TO_DECIDE = 10_000
_VOLUME = ("volume", "vol")
# Sizes drawn at random rise this often without a fall once in 5,000 files.
_FEWEST_RISES = 6
_SMOOTH = 0.02  # a total changes by less than this share from row to row, and sizes by far more


def size_roles(
    table: Table, trades: pl.DataFrame, layout: Layout, numbers: Numbers, note: Callable[[str], None]
) -> dict[str, str]:
    """Return the roles, with those of the sizes changed to what the first trades show."""
    roles = dict(layout.roles)
    if "size" not in roles:
        return roles
    sizes = numbers.floats(trades[roles["size"]])
    if {"bid_size", "ask_size"} <= roles.keys() - layout.chosen and "bid" not in roles:
        parts = [numbers.floats(trades[roles[role]]).fill_null(0) for role in ("bid_size", "ask_size")]
        if (parts[0] + parts[1] <= sizes).all():
            roles["size_at_bid"], roles["size_at_ask"] = roles.pop("bid_size"), roles.pop("ask_size")
    if _are_signed(sizes, read_sides(trades, layout, numbers, lambda _: None)):
        note("sizes have a sign, and a negative one is taken for a sell")
        roles["signed_size"] = roles.pop("size")
    for column in layout.unused(table) if TOTAL not in roles.keys() | layout.chosen else ():
        if plain(table.name(column)) in _VOLUME and (numbers.floats(trades[column]) > sizes).any():
            roles[TOTAL] = column
    return roles


def _are_signed(sizes: pl.Series, sides: pl.Series | None) -> bool:
    # The odd negative size is more likely a reversal, which the engine rejects.
    if sides is not None and sides.count():
        return bool((sizes < 0).any() and ((sizes < 0) == (sides == "sell")).all())
    return (sizes < 0).sum() > 0.15 * sizes.count()


class RunningTotal:
    """Turns snapshots into trades: a row counts only if the volume so far has grown, and by that much.

    It takes the rows in time order. Unless the user or the vendor has said so, the first of them must
    show that a column is such a total.
    """

    def __init__(self, table: Table, layout: Layout, note: Callable[[str], None]) -> None:
        self._table, self._layout, self._note = table, layout, note
        self._decided = False
        self.field: str | None = None
        """The field that holds the total, if one does."""
        self._last = pl.DataFrame()
        self._repeats = 0

    def trades(self, rows: pl.DataFrame) -> pl.DataFrame:
        if not self._decided:
            self._decided, self.field = True, self._find(rows.head(_ROWS_TO_DECIDE))
        if self.field is None or self.field not in rows:
            return rows
        has_sizes = self.field == TOTAL and "size" in rows
        values = rows.select("symbol", "price", total=self.field, size="size" if has_sizes else self.field)
        values = pl.concat([self._last, values], how="diagonal")
        total = pl.col("total").forward_fill().over("symbol")
        values = values.with_columns(total)
        steps = values.select(pl.col("total", "price", "size").diff().over("symbol"))[self._last.height :]
        self._last = values.filter(pl.col("symbol").is_last_distinct())
        repeats = (steps["total"] == 0) & rows[self.field].is_not_null()
        if has_sizes:
            repeats &= (steps["price"] == 0) & (steps["size"] == 0)
        else:
            repeats |= rows[self.field] == 0
            # At the first row, and where the total starts again, the trade's own size is unknown.
            rows = rows.with_columns(size=_difference(steps["total"]))
        repeats = repeats.fill_null(False) & (rows["reason"].is_null() if "reason" in rows else True)
        self._repeats += int(repeats.sum())
        return rows.filter(~repeats)

    def report(self) -> None:
        if self.field:
            self._note(
                f"{self._table.label(self._layout.roles[self.field])} is cumulative, so "
                f"{self._repeats:,} row(s) at which it stood still were left out; without another size, "
                "its increase is the size, and a row may stand for several trades"
            )

    def _find(self, rows: pl.DataFrame) -> str | None:
        layout = self._layout
        if TOTAL in layout.roles and (TOTAL in layout.chosen or TOTAL in layout.feed.fields):
            return TOTAL
        if TOTAL in rows and _is_total(rows, TOTAL, fewest_rises=3 if "size" in rows else 1):
            return TOTAL
        return self._question_sizes(rows) if "size" in rows and "size" in layout.roles else None

    def _question_sizes(self, rows: pl.DataFrame) -> str | None:
        layout = self._layout
        name = self._table.reference(layout.roles["size"])
        is_volume = plain(name) in _VOLUME and "size" not in layout.chosen
        sizes = rows["size"]
        steps = rows.select(pl.col("size").diff().over("symbol")).to_series()
        moves = (steps / sizes).filter(steps != 0).abs()
        is_smooth = moves.len() >= 3 and (moves < _SMOOTH).sum() >= 0.9 * moves.len()
        # Numbers that move in equal steps were made up, or count rows.
        is_volume &= steps.drop_nulls().n_unique() > 2
        keep = f"if it is each trade's size, pass {layout.advice(f'size={name}')}"
        if not _is_total(rows, "size", 3 if is_smooth else _FEWEST_RISES):
            if is_volume and is_smooth:
                raise InputError(f"{name} barely moves, like a ticker's volume over the last day; {keep}")
            return None
        if is_volume:
            self._note(f"{name} never falls; {keep}")
            return "size"
        self._note(f"{name} never falls; if it is cumulative, pass {layout.advice(f'{TOTAL}={name}')}")
        return None


def _is_total(rows: pl.DataFrame, field: str, fewest_rises: int) -> bool:
    steps = rows.select(pl.col(field).diff().over("symbol")).to_series()
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    return rises >= fewest_rises * (1 + 2 * falls) and rises >= 20 * falls


def _difference(steps: pl.Series) -> pl.Series:
    # Subtracting doubles leaves noise in the last digits of fractional volumes.
    return steps.set(~(steps > 0).fill_null(False), None).round(8)
