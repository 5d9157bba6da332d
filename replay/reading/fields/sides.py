"""Which side was the aggressor, however the file says it."""

from __future__ import annotations

import re
from collections.abc import Callable

import polars as pl

from replay.reading.columns import plain
from replay.reading.numbers import ABSENT, Numbers
from replay.reading.tables import TRUTHS, Table, code, mapped, words
from replay.reading.vendors import TABLE, Layout
from streamfilter.errors import InputError

_SIDES = dict.fromkeys(("buy", "b", "buyer", "bought", "1"), "buy")
_SIDES |= dict.fromkeys(("sell", "s", "seller", "sold", "-1"), "sell")
_OPPOSITES = {"buy": "sell", "sell": "buy"}
_RESTING = {"bid": "buy", "ask": "sell", "offer": "sell"}
_BOOK_SIDES = {"a", "bid", "ask", "offer"}
_NO_SIDE = {*ABSENT, "0", "n", "u", "unknown", "noaggressor"}
_FEWEST_REVERSALS = 40
_OF_ORDERS = re.compile(
    "(?:book|price)?(?:level|depth)|(?:remaining|leaves)(?:size|qty|quantity|volume|amount)?"
)


def often_zero(sizes: pl.Series) -> bool:
    """Whether a size of 0 marks a kind of row. The odd one may be rounded, and an index has no other."""
    return max(2, 0.1 * sizes.len()) <= (sizes == 0).sum() < sizes.count()


def doubt(table: Table, trades: pl.DataFrame, layout: Layout, numbers: Numbers) -> str | None:
    """Say why the side column is not believed. Refuse a table of the levels of a book."""
    column = layout.roles["side"]
    used = {code(word) for word in words(trades[column])}
    if layout.feed.sides or "maker_side" in layout.roles:
        return None
    sizes = numbers.floats(trades[layout.roles["size"]]) if "size" in layout.roles else pl.Series([1])
    is_book = (sizes == 0).any() if used & _BOOK_SIDES else layout.feed is TABLE and often_zero(sizes)
    signs = ["some of size 0"] if is_book else []
    if layout.feed is TABLE and trades.height == table.sample.height:
        signs += [
            table.label(each)
            for each in layout.unused(table)
            if _OF_ORDERS.fullmatch(plain(table.name(each)))
        ]
    if signs and "size" in layout.roles and "id" not in layout.roles and not layout.chosen & {"side", "size"}:
        keep = layout.advice(f"size={table.reference(layout.roles['size'])}")
        raise InputError(
            f"rows with {table.label(column)} and {signs[0]} are usually orders or updates of an order book; "
            f"if they are trades, pass {keep}"
        )
    if used & {"buy", "sell"}:
        return None
    # Bid and ask, 0 and 1, or 1 and 2 mean opposite things in different feeds.
    if used & {*_BOOK_SIDES, "2"} or used == {"0", "1"}:
        return "its values do not say who was the aggressor"
    return None


def read_sides(
    cells: pl.DataFrame, layout: Layout, numbers: Numbers, note: Callable[[str], None]
) -> pl.Series | None:
    roles, vendors = layout.roles, layout.feed.sides

    def side(word: str) -> str | None:
        meaning = (vendors or _SIDES).get(code(word))
        if meaning is None and not vendors and code(word) not in _NO_SIDE and word.lower() != "side":
            note("some sides are neither buy nor sell, and were left blank")
        return meaning or None

    def by_buyer_maker(word: str) -> str | None:
        return {True: "sell", False: "buy", None: None}[TRUTHS.get(code(word))]

    def by_maker(word: str) -> str | None:
        return _OPPOSITES.get(_RESTING.get(code(word)) or side(word) or "")

    if "maker_side" in roles:
        return mapped(cells[roles["maker_side"]], by_maker, pl.String())
    if "side" in roles:
        column = cells[roles["side"]]
        tidy = column.dtype == pl.String and not vendors and ((column == "buy") | (column == "sell")).all()
        found = column if tidy else mapped(column, side, pl.String())
        if "is_maker" not in roles:
            return found
        # These are one account's fills, and the side is that account's.
        made = mapped(
            cells[roles["is_maker"]], lambda word: TRUTHS.get(code(word), code(word) == "maker"), pl.Boolean()
        )
        return found.replace(_OPPOSITES).zip_with(made.fill_null(False), found)
    if "buyer_maker" in roles:
        return mapped(cells[roles["buyer_maker"]], by_buyer_maker, pl.String())
    if "signed_size" in roles:
        sizes = numbers.floats(cells[roles["signed_size"]])
        return _named(sizes > 0, sizes < 0)
    if {"size_at_bid", "size_at_ask"} <= roles.keys():
        sold, bought = (numbers.floats(cells[roles[f"size_at_{side}"]]) > 0 for side in ("bid", "ask"))
        return _named(bought & ~sold.fill_null(False), sold & ~bought.fill_null(False))
    return None


def _named(buys: pl.Series, sells: pl.Series) -> pl.Series:
    return pl.select(pl.when(buys).then(pl.lit("buy")).when(sells).then(pl.lit("sell"))).to_series()


def refuse_makers_side(trades: pl.DataFrame, table: Table, layout: Layout) -> None:
    """Refuse sides that go against the prices: an aggressor who buys after one who sold pays more."""
    buys = pl.col("side") == "buy"
    move, turned = pl.col("price").diff().over("symbol"), (buys != buys.shift()).over("symbol")
    against = trades.select(((move < 0) == buys).filter(turned & (move != 0))).to_series()
    if against.len() >= _FEWEST_REVERSALS and against.sum() > 0.8 * against.len():
        name = table.reference(layout.roles["side"])
        raise InputError(
            f"the price falls at {against.sum() / against.len():.0%} of the turns from sell to buy, "
            f"so {name} seems to be the resting order's side; if it is, pass "
            f"{layout.advice(f'maker_side={name}')}, and if it is the aggressor's, "
            f"{layout.advice(f'side={name}')}"
        )
