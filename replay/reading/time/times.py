"""The time of each row, from whichever columns, flags and file name hold its parts."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import polars as pl

from replay.reading.columns import NAMES, plain
from replay.reading.numbers import Numbers
from replay.reading.options import ReadOptions
from replay.reading.tables import Table, as_text, mapped
from replay.reading.time import stamps
from replay.reading.time.dates import Dates, date_in_name
from replay.reading.time.nights import Nights
from replay.reading.time.zones import DAY, HOUR, SECOND, LocalClock, find_zone, stated_offset, zone_in_name
from replay.reading.vendors import CLEAN, TABLE, Layout
from streamfilter.errors import InputError
from streamfilter.feeds.times import LAST_PLAUSIBLE, UNIT_NAMES, UNITS

_UNIT_IN_HEADER = {"ms": "milli|msec|ms$|^msof", "us": "micro|usec|us$", "ns": "nano|ns$", "s": "sec"}
_FRACTIONS = {"millisecond": 10**6, "microsecond": 1000, "nanosecond": 1}


class _Counting(NamedTuple):
    """How a column of numbers counts time."""

    nanoseconds: pl.Expr
    origin: str  # "utc" or "local" for 1970, or "midnight"


class Times:
    """Reads one file's times as nanoseconds since 1970 UTC, null where they are unreadable."""

    def __init__(
        self,
        name: str,
        table: Table,
        layout: Layout,
        numbers: Numbers,
        options: ReadOptions,
        note: Callable[[str], None],
    ) -> None:
        self._name, self._layout, self._numbers, self._options, self._note = (
            name,
            layout,
            numbers,
            options,
            note,
        )
        self._roles = layout.roles
        self._label = table.label(self._roles["time"]) if "time" in self._roles else ""
        self._dates = Dates(options.day_first, note)
        self._counting: _Counting | None = None
        self._needed_date = False
        self.local_zone: str | None = None
        names = [table.name(self._roles[role]) for role in ("time", "date") if role in self._roles]
        stated = next(
            filter(None, (zone_in_name(each, zone_is_given=bool(options.tz)) for each in names)), None
        )
        self._zone = str(stated) if stated else options.tz or layout.feed.zone
        self._clock = LocalClock(stated or find_zone(self._zone or "UTC"), options.repeated_hour)
        date_name = table.name(self._roles["date"]) if "date" in self._roles else None
        self._nights = Nights(options.night_from, date_name, self._zone, note)

    def read(self, cells: pl.DataFrame) -> pl.Series:
        if "time" in self._roles:
            times = self._from_column(cells[self._roles["time"]], cells)
        else:
            times = self._on_their_days(self._split_clock(cells), cells)
        if self._needed_date and "symbol" not in self._roles and (times.diff() < -HOUR).any():
            self._note(
                "the time falls back by hours; if the rows run into another day, they need a date column"
            )
        if self._layout.feed is not CLEAN and _FRACTIONS.keys() & self._roles.keys():
            times = times + self._fraction(cells, times)
        # The engine judges a clean tick's time, as it does in the live service.
        first, last = (0, 2**63 - 1) if self._layout.feed is CLEAN else (365 * DAY, LAST_PLAUSIBLE)
        outside = ~times.is_between(first, last)
        return times.set(outside, None) if outside.any() else times

    def finish(self) -> None:
        self._clock.finish()
        if self._options.date and not self._needed_date:
            self._note("has its own dates, so --date is not used; --from and --to choose days")

    def _from_column(self, column: pl.Series, cells: pl.DataFrame) -> pl.Series:
        if column.dtype.is_temporal():
            return self._typed(column, cells)
        numeric = column.dtype.is_numeric() or self._is_numeric(column)
        times = self._numeric(column, cells) if numeric else self._textual(column, cells)
        if self._layout.feed is CLEAN and column.dtype == pl.String and times.has_nulls():
            # A tick may give its time either way, whatever its neighbours do.
            others = column.set(times.is_not_null(), None)
            return times.fill_null(mapped(others, stamps.message_time, pl.Int64()))
        return times

    def _typed(self, column: pl.Series, cells: pl.DataFrame) -> pl.Series:
        unit = getattr(column.dtype, "time_unit", "ns")
        scale = DAY if column.dtype == pl.Date else UNITS[unit]
        counts = column.to_physical().cast(pl.Int64)
        times = counts.set(~counts.is_between(0, (2**63 - 1) // scale), None) * scale
        if column.dtype in (pl.Time, pl.Duration):
            return self._on_their_days(times, cells)
        return times if getattr(column.dtype, "time_zone", None) else self._to_utc(times)

    def _is_numeric(self, column: pl.Series) -> bool:
        if self._counting is not None:
            return True
        first = column.drop_nulls().head(200)
        # Tidying compiles large patterns, which a column of clock times need not wait for.
        if column.dtype == pl.String and first.str.contains(":", literal=True).all():
            return False
        first = self._numbers.tidy(first)
        return first.cast(pl.Float64, strict=False).count() > first.count() / 2

    def _numeric(self, column: pl.Series, cells: pl.DataFrame) -> pl.Series:
        if column.dtype == pl.String:
            column = self._numbers.tidy(column)
        parts = stamps.split_numbers(column)
        if self._counting is None:
            first = as_text(column.drop_nulls().head(200))
            if self._is_run_together(first):
                return self._textual(column, cells)
            if not parts["whole"].count():
                return parts["whole"]
            stamps.refuse_rounded(first)
            self._counting = self._find_counting(parts.drop_nulls(), column)
        times = parts.select(self._counting.nanoseconds).to_series()
        if self._counting.origin == "midnight":
            return self._on_their_days(times.set(times >= 2 * DAY, None), cells)
        return times if self._counting.origin == "utc" else self._to_utc(times)

    def _is_run_together(self, first: pl.Series) -> bool:
        fits = first.str.contains(stamps.RUN_TOGETHER)
        could_be_count = first.str.len_bytes().is_in([16, 19]).any()
        if could_be_count and (self._options.time_unit or self._layout.feed is not TABLE):
            return False
        is_so = fits.sum() > first.len() * (0.95 if could_be_count else 0.5)
        if is_so:
            self._note("times are written YYYYMMDDHHMMSS")
        return is_so

    def _find_counting(self, parts: pl.DataFrame, column: pl.Series) -> _Counting:
        typical = parts["whole"].sort()[parts.height // 2]
        shares = {unit: parts.select(stamps.is_epoch_in(unit).mean()).item() for unit in UNITS}
        unit = self._options.time_unit
        if self._layout.feed is CLEAN and unit in (None, "ns") and self._is_in_nanoseconds(parts, shares):
            if shares["ns"] <= 0.5:
                self._note(f"ts is read as nanoseconds since 1970, which makes {typical} an unlikely date")
            return _Counting(stamps.counted("ns"), "utc")
        if unit is None and sum(shares.values()) >= 0.5:
            found = [UNIT_NAMES[unit] for unit, share in shares.items() if share]
            self._note(f"times are {' and '.join(found)} since 1970 UTC")
            # Row by row, because files that were joined may differ.
            epochs = (pl.when(stamps.is_epoch_in(unit)).then(stamps.counted(unit)) for unit in UNITS)
            return _Counting(pl.coalesce(epochs), "utc")
        return self._counting_in(
            unit or self._layout.feed.time_unit or self._guess_unit(parts, typical, column), typical, column
        )

    def _is_in_nanoseconds(self, parts: pl.DataFrame, shares: dict[str, float]) -> bool:
        other_unit = max(shares["s"], shares["ms"], shares["us"]) >= 0.98 and not self._options.time_unit
        of_day = self._options.date or "date" in self._roles or parts["billionths"].sum()
        return shares["ns"] > 0.5 or not (other_unit or of_day)

    def _counting_in(self, unit: str, typical: int, column: pl.Series) -> _Counting:
        if unit == "hhmmss":
            widths = as_text(column.drop_nulls()).str.extract(r"^(\d*)").str.len_bytes().sort()
            digits = min(9, max(0, -(-widths[widths.len() // 2] // 3) * 3 - 6))
            self._note(f"times are written HHMMSS{'f' * digits}")
            return _Counting(stamps.packed_clock(digits), "midnight")
        if unit == "excel":
            self._note("times are a spreadsheet's days and fractions of a day")
            return _Counting(stamps.counted(unit), "local" if typical else "midnight")
        since_midnight = typical * UNITS[unit] < 2 * DAY
        if not since_midnight and not 365 * DAY <= typical * UNITS[unit] <= LAST_PLAUSIBLE:
            raise InputError(
                f"the time {typical} in {UNIT_NAMES[unit]} is an implausible date; check --time-unit"
            )
        self._note(f"times are {UNIT_NAMES[unit]} {'after midnight' if since_midnight else 'since 1970 UTC'}")
        return _Counting(stamps.counted(unit), "midnight" if since_midnight else "utc")

    def _guess_unit(self, parts: pl.DataFrame, typical: int, column: pl.Series) -> str:
        label = re.sub(r"[\W_]", "", self._label.lower())
        for unit, pattern in _UNIT_IN_HEADER.items():
            if re.search(pattern, label):
                return unit
        if plain(self._label) in ("date", "datetime", "dt") and 29_000 < typical < 73_000:
            return "excel"
        if plain(self._label) in NAMES["date"] and 19_000_000 < typical < 21_000_000:
            advice = self._layout.advice("time=NAME")
            raise InputError(f"{self._label} has only dates; name the column of times with {advice}")
        text = as_text(column).drop_nulls()
        # Nobody pads a count with zeros to the width of a clock.
        if (
            text.str.contains(r"^[012]\d[0-5]\d[0-5]\d(\d{3}){0,3}(\.\d+)?$").all()
            and text.str.starts_with("0").any()
        ):
            return "hhmmss"
        wholes = parts["whole"].unique()
        # Four counts of seconds in ten end in 60 to 99, which no HHMMSS does.
        packed = (wholes % 100 < 60).all() and (wholes // 100 % 100 < 60).all() and typical < 240_000
        if packed and (typical > 86_400 or (wholes.len() >= 30 and (wholes // 100).n_unique() > 1)):
            return "hhmmss"
        if 0 < typical <= 86_400:
            if packed:
                self._note("the times could also be written HHMMSS; if they are, pass --time-unit hhmmss")
            return "s"
        raise InputError(
            f"the time {typical} is an implausible date, outside 1980 to 2100 in every unit; "
            "if it is a time of day, pass --time-unit s, ms, us, ns, hhmmss or excel"
        )

    def _textual(self, column: pl.Series, cells: pl.DataFrame) -> pl.Series:
        if column.dtype == pl.String and (quick := stamps.iso_times(column)):
            self._note_offsets(quick[1])
            return quick[0] if quick[1] else self._to_utc(quick[0])
        parts = stamps.split_times(column)
        if not parts["clock"].count():
            return parts["clock"]
        if not parts["has_seconds"].any():
            self._note("times have no seconds; a spreadsheet may have dropped them")
        if parts["date"].count() > parts["clock"].count() / 2:
            local = self._days_of(parts["date"]) + parts["clock"]
        else:
            local = self._local(parts["clock"], cells)
        offsets = mapped(parts["zone"], self._offset, pl.Int64())
        self._note_offsets(offsets.count() > 0)
        return (local - offsets).fill_null(self._to_utc(local.set(offsets.is_not_null(), None)))

    def _note_offsets(self, stated: bool) -> None:
        if stated and self._options.tz not in (None, "UTC"):
            self._note("times that state their own offset keep it, whatever --tz says")

    def _offset(self, zone: str) -> int | None:
        offset = stated_offset(zone)
        if offset is None and not self._options.tz:
            raise InputError(
                f"times end in {zone[:40]!r}, which is not one known offset; name their zone with --tz"
            )
        return offset

    def _split_clock(self, cells: pl.DataFrame) -> pl.Series:
        hour, minute = (pl.lit(self._part(cells, role, "s") // SECOND) for role in ("hour", "minute"))
        second = pl.lit(self._part(cells, "second", "s") if "second" in self._roles else 0)
        return pl.select(stamps.time_of_day(hour, minute, second)).to_series()

    def _part(self, cells: pl.DataFrame, role: str, unit: str) -> pl.Series:
        column = cells[self._roles[role]]
        parts = stamps.split_numbers(self._numbers.tidy(column) if column.dtype == pl.String else column)
        return parts.select(stamps.counted(unit)).to_series()

    def _fraction(self, cells: pl.DataFrame, clock: pl.Series) -> pl.Series | int:
        """Return what columns of milliseconds and less add, where the clock is too coarse to hold them."""
        total: pl.Series | int = 0
        for role, scale in _FRACTIONS.items():
            if role in self._roles and (clock % (1000 * scale) == 0).all():
                counts = self._part(cells, role, "ns").fill_null(0)
                total = counts.set(counts >= SECOND // scale, None) * scale + total
        return total

    def _on_their_days(self, clock: pl.Series, cells: pl.DataFrame) -> pl.Series:
        return self._to_utc(self._local(clock, cells))

    def _local(self, clock: pl.Series, cells: pl.DataFrame) -> pl.Series:
        symbols = cells[self._roles["symbol"]] if "symbol" in self._roles else None
        return self._nights.calendar_days(self._days(cells), clock, symbols) + clock

    def _to_utc(self, local: pl.Series) -> pl.Series:
        if local.count():
            self.local_zone = self._zone or "UTC"
            unknown = "times have no zone and are taken for UTC; --tz names another"
            self._note(f"times are local to {self._zone}" if self._zone else unknown)
        return self._clock.to_utc(local)

    def _days(self, cells: pl.DataFrame) -> pl.Series | int:
        """Return the midnight of each row's date, from the columns, else `--date`, else the file's name."""
        if "date" in self._roles:
            return self._days_of(cells[self._roles["date"]])
        if "day" not in self._roles:
            return _midnight(self._given_date())
        day = as_text(cells[self._roles["day"]])
        if day.str.len_bytes().gt(4).sum() > day.len() / 2:
            return self._days_of(day)
        if {"year", "month"} <= self._roles.keys():
            year, month = (as_text(cells[self._roles[role]]) for role in ("year", "month"))
            return self._days_of(year + "-" + month + "-" + day)
        given = self._given_date(month_serves=True)
        months = as_text(cells[self._roles["month"]]) if "month" in self._roles else str(given.month)
        return self._days_of(f"{given.year}-" + months + "-" + day)

    def _days_of(self, column: pl.Series) -> pl.Series:
        if column.dtype == pl.Datetime:
            column = column.dt.date()
        self._dates.learn(as_text(column.unique(maintain_order=True)).drop_nulls())
        return mapped(column, lambda text: (day := self._dates.read(text)) and _midnight(day), pl.Int64())

    def _given_date(self, *, month_serves: bool = False) -> date:
        self._needed_date = True
        text = self._options.date or date_in_name(self._name)
        if text is None:
            need = (
                "days of the month; pass --date YYYY-MM"
                if month_serves
                else "times of day; pass --date YYYY-MM-DD"
            )
            raise InputError(f"the rows have only {need}")
        if month_serves and re.fullmatch(r"\d{4}-\d\d?", text):
            text += "-01"
        # Extracts of TAQ, an American product, put the month first in their names.
        american = self._options.day_first is None and not self._options.date and "taq" in self._name.lower()
        dates = Dates(False if american else self._options.day_first, self._note)
        try:
            dates.learn([text])
        except InputError as error:
            raise InputError(f"{error}, or --date YYYY-MM-DD") from None
        if (day := dates.read(text)) is None:
            raise InputError(f"{text!r} is not a plausible date; pass --date YYYY-MM-DD")
        if not self._options.date:
            self._note(f"the date is {day}, from the file's name")
        return day


def _midnight(day: date) -> int:
    return (day - date(1970, 1, 1)).days * DAY
