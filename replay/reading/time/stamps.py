"""One column of times, in text or in numbers, as nanoseconds."""

from __future__ import annotations

import re
from decimal import Decimal

import polars as pl
import pyarrow as pa

from replay.reading.tables import as_text
from replay.reading.time.zones import DAY, SECOND
from streamfilter.errors import InputError
from streamfilter.feeds.times import FIRST_PLAUSIBLE, LAST_PLAUSIBLE, UNITS
from streamfilter.messages import parse_time

_EXCEL_DAYS_TO_1970 = 25_569
# How kdb+ and pandas begin a span of time that is less than a day.
_NO_DAYS = r"^0(D| days )"
# A date and a time run together. As a count since 1970 this would be in the 2030s, or before 1980.
RUN_TOGETHER = r"^(19[89]|20\d)\d(0[1-9]|1[012])[0-3]\d[012]\d[0-5]\d([0-5]\d\d{0,9}(\.\d+)?)?$"
_STAMP = r"""(?xi-u) ^ (?: (?P<date>[[:ascii:]]*?) [\s,TD_:-]+ )??
    (?P<hour>\d\d?) : (?P<minute>\d\d?) (?: : (?P<second>\d\d?) (?: [.,:] (?P<fraction>\d*) )? )?
    \s* (?: (?P<half>[ap]) \.? m \.? )? \s* (?P<zone> [a-z][a-z/_]* | (?:utc|gmt)? [-+] [\d:]+ )? $"""
_RESPELLINGS = {
    r"[\u00a0\u202f]": " ",
    r"^'|\s*\[[\w/]+\]$": "",
    r"^((?:19|20)\d\d[01]\d\d\d)[T _-]?(\d\d)(\d\d)$": "${1} ${2}:${3}",
    r"^((?:19|20)\d\d[01]\d\d\d)[T _-]?(\d\d)(\d\d)(\d\d)(?:[.,_ ]?(\d+))?": "${1} ${2}:${3}:${4}.${5}",
    r"^((?:\S+[ T])?)(\d\d?)\.(\d\d)\.(\d\d)([.,]\d+)?$": "${1}${2}:${3}:${4}${5}",
    r"^(.*) (\d\d?:\d\d\S*(?: [A-Z]+)?) (\d{4})$": "${1} ${3} ${2}",
}


def iso_times(text: pl.Series) -> tuple[pl.Series, bool] | None:
    """Read ISO 8601 quickly and say whether it has offsets, or return None if any cell is otherwise."""
    lengths = text.str.len_bytes()
    if text.has_nulls() or text.is_empty() or (lengths < 19).any():
        return None
    zoned = bool(re.search(r"(Z|[-+]\d\d(:?\d\d)?)$", text[0][19:]))
    try:
        stamps = text.to_arrow().cast(pa.timestamp("ns", "UTC" if zoned else None))
    except pa.ArrowInvalid:
        return None
    return pl.Series(stamps.view(pa.int64())), zoned


def message_time(text: str) -> int | None:
    """Read a time in either form that a tick's message may have."""
    try:
        time = int(text) if text.isdigit() else parse_time(text)
    except ValueError:
        return None
    return time if FIRST_PLAUSIBLE <= time <= LAST_PLAUSIBLE else None


def split_times(cells: pl.Series) -> pl.DataFrame:
    """Return each time's `date` and `zone` as text, and its `clock` in nanoseconds since midnight."""
    text = as_text(cells)
    if text.drop_nulls().head(200).str.contains(_NO_DAYS).any():
        text = text.str.replace(_NO_DAYS, "")
    if text.str.contains(r"^[0-9]{1,2}:[0-9]{2}:[0-9.]+$").all(ignore_nulls=False):
        zeros = text.str.slice(1, 1).replace_strict({":": "1970-01-01 0"}, default="1970-01-01 ")
        if quick := iso_times(zeros + text):
            blank = pl.lit(None, pl.String)
            return quick[0].to_frame("clock").with_columns(date=blank, zone=blank, has_seconds=True)
    parts = text.str.extract_groups(_STAMP).struct.unnest()
    if parts["hour"].null_count() > text.null_count():
        for pattern, replacement in _RESPELLINGS.items():
            text = text.str.replace_all(pattern, replacement)
        parts = text.str.extract_groups(_STAMP).struct.unnest()
    hour, half = pl.col("hour").cast(pl.Int64), pl.col("half").str.to_lowercase()
    hour = (
        pl.when(half.is_null())
        .then(hour)
        .when(hour <= 12)
        .then(hour % 12 + 12 * (half == "p").cast(pl.Int64))
    )
    second = pl.col("second").cast(pl.Int64).fill_null(0) * SECOND + _billionths(pl.col("fraction"))
    clock = time_of_day(hour, pl.col("minute").cast(pl.Int64), second)
    return parts.select("date", "zone", clock=clock, has_seconds=pl.col("second").is_not_null())


def time_of_day(hour: pl.Expr, minute: pl.Expr, nanoseconds: pl.Expr) -> pl.Expr:
    """Return null where a part is out of its range. A leap second is allowed."""
    valid = hour.is_between(0, 23) & minute.is_between(0, 59) & nanoseconds.is_between(0, 61 * SECOND - 1)
    return pl.when(valid).then((hour * 60 + minute) * 60 * SECOND + nanoseconds)


def split_numbers(numbers: pl.Series) -> pl.DataFrame:
    """Return `whole` parts and `billionths`. A double would lose the last digits of a time."""
    if numbers.dtype.is_integer():
        whole = numbers.cast(pl.Int64, strict=False)
        return whole.to_frame("whole").with_columns(billionths=pl.lit(0, pl.Int64))
    text = as_text(numbers)
    exponents = text.filter(text.str.contains(r"^[0-9.]{1,30}[eE][-+]?[0-9]{1,2}$")).unique()
    if exponents.len():
        text = text.replace(exponents, [_written_out(each) for each in exponents])
    parts = text.str.split_exact(".", 2).struct.rename_fields(["whole", "fraction", "more"]).struct.unnest()
    valid = pl.col("more").is_null() & ~pl.col("whole").str.starts_with("-")
    whole_part = pl.when(valid).then(pl.col("whole").cast(pl.Int64, strict=False))
    return parts.select(whole=whole_part, billionths=_billionths(pl.col("fraction")))


def refuse_rounded(text: pl.Series) -> None:
    """Refuse times that a spreadsheet has cut to a few digits."""
    rounded = text.str.contains(r"^[0-9](\.[0-9]{1,5})?[eE]\+?(09|1[0-9])$")
    if rounded.sum() > text.len() / 2:
        raise InputError(
            f"times such as {text.filter(rounded)[0]} have lost their digits, as in a spreadsheet; "
            "use the original file"
        )


def counted(unit: str) -> pl.Expr:
    """Return the nanoseconds in split numbers of a unit, or null beyond what 64 bits hold."""
    whole, billionths = pl.col("whole"), pl.col("billionths")
    if unit == "excel":
        # A day's fraction in a spreadsheet is good to the millisecond.
        days = pl.when(whole > _EXCEL_DAYS_TO_1970).then(whole - _EXCEL_DAYS_TO_1970).otherwise(whole)
        return pl.when(days.is_between(0, 10**5)).then(
            days * DAY + (billionths * 86_400 + 500_000) // 10**6 * 10**6
        )
    scale = UNITS[unit]
    fits = whole.is_between(0, (2**63 - 1) // scale - (scale > 1))
    return pl.when(fits).then(whole * scale + billionths // (SECOND // scale) if scale > 1 else whole)


def is_epoch_in(unit: str) -> pl.Expr:
    return pl.col("whole").is_between(FIRST_PLAUSIBLE // UNITS[unit], LAST_PLAUSIBLE // UNITS[unit])


def packed_clock(digits: int) -> pl.Expr:
    """Return the time of day in numbers written HHMMSS, followed by `digits` digits of a second."""
    clock, rest = pl.col("whole") // 10**digits, pl.col("whole") % 10**digits
    fraction = rest * 10 ** (9 - digits) + pl.col("billionths") // 10**digits
    return time_of_day(clock // 10_000, clock // 100 % 100, clock % 100 * SECOND + fraction)


def _billionths(digits: pl.Expr) -> pl.Expr:
    return digits.fill_null("").str.slice(0, 9).str.pad_end(9, "0").cast(pl.Int64, strict=False)


def _written_out(text: str) -> str:
    return f"{Decimal(text):f}" if text.count(".") < 2 and text[0] != "." else ""
