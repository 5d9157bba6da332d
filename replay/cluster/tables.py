"""The tasks that gather the symbols' records into tables: each day's rejects, and `daily.parquet`."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date as calendar_date
from typing import NamedTuple

import polars as pl
from msgspec import Struct
from pyarrow.parquet import ParquetFile, read_schema

from replay.cluster.daily import Row, column_type
from replay.cluster.folder import DAILY, REJECTS, TALLIES, Folder, partition
from replay.cluster.pieces import Span, frame_bytes, frame_from, in_blocks, pages_from
from replay.cluster.symbol_days import Record, estimates_file, record_file, unread_rows
from replay.report.overview_data import Digest, Digester
from replay.running.estimates import conformed, flat_schema, write_parquet
from replay.running.reject_log import REJECTS_SCHEMA, Account, RejectLog, RejectsTable
from replay.storage import fetched, reaching

_ROW_GROUP = 10_000


class Tally(Struct):
    """One day of all the symbols."""

    account: Account
    unmatched: int
    columns: list[str]
    rows: bytes


class Totals(NamedTuple):
    """All the days of all the symbols."""

    log: RejectLog
    unmatched: int
    digest: Digest


class DayToClose(NamedTuple):
    date: str
    tally: str
    symbols: list[str]
    unread: list[Span]
    only: str | None


def rejects_file(date: str) -> str:
    return f"{partition(REJECTS, date)}/rejects.parquet"


def close_day(folder: Folder, columns: list[str], day: DayToClose) -> None:
    """Write the day's rejects and its tally, and give all its estimates the run's columns."""
    log, rows, unmatched = RejectLog(None), list[Row](), 0

    def rejects() -> Iterator[pl.DataFrame]:
        nonlocal unmatched
        for unread in unread_rows(folder, day.unread, day.only):
            own = RejectLog(table := RejectsTable())
            own.add_unread(unread)
            log.take_in(own.account())
            yield from table.frames
        for symbol in day.symbols:
            _widen(folder, estimates_file(symbol, day.date), columns)
            record = folder.load(record_file(symbol, day.date), Record)
            log.take_in(record.account)
            rows.extend([record.row] if record.row else [])
            unmatched += record.unmatched
            yield from pages_from([record.rejects])

    with folder.writing(rejects_file(day.date)) as path, path.open("wb") as file:
        write_parquet(file, REJECTS_SCHEMA, in_blocks(rejects(), _ROW_GROUP))
    names = list(dict.fromkeys(name for row in rows for name in row))
    table = pl.DataFrame(rows, {name: column_type(name) for name in names})
    folder.save(f"{TALLIES}/{day.tally}", Tally(log.account(), unmatched, names, frame_bytes(table)))


def _widen(folder: Folder, name: str, columns: list[str]) -> None:
    """A model may report a parameter only late, or only for some symbols. Readers need one set of columns."""
    with reaching(folder.root / name, "read") as (store, path), store.open(path, block_size=1 << 16) as file:
        if read_schema(file).names == ["symbol", *columns]:
            return
    schema = flat_schema(columns)
    with (
        folder.writing(name) as new,
        new.open("wb") as file,
        fetched(folder.root / name) as old,
        ParquetFile(old) as table,
    ):
        groups = (pl.DataFrame(table.read_row_group(each)) for each in range(table.num_row_groups))
        write_parquet(file, schema, (conformed(group, schema) for group in groups))


def write_daily(folder: Folder, tallies: dict[str, str], digester: Digester) -> Totals:
    """Write `daily.parquet` from the tally of each date, holding one at a time."""
    log, unmatched = RejectLog(None), 0
    schema: dict[str, pl.DataType] = {"symbol": pl.String(), "date": pl.Date(), "trades": pl.Int64()}
    for name in tallies.values():
        tally = folder.load(f"{TALLIES}/{name}", Tally)
        log.take_in(tally.account, is_later=True)
        unmatched += tally.unmatched
        schema |= {column: column_type(column) for column in tally.columns}

    def days() -> Iterator[pl.DataFrame]:
        for date, name in tallies.items():
            rows = frame_from(folder.load(f"{TALLIES}/{name}", Tally).rows)
            if rows.height:
                rows = conformed(rows.with_columns(date=calendar_date.fromisoformat(date)), schema)
                digester.add(rows)
                yield rows

    with folder.writing(DAILY) as path, path.open("wb") as file:
        write_parquet(file, schema, in_blocks(days(), _ROW_GROUP))
    return Totals(log, unmatched, digester.digest())
