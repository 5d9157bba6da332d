"""The columns that hold words and codes: sides, ids, sale conditions, corrections and kinds of event."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import polars as pl

from replay.reading.columns import plain
from replay.reading.numbers import ABSENT
from replay.reading.tables import Table, as_text, mapped, words
from replay.reading.vendors import CLEAN, TRUTHS, Layout

# TAQ's correction codes for a cancelled trade and for the record of a correction.
_CANCELLED, _CORRECTION_RECORD, _UNREADABLE = 8, 12, -1
_SIDES = dict.fromkeys(("buy", "b", "buyer", "bought", "1"), "buy")
_SIDES |= dict.fromkeys(("sell", "s", "seller", "sold", "-1"), "sell")
_TWO_FACED = {"a", "bid", "ask", "2"}
_NO_SIDE = {*ABSENT, "0", "n", "u", "unknown", "noaggressor"}
_QUOTE_EVENT = re.compile(r"quote|q$|(best.?)?(bid|ask|offer)|book|depth|heartbeat")
_TRADE_EVENT = re.compile(r"trade|t$|last|match|exec|fill")


def without_doubtful(layout: Layout, table: Table, chosen: set[str], note: Callable[[str], None]) -> Layout:
    """Drop the roles of columns whose values do not bear out their names."""
    roles = dict(layout.roles)
    doubts = {}
    # Bid and ask, 0 and 1, or 1 and 2 mean opposite things in different feeds.
    if "side" in roles and not layout.sides:
        used = {_code(word) for word in words(table.sample[roles["side"]])}
        if used.isdisjoint({"buy", "sell"}) and (used & _TWO_FACED or used == {"0", "1"}):
            doubts["side"] = "its values do not say who was the aggressor"
    if "condition" in roles.keys() - chosen and layout.kind != CLEAN:
        codes = as_text(table.sample[roles["condition"]]).str.contains(r"^'?[A-Za-z0-9@* ]{0,4}$")
        if codes.sum() < 0.9 * codes.count():
            doubts["condition"] = "its values are not TAQ's sale conditions"
    if "symbol" in roles and layout.kind != CLEAN and not words(table.sample[roles["symbol"]]):
        doubts["symbol"] = "it is blank"
    if "id" in roles and "id" not in chosen and _is_not_an_id(table.sample, layout):
        doubts["id"] = "different trades share its values, so it is not a trade id"
    elif "id" in roles.keys() - chosen and layout.kind != CLEAN and _has_several_venues(table):
        doubts["id"] = "each exchange numbers its trades apart, so it is not unique"
    for role, why in doubts.items():
        note(f"left out {table.label(roles.pop(role))}: {why}")
    return replace(layout, roles=roles)


def _has_several_venues(table: Table) -> bool:
    venues = [
        at for at, name in enumerate(table.header or ()) if plain(name) in ("exchange", "venue", "ex", "mic")
    ]
    return any(len(words(table.sample.to_series(at))) > 1 for at in venues)


def _is_not_an_id(sample: pl.DataFrame, layout: Layout) -> bool:
    """Whether more than the odd id stands on rows that are not copies of each other."""
    roles = layout.roles
    ids = as_text(sample[roles["id"]])
    if ids.str.contains(r"^\d[.,]\d{1,5}E\+\d+$").any():
        return True  # rounded by a spreadsheet
    if layout.kind == CLEAN or layout.kind.startswith("Binance"):
        return False
    # A cancellation carries the id of the trade that it cancels.
    if (codes := corrections(sample, layout)) is not None:
        sample = sample.filter(codes.fill_null(0) == 0)
    key = [roles[role] for role in ("id", "symbol", "date") if role in roles]
    trade = [roles[role] for role in ("time", "price", "size") if role in roles]
    distinct = sample.drop_nulls(roles["id"]).select(dict.fromkeys(key + trade).keys()).unique()
    return distinct.height - distinct.n_unique(key) > distinct.height // 200


def is_trade(events: pl.Series, layout: Layout) -> pl.Series:
    """Whether each row speaks of a trade. A row whose event is blank is given the benefit of the doubt."""
    if layout.trade_events:
        trades = mapped(events, lambda word: _code(word) in layout.trade_events, pl.Boolean())
    else:
        kinds = words(events)
        # Some exchanges call a trade's side its type, and write bid or ask there.
        mixed = any(_TRADE_EVENT.match(word) or word.startswith("quote") for word in kinds)
        trades = mapped(events, lambda word: not (mixed and _QUOTE_EVENT.match(word.lower())), pl.Boolean())
    return trades.fill_null(True)


def sides(cells: pl.DataFrame, layout: Layout, note: Callable[[str], None]) -> pl.Series | None:
    def side(word: str) -> str | None:
        meaning = (layout.sides or _SIDES).get(_code(word))
        if meaning is None and _code(word) not in _NO_SIDE and word.lower() != "side":
            note("some sides are neither buy nor sell, and were left blank")
        return meaning

    def other_side(word: str) -> str | None:
        return {True: "sell", False: "buy", None: None}[TRUTHS.get(_code(word))]

    if "side" in layout.roles:
        column = cells[layout.roles["side"]]
        tidy = (
            column.dtype == pl.String and not layout.sides and ((column == "buy") | (column == "sell")).all()
        )
        return column if tidy else mapped(column, side, pl.String())
    if "buyer_maker" in layout.roles:
        return mapped(cells[layout.roles["buyer_maker"]], other_side, pl.String())
    return None


def corrections(cells: pl.DataFrame, layout: Layout) -> pl.Series | None:
    """Return TAQ's code for whatever marks a row as a cancellation or a correction."""
    meanings: dict[str, Callable[[str], int | None]] = {
        "cancelled": lambda word: _CANCELLED if TRUTHS.get(_code(word)) else None,
        "event": _correction_of_event,
        "correction": _correction_code,
    }
    found = [
        mapped(cells[layout.roles[role]], meaning, pl.Int64())
        for role, meaning in meanings.items()
        if role in layout.roles
    ]
    return pl.select(pl.coalesce(map(pl.lit, found))).to_series() if found else None


def ids(column: pl.Series) -> pl.Series:
    """Return whole numbers if every id is one, else text."""
    whole = column.cast(pl.Int64, strict=False)
    bare = column.dtype.is_integer() or column.str.contains("^(0|[1-9][0-9]*)$").all()
    return (
        whole if bare and whole.count() == column.count() and (whole >= 0).all() else column.cast(pl.String)
    )


def without_number_format(ids: pl.Series) -> pl.Series:
    """Undo 1234.0 and 1,234, which are what pandas and spreadsheets make of an id."""
    if not ids.str.contains(r"^(\d+|\d{1,3}([,.'\s]\d{3})+)([.,]00?)?$").all():
        return ids
    return ids.str.replace_all(r"[.,]00?$|\D", "")


def _correction_of_event(word: str) -> int | None:
    if re.search("cancel|bust|break|broken|delet|void", word.lower()):
        return _CANCELLED
    return _CORRECTION_RECORD if re.search("correct|amend", word.lower()) else None


def _correction_code(word: str) -> int | None:
    code = _code(word)
    if re.fullmatch(r"-?[0-9]{1,9}", code):
        return int(code)
    return None if code in ABSENT or TRUTHS.get(code) is False else _UNREADABLE


def _code(word: str) -> str:
    """Undo what a spreadsheet does to a small whole number."""
    return re.sub(r"^'?\+|^'|(?<=\d)[.,]0+$", "", word.lower().replace("−", "-"))
