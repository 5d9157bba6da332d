"""The clients that a worker's partitions share under at_least_once, so that one request serves them all."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from aiokafka import AIOKafkaProducer

from streamfilter.service.kafka import sending
from streamfilter.service.kafka.bulk import send_columns
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.follower import Follower
from streamfilter.service.kafka.sending import Receipt, delivered, send_each
from streamfilter.service.publishing import Estimates

_FEW_ESTIMATES = 32


@dataclass
class Link:
    """A follower of the input, and a producer outside any transaction. Once it is spent, ask for another."""

    cluster: Cluster
    follower: Follower
    producer: AIOKafkaProducer
    batch_bytes: int
    closing: AsyncExitStack
    users: int = 0
    written: int = 0  # records
    is_spent: bool = False

    async def publish(self, estimates: Estimates) -> list[Receipt]:
        """Queue estimates, waiting only while the broker is a batch behind."""
        topic = self.cluster.service.output_topic
        self.written += len(estimates)
        self.is_spent |= self.written >= sending.RENEW_AFTER
        async with self._in_use():
            if len(estimates) <= _FEW_ESTIMATES:
                return await send_each(self.producer, topic, estimates.records())
            return await send_columns(self.producer, topic, estimates.columns(), self.batch_bytes)

    async def confirm(self, receipts: Iterable[Receipt]) -> None:
        """Wait until the broker has them."""
        async with self._in_use():
            await delivered(receipts)

    @asynccontextmanager
    async def _in_use(self) -> AsyncIterator[None]:
        try:
            async with self.cluster.deadline():
                yield
        except Exception:
            self.is_spent = True  # the producer may have a gap in its sequence numbers
            raise


class Links:
    """Keeps one sound link open for as long as it has users."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._opening = cluster, asyncio.Lock()
        self._current: Link | None = None

    @asynccontextmanager
    async def shared(self, batch_bytes: int) -> AsyncIterator[Link]:
        """Use the link."""
        async with self._opening:
            if self._current is None or self._current.is_spent:
                self._current = await self._open(batch_bytes)
            link = self._current
            link.users += 1
        try:
            yield link
        finally:
            link.users -= 1
            if not link.users:
                link.is_spent = True
                await link.closing.aclose()

    async def _open(self, batch_bytes: int) -> Link:
        cluster = self._cluster
        async with AsyncExitStack() as stack:
            follower = Follower(await stack.enter_async_context(cluster.client()))
            opening = cluster.producer(max_batch_size=batch_bytes, retry_backoff_ms=20)
            producer = await stack.enter_async_context(opening)
            stack.callback(follower.close)
            return Link(cluster, follower, producer, batch_bytes, stack.pop_all())
