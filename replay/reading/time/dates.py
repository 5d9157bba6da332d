"""Dates in their many spellings, in cells and in file names."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from datetime import date

from streamfilter.errors import InputError

_MONTHS = (
    "january february march april may june july august september october november december".split()  # noqa: SIM905
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_YEAR_LAST = re.compile(
    r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?|(\d\d?)()(\d\d)((?:19|20)\d\d)", re.ASCII
)
_YEAR_FIRST = re.compile(r"((?:19|20)\d\d)(?:(0\d|1[012])(\d\d)|\W+(\d\d?)\W+(\d\d?))\.?", re.ASCII)
_IN_NAME = re.compile(r"(?<!\d)(\d{4}[-_.]\d\d[-_.]\d\d|\d\d[-_.]\d\d[-_.]\d{4}|\d{8})(?!\d)", re.ASCII)
_EXCEL_EPOCH = date(1899, 12, 30)


class Dates:
    """Reads one file's dates. The first of them settle whether the day or the month comes first."""

    def __init__(self, day_first: bool | None, note: Callable[[str], None]) -> None:
        self._day_first = day_first
        self._note = note

    def learn(self, texts: Iterable[str]) -> None:
        found = [parts for text in texts if (parts := _year_last(text))]
        if self._day_first is not None or not found:
            return
        # 21/06/12 could also start with its year, so only a full year or the dots make it day first.
        days = sum(12 < first <= 31 and second <= 12 and year > 99 for first, second, year, _ in found)
        months = sum(12 < second <= 31 and first <= 12 for first, second, _, _ in found)
        dotted = all("." in text for *_, text in found)
        doubtful = [text for first, second, year, text in found if first != second or year <= 99]
        if bool(days) != bool(months) or (dotted and not months):
            self._day_first = not months
            self._note(f"dates such as {found[0][3]} have the {'month' if months else 'day'} first")
        elif doubtful:
            raise InputError(
                f"the date {doubtful[0]!r} may start with the day or the month; "
                "pass --day-first or --month-first"
            )

    def read(self, text: str) -> date | None:
        text = _bare(text)
        if parts := _year_last(text):
            first, second, year, _ = parts
            return _date(year, second, first) if self._day_first else _date(year, first, second)
        if match := _YEAR_FIRST.fullmatch(text):
            return _date(*(int(part) for part in match.groups() if part))
        if re.fullmatch(r"[3-6]\d{4}", text, re.ASCII):
            return date.fromordinal(_EXCEL_EPOCH.toordinal() + int(text))
        return _with_month_name(text)


def date_in_name(name: str) -> str | None:
    """Return the first part of a file's name that can be a date."""
    for found in _IN_NAME.findall(name):
        text = str(found).replace("_", "-")
        if any(Dates(day_first, print).read(text) for day_first in (True, False)):
            return text
    return None


def without_dates(name: str) -> str:
    return _IN_NAME.sub("", name)


def _bare(text: str) -> str:
    # A date that has been through a spreadsheet may have gained a midnight or decimals.
    bare = re.sub(r"[ t]00:00(:00(\.0+)?)?z?$|(?<=\d{5})\.0+$", "", text.strip().lower())
    return _WEEKDAY.sub("", bare).strip(" ,'")


def _year_last(text: str) -> tuple[int, int, int, str] | None:
    bare = _bare(text)
    match = None if _YEAR_FIRST.fullmatch(bare) else _YEAR_LAST.fullmatch(bare)
    if match is None:
        return None
    first, _, second, year = (part for part in match.groups() if part is not None)
    return int(first), int(second), int(year), text


def _with_month_name(text: str) -> date | None:
    letters = re.findall(r"[a-z]{3,}", text)
    numbers = re.findall(r"[0-9]{1,8}", text)
    months = [at for at, name in enumerate(_MONTHS, 1) if len(letters) == 1 and name.startswith(letters[0])]
    if len(months) != 1 or len(numbers) != 2:
        return None
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return _date(int(year), months[0], int(day))


def _date(year: int, month: int, day: int) -> date | None:
    if year < 100:
        year += 1900 if year >= 70 else 2000
    try:
        return date(year, month, day) if 1970 < year < 2100 else None
    except ValueError:
        return None
