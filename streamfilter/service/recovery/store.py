"""Read a partition of the state topic, fetching only what is needed."""

from __future__ import annotations

from aiokafka import errors
from aiokafka.client import AIOKafkaClient

from streamfilter.errors import DamagedSnapshotError
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.reader import Reader
from streamfilter.service.recovery.checkpoint import COPIES, Checkpoint, Version, unpack
from streamfilter.state.snapshot import decode_state

Values = dict[bytes | None, bytes | None]

# State is read here and there, so small things are written, and fetched, in small batches.
STATE_BATCH_BYTES = 65_536


class Store:
    """The committed contents of one state partition."""

    def __init__(self, cluster: Cluster, client: AIOKafkaClient, partition: int) -> None:
        self._reader = Reader(cluster, client, cluster.service.topics.state, partition, STATE_BATCH_BYTES)

    async def checkpoint(self) -> Checkpoint | None:
        """Return the last checkpoint, or None if there never was one. Raise if no copy can be read."""
        (first, end), span, damage = await self._reader.bounds(), 3, None
        while True:
            # It ends the last transaction that committed, so look back from the end in growing steps.
            values = await self._values(max(first, end - span), end, b"checkpoint/")
            for name in COPIES if values else ():
                try:
                    return Checkpoint.decode(unpack(name, values))
                except DamagedSnapshotError as error:
                    damage = error
            if end - span <= first:
                if damage:
                    raise damage
                return None
            span *= 4

    async def content(self, name: str, version: Version) -> bytes:
        """Return what a version holds, or raise `DamagedSnapshotError`."""
        try:
            return unpack(name, await self._values(version.start, version.end, b""))
        except errors.OffsetOutOfRangeError:
            raise DamagedSnapshotError("its records are not in the state topic") from None

    async def snapshot(self, name: str, version: Version) -> bytes:
        """Return the same, having checked it without opening it in an engine."""
        content = await self.content(name, version)
        decode_state(content)
        return content

    async def _values(self, start: int, end: int, prefix: bytes) -> Values:
        values: Values = {}
        async for records in self._reader.between(start, end):
            values |= {each.key: each.value for each in records if (each.key or b"").startswith(prefix)}
        return values
