"""Times that are counts since 1970."""

from __future__ import annotations

from decimal import Decimal

UNITS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
# From 1980 to 2100 no number is a date in two units, or both a date and a time of day.
FIRST_PLAUSIBLE, LAST_PLAUSIBLE = (days * 86_400 * 10**9 for days in (3652, 47_482))


def unit_of(count: int | Decimal) -> str | None:
    """Return the unit in which a count is a plausible date."""
    fits = (
        unit for unit, each in UNITS.items() if FIRST_PLAUSIBLE // each <= count <= LAST_PLAUSIBLE // each
    )
    return next(fits, None)
