"""`state retire`, `reset`, `revert` and `release`.

A command changes a partition as a worker would: it opens the partition's writer, which fences the worker, and
commits a new checkpoint. The worker then restores from that. A hold keeps it from fencing the command.
"""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Sequence
from contextlib import asynccontextmanager
from functools import partial

from msgspec import structs

from streamfilter.engine.warmup import warm_up
from streamfilter.errors import StreamfilterError
from streamfilter.service.claims import HOLD_SECONDS, Released, claim_record, hold_record, released_record
from streamfilter.service.commands.deployment import Deployment, Snapshot, persistently, snapshots
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.reader import Reader
from streamfilter.service.kafka.sending import Record, delivered, send
from streamfilter.service.kafka.topics import describe_state_topics, describe_topic
from streamfilter.service.memory import MOST_ARRIVALS
from streamfilter.service.recovery.checkpoint import (
    Checkpoint,
    Mark,
    Version,
    erase,
    released_name,
    symbol_name,
)
from streamfilter.service.recovery.offsets import Committed, has_workers, read_committed
from streamfilter.service.recovery.recorded_settings import symbol_digest
from streamfilter.service.recovery.saving import Save
from streamfilter.service.restore import LossError
from streamfilter.service.writer import Writer, open_writer

_SETTLE_SECONDS = 0.1


class Edit:
    """One partition, while a command has it to itself."""

    def __init__(
        self,
        deployment: Deployment,
        partition: int,
        writer: Writer,
        checkpoint: Checkpoint,
        committed: Committed | None,
    ) -> None:
        self.deployment, self.partition, self.writer = deployment, partition, writer
        self.checkpoint, self.committed = checkpoint, committed
        self.claims: list[Record] = []
        self._erased: list[Record] = []

    @property
    def position(self) -> Mark:
        """The first tick that has not been answered."""
        if self.committed and self.committed.note:
            return Mark(self.committed.offset, self.committed.note.tally)
        return Mark(self.checkpoint.offset, self.checkpoint.tally)

    def owns(self, symbol: str) -> bool:
        """Whether the symbol's posterior is this partition's."""
        owner = self.deployment.claims.owner(symbol)
        return symbol in self.checkpoint.symbols and owner in (None, self.partition)

    def erase(self, symbol: str) -> None:
        """Delete a symbol's state."""
        for version in (*self.checkpoint.symbols.get(symbol, ()), *self.checkpoint.kept.get(symbol, ())):
            self._erased += erase(symbol_name(symbol, version.slot), version)
        self.checkpoint.drop(symbol)
        if (released := self.deployment.claims.released.get(symbol)) and released.partition == self.partition:
            self._erased += erase(released_name(symbol), released.version)
            self.claims.append(released_record(symbol, None))

    @asynccontextmanager
    async def committing(self) -> AsyncIterator[None]:
        """Commit the changes so far, with those of the block."""
        async with self.writer.transaction():
            yield
            self.checkpoint.origin = None  # the ticks alone would no longer give this state
            await self.writer.claim(self.claims)
            await self.writer.checkpoint(self.checkpoint, self._erased)
            if self.committed and self.committed.note:
                await self.writer.advance(
                    self.committed.offset, structs.replace(self.committed.note, origin=None)
                )
        self.claims, self._erased = [], []


Change = Callable[[Edit, Sequence[str]], Awaitable[None]]


async def _change(deployment: Deployment, whereabouts: dict[str, list[int]], change: Change) -> None:
    """Change each symbol in the partitions that know it. Its owner is last, so that no rival inherits it."""
    deployment.resources.topics = await persistently(
        partial(describe_state_topics, deployment.resources.cluster)
    )
    for places in (slice(-1), slice(-1, None)):
        for partition in deployment.partitions:
            if symbols := [symbol for symbol, known in whereabouts.items() if partition in known[places]]:
                await persistently(partial(_attempt, deployment, partition, symbols, change))


async def _attempt(deployment: Deployment, partition: int, symbols: Sequence[str], change: Change) -> None:
    resources = deployment.resources
    async with _holding(deployment, partition), open_writer(resources, partition) as writer:
        committed = await read_committed(resources.cluster, partition)
        if await _will_settle(resources.cluster, committed):  # a worker was just then beginning
            raise TimeoutError
        checkpoint = await deployment.restore(partition).checkpoint()
        if checkpoint is None or (
            committed and committed.note and committed.note.checkpoint > checkpoint.offset
        ):
            raise LossError(
                f"the last checkpoint of partition {partition} is missing; a worker's log will say more"
            )
        await deployment.claims.read_all(resources.cluster, deployment.client)
        await change(Edit(deployment, partition, writer, checkpoint, committed), symbols)


async def _will_settle(cluster: Cluster, committed: Committed | None) -> bool:
    """Whether estimates may be out beyond the committed offset, and there is a worker to commit them."""
    return bool(committed and committed.note and committed.note.ahead) and await has_workers(cluster)


@asynccontextmanager
async def _holding(deployment: Deployment, partition: int) -> AsyncIterator[None]:
    """Keep the workers off a partition, once its owner has committed all that it has published."""
    cluster = deployment.resources.cluster

    async def announce(holds: bool) -> None:
        async with cluster.deadline():
            await delivered(
                await send(producer, cluster.service.topics.claims, 0, [hold_record(partition, holds)])
            )

    async def renew() -> None:
        while True:
            await asyncio.sleep(HOLD_SECONDS / 4)
            await announce(True)

    async with cluster.producer() as producer:
        await announce(True)
        renewing = asyncio.create_task(renew())
        try:
            async with cluster.deadline():
                while await _will_settle(cluster, await read_committed(cluster, partition)):
                    await asyncio.sleep(_SETTLE_SECONDS)
            yield
        finally:
            renewing.cancel()
            await asyncio.gather(renewing, announce(False), return_exceptions=True)  # or else it expires


async def retire(deployment: Deployment, symbols: Collection[str] | None) -> list[str]:
    """Delete the states, claims and latest estimates of symbols, or of all. Return their names."""
    cluster, whereabouts = deployment.resources.cluster, await deployment.whereabouts(symbols)

    async def change(edit: Edit, symbols: Sequence[str]) -> None:
        topic = edit.checkpoint.latest_topic
        for symbol in symbols:
            edit.erase(symbol)
            edit.claims.append(claim_record(symbol, edit.partition, holds=False))
        async with edit.committing():
            if topic and await describe_topic(cluster, topic):
                await edit.writer.publish(topic, [(each.encode(), None, None) for each in symbols])

    await _change(deployment, whereabouts, change)
    return list(whereabouts)


async def reset(deployment: Deployment, symbols: Collection[str] | None) -> list[str]:
    """Have symbols begin again at their next tick, as if they were new. Return their names."""
    whereabouts = await deployment.whereabouts(symbols)

    async def change(edit: Edit, symbols: Sequence[str]) -> None:
        checkpoint = edit.checkpoint
        for symbol in symbols:
            owned, traded = edit.owns(symbol), checkpoint.traded.get(symbol)
            edit.erase(symbol)
            if owned:
                checkpoint.symbols[symbol] = [Version(resume=edit.position.offset, tally=edit.position.tally)]
                checkpoint.traded |= {symbol: traded} if traded else {}
                checkpoint.resets.append(symbol)
        async with edit.committing():
            pass

    await _change(deployment, whereabouts, change)
    return list(whereabouts)


async def revert(deployment: Deployment, symbols: Collection[str] | None) -> dict[str, bool]:
    """Put back the states that symbols had when these settings last applied.

    Return, for each that has one, whether it will also learn from the ticks since then.
    """
    resources, reverted = deployment.resources, {}

    async def change(edit: Edit, symbols: Sequence[str]) -> None:
        checkpoint = edit.checkpoint
        if checkpoint.settings_digest != resources.recorded_settings.digest:
            raise StreamfilterError(
                "start the workers under the earlier settings first, and give those with --config"
            )
        ticks = Reader(resources.cluster, deployment.client, resources.service.input_topic, edit.partition)
        first, _ = await ticks.bounds()
        for symbol in filter(edit.owns, symbols):
            digest = symbol_digest(resources.settings, symbol)
            for kept in (each for each in checkpoint.kept.get(symbol, ()) if each.settings == digest):
                reverted[symbol] = kept.resume is not None and first <= kept.resume
                resume, tally = (kept.resume, kept.tally) if reverted[symbol] else edit.position
                checkpoint.symbols[symbol] = [structs.replace(kept, resume=resume, tally=tally)]
        async with edit.committing():
            pass

    await _change(deployment, await deployment.whereabouts(symbols), change)
    if missing := [symbol for symbol in symbols or () if symbol not in reverted]:
        others = "; the others are reverted" if reverted else ""
        raise StreamfilterError(
            f"no earlier state under these settings is kept for {', '.join(missing)}{others}"
        )
    return reverted


async def release(deployment: Deployment, symbols: Collection[str] | None) -> list[str]:
    """End the claims of symbols. Each goes, with its state, to the partition of its next tick."""
    whereabouts = await deployment.whereabouts(symbols)
    for partition in {known[-1] for known in whereabouts.values()}:
        _, shard = await persistently(partial(deployment.view, partition))
        if shard.behind() or shard.journalled():
            await deployment.resources.compute(
                warm_up, shard.engine.settings
            )  # before any worker has to wait
            break

    async def change(edit: Edit, symbols: Sequence[str]) -> None:
        symbols = [symbol for symbol in symbols if symbol not in deployment.claims.released]
        restore = deployment.restore(edit.partition)
        shard = await restore.open(await restore.checkpoint(), edit.committed)
        states: dict[str, Snapshot] = {}
        async for each in snapshots(restore, shard, list(filter(edit.owns, symbols))):
            states[each.symbol] = each
            if len(states) == MOST_ARRIVALS:
                await _offer(edit, states, list(states))
                symbols, states = [each for each in symbols if each not in states], {}
        await _offer(edit, states, symbols)

    await _change(deployment, whereabouts, change)
    return list(whereabouts)


async def _offer(edit: Edit, states: dict[str, Snapshot], symbols: Sequence[str]) -> None:
    """End the partition's claims on the symbols, and offer the states that there are for them."""
    saves = {
        symbol: Save(Version(), edit.writer.pack(released_name(symbol), state.content))
        for symbol, state in states.items()
    }
    async with edit.committing():
        await edit.writer.store(saves.values())
        for symbol in symbols:
            edit.erase(symbol)
            if save := saves.get(symbol):
                save.version.size, save.version.trades = save.size, states[symbol].trades
                # Before the claim ends, or a worker could take the symbol for a new one.
                edit.claims.append(released_record(symbol, Released(edit.partition, save.version)))
            edit.claims.append(claim_record(symbol, edit.partition, holds=False))
