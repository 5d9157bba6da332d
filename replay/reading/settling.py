"""What depends on all the sources together: which files they are, and how their rows become ticks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from replay.reading.assembly import Matching, Recipe
from replay.reading.chunks import BOOK, TICK_SCHEMA
from replay.reading.first_pass import FirstPass
from replay.reading.options import ReadOptions
from replay.reading.sources import find_paths
from replay.reading.time.dates import date_in_name
from replay.reading.time.zones import SECOND
from replay.storage import locate, without_secrets
from streamfilter.errors import InputError, printable


class Inputs(NamedTuple):
    """The files, and the options as they apply to these."""

    trades: list[str]
    quotes: list[str]
    options: ReadOptions


def find_inputs(sources: Sequence[str], options: ReadOptions, note: Callable[[str], None]) -> Inputs:
    if not sources:
        raise InputError("name at least one file of trades")
    # The quotes among a file's trades are used anyway, so naming it for both changes nothing.
    if options.quotes and [locate(each).resolve() for each in sources] == [locate(options.quotes).resolve()]:
        options = replace(options, quotes=None)
    quotes = find_paths([options.quotes], note) if options.quotes else []
    taken = {locate(path).resolve() for path in quotes}
    trades = [path for path in find_paths(sources, note) if locate(path).resolve() not in taken]
    # One date cannot be meant for files whose names have several.
    if options.date and len({date_in_name(locate(path).name) for path in trades} - {None}) > 1:
        note("the files' names have different dates, which are used instead of --date")
        options = replace(options, date=None)
    return Inputs(trades, quotes, options)


def settle(
    found: FirstPass, sources: Sequence[str], options: ReadOptions, note: Callable[[str], None]
) -> Recipe:
    """Return the recipe for the rows that were found, or say why there are no trades."""
    found.selection.settle(note)
    if not found.trades.rows:
        why = _why_no_trades(found, [without_secrets(each) for each in sources], options)
        raise InputError(printable(why))
    matching = None
    if found.quotes.rows:
        fields = [field for field in BOOK if field in found.quotes.schema]
        lag = round(options.quote_lag * SECOND)
        matching = Matching(fields, lag, _matches_by_symbol(found), keep_own=not found.has_quote_tables)
    signs = bool(matching) if options.sign is None else options.sign
    if signs:
        note("trades without a side get one by the Lee-Ready rule; --no-sign leaves them without")
    added = {name for name, wanted in (("side", signs), ("tick_size", options.tick_size)) if wanted}
    new_name = None if found.selection.is_settled else options.symbol
    return Recipe(_schema(found, matching, added), matching, signs, new_name, options.tick_size)


def _why_no_trades(found: FirstPass, sources: list[str], options: ReadOptions) -> str:
    flags = {
        "--from": options.start,
        "--to": options.end,
        "--hours": options.hours,
        "--symbols": options.symbols,
    }
    within = ", ".join(f"{flag} {value}" for flag, value in flags.items() if value)
    why = f"; {found.left_out}" if found.left_out else ""
    if found.quotes.rows and not (within and found.files):
        return f"{sources[0]} has quotes but no trades{why or '; pass those too, or --columns price=NAME'}"
    return f"no trades in {', '.join(sources)[:200]}{' within ' if within else ''}{within}{why}"


def _matches_by_symbol(found: FirstPass) -> bool:
    trades, quotes = found.trades, found.quotes
    one_each = len(trades.symbols) == len(quotes.symbols) == 1
    if not quotes.symbols or (one_each and not (trades.names_symbols and quotes.names_symbols)):
        return False
    if quotes.symbols.isdisjoint(trades.symbols | found.selection.named):
        raise InputError(
            printable(
                f"the quotes are of {', '.join(sorted(quotes.symbols)[:5])} and the trades of "
                f"{', '.join(sorted(trades.symbols)[:5])}; they must share a symbol"
            )
        )
    return True


def _schema(found: FirstPass, matching: Matching | None, added: set[str]) -> dict[str, pl.DataType]:
    fields = set(found.trades.schema) | added
    if matching:
        fields = (fields if matching.keep_own else fields.difference(BOOK)).union(matching.fields)
    return {name: found.trades.schema.get(name, kind) for name, kind in TICK_SCHEMA.items() if name in fields}
