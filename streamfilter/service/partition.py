"""Serve one input partition, exactly once.

    1. Open the partition's transactional producer. That fences every earlier owner.
    2. Restore the state as of the committed offset.
    3. For each batch: compute its answers; then commit them, the snapshots that are due and the next offset
       in one transaction. Nothing is fetched far ahead, so a slow broker slows the reading.
    4. On any failure, drop the state and go back to 1. It may be ahead of what was committed.

Safety rests on the fencing alone. The consumer group only decides who tries.
"""

from __future__ import annotations

import asyncio
import gc
import time
from collections.abc import Callable

from aiokafka import ConsumerRecord

from streamfilter.errors import StreamfilterError
from streamfilter.service import logs
from streamfilter.service.kafka.clients import check_retriable, describe
from streamfilter.service.kafka.reader import Reader, open_reader
from streamfilter.service.kafka.sending import Record
from streamfilter.service.kafka.topics import prepare_topics
from streamfilter.service.recovery.store import Store
from streamfilter.service.resources import Resources
from streamfilter.service.restore import Restore
from streamfilter.service.shard import Answers, Shard
from streamfilter.service.writer import Writer, open_writer

_POLL_SECONDS = 0.2
_SAVING_SHARE = 0.25  # of a batch's computing time, that may go on snapshots besides the first
_SAVING_SECONDS = 0.2  # of snapshots in a transaction that has nothing else


def heartbeat_seconds(session_timeout: float) -> float:
    """Return the time between a worker's heartbeats to the group."""
    return min(1.0, session_timeout / 6)


class Partition:
    """One partition, for as long as this worker is assigned it."""

    def __init__(self, resources: Resources, number: int, room: Callable[[], int]) -> None:
        self._resources, self._number, self._room = resources, number, room
        self.status = resources.metrics.watch(number)
        self._offset = 0  # committed
        self._checkpointed = time.monotonic()

    async def serve(self) -> None:
        """Run until the worker stops or the task is cancelled."""
        resources = self._resources
        while not resources.stopping.is_set():
            await resources.knows_claims.wait()
            await resources.settled.wait()
            try:
                await self._own()
            except Exception as error:
                check_retriable(error)
                self._interrupted(error)
                # Long enough for a worker that has been replaced to hear of it, and not fence its successor.
                await asyncio.sleep(2 * heartbeat_seconds(resources.service.session_timeout))
            if not resources.stopping.is_set():
                gc.collect()  # an error's traceback holds a half-restored state, and collections are rare

    def _interrupted(self, error: Exception) -> None:
        if self._resources.settled.is_set():
            message = "The partition was interrupted and will be restored"
            logs.warning("interrupted", message, partition=self._number, cause=describe(error))
            self._resources.metrics.interruptions.inc()

    async def _own(self) -> None:
        resources = self._resources
        await prepare_topics(resources.cluster)
        async with (
            open_writer(resources, self._number) as writer,
            open_reader(resources.cluster, resources.service.input_topic, self._number) as ticks,
        ):
            try:
                shard = await self._restore(writer, ticks)
                if shard.engine.settings is not resources.settings:
                    # Its ticks were recomputed under the former settings, and saved. Now the new ones begin.
                    del shard
                    shard = await self._restore(writer, ticks)
                self.status.begin(shard)
                await self._answer_ticks(shard, writer, ticks)
                await self._save_everything(shard, writer)
                logs.info("saved", "The partition is saved", partition=self._number, offset=self._offset)
            finally:
                if self.status.shard:
                    self.status.shard.release()
                self.status.end()

    async def _restore(self, writer: Writer, ticks: Reader) -> Shard:
        resources, began = self._resources, time.monotonic()
        logs.info("restoring", "Restoring a partition", partition=self._number)
        committed = await writer.committed()
        async with open_reader(
            resources.cluster, resources.service.topics.state, self._number, 0.05
        ) as state:
            store = Store(state, *await state.bounds())
            restore = Restore(resources, self._number, ticks, store, self.status.progress)
            try:
                shard, self._offset = await restore.run(committed)
            except StreamfilterError:
                await writer.check_not_fenced()  # or else another owner's writing only looked like damage
                raise
        await writer.commit(shard, self._offset, Answers(), {})
        if restore.repaired or shard.engine.settings is not resources.settings:
            await self._save_everything(shard, writer)
        seconds = time.monotonic() - began
        resources.metrics.restores.observe(seconds)
        facts = {
            "offset": self._offset,
            "symbols": len(shard.checkpoint.symbols),
            "seconds": round(seconds, 3),
        }
        logs.info("restored", "Restored", partition=self._number, recomputed=restore.recomputed, **facts)
        return shard

    async def _answer_ticks(self, shard: Shard, writer: Writer, ticks: Reader) -> None:
        resources = self._resources
        ticks.seek(self._offset)
        waiting: list[ConsumerRecord] = []
        while not resources.stopping.is_set() and not writer.worn_out:
            if not waiting:
                patience = 0.01 if shard.due(resources.service.snapshot_interval) else _POLL_SECONDS
                waiting = await ticks.poll(resources.batch_limit, patience)
            answers = await resources.compute(self._answer, shard, waiting) if waiting else Answers()
            waiting = waiting[len(answers.records) :]
            offset = waiting[0].offset if waiting else ticks.position
            snapshots = await self._snapshots(shard, answers, offset)
            if snapshots is not None or offset != self._offset:
                await writer.commit(shard, offset, answers, snapshots)
                self._offset = offset
                resources.metrics.committed(self.status, answers, snapshots or {})
            self.status.progress(lag=max(0, ticks.end - offset))

    def _answer(self, shard: Shard, records: list[ConsumerRecord]) -> Answers:
        resources, began = self._resources, time.perf_counter()
        answers = shard.answer(records, self._room(), resources.claims, resources.warm_states)
        answers.seconds = time.perf_counter() - began
        resources.pace(len(answers.records), answers.seconds)
        return answers

    async def _snapshots(self, shard: Shard, answers: Answers, offset: int) -> dict[str, list[Record]] | None:
        """Return the snapshots to commit with a checkpoint, or None if it is not time for one."""
        interval = self._resources.service.snapshot_interval
        due = shard.due(interval)
        stale = offset != shard.checkpoint.offset and time.monotonic() - self._checkpointed >= interval
        if not (due or stale or answers.changes_symbols):
            return None
        self._checkpointed = time.monotonic()
        return await self._resources.compute(
            shard.snapshots, answers.warm_started, due, _SAVING_SHARE * answers.seconds
        )

    async def _save_everything(self, shard: Shard, writer: Writer) -> None:
        """Leave the next owner nothing to recompute."""
        while shard.unsaved or shard.checkpoint.offset != self._offset:
            snapshots = await self._resources.compute(shard.snapshots, [], shard.due(0), _SAVING_SECONDS)
            await writer.commit(shard, self._offset, Answers(), snapshots)
            self._resources.metrics.committed(self.status, Answers(), snapshots)
            self.status.progress()
