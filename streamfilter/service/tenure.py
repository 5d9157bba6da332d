"""One spell of owning a partition: from a restore until the worker stops, fails or is fenced."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection

from streamfilter.service import logs
from streamfilter.service.batch import Batch
from streamfilter.service.kafka.reader import Reader
from streamfilter.service.loading import Loader
from streamfilter.service.memory import MOST_ARRIVALS
from streamfilter.service.operations.metrics import PartitionStatus
from streamfilter.service.recovery.checkpoint import Version
from streamfilter.service.recovery.offsets import Note
from streamfilter.service.recovery.saving import Save
from streamfilter.service.restore import Restore
from streamfilter.service.shard import Answers, Shard
from streamfilter.service.writer import Writer

_POLL_SECONDS = 0.2
_SAVING_SHARE = 0.25  # of a batch's computing time, that may go on snapshots besides the first
_IDLE_CHECK_SECONDS = 1.0


class Tenure:
    """A shard, and the writer that alone may commit for it."""

    def __init__(self, restore: Restore, shard: Shard, writer: Writer, status: PartitionStatus) -> None:
        self._restore, self._shard, self._writer, self._status = restore, shard, writer, status
        self._resources, self.loader = restore.resources, Loader(restore, shard)
        self._committed = shard.position.offset
        self._checkpointed = self._checked_idle = time.monotonic()

    @property
    def has_former_settings(self) -> bool:
        """Whether the shard is only there to finish the work of settings that have since changed."""
        return self._shard.engine.settings is not self._resources.settings

    async def recompute(self) -> None:
        """Bring up to date every symbol whose saved state lacks ticks, as many at a time as fit in memory."""
        shard, checkpoint = self._shard, self._shard.checkpoint
        # Only recomputing gives the latest estimates that an earlier owner may have held back.
        may_defer = not (self.has_former_settings or self._resources.service.latest_interval)
        if may_defer and (journals := await self.loader.journal_quiet()):
            await self._commit(Answers(), journals)
        waiting = shard.behind()
        if self.has_former_settings:  # a journal holds only under the settings that it was written under
            waiting = sorted({*waiting, *shard.journalled()})
        while waiting:
            most = max(self._resources.memory.share, MOST_ARRIVALS)
            symbols, waiting = waiting[:most], waiting[most:]
            await self.loader.load(symbols)
            if self._restore.rebuilding:  # these have had no trade accepted, so they were never admitted
                for symbol in shard.resident.difference(shard.engine.symbols):
                    checkpoint.drop(symbol)
                    shard.unload([symbol])
            if waiting or self.has_former_settings or self._restore.repaired:
                await self.save_everything()
            if waiting or self.has_former_settings:
                shard.unload(shard.resident)
        resets, checkpoint.resets = checkpoint.resets, []
        await self._commit(Answers(), {})
        self._restore.repaired = False
        for symbol in resets:
            logs.warning("symbol_reset", "An operator has reset a symbol", symbol=symbol)
            self._resources.metrics.count_resets(
                dict.fromkeys(shard.engine.settings.for_symbol(symbol).models, 1)
            )
        while leaving := self._resources.memory.leaving(shard, False):
            await self._finish(Answers(), leaving)

    async def answer_ticks(self, wanted: Callable[[], bool]) -> None:
        """Answer until the worker stops, the producer is worn out, or the partition is `wanted` elsewhere."""
        resources, shard, service = self._resources, self._shard, self._resources.service
        ticks = Reader(resources.cluster, self._restore.client, service.input_topic, shard.partition)
        ticks.seek(shard.position.offset)
        to_preload = sorted(shard.active(service.idle_timeout), key=shard.checkpoint.traded.__getitem__)
        waiting = Batch()
        while not (resources.stopping.is_set() or self._writer.worn_out or wanted()):
            if not waiting.records:
                busy = to_preload or shard.saver.due(service.snapshot_interval)
                records = await ticks.poll(resources.batch_limit, 0 if busy else _POLL_SECONDS)
                waiting = await resources.intake.read(records, service.input_format)
            batch, waiting = self._next_transaction(waiting)
            if not batch.records and to_preload:
                # With time to spare, so that a symbol's next tick need not wait, and damage shows early.
                await self._load([to_preload.pop()] if resources.memory.free() > 0 else [])
                to_preload = to_preload if resources.memory.free() > 0 else []
            answers = await self._answer(batch) if batch.records else Answers()
            offset = waiting.records[0].offset if waiting.records else ticks.position
            shard.position = shard.position._replace(offset=offset)
            await self._finish(answers, self._leaving())
            self._status.progress(lag=max(0, ticks.end - offset))

    def _next_transaction(self, waiting: Batch) -> tuple[Batch, Batch]:
        """Split off as many records as need no more than a few snapshots loaded."""
        shard = self._shard
        absent = (each for each in waiting.symbols().items() if each[0] not in shard.resident)
        arrivals = [
            at for name, at in absent if name in shard.checkpoint.symbols or self.loader.has_start(name)
        ]
        if len(arrivals) <= MOST_ARRIVALS:
            return waiting, Batch()
        return waiting.split(max(arrivals[MOST_ARRIVALS], arrivals[0] + 1))

    async def _load(self, symbols: Collection[str]) -> None:
        absent = [symbol for symbol in symbols if symbol not in self._shard.resident]
        await self.loader.load(absent)
        self._status.loaded(absent)
        if self._restore.repaired:
            self._restore.repaired = False
            await self._save([symbol for symbol in absent if symbol in self._shard.resident])

    async def _answer(self, batch: Batch) -> Answers:
        resources, symbols = self._resources, batch.symbols()
        await self._load(symbols)
        starts = await self.loader.starts(symbols)

        def answer() -> Answers:
            began = time.perf_counter()
            answers = self._shard.answer(batch, resources.memory.room, resources.claims, starts)
            answers.rejections = list(map(resources.intake.advised, answers.rejections))
            answers.seconds = time.perf_counter() - began
            resources.pace(len(batch.records), answers.seconds)
            return answers

        return await resources.compute(answer)

    def _leaving(self) -> list[str]:
        idle_too = time.monotonic() - self._checked_idle > _IDLE_CHECK_SECONDS
        leaving = self._resources.memory.leaving(self._shard, idle_too)
        if idle_too and not leaving:
            self._checked_idle = time.monotonic()
        return leaving

    async def _finish(self, answers: Answers, leaving: list[str]) -> None:
        """Commit the answers with whatever is due to be saved, and unload the symbols that are leaving."""
        shard, saver, interval = self._shard, self._shard.saver, self._resources.service.snapshot_interval
        whole = [*answers.warm_started, *filter(saver.needs_snapshot, leaving)]
        if due := saver.due(interval):
            # Each save costs a checkpoint, so the journals that would soon be due come along.
            due += filter(saver.is_quiet, saver.due(interval / 2))
        stale = (
            shard.position.offset != shard.checkpoint.offset
            and time.monotonic() - self._checkpointed >= interval
        )
        saves = None
        if whole or due or stale or answers.changes_symbols:
            saves = await self._resources.compute(saver.saves, whole, due, _SAVING_SHARE * answers.seconds)
        await self._commit(answers, saves)
        shard.unload(leaving)
        self._status.unloaded(leaving)

    async def save_everything(self) -> None:
        """Leave the next owner nothing to recompute, since it may be another release or processor."""
        await self._save(
            sorted(self._shard.resident, key=lambda symbol: symbol not in self._shard.saver.unsaved)
        )

    async def _save(self, symbols: list[str]) -> None:
        saver = self._shard.saver
        symbols = list(filter(saver.needs_snapshot, symbols))
        for start in range(0, max(len(symbols), 1), MOST_ARRIVALS):
            saves = await self._resources.compute(saver.saves, symbols[start : start + MOST_ARRIVALS], [], 0)
            await self._commit(Answers(), saves)
            self._status.progress()

    async def _commit(self, answers: Answers, saves: dict[str, Save] | None) -> None:
        """Commit the answers and the offset after them. Unless `saves` is None, a checkpoint goes too."""
        shard, writer, topics = self._shard, self._writer, self._resources.service.topics
        latest = shard.publisher.latest(saves or ())
        if saves is None and not latest and shard.position.offset == self._committed:
            return
        async with writer.transaction():
            await writer.publish(topics.output, answers.estimates)
            await writer.publish(topics.latest, latest)
            await writer.reject(answers.rejections)
            await writer.claim(answers.claims)
            if saves is not None:
                await self._write_state(saves)
            note = Note(shard.checkpoint.offset, shard.checkpoint.origin, shard.position.tally)
            await writer.advance(shard.position.offset, note)
        self._committed = shard.position.offset
        self._resources.metrics.committed(self._status, answers, saves or {})

    async def _write_state(self, saves: dict[str, Save]) -> None:
        shard, writer = self._shard, self._writer
        checkpoint, settings = shard.checkpoint, self._resources.recorded_settings
        if checkpoint.settings_digest != settings.digest and not self.has_former_settings:
            version = Version(1 - checkpoint.settings.slot)
            await writer.store([Save(version, writer.pack(f"settings/{version.slot}", settings.content))])
            checkpoint.settings, checkpoint.settings_digest = version, settings.digest
        await writer.store(saves.values())
        for symbol, save in saves.items():
            shard.saver.written(symbol, save.version, shard.position)
        checkpoint.offset, checkpoint.tally = shard.position
        checkpoint.latest_topic = self._resources.service.topics.latest
        await writer.checkpoint(checkpoint)
        self._checkpointed = time.monotonic()
