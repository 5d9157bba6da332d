"""The time by which each of a file's rows is sorted."""

from __future__ import annotations

from collections.abc import Callable

import polars as pl

from replay.reading.external_sort import ORDER
from replay.reading.time.zones import DAY

_STRAY_DISTANCE = 365 * DAY


class Ordering:
    """Sorts a row by its time, unless it has none or is a stray; those keep their place in the file.

    A stray is a lone time more than a year from both its neighbours, among rows otherwise in order.
    Sorted, it would become the first or the last trade. In its place, the engine can see it for the
    fault that it is, as it does in the live service.
    """

    def __init__(self) -> None:
        self.steps_back = 0
        self._last: int | None = None
        self._strays = 0
        self._unread = 0
        self._first_unread = ""

    def add(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Take the file's next rows, and return them with an `ORDER` column."""
        if rows.is_empty():
            return rows.with_columns(pl.col("ts").alias(ORDER))
        self._count_unread(rows)
        order = self._filled(rows["ts"])
        if not order.is_sorted():
            order = self._without_strays(order)
            self.steps_back += int((order.diff() < 0).sum())
        self.steps_back += self._last is not None and order[0] < self._last
        self._last = order[-1]
        return rows.with_columns(order.alias(ORDER))

    def report(self, note: Callable[[str], None]) -> None:
        if self.steps_back:
            note(f"rows are out of order in {self.steps_back:,} place(s) and were sorted by time, stably")
        if self._strays:
            note(f"{self._strays:,} time(s) more than a year from their neighbours were left in their place")
        if self._unread:
            note(f"{self._unread:,} row(s) could not be read; the first is {self._first_unread}")

    def _count_unread(self, rows: pl.DataFrame) -> None:
        if "reason" in rows and rows["reason"].count():
            unread = rows.drop_nulls("reason")
            self._unread += unread.height
            self._first_unread = self._first_unread or f"line {unread['line'][0]}: {unread['detail'][0]}"

    def _filled(self, times: pl.Series) -> pl.Series:
        if not times.has_nulls():
            return times
        times = times.forward_fill()
        return times.backward_fill().fill_null(0) if self._last is None else times.fill_null(self._last)

    def _without_strays(self, times: pl.Series) -> pl.Series:
        before, after = times - times.shift(1), times - times.shift(-1)
        far = (
            (before.abs() > _STRAY_DISTANCE)
            & (after.abs() > _STRAY_DISTANCE)
            & (before.sign() == after.sign())
        )
        if not far.any():
            return times
        mended = self._filled(times.set(far.fill_null(False), None))
        if not mended.is_sorted():
            return times
        self._strays += int(far.sum())
        return mended
