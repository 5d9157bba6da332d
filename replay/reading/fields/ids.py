"""Trade ids, by which the engine drops a trade that comes twice. A false one would drop real trades."""

from __future__ import annotations

import polars as pl

from replay.reading.columns import VENUES, plain
from replay.reading.tables import Table, as_text, words
from replay.reading.vendors import CLEAN, Layout


def doubt(table: Table, trades: pl.DataFrame, layout: Layout) -> str | None:
    """Say why the id column is none. `trades` are the first rows, without cancellations."""
    if _is_shared(trades, layout):
        return "different trades share its values, so it is not a trade id"
    venues = (
        trades[str(at)]
        for at, name in enumerate(table.header or ())
        if plain(name) in VENUES and plain(name) not in layout.feed.instrument
    )
    if layout.feed is not CLEAN and any(len(words(cells)) > 1 for cells in venues):
        return "each exchange numbers its trades apart, so it is not unique"
    return None


def _is_shared(trades: pl.DataFrame, layout: Layout) -> bool:
    """Whether more than the odd id stands on rows that are not copies of each other."""
    roles = layout.roles
    if as_text(trades[roles["id"]]).str.contains(r"^\d[.,]\d{1,5}E\+\d+$").any():
        return True  # rounded by a spreadsheet
    if layout.feed is CLEAN or "buyer_maker" in roles:
        return False
    key = [*(roles[role] for role in ("id", "symbol", "date") if role in roles), *layout.instrument]
    trade = [roles[role] for role in ("time", "price", "size") if role in roles]
    distinct = trades.drop_nulls(roles["id"]).select(dict.fromkeys(key + trade).keys()).unique()
    return distinct.height - distinct.n_unique(list(set(key))) > distinct.height // 200


def from_floats(column: pl.Series) -> pl.Series:
    """A float holds an id only if it is whole and has lost no digits."""
    exact = (column % 1 == 0) & (column.abs() < 2 ** (53 if column.dtype == pl.Float64 else 24))
    return column.set(~exact, None).cast(pl.Int64)


def without_number_format(ids: pl.Series) -> pl.Series:
    """Undo 1234.0 and 1,234, which are what pandas and spreadsheets make of an id."""
    if not ids.str.contains(r"^(\d+|\d{1,3}([,.'\s]\d{3})+)([.,]00?)?$").all():
        return ids
    return ids.str.replace_all(r"[.,]00?$|\D", "")


def whole_or_text(column: pl.Series) -> pl.Series:
    """Return whole numbers if every id is one, else text."""
    whole = column.cast(pl.Int64, strict=False)
    bare = column.dtype.is_integer() or column.str.contains("^(0|[1-9][0-9]*)$").all()
    return (
        whole if bare and whole.count() == column.count() and (whole >= 0).all() else column.cast(pl.String)
    )
