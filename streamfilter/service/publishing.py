"""The records that subscribers read: estimates, the latest of them, and rejects."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from io import BytesIO
from itertools import chain
from types import NoneType
from typing import Any

import msgspec
import numpy as np
from aiokafka import TopicPartition

from streamfilter.config.service import ServiceSettings
from streamfilter.engine.results import EstimateRun, Result
from streamfilter.engine.sheet import Form
from streamfilter.messages import Estimate
from streamfilter.service.batch import Batch, Rejection, TradeId
from streamfilter.service.kafka.bulk import Columns, Strings, batches_of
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
    """The messages for a batch's ticks: a text for each run, with a line for each of its ticks."""

    def __init__(self, batch: Batch, runs: list[EstimateRun], texts: list[bytes], partition: int) -> None:
        self._batch, self._texts, self._partition = batch, texts, b"%d" % partition
        self._keys, self._places = [run.symbol.encode() for run in runs], [run.places for run in runs]

    def __len__(self) -> int:
        return sum(map(len, self._places))

    def records(self) -> list[Record]:
        """Return the records in the order of their ticks. `columns` is quicker for more than a few."""
        by_place = {
            place: self._record(key, line, place)
            for key, text, places in zip(self._keys, self._texts, self._places, strict=True)
            for line, place in zip(text.split(b"\n"), places, strict=False)
        }
        return [by_place[place] for place in sorted(by_place)]

    def last_records(self) -> Iterator[Record]:
        """Yield that of each run's last tick."""
        for key, text, places in zip(self._keys, self._texts, self._places, strict=True):
            yield self._record(key, _last_line(text), places[-1])

    def _record(self, key: bytes, message: bytes, place: int) -> Record:
        headers = [("partition", self._partition), ("offset", b"%d" % self._batch.sources[place].offset)]
        if (trade_id := self._batch.ids[place]) is not None:
            headers.append(("id", _fact(trade_id)))
        return key, message, headers

    def columns(self) -> Columns:
        """Return the same records as columns."""
        places = np.fromiter(chain.from_iterable(self._places), np.int64, len(self))
        order = places.argsort()
        places, runs = places[order], np.arange(len(self._keys)).repeat(list(map(len, self._places)))
        headers = {
            "partition": Strings.of([self._partition]).take(np.zeros_like(places)),
            "offset": _facts([source.offset for source in self._batch.sources]).take(places),
            "id": _facts(self._batch.ids).take(places),
        }
        return Columns(self._keys, runs[order], Strings.of_lines(b"".join(self._texts)).take(order), headers)


def _last_line(text: bytes) -> bytes:
    return text[text.rfind(b"\n", 0, -1) + 1 : -1]


class Publisher:
    """Makes one partition's estimates into records, and holds back the latest until they are due."""

    def __init__(self, service: ServiceSettings, partition: int) -> None:
        self._service, self._trim, self._partition = service, estimate_trimmer(service), partition
        self._latest: dict[str, Record] = {}
        self._latest_sent = -service.latest_interval

    def estimates(self, result: Result, batch: Batch) -> tuple[Estimates, dict[str, bytes]]:
        """Return the estimates for a batch's ticks, and each symbol's last message in full."""
        runs = result.runs
        texts = full = [run.text() for run in runs]
        if trim := self._trim:
            texts = [b"".join([trim(line) + b"\n" for line in BytesIO(text)]) for text in full]
        estimates, symbols = Estimates(batch, runs, texts, self._partition), [run.symbol for run in runs]
        if self._service.publish_latest:
            self._latest.update(zip(symbols, estimates.last_records(), strict=True))
        return estimates, dict(zip(symbols, map(_last_line, full), strict=True))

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


def warm_up_publishing() -> None:
    """Load or compile the kernels that write JSON and record batches."""
    form = Form((), (), 1, (), None)
    run = EstimateRun("warm-up", [0], 0, [0], np.zeros((1, form.width)), form)
    line = Strings.of_lines(run.text())
    columns = Columns([b""], run.positions, line, dict.fromkeys(("partition", "offset", "id"), line))
    next(batches_of(columns, run.positions, 0, 0, transactional=False))


def _facts(values: Sequence[TradeId]) -> Strings:
    kinds = set(map(type, values))
    if kinds == {int}:
        return Strings.of_lines(_ENCODER.encode_lines(values))
    if kinds == {NoneType}:
        return Strings.of([None]).take(np.zeros(len(values), np.int64))
    return Strings.of([None if each is None else _fact(each) for each in values])


def _fact(value: object) -> bytes:
    text = str(value).encode(errors="replace")
    return text if len(text) <= _MAX_FACT else text[:_MAX_FACT].decode(errors="ignore").encode()
