"""The trades that the flags ask for: by time, by hours of the day and by symbol."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from replay.reading.external_sort import ORDER
from replay.reading.options import ReadOptions
from replay.reading.tables import distinct
from replay.reading.time.zones import SECOND, find_zone
from streamfilter.errors import InputError


class Selection:
    """Filters rows as files are read, and settles at the end what `--symbol` meant."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._wanted = [each.strip() for each in (options.symbols or "").split(",") if each.strip()]
        self.named: set[str] = set()
        """The symbols that the files themselves name."""
        self._in_time(find_zone(options.tz or "UTC"))

    def keep(self, rows: pl.DataFrame, vendor_zone: str | None, *, names_symbols: bool) -> pl.DataFrame:
        if names_symbols:
            self.named.update(symbol for symbol in symbols_in(rows) if symbol)
        tests = self._in_time(find_zone(self._options.tz or vendor_zone or "UTC"))
        if self._wanted:
            tests.append(is_among(self._wanted))
        if self._options.symbol in self.named:
            tests.append(is_among([self._options.symbol]))
        return rows.filter(tests) if tests else rows

    @property
    def is_settled(self) -> bool:
        """Whether every row that `keep` now passes will be in the stream."""
        return self._options.symbol in (None, *self.named) or not self.named

    def settle(self, note: Callable[[str], None]) -> None:
        """Say or refuse what the choice of symbols comes to, now that all are known."""
        symbol, known = self._options.symbol, ", ".join(sorted(self.named)[:10])
        if symbol in self.named and len(self.named) > 1:
            note(f"kept only {symbol} of {len(self.named):,} symbols")
        elif not self.is_settled and len(self.named) > 1 and not self._is_one_wanted():
            raise InputError(f"--symbol {symbol} is not among the files' symbols: {known}")
        elif not self.is_settled:
            note(f"{self._wanted[0] if self._is_one_wanted() else known} is renamed {symbol}")
        alike = {unicodedata.normalize("NFKC", each).strip().casefold(): each for each in sorted(self.named)}
        if twins := sorted(self.named - set(alike.values())):
            note(f"{twins[0]!r} and a symbol that differs only in case, padding or form are kept apart")
        if self.named and (missing := [each for each in self._wanted if each not in self.named]):
            note(f"no trades of {', '.join(missing)}; the files have {known}")

    def finish(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Drop the other symbols' rows that were kept before that of `--symbol` turned up."""
        symbol = self._options.symbol
        return rows.filter(is_among([symbol])) if symbol and symbol in self.named else rows

    def _is_one_wanted(self) -> bool:
        return len(self._wanted) == 1

    def _in_time(self, zone: ZoneInfo) -> list[pl.Expr]:
        options, tests = self._options, []
        start = _moment("--from", options.start, zone) if options.start else None
        end = _moment("--to", options.end, zone) if options.end else None
        if start is not None and end is not None and start >= end:
            raise InputError(f"--from {options.start} is not before --to {options.end}")
        if start is not None:
            tests.append(pl.col(ORDER) >= start)
        if end is not None:
            tests.append(pl.col(ORDER) < end)
        if options.hours:
            opens, closes = _hours(options.hours)
            clock = pl.col(ORDER).cast(pl.Datetime("ns", "UTC")).dt.convert_time_zone(zone.key).dt.time()
            after, before = clock >= opens, clock < closes
            tests.append(after & before if opens < closes else after | before)
        return tests


def symbols_in(rows: pl.DataFrame) -> list[str]:
    """Return the distinct symbols of the rows that could be read."""
    symbols = rows["symbol"].filter(rows["reason"].is_null()) if "reason" in rows else rows["symbol"]
    return distinct(symbols).to_list()


def is_among(symbols: list[str]) -> pl.Expr:
    # A row that could not be split has no symbol, and may have been one of those wanted.
    return pl.col("symbol").is_in(symbols) | (pl.col("ts").is_null() & (pl.col("symbol") == ""))


def _moment(flag: str, text: str, zone: ZoneInfo) -> int:
    try:
        moment = datetime.fromisoformat(text.strip())
        if flag == "--to" and len(text.strip()) <= len("YYYY-MM-DD"):
            moment += timedelta(days=1)
        since = moment.replace(tzinfo=moment.tzinfo or zone) - datetime(1970, 1, 1, tzinfo=UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"{flag} {text} is not a date or time such as 2024-03-01 or 2024-03-01T09:30; "
            "--hours takes times of day"
        ) from None
    return max(0, min(2**63 - 1, since // timedelta(microseconds=1) * (SECOND // 10**6)))


def _hours(text: str) -> tuple[time, time]:
    clock = r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(?::([0-5]\d))?"
    match = re.fullmatch(rf"\s*{clock}\s*[-–]\s*{clock}\s*", text)
    if match is None:
        raise InputError(f"--hours {text} is not a span such as 09:30-16:00")
    parts = [int(part) for part in match.groups(default="0")]
    return time(parts[0] % 24, parts[1], parts[2]), time(parts[3] % 24, parts[4], parts[5])
