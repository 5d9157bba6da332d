"""What the workers of a group must agree on: the claims topic.

Producers that hash keys differently can spread one symbol over partitions, each of which would learn its own
posterior and count its own `seq`. So a partition claims a symbol in the transaction that first answers it.
The earliest claim holds, and the symbol's ticks in any other partition are rejected.

    key                 value
    PARTITION/SYMBOL    a claim
    released/SYMBOL     where the snapshot of a symbol without a claim lies, for whichever partition is next
    hold/PARTITION      asks workers to leave a partition alone, while a state command changes it

A record without a value ends any of them.
"""

from __future__ import annotations

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

import msgspec
from aiokafka.client import AIOKafkaClient

from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.reader import Reader
from streamfilter.service.kafka.records import Fetched
from streamfilter.service.kafka.sending import Record
from streamfilter.service.recovery.checkpoint import Version

HOLD_SECONDS = 20.0  # unless it is renewed, so that a command which dies stops nothing for long
_POLL_SECONDS = 0.5


class Released(msgspec.Struct):
    """A snapshot in the state topic."""

    partition: int
    version: Version


def claim_record(symbol: str, partition: int, holds: bool = True) -> Record:
    """Return the record that makes or ends a claim."""
    return f"{partition}/{symbol}".encode(), b"claimed" if holds else None, None


def released_record(symbol: str, released: Released | None) -> Record:
    """Return the record that offers a symbol's snapshot, or withdraws it."""
    return f"released/{symbol}".encode(), msgspec.json.encode(released) if released else None, None


def hold_record(partition: int, holds: bool) -> Record:
    """Return the record that begins, renews or ends a hold."""
    return f"hold/{partition}".encode(), b"held" if holds else None, None


class Claims:
    """This process's view of the claims topic."""

    def __init__(self) -> None:
        self.claimants: dict[str, list[int]] = {}  # earliest first
        self.released: dict[str, Released] = {}
        self._proposed: dict[str, int] = {}
        self._held_until: dict[int, float] = {}
        self.holds: Counter[int] = Counter()  # that have begun or been renewed, by partition
        self._position = 0

    def owner(self, symbol: str) -> int | None:
        """Return the partition that a symbol belongs to, if it has one."""
        claimants = self.claimants.get(symbol)
        return claimants[0] if claimants else self._proposed.get(symbol)

    def is_held(self, partition: int) -> bool:
        """Whether a state command wants the partition to itself."""
        return time.time() < self._held_until.get(partition, 0)

    def propose(self, symbol: str, partition: int) -> list[Record]:
        """Return the records of a claim, if one is needed. It holds within this worker from now on."""
        self._proposed[symbol] = partition
        # Writing a claim again would let compaction move it behind a rival's.
        claim = [] if self.claimants.get(symbol) else [claim_record(symbol, partition)]
        return claim + ([released_record(symbol, None)] if symbol in self.released else [])

    async def read(self, cluster: Cluster, client: AIOKafkaClient) -> Reader:
        """Learn all that has been committed, and return the reader."""
        reader = Reader(cluster, client, cluster.service.topics.claims, 0)
        first, end = await reader.bounds()
        async for records in reader.between(self._position if first <= self._position <= end else first, end):
            self._learn(records, min(reader.position, end))
        reader.seek(end)
        self._position = end
        return reader

    async def read_all(self, cluster: Cluster, client: AIOKafkaClient) -> None:
        """Learn all that has been written so far, waiting for any open transaction to end."""
        end = await Reader(cluster, client, cluster.service.topics.claims, 0).written()
        async with cluster.deadline():
            while (await self.read(cluster, client)).position < end:
                await asyncio.sleep(0.01)

    async def follow(self, cluster: Cluster, caught_up: Callable[[], None]) -> None:
        """Read the claims for ever, calling `caught_up` once those made so far are known."""
        async with cluster.client() as client:
            reader = await self.read(cluster, client)
            caught_up()
            while True:
                self._learn(await reader.poll(10_000, _POLL_SECONDS), reader.position)

    async def catch_up(self, cluster: Cluster, client: AIOKafkaClient) -> None:
        """Wait until `follow` has read all that has been written so far."""
        end = await Reader(cluster, client, cluster.service.topics.claims, 0).written()
        async with cluster.deadline():
            while self._position < end:
                await asyncio.sleep(0.01)

    def _learn(self, records: Iterable[Fetched], position: int) -> None:
        for record in records:
            kind, _, name = (record.key or b"").decode(errors="replace").partition("/")
            if kind.isdecimal():
                self._learn_claim(name, int(kind), bool(record.value))
            elif kind == "hold" and name.isdecimal():
                began = min((record.timestamp or 0) / 1000, time.time())
                self._held_until[int(name)] = began + HOLD_SECONDS if record.value else 0
                self.holds[int(name)] += bool(record.value)
            elif kind == "released" and record.value:
                with suppress(msgspec.DecodeError):
                    self.released[name] = msgspec.json.decode(record.value, type=Released)
            elif kind == "released":
                self.released.pop(name, None)
        self._position = position

    def _learn_claim(self, symbol: str, partition: int, holds: bool) -> None:
        before = self.claimants.get(symbol, [])
        if holds:
            self.claimants[symbol] = before if partition in before else [*before, partition]
        elif others := [each for each in before if each != partition]:
            self.claimants[symbol] = others
        else:
            self.claimants.pop(symbol, None)
        self._proposed.pop(symbol, None)
