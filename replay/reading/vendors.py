"""Recognising a vendor's layout from a table's name, header and first rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import polars as pl

from replay.reading.columns import columns_flag, plain
from replay.reading.numbers import Numbers
from replay.reading.options import ReadOptions
from replay.reading.tables import TRUTHS, Table, as_text, words
from streamfilter.errors import InputError
from streamfilter.feeds import FEEDS, Feed, Kind
from streamfilter.feeds.feed import Codes

CLEAN, TABLE = Feed(title="clean ticks"), Feed(title="a table")
LOBSTER, DATABENTO = FEEDS["lobster"], FEEDS["databento"]


@dataclass(frozen=True)
class Layout:
    """Which column plays which role in one table, and whose table it is."""

    feed: Feed
    roles: Mapping[str, str]
    price_scale: float = 1

    kinds: Mapping[str, Codes[Kind]] = field(default_factory=dict)
    """The vendor's columns that say what a row is."""

    instrument: tuple[str, ...] = ()
    """Columns beside the symbol that tell instruments apart."""

    one_sided_quotes: bool = False
    """Whether a blank side of a quote has not changed."""

    chosen: frozenset[str] = frozenset()
    """The roles that the user has given or switched off."""

    flag: str | None = None
    """The user's `--columns`."""

    @property
    def holds_quotes(self) -> bool:
        return "price" not in self.roles

    def unused(self, table: Table) -> list[str]:
        used = {*self.roles.values(), *self.kinds, *self.instrument}
        return [column for column in table.sample.columns if column not in used]

    def advice(self, item: str) -> str:
        """Return the whole `--columns` flag that adds this item."""
        return columns_flag(self.flag, item)


class _Clues:
    """What a table's top says about it."""

    def __init__(self, table: Table, roles: dict[str, str], options: ReadOptions) -> None:
        self.header, self.sample, self.roles = table.header or [], table.sample, roles
        self._exact = {name: str(at) for at, name in reversed(list(enumerate(self.header)))}
        self._plain = {plain(name): column for name, column in self._exact.items()}
        self._numbers = Numbers(options.decimal, table.delimiter, lambda _: None)

    @cached_property
    def filled(self) -> list[str]:
        return [cells.name for cells in self.sample if cells.count()]

    def named(self, *names: str) -> str | None:
        """Return the column of the first of these names. A single letter's case matters."""
        found = (self._plain.get(plain(name)) if name[1:] else self._exact.get(name) for name in names)
        return next(filter(None, found), None)

    def floats(self, *columns: str) -> list[pl.Series]:
        # A doubtful decimal mark is refused when the rows are read.
        with suppress(InputError):
            self._numbers.learn(self.sample[column] for column in columns)
        return [self._numbers.floats(self.sample[column]) for column in columns]

    def in_order(self, feed: Feed, columns: list[str]) -> dict[str, str]:
        return {role: column for role, column in zip(feed.columns, columns, strict=False) if role}


def vendor_layout(name: str, table: Table, roles: dict[str, str], options: ReadOptions) -> Layout | None:
    """Return the layout of the first vendor that fits. `roles` are those that the header suggests."""
    clues = _Clues(table, roles, options)
    if clues.named("is_snapshot") and clues.named("side"):
        raise InputError("these are updates of an order book, not trades")
    if not table.header:
        return _by_file_name(name, clues) or _lobster(clues) or _binance(clues) or _kraken(clues)
    feed = next((feed for feed in FEEDS.values() if feed.is_marked(clues.named)), None)
    if feed is DATABENTO:
        return _databento(clues)
    # A table of clean ticks may have a column more, such as TAQ's exchange, without being that vendor's.
    if feed and (feed.kinds or feed.instrument):
        return _described(feed, clues)
    return _lobster(clues) or _clean(clues) or (_described(feed, clues) if feed else None)


def is_lobster_book(table: Table, options: ReadOptions) -> bool:
    """Whether the rows are only levels of ask, size, bid and size."""
    if table.sample.width % 4 or (table.header and not re.search("ask|sell", table.header[0].lower())):
        return False
    columns = _Clues(table, {}, options).floats(*table.sample.columns[:8])
    ask, _, bid, _ = columns[:4]
    in_order = (ask > bid) & ((ask < 2 * bid) | (ask > 9e9) | (bid < 0))
    return _mostly(in_order) and all(_mostly(cells % 1 == 0) for cells in columns)


def _mostly(holds: pl.Series) -> bool:
    return 0 < 0.75 * holds.len() <= holds.sum()


def _described(feed: Feed, clues: _Clues, roles: Mapping[str, str] | None = None) -> Layout:
    """Find the vendor's fields among the columns."""
    found = dict(clues.roles if roles is None else roles)
    for role, names in feed.fields.items():
        columns = [column for name in names.split() if (column := clues.named(name))]
        if columns:
            found[role] = next((column for column in columns if column in clues.filled), columns[0])
        elif not names:
            found.pop(role, None)
    kinds = {clues.named(name) or found.get(name, ""): codes for name, codes in feed.kinds.items()}
    return Layout(
        feed,
        found,
        feed.price_scale,
        kinds={column: codes for column, codes in kinds.items() if column},
        instrument=tuple(filter(None, map(clues.named, feed.instrument))),
        one_sided_quotes=feed.one_sided_quotes,
    )


def _clean(clues: _Clues) -> Layout | None:
    header = [name.lower() for name in clues.header]
    if not {"symbol", "ts", "price"} <= set(header):
        return None
    return Layout(
        CLEAN, clues.roles | {name: str(header.index(name)) for name in clues.roles if name in header}
    )


def _by_file_name(name: str, clues: _Clues) -> Layout | None:
    """Recognise a vendor whose rows have nothing to tell them by."""
    for feed in FEEDS.values():
        if feed.known_by_name and re.search(feed.file_name or "", name):
            return _described(feed, clues, clues.in_order(feed, clues.sample.columns))
    return None


def _lobster(clues: _Clues) -> Layout | None:
    """Time, type, order, size, price and direction."""
    if clues.header:
        found = {role: clues.roles.get(role) for role in ("symbol", "event", "size", "price")}
        found["time"] = clues.roles.get("time", clues.roles.get("second"))
        found["side"] = clues.named("direction", "tradedirection", "side")
        roles = {role: column for role, column in found.items() if column}
        fits = {"time", "event", "price"} <= roles.keys() and bool(clues.named("orderid", "order", "id"))
    else:
        roles = clues.in_order(LOBSTER, clues.filled)
        fits = len(clues.filled) in (6, 7) and _mostly(clues.floats(roles["side"])[0].abs() == 1)
    if not fits:
        return None
    time, event, price = clues.floats(roles["time"], roles["event"], roles["price"])
    if not _mostly(event.is_between(1, 7) & (event % 1 == 0) & time.is_between(0, 86_400)):
        return None
    layout = _described(LOBSTER, clues, roles)
    return layout if _mostly(price % 1 == 0) else replace(layout, price_scale=1)


def _binance(clues: _Clues) -> Layout | None:
    """Trades have five numbers and aggregates six, the time last; then come one or two booleans."""
    booleans = [word for word in TRUTHS if len(word) > 3]
    texts = (as_text(clues.sample[column]).str.to_lowercase() for column in clues.filled[:9])
    shape = "".join("b" if _mostly(text.is_in(booleans)) else "n" for text in texts)
    if not re.fullmatch("n{5,6}b{1,2}", shape):
        return None
    feed = FEEDS["binance aggregate files" if shape[5] == "n" else "binance files"]
    return _described(feed, clues, clues.in_order(feed, clues.filled))


def _kraken(clues: _Clues) -> Layout | None:
    """Seconds since 1970, a price, and a size that varies more. Newer files go on with the side."""
    feed, columns = FEEDS["kraken"], clues.filled
    if len(columns) < 3 or (columns[3:] and not words(clues.sample[columns[3]]) <= {"b", "s"}):
        return None
    time, price, size = clues.floats(*columns[:3])
    price_moves, size_moves = (each.log().diff().abs().fill_null(0) for each in (price, size))
    is_ask = _mostly((size / price).is_between(1, 1.05))
    is_steady = _mostly((price_moves < 0.05) & ((price_moves <= size_moves) | (size_moves == 0)))
    fits = _mostly(time.is_between(1e9, 4e9) & (price > 0) & size.is_finite()) and is_steady and not is_ask
    return _described(feed, clues, clues.in_order(feed, columns)) if fits else None


def _databento(clues: _Clues) -> Layout:
    layout = _described(DATABENTO, clues)
    roles = dict(layout.roles)
    columns = [roles[role] for role in ("price", "bid", "ask") if role in roles]
    values = pl.concat([pl.Series(dtype=pl.Float64), *clues.floats(*columns)]).drop_nulls()
    is_large = _mostly((values % 1 == 0) & ((values.abs() >= 1e6) | (values == 0)))
    # Its own files are plain throughout, or have decimals in every price.
    texts = [as_text(clues.sample[column]) for column in (*columns, roles["time"])]
    is_plain = all(text.str.contains(r"^-?\d+$").all() for text in texts)
    is_pretty = any(text.str.contains(r"\.\d{9}$").any() for text in texts[:-1])
    # A BBO record is a sample of the book; its price and event time repeat the last trade's.
    types, received = clues.named("rtype"), clues.named("ts_recv")
    if (
        types
        and received
        and {layout.kinds[types].get(each) for each in words(clues.sample[types])} == {Kind.QUOTE}
    ):
        roles = {role: column for role, column in roles.items() if role != "price"} | {"time": received}
    is_fixed_point = (is_plain or is_large) and not is_pretty
    return replace(layout, roles=roles, price_scale=layout.price_scale if is_fixed_point else 1)
