"""The records that subscribers read: estimates, the latest of them, and rejects."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from operator import attrgetter

import msgspec
from aiokafka import ConsumerRecord

from streamfilter.config.service import ServiceSettings
from streamfilter.engine.results import Result
from streamfilter.messages import Estimate
from streamfilter.service.batch import Batch, Rejection, TradeId
from streamfilter.service.kafka.sending import Record

ALWAYS = ("v", "symbol", "seq", "ts")
MAX_REJECTED_VALUE = 1_000_000
MAX_REJECTED_KEY = 4096
_MAX_FACT = 1024  # bytes of one header
_REJECT_OVERHEAD = 12_288  # of the key and the headers, at most
_ENCODER = msgspec.json.Encoder()

Keyed = dict[bytes, list[Record]]


def estimate_encoder(service: ServiceSettings) -> Callable[[Estimate], bytes]:
    """Return a function that writes the chosen fields of an estimate, in their usual order."""
    fields, decimals = service.fields, service.bayes_factor_decimals
    if fields is None and decimals is None:
        return _ENCODER.encode
    names = [name for name in Estimate.__struct_fields__ if fields is None or name in (*ALWAYS, *fields)]
    chosen, values = msgspec.defstruct("Chosen", names, gc=False), attrgetter(*names)

    def encode(estimate: Estimate) -> bytes:
        if decimals is not None:
            factors = {pair: round(each, decimals) for pair, each in estimate.log_bayes_factors.items()}
            estimate = msgspec.structs.replace(estimate, log_bayes_factors=factors)
        return _ENCODER.encode(chosen(*values(estimate)))

    return encode


class Publisher:
    """Makes one partition's estimates into records, and holds back the latest until they are due."""

    def __init__(self, service: ServiceSettings, partition: int) -> None:
        self._service, self._encode = service, estimate_encoder(service)
        self._partition = ("partition", b"%d" % partition)
        self._latest: Keyed = {}
        self._latest_sent = -service.latest_interval

    def publish(self, result: Result, batch: Batch, into: Keyed) -> list[Estimate]:
        """Add the estimates for a batch's ticks, and return each symbol's last."""
        last = []
        for run in result.runs:
            key, estimates = run.symbol.encode(), run.estimates()
            records = into.setdefault(key, [])
            records += [
                (key, self._encode(estimate), self._trace(batch.sources[place], batch.ids[place]))
                for estimate, place in zip(estimates, run.positions.tolist(), strict=True)
            ]
            last.append(estimates[-1])
            if self._service.publish_latest:
                self._latest[key] = records[-1:]
        return last

    def recomputed(self, result: Result, batch: Batch) -> None:
        """Take up the latest estimates that an earlier owner may have been holding back."""
        if self._service.publish_latest and self._service.latest_interval:
            self.publish(result, batch, {})

    def _trace(self, source: ConsumerRecord, trade_id: TradeId) -> list[tuple[str, bytes]]:
        headers = [self._partition, ("offset", b"%d" % source.offset)]
        if trade_id is not None:
            headers.append(("id", _fact(trade_id)))
        return headers

    def latest(self, saved: Collection[str]) -> Keyed:
        """Return the latest estimates that are due. A saved symbol's is: no restore would recompute it."""
        if self._latest and time.monotonic() - self._latest_sent >= self._service.latest_interval:
            due, self._latest, self._latest_sent = self._latest, {}, time.monotonic()
            return due
        return {key: self._latest.pop(key) for symbol in saved if (key := symbol.encode()) in self._latest}


def rejected_records(rejections: Iterable[Rejection], group: str, limit: int) -> Iterator[Record]:
    """Yield rejects as their topic holds them, cut to its limit on a message.

    Only a record's first reject has its value, which would otherwise be copied for each of its trades.
    """
    longest, before = min(MAX_REJECTED_VALUE, limit - _REJECT_OVERHEAD), None
    for source, reason, detail, symbol, trade_id in rejections:
        facts = {"reason": reason, "detail": detail, "group": group, "symbol": symbol, "id": trade_id}
        facts |= {"topic": source.topic, "partition": source.partition, "offset": source.offset}
        key = source.key and source.key[:MAX_REJECTED_KEY]
        value, before = source.value and source.value[: 0 if source is before else longest], source
        if (key, value) != (source.key, source.value):
            facts["truncated"] = "true"
        yield key, value, [(name, _fact(fact)) for name, fact in facts.items() if fact is not None]


def _fact(value: object) -> bytes:
    text = str(value).encode(errors="replace")
    return text if len(text) <= _MAX_FACT else text[:_MAX_FACT].decode(errors="ignore").encode()
