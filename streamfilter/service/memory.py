"""Which symbols a worker keeps in memory. The others wait in the state topic for their next tick."""

from __future__ import annotations

import heapq
import time

from streamfilter.config.service import ServiceSettings
from streamfilter.service.shard import Shard

MOST_ARRIVALS = 16  # snapshots loaded for one transaction, and so the most by which it can pass the limit


class Memory:
    """`max_symbols`, shared among a worker's partitions."""

    def __init__(self, service: ServiceSettings) -> None:
        self._service = service
        self.shards: dict[int, Shard] = {}
        self.partitions = 1  # that the worker has been assigned

    @property
    def share(self) -> int:
        """The symbols that a partition may keep whatever the others want."""
        return self._service.max_symbols // max(self.partitions, 1)

    def free(self) -> int:
        """Return how many more symbols fit in memory."""
        return self._service.max_symbols - sum(len(shard.resident) for shard in list(self.shards.values()))

    def room(self) -> int:
        """Return how many new symbols may join. One that is only out of memory for lack of room counts."""
        active = (shard.active(self._service.idle_timeout) for shard in list(self.shards.values()))
        return self._service.max_symbols - sum(map(len, active))

    def leaving(self, shard: Shard, idle_too: bool) -> list[str]:
        """Return the symbols that a shard should unload next: those that have gone longest without a tick."""
        count, traded = min(-self.free(), len(shard.resident) - self.share), shard.checkpoint.traded
        if idle_too:
            since = time.time() - self._service.idle_timeout
            count = max(count, sum(traded[symbol] <= since for symbol in shard.resident))
        if count <= 0:
            return []
        return heapq.nsmallest(min(count, 2 * MOST_ARRIVALS), shard.resident, key=traded.__getitem__)
