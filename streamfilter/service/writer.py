"""The transactions of one input partition."""

from __future__ import annotations

from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import asynccontextmanager

import msgspec
from aiokafka import AIOKafkaProducer, OffsetAndMetadata, TopicPartition

from streamfilter.service.batch import Rejection
from streamfilter.service.kafka import sending
from streamfilter.service.kafka.bulk import send_columns
from streamfilter.service.kafka.clients import BATCH_BYTES
from streamfilter.service.kafka.sending import Receipt, Record, delivered, send, send_keyed
from streamfilter.service.publishing import Estimates, rejected_records
from streamfilter.service.recovery.checkpoint import COPIES, Checkpoint, pack
from streamfilter.service.recovery.offsets import Note
from streamfilter.service.recovery.saving import Save
from streamfilter.service.recovery.store import STATE_BATCH_BYTES
from streamfilter.service.resources import Resources

_COMPRESSION_MARGIN = 0.95  # of a topic's limit, since compressing noise makes it longer


class Writer:
    """The one producer that may answer a partition or change its state. Opening another fences this one."""

    def __init__(self, resources: Resources, partition: int, producer: AIOKafkaProducer) -> None:
        self._resources, self._partition, self._producer = resources, partition, producer
        self._topics = resources.service.topics
        self._place = TopicPartition(self._topics.input, partition)
        self._receipts: list[Receipt] = []
        self._written = 0

    @property
    def worn_out(self) -> bool:
        """Whether it is time for a new producer."""
        return self._written >= sending.RENEW_AFTER

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[None]:
        """Commit what the block sends, all or nothing.

        If this raises, nobody knows whether it committed: the state must be dropped and restored.
        """
        async with self._resources.cluster.deadline():
            await self._producer.begin_transaction()
            self._receipts = []
            yield
            # aiokafka would commit in spite of a failed batch, so every receipt is awaited.
            self._written += sum(map(len, await delivered(self._receipts)))
            await self._producer.commit_transaction()

    def batch_bytes(self, topic: str, wanted: int = BATCH_BYTES) -> int:
        """Return the size of the batches to write to a topic."""
        return min(wanted, int(_COMPRESSION_MARGIN * self._resources.topic(topic).message_bytes))

    async def publish(self, topic: str, records: Collection[Record]) -> None:
        """Send records to the partitions of their keys."""
        keys = {key for key, _, _ in records}
        self._receipts += await send_keyed(self._producer, topic, keys, records, self.batch_bytes(topic))

    async def estimates(self, estimates: Estimates) -> None:
        """Send estimates."""
        if len(estimates):
            topic = self._topics.output
            self._receipts += await send_columns(
                self._producer, topic, estimates.columns(), self.batch_bytes(topic)
            )

    async def reject(self, rejections: Collection[Rejection]) -> None:
        """Send rejects."""
        if rejections:
            topic, group = self._topics.rejected, self._resources.service.group
            partition = self._partition % len(await self._producer.partitions_for(topic))
            records = rejected_records(rejections, group, self._place, self._resources.topic(topic))
            self._receipts += await send(self._producer, topic, partition, records, self.batch_bytes(topic))

    async def claim(self, records: Collection[Record]) -> None:
        """Send records to the claims topic."""
        if records:
            topic = self._topics.claims
            self._receipts += await send(self._producer, topic, 0, records, self.batch_bytes(topic))

    async def _send_state(self, records: Iterable[Record]) -> list[Receipt]:
        most = self.batch_bytes(self._topics.state, STATE_BATCH_BYTES)
        receipts = await send(self._producer, self._topics.state, self._partition, records, most)
        self._receipts += receipts
        return receipts

    def pack(self, name: str, content: bytes) -> list[Record]:
        """Return the records that would store something in the state topic."""
        return pack(name, content, self._resources.topic(self._topics.state).message_bytes)

    async def store(self, saves: Collection[Save]) -> None:
        """Write to the state partition, and enter in each version the offsets that its records took."""
        receipts = await self._send_state(record for save in saves for record in save.records)
        offsets = (offset for taken in await delivered(receipts) for offset in taken)
        for version, records in saves:
            if own := [next(offsets) for _ in records]:
                version.start, version.end = own[0], own[-1] + 1

    async def checkpoint(self, checkpoint: Checkpoint, erased: Iterable[Record] = ()) -> None:
        """Send a checkpoint, which must be the last thing that a transaction adds to the state."""
        content = checkpoint.encode()
        await self._send_state([*erased, *(record for name in COPIES for record in self.pack(name, content))])

    async def advance(self, offset: int, note: Note) -> None:
        """Make the group's offset part of the transaction."""
        position = OffsetAndMetadata(offset, msgspec.json.encode(note).decode())
        await self._producer.send_offsets_to_transaction(
            {self._place: position}, self._resources.service.group
        )

    async def check_not_fenced(self) -> None:
        """Raise if another producer has taken the partition since this one was opened."""
        async with self._resources.cluster.deadline():
            await self._producer.begin_transaction()
            await delivered(await self._send_state([(b"probe", b"", None)]))
            await self._producer.abort_transaction()


@asynccontextmanager
async def open_writer(resources: Resources, partition: int) -> AsyncIterator[Writer]:
    """Fence the partition's earlier owner and end its open transaction. Only then can the state be read."""
    service = resources.service
    async with resources.cluster.producer(
        transactional_id=f"{service.group}.{service.input_topic}.{partition}",
        transaction_timeout_ms=round(2000 * service.broker_timeout),
        retry_backoff_ms=20,
    ) as producer:
        yield Writer(resources, partition, producer)
