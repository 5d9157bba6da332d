"""The console that the commands print to, and the progress that they show on stderr."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, RenderableType
from rich.live import Live
from rich.progress import BarColumn, Progress, ProgressColumn, TaskProgressColumn, TextColumn

from streamfilter.errors import printable

_UNBOUNDED_WIDTH = 200


def plain_console(*, stderr: bool) -> Console:
    """Return a console that takes no text for markup, and wraps only on a terminal."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _UNBOUNDED_WIDTH
    return console


class ProgressDisplay:
    """A moving bar on a terminal. Anywhere else, plain lines at least `log_seconds` apart."""

    def __init__(self, stage: str, clock: ProgressColumn, *, quiet: bool, log_seconds: float) -> None:
        self._console, self._quiet = plain_console(stderr=True), quiet
        self._moves = self._console.is_interactive
        self._bar = Progress(
            TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), clock
        )
        self._stage, self._task = stage, self._bar.add_task(stage, total=None)
        self._log_seconds, self._logged_at = log_seconds, time.monotonic()
        self.notes: list[str] = []

    def say(self, line: str) -> None:
        """Print a line that stays, even when the display is quiet."""
        self._console.print(printable(line), soft_wrap=True)

    def note(self, line: str) -> None:
        """Say something that a report should repeat."""
        self.notes.append(line)
        self.say(line)

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        """Keep the bar on the terminal for the length of a block."""
        if self._quiet or not self._moves:
            yield
            return
        with Live(console=self._console, get_renderable=self._render, transient=True, redirect_stdout=False):
            yield

    def advance(self, stage: str, share: float | None) -> None:
        """Show the share of a stage that is done, if it is known. A new stage gets a new bar and clock."""
        if stage != self._stage:
            self._bar.remove_task(self._task)
            self._stage, self._task = stage, self._bar.add_task("", total=None)
        self.describe(stage, share)
        if self._take_turn_to_log():
            self.say(stage if share is None else f"{stage} {share:.0%}")

    def describe(self, description: str, share: float | None = None) -> None:
        """Change the words beside the bar, and move it if a share is given."""
        total = None if share is None else 1
        self._bar.update(self._task, description=printable(description), completed=share, total=total)

    def _take_turn_to_log(self) -> bool:
        if self._quiet or self._moves or time.monotonic() - self._logged_at < self._log_seconds:
            return False
        self._logged_at = time.monotonic()
        return True

    def _render(self) -> RenderableType:
        return self._bar
