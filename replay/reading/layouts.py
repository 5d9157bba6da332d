"""Which column plays which role: from the vendor's layout, the header's names and `--columns`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from replay.reading.columns import TIME_PARTS, chosen_roles, roles_by_name
from replay.reading.options import ReadOptions
from replay.reading.tables import Table
from replay.reading.vendors import Layout, vendor_layout
from streamfilter.errors import InputError


def find_layout(table: Table, options: ReadOptions, *, quotes: bool) -> Layout:
    """Return the layout of a table of trades or, if it has no price or `quotes` is set, of quotes."""
    chosen = chosen_roles(options.columns, table.header, table.sample.width)
    in_order = bool(options.columns) and "=" not in (options.columns or "")
    named = {} if in_order else roles_by_name(table.header or [], chosen)
    layout = (None if in_order else vendor_layout(table, named | chosen, options)) or Layout("a table", named)
    roles = {role: column for role, column in {**layout.roles, **chosen}.items() if column}
    if "time" in chosen:
        roles = {
            role: column for role, column in roles.items() if role in chosen or role not in TIME_PARTS[3:]
        }
    if table.header and not roles.keys() & {"time", "date", "hour", "second"} and "time" not in chosen:
        roles |= _unnamed_time(table)
    if quotes and {"bid", "ask"} <= roles.keys():
        roles.pop("price", None)
    layout = replace(layout, roles=_with_one_clock(roles))
    _require_roles(table, layout.roles, ("bid", "ask") if quotes else ("price",))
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
