"""Read one partition, outside any consumer group."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition

from streamfilter.service.kafka.clients import Cluster

_CHECK_SECONDS = 2.0  # of silence, after which the broker is asked whether there is really nothing
_NEAR = 16  # records that are cheaper to read past than to seek past


class Reader:
    """Committed records from a chosen offset. Every wait has a deadline, and a stall raises TimeoutError."""

    def __init__(self, cluster: Cluster, consumer: AIOKafkaConsumer, partition: TopicPartition) -> None:
        self._cluster, self._consumer, self._partition = cluster, consumer, partition
        self.position = -1  # of the next record, past any transaction markers
        self.end = 0  # as last heard
        self._in_log = False  # whether a fetch has shown the position to be within what retention keeps
        self._heard = self._asked = time.monotonic()

    async def bounds(self) -> tuple[int, int]:
        """Return the first offset that retention has kept, and the end of what is committed."""
        async with self._cluster.deadline():
            first = (await self._consumer.beginning_offsets([self._partition]))[self._partition]
            self.end = (await self._consumer.end_offsets([self._partition]))[self._partition]
        return first, self.end

    def seek(self, offset: int) -> None:
        """Go to an offset."""
        self._heard = self._asked = time.monotonic()
        if offset != self.position:
            self._consumer.seek(self._partition, offset)
            self.position, self._in_log = offset, False

    async def poll(self, limit: int, seconds: float) -> list[ConsumerRecord]:
        """Return up to `limit` records, waiting at most `seconds` for the first."""
        consumer, partition, before = self._consumer, self._partition, self.position
        if consumer.paused():
            consumer.resume(partition)
        fetched = await consumer.getmany(timeout_ms=1000 * seconds, max_records=limit)
        self.position = await consumer.position(partition)
        self.end = max(self.end, consumer.last_stable_offset(partition) or 0)
        if self.position > before:
            self._in_log = True
            self._heard = self._asked = time.monotonic()
            if self.position >= self.end:
                # A fetch sent now would bring only the next tick, and keep the rest a transaction waiting.
                consumer.pause(partition)
        elif time.monotonic() - self._asked > _CHECK_SECONDS:
            await self._check_silence()
        records: list[ConsumerRecord] = fetched.get(partition, [])
        return records

    async def _check_silence(self) -> None:
        _, end = await self.bounds()
        self._asked = time.monotonic()
        if end <= self.position:
            self._heard = self._asked
        elif self._asked - self._heard > self._cluster.service.broker_timeout + _CHECK_SECONDS:
            raise TimeoutError

    async def between(self, start: int, end: int, limit: int = 10_000) -> AsyncIterator[list[ConsumerRecord]]:
        """Yield the records from `start` until just before `end`, which must be within the log."""
        self.seek(self.position if self._in_log and self.position <= start < self.position + _NEAR else start)
        while start < end and self.position < end:
            # A short wait, because a poll that finds only markers or aborted records does not return early.
            records = await self.poll(min(limit, end - self.position), 0.05)
            yield [record for record in records if start <= record.offset < end]


@asynccontextmanager
async def open_reader(
    cluster: Cluster, topic: str, partition: int, wait: float = 0.5
) -> AsyncIterator[Reader]:
    """Open a reader. `wait` is how long the broker may hold a fetch, and so how long a seek may take."""
    async with cluster.consumer(fetch_max_wait_ms=round(1000 * wait)) as consumer:
        place = TopicPartition(topic, partition)
        consumer.assign([place])
        consumer.pause(place)
        reader = Reader(cluster, consumer, place)
        reader.seek(0)
        yield reader
