"""The task that reads a source, with the readers of any replay, and stores its rows by symbol and day."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from datetime import UTC, datetime, time, timedelta
from itertools import groupby
from operator import itemgetter
from typing import IO, NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import polars as pl

from replay.cluster.folder import SOURCES, Folder, packed
from replay.cluster.pieces import Content, Piece, Span, as_page, in_blocks, pages_in
from replay.reading.external_sort import ORDER
from replay.reading.fields.instruments import FilesApart
from replay.reading.findings import Findings
from replay.reading.first_pass import FirstPass
from replay.reading.options import ReadOptions
from replay.reading.time.zones import SECOND, find_zone
from replay.running.process_pool import check_symbol_count
from replay.storage import without_secrets
from streamfilter.errors import InputError

_ROWS_HELD = 500_000
_RANK = "rank"


class Source(NamedTuple):
    """Files that one task reads: one, or LOBSTER's two. Each is given as the user named it and in full."""

    trades: dict[str, str]
    quotes: dict[str, str]
    identity: str  # which files they are
    version: str  # and what they held, and how they were read

    @property
    def name(self) -> str:
        return next(iter(self.trades | self.quotes))

    @property
    def stem(self) -> str:
        return f"{self.identity}.{self.version}"

    @property
    def rows_file(self) -> str:
        return f"{SOURCES}/{self.stem}.rows"

    @property
    def index_file(self) -> str:
        return f"{SOURCES}/{self.stem}.index"


class Index(msgspec.Struct):
    """What a source held. Its file is written last, and so shows that the source has been read."""

    findings: Findings
    listings: list[Span]  # each is a list of one day's pieces
    samples: list[Span]  # for `check_files_apart`


def stage(folder: Folder, source: Source, options: ReadOptions) -> None:
    with closing(FirstPass(options, lambda _: None, lambda _: None)) as found:
        try:
            found.gather(list(source.trades.values()), list(source.quotes.values()))
        except InputError as error:
            raise InputError(_as_named(str(error), source)) from None
        found.files[:] = [_as_named(name, source) for name in found.files]
        files, zone = pl.Series(found.files, dtype=pl.String), find_zone(options.tz or "UTC")
        trades = (rows.with_columns(file=files.gather(rows["file"])) for rows in found.trades.sorter)
        with folder.writing(source.rows_file) as path, path.open("wb") as file:

            def put(content: bytes) -> Span:
                return Span(source.rows_file, file.tell(), file.tell() + file.write(content))

            listings = [
                put(packed(_write_day(file, content, date, map(itemgetter(1), day))))
                for content, frames in ((Content.TRADES, trades), (Content.QUOTES, found.quotes.sorter))
                for date, day in groupby(_by_date(frames, zone), itemgetter(0))
            ]
            samples = [put(as_page(each)) for each in found.files_apart.samples]
        folder.save(source.index_file, Index(found.findings(), listings, samples))


def check_files_apart(folder: Folder, samples: list[Span]) -> None:
    """Make the readers' one check that needs the trades of several files."""
    files = FilesApart()
    files.samples += [frame for span in samples for frame in pages_in(folder, span)]
    files.check()


def _as_named(text: str, source: Source) -> str:
    for name, path in (source.trades | source.quotes).items():
        if text.startswith(whole := without_secrets(path)):
            return name + text.removeprefix(whole)
    return text


def _by_date(frames: Iterable[pl.DataFrame], zone: ZoneInfo) -> Iterator[tuple[str, pl.DataFrame]]:
    """Cut sorted rows at each midnight, and number them."""
    done = 0
    for rows in frames:
        rows, done = (
            rows.with_columns(pl.int_range(done, done + rows.height).alias(_RANK)),
            done + rows.height,
        )
        while rows.height:
            date, end = _day_of(rows[ORDER][0], zone)
            count = rows.height if rows[ORDER][-1] < end else rows[ORDER].search_sorted(end, "left")
            yield date, rows[:count]
            rows = rows[count:]


def _day_of(moment: int, zone: ZoneInfo) -> tuple[str, int]:
    """Return the date of a moment, and the first moment of the next."""
    day = (datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=moment // SECOND)).astimezone(zone).date()
    # Where the clocks go back across midnight, the date does not.
    while (end := int(datetime.combine(day + timedelta(1), time(), zone).timestamp()) * SECOND) <= moment:
        day += timedelta(1)
    return day.isoformat(), end


@dataclass
class _Growing:
    """A piece whose pages lie scattered in a temporary file."""

    first: int
    rank: int
    last: int = 0
    rows: int = 0
    pages: list[tuple[int, int]] = field(default_factory=list)
    digest: hashlib.blake2b = field(default_factory=lambda: hashlib.blake2b(digest_size=12))

    def add(self, rows: pl.DataFrame, spool: IO[bytes]) -> None:
        self.digest.update(rows["hash"].to_numpy().tobytes())
        self.last, self.rows = rows[ORDER][-1], self.rows + rows.height
        self.pages.append((spool.tell(), spool.write(as_page(rows.drop("hash", _RANK)))))


def _write_day(file: IO[bytes], content: Content, date: str, frames: Iterable[pl.DataFrame]) -> list[Piece]:
    growing: dict[tuple[Content, str], _Growing] = {}
    with tempfile.TemporaryFile() as spool:
        for block in in_blocks(frames, _ROWS_HELD):
            for kind, part in _by_content(block, content):
                for (symbol,), rows in _hashed(part).partition_by("symbol", as_dict=True).items():
                    if (key := (kind, symbol or "")) not in growing:
                        growing[key] = _Growing(rows[ORDER][0], rows[_RANK][0])
                    growing[key].add(rows, spool)
        pieces = []
        for (kind, symbol), own in growing.items():
            start = file.tell()
            for offset, length in own.pages:
                spool.seek(offset)
                file.write(spool.read(length))
            facts = (own.rows, own.first, own.last, own.rank, own.digest.hexdigest())
            pieces.append(Piece(kind, date, symbol, start, file.tell(), *facts))
    return pieces


def _by_content(rows: pl.DataFrame, content: Content) -> Iterator[tuple[Content, pl.DataFrame]]:
    rows = rows.with_columns(pl.col("symbol").fill_null(""))
    if "reason" in rows:
        # Under one name, since the symbol of such a row may be any rubbish.
        unread = rows.drop_nulls("reason").with_columns(named="symbol", symbol=pl.lit(""))
        yield Content.UNREAD, unread
        rows = rows.filter(pl.col("reason").is_null()).drop("reason", "detail", "text", strict=False)
    check_symbol_count(rows["symbol"].n_unique())
    yield content, rows


def _hashed(rows: pl.DataFrame) -> pl.DataFrame:
    # Without the file's name, which depends on where the command was run.
    return rows.with_columns(hash=rows.drop(_RANK, "file", strict=False).hash_rows())
