"""Wait for new records of many partitions with one request to each broker.

On a live feed a fetch brings a tick or two, and costs as much as answering them. The follower only fills the
buffers of readers that have caught up. One that it cannot serve, for any reason, fetches for itself, and so
meets the error or the deadline.
"""

from __future__ import annotations

import asyncio
import math
import time
from contextlib import suppress

from aiokafka.client import AIOKafkaClient

from streamfilter.service.kafka.reader import Reader, fetch_request
from streamfilter.service.kafka.records import Fetched

_WAIT_SECONDS = 0.2  # of one request
_PATIENCE_SECONDS = 1.0  # after which the readers stop relying on it
_RETRY_SECONDS = 0.1


class Follower:
    """Fetches for readers of one topic, through a client of its own."""

    def __init__(self, client: AIOKafkaClient) -> None:
        self._client = client
        self._arrivals: dict[Reader, asyncio.Event] = {}
        self._asked_at: dict[Reader, float] = {}
        self._tasks: dict[int, asyncio.Task[None]] = {}  # by broker

    async def poll(self, reader: Reader, limit: int, seconds: float) -> list[Fetched]:
        """Do as `reader.poll` does, and fetch for that reader from now on."""
        if reader not in self._arrivals:
            self._arrivals[reader] = asyncio.Event()
            self._client.add_topic(reader.place.topic)
        if reader.buffered or not seconds or not self._is_following(reader):
            return await reader.poll(limit, seconds)
        self._arrivals[reader].clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._arrivals[reader].wait()
        return reader.take(limit)

    def forget(self, reader: Reader) -> None:
        """Fetch no more for a reader."""
        self._arrivals.pop(reader, None)
        self._asked_at.pop(reader, None)

    def close(self) -> None:
        """End all requests."""
        for task in self._tasks.values():
            task.cancel()

    def _leader(self, reader: Reader) -> int:
        leader: int | None = self._client.cluster.leader_for_partition(reader.place)
        return -1 if leader is None else leader

    def _is_following(self, reader: Reader) -> bool:
        leader = self._leader(reader)
        if leader not in self._tasks or self._tasks[leader].done():
            self._tasks[leader] = asyncio.create_task(self._follow(leader))
        return time.monotonic() - self._asked_at.get(reader, -math.inf) < _PATIENCE_SECONDS

    async def _follow(self, leader: int) -> None:
        while readers := [
            each for each in self._arrivals if each.has_caught_up and self._leader(each) == leader
        ]:
            try:
                await self._fetch(leader, readers)
            except Exception:
                self._release(readers)
                self._client.force_metadata_update()
                await asyncio.sleep(_RETRY_SECONDS)
            await asyncio.sleep(0)  # the records that have come are answered first

    async def _fetch(self, leader: int, readers: list[Reader]) -> None:
        self._asked_at |= dict.fromkeys(readers, time.monotonic())
        response = await self._client.send(leader, fetch_request(readers, _WAIT_SECONDS))
        answers = {answer[0]: answer for answer in response.topics[0][1]}
        for reader in filter(self._arrivals.__contains__, readers):
            reader.add(answers[reader.place.partition])
            if not reader.has_caught_up:
                self._release([reader])
            elif reader.buffered:
                self._arrivals[reader].set()

    def _release(self, readers: list[Reader]) -> None:
        """Have readers fetch for themselves."""
        for reader in filter(self._arrivals.__contains__, readers):
            self._asked_at.pop(reader, None)
            self._arrivals[reader].set()
