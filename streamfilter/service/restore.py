"""Find where a partition stands: its checkpoint, its committed offset, and the ticks in between.

That loads no symbol. `loading.py` does, as each is needed.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import AsyncIterator, Callable

from aiokafka.client import AIOKafkaClient

from streamfilter.config.settings import Settings
from streamfilter.errors import DamagedSnapshotError, StreamfilterError
from streamfilter.service import logs
from streamfilter.service.batch import Batch
from streamfilter.service.kafka.reader import Reader
from streamfilter.service.publishing import Publisher
from streamfilter.service.recovery.checkpoint import JOURNAL, Checkpoint, Mark, Version
from streamfilter.service.recovery.offsets import Committed
from streamfilter.service.recovery.recorded_settings import recall_settings
from streamfilter.service.recovery.store import Store
from streamfilter.service.resources import Resources
from streamfilter.service.shard import Shard

_REMEDY = (
    "to go on with what is left, run once with --accept-loss; "
    "to start over, use a new --group and --output-topic"
)


class LossError(StreamfilterError):
    """Input, offsets or state that an exact restore needs are gone."""


class Restore:
    """Reads one partition's state and input. To serve the partition, its writer must be open already."""

    def __init__(
        self, resources: Resources, client: AIOKafkaClient, partition: int, progress: Callable[[], None]
    ) -> None:
        self.resources, self.client, self.partition, self.progress = resources, client, partition, progress
        self.store = Store(resources.cluster, client, partition)
        self._ticks = Reader(resources.cluster, client, resources.service.input_topic, partition)
        self.repaired = False  # something was lost or damaged, so the state should be saved at once
        self.rebuilding = False  # from the ticks alone, for want of a checkpoint
        self._has_lost = False

    def lose(self, what: str) -> None:
        """Stop for a loss, unless losses are accepted."""
        where = f"partition {self.partition} of {self.resources.service.input_topic}"
        if not self.resources.service.accept_loss:
            raise LossError(f"{where}: {what}; {_REMEDY}")
        logs.error("loss_accepted", f"Going on after a loss in {where}: {what}", partition=self.partition)
        self.resources.metrics.losses.inc(not self._has_lost)  # one loss shows in several ways
        self.repaired = self._has_lost = True

    def damaged(self, message: str, error: Exception, **fields: object) -> None:
        """Report something in the state topic that cannot be read."""
        logs.error("damaged_snapshot", message, partition=self.partition, cause=str(error), **fields)
        self.resources.metrics.damaged_snapshots.inc()
        self.repaired = True

    async def checkpoint(self) -> Checkpoint | None:
        """Return the last checkpoint, if there is one that can be read."""
        try:
            return await self.store.checkpoint()
        except DamagedSnapshotError as error:
            self.damaged("Both copies of the checkpoint are damaged", error)
            return None

    async def open(self, checkpoint: Checkpoint | None, committed: Committed | None) -> Shard:
        """Return a shard at the first tick that has not been answered, with no symbol resident.

        Each symbol's newest version then says which ticks it lacks.
        """
        first, end = await self._ticks.bounds()
        note, settings = committed.note if committed else None, self.resources.settings
        ahead = min(note.ahead, end) if note and note.ahead else 0
        self.rebuilding = checkpoint is None
        if checkpoint is None:
            checkpoint, offset = self._without_checkpoint(committed, first, end)
        else:
            if note and note.checkpoint > checkpoint.offset:
                self.lose(
                    f"its checkpoint of offset {note.checkpoint} is lost, or behind a hanging transaction"
                )
            # The note may be the newer. A tally that began at an upgrade could not check a rebuilding.
            checkpoint.origin = note.origin if note and note.tally is not None else None
            offset = self._offset(checkpoint, committed, first, end)
            settings = await self._settings(checkpoint, max(offset, ahead))
        tally = note.tally if note and committed and committed.offset == offset else None
        if self.rebuilding and checkpoint.origin != (note and note.origin):
            tally = None
        service = self.resources.service
        limit = self.resources.topic(service.topics.state).message_bytes
        publisher = Publisher(service, self.partition)
        shard = Shard(self.partition, settings, checkpoint, Mark(offset, tally), publisher, limit)
        shard.ahead = ahead
        await self._survey(shard)
        if offset < first:
            self._lose_to_retention(offset, first)
            shard.position = shard.position._replace(offset=first)
        if self._has_lost:
            checkpoint.origin = None
        return shard

    def _without_checkpoint(
        self, committed: Committed | None, first: int, end: int
    ) -> tuple[Checkpoint, int]:
        # An offset that no worker committed is an operator's choice of where to begin.
        offset = origin = min(max(committed.offset, first), end) if committed else first
        if committed and (note := committed.note):
            if note.origin is not None and first <= note.origin and committed.offset <= end:
                origin = note.origin
            else:
                self.lose(f"its state is not in {self.resources.service.topics.state} and cannot be rebuilt")
                origin = first
            logs.warning("rebuilding", "There is no saved state; learning it again", partition=self.partition)
            self.repaired = True
        return Checkpoint(origin, origin, tally=0), offset

    def _offset(self, checkpoint: Checkpoint, committed: Committed | None, first: int, end: int) -> int:
        offset = max(checkpoint.offset, committed.offset if committed else 0)
        if offset > end:
            self.lose(f"it ends at offset {end} and the state is of {offset}; was the topic made anew?")
            for versions in checkpoint.symbols.values():
                del versions[2 if versions[0].slot == JOURNAL else 1 :]
                versions[0].resume = None
            checkpoint.offset = offset = first
        elif committed is None:
            self.lose(f"the group's offset has expired or been deleted, and the state is of offset {offset}")
        elif committed.offset < offset:
            self.lose(f"the group was rewound to offset {committed.offset}, and the state is of {offset}")
        elif committed.note is None and offset > checkpoint.offset:
            self.lose(f"the group was moved on to offset {offset}, so ticks before it would get no estimate")
        return offset

    async def _settings(self, checkpoint: Checkpoint, offset: int) -> Settings:
        """Return the settings under which to recompute the ticks before an offset.

        New ones might accept other ticks than those whose estimates went out, and `seq` would jump or repeat.
        """
        current = self.resources.settings
        if checkpoint.settings_digest == self.resources.recorded_settings.digest:
            return current
        checkpoint.origin = None
        newest = (versions[0] for versions in checkpoint.symbols.values())
        if checkpoint.offset >= offset and all(
            each.resume is None and each.slot != JOURNAL for each in newest
        ):
            return current
        try:
            name = f"settings/{checkpoint.settings.slot}"
            return recall_settings(await self.store.content(name, checkpoint.settings))
        except DamagedSnapshotError as error:
            self.lose(f"its last ticks were answered under other settings, and {error}")
            return current

    async def _survey(self, shard: Shard) -> None:
        """Note which symbols have had ticks since the checkpoint."""
        checkpoint, tally = shard.checkpoint, shard.checkpoint.tally
        async for batch, start, after in self._answered(shard, Mark(checkpoint.offset, checkpoint.tally)):
            tally = after
            for symbol in batch.symbols:
                if self.rebuilding:
                    checkpoint.symbols.setdefault(symbol, [Version()])
                if versions := checkpoint.symbols.get(symbol):
                    versions[0].lacks(start)
                    checkpoint.traded[symbol] = time.time()
        for symbol in checkpoint.symbols.keys() - checkpoint.traded.keys():  # layout 1 did not say
            checkpoint.traded[symbol] = time.time()
        if shard.position.tally is None:
            shard.position = shard.position._replace(tally=tally or 0)

    async def _answered(self, shard: Shard, start: Mark) -> AsyncIterator[tuple[Batch, Mark, int | None]]:
        """Yield the batches from a mark to the shard's position, each with its start and the tally after it.

        Afterwards, make sure that they were the very records that were answered.
        """
        end, (offset, tally) = shard.position, start
        if offset >= end.offset:
            return
        if offset < (first := (await self._ticks.bounds())[0]):
            self._lose_to_retention(offset, first)
            offset, tally = first, None
        async for records in self._ticks.between(offset, end.offset):
            while records:
                limit, input_format = self.resources.batch_limit, shard.engine.settings.service.input_format
                batch = await self.resources.intake.read(records[:limit], input_format)
                records = records[limit:]
                start, tally = Mark(batch.records[0].offset, tally), batch.tally(tally)
                yield batch, start, tally
                self.progress()
        if None not in (tally, end.tally) and tally != end.tally:
            self.lose(
                f"its records from offset {offset} to {end.offset} are not those that were answered; "
                "was the topic compacted or made anew, or has the schema registry changed?"
            )

    def _lose_to_retention(self, offset: int, first: int) -> None:
        self.lose(f"retention has deleted its ticks from offset {offset} to {first}, which are needed")

    async def unsaved_ticks(self, shard: Shard) -> Counter[str]:
        """Return how many ticks each symbol's newest version lacks."""
        counts: Counter[str] = Counter()
        async for batch in self.lacking(shard, shard.behind()):
            counts.update(batch.names)
        return counts

    async def lacking(self, shard: Shard, symbols: list[str]) -> AsyncIterator[Batch]:
        """Yield the ticks that the newest versions of these symbols lack."""
        newest = {symbol: shard.checkpoint.symbols[symbol][0] for symbol in symbols}
        marks = {
            symbol: Mark(each.resume, each.tally)
            for symbol, each in newest.items()
            if each.resume is not None
        }
        start = min(marks.values(), key=lambda mark: mark.offset, default=shard.position)
        async for batch, *_ in self._answered(shard, start):
            yield batch.where(
                symbol in marks and source.offset >= marks[symbol].offset
                for symbol, source in zip(batch.names, batch.sources, strict=True)
            )
