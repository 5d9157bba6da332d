"""What is shown on stderr while a replay runs: notes, progress, and the estimates as they move."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from replay.running.worker import MAX_GLANCES, Glance
from replay.scores import with_error
from streamfilter.errors import printable

_LOG_SECONDS = 2.0  # the least time between two progress lines in a log
_LOG_STEPS = 10
_LOGGED_SYMBOLS = 4
_UNBOUNDED_WIDTH = 200


def plain_console(*, stderr: bool) -> Console:
    """Return a console that takes no text for markup, and wraps only on a terminal."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _UNBOUNDED_WIDTH
    return console


class Terminal:
    """A moving display on a terminal, and a few plain lines anywhere else."""

    def __init__(self, quiet: bool) -> None:
        self._console = plain_console(stderr=True)
        self._quiet, self._moves = quiet, self._console.is_interactive
        self._glances: dict[str, Glance] = {}
        self._bar = Progress(
            TextColumn("{task.description}"), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        )
        self._task = self._bar.add_task("Reading", total=None)
        self._logged_at, self._logged_step = time.monotonic(), 0
        self.notes: list[str] = []

    def say(self, line: str) -> None:
        self._console.print(printable(line), soft_wrap=True)

    def note(self, line: str) -> None:
        """Say something that the report should repeat."""
        self.notes.append(line)
        self.say(line)

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        if self._quiet or not self._moves:
            yield
            return
        with Live(console=self._console, get_renderable=self._render, transient=True, redirect_stdout=False):
            yield

    def stage(self, description: str) -> None:
        self._bar.update(self._task, description=description)

    def advance(self, done: int, total: int, glances: Iterable[Glance]) -> None:
        if self._quiet:
            return
        # Replaced rather than changed, because another thread draws it.
        latest = self._glances | {glance.symbol: glance for glance in glances}
        busiest = sorted(latest.values(), key=lambda glance: -glance.trades)[:MAX_GLANCES]
        self._glances = {glance.symbol: glance for glance in busiest}
        if self._moves:
            self._bar.update(self._task, completed=done, total=total, description=f"{done:,} trades")
        elif (step := _LOG_STEPS * done // total) > self._logged_step:
            self._log(step, f"{done / total:.0%}, {done:,} trades", busiest[:_LOGGED_SYMBOLS])

    def _log(self, step: int, heading: str, glances: list[Glance]) -> None:
        if time.monotonic() - self._logged_at < _LOG_SECONDS:
            return
        self._logged_at, self._logged_step = time.monotonic(), step
        self.say(heading)
        for symbol, _, price, value, down, _, up, leader in sorted(map(_cells, glances)):
            valued = f", value {value}" if value else ""
            self.say(f"  {symbol} {price}{valued}; next trade down {down}, up {up}; {leader} leads")

    def _render(self) -> RenderableType:
        if not self._glances:
            return self._bar
        table = Table("symbol", box=None, header_style="dim", pad_edge=False)
        for heading in ("trades", "price", "value", "down", "same", "up", "leader"):
            table.add_column(heading, justify="right", no_wrap=True)
        styles = ("bold", "", "", "cyan", "red", "", "green", "")
        for cells in sorted(map(_cells, self._glances.values())):
            table.add_row(*map(Text, cells, styles))
        return Group(table, self._bar)


def _cells(glance: Glance) -> tuple[str, ...]:
    chances = (glance.down, 1 - glance.down - glance.up, glance.up)
    return (
        printable(glance.symbol),
        f"{glance.trades:,}",
        f"{glance.price:.10g}",
        with_error(glance.value) if glance.value else "",
        *(f"{chance:.1%}" for chance in chances),
        glance.leader,
    )
