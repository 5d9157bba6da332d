"""From local clock times to UTC, across the days when the clocks change."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import polars as pl

from streamfilter.errors import InputError, nearest

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
# Every change of the clocks since 1980 has come on a quarter of an hour, or within a minute of one.
_QUARTER = HOUR // 4
_ABBREVIATED = {
    "America/New_York": "ET EST EDT",
    "America/Chicago": "CT CST CDT",
    "America/Denver": "MT MST MDT",
    "America/Los_Angeles": "PT PST PDT",
    "Europe/London": "BST",
    "Europe/Berlin": "CEST MEZ MESZ",
    "Asia/Kolkata": "IST",
    "Asia/Tokyo": "JST",
    "Australia/Sydney": "AEST AEDT",
}
# Only abbreviations with one meaning: CST, IST and BST have several.
_HOURS_EAST = {"Z": 0, "UTC": 0, "GMT": 0, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6}
_HOURS_EAST |= {"PST": -8, "PDT": -7, "CET": 1, "CEST": 2, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9}


@cache
def find_zone(name: str) -> ZoneInfo:
    """Return the IANA zone of this name, in any letter case."""
    for zone, abbreviations in _ABBREVIATED.items():
        if name.upper() in abbreviations.split():
            raise InputError(
                f"--tz {name} is an abbreviation, which does not say where or when the clocks change; "
                f"use an IANA zone such as {zone}"
            )
    if re.fullmatch(r"(UTC|GMT)?[-+][\d:]+", name.upper()):
        raise InputError(f"--tz {name} is an offset; use an IANA zone, such as Etc/GMT+5 for UTC-5 all year")
    if name in ("UTC", *_ABBREVIATED):
        return ZoneInfo(name)
    zones = {zone.lower(): zone for zone in sorted(available_timezones() - {"localtime"})}
    if name.lower() not in zones:
        raise InputError(f"--tz {name} is not an IANA zone; {nearest(name, zones.values())}")
    return ZoneInfo(zones[name.lower()])


def stated_offset(text: str) -> int | None:
    """Return the nanoseconds east of UTC that a time's own suffix states, if it is plain."""
    match = re.fullmatch(r"(?:UTC|GMT)?\s*([-+])([01]?\d)(?::?([0-5]\d))?", text.upper())
    if match:
        return int(f"{match[1]}1") * (int(match[2]) * 60 + int(match[3] or 0)) * 60 * SECOND
    hours = _HOURS_EAST.get(text.upper())
    return None if hours is None else hours * HOUR


def zone_in_name(name: str, *, zone_is_given: bool) -> tzinfo | None:
    """Return the zone that a column's name states. The user's own zone outranks an abbreviation."""
    if found := re.search(r"(?i)(?:utc|gmt) ?([-+−] ?\d\d?(?::?\d\d)?)?", name):
        offset = stated_offset(found[1].replace(" ", "").replace("−", "-")) if found[1] else 0
        if offset is not None:
            return timezone(timedelta(seconds=offset // SECOND))
    if (found := re.search(r"[A-Z][a-z]+/[A-Z]\w+", name)) and found[0] in available_timezones():
        return ZoneInfo(found[0])
    last = re.split(r"[\W_]+|(?<=[a-z])(?=[A-Z])", name.strip(" )]"))[-1].upper()
    if zone_is_given:
        return None
    if last in ("CST", "IST", "BST"):
        raise InputError(
            f"{last} in {name[:40]!r} is the name of several zones; name the right one with --tz"
        )
    zones = (ZoneInfo(zone) for zone, abbreviations in _ABBREVIATED.items() if last in abbreviations.split())
    fixed = timezone(timedelta(hours=_HOURS_EAST[last])) if last in _HOURS_EAST else None
    return ZoneInfo("CET") if last == "CET" else next(zones, fixed)


def clock_time(nanoseconds: int) -> datetime:
    return datetime(1970, 1, 1) + timedelta(microseconds=nanoseconds // 1000)


class LocalClock:
    """Converts one file's local times, in the order of its rows.

    When the clocks go back, an hour comes twice. Rows within it belong to its first pass until the
    time steps back, and to the second after. Without exactly one such step there is no telling.
    """

    def __init__(self, zone: tzinfo, repeated_hour: str | None) -> None:
        self._zone = zone
        self._repeated_hour = repeated_hour
        self._last_repeated: int | None = None
        self._steps_back = 0

    def to_utc(self, local: pl.Series) -> pl.Series:
        """Return null for a time that the clocks skipped."""
        quarters = local // _QUARTER
        distinct = (quarters.set_sorted() if quarters.is_sorted() else quarters).unique().drop_nulls()
        first, second = ([self._offset(each * _QUARTER, fold) for each in distinct] for fold in (0, 1))
        if len({*first, *second}) <= 1:
            self.finish()
            return local - (first[0] if first else 0)
        earlier, later = (quarters.replace_strict(distinct, each, default=None) for each in (first, second))
        offsets = earlier.zip_with(~self._second_pass(local, earlier > later), later)
        return (local - offsets).set(earlier < later, None)

    def finish(self) -> None:
        """End a run of rows within a repeated hour."""
        if self._last_repeated is not None and self._steps_back != 1:
            raise InputError(
                f"{clock_time(self._last_repeated)} came twice in {self._zone}, as the clocks went back, "
                "and the order of the rows does not tell which is meant; pass --repeated-hour first or second"
            )
        self._last_repeated, self._steps_back = None, 0

    def _offset(self, local: int, fold: int) -> int:
        offset = clock_time(local).replace(tzinfo=self._zone, fold=fold).utcoffset() or timedelta()
        return offset // timedelta(seconds=1) * SECOND

    def _second_pass(self, local: pl.Series, repeated: pl.Series) -> pl.Series:
        if self._repeated_hour:
            return repeated & (self._repeated_hour == "second")
        second = []
        for time, is_repeated in zip(local, repeated, strict=True):
            if is_repeated:
                # A step of under a minute is only a late report.
                last = time if self._last_repeated is None else self._last_repeated
                self._steps_back += time < last - 60 * SECOND
                self._last_repeated = time
            elif time is not None and self._is_beyond_repeated(time):
                self.finish()
            second.append(bool(is_repeated and self._steps_back))
        return pl.Series(second, dtype=pl.Boolean)

    def _is_beyond_repeated(self, time: int) -> bool:
        last = self._last_repeated
        return last is not None and not 0 < last - time <= 60 * SECOND
