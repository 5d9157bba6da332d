"""Bring a partition's state back to its committed offset.

Load each symbol's newest sound snapshot, then recompute, without publishing, the ticks that it lacks. The
engine is deterministic, so the result is the state that made the last committed estimates.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable

from aiokafka import ConsumerRecord

from streamfilter.config.settings import Settings
from streamfilter.errors import DamagedSnapshotError, NewerSnapshotError, StreamfilterError
from streamfilter.service import logs
from streamfilter.service.kafka.reader import Reader
from streamfilter.service.recovery.checkpoint import Checkpoint, Version, symbol_name, unpack
from streamfilter.service.recovery.recorded_settings import recall_settings
from streamfilter.service.recovery.store import Store, Values
from streamfilter.service.resources import Resources
from streamfilter.service.shard import Shard
from streamfilter.service.writer import Committed

_REMEDY = (
    "to go on with what is left, run once with --accept-loss; "
    "to start over, use a new --group and --output-topic"
)


class Restore:
    """One attempt to restore one partition. The partition's writer must be open already."""

    def __init__(
        self, resources: Resources, partition: int, ticks: Reader, store: Store, progress: Callable[[], None]
    ) -> None:
        self._resources, self._partition, self._ticks, self._store = resources, partition, ticks, store
        self._progress = progress
        self._afresh: Counter[str] = Counter()
        self.recomputed = 0
        self.repaired = False  # something was lost or damaged, so the state should be saved at once

    async def run(self, committed: Committed | None) -> tuple[Shard, int]:
        """Return the shard, and the offset of the first tick that has not been answered."""
        first, end = await self._ticks.bounds()
        checkpoint = await self._checkpoint()
        if checkpoint is None:
            return await self._without_checkpoint(committed, first, end)
        note = committed.note if committed else None
        if note and note.checkpoint > checkpoint.offset:
            self._lose(f"its checkpoint of offset {note.checkpoint} is lost, or behind a hanging transaction")
        checkpoint.origin = note.origin if note else None  # the note may be the newer
        offset = self._offset(checkpoint, committed, first, end)
        shard = Shard(self._partition, await self._settings(checkpoint, offset), checkpoint)
        for symbol in sorted(checkpoint.symbols, key=lambda each: checkpoint.symbols[each][0].start):
            await self._load(shard, symbol)
        if self._afresh:
            message = "Models that are new or have new settings start afresh; the others keep their state"
            logs.warning("models_afresh", message, partition=self._partition, symbols=dict(self._afresh))
        resume = {symbol: _resume(versions[0], checkpoint) for symbol, versions in checkpoint.symbols.items()}
        start = min(resume.values(), default=offset)
        if start < first:
            self._lose(f"retention has deleted its ticks from offset {start} to {first}, which are needed")
            start, offset = first, max(offset, first)
        await self._recompute(shard, start, offset, resume)
        if self.repaired:
            self._forget_what_is_gone(shard, first)
        return shard, offset

    def _lose(self, what: str) -> None:
        where = f"partition {self._partition} of {self._resources.service.input_topic}"
        if not self._resources.service.accept_loss:
            raise StreamfilterError(f"{where}: {what}; {_REMEDY}")
        logs.error("loss_accepted", f"Going on after a loss in {where}: {what}", partition=self._partition)
        self._resources.metrics.losses.inc()
        self.repaired = True

    async def _checkpoint(self) -> Checkpoint | None:
        try:
            return await self._store.checkpoint()
        except DamagedSnapshotError as error:
            self._damaged("Both copies of the checkpoint are damaged", error)
            return None

    def _damaged(self, message: str, error: Exception, **fields: object) -> None:
        logs.error("damaged_snapshot", message, partition=self._partition, cause=str(error), **fields)
        self._resources.metrics.damaged_snapshots.inc()

    async def _without_checkpoint(
        self, committed: Committed | None, first: int, end: int
    ) -> tuple[Shard, int]:
        # An offset that no worker committed is an operator's choice of where to begin.
        offset = origin = min(max(committed.offset, first), end) if committed else first
        if committed and (note := committed.note):
            if note.origin is not None and first <= note.origin and committed.offset <= end:
                origin = note.origin
            else:
                self._lose(
                    f"its state is not in {self._resources.service.topics.state} and cannot be rebuilt"
                )
                origin = first
            logs.warning(
                "rebuilding", "There is no saved state; learning it again", partition=self._partition
            )
            self.repaired = True
        shard = Shard(self._partition, self._resources.settings, Checkpoint(origin, origin))
        await self._recompute(shard, origin, offset, None)
        return shard, offset

    def _offset(self, checkpoint: Checkpoint, committed: Committed | None, first: int, end: int) -> int:
        offset = max(checkpoint.offset, committed.offset if committed else 0)
        if offset > end:
            self._lose(f"it ends at offset {end} and the state is of {offset}; was the topic made anew?")
            for versions in checkpoint.symbols.values():
                versions[0].resume = None
                del versions[1:]
            checkpoint.offset = offset = first
        elif committed is None:
            self._lose(f"the group's offset has expired or been deleted, and the state is of offset {offset}")
        elif committed.offset < offset:
            self._lose(f"the group was rewound to offset {committed.offset}, and the state is of {offset}")
        elif committed.note is None and offset > checkpoint.offset:
            self._lose(f"the group was moved on to offset {offset}, so ticks before it would get no estimate")
        return offset

    async def _settings(self, checkpoint: Checkpoint, offset: int) -> Settings:
        """Return the settings under which to recompute.

        New ones might accept other ticks than those whose estimates went out, and `seq` would jump or repeat.
        """
        current = self._resources.settings
        if checkpoint.settings_digest == self._resources.recorded_settings.digest:
            return current
        checkpoint.origin = None
        if all(_resume(versions[0], checkpoint) >= offset for versions in checkpoint.symbols.values()):
            return current
        try:
            values = await self._store.records(checkpoint.settings)
            return recall_settings(unpack(f"settings/{checkpoint.settings.slot}", values))
        except DamagedSnapshotError as error:
            self._lose(f"its last ticks were answered under other settings, and {error}")
            return current

    async def _load(self, shard: Shard, symbol: str) -> None:
        versions = shard.checkpoint.symbols[symbol]
        while versions:
            if versions[0].start == versions[0].end:
                return
            values = await self._store.records(versions[0])
            self._progress()
            try:
                afresh = await self._resources.compute(_open, shard, symbol, versions[0], values)
                self._afresh.update(afresh)
                return
            except NewerSnapshotError as error:
                raise NewerSnapshotError(f"{symbol}: {error}") from None
            except DamagedSnapshotError as error:
                self._damaged("A snapshot is damaged; trying the one before", error, symbol=symbol)
                self.repaired = True
                del versions[0]
        self._lose(f"no snapshot of {symbol} can be read")
        del shard.checkpoint.symbols[symbol]

    async def _recompute(self, shard: Shard, start: int, end: int, resume: dict[str, int] | None) -> None:
        def recompute(records: list[ConsumerRecord]) -> None:
            began = time.perf_counter()
            # They keep their age, or a partition that moves often would never be saved.
            age = min(
                max(time.time() - records[0].timestamp / 1000, 0), self._resources.service.snapshot_interval
            )
            shard.recompute(records, resume, age)
            self._resources.pace(len(records), time.perf_counter() - began)

        async for records in self._ticks.between(start, end):
            self.recomputed += len(records)
            while records:
                batch, records = (
                    records[: self._resources.batch_limit],
                    records[self._resources.batch_limit :],
                )
                await self._resources.compute(recompute, batch)
                self._progress()

    def _forget_what_is_gone(self, shard: Shard, first: int) -> None:
        """Leave no mention of deleted ticks, so that the next restore does not stop for the same loss."""
        checkpoint, learned = shard.checkpoint, set(shard.engine.symbols)
        checkpoint.origin = None
        for symbol, versions in list(checkpoint.symbols.items()):
            if symbol not in learned:
                del checkpoint.symbols[symbol]
                shard.unsaved.pop(symbol, None)
            elif symbol not in shard.unsaved and _resume(versions[0], checkpoint) < first:
                versions[0].resume = None


def _resume(version: Version, checkpoint: Checkpoint) -> int:
    return checkpoint.offset if version.resume is None else version.resume


def _open(shard: Shard, symbol: str, version: Version, values: Values) -> list[str]:
    return shard.engine.restore(unpack(symbol_name(symbol, version.slot), values)).started_afresh
