"""Recognising a vendor's layout from a table's header and first rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import polars as pl

from replay.reading.columns import TIME_PARTS, chosen_roles, plain, roles_by_name
from replay.reading.options import ReadOptions, TimeUnit
from replay.reading.tables import Table, as_text, words
from streamfilter.errors import InputError

LOBSTER, DATABENTO, CLEAN = "LOBSTER messages", "Databento", "clean ticks"
TRUTHS = {"true": True, "t": True, "1": True, "yes": True, "y": True, "wahr": True, "vrai": True}
TRUTHS |= {"false": False, "f": False, "0": False, "no": False, "n": False, "falsch": False, "faux": False}
_NEW_YORK = "America/New_York"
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


def find_layout(table: Table, options: ReadOptions, *, quotes: bool) -> Layout:
    """Return the layout of a table of trades or, if it has no price or `quotes` is set, of quotes."""
    chosen = chosen_roles(options.columns, table.header, table.sample.width)
    in_order = bool(options.columns) and "=" not in (options.columns or "")
    named = {} if in_order else roles_by_name(table.header or [], chosen)
    vendors = (vendor(table, named | chosen) for vendor in (() if in_order else _VENDORS))
    layout = next(filter(None, vendors), Layout("a table", named))
    roles = {role: column for role, column in {**layout.roles, **chosen}.items() if column}
    if "time" in chosen:
        roles = {
            role: column for role, column in roles.items() if role in chosen or role not in TIME_PARTS[3:]
        }
    if quotes and {"bid", "ask"} <= roles.keys():
        roles.pop("price", None)
    layout = replace(layout, roles=_with_one_clock(roles))
    _require_roles(table, layout.roles, ("bid", "ask") if quotes else ("price",))
    return layout


def is_lobster_book(table: Table) -> bool:
    """Whether the rows are only levels of ask, size, bid and size."""
    if table.sample.width % 4 or (table.header and not re.search("ask|sell", table.header[0].lower())):
        return False
    columns = [_floats(cells) for cells in table.sample[:, :8]]
    whole = all(_mostly(cells % 1 == 0) for cells in columns)
    ask, _, bid, _ = columns[:4]
    return whole and _mostly((ask > bid) & ((ask < 2 * bid) | (ask > 9e9) | (bid < 0)))


def _with_one_clock(roles: dict[str, str]) -> dict[str, str]:
    """Settle which of the columns that speak of time make up the time of a trade."""
    if "day" in roles and "date" in roles:
        del roles["day"]
    if "time" not in roles and not {"hour", "minute"} <= roles.keys():
        whole = next((role for role in (*TIME_PARTS[5:], "date") if role in roles), None)
        if whole:
            roles["time"] = roles.pop(whole)
    unused = ("hour", "minute", "second") if "time" in roles else ()
    return {role: column for role, column in roles.items() if role not in unused}


def _require_roles(table: Table, roles: Mapping[str, str], needed: tuple[str, ...]) -> None:
    has_values = set(needed) <= roles.keys() or {"bid", "ask"} <= roles.keys()
    has_time = "time" in roles or {"hour", "minute"} <= roles.keys()
    if has_values and has_time:
        return
    if table.header is None:
        first = " | ".join(cell or "" for cell in table.sample.row(0)) if table.sample.height else ""
        raise InputError(
            f"no header and no known layout (the first row is {first[:80]!r}); say what its "
            f"{table.sample.width} columns hold, as in --columns date,time,price,size, with - for one to skip"
        )
    missing = ([] if has_time else ["time"]) + ([] if has_values else list(needed))
    raise InputError(
        f"no column for the {' or the '.join(missing)} among {', '.join(table.header)[:200]}; "
        f"name it with --columns {','.join(f'{role}=NAME' for role in missing)}"
    )


def _floats(cells: pl.Series) -> pl.Series:
    """Return rough values, good enough to recognise a layout."""
    text = as_text(cells).str.replace_all(r"[\s'’]|[.,](\d{3})([.,])", "${1}${2}")
    return text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _mostly(holds: pl.Series) -> bool:
    return 0 < 0.75 * holds.len() <= holds.sum()


def _names(table: Table) -> dict[str, str]:
    return {plain(name): str(at) for at, name in reversed(list(enumerate(table.header or ())))}


def _filled(table: Table) -> list[pl.Series]:
    return [cells for cells in table.sample if cells.null_count() < cells.len()]


def _clean(table: Table, roles: dict[str, str]) -> Layout | None:
    header = [name.lower() for name in table.header or ()]
    if not {"symbol", "ts", "price"} <= set(header):
        return None
    return Layout(CLEAN, roles | {name: str(header.index(name)) for name in roles if name in header})


def _lobster(table: Table, roles: dict[str, str]) -> Layout | None:
    """Time, type, order, size, price and direction. Types 4 and 5 are executions of a resting order."""
    names = _names(table)
    if table.header:
        order = next((names[each] for each in ("orderid", "order", "id") if each in names), None)
        direction = next(
            (names[each] for each in ("direction", "tradedirection", "side") if each in names), None
        )
        found = [roles.get("time", roles.get("second")), roles.get("event"), order]
        found += [roles.get("size"), roles.get("price"), direction]
        columns = [each for each in found if each]
    else:
        columns = [cells.name for cells in _filled(table)]
    if len(columns) not in (6, 7):
        return None
    time, event, _, _, price, side = (_floats(table.sample[column]) for column in columns[:6])
    is_message = event.is_between(1, 7) & (event % 1 == 0) & (side.abs() == 1) & time.is_between(0, 86_400)
    if not _mostly(is_message):
        return None
    return Layout(
        LOBSTER,
        {role: columns[at] for role, at in {"time": 0, "event": 1, "size": 3, "price": 4, "side": 5}.items()}
        | ({"symbol": roles["symbol"]} if "symbol" in roles else {}),
        zone=_NEW_YORK,
        time_unit="s",
        price_scale=10_000 if _mostly(price % 1 == 0) else 1,
        sides={"1": "sell", "-1": "buy"},
        trade_events=frozenset("45"),
        symbol_in_name=r"^([^_]+)_\d{4}-\d\d-\d\d_",
    )


def _binance(table: Table, roles: dict[str, str]) -> Layout | None:
    """Trades have five numbers and aggregates six, the time last; then come one or two booleans."""
    kind, in_name = "Binance trades", r"^([A-Z0-9_]+)-(?:aggT|t)rades\b"
    if table.header and {"p", "q", "T", "m"} <= set(table.header):
        letters = {"p": "price", "q": "size", "T": "time", "m": "buyer_maker", "s": "symbol"}
        letters["t" if "t" in table.header else "a"] = "id"
        found = {letters[name]: str(at) for at, name in enumerate(table.header) if name in letters}
        return Layout(kind, found, symbol_in_name=in_name)
    if table.header:
        return Layout(kind, roles, symbol_in_name=in_name) if "buyer_maker" in roles else None
    columns = _filled(table)
    booleans = [word for word in TRUTHS if len(word) > 3]
    shape = "".join(
        "b" if _mostly(as_text(each).str.to_lowercase().is_in(booleans)) else "n" for each in columns
    )
    if not re.fullmatch("n{5,6}b{1,2}", shape):
        return None
    time = shape.index("b") - 1
    places = {"id": 0, "price": 1, "size": 2, "time": time, "buyer_maker": time + 1}
    found = {role: columns[at].name for role, at in places.items()}
    return Layout("Binance aggTrades" if time == 5 else kind, found, symbol_in_name=in_name)


def _databento(table: Table, roles: dict[str, str]) -> Layout | None:
    names = _names(table)
    if "tsevent" not in names or not {"rtype", "publisherid"} & names.keys():
        return None
    roles = {**roles, "time": names["tsevent"]}
    if "instrumentid" in names and not ("symbol" in roles and words(table.sample[roles["symbol"]])):
        roles["symbol"] = names["instrumentid"]
    prices = [_floats(table.sample[roles[role]]) for role in ("price", "bid", "ask") if role in roles]
    values = pl.concat([pl.Series(dtype=pl.Float64), *prices]).drop_nulls().drop_nans()
    fixed_point = (values % 1 == 0).all() and _mostly((values.abs() >= 1e6) | (values == 0))
    if (
        "event" not in roles
        and "bid" in roles
        and "rtype" in names
        and _is_sampled(table.sample[names["rtype"]])
    ):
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


def _is_sampled(record_types: pl.Series) -> bool:
    """Whether these are BBO records, whose price repeats the last trade's every second or minute."""
    return bool(words(record_types) & {"192", "193", "195", "196"})


def _tardis(table: Table, roles: dict[str, str]) -> Layout | None:
    names = _names(table)
    if "issnapshot" in names:
        raise InputError("these are updates of an order book, not trades")
    return Layout("Tardis", roles) if {"exchange", "timestamp", "localtimestamp"} <= names.keys() else None


def _taq(table: Table, roles: dict[str, str]) -> Layout | None:
    """WRDS exports of the monthly and the daily product, and NYSE's own Daily TAQ files."""
    names = _names(table).keys()
    if not (names & _TAQ_NAMES or ("ex" in names and names & {"symbol", "cond", "corr", "ofr"})):
        return None
    # A TAQ trade id is unique only within one exchange.
    roles = {role: column for role, column in roles.items() if role not in ("id", "event")}
    daily = bool(names & {"tradecorrectionindicator", "quotecondition"})
    return Layout(
        "Daily TAQ" if daily else "TAQ", roles, zone=_NEW_YORK, time_unit="hhmmss" if daily else None
    )


_VENDORS: tuple[Callable[[Table, dict[str, str]], Layout | None], ...] = (
    *(_databento, _tardis, _lobster),
    *(_clean, _binance, _taq),
)
