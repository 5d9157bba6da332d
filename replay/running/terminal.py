"""What is shown on stderr while a replay runs: notes, progress, and the estimates as they move."""

from __future__ import annotations

from collections.abc import Iterable

from rich.console import Group, RenderableType
from rich.progress import TimeRemainingColumn

from replay.console import ProgressDisplay
from replay.running.runner import MAX_GLANCES, Glance
from replay.scores import with_error
from streamfilter.errors import printable
from streamfilter.text_table import text_table

_LOG_SECONDS = 2.0  # the least time between two progress lines in a log
_LOG_STEPS = 10
_LOGGED_SYMBOLS = 4
_HEADINGS = ("symbol", "trades", "price", "value", "down", "same", "up", "leader")
_STYLES = ("bold", "", "", "cyan", "red", "", "green", "")


class ReplayDisplay(ProgressDisplay):
    """The progress of a replay, with the latest estimates of its busiest symbols."""

    def __init__(self, quiet: bool) -> None:
        super().__init__("Reading", TimeRemainingColumn(), quiet=quiet, log_seconds=_LOG_SECONDS)
        self._glances: dict[str, Glance] = {}
        self._logged_step = 0

    def show_trades(self, done: int, total: int, glances: Iterable[Glance]) -> None:
        """Show how many trades are done, and the estimates after them."""
        if self._quiet:
            return
        # Replaced rather than changed, because another thread draws it.
        latest = self._glances | {glance.symbol: glance for glance in glances}
        busiest = sorted(latest.values(), key=lambda glance: -glance.trades)[:MAX_GLANCES]
        self._glances = {glance.symbol: glance for glance in busiest}
        share = done / max(total, 1)
        self.describe(f"{done:,} trades", share)
        if (step := int(_LOG_STEPS * share)) > self._logged_step and self._take_turn_to_log():
            self._logged_step = step
            self._log(f"{share:.0%}, {done:,} trades", busiest[:_LOGGED_SYMBOLS])

    def _log(self, heading: str, glances: list[Glance]) -> None:
        self.say(heading)
        for symbol, _, price, value, down, _, up, leader in sorted(map(_cells, glances)):
            valued = f", value {value}" if value else ""
            self.say(f"  {symbol} {price}{valued}; next trade down {down}, up {up}; {leader} leads")

    def _render(self) -> RenderableType:
        if not self._glances:
            return self._bar
        rows = sorted(map(_cells, self._glances.values()))
        return Group(text_table(_HEADINGS, rows, styles=_STYLES, live=True), self._bar)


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
