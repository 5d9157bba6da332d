"""A batch of messages becomes ticks, counts of other events, and rejections."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import msgspec

from streamfilter.feeds.decoding import hints
from streamfilter.feeds.decoding.envelopes import as_json, opened
from streamfilter.feeds.decoding.records import RecordReader, Trade
from streamfilter.feeds.decoding.registry import SchemaRegistry
from streamfilter.feeds.feed import Event
from streamfilter.feeds.mapping import FieldMapping, InputFormat
from streamfilter.messages import MAX_MESSAGE_BYTES, BadTickError, Tick, decode_tick

_TICK_DECODER = msgspec.json.Decoder(Tick)


class Rejected(NamedTuple):
    """A message, or some of its trades, that could not be read."""

    position: int
    reason: str
    detail: str


@dataclass
class Decoded:
    """What a batch of messages holds."""

    ticks: list[Tick] = field(default_factory=list)

    positions: list[int] = field(default_factory=list)
    """For each tick, the place of its message in the batch."""

    ids: list[int | str | None] = field(default_factory=list)
    """For each tick, the feed's id of the trade. `Tick.id` has it only if it is unique within the symbol."""

    events: Counter[Event] = field(default_factory=Counter)

    rejections: list[Rejected] = field(default_factory=list)
    """At most one for each message, whose other trades are still among the ticks."""


class Decoder:
    """Reads messages of one format. What a message gives never depends on the messages around it."""

    def __init__(self, input_format: InputFormat = "ticks", registry: SchemaRegistry | None = None) -> None:
        self._format, self._registry = input_format, registry
        self._reader: RecordReader | None = None
        if isinstance(input_format, FieldMapping):
            self._reader = RecordReader(input_format)
        elif input_format != "ticks":
            self._reader = RecordReader(FieldMapping(like=input_format))

    def decode(self, messages: Iterable[bytes | None]) -> Decoded:
        """Read a batch. It may wait for the registry, and raise `RegistryUnavailableError`."""
        if self._reader is None:
            return self._decode_ticks(list(messages))
        decoded = Decoded()
        for position, message in enumerate(messages):
            try:
                self._add_records(self._reader, message, position, decoded)
            except BadTickError as error:
                decoded.rejections.append(self._rejected(position, message, error))
        return decoded

    def advice(self, message: bytes | None) -> str:
        """Return an end for the detail of a rejection that names a better `input_format`, or "".

        Only the engine can tell that a tick's `ts` is in the wrong unit, so its rejections need this too.
        """
        with suppress(BadTickError):
            return hints.advice(opened(message, self._registry).value, self._format)
        return ""

    def _rejected(self, position: int, message: bytes | None, error: BadTickError) -> Rejected:
        advice = "" if error.reason == "bad_schema" else self.advice(message)
        return Rejected(position, error.reason, f"{error}{advice}")

    def _decode_ticks(self, messages: list[bytes | None]) -> Decoded:
        if plain := _plain_ticks(messages):
            return Decoded(plain, list(range(len(plain))), [tick.id for tick in plain])
        ticks, positions, rejections = [], [], []
        for position, message in enumerate(messages):
            try:
                try:
                    ticks.append(decode_tick(message))
                except BadTickError as error:
                    ticks.append(self._wrapped_tick(message, error))
                positions.append(position)
            except BadTickError as error:
                rejections.append(self._rejected(position, message, error))
        return Decoded(ticks, positions, [tick.id for tick in ticks], rejections=rejections)

    def _wrapped_tick(self, message: bytes | None, as_plain: BadTickError) -> Tick:
        try:
            value, was_wrapped = opened(message, self._registry)
        except BadTickError as error:
            raise (error if message and message[0] == 0 else as_plain) from None
        if not was_wrapped:
            raise as_plain
        return decode_tick(as_json(value))

    def _add_records(self, reader: RecordReader, message: bytes | None, position: int, to: Decoded) -> None:
        value = opened(message, self._registry).value
        found = reader.read(value)
        # Another vendor's trades must not all pass for this one's unknown events.
        is_unknown = isinstance(self._format, str) and all(each == "other" for each in found)
        if is_unknown and hints.advice(value, self._format):
            raise BadTickError("malformed", f"it is not a message of {self._format}")
        faults = []
        for each in found:
            if isinstance(each, Trade):
                to.ticks.append(each.tick)
                to.positions.append(position)
                to.ids.append(each.id)
            elif isinstance(each, BadTickError):
                faults.append(each)
            else:
                to.events[each] += 1
        if faults:
            share = f"{len(faults)} of its {len(found)} records cannot be read: " if found[1:] else ""
            raise BadTickError(faults[0].reason, f"{share}{faults[0]}")


def _plain_ticks(messages: list[Any]) -> list[Tick] | None:
    """Return the ticks if every message is a flat one, which is the usual case and needs few checks."""
    with suppress(msgspec.DecodeError, UnicodeError, TypeError, RecursionError):
        text = b"".join(messages)
        is_flat = b"[" not in text and text.count(b"{") == len(messages)
        if is_flat and max(map(len, messages), default=0) <= MAX_MESSAGE_BYTES:
            return list(map(_TICK_DECODER.decode, messages))
    return None
