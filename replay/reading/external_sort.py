"""A stable external merge sort, which puts the rows of any number of files in time order.

Each block of rows is sorted and written to a nameless temporary file, in pages. The merge loads the
pages in order of their first time, and releases the rows that precede the next page's first. Blocks
that are already in order pass straight through; otherwise memory holds one small page for each block
that overlaps the present moment.
"""

from __future__ import annotations

import io
import tempfile
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

import polars as pl
from pyarrow import ipc

from streamfilter.errors import InputError

# The time by which a row is sorted. It is `ts`, except for rows that only keep their place.
ORDER = "order"
_IN_MEMORY_BYTES = 16 << 20
_OVERLAPPING_PAGE_ROWS = 2048
_MERGE_ROWS = 65_536


class _Page(NamedTuple):
    first: int
    number: int
    last: int
    offset: int
    length: int
    implied: dict[str, pl.Expr]


class ExternalSort:
    """Takes rows with `ts`, `line` and `ORDER`, and gives them back sorted by `ORDER`."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        self._pages: list[_Page] = []
        self._latest = -(2**63)
        self.rows = 0
        # A frame is written while the caller reads the next.
        self._writer = ThreadPoolExecutor(1)
        self._writing: Future[None] | None = None

    def add(self, frame: pl.DataFrame) -> None:
        if frame.is_empty():
            return
        if not frame[ORDER].is_sorted():
            frame = frame.sort(ORDER, maintain_order=True)
        overlaps = frame[ORDER][0] < self._latest
        self._latest = max(self._latest, frame[ORDER][-1])
        self.rows += frame.height
        self._finish_writing()
        pages = frame.iter_slices(_OVERLAPPING_PAGE_ROWS if overlaps else frame.height)
        self._writing = self._writer.submit(self._write_all, pages)

    def close(self) -> None:
        self._writer.shutdown()
        self._file.close()

    def __iter__(self) -> Iterator[pl.DataFrame]:
        self._finish_writing()
        pages = deque(sorted(self._pages))
        held = pl.DataFrame()
        while pages:
            if held.is_empty() and (len(pages) == 1 or (pages[0].last, pages[0].number) < pages[1][:2]):
                yield self._read(pages.popleft())
                continue
            rows = self._load_more(held, pages)
            ready = rows.select(_precedes(pages[0]).sum()).item() if pages else rows.height
            held = rows[ready:]
            yield from rows[:ready].drop("page").iter_slices(_MERGE_ROWS)

    def _load_more(self, held: pl.DataFrame, pages: deque[_Page]) -> pl.DataFrame:
        # Loading as many rows as are held keeps the cost of sorting those again in proportion.
        frames, wanted = [held], max(_MERGE_ROWS, held.height)
        while pages and wanted > 0:
            page = pages.popleft()
            frames.append(self._read(page).with_columns(page=pl.lit(page.number, pl.Int64)))
            wanted -= frames[-1].height
        return pl.concat(frames, how="diagonal_relaxed").sort(ORDER, "page", maintain_order=True)

    def _finish_writing(self) -> None:
        if self._writing:
            self._writing.result()

    def _write_all(self, pages: Iterator[pl.DataFrame]) -> None:
        for page in pages:
            self._write(page)

    def _write(self, page: pl.DataFrame) -> None:
        implied = _implied(page)
        # Arrow's own writer copies nothing, and takes a third of the time that Polars' does.
        table = page.drop(list(implied)).to_arrow()
        try:
            offset = self._file.seek(0, io.SEEK_END)
            with ipc.new_stream(self._file, table.schema) as writer:
                writer.write_table(table)
            length = self._file.tell() - offset
        except OSError as error:
            raise InputError(
                f"cannot keep the trades in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with room"
            ) from None
        self._pages.append(_Page(page[ORDER][0], len(self._pages), page[ORDER][-1], offset, length, implied))

    def _read(self, page: _Page) -> pl.DataFrame:
        self._file.seek(page.offset)
        table = ipc.open_stream(self._file.read(page.length)).read_all()
        return pl.DataFrame(table).with_columns(**page.implied)


def _implied(page: pl.DataFrame) -> dict[str, pl.Expr]:
    """Return the columns that need not be written, which are about half of a usual page."""
    implied = {ORDER: pl.col("ts")} if page[ORDER].equals(page["ts"]) else {}
    for name in ("symbol", "file"):
        if name in page and page[name].eq_missing(page[name][0]).all():
            implied[name] = pl.lit(page[name][0], page[name].dtype)
    first, last = page["line"][0], page["line"][-1]
    if last - first == page.height - 1 and (page["line"].diff() == 1).all():
        implied["line"] = pl.int_range(first, last + 1)
    return implied


def _precedes(page: _Page) -> pl.Expr:
    order = pl.col(ORDER)
    return (order < page.first) | ((order == page.first) & (pl.col("page") < page.number))
