"""Input records and their ticks. A record may hold several trades of several symbols, or none."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import NamedTuple
from zlib import crc32

from streamfilter.feeds.decoding import Decoder
from streamfilter.feeds.feed import Event
from streamfilter.messages import Tick
from streamfilter.service.kafka.records import Fetched

TradeId = int | str | None


class Rejection(NamedTuple):
    """A record, or one trade in it, that gets no estimate."""

    record: Fetched
    reason: str
    detail: str
    symbol: str | None = None
    id: TradeId = None


@dataclass
class Batch:
    """Consecutive records."""

    records: Sequence[Fetched] = ()
    ticks: list[Tick] = field(default_factory=list)
    sources: list[Fetched] = field(default_factory=list)  # of each tick
    ids: list[TradeId] = field(default_factory=list)  # of each tick, as its feed has it
    rejections: list[Rejection] = field(default_factory=list)
    events: Counter[Event] = field(default_factory=Counter)

    @cached_property
    def names(self) -> list[str]:
        """Each tick's symbol."""
        return [tick.symbol for tick in self.ticks]

    @cached_property
    def symbols(self) -> list[str]:
        """The symbols, in the order of their first ticks."""
        return list(dict.fromkeys(self.names))

    def first_offset(self, symbol: str) -> int:
        """Return the offset of a symbol's first tick."""
        return self.sources[self.names.index(symbol)].offset

    def rejection(self, place: int, reason: str, detail: str) -> Rejection:
        """Return the rejection of one of its ticks."""
        return Rejection(self.sources[place], reason, detail, self.ticks[place].symbol, self.ids[place])

    def tally(self, before: int | None) -> int | None:
        """Return the tally after the batch.

        A record without a schema counts as absent: another day's registry may give another answer.
        """
        if before is None:
            return None
        unread = {each.record.offset for each in self.rejections if each.reason == "bad_schema"}
        records = [each for each in self.records if each.offset not in unread] if unread else self.records
        return crc32(b"".join([record.value or b"" for record in records]), before)

    def where(self, keep: Iterable[bool]) -> Batch:
        """Return the same records with only some of their ticks."""
        flags = list(keep)
        ticks, sources = list(compress(self.ticks, flags)), list(compress(self.sources, flags))
        return Batch(self.records, ticks, sources, list(compress(self.ids, flags)))

    def part(self, ticks: slice) -> Batch:
        """Return some consecutive ticks alone."""
        return Batch((), self.ticks[ticks], self.sources[ticks], self.ids[ticks])

    def split(self, offset: int) -> tuple[Batch, Batch]:
        """Return what comes before an offset, and the rest."""
        records = sum(record.offset < offset for record in self.records)
        ticks = sum(source.offset < offset for source in self.sources)
        rejections = sum(each.record.offset < offset for each in self.rejections)
        first, rest = self.part(slice(ticks)), self.part(slice(ticks, None))
        first.records, first.rejections = self.records[:records], self.rejections[:rejections]
        rest.records, rest.rejections = self.records[records:], self.rejections[rejections:]
        first.events = self.events
        return first, rest


def read_batch(decoder: Decoder, records: Sequence[Fetched]) -> Batch:
    """Decode records, or raise `RegistryUnavailableError`."""
    decoded = decoder.decode([record.value for record in records])
    rejections = [Rejection(records[place], reason, detail) for place, reason, detail in decoded.rejections]
    sources = [records[place] for place in decoded.positions]
    return Batch(records, decoded.ticks, sources, decoded.ids, rejections, decoded.events)
