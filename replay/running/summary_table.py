"""The table that closes a replay."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from replay import scores
from replay.running.reject_log import Ledger
from streamfilter.errors import printable

_SYMBOLS_IN_FULL = 5
_SYMBOLS_IN_BRIEF = 20


def print_closing(console: Console, symbols: dict[str, Any], ledger: Ledger) -> None:
    """Print the scores of these symbols' summaries, and what was dropped."""
    if len(symbols) <= _SYMBOLS_IN_FULL:
        for name, symbol in symbols.items():
            _print_symbol(console, name, symbol)
    else:
        busiest = scores.busiest_first(symbols)[:_SYMBOLS_IN_BRIEF]
        console.print()
        console.print(
            _table(scores.SYMBOL_HEADINGS, (scores.symbol_row(name, symbols[name]) for name in busiest))
        )
        console.print(
            f"{len(busiest)} of {len(symbols):,} symbols; --summary has every model and Bayes factor"
        )
    rejected = ledger.rejected.total()
    share = f" ({rejected / ledger.read:.2%})" if rejected else ""
    console.print(
        f"\n{ledger.read:,} trades read, {ledger.accepted:,} accepted, {rejected:,} rejected{share}"
    )
    for reason, count in ledger.rejected.most_common():
        first = ledger.first_example(reason)
        line = f"  {count:,} {reason}, first at {first.file}:{first.line}: {first.detail}"
        console.print(printable(line), soft_wrap=True)
    if ledger.fault_counts:
        console.print(f"{ledger.fault_counts.total():,} model fault(s); --summary lists them")


def _print_symbol(console: Console, name: str, symbol: dict[str, Any]) -> None:
    facts = f": {symbol['trades']:,} trades, tick size {scores.tick_text(symbol['tick_size'])}"
    console.print()
    console.print(Text.assemble((printable(name), "bold"), facts), soft_wrap=True)
    if not symbol["models"]:
        console.print(
            "Too few distinct prices to be sure of the tick size, so no model ran; give --tick-size."
        )
        return
    console.print(_table(scores.SCORE_HEADINGS, scores.score_rows(symbol)))
    if factors := scores.factor_rows(symbol):
        console.print(_table(("pair", "log Bayes factor", "favours", "evidence"), factors))


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=None, header_style="dim", pad_edge=False, collapse_padding=True, padding=(0, 1, 0, 1))
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="right" if place else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table
