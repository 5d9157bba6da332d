"""The progress bar on stderr, and the closing tables."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

from replay.fitting import table
from replay.running.terminal import plain_console
from streamfilter.calibration import Fit
from streamfilter.errors import printable

_LOG_SECONDS = 10.0
_SYMBOLS_IN_FULL = 5


class Display:
    """A moving bar on a terminal, and a line now and then anywhere else."""

    def __init__(self, quiet: bool) -> None:
        self._console, self._quiet = plain_console(stderr=True), quiet
        self._bar = Progress(
            *(
                TextColumn("{task.description}", markup=False),
                BarColumn(),
                TaskProgressColumn(),
                TimeElapsedColumn(),
            ),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._stage, self._logged_at = "reading", time.monotonic()
        self._task = self._bar.add_task(self._stage, total=None)

    def say(self, line: str) -> None:
        self._console.print(printable(line), soft_wrap=True)

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        if self._quiet or not self._console.is_interactive:
            yield
        else:
            with self._bar:
                yield

    def advance(self, stage: str, share: float | None) -> None:
        if self._quiet:
            return
        if not self._console.is_interactive:
            if time.monotonic() - self._logged_at > _LOG_SECONDS:
                self._logged_at = time.monotonic()
                self.say(stage if share is None else f"{stage} {share:.0%}")
        elif stage != self._stage:
            self._bar.remove_task(self._task)
            self._stage, self._task = (
                stage,
                self._bar.add_task(printable(stage), total=None if share is None else 1),
            )
        elif share is not None:
            self._bar.update(self._task, completed=share)


def print_tables(console: Console, result: Fit) -> None:
    """Print each symbol's facts and, unless there are many symbols, its parameters."""
    in_full = len(result.symbols) <= _SYMBOLS_IN_FULL
    for symbol, fit in result.symbols.items():
        facts = ", ".join(f"{name} {value}" for name, value in table.facts(fit))
        console.print(
            Text.assemble((f"{printable(symbol)} {result.model}", "bold"), f": {facts}"), soft_wrap=True
        )
        if in_full:
            _print_rows(console, table.headings(fit, result.method), table.rows(fit.parameters))
    if not in_full and result.parameters:
        console.print("\nAcross the symbols; --out and --report have each one's parameters")
        rows = [row[:3] for row in table.rows(result.parameters)]
        _print_rows(console, ["parameter", "mean", "spread"], rows)


def _print_rows(console: Console, headings: list[str], rows: list[list[str]]) -> None:
    columns = [
        Column(each, justify="right" if place else "left", overflow="fold")
        for place, each in enumerate(headings)
    ]
    grid = Table(*columns, box=None, header_style="dim", pad_edge=False)
    for row in rows:
        grid.add_row(*(Text(printable(cell)) for cell in row))
    console.print(grid, "")
