"""Write records in batches, which costs a third of sending them one by one."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from aiokafka import AIOKafkaProducer, errors
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder

from streamfilter.errors import StreamfilterError
from streamfilter.service.kafka.clients import BATCH_BYTES

# aiokafka's sequence numbers go wrong at 2³¹ records to a partition.
RENEW_AFTER = 2**30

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
    return await send_batches(producer, topic, partition, _batches(records, most, *manner_of(producer)))


def manner_of(producer: AIOKafkaProducer) -> tuple[int, bool]:
    """Return the codec of a producer's batches, and whether they are part of transactions."""
    return producer._message_accumulator._compression_type, bool(producer._txn_manager.transactional_id)


def _batches(records: Iterable[Record], most: int, codec: int, transactional: bool) -> Iterator[BatchBuilder]:
    def begin() -> tuple[BatchBuilder, Any]:
        batch = BatchBuilder(most, codec, is_transactional=transactional)
        return batch, batch._builder.append  # the compiled one, which costs half as much

    (batch, append), now = begin(), time.time_ns() // 10**6
    for key, value, headers in records:
        while append(batch._relative_offset, now, key, value, headers or []) is None:
            yield batch
            batch, append = begin()
        batch._relative_offset += 1
    if batch.record_count():
        yield batch


async def send_batches(
    producer: AIOKafkaProducer, topic: str, partition: int, batches: Iterable[BatchBuilder]
) -> list[Receipt]:
    """Queue batches, waiting while the broker is behind."""
    if partition not in await producer.partitions_for(topic):
        await producer.client.force_metadata_update()
    receipts = []
    for batch in batches:
        count, size = batch.record_count(), batch.size()
        written = await producer.send_batch(batch, topic, partition=partition)
        receipts.append(Receipt(topic, count, size, written))
    return receipts


async def send_keyed(
    producer: AIOKafkaProducer,
    topic: str,
    keys: Collection[bytes | None],
    records: Iterable[Record],
    most: int = BATCH_BYTES,
) -> list[Receipt]:
    """Queue records that have these keys, in order, for the partitions of their keys."""
    if not keys:
        return []
    partitions = len(await producer.partitions_for(topic))
    routes = {key: partition_of(key, partitions) for key in keys}
    by_partition: dict[int, list[Record]] = {partition: [] for partition in routes.values()}
    if len(by_partition) == 1:  # as when the input is partitioned like the output
        return await send(producer, topic, next(iter(by_partition)), records, most)
    for record in records:
        by_partition[routes[record[0]]].append(record)
    receipts = []
    for partition, own in by_partition.items():
        receipts += await send(producer, topic, partition, own, most)
    return receipts


async def send_each(producer: AIOKafkaProducer, topic: str, records: Iterable[Record]) -> list[Receipt]:
    """Add a few records to the batches that are waiting. A new batch would have to go after those."""
    partitions, receipts = len(await producer.partitions_for(topic)), []
    for key, value, headers in records:
        written = await producer.send(topic, value, key, partition_of(key, partitions), headers=headers)
        receipts.append(Receipt(topic, 1, len(value or b""), written))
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
