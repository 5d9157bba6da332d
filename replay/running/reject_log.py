"""The account of every trade that was read: how many were dropped, why, and from which lines."""

from __future__ import annotations

import csv
import io
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import IO, Any

import msgspec
import polars as pl

from replay.reading.chunks import Chunk, UnreadRow
from replay.spreadsheets import safe_cell
from replay.storage import Location
from streamfilter.engine.results import Fault, Reject

EXAMPLES_PER_REASON = 100
MAX_FAULTS = 1000


class Dropped(msgspec.Struct, gc=False):
    """A trade that reached no model. A row that could not be read has its `text` instead of the fields."""

    file: str
    line: int
    reason: str
    detail: str
    symbol: str | None = None
    ts: int | None = None
    price: float | None = None
    size: float | None = None
    text: str | None = None


REJECTS_SCHEMA: dict[str, pl.DataType] = {
    name: pl.Int64() if name in ("line", "ts") else pl.Float64() if name in ("price", "size") else pl.String()
    for name in Dropped.__struct_fields__
}


class Account(msgspec.Struct):
    """What a `RejectLog` knows, as plain data."""

    read: int
    rejected: dict[str, int]
    rejected_by_symbol: dict[str, dict[str, int]]
    examples: list[Dropped]
    faults: list[Fault]
    fault_counts: list[tuple[tuple[str, str], int]]


class RejectsTable:
    """Dropped trades, as frames in memory."""

    def __init__(self) -> None:
        self.frames: list[pl.DataFrame] = []

    def add(self, dropped: list[Dropped]) -> None:
        rows = [msgspec.structs.astuple(each) for each in dropped]
        self.frames.append(pl.DataFrame(rows, REJECTS_SCHEMA, orient="row"))


class RejectsFile:
    """The file of `--rejects`."""

    def __init__(self, file: IO[bytes], path: Location) -> None:
        self._file, self._is_csv = file, path.suffix.lower() == ".csv"
        if self._is_csv:
            self._write_csv([Dropped.__struct_fields__])

    def add(self, dropped: list[Dropped]) -> None:
        if self._is_csv:
            self._write_csv([msgspec.structs.astuple(each) for each in dropped])
        else:
            self._file.write(msgspec.json.Encoder().encode_lines(dropped))

    def _write_csv(self, rows: Sequence[Sequence[object]]) -> None:
        text = io.StringIO()
        cells = ([safe_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
        csv.writer(text).writerows(cells)
        self._file.write(text.getvalue().encode(errors="replace"))


class RejectLog:
    """Counts everything, and keeps the first few of each kind."""

    def __init__(self, file: RejectsFile | RejectsTable | None) -> None:
        self._file = file
        self.read = 0
        self.rejected: Counter[str] = Counter()
        self.rejected_by_symbol: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.examples: list[Dropped] = []
        self.faults: list[Fault] = []
        self.fault_counts: Counter[tuple[str, str]] = Counter()

    @property
    def accepted(self) -> int:
        return self.read - self.rejected.total()

    def add_unread(self, rows: list[UnreadRow]) -> None:
        self.read += len(rows)
        self._drop([Dropped(row.file, row.line, row.reason, row.detail, text=row.text) for row in rows])

    def add_batch(self, chunk: Chunk, rows: range, rejects: list[Reject]) -> None:
        """Count these rows of a chunk. The positions of the rejects are within `rows`."""
        self.read += len(rows)
        if rejects:
            self._drop(list(_locate(chunk, rows, sorted(rejects))))

    def add_fault(self, fault: Fault) -> bool:
        """Count a fault, and return whether it is the first of its model and symbol."""
        self.fault_counts[fault.symbol, fault.model] += 1
        if len(self.faults) < MAX_FAULTS:
            self.faults.append(fault)
        return self.fault_counts[fault.symbol, fault.model] == 1

    def _drop(self, dropped: list[Dropped]) -> None:
        for each in dropped:
            self.rejected[each.reason] += 1
            if each.symbol is not None:
                self.rejected_by_symbol[each.symbol][each.reason] += 1
            if self.rejected[each.reason] <= EXAMPLES_PER_REASON:
                self.examples.append(each)
        if self._file:
            self._file.add(dropped)

    def account(self) -> Account:
        by_symbol = {symbol: dict(counts) for symbol, counts in self.rejected_by_symbol.items()}
        faults = (self.faults, list(self.fault_counts.items()))
        return Account(self.read, dict(self.rejected), by_symbol, self.examples, *faults)

    def take_in(self, other: Account, *, is_later: bool = False) -> None:
        """Add the account of other trades: later ones, or other symbols' of the same time."""
        self.read += other.read
        self.rejected.update(other.rejected)
        for symbol, counts in other.rejected_by_symbol.items():
            self.rejected_by_symbol[symbol].update(counts)
        self.faults += other.faults[: MAX_FAULTS - len(self.faults)]
        self.fault_counts.update(dict(other.fault_counts))
        if not other.examples:
            return
        examples, seen = self.examples + other.examples, Counter[str]()
        if not is_later:
            examples.sort(key=lambda each: (each.ts or 0, each.file, each.line))
        self.examples = []
        for each in examples:
            seen[each.reason] += 1
            if seen[each.reason] <= EXAMPLES_PER_REASON:
                self.examples.append(each)

    def first_example(self, reason: str) -> Dropped:
        return next(each for each in self.examples if each.reason == reason)

    def summary(self, symbols: dict[str, Any]) -> dict[str, Any]:
        """Return the contents of `--summary`, given each symbol's own."""
        return {
            "read": self.read,
            "accepted": self.accepted,
            "rejected": dict(self.rejected.most_common()),
            "symbols": {
                symbol: symbols[symbol] | {"rejected": dict(self.rejected_by_symbol.get(symbol, {}))}
                for symbol in sorted(symbols)
            },
            "faults": [fault._asdict() for fault in self.faults],
            "first_rejects": msgspec.to_builtins(self.examples),
        }


def _locate(chunk: Chunk, rows: range, rejects: list[Reject]) -> Iterator[Dropped]:
    places = [rows[each.position] for each in rejects]
    fields = [name for name in ("ts", "price", "size") if name in chunk.frame]
    found = zip(rejects, chunk.origins[places].rows(), chunk.frame[places, fields].rows(), strict=True)
    for reject, (file, line), values in found:
        yield Dropped(file, line, reject.reason, reject.detail, reject.symbol, *values)
