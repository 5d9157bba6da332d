"""Read a partition of the state topic, fetching only what a restore needs."""

from __future__ import annotations

from streamfilter.errors import DamagedSnapshotError
from streamfilter.service.kafka.reader import Reader
from streamfilter.service.recovery.checkpoint import COPIES, Checkpoint, Version, unpack

Values = dict[bytes | None, bytes | None]


class Store:
    """The committed contents of one state partition."""

    def __init__(self, reader: Reader, first: int, end: int) -> None:
        self._reader, self._first, self._end = reader, first, end

    async def checkpoint(self) -> Checkpoint | None:
        """Return the last checkpoint, or None if there never was one. Raise if no copy can be read."""
        span, damage = 8, None
        while True:
            # It ends the last transaction that committed, so look back from the end in growing steps.
            values = await self._values(self._end - span, self._end, b"checkpoint/")
            for name in COPIES if values else ():
                try:
                    return Checkpoint.decode(unpack(name, values))
                except DamagedSnapshotError as error:
                    damage = error
            if self._end - span <= self._first:
                if damage:
                    raise damage
                return None
            span *= 8

    async def records(self, version: Version) -> Values:
        """Return what is left of a version's records."""
        return await self._values(version.start, version.end, b"")

    async def _values(self, start: int, end: int, prefix: bytes) -> Values:
        values: Values = {}
        async for records in self._reader.between(max(start, self._first), min(end, self._end)):
            values |= {each.key: each.value for each in records if (each.key or b"").startswith(prefix)}
        return values
