"""Serve one input partition.

    1. Open the partition's transactional producer. That fences every earlier owner.
    2. Restore the state as of the committed offset.
    3. For each batch: compute its answers; then commit them, the snapshots that are due and the next offset
       in one transaction. Nothing is fetched ahead, so a slow broker slows the reading.
       `delivery.py` says how at_least_once differs.
    4. On any failure, drop the state and go back to 1. It may be ahead of what was committed.

Safety rests on the fencing alone. The consumer group, and the holds of state commands, only decide who tries.
"""

from __future__ import annotations

import asyncio
import gc
import time

from aiokafka.client import AIOKafkaClient

from streamfilter.service import logs
from streamfilter.service.delivery import open_delivery
from streamfilter.service.kafka.failures import Retries, describe
from streamfilter.service.kafka.topics import prepare_topics
from streamfilter.service.recovery.offsets import read_committed
from streamfilter.service.resources import Resources
from streamfilter.service.restore import LossError, Restore
from streamfilter.service.shard import Shard
from streamfilter.service.tenure import Tenure
from streamfilter.service.writer import Writer, open_writer

_HOLD_CHECK_SECONDS = 0.05


def heartbeat_seconds(session_timeout: float) -> float:
    """Return the time between a worker's heartbeats to the group."""
    return min(1.0, session_timeout / 6)


class Partition:
    """One partition, for as long as this worker is assigned it."""

    def __init__(self, resources: Resources, number: int) -> None:
        self._resources, self._number = resources, number
        self.status = resources.metrics.watch(number)
        self._shard: Shard | None = None
        self._offset: int | None = None  # at which it last stood
        self._holds = 0  # that there had been when it was last opened

    async def serve(self) -> None:
        """Run until the worker stops or the task is cancelled."""
        resources, retries = self._resources, Retries()
        while not resources.stopping.is_set():
            await resources.knows_claims.wait()
            await resources.settled.wait()
            if resources.claims.is_held(self._number):
                await asyncio.sleep(_HOLD_CHECK_SECONDS)
                continue
            self._holds = resources.claims.holds[self._number]
            try:
                await self._own()
            except Exception as error:
                place = f"partition {self._number} of {resources.service.input_topic}"
                retries.check(
                    error, place if self._offset is None else f"{place}, near offset {self._offset},"
                )
                if self._is_wanted():
                    continue
                self._interrupted(error)
                # Long enough for a worker that has been replaced to hear of it, and not fence its successor.
                await asyncio.sleep(2 * heartbeat_seconds(resources.service.session_timeout))
            if not resources.stopping.is_set():
                gc.collect()  # an error's traceback holds a half-restored state, and collections are rare

    def _is_wanted(self) -> bool:
        """Whether a state command has asked for the partition since it was opened."""
        return self._resources.claims.holds[self._number] != self._holds

    def _interrupted(self, error: Exception) -> None:
        if self._resources.settled.is_set():
            message = "The partition was interrupted and will be restored"
            logs.warning(
                "interrupted", message, partition=self._number, offset=self._offset, cause=describe(error)
            )
            self._resources.metrics.interruptions.inc()

    async def _own(self) -> None:
        resources = self._resources
        resources.topics = await prepare_topics(resources.cluster)
        async with open_writer(resources, self._number) as writer, resources.cluster.client() as client:
            try:
                await resources.claims.catch_up(resources.cluster, client)
                while not await self._serve_once(writer, client):
                    pass
            except LossError:
                await writer.check_not_fenced()  # or else another owner's writing only looked like damage
                raise
            finally:
                self._drop()

    def _position(self) -> int | None:
        return self._shard.position.offset if self._shard else self._offset

    def _drop(self) -> None:
        """Free the state at once, whatever tracebacks still refer to it."""
        self._offset, shards = self._position(), self._resources.memory.shards
        if self._shard:
            self._shard.unload({*self._shard.resident, *self._shard.engine.symbols})
            if shards.get(self._number) is self._shard:
                del shards[self._number]
        self._shard = None
        self.status.end()

    async def _serve_once(self, writer: Writer, client: AIOKafkaClient) -> bool:
        """Restore and answer. Return False if that only finished the work of former settings."""
        resources, began = self._resources, time.monotonic()
        logs.info("restoring", "Restoring a partition", partition=self._number)
        committed = await read_committed(resources.cluster, self._number)
        self._offset = committed.offset if committed else None
        restore = Restore(resources, client, self._number, self.status.progress)
        shard = await restore.open(await restore.checkpoint(), committed)
        self._shard = resources.memory.shards[self._number] = shard
        async with open_delivery(resources, shard, writer, self.status) as delivery:
            tenure = Tenure(restore, shard, delivery, self.status)
            await tenure.recompute()
            self._restored(shard, tenure.loader.recomputed, time.monotonic() - began)
            if tenure.has_former_settings:
                await tenure.repeat_former_answers()
                return False
            self.status.begin(shard)
            await tenure.answer_ticks(lambda: self._is_wanted() or delivery.worn_out)
            if not self._is_wanted():
                await tenure.save_everything()
                logs.info("saved", "The partition is saved", partition=self._number, offset=self._position())
        return True

    def _restored(self, shard: Shard, recomputed: int, seconds: float) -> None:
        self._resources.metrics.restores.observe(seconds)
        facts = {"offset": self._position(), "symbols": len(shard.checkpoint.symbols)}
        facts |= {"recomputed": recomputed}
        logs.info("restored", "Restored", partition=self._number, **facts, seconds=round(seconds, 3))
