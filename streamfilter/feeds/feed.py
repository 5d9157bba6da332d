"""The description of one vendor's records."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date
from enum import IntEnum
from typing import Generic, Literal, TypeVar

Meaning = TypeVar("Meaning")
TimeUnit = Literal["s", "ms", "us", "ns", "hhmmss", "excel"]
Event = Literal["heartbeat", "status", "quote", "book", "order", "ticker", "bar", "correction", "other"]
"""What a message that is no trade is counted as."""

PRICES = ("price", "bid", "ask", "bid2", "ask2")
# What a message says of the trades that it holds, as opposed to what each of them is.
DELIVERIES = ("snapshot", "update", "partial", "insert", "delta")

# TAQ's correction codes, into which every vendor's are translated.
CANCELLED, CORRECTION_RECORD = 8, 12


class Kind(IntEnum):
    """What a record is. Where its fields disagree, the greatest holds."""

    TRADE = 0
    CORRECTION = 1
    CANCELLATION = 2
    QUOTE = 3
    BID = 4  # one side of a quote, in the fields of a trade's price and size
    ASK = 5
    OTHER = 6


WITHDRAWALS = {Kind.CANCELLATION: CANCELLED, Kind.CORRECTION: CORRECTION_RECORD}


@dataclass(frozen=True)
class Bits(Generic[Meaning]):
    """Codes that are added up into one number."""

    meanings: Mapping[int, Meaning]
    base: int = 10

    def all(self, code: str) -> list[Meaning]:
        """Return the meaning of each mask whose bits are all set."""
        try:
            bits = int(code, self.base)
        except ValueError:
            return []
        return [meaning for mask, meaning in self.meanings.items() if bits & mask == mask]

    def get(self, code: str) -> Meaning | None:
        """Return the first of them."""
        return next(iter(self.all(code)), None)


Codes = Mapping[str, Meaning] | Bits[Meaning]
"""The meaning of each code, by its text in lower case."""


@dataclass(frozen=True, kw_only=True)
class Feed:
    """One layout of one vendor. Fields go by the vendor's own names; a nested one by its last."""

    title: str

    marks: tuple[str, ...] = ()
    """Sets of fields, separated by spaces. A table that has all of one set is this vendor's."""

    fields: Mapping[str, str] = field(default_factory=dict)
    """For each role, such as `price`, the fields that can hold it, the best first."""

    columns: tuple[str, ...] = ()
    """The roles in order, where a file has no header."""

    file_name: str | None = None
    """A pattern that the vendor's file names fit. Its groups make up the symbol."""

    known_by_name: bool = False
    """Whether such a name is enough to tell that a file without a header is this vendor's."""

    instrument: tuple[str, ...] = ()
    """Fields that tell apart instruments which share a symbol."""

    kinds: Mapping[str, Codes[Kind]] = field(default_factory=dict)
    """The fields that say what a record is. A value that is not listed means `Kind.OTHER`."""

    events: Mapping[Event, str] = field(default_factory=dict)
    """The values, separated by spaces, by which a stream's other messages are counted."""

    venues_id: str = ""
    """The field of an id that is unique only within one venue. It traces a trade, but shows no duplicate."""

    sides: Codes[str] | None = None
    """The aggressor, "buy" or "sell", for each code of the side."""

    sideless: tuple[str, date] | None = None
    """A kind of trade whose side means nothing from this date on."""

    ordered_by_id: bool = False
    """Whether the trades of one message must be put in the order of their ids."""

    conditions: Codes[str] | Literal["taq"] | None = None
    """TAQ's letter for each sale condition, or "" if it has none; "taq" if they are TAQ's already."""

    corrections: Mapping[str, int] | None = None
    """TAQ's code for each of the vendor's own."""

    zone: str | None = None
    time_unit: TimeUnit | None = None
    decimal: Literal["point", "comma"] | None = None
    price_scale: float = 1

    no_price: float | None = None
    """Prices of this size or more stand for an empty side of the book."""

    one_sided_quotes: bool = False
    """Whether a price of zero in a quote means that this side has not changed."""

    def is_marked(self, has_field: Callable[[str], object]) -> bool:
        return any(all(map(has_field, each.split())) for each in self.marks)
