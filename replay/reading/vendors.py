"""Recognising a vendor's layout from a table's header and first rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from replay.reading.columns import plain
from replay.reading.numbers import Numbers
from replay.reading.options import ReadOptions, TimeUnit
from replay.reading.tables import Table, as_text, words
from streamfilter.errors import InputError

LOBSTER, DATABENTO, CLEAN = "LOBSTER messages", "Databento", "clean ticks"
TRUTHS = {"true": True, "t": True, "1": True, "yes": True, "y": True, "wahr": True, "vrai": True}
TRUTHS |= {"false": False, "f": False, "0": False, "no": False, "n": False, "falsch": False, "faux": False}
_NEW_YORK = "America/New_York"
_BBO_RECORD_TYPES = {"192", "193", "195", "196"}
_TAQ_NAMES = {"symroot", "timem", "trscond", "trcorr", "g127", "tradecorrectionindicator", "quotecondition"}


@dataclass(frozen=True)
class Layout:
    """Which column plays which role, and what the vendor's documentation says of them."""

    kind: str
    roles: Mapping[str, str]
    zone: str | None = None
    time_unit: TimeUnit | None = None
    price_scale: float = 1
    sides: Mapping[str, str] = field(default_factory=dict)
    trade_events: frozenset[str] = frozenset()
    no_price: float | None = None
    """Prices of this size or more stand for an empty side of the book."""
    symbol_in_name: str | None = None
    """A pattern whose group is the symbol in the vendor's file names."""

    @property
    def holds_quotes(self) -> bool:
        return "price" not in self.roles


class _Clues:
    """What a table's top says about it."""

    def __init__(self, table: Table, roles: dict[str, str], options: ReadOptions) -> None:
        self.header, self.sample, self.roles = table.header or [], table.sample, roles
        self.names = {plain(name): str(at) for at, name in reversed(list(enumerate(self.header)))}
        self._numbers = Numbers(options.decimal, table.delimiter, lambda _: None)

    @cached_property
    def filled(self) -> list[str]:
        return [cells.name for cells in self.sample if cells.count()]

    def named(self, *names: str) -> str | None:
        return next((self.names[name] for name in names if name in self.names), None)

    def floats(self, *columns: str) -> list[pl.Series]:
        # A doubtful decimal mark is refused when the rows are read.
        with suppress(InputError):
            self._numbers.learn(self.sample[column] for column in columns)
        return [self._numbers.floats(self.sample[column]) for column in columns]


def vendor_layout(table: Table, roles: dict[str, str], options: ReadOptions) -> Layout | None:
    """Return the layout of the first vendor that fits. `roles` are those that the header suggests."""
    clues = _Clues(table, roles, options)
    layouts = (vendor(clues) for vendor in (_databento, _tardis, _lobster, _clean, _binance, _taq))
    return next(filter(None, layouts), None)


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


def _clean(clues: _Clues) -> Layout | None:
    header = [name.lower() for name in clues.header]
    if not {"symbol", "ts", "price"} <= set(header):
        return None
    return Layout(
        CLEAN, clues.roles | {name: str(header.index(name)) for name in clues.roles if name in header}
    )


def _lobster(clues: _Clues) -> Layout | None:
    """Time, type, order, size, price and direction. Types 4 and 5 are executions of a resting order."""
    if clues.header:
        found = {role: clues.roles.get(role) for role in ("symbol", "event", "size", "price")}
        found["time"] = clues.roles.get("time", clues.roles.get("second"))
        found["side"] = clues.named("direction", "tradedirection", "side")
        roles = {role: column for role, column in found.items() if column}
        fits = {"time", "event", "price"} <= roles.keys() and clues.named(
            "orderid", "order", "id"
        ) is not None
    else:
        roles = dict(zip(("time", "event", "id", "size", "price", "side"), clues.filled, strict=False))
        fits = len(clues.filled) in (6, 7) and _mostly(clues.floats(roles["side"])[0].abs() == 1)
        roles.pop("id", None)
    if not fits:
        return None
    time, event, price = clues.floats(roles["time"], roles["event"], roles["price"])
    if not _mostly(event.is_between(1, 7) & (event % 1 == 0) & time.is_between(0, 86_400)):
        return None
    return Layout(
        LOBSTER,
        roles,
        zone=_NEW_YORK,
        time_unit="s",
        price_scale=10_000 if _mostly(price % 1 == 0) else 1,
        sides={"1": "sell", "-1": "buy"},
        trade_events=frozenset("45"),
        symbol_in_name=r"^([^_]+)_\d{4}-\d\d-\d\d_",
    )


def _binance(clues: _Clues) -> Layout | None:
    """Trades have five numbers and aggregates six, the time last; then come one or two booleans."""
    kind, in_name = "Binance trades", r"^([A-Z0-9_]+)-(?:aggT|t)rades\b"
    if {"p", "q", "T", "m"} <= set(clues.header):
        letters = {"p": "price", "q": "size", "T": "time", "m": "buyer_maker", "s": "symbol"}
        letters["t" if "t" in clues.header else "a"] = "id"
        roles = {letters[name]: str(at) for at, name in enumerate(clues.header) if name in letters}
        return Layout(kind, roles, symbol_in_name=in_name)
    if clues.header:
        return Layout(kind, clues.roles, symbol_in_name=in_name) if "buyer_maker" in clues.roles else None
    booleans = [word for word in TRUTHS if len(word) > 3]
    texts = (as_text(clues.sample[column]).str.to_lowercase() for column in clues.filled[:9])
    shape = "".join("b" if _mostly(text.is_in(booleans)) else "n" for text in texts)
    if not re.fullmatch("n{5,6}b{1,2}", shape):
        return None
    time = shape.index("b") - 1
    places = {"id": 0, "price": 1, "size": 2, "time": time, "buyer_maker": time + 1}
    roles = {role: clues.filled[at] for role, at in places.items()}
    return Layout("Binance aggTrades" if time == 5 else kind, roles, symbol_in_name=in_name)


def _databento(clues: _Clues) -> Layout | None:
    names = clues.names
    if "tsevent" not in names or not clues.named("rtype", "publisherid"):
        return None
    roles = {**clues.roles, "time": names["tsevent"]}
    if "instrumentid" in names and roles.get("symbol") not in clues.filled:
        roles["symbol"] = names["instrumentid"]
    prices = clues.floats(*(roles[role] for role in ("price", "bid", "ask") if role in roles))
    values = pl.concat([pl.Series(dtype=pl.Float64), *prices]).drop_nulls()
    fixed_point = _mostly((values % 1 == 0) & ((values.abs() >= 1e6) | (values == 0)))
    # A BBO record is a sample of the book; its price and event time repeat the last trade's.
    if {"rtype", "tsrecv"} <= names.keys() and words(clues.sample[names["rtype"]]) & _BBO_RECORD_TYPES:
        roles = {role: column for role, column in roles.items() if role != "price"} | {
            "time": names["tsrecv"]
        }
    return Layout(
        DATABENTO,
        roles,
        price_scale=1e9 if fixed_point else 1,
        sides={"b": "buy", "a": "sell"},
        trade_events=frozenset("t"),
        no_price=9e18,
    )


def _tardis(clues: _Clues) -> Layout | None:
    if "issnapshot" in clues.names:
        raise InputError("these are updates of an order book, not trades")
    fits = {"exchange", "timestamp", "localtimestamp"} <= clues.names.keys()
    return Layout("Tardis", clues.roles) if fits else None


def _taq(clues: _Clues) -> Layout | None:
    """WRDS exports of the monthly and the daily product, and NYSE's own Daily TAQ files."""
    if not (
        clues.named(*_TAQ_NAMES) or ("ex" in clues.names and clues.named("symbol", "cond", "corr", "ofr"))
    ):
        return None
    # A TAQ trade id is unique only within one exchange.
    roles = {role: column for role, column in clues.roles.items() if role not in ("id", "event")}
    if clues.named("tradecorrectionindicator", "quotecondition"):
        return Layout("Daily TAQ", roles, zone=_NEW_YORK, time_unit="hhmmss")
    return Layout("TAQ", roles, zone=_NEW_YORK)
