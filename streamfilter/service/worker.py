"""A worker: one member of the consumer group, serving the partitions that the group gives it.

The group's consumer reads nothing. Each partition has a reader of its own, so a rebalance does not disturb
the partitions that stay, and one partition's restore does not hold up the others.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable, Collection, Coroutine
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRebalanceListener, TopicPartition
from aiokafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor

from streamfilter.service import logs
from streamfilter.service.kafka.failures import Retries, describe
from streamfilter.service.partition import Partition, heartbeat_seconds
from streamfilter.service.resources import Resources

_RETRY_SECONDS = 1.0
_PULSE_SECONDS = 0.25
_METADATA_SECONDS = 15


class Worker(ConsumerRebalanceListener):  # type: ignore[misc]
    """Runs until `resources.stopping` is set, or until something needs a person."""

    def __init__(self, resources: Resources) -> None:
        self._resources = resources
        self._partitions: dict[int, tuple[Partition, asyncio.Task[None]]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._member: AIOKafkaConsumer | None = None
        self._failure: BaseException | None = None

    async def run(self) -> None:
        """Serve, then hand over: finish the transactions, save the state, and only then leave the group."""
        resources = self._resources
        self._start(self._retrying(self._follow_claims, f"reading {resources.service.topics.claims}"))
        self._start(self._retrying(self._belong, f"the membership of the group {resources.service.group}"))
        self._start(self._pulse())
        await resources.stopping.wait()
        resources.metrics.joined = False
        logs.info("stopping", "Stopping")
        if serving := [task for partition, task in self._partitions.values() if partition.status.serving]:
            await asyncio.wait(serving, timeout=resources.service.shutdown_timeout)
        for task in self._tasks:
            task.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=resources.service.broker_timeout)
        if self._failure:
            raise self._failure

    def _start(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._ended)
        return task

    def _ended(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (failure := task.exception()):
            self._fail(failure)

    def _fail(self, failure: BaseException) -> None:
        self._failure = self._failure or failure
        self._resources.stopping.set()

    async def _retrying(self, work: Callable[[], Awaitable[None]], what: str) -> None:
        retries = Retries()
        while True:
            try:
                await work()
            except Exception as error:
                retries.check(error, what)
                logs.warning("reconnecting", "Lost the broker; connecting again", cause=describe(error))
                await asyncio.sleep(_RETRY_SECONDS)

    async def _pulse(self) -> None:
        while True:
            self._resources.metrics.pulse_at = time.monotonic()
            await asyncio.sleep(_PULSE_SECONDS)

    async def _follow_claims(self) -> None:
        await self._resources.claims.follow(self._resources.cluster, self._resources.knows_claims.set)

    async def _belong(self) -> None:
        resources, service = self._resources, self._resources.service
        # Joining takes until every other member has joined or timed out.
        patience = service.session_timeout + service.broker_timeout
        async with resources.cluster.consumer(
            group_id=service.group,
            partition_assignment_strategy=[StickyPartitionAssignor],
            auto_offset_reset="latest",
            session_timeout_ms=round(1000 * service.session_timeout),
            heartbeat_interval_ms=round(1000 * heartbeat_seconds(service.session_timeout)),
            request_timeout_ms=round(1000 * patience),
            metadata_max_age_ms=1000 * _METADATA_SECONDS,
        ) as self._member:
            self._member.subscribe([service.input_topic], listener=self)
            try:
                while True:
                    async with asyncio.timeout(2 * patience):
                        await self._member.getmany(timeout_ms=200)  # raises the coordinator's errors
                    if resources.settled.is_set():
                        resources.metrics.in_group_at = time.monotonic()
            finally:
                resources.settled.clear()

    def on_partitions_revoked(self, revoked: Collection[TopicPartition]) -> None:
        """Keep serving: most partitions will come back, and a new owner fences those that do not."""
        self._resources.settled.clear()

    def on_partitions_assigned(self, assigned: Collection[TopicPartition]) -> None:
        """Drop the partitions that have left, and start those that have come."""
        try:
            self._reassign(assigned)
        except Exception as error:  # aiokafka would only log it
            self._fail(error)

    def _reassign(self, assigned: Collection[TopicPartition]) -> None:
        resources, numbers = self._resources, {each.partition for each in assigned}
        assert self._member is not None
        self._member.pause(*assigned)
        for number in self._partitions.keys() - numbers:
            _, task = self._partitions.pop(number)
            task.cancel()
            resources.metrics.unwatch(number)
        if resources.stopping.is_set():
            return
        resources.memory.partitions = len(numbers)
        for number in sorted(numbers - self._partitions.keys()):
            partition = Partition(resources, number)
            self._partitions[number] = (partition, self._start(partition.serve()))
        logs.info("assigned", "The group has assigned partitions", partitions=sorted(numbers))
        resources.metrics.joined = True
        resources.settled.set()
