"""Write records in batches, which costs a third of sending them one by one."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from aiokafka import AIOKafkaProducer, errors
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder

from streamfilter.errors import StreamfilterError
from streamfilter.service.kafka.clients import BATCH_BYTES

Headers = list[tuple[str, bytes]] | None
Record = tuple[bytes | None, bytes | None, Headers]  # key, value, headers


class Receipt(NamedTuple):
    """A batch on its way."""

    topic: str
    records: int
    size: int
    written: asyncio.Future[Any]


@lru_cache(maxsize=2**16)
def partition_of(key: bytes, partitions: int) -> int:
    """Return the partition that Kafka's Java client would choose."""
    return int(murmur2(key) & 0x7FFFFFFF) % partitions


async def send(
    producer: AIOKafkaProducer, topic: str, partition: int, records: Iterable[Record], most: int = BATCH_BYTES
) -> list[Receipt]:
    """Queue the records in batches of at most `most` bytes, waiting while the broker is behind."""
    if partition not in await producer.partitions_for(topic):
        await producer.client.force_metadata_update()
    receipts, now = [], time.time_ns() // 10**6
    accumulator, transactional = producer._message_accumulator, bool(producer._txn_manager.transactional_id)

    def begin() -> BatchBuilder:
        return BatchBuilder(most, accumulator._compression_type, is_transactional=transactional)

    async def queue(batch: BatchBuilder) -> None:
        count, size = batch.record_count(), batch.size()
        receipts.append(
            Receipt(topic, count, size, await producer.send_batch(batch, topic, partition=partition))
        )

    batch = begin()
    for key, value, headers in records:
        while batch.append(timestamp=now, key=key, value=value, headers=headers) is None:
            await queue(batch)
            batch = begin()
    if batch.record_count():
        await queue(batch)
    return receipts


async def send_keyed(
    producer: AIOKafkaProducer, topic: str, records: Mapping[bytes, Sequence[Record]], most: int = BATCH_BYTES
) -> list[Receipt]:
    """Queue each key's records, in order, for that key's partition."""
    if not records:
        return []
    partitions = len(await producer.partitions_for(topic))
    by_partition: dict[int, list[Record]] = {}
    for key, own in records.items():
        by_partition.setdefault(partition_of(key, partitions), []).extend(own)
    receipts = []
    for partition, own in by_partition.items():
        receipts += await send(producer, topic, partition, own, most)
    return receipts


async def delivered(receipts: Iterable[Receipt]) -> list[range]:
    """Wait until every batch is safe, and return the offsets that each has taken."""
    taken = []
    for receipt in receipts:
        try:
            first = (await receipt.written).offset
        except (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError):
            raise StreamfilterError(
                f"the topic {receipt.topic!r} refused {receipt.size:,} bytes; raise its max.message.bytes"
            ) from None
        taken.append(range(first, first + receipt.records))
    return taken
