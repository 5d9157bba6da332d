"""Which column plays which role: from the vendor's layout, the header's names and `--columns`."""

from __future__ import annotations

from dataclasses import replace

import polars as pl

from replay.reading.columns import TIME_PARTS, chosen_roles, columns_flag, in_order, plain, roles_by_name
from replay.reading.options import ReadOptions
from replay.reading.tables import Table, words
from replay.reading.vendors import DATABENTO, TABLE, Layout, vendor_layout
from streamfilter.errors import InputError

_SIZES = {"size", "signed_size"}
_SIDES = {"side", "maker_side", "buyer_maker"}


def find_layout(name: str, table: Table, options: ReadOptions, *, quotes: bool) -> Layout:
    """Return the layout of a table of trades or, if it has no price or `quotes` is set, of quotes."""
    chosen = chosen_roles(options.columns, table)
    parts: list[str] = []
    if "symbol" in chosen:
        chosen["symbol"], *parts = chosen["symbol"].split("+")
    layout = Layout(TABLE, {})
    if not in_order(options.columns):
        named = roles_by_name(table, chosen)
        layout = vendor_layout(name, table, named | chosen, options) or Layout(TABLE, named)
    # The user's choice also displaces other ways of giving the same thing.
    displaced = {role for group in (_SIZES, _SIDES) if group & chosen.keys() for role in group}
    found = {role: column for role, column in layout.roles.items() if role not in displaced}
    roles = {role: column for role, column in {**found, **chosen}.items() if column}
    if "time" in chosen:
        roles = {
            role: column for role, column in roles.items() if role in chosen or role not in TIME_PARTS[3:]
        }
    if table.header and not roles.keys() & {"time", "date", "hour", "second"} and "time" not in chosen:
        roles |= _unnamed_time(table)
    if layout.feed is TABLE and table.header:
        guessed = _finer_time(table, roles) | _side_in_words(table, roles)
        roles |= {role: column for role, column in guessed.items() if role not in chosen}
    if quotes and {"bid", "ask"} <= roles.keys() and "price" in roles:
        del roles["price"]
        layout = replace(layout, one_sided_quotes=layout.feed is not DATABENTO)
    layout = replace(
        layout,
        roles=_with_one_clock(roles),
        instrument=tuple(parts) if "symbol" in chosen else layout.instrument,
        chosen=frozenset(chosen),
        flag=options.columns,
    )
    _require_roles(table, layout, ("bid", "ask") if quotes and "event" not in roles else ("price",))
    return layout


def _unnamed_time(table: Table) -> dict[str, str]:
    """Find the time by its values, if only one column has such. A saved index has no name."""
    stamp = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d"
    found = [
        cells.name
        for cells in table.sample
        if cells.dtype == pl.Datetime
        or (cells.dtype == pl.String and cells.str.contains(stamp).sum() > len(cells) / 2)
    ]
    return {"time": found[0]} if len(found) == 1 else {}


def _finer_time(table: Table, roles: dict[str, str]) -> dict[str, str]:
    """Find a column that counts the same instants as the time's whole seconds, in a smaller unit."""
    if "time" not in roles or table.sample[roles["time"]].dtype not in (pl.String, pl.Int64):
        return {}
    seconds = table.sample[roles["time"]].cast(pl.Int64, strict=False)
    if not seconds.count() or not seconds.is_between(10**9, 4 * 10**9).all():
        return {}
    for cells in table.sample.select(pl.col(pl.String, pl.Int64)):
        counts = cells.cast(pl.Int64, strict=False)
        if any((counts // scale).eq_missing(seconds).all() for scale in (10**3, 10**6, 10**9)):
            return {"time": cells.name}
    return {}


def _side_in_words(table: Table, roles: dict[str, str]) -> dict[str, str]:
    """A direction may be a tick's or a resting order's, but then it is not written buy and sell."""
    for cells in table.sample if _SIDES.isdisjoint(roles) else ():
        if plain(table.name(cells.name)) == "direction" and set() < words(cells) <= {"buy", "sell"}:
            return {"side": cells.name}
    return {}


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


def _require_roles(table: Table, layout: Layout, needed: tuple[str, ...]) -> None:
    roles = layout.roles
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
        f"name it with {columns_flag(layout.flag, ','.join(f'{role}=NAME' for role in missing))}"
    )
