"""Ticks as columns, the form in which the engine takes them.

Building a batch never fails on a bad value. The value is marked, and the engine rejects that one tick.

Besides what a message allows, `ts` may be a `datetime`, a pandas `Timestamp` or a NumPy `datetime64`.
One that has no zone is in UTC.
"""

from __future__ import annotations

import hashlib
import math
import re
import string
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np
from msgspec.structs import astuple
from numpy.typing import NDArray

from streamfilter.errors import InputError
from streamfilter.messages import EPOCH, Tick, parse_time

# Columns of `TickBatch.values`. NaN is an absent value and infinity an unreadable one.
FIELDS = (
    *("price", "size", "side", "tick_size"),
    *("bid", "ask", "bid_size", "ask_size", "bid2", "ask2", "bid2_size", "ask2_size"),
)
PRICE, SIZE, SIDE, TICK_SIZE, BID, ASK, BID_SIZE, ASK_SIZE, BID2, ASK2, BID2_SIZE, ASK2_SIZE = range(12)

# Columns of `TickBatch.marks`.
TS, ID, CONDITIONS, CORRECTION = range(4)
BAD_TIME = -1
NO_ID = -1

CONDITION_CODES = string.digits + string.ascii_uppercase
_SIDES = {"buy": 1.0, "sell": -1.0, None: math.nan, "": math.nan}
_numbers_of = attrgetter(*(field for field in FIELDS if field != "side"))
_FEW_TICKS = 4  # which are quicker to read row by row than column by column
_INT64_LIMIT = 2**63
_TIME_RANGE = np.array([0, _INT64_LIMIT - 1], dtype="datetime64[ns]")


@dataclass(frozen=True, slots=True)
class TickBatch:
    """Ticks of any number of symbols, in order of arrival."""

    symbols: Sequence[str]
    symbol_index: NDArray[np.int64]  # (ticks,), into `symbols`
    marks: NDArray[np.int64]  # (ticks, 4)
    values: NDArray[np.float64]  # (ticks, len(FIELDS))

    def __len__(self) -> int:
        return len(self.symbol_index)

    def __getitem__(self, rows: slice | NDArray[Any]) -> TickBatch:
        return TickBatch(self.symbols, self.symbol_index[rows], self.marks[rows], self.values[rows])

    @classmethod
    def from_ticks(cls, ticks: Sequence[Tick]) -> TickBatch:
        """Gather single ticks into a batch."""
        if len(ticks) <= _FEW_TICKS:
            marks = np.array([_marks_of(tick) for tick in ticks], dtype=np.int64).reshape(-1, 4)
            values = np.array([_values_of(tick) for tick in ticks]).reshape(-1, len(FIELDS))
            return cls(*_factorise([tick.symbol for tick in ticks]), marks, values)
        columns = dict(zip(Tick.__struct_fields__, zip(*map(astuple, ticks), strict=False), strict=False))
        marks, values = np.zeros((len(ticks), 4), dtype=np.int64), np.full((len(ticks), len(FIELDS)), np.nan)
        marks[:, TS], marks[:, ID] = _times(columns["ts"]), NO_ID
        for field, column in columns.items():
            if _is_blank(column):
                continue
            if field in FIELDS:
                values[:, FIELDS.index(field)] = _sides(column) if field == "side" else _numbers(column)
            elif field in _MARKS:
                position, read = _MARKS[field]
                marks[:, position] = list(map(read, column))
        return cls(*_factorise(columns["symbol"]), marks, values)

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any]) -> TickBatch:
        """Build a batch from columns named as a tick's fields: a dict of arrays or a data frame.

        `symbol` may be one string for all rows, `ts` may be datetimes, and `side` may be 1 and -1.
        """
        for field in ("symbol", "ts", "price"):
            if field not in columns:
                raise InputError(f"the ticks have no {field!r} column")
        times = _times(columns["ts"])
        marks = np.zeros((len(times), 4), dtype=np.int64)
        marks[:, TS] = times
        marks[:, ID] = _ids(_exact(columns["id"])) if "id" in columns else NO_ID
        if "condition" in columns:
            marks[:, CONDITIONS] = [condition_mask(each) for each in columns["condition"]]
        if "correction" in columns:
            marks[:, CORRECTION] = np.nan_to_num(_numbers(columns["correction"])).clip(-1, 255)
        values = np.full((len(times), len(FIELDS)), np.nan)
        for position, field in enumerate(FIELDS):
            if field in columns:
                values[:, position] = (_sides if position == SIDE else _numbers)(columns[field])
        if isinstance(columns["symbol"], str):
            return cls([columns["symbol"]], np.zeros(len(times), dtype=np.int64), marks, values)
        return cls(*_factorise(np.asarray(columns["symbol"], dtype=object).tolist()), marks, values)


@lru_cache(maxsize=1024)
def condition_mask(conditions: str | None) -> int:
    """Return one bit for each sale condition among the characters."""
    # Another feed's words, such as "regular", are not a run of TAQ's one-letter codes.
    if not isinstance(conditions, str) or len(conditions.strip()) > 4 or re.search("[a-z]{3}", conditions):
        return 0
    return code_mask(conditions)


def code_mask(codes: str) -> int:
    """Return one bit for each of any number of TAQ's codes."""
    present = set(codes.upper())
    return sum(1 << bit for bit, code in enumerate(CONDITION_CODES) if code in present)


def _marks_of(tick: Tick) -> tuple[int, int, int, int]:
    return _time(tick.ts), _id(tick.id), condition_mask(tick.condition), _correction(tick.correction)


def _values_of(tick: Tick) -> list[float]:
    values = [math.nan if each is None else _number(each) for each in _numbers_of(tick)]
    values.insert(SIDE, _side(tick.side))
    return values


def _factorise(symbols: Sequence[Any]) -> tuple[list[str], NDArray[np.int64]]:
    seen = {symbol: place for place, symbol in enumerate(dict.fromkeys(symbols))}
    index = np.fromiter(map(seen.__getitem__, symbols), np.int64, len(symbols))
    return ["" if _is_absent(symbol) else str(symbol) for symbol in seen], index


def _is_absent(value: object) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas's NA
        return True


def _is_blank(column: tuple[Any, ...]) -> bool:
    try:
        return column[0] is None and column.count(None) == len(column)
    except TypeError:  # pandas's NA
        return False


def _exact(column: Any) -> NDArray[Any]:
    """Return an array of whole numbers without passing them through floats, as one null would."""
    array = np.asarray(column)
    return np.array(list(column), dtype=object) if array.dtype.kind == "f" else array


def _numbers(column: Any) -> NDArray[np.float64]:
    array = _plain_array(column) if isinstance(column, list | tuple) else np.asarray(column)
    if array.dtype.kind in "fiu":
        return array.astype(np.float64, copy=False)
    return np.array([_number(each) for each in array.tolist()], dtype=np.float64)


def _plain_array(column: Sequence[Any]) -> NDArray[Any]:
    # One long string must not become the width of every element.
    return np.array(column, dtype=np.float64 if set(map(type, column)) <= {float} else object)


def _number(value: Any) -> float:
    if type(value) is float:
        return value
    if _is_absent(value) or value == "":
        return math.nan
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return math.inf
    return math.inf if math.isnan(number) or "_" in str(value) else number


def _sides(column: Any) -> NDArray[np.float64]:
    array = _plain_array(column) if isinstance(column, list | tuple) else np.asarray(column)
    if array.dtype.kind in "fi":
        return np.asarray(np.sign(array), dtype=np.float64)
    return np.array(list(map(_side, array.tolist())))


def _side(value: Any) -> float:
    if value in _SIDES:
        return _SIDES[value]
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(np.sign(float(value)))
    return math.nan if _is_absent(value) else math.inf


def _time(value: Any) -> int:
    try:
        nanoseconds = _nanoseconds(value)
    except (TypeError, ValueError, OverflowError):
        return BAD_TIME
    return nanoseconds if 0 <= nanoseconds < _INT64_LIMIT else BAD_TIME


def _nanoseconds(value: Any) -> int:
    if isinstance(value, int):
        return int(value)
    if isinstance(value, str):
        return parse_time(value)
    if isinstance(value, np.datetime64):
        return int(_datetime64_times(np.array([value]))[0])
    if not isinstance(value, datetime):
        return int(value)
    if hasattr(value, "value"):  # pandas's Timestamp, which is finer than a datetime
        return int(value.value)
    zoned = value.replace(tzinfo=UTC) if value.utcoffset() is None else value
    return (zoned - EPOCH) // timedelta(microseconds=1) * 1000


def _times(column: Any) -> NDArray[np.int64]:
    # NumPy would force a list of mixed types or units into one, and change its values.
    if isinstance(column, list | tuple) and set(map(type, column)) != {int}:
        return np.array([_time(each) for each in column], dtype=np.int64)
    array = _exact(column)
    if array.dtype.kind == "M":
        return _datetime64_times(array)
    if array.dtype.kind == "i":
        return array.astype(np.int64)
    return np.array([_time(each) for each in array.tolist()], dtype=np.int64)


def _datetime64_times(array: NDArray[Any]) -> NDArray[np.int64]:
    if np.can_cast(array.dtype, _TIME_RANGE.dtype):
        # In a coarser unit, a time that nanoseconds cannot hold would wrap round to one that they can.
        first, last = _TIME_RANGE.astype(array.dtype)
        array = array.copy()
        array[(array < first) | (array > last)] = "NaT"
    return array.astype(_TIME_RANGE.dtype).view(np.int64)


def _id(value: Any) -> int:
    """Map an id to 63 bits, so that 17 and "17" are the same trade."""
    if type(value) is int and 0 <= value < _INT64_LIMIT:
        return value
    if _is_absent(value) or value == "":
        return NO_ID
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    if text.isascii() and text.isdigit() and len(text) < 20 and int(text) < _INT64_LIMIT:
        return int(text)
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest()) >> 1


def _ids(array: NDArray[Any]) -> NDArray[np.int64]:
    if array.dtype.kind == "i" and (array >= 0).all():
        return array.astype(np.int64)
    return np.array([_id(each) for each in array.tolist()], dtype=np.int64)


def _correction(code: int | None) -> int:
    return 0 if code is None else max(-1, min(255, code))


# The optional marks: the column of each field, and what reads it.
_MARKS: dict[str, tuple[int, Callable[[Any], int]]] = {
    "id": (ID, _id),
    "condition": (CONDITIONS, condition_mask),
    "correction": (CORRECTION, _correction),
}
