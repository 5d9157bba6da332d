"""Look at a deployment's state from outside, without disturbing its workers."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple, TypeVar

from aiokafka.client import AIOKafkaClient

from streamfilter.config.settings import Settings
from streamfilter.errors import DamagedSnapshotError, StreamfilterError, nearest
from streamfilter.service.kafka.failures import BROKER_ERRORS, Retries
from streamfilter.service.kafka.topics import describe_topic
from streamfilter.service.loading import Loader
from streamfilter.service.operations.metrics import Metrics
from streamfilter.service.recovery.checkpoint import JOURNAL, released_name, symbol_name
from streamfilter.service.recovery.offsets import Committed, Note, read_committed
from streamfilter.service.recovery.store import Store
from streamfilter.service.recovery.warm_start import WarmStartStates
from streamfilter.service.resources import Resources
from streamfilter.service.restore import LossError, Restore
from streamfilter.service.shard import Shard

Value = TypeVar("Value")

_ATTEMPTS = 8
_RETRY_SECONDS = 0.5
_AT_A_TIME = 200  # symbols in memory


class Snapshot(NamedTuple):
    """A symbol's whole state."""

    symbol: str
    content: bytes
    trades: int | None


class Deployment:
    """The state of one group, for one input topic."""

    def __init__(self, resources: Resources, client: AIOKafkaClient, partitions: int) -> None:
        self.resources, self.client, self.partitions = resources, client, range(partitions)
        self.claims = resources.claims

    def restore(self, partition: int) -> Restore:
        """Return a reader of a partition's state."""
        return Restore(self.resources, self.client, partition, lambda: None)

    async def view(self, partition: int) -> tuple[Restore, Shard]:
        """Return a partition as of a recent commit."""
        restore, committed = self.restore(partition), await read_committed(self.resources.cluster, partition)
        checkpoint = await restore.checkpoint()
        if checkpoint and (
            committed is None or checkpoint.offset > committed.offset
        ):  # it has just been written
            committed = Committed(checkpoint.offset, Note(checkpoint.offset, None, checkpoint.tally))
        return restore, await restore.open(checkpoint, committed)

    def own_symbols(self, shard: Shard) -> list[str]:
        """Return a shard's symbols, but for any that has lost its claim or been released since."""
        owner, released = self.claims.owner, self.claims.released
        return [
            symbol
            for symbol in sorted(shard.checkpoint.symbols)
            if owner(symbol) == shard.partition or (owner(symbol) is None and symbol not in released)
        ]

    async def whereabouts(self, wanted: Collection[str] | None) -> dict[str, list[int]]:
        """Return the partitions that know each wanted symbol, or every symbol. Its owner comes last."""
        found = {symbol: set(claimants) for symbol, claimants in self.claims.claimants.items()}
        for symbol, released in self.claims.released.items():
            found.setdefault(symbol, set()).add(released.partition)
        for partition in self.partitions:
            checkpoint = await self.restore(partition).checkpoint()
            for symbol in checkpoint.symbols if checkpoint else ():
                found.setdefault(symbol, set()).add(partition)
        for symbol in wanted or ():
            if symbol not in found:
                raise StreamfilterError(f"there is no state for {symbol!r}; {nearest(symbol, found)}")
        return {
            symbol: sorted(found[symbol], key=lambda each: each == self.claims.owner(symbol))
            for symbol in (found if wanted is None else wanted)
        }

    async def released_snapshot(self, symbol: str) -> bytes:
        """Return the state of a symbol that no partition has taken yet."""
        released = self.claims.released[symbol]
        store = Store(self.resources.cluster, self.client, released.partition)
        return await store.snapshot(released_name(symbol), released.version)


async def snapshots(restore: Restore, shard: Shard, symbols: Sequence[str]) -> AsyncIterator[Snapshot]:
    """Yield the states of symbols as of the shard's position. One that has had no trade has none."""
    stale = []
    for symbol in symbols:
        newest = shard.checkpoint.symbols[symbol][0]
        if newest.resume is not None or newest.slot == JOURNAL:
            stale.append(symbol)
        elif not newest.is_empty:
            # As it is stored, since opening it under other settings would start models afresh.
            try:
                content = await restore.store.snapshot(symbol_name(symbol, newest.slot), newest)
            except DamagedSnapshotError:
                stale.append(symbol)  # the one before may serve
            else:
                yield Snapshot(symbol, content, newest.trades)
    for start in range(0, len(stale), _AT_A_TIME):
        await Loader(restore, shard).load(stale[start : start + _AT_A_TIME])
        for symbol in shard.engine.symbols:
            yield Snapshot(symbol, shard.engine.snapshot(symbol), shard.engine.trades(symbol))
        shard.unload(shard.resident)


async def persistently(attempt: Callable[[], Awaitable[Value]]) -> Value:
    """Try again after a failure that a worker, or a broker's restart, may have caused."""
    retries = Retries()
    for _ in range(_ATTEMPTS - 1):
        try:
            return await attempt()
        except LossError:  # a transaction shows in one topic a moment before the next
            pass
        except BROKER_ERRORS as error:
            retries.check(error, "the command")
        await asyncio.sleep(_RETRY_SECONDS)
    return await attempt()


@asynccontextmanager
async def open_deployment(settings: Settings) -> AsyncIterator[Deployment]:
    """Connect, and turn any failure of Kafka's into a one-line error."""
    resources = Resources(settings, Metrics(settings.service, settings.models), WarmStartStates(None))
    cluster, service = resources.cluster, settings.service
    async with cluster.explaining_failures(), cluster.client() as client:
        states = await describe_topic(cluster, service.topics.state)
        if not states or not await describe_topic(cluster, service.topics.claims):
            raise StreamfilterError(
                f"there is no state in {service.topics.state!r}; give the workers' --group and --input-topic"
            )
        inputs = await describe_topic(cluster, service.input_topic)
        await persistently(lambda: resources.claims.read(cluster, client))
        yield Deployment(resources, client, min(len(states), len(inputs) or len(states)))
