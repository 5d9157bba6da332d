"""The task that runs one symbol through one day, from the checkpoint of the day before to its own."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from msgspec import Struct, structs

from replay.cluster.catalogue import SymbolDay
from replay.cluster.daily import Close, Row, daily_row
from replay.cluster.folder import CHECKPOINTS, ESTIMATES, RECORDS, Folder, file_stem, partition
from replay.cluster.pieces import Span, as_page, pages_in
from replay.reading.assembly import Assembler, Recipe, set_unread_apart
from replay.reading.chunks import Chunk, UnreadRow
from replay.reading.external_sort import ExternalSort
from replay.reading.quotes import LastPrice, Signer
from replay.reading.selection import is_among
from replay.running.estimates import FlatFile
from replay.running.reject_log import Account, RejectLog, RejectsTable
from replay.running.runner import Runner, Wanted
from replay.running.states import is_behind
from streamfilter.config.settings import Settings
from streamfilter.ticks import TickBatch

_BATCH = 8192
_COLUMNS_ONLY = Wanted(lines=False, columns=True, recordings=False, glances=False)


class Checkpoint(Struct):
    """A symbol at the end of a day. Its file is written last, and so shows that the day is done."""

    snapshot: bytes = b""  # empty until a trade has been accepted
    summary: dict[str, Any] | None = None
    close: Close = Close()
    signer: list[LastPrice] = []
    late_columns: set[str] = set()
    is_loaded: bool = False  # and has had no trade since
    saw_trades_twice: bool = False


class Record(Struct):
    """What a symbol's day adds to the tables beside the estimates."""

    account: Account
    rejects: bytes
    unmatched: int
    row: Row | None


class Step(NamedTuple):
    """A day in a symbol's chain of days, with the names of checkpoints."""

    day: SymbolDay
    before: str | None
    after: str
    obsolete: str | None  # once this day is done


def estimates_file(symbol: str, date: str) -> str:
    return f"{partition(ESTIMATES, date)}/{file_stem(symbol)}.parquet"


def record_file(symbol: str, date: str) -> str:
    return f"{partition(RECORDS, date)}/{file_stem(symbol)}"


def settings_for(settings: Settings, symbol: str) -> Settings:
    """Return what one symbol's task needs: no other symbol's priors, and none of the service's secrets."""
    return Settings(plugins=settings.plugins, **structs.asdict(settings.for_symbol(symbol)))


def load_plugins(settings: Settings) -> None:
    for module in settings.plugins:
        import_module(module)


def merged(folder: Folder, spans: list[Span]) -> Iterator[pl.DataFrame]:
    """Yield the rows of these pieces in the order that one process gives them."""
    if len(spans) == 1:
        yield from pages_in(folder, spans[0])
        return
    with closing(ExternalSort()) as sorter:
        for span in spans:
            for page in pages_in(folder, span):
                sorter.add(page)
        yield from sorter


def unread_rows(folder: Folder, spans: list[Span], only: str | None) -> Iterator[list[UnreadRow]]:
    """Yield the rows that could not be read, and that may have been of the symbol wanted."""
    for rows in merged(folder, spans):
        rows = rows.with_columns(symbol="named")
        yield set_unread_apart(rows.filter(is_among([only])) if only else rows)[1]


class DayReader:
    """The ticks of a symbol's day."""

    def __init__(self, folder: Folder, recipe: Recipe, day: SymbolDay, signer: Signer) -> None:
        self._rows = merged(folder, day.trades)
        self.assembler = Assembler(recipe, merged(folder, day.quotes), signer)

    def __iter__(self) -> Iterator[Chunk]:
        return map(self.assembler.chunk, self._rows)


def run_day(
    folder: Folder, settings: Settings, recipe: Recipe, columns: list[str], late: list[str], step: Step
) -> None:
    """Write the day's estimates, record and checkpoint. Doing it twice writes the same again."""
    load_plugins(settings)
    symbol, date = step.day.symbol, step.day.date
    state = folder.load(f"{CHECKPOINTS}/{step.before}", Checkpoint) if step.before else Checkpoint()
    signer, rejects = Signer(state.signer), RejectsTable()
    reader, work = DayReader(folder, recipe, step.day, signer), _Day(settings, state, RejectLog(rejects))
    with folder.writing(estimates_file(symbol, date)) as path, path.open("wb") as file:
        work.run(reader, FlatFile(file, path.with_suffix(".parquet"), columns, late))
    before, row = state.summary, None
    if work.log.accepted:
        state.snapshot, state.summary = work.runner.snapshot(symbol), work.runner.summaries()[symbol]
        row = daily_row(symbol, work.log, (before, state.close), (state.summary, work.close))
    state.close, state.signer = work.close, signer.memory()
    dropped = b"".join(map(as_page, rejects.frames))
    folder.save(
        record_file(symbol, date), Record(work.log.account(), dropped, reader.assembler.unmatched, row)
    )
    folder.save(f"{CHECKPOINTS}/{step.after}", state)
    folder.remove([f"{CHECKPOINTS}/{step.obsolete}"] if step.obsolete else [])


class _Day:
    def __init__(self, settings: Settings, state: Checkpoint, log: RejectLog) -> None:
        self._state, self.log, self.close = state, log, state.close
        self.runner = Runner(settings, _COLUMNS_ONLY)
        if state.snapshot:
            self.runner.restore(state.snapshot)

    def run(self, reader: DayReader, estimates: FlatFile) -> None:
        with closing(estimates):
            for chunk in reader:
                ticks = chunk.batch()
                for start in range(0, len(chunk), _BATCH):
                    rows = range(start, min(start + _BATCH, len(chunk)))
                    self._process(chunk, rows, ticks[rows.start : rows.stop], estimates)
            estimates.finish()
        self._state.late_columns |= estimates.late_columns

    def _process(self, chunk: Chunk, rows: range, ticks: TickBatch, estimates: FlatFile) -> None:
        state = self._state
        answer = self.runner.process(ticks, np.arange(len(rows)))
        self.log.add_batch(chunk, rows, answer.rejects)
        for fault in sorted(answer.faults):
            self.log.add_fault(fault)
        if state.is_loaded:
            state.saw_trades_twice = any(each.position == 0 and is_behind(each) for each in answer.rejects)
            state.is_loaded = False
        estimates.add(ticks, [answer])
        self.close = self.close.after(answer.columns)
