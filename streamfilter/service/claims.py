"""Which input partition each symbol belongs to.

Producers that hash keys differently can spread one symbol over partitions, each of which would learn its own
posterior and count its own `seq`. So a partition claims a symbol in the transaction that first answers it.
The earliest claim holds, and the symbol's ticks in any other partition are rejected.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

from aiokafka import ConsumerRecord

from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.reader import open_reader
from streamfilter.service.kafka.sending import Record


class Claims:
    """This worker's view of the claims topic."""

    def __init__(self) -> None:
        self._committed: dict[str, int] = {}
        self._proposed: dict[str, int] = {}

    def owner(self, symbol: str) -> int | None:
        """Return the partition that a symbol belongs to, if it has one."""
        return self._committed.get(symbol, self._proposed.get(symbol))

    def propose(self, symbol: str, partition: int) -> list[Record]:
        """Return the record of a claim, if one is needed. It holds within this worker from now on."""
        self._proposed[symbol] = partition
        # Writing a claim again would let compaction move it behind a rival's.
        return [] if symbol in self._committed else [(f"{partition}/{symbol}".encode(), b"claimed", None)]

    async def follow(self, cluster: Cluster, caught_up: Callable[[], None]) -> None:
        """Read the claims for ever, calling `caught_up` once those made so far are known."""
        async with open_reader(cluster, cluster.service.topics.claims, 0) as reader:
            async for records in reader.between(*await reader.bounds()):
                self._learn(records)
            caught_up()
            while True:
                self._learn(await reader.poll(10_000, 1.0))

    def _learn(self, records: Iterable[ConsumerRecord]) -> None:
        for record in records:
            partition, _, symbol = (record.key or b"").decode(errors="replace").partition("/")
            if record.value and partition.isdecimal():
                self._committed.setdefault(symbol, int(partition))
