"""Read one partition, outside any consumer group.

A reader fetches only when it is asked for records, and has no task in the background. It therefore cannot
stall in silence, and going to another offset costs nothing.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition, errors
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.offset import OffsetRequest

from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.records import Fetched, committed_records

FETCH_BYTES = 2**20
_EARLIEST, _LATEST = -2, -1
_UNCOMMITTED, _COMMITTED = 0, 1
_RETRY_SECONDS = 0.05
# A new leader says these until it has caught up.
_NOT_YET = (errors.ReplicaNotAvailableError.errno, 74, 75, 78)


class Reader:
    """Committed records from a chosen offset. Every wait has a deadline. Readers may share a client."""

    def __init__(
        self, cluster: Cluster, client: AIOKafkaClient, topic: str, partition: int, size: int = FETCH_BYTES
    ) -> None:
        self._cluster, self._client, self._place = cluster, client, TopicPartition(topic, partition)
        self._size = size  # of a fetch, though one whole batch always comes
        self._fetched: list[Fetched] = []
        self._next_fetch = 0
        self.end = 0  # of what is committed, as last heard

    @property
    def position(self) -> int:
        """The offset of the next record, past any transaction markers."""
        return self._fetched[0].offset if self._fetched else self._next_fetch

    async def bounds(self) -> tuple[int, int]:
        """Return the first offset that retention has kept, and the end of what is committed."""
        first, self.end = await self._offset(_EARLIEST, _COMMITTED), await self._offset(_LATEST, _COMMITTED)
        return first, self.end

    async def written(self) -> int:
        """Return the end of the partition, including any transactions that are open."""
        return await self._offset(_LATEST, _UNCOMMITTED)

    def seek(self, offset: int) -> None:
        """Go to an offset."""
        if self.position <= offset <= self._next_fetch:
            self._fetched = [record for record in self._fetched if record.offset >= offset]
        else:
            self._fetched, self._next_fetch = [], offset

    async def poll(self, limit: int, seconds: float) -> list[Fetched]:
        """Return up to `limit` records, waiting at most `seconds` for the first."""
        if not self._fetched:
            await self._fetch(seconds)
        records, self._fetched = self._fetched[:limit], self._fetched[limit:]
        return records

    async def between(self, start: int, end: int, limit: int = 10_000) -> AsyncIterator[list[Fetched]]:
        """Yield the records from `start` until just before `end`, which must be within the log."""
        self.seek(start)
        while (before := self.position) < end:
            async with self._cluster.deadline():
                records: list[Fetched] = []
                while self.position == before:
                    records = await self.poll(min(limit, end - before), _RETRY_SECONDS)
            yield [record for record in records if record.offset < end]

    async def _fetch(self, seconds: float) -> None:
        topic, partition = self._place
        wanted = [(topic, [(partition, self._next_fetch, self._size)])]
        answer = await self._ask(FetchRequest(round(1000 * seconds), 1, self._size, _COMMITTED, wanted))
        self.end = answer[3]
        self._fetched, self._next_fetch = committed_records(answer[-1], answer[5], self._next_fetch)

    async def _offset(self, which: int, isolation: int) -> int:
        topic, partition = self._place
        return int((await self._ask(OffsetRequest(-1, isolation, [(topic, [(partition, which)])])))[3])

    async def _ask(self, request: Any) -> tuple[Any, ...]:
        """Return the leader's answer about the partition, following the leader if it moves."""
        client = self._client
        async with self._cluster.deadline():
            await client.add_topic(self._place.topic)
            while True:
                with suppress(errors.NodeNotReadyError, errors.KafkaConnectionError):
                    if (leader := client.cluster.leader_for_partition(self._place)) not in (None, -1):
                        response = await client.send(leader, request)
                        answer: tuple[Any, ...] = response.topics[0][1][0]
                        if not (code := answer[1]):
                            return answer
                        if not errors.for_code(code).retriable and code not in _NOT_YET:
                            raise errors.for_code(code)(self._place.topic)
                await asyncio.sleep(_RETRY_SECONDS)
                await client.force_metadata_update()
