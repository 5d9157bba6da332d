"""Input records and their ticks. A record may hold several trades of several symbols, or none."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from zlib import crc32

from aiokafka import ConsumerRecord

from streamfilter.feeds.decoding import Decoder
from streamfilter.feeds.feed import Event
from streamfilter.messages import Tick
from streamfilter.service.recovery.checkpoint import Mark

TradeId = int | str | None


class Rejection(NamedTuple):
    """A record, or one trade in it, that gets no estimate."""

    record: ConsumerRecord
    reason: str
    detail: str
    symbol: str | None = None
    id: TradeId = None


@dataclass
class Batch:
    """Consecutive records."""

    records: Sequence[ConsumerRecord] = ()
    ticks: list[Tick] = field(default_factory=list)
    sources: list[ConsumerRecord] = field(default_factory=list)  # of each tick
    ids: list[TradeId] = field(default_factory=list)  # of each tick, as its feed has it
    rejections: list[Rejection] = field(default_factory=list)
    events: Counter[Event] = field(default_factory=Counter)

    def rejection(self, place: int, reason: str, detail: str) -> Rejection:
        """Return the rejection of one of its ticks."""
        return Rejection(self.sources[place], reason, detail, self.ticks[place].symbol, self.ids[place])

    def symbols(self) -> dict[str, int]:
        """Return the offset of each symbol's first tick, in the order of those."""
        firsts: dict[str, int] = {}
        for tick, source in zip(self.ticks, self.sources, strict=True):
            if tick.symbol not in firsts:
                firsts[tick.symbol] = source.offset
        return firsts

    def marks(self, tally: int | None) -> tuple[dict[str, Mark], int | None]:
        """Return the mark of each symbol's first tick, and the tally after the batch, from that before."""
        firsts = self.symbols()
        tallies: dict[int, int | None] = dict.fromkeys(firsts.values())
        if tally is not None:
            for record in self.records:
                if record.offset in tallies:
                    tallies[record.offset] = tally
                tally = crc32(record.value or b"", tally)
        return {symbol: Mark(offset, tallies[offset]) for symbol, offset in firsts.items()}, tally

    def where(self, keep: Callable[[Tick, ConsumerRecord], bool]) -> Batch:
        """Return the same records with only some of their ticks."""
        kept = [place for place, pair in enumerate(zip(self.ticks, self.sources, strict=True)) if keep(*pair)]
        ticks, sources = [self.ticks[place] for place in kept], [self.sources[place] for place in kept]
        return Batch(self.records, ticks, sources, [self.ids[place] for place in kept])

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


def read_batch(decoder: Decoder, records: Sequence[ConsumerRecord]) -> Batch:
    """Decode records, or raise `RegistryUnavailableError`."""
    decoded = decoder.decode([record.value for record in records])
    rejections = [Rejection(records[place], reason, detail) for place, reason, detail in decoded.rejections]
    sources = [records[place] for place in decoded.positions]
    return Batch(records, decoded.ticks, sources, decoded.ids, rejections, decoded.events)
