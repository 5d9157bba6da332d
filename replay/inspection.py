"""What `replay inspect` prints: the columns, the kinds of row, the symbols and the first ticks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from rich.table import Table

from replay.console import plain_console
from replay.reading import ReadOptions
from replay.reading.rows import Rows
from replay.reading.second_pass import TickStream
from replay.reading.tables import as_text
from streamfilter.errors import printable
from streamfilter.feeds import Kind
from streamfilter.feeds.conditions import OFF_MARKET
from streamfilter.tape.tick_size import TickSizeFinder
from streamfilter.text_table import text_table

_FILES_SHOWN, _SYMBOLS_SHOWN, _TICKS_SHOWN = 3, 20, 5
_KINDS = {kind: kind.name.lower() for kind in Kind} | {Kind.OTHER: "left out"}


@dataclass
class _Symbol:
    first: int
    last: int = 0
    trades: int = 0
    low: float = np.inf
    high: float = -np.inf
    finder: TickSizeFinder = field(default_factory=lambda: TickSizeFinder(None))
    tick_sizes: Counter[float] = field(default_factory=Counter)

    def add(self, ticks: pl.DataFrame) -> None:
        times = ticks["ts"].to_numpy()
        self.first, self.last = min(self.first, int(times.min())), max(self.last, int(times.max()))
        self.trades += ticks.height
        stands = pl.col("price") > 0
        if "correction" in ticks:
            stands &= pl.col("correction").fill_null(0).is_between(0, 2)
        if "condition" in ticks:
            stands &= ~pl.col("condition").str.contains(f"[{OFF_MARKET}]").fill_null(False)
        ticks = ticks.filter(stands)
        prices = ticks["price"].to_numpy(writable=True)
        self.low, self.high = prices.min(initial=self.low), prices.max(initial=self.high)
        stated = ticks["tick_size"].to_numpy(writable=True) if "tick_size" in ticks else np.zeros(len(prices))
        sizes = self.finder.follow(prices, stated)
        self.tick_sizes.update(dict(zip(*np.unique(sizes[sizes > 0], return_counts=True), strict=True)))

    def cells(self) -> list[str]:
        guess = self.finder.best_guess
        sizes = ", ".join(f"{size:.10g}" for size, _ in self.tick_sizes.most_common(3))
        prices = f"{self.low:.10g} to {self.high:.10g}" if self.low <= self.high else ""
        tick_size = sizes or (f"perhaps {guess:.10g}" if guess else "unknown")
        return [f"{self.trades:,}", _time(self.first), _time(self.last), prices, tick_size]


def show_reading(files: Sequence[str], options: ReadOptions) -> None:
    """Print how the files are read. If they are refused, the columns that were understood come first."""
    console = plain_console(stderr=False)
    opened: list[Rows] = []
    notes: list[str] = []

    def keep(rows: Rows) -> None:
        if len(opened) < _FILES_SHOWN:
            opened.append(rows)

    def show(title: str, body: Table | str) -> None:
        console.print(printable(title), style="bold")
        console.print(body, soft_wrap=isinstance(body, str))
        console.print()

    try:
        with TickStream(files, options, notes.append, keep) as stream:
            symbols, others, first = _survey(chunk.frame for chunk in stream)
    finally:
        for rows in opened:
            show(
                f"{rows.name}: {rows.layout.feed.title}",
                text_table(("column", "role", "first value"), _columns(rows)),
            )
            if rows.kinds.counts:
                show("Kinds of row", text_table(("column", "value", "kind", "rows"), _kinds(rows)))
        show("Notes", "\n".join(notes) or "none")
    headings = ("symbol", "trades", "from", "to", "prices", "tick size")
    title = f"Symbols: {len(symbols) + len(others):,}" + (
        f", of which the first {len(symbols)}" if others else ""
    )
    show(title, text_table(headings, ([name, *each.cells()] for name, each in symbols.items())))
    show("First ticks", text_table(first.columns, _ticks(first)))


def _survey(frames: Iterable[pl.DataFrame]) -> tuple[dict[str, _Symbol], set[str], pl.DataFrame]:
    symbols: dict[str, _Symbol] = {}
    others: set[str] = set()
    first = pl.DataFrame()
    for frame in frames:
        first = pl.concat([first, frame.head(_TICKS_SHOWN)], how="diagonal").head(_TICKS_SHOWN)
        for name, time in (
            frame.unique("symbol", keep="first", maintain_order=True).select("symbol", "ts").rows()
        ):
            if name in symbols or len(symbols) < _SYMBOLS_SHOWN:
                symbols.setdefault(name, _Symbol(time)).add(frame.filter(symbol=name))
            else:
                others.add(name)
    return symbols, others, first


def _columns(rows: Rows) -> Iterator[list[str]]:
    for cells in rows.table.sample:
        roles = [role for role, column in rows.layout.roles.items() if column == cells.name]
        roles += ["part of the symbol"] * (cells.name in rows.instruments.parts)
        roles += ["event"] * (cells.name in rows.kinds.columns and "event" not in roles)
        values = [] if cells.dtype == pl.Binary else as_text(cells.drop_nulls().head(1)).to_list()
        if values or not rows.table.holds_messages:
            yield [
                rows.table.label(cells.name),
                ", ".join(roles) or "unused",
                *(each[:40] for each in values),
            ]


def _kinds(rows: Rows) -> Iterator[list[str]]:
    for (column, value, kind), count in rows.kinds.counts.most_common(_SYMBOLS_SHOWN):
        yield [rows.table.label(column), value[:40], _KINDS[kind], f"{count:,}"]


def _ticks(ticks: pl.DataFrame) -> Iterator[list[str]]:
    for row in ticks.iter_rows(named=True):
        yield ["" if value is None else str(value) for value in (row | {"ts": _time(row["ts"])}).values()]


def _time(nanoseconds: int) -> str:
    return str(np.datetime64(nanoseconds, "ns")).rstrip("0").rstrip(".") + "Z"
