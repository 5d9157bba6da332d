"""The table that closes a replay."""

from __future__ import annotations

from functools import partial
from typing import Any

from rich.console import Console
from rich.text import Text

from replay import scores
from replay.running.reject_log import RejectLog
from streamfilter.errors import printable
from streamfilter.text_table import text_table

_SYMBOLS_IN_FULL = 5
_SYMBOLS_IN_BRIEF = 20
_table = partial(text_table, compact=True)


def print_summary(console: Console, symbols: dict[str, Any], reject_log: RejectLog) -> None:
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
    rejected = reject_log.rejected.total()
    share = f" ({rejected / reject_log.read:.2%})" if rejected else ""
    console.print(
        f"\n{reject_log.read:,} trades read, {reject_log.accepted:,} accepted, {rejected:,} rejected{share}"
    )
    for reason, count in reject_log.rejected.most_common():
        first = reject_log.first_example(reason)
        line = f"  {count:,} {reason}, first at {first.file}:{first.line}: {first.detail}"
        console.print(printable(line), soft_wrap=True)
    if reject_log.fault_counts:
        console.print(f"{reject_log.fault_counts.total():,} model fault(s); --summary lists them")


def _print_symbol(console: Console, name: str, symbol: dict[str, Any]) -> None:
    facts = f": {symbol['trades']:,} trades, tick size {scores.tick_text(symbol['tick_size'])}"
    if symbol.get("frozen"):
        facts += f"; frozen for the {symbol['scores']['forecasts']:,} that are scored"
    console.print()
    console.print(Text.assemble((printable(name), "bold"), facts), soft_wrap=True)
    if not symbol["models"]:
        console.print(
            "Too few distinct prices to be sure of the tick size, so no model ran; give --tick-size."
        )
        return
    console.print(_table(scores.SCORE_HEADINGS, scores.score_rows(symbol)))
    if bars := scores.bar_rows(symbol):
        console.print(_table(scores.BAR_HEADINGS, bars))
    if pairs := scores.pair_rows(symbol):
        console.print(_table(scores.PAIR_HEADINGS, pairs))
        console.print(Text("\n".join(scores.pair_notes(symbol)), "dim"))
