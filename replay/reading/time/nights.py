"""Night sessions, whose rows some exchanges date by the trading day that follows them."""

from __future__ import annotations

import re
from collections.abc import Callable

import polars as pl

from replay.reading.time.zones import DAY, HOUR, clock_time
from streamfilter.errors import InputError

_EARLIEST_EVENING, _DAWN = 15 * HOUR, 6 * HOUR
_LEAST_FALL = 3 * HOUR
_MONDAY = 4  # days after 1 January 1970


class Nights:
    """Moves the rows of a night session to their calendar day, or refuses a file that needs that."""

    def __init__(
        self, night_from: str | None, date_name: str | None, zone: str | None, note: Callable[[str], None]
    ) -> None:
        self._start = (int(night_from[:2]) * 60 + int(night_from[3:])) * HOUR // 60 if night_from else None
        self._date_name, self._note = date_name, note
        # American futures open on Sunday evening. Elsewhere, Monday's session begins on Friday's.
        self._opens_on_sunday = (zone or "").startswith(("America/", "US/"))
        self._openings: dict[int, int] = {}
        self._last = pl.DataFrame()

    def calendar_days(self, days: pl.Series | int, clock: pl.Series, symbols: pl.Series | None) -> pl.Series:
        """Return the midnight before each row. `days` are the midnights of the dates that the file gives."""
        rows = clock.to_frame("clock").with_columns(day=pl.lit(days, pl.Int64))
        if self._start is not None and self._start < DAY:
            return self._moved(rows, self._start)
        if self._start is None and self._date_name is not None:
            self._refuse_nights(
                rows.with_columns(symbol=pl.lit("" if symbols is None else symbols)).drop_nulls()
            )
        return rows["day"]

    def _moved(self, rows: pl.DataFrame, start: int) -> pl.Series:
        weekend = "Sunday" if self._opens_on_sunday else "Friday"
        self._note(
            f"rows from --night-from on are of the evening before their date, and Monday's of {weekend}"
        )
        day, clock = pl.col("day"), pl.col("clock")
        skipped = (day // DAY % 7 == _MONDAY).cast(pl.Int64) * (0 if self._opens_on_sunday else 2 * DAY)
        moved = pl.when(clock >= start).then(day - DAY - skipped).when(clock < _DAWN).then(day - skipped)
        return rows.select(moved.otherwise(day)).to_series()

    def _refuse_nights(self, rows: pl.DataFrame) -> None:
        """Look for a date that begins in the evening, and then falls back to an earlier hour."""
        for day, clock, _ in (
            rows.filter(pl.col("day").is_first_distinct()).select("day", "clock", "symbol").rows()
        ):
            self._openings.setdefault(day, clock)
        evenings = {day: clock for day, clock in self._openings.items() if clock >= _EARLIEST_EVENING}
        rows = pl.concat(
            [self._last, rows.filter(pl.col("day").is_in(list(evenings)))], how="diagonal_relaxed"
        )
        if rows.is_empty():
            return
        if re.search("(?i)trad|session|business", self._date_name or ""):
            self._note(f"if {self._date_name} gives evening rows the next day's date, pass --night-from")
        self._last = rows.filter(pl.col("symbol").is_last_distinct())
        step = pl.col("clock").diff().over("symbol", "day")
        opening = pl.col("day").replace_strict(evenings)
        runs_forwards = (step > 0).sum() >= (step < 0).sum()
        falls = rows.filter((step < -_LEAST_FALL) & (pl.col("clock") < opening) & runs_forwards)
        if falls.height:
            day, clock = falls["day"][0], falls["clock"][0]
            begins = clock_time(day + evenings[day])
            raise InputError(
                f"the rows of {begins:%F} begin at {begins:%R} and go on at {clock_time(clock):%R}, as in "
                "a night session that is dated by its trading day; pass the time at which it opens, as in "
                f"--night-from {begins:%H}:00, or --night-from 24:00 if the dates are the calendar's"
            )
