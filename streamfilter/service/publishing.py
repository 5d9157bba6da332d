"""The records that subscribers read: estimates, the latest of them, and rejects."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

import msgspec
from aiokafka import TopicPartition

from streamfilter.config.service import ServiceSettings
from streamfilter.engine.results import Result
from streamfilter.messages import Estimate
from streamfilter.service.batch import Batch, Rejection, TradeId
from streamfilter.service.kafka.records import Fetched
from streamfilter.service.kafka.sending import Record
from streamfilter.service.kafka.topic_safety import Topic

ALWAYS = ("v", "symbol", "seq", "ts")
MAX_REJECTED_VALUE = 1_000_000
MAX_REJECTED_KEY = 4096
_MAX_FACT = 1024  # bytes of one header
_REJECT_OVERHEAD = 12_288  # of the key and the headers, at most
_LEAN_DECIMALS = 2  # of a nat, which is far below the Monte Carlo error of a Bayes factor
_ENCODER = msgspec.json.Encoder()


def estimate_trimmer(service: ServiceSettings) -> Callable[[bytes], bytes] | None:
    """Return a function that cuts a full message down as the settings say, if they say so."""
    fields, decimals = service.fields, service.bayes_factor_decimals
    if fields is None and decimals is None:
        return None
    names = [name for name in Estimate.__struct_fields__ if fields is None or name in (*ALWAYS, *fields)]
    if decimals is None and "models" not in names:
        decimals = _LEAN_DECIMALS
    types: dict[str, Any] = dict.fromkeys(names, msgspec.Raw)
    if rounds := decimals is not None and "log_bayes_factors" in types:
        types["log_bayes_factors"] = dict[str, float | None]
    decode = msgspec.json.Decoder(msgspec.defstruct("Chosen", types.items())).decode

    def trim(message: bytes) -> bytes:
        chosen: Any = decode(message)
        if rounds:
            factors = chosen.log_bayes_factors.items()
            chosen.log_bayes_factors = {pair: each and round(each, decimals) for pair, each in factors}
        return _ENCODER.encode(chosen)

    return trim


class Estimates:
    """The messages for a batch's ticks. Each becomes a record only as it is sent, which spares the cache."""

    def __init__(self, batch: Batch, messages: list[bytes], partition: int) -> None:
        self._batch, self._messages, self._partition = batch, messages, ("partition", b"%d" % partition)
        self.keys = {symbol: symbol.encode() for symbol in batch.symbols}

    def __len__(self) -> int:
        return len(self._messages)

    def __iter__(self) -> Iterator[Record]:
        batch = self._batch
        return self._records(zip(batch.names, self._messages, batch.sources, batch.ids, strict=True))

    def at(self, places: Iterable[int]) -> Iterator[Record]:
        """Yield the records of some ticks."""
        batch, messages = self._batch, self._messages
        return self._records(
            (batch.names[at], messages[at], batch.sources[at], batch.ids[at]) for at in places
        )

    def _records(self, rows: Iterable[tuple[str, bytes, Fetched, TradeId]]) -> Iterator[Record]:
        keys, partition = self.keys, self._partition
        for symbol, message, source, trade_id in rows:
            headers = [partition, ("offset", b"%d" % source.offset)]
            if trade_id is not None:
                headers.append(("id", _fact(trade_id)))
            yield keys[symbol], message, headers


class Publisher:
    """Makes one partition's estimates into records, and holds back the latest until they are due."""

    def __init__(self, service: ServiceSettings, partition: int) -> None:
        self._service, self._trim, self._partition = service, estimate_trimmer(service), partition
        self._latest: dict[str, Record] = {}
        self._latest_sent = -service.latest_interval

    def estimates(self, result: Result, batch: Batch) -> tuple[Estimates, dict[str, bytes]]:
        """Return the estimates for a batch's ticks, and each symbol's last message in full."""
        if result.rejects:
            rejected = {each.position for each in result.rejects}
            batch = batch.where(place not in rejected for place in range(len(batch.ticks)))
        lines = result.json_lines().split(b"\n")
        del lines[-1]
        last = dict(zip(batch.names, range(len(lines)), strict=True))
        estimates = Estimates(batch, list(map(self._trim, lines)) if self._trim else lines, self._partition)
        if self._service.publish_latest:
            self._latest.update(zip(last, estimates.at(last.values()), strict=True))
        return estimates, {symbol: lines[place] for symbol, place in last.items()}

    def recomputed(self, result: Result, batch: Batch) -> None:
        """Take up the latest estimates that an earlier owner may have been holding back."""
        if self._service.publish_latest and self._service.latest_interval:
            self.estimates(result, batch)

    @property
    def has_latest(self) -> bool:
        """Whether it is time for the latest estimates, and there are any."""
        return bool(self._latest) and time.monotonic() - self._latest_sent >= self._service.latest_interval

    def latest(self, saved: Collection[str]) -> list[Record]:
        """Return the latest estimates that are due. A saved symbol's is: no restore would recompute it."""
        if self.has_latest:
            due, self._latest, self._latest_sent = self._latest, {}, time.monotonic()
            return list(due.values())
        return [self._latest.pop(symbol) for symbol in saved if symbol in self._latest]


def rejected_records(
    rejections: Iterable[Rejection], group: str, place: TopicPartition, topic: Topic
) -> Iterator[Record]:
    """Yield the rejects of an input partition as their topic holds them, cut to its limit on a message.

    Only a record's first reject has its value, which would otherwise be copied for each of its trades.
    """
    limit, before = topic.message_bytes, None
    longest = min(MAX_REJECTED_VALUE, max(limit - _REJECT_OVERHEAD, limit // 4))
    for source, reason, detail, symbol, trade_id in rejections:
        facts = {"reason": reason, "detail": detail, "group": group, "symbol": symbol, "id": trade_id}
        facts |= {"topic": place.topic, "partition": place.partition, "offset": source.offset}
        key = source.key and source.key[: min(MAX_REJECTED_KEY, longest)]
        value, before = source.value and source.value[: 0 if source is before else longest], source
        if (key, value) != (source.key, source.value):
            facts["truncated"] = "true"
        if key is None and topic.may_be_compacted:  # which would refuse it
            key = b""
        yield key, value, [(name, _fact(fact)) for name, fact in facts.items() if fact is not None]


def _fact(value: object) -> bytes:
    text = str(value).encode(errors="replace")
    return text if len(text) <= _MAX_FACT else text[:_MAX_FACT].decode(errors="ignore").encode()
