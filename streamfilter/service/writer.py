"""The transactions of one input partition."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import NamedTuple

import msgspec
from aiokafka import AIOKafkaProducer, OffsetAndMetadata, TopicPartition

from streamfilter.service.kafka.sending import Receipt, Record, send, send_keyed
from streamfilter.service.recovery.checkpoint import COPIES, Version, pack
from streamfilter.service.resources import Resources
from streamfilter.service.shard import Answers, Rejection, Shard

# aiokafka's sequence numbers go wrong at 2³¹ records to a partition.
RENEW_AFTER = 2**30
# A rejected record must itself fit Kafka's default limit of 1 MiB.
MAX_REJECTED_VALUE = 1_000_000
MAX_REJECTED_KEY = 4096


class Note(msgspec.Struct, frozen=True):
    """What a worker commits beside an offset, so that a loss in the state topic does not pass unseen."""

    checkpoint: int  # the offset of the last one
    origin: int | None


class Committed(NamedTuple):
    """The group's offset. It has no note if an operator set it."""

    offset: int
    note: Note | None


class Writer:
    """The one producer that may answer a partition. Opening another fences this one."""

    def __init__(self, resources: Resources, partition: int, producer: AIOKafkaProducer) -> None:
        self._resources, self._partition, self._producer = resources, partition, producer
        self._topics = resources.service.topics
        self._input = TopicPartition(self._topics.input, partition)
        self._written = 0

    @property
    def worn_out(self) -> bool:
        """Whether it is time for a new producer."""
        return self._written >= RENEW_AFTER

    async def committed(self) -> Committed | None:
        """Return how far the partition has been answered."""
        cluster = self._resources.cluster
        async with cluster.admin() as admin, cluster.deadline():
            ask = partial(admin.list_consumer_group_offsets, cluster.service.group, partitions=[self._input])
            # While the coordinator is loading, aiokafka drops its error and returns nothing.
            while self._input not in (offsets := await ask()):
                await asyncio.sleep(0.1)
        offset, metadata = offsets[self._input]
        try:
            note = msgspec.json.decode(metadata or "", type=Note)
        except msgspec.DecodeError:
            note = None
        return Committed(offset, note) if offset >= 0 else None

    async def commit(
        self, shard: Shard, offset: int, answers: Answers, snapshots: dict[str, list[Record]] | None
    ) -> None:
        """Commit the answers and the input offset after them, all or nothing.

        Unless `snapshots` is None, they and a checkpoint are part of it. If this raises, nobody knows whether
        it committed: the shard must be dropped and restored.
        """
        producer = self._producer
        async with self._resources.cluster.deadline():
            await producer.begin_transaction()
            receipts = await self._send_answers(answers)
            if snapshots is not None:
                receipts += await self._send_state(shard, offset, snapshots)
            note = msgspec.json.encode(Note(shard.checkpoint.offset, shard.checkpoint.origin)).decode()
            position = {self._input: OffsetAndMetadata(offset, note)}
            # aiokafka would commit in spite of a failed batch, so every receipt is awaited.
            await asyncio.gather(
                *receipts, producer.send_offsets_to_transaction(position, self._resources.service.group)
            )
            await producer.commit_transaction()
        self._written += 1 + len(answers.records) + sum(map(len, (snapshots or {}).values()))

    async def _send_answers(self, answers: Answers) -> list[Receipt]:
        producer, topics = self._producer, self._topics
        latest = {key: values[-1:] for key, values in answers.estimates.items()}
        receipts = await send_keyed(producer, topics.output, answers.estimates)
        receipts += await send_keyed(producer, topics.latest, latest)
        if answers.rejections:
            partition = self._partition % len(await producer.partitions_for(topics.rejected))
            receipts += await send(
                producer, topics.rejected, partition, map(self._rejected, answers.rejections)
            )
        if answers.claims:
            receipts += await send(producer, topics.claims, 0, answers.claims)
        return receipts

    def _rejected(self, rejection: Rejection) -> Record:
        source = rejection.record
        facts = {
            "reason": rejection.reason,
            "detail": rejection.detail,
            "group": self._resources.service.group,
        }
        facts |= {"topic": source.topic, "partition": source.partition, "offset": source.offset}
        key, value = (
            source.key and source.key[:MAX_REJECTED_KEY],
            source.value and source.value[:MAX_REJECTED_VALUE],
        )
        if (key, value) != (source.key, source.value):
            facts["truncated"] = "true"
        return key, value, [(name, str(fact).encode(errors="replace")) for name, fact in facts.items()]

    async def _send_state(
        self, shard: Shard, offset: int, snapshots: dict[str, list[Record]]
    ) -> list[Receipt]:
        checkpoint, settings = shard.checkpoint, self._resources.recorded_settings
        if (
            checkpoint.settings_digest != settings.digest
            and shard.engine.settings is self._resources.settings
        ):
            slot = 1 - checkpoint.settings.slot
            checkpoint.settings = Version(
                slot, *await self._store(pack(f"settings/{slot}", settings.content))
            )
            checkpoint.settings_digest = settings.digest
        for symbol, records in snapshots.items():
            shard.saved(symbol, *await self._store(records))
        checkpoint.offset = offset
        content = checkpoint.encode()
        copies = [record for name in COPIES for record in pack(name, content)]
        return await send(self._producer, self._topics.state, self._partition, copies)

    async def _store(self, records: list[Record]) -> tuple[int, int]:
        """Write to the state partition, and return the range of offsets that the records took."""
        receipts = []
        for record in records:
            receipts += await send(self._producer, self._topics.state, self._partition, [record])
        written = await asyncio.gather(*receipts)
        return written[0].offset, written[-1].offset + 1

    async def check_not_fenced(self) -> None:
        """Raise if another producer has taken the partition since this one was opened."""
        async with self._resources.cluster.deadline():
            await self._producer.begin_transaction()
            await self._store([(b"probe", b"", None)])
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
