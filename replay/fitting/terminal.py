"""The progress bar on stderr, and the closing tables."""

from __future__ import annotations

from rich.console import Console
from rich.progress import TimeElapsedColumn
from rich.text import Text

from replay.console import ProgressDisplay
from replay.fitting import table
from streamfilter.calibration import Fit
from streamfilter.errors import printable
from streamfilter.text_table import text_table

_LOG_SECONDS = 10.0
_SYMBOLS_IN_FULL = 5


def fit_display(quiet: bool) -> ProgressDisplay:
    """Return the display of a fit's stages."""
    return ProgressDisplay("reading", TimeElapsedColumn(), quiet=quiet, log_seconds=_LOG_SECONDS)


def print_tables(console: Console, result: Fit) -> None:
    """Print each symbol's facts and, unless there are many symbols, its parameters."""
    in_full = len(result.symbols) <= _SYMBOLS_IN_FULL
    for symbol, fit in result.symbols.items():
        facts = ", ".join(f"{name} {value}" for name, value in table.facts(fit))
        console.print(
            Text.assemble((f"{printable(symbol)} {result.model}", "bold"), f": {facts}"), soft_wrap=True
        )
        if in_full:
            console.print(text_table(table.headings(fit, result.method), table.rows(fit.parameters)), "")
    if not in_full and result.parameters:
        console.print("\nAcross the symbols; --out and --report have each one's parameters")
        rows = [row[:3] for row in table.rows(result.parameters)]
        console.print(text_table(["parameter", "mean", "spread"], rows), "")
