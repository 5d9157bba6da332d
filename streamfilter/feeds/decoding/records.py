"""Finding the trades in a message's value, by a vendor's description or the user's."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from streamfilter.feeds.conditions import CTA_TAPES, as_taq, listed
from streamfilter.feeds.feed import DELIVERIES, PRICES, WITHDRAWALS, Codes, Event, Feed, Kind
from streamfilter.feeds.mapping import FieldMapping
from streamfilter.feeds.times import UNIT_NAMES, UNITS, unit_of
from streamfilter.feeds.vendors import STREAMS
from streamfilter.messages import BadTickError, Tick, parse_time
from streamfilter.ticks import FIELDS

Record = tuple[dict[str, Any], ...]
"""An object, followed by those that enclose it. An object beside it, such as a fee, is no part of it."""

_OWN = Feed(title="a mapping", fields={"time": "ts"} | {each: each for each in Tick.__struct_fields__})
_WORDS = {"buy": "buy", "sell": "sell"}
_BUYER_IS_MAKER = {"true": "sell", "false": "buy"}
_HEARTBEATS = ("heartbeat", "heartbeats", "ping", "pong")
_COUNT = re.compile(r"[0-9]{1,19}(\.[0-9]{1,20})?")


class Trade(NamedTuple):
    tick: Tick
    id: int | str | None


class RecordReader:
    """Reads the records of messages."""

    def __init__(self, mapping: FieldMapping) -> None:
        feeds = STREAMS[mapping.like] if mapping.like else (_OWN,)
        self._usual, *self._others = (_Layout(feed, mapping) for feed in feeds)

    def read(self, value: Any) -> list[Trade | Event | BadTickError]:
        """Return what each record is, in the order in which the trades were made."""
        if not isinstance(value, dict | list):
            return [BadTickError("malformed", "it is not a JSON object or array")]
        found: list[Trade | Event | BadTickError] = []
        for item in value if isinstance(value, list) else [value]:
            if not isinstance(item, dict):
                found.append(BadTickError("malformed", "an item of its array is not a JSON object"))
                continue
            layout = next(
                (each for each in self._others if each.feed.is_marked(item.__contains__)), self._usual
            )
            for record in layout.records((item,)):
                try:
                    found.append(layout.read(record))
                except BadTickError as error:
                    found.append(error)
        if self._usual.feed.ordered_by_id and found[1:]:
            found.sort(key=lambda each: (count_in(each.id) or 0) if isinstance(each, Trade) else 0)
        return found


class _Layout:
    """One description, with the user's changes."""

    def __init__(self, feed: Feed, mapping: FieldMapping) -> None:
        self.feed, self._mapping = feed, mapping
        self._names = {role: names.split() for role, names in feed.fields.items() if names}
        for role, name in mapping.fields.items():
            self._names["time" if role == "ts" else role] = [name] if name else []
        if "side" in mapping.fields:
            self._names.pop("buyer_maker", None)
        self._symbol_parts = mapping.fields.get("symbol", "").split("+")
        # A vendor's quotes come in records of their own.
        amounts = FIELDS if feed is _OWN else ("price", "size", *mapping.fields)
        self._amounts = [
            role for role in FIELDS if role in amounts and role != "side" and self._names.get(role)
        ]
        own_kinds = {
            name: {_code(each): Kind.TRADE for each in values} for name, values in mapping.trades.items()
        }
        self._kinds: Mapping[str, Codes[Kind]] = {**feed.kinds, **own_kinds}
        self._events: dict[str, Event] = dict.fromkeys(_HEARTBEATS, "heartbeat")
        self._events |= {code: event for event, codes in feed.events.items() for code in codes.split()}
        self._sides = {code.lower(): side for code, side in mapping.sides.items()}

    def records(self, record: Record) -> list[Record]:
        """Return the outermost records that have a price or say that they are no trade, or else this one."""
        if self._is_whole(record):
            return [record]
        inner = (
            found
            for name, value in record[0].items()
            for item in (value if isinstance(value, list) else [value])
            if isinstance(item, dict)
            for found in self.records((item, {name: item}, *record))
        )
        return [each for each in inner if self._is_whole(each)] or [record]

    def read(self, record: Record) -> Trade | Event:
        said = list(self._said(record))
        kind, code = max(said, default=(Kind.TRADE, ""))
        if kind >= Kind.QUOTE:
            return self._events.get(code, "other" if kind == Kind.OTHER else "quote")
        if self._value(record, "price") is None and not self._should_have_price(record, bool(said)):
            words = (_code(each) for each in record[0].values() if isinstance(each, str))
            return next(filter(None, map(self._events.get, words)), "other")
        for name in self._mapping.trades:
            if _field(record, name) is None:
                raise BadTickError("malformed", f"it has no field {name!r} to show that it is a trade")
        trade_id = self._value(record, "id")
        tick = Tick(
            symbol=self._symbol(record),
            ts=self._time(self._needed(record, "time")),
            side=self._side(record),
            id=_id(trade_id),
            condition=self._condition(record),
            correction=WITHDRAWALS.get(kind, self._correction(record)),
            **{role: self._amount(record, role) for role in self._amounts},
        )
        is_local = tick.id is None and self.feed.venues_id
        return Trade(tick, _id(_field(record, self.feed.venues_id)) if is_local else tick.id)

    def _is_whole(self, record: Record) -> bool:
        return self._value(record, "price") is not None or any(kind for kind, _ in self._said(record))

    def _should_have_price(self, record: Record, says_trade: bool) -> bool:
        symbol = (
            _field(record, self._symbol_parts[0]) if self._symbol_parts[0] else self._value(record, "symbol")
        )
        return (says_trade or not self._kinds) and symbol is not None

    def _said(self, record: Record) -> Iterator[tuple[Kind, str]]:
        """Yield the meaning and the value of each field that says what the record is."""
        for name, codes in self._kinds.items():
            if (value := _field(record, name)) is not None:
                code = _code(value)
                if code not in DELIVERIES or name in self._mapping.trades:
                    kind = codes.get(code)
                    yield Kind.OTHER if kind is None else kind, code

    def _value(self, record: Record, role: str) -> Any:
        for name in self._names.get(role, ()):
            if (value := _field(record, name)) is not None:
                return value
        return None

    def _needed(self, record: Record, role: str) -> Any:
        if (value := self._value(record, role)) is None:
            raise BadTickError("malformed", f"it has no field {self._names[role][0]!r} for the {role}")
        return value

    def _symbol(self, record: Record) -> str:
        is_joined = len(self._symbol_parts) > 1
        parts = (
            [_field(record, name) for name in self._symbol_parts]
            if is_joined
            else [self._needed(record, "symbol")]
        )
        if not all(type(part) in (str, int, Decimal) for part in parts):
            raise BadTickError("bad_symbol", f"{self._names['symbol'][0]} is not text or a number")
        return ":".join(map(str, parts))

    def _time(self, value: Any) -> int:
        count = count_in(value)
        if count is None:
            try:
                return parse_time(str(value))
            except ValueError as error:
                raise BadTickError("bad_time", str(error)) from None
        unit, stated = unit_of(count), self._mapping.time_unit
        if unit is None or stated not in (None, unit):
            fits = f', as it would be with time_unit = "{unit}"' if unit else ""
            where = UNIT_NAMES[stated] if stated else "any unit"
            raise BadTickError("bad_time", f"{str(count)[:40]} is no date from 1980 to 2100 in {where}{fits}")
        return int(count * UNITS[unit])

    def _amount(self, record: Record, role: str) -> Any:
        is_needed = role == "price" or (role == "size" and self.feed is not _OWN)
        value = self._needed(record, role) if is_needed else self._value(record, role)
        if value is None or value == "":
            return math.nan if is_needed else None
        try:
            number = float(str(value))
        except ValueError:
            raise BadTickError("malformed", f"the {role} {str(value)[:40]!r} is not a number") from None
        if self._mapping.price_scale == 1 or role not in PRICES or not abs(number) < 1e200:
            return number
        return float(Fraction(repr(number)) / Fraction(repr(self._mapping.price_scale)))

    def _side(self, record: Record) -> Any:
        if (is_maker := self._value(record, "buyer_maker")) is not None:
            return _BUYER_IS_MAKER.get(_code(is_maker))
        code = _code(self._value(record, "side"))
        if not self._sides and self.feed is not _OWN:
            return (self.feed.sides or _WORDS).get(code)
        side = (self._sides or _WORDS).get(code, None if code else "none")
        if side is None:
            raise BadTickError("bad_side", f"the side {code[:40]!r} is not among input_format's sides")
        return None if side == "none" else side

    def _condition(self, record: Record) -> str | None:
        value, table = self._value(record, "condition"), self.feed.conditions
        codes = value if isinstance(value, list) else [value]
        if table is not None and not isinstance(table, str):
            letters = as_taq(",".join(map(str, codes)), table)[0]
        elif all(isinstance(each, str) for each in codes):
            letters = value if isinstance(value, str) else "".join(listed(",".join(codes)))
        else:
            return None  # numbers, which are not TAQ's letters
        if "B" in letters and any(
            _code(self._value(record, role)) in tapes for role, tapes in CTA_TAPES.items()
        ):
            return letters.replace("B", "W")
        return letters or None

    def _correction(self, record: Record) -> int | None:
        value = self._value(record, "correction")
        return value if type(value) is int else None


def count_in(value: Any) -> int | Decimal | None:
    """Return a number, or the number that a string spells out."""
    if type(value) in (int, Decimal):
        return value  # type: ignore[no-any-return]
    return Decimal(value) if isinstance(value, str) and _COUNT.fullmatch(value) else None


def _field(record: Record, name: str) -> Any:
    """Look in the innermost object that has the name. Dots lead into objects."""
    for each in record:
        if name in each:
            return each[name]
    parent, dot, last = name.rpartition(".")
    holder = _field(record, parent) if dot else None
    return holder.get(last) if isinstance(holder, dict) else None


def _code(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_code, value))
    return "" if value is None else str(value).lower()


def _id(value: Any) -> int | str | None:
    if isinstance(value, Decimal):
        return int(value) if 0 <= value < 2**63 and value % 1 == 0 else str(value)
    return value if type(value) in (int, str) and value != "" else None
