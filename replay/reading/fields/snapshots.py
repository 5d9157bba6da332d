"""Tables of bars, or of a ticker's snapshots, in which a last price is repeated though nothing has traded."""

from __future__ import annotations

import re
from collections.abc import Callable

import polars as pl

from replay.reading.columns import plain
from replay.reading.numbers import Numbers
from replay.reading.tables import Table
from replay.reading.vendors import TABLE, Layout
from streamfilter.errors import InputError

_STATISTICS = {"high", "low", "openinterest", "mark", "fundingrate", "settlement", "prevclose", "vwap"}
_TICKER = ("price", "size", "bid", "ask")
_FEWEST_STALE = 4


def question_snapshots(
    table: Table, trades: pl.DataFrame, layout: Layout, numbers: Numbers, note: Callable[[str], None]
) -> None:
    """Refuse rows that carry a market's statistics, unless something else shows them to be trades."""
    roles = layout.roles
    found = {re.sub("price|px|24h|day", "", plain(table.name(each))): each for each in layout.unused(table)}
    statistics = [table.label(column) for name, column in found.items() if name in _STATISTICS]
    if "price" not in roles.keys() - layout.chosen or len(statistics) < 2 or "cumulative_size" in roles:
        return
    opens = numbers.floats(trades[found["open"]]) if "open" in found else pl.Series([1.0])
    # Sierra Chart writes a single trade as a bar that opens at zero.
    if (opens <= 0).all():
        return
    are_bars = opens.n_unique() > (trades[roles["symbol"]].n_unique() if "symbol" in roles else 1)
    has_sizes = not roles.keys().isdisjoint({"size", "signed_size"})
    message = f"rows with {' and '.join(statistics[:2])} are usually bars or snapshots, not trades"
    if roles.keys().isdisjoint({"id", "side"}) and (are_bars or not has_sizes):
        advice = layout.advice(f"price={table.reference(roles['price'])}")
        raise InputError(f"{message}; to take each for a trade, pass {advice}")
    note(f"{message}, but each was taken for a trade")


def refuse_stale_prices(table: Table, trades: pl.DataFrame, layout: Layout, numbers: Numbers) -> None:
    """Refuse a last price that stands still, with its size, at most of the rows where the quotes move."""
    roles = layout.roles
    if layout.feed is not TABLE or not {"price", "bid", "ask"} <= roles.keys() - layout.chosen:
        return
    if roles.keys() & {"id", "side", "cumulative_size"} or "last" not in plain(table.name(roles["price"])):
        return
    rows = pl.DataFrame({role: numbers.floats(trades[roles[role]]) for role in _TICKER if role in roles})
    rows = rows.with_columns(symbol=trades[roles["symbol"]] if "symbol" in roles else 0).drop_nulls("price")
    moved = rows.select(pl.exclude("symbol").diff().over("symbol") != 0).filter(pl.col("bid") | pl.col("ask"))
    stale = moved.select(~pl.any_horizontal(pl.exclude("bid", "ask"))).to_series()
    if stale.sum() >= max(_FEWEST_STALE, 0.7 * stale.len()):
        name = table.reference(roles["price"])
        raise InputError(
            f"{name} stays as it was at {stale.sum() / stale.len():.0%} of the rows where the quotes move, "
            f"as in a ticker's snapshots; to take each row for a trade, pass {layout.advice(f'price={name}')}"
        )
