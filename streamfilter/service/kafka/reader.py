"""Read one partition, outside any consumer group.

A reader fetches only when it is asked for records, and has no task in the background. It therefore cannot
stall in silence, and going to another offset costs nothing.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Sequence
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
_FEW_RECORDS = 100
# A new leader says these until it has caught up.
_NOT_YET = (errors.ReplicaNotAvailableError.errno, 74, 75, 78)


class Reader:
    """Committed records from a chosen offset. Every wait has a deadline. Readers may share a client."""

    def __init__(
        self, cluster: Cluster, client: AIOKafkaClient, topic: str, partition: int, size: int = FETCH_BYTES
    ) -> None:
        self._cluster, self._client, self.place = cluster, client, TopicPartition(topic, partition)
        self.size = size  # of a fetch, though one whole batch always comes
        self._fetched: list[Fetched] = []
        self.next_fetch = 0
        self.end = 0  # of what is committed, as last heard

    @property
    def position(self) -> int:
        """The offset of the next record, past any transaction markers."""
        return self._fetched[0].offset if self._fetched else self.next_fetch

    @property
    def buffered(self) -> int:
        """How many records have been fetched and not taken."""
        return len(self._fetched)

    @property
    def has_caught_up(self) -> bool:
        """Whether it has fetched all that it knows of, and nearly all of that has been taken."""
        return self.next_fetch >= self.end and len(self._fetched) < _FEW_RECORDS

    async def bounds(self) -> tuple[int, int]:
        """Return the first offset that retention has kept, and the end of what is committed."""
        first, self.end = await self._offset(_EARLIEST, _COMMITTED), await self._offset(_LATEST, _COMMITTED)
        return first, self.end

    async def written(self) -> int:
        """Return the end of the partition, including any transactions that are open."""
        return await self._offset(_LATEST, _UNCOMMITTED)

    def seek(self, offset: int) -> None:
        """Go to an offset."""
        if self.position <= offset <= self.next_fetch:
            self._fetched = [record for record in self._fetched if record.offset >= offset]
        else:
            self._fetched, self.next_fetch = [], offset

    async def poll(self, limit: int, seconds: float) -> list[Fetched]:
        """Return up to `limit` records, waiting at most `seconds` for the first."""
        if not self._fetched:
            self.add(await self._ask(fetch_request([self], seconds)))
        elif len(self._fetched) < limit and self.next_fetch < self.end:  # a short batch costs more a tick
            self.add(await self._ask(fetch_request([self], 0)))
        return self.take(limit)

    def take(self, limit: int) -> list[Fetched]:
        """Return up to `limit` of the records that have been fetched."""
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

    def add(self, answer: tuple[Any, ...]) -> None:
        """Take in the broker's answer to a fetch. Records that another fetch has brought are left out."""
        if code := answer[1]:
            raise errors.for_code(code)(self.place.topic)
        records, self.next_fetch = committed_records(answer[-1], answer[5], self.next_fetch)
        self._fetched += records
        self.end = answer[3]

    async def _offset(self, which: int, isolation: int) -> int:
        topic, partition = self.place
        return int((await self._ask(OffsetRequest(-1, isolation, [(topic, [(partition, which)])])))[3])

    async def _ask(self, request: Any) -> tuple[Any, ...]:
        """Return the leader's answer about the partition, following the leader if it moves."""
        client = self._client
        async with self._cluster.deadline():
            await client.add_topic(self.place.topic)
            while True:
                with suppress(errors.NodeNotReadyError, errors.KafkaConnectionError):
                    if (leader := client.cluster.leader_for_partition(self.place)) not in (None, -1):
                        response = await client.send(leader, request)
                        answer: tuple[Any, ...] = response.topics[0][1][0]
                        if not (code := answer[1]):
                            return answer
                        if not errors.for_code(code).retriable and code not in _NOT_YET:
                            raise errors.for_code(code)(self.place.topic)
                await asyncio.sleep(_RETRY_SECONDS)
                await client.force_metadata_update()


def fetch_request(readers: Sequence[Reader], seconds: float) -> FetchRequest:
    """Return the request for what readers of one topic lack, which may wait `seconds` for a record."""
    wanted = [(each.place.partition, each.next_fetch, each.size) for each in readers]
    size = max(each.size for each in readers)
    return FetchRequest(round(1000 * seconds), 1, size, _COMMITTED, [(readers[0].place.topic, wanted)])
