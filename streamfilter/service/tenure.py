"""One spell of owning a partition: from a restore until the worker stops, fails or is fenced."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection

from streamfilter.service import logs
from streamfilter.service.batch import Batch
from streamfilter.service.delivery import ExactlyOnce
from streamfilter.service.kafka.reader import Reader
from streamfilter.service.loading import Loader
from streamfilter.service.memory import MOST_ARRIVALS
from streamfilter.service.operations.metrics import PartitionStatus
from streamfilter.service.restore import Restore
from streamfilter.service.shard import Answers, Shard

_POLL_SECONDS, _BRIEF_POLL_SECONDS = 0.2, 0.02
_SAVING_SHARE = 0.25  # of a batch's computing time, that may go on snapshots besides the first
_IDLE_CHECK_SECONDS = 1.0
_FEW_TICKS = 32


class Tenure:
    """A shard, and the delivery that alone may commit for it."""

    def __init__(
        self, restore: Restore, shard: Shard, delivery: ExactlyOnce, status: PartitionStatus
    ) -> None:
        self._restore, self._shard, self._delivery, self._status = restore, shard, delivery, status
        self._resources, self.loader = restore.resources, Loader(restore, shard)
        self.has_former_settings = self._resources.is_former(shard)
        self._checked_idle = time.monotonic()

    async def recompute(self) -> None:
        """Bring up to date every symbol whose saved state lacks ticks, as many at a time as fit in memory."""
        shard, checkpoint = self._shard, self._shard.checkpoint
        # Only recomputing gives the latest estimates that an earlier owner may have held back.
        may_defer = not (self.has_former_settings or self._resources.service.latest_interval)
        if may_defer and (journals := await self.loader.journal_quiet()):
            await self._delivery.commit(journals)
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
        await self._delivery.commit({})
        self._restore.repaired = False
        for symbol in resets:
            logs.warning("symbol_reset", "An operator has reset a symbol", symbol=symbol)
            self._resources.metrics.count_resets(
                dict.fromkeys(shard.engine.settings.for_symbol(symbol).models, 1)
            )
        while leaving := self._resources.memory.leaving(shard, False):
            await self._finish(leaving)

    async def answer_ticks(self, wanted: Callable[[], bool]) -> None:
        """Answer until the worker stops, or the partition is `wanted` by a command or a new producer."""
        shard, service = self._shard, self._resources.service
        to_preload = sorted(shard.active(service.idle_timeout), key=shard.checkpoint.traded.__getitem__)

        def is_over() -> bool:
            return self._resources.stopping.is_set() or (wanted() and shard.position.offset >= shard.ahead)

        await self._answer_until(is_over, to_preload)

    async def repeat_former_answers(self) -> None:
        """Answer, under the settings that may have answered them once, the ticks that were not committed."""
        if self._shard.position.offset < self._shard.ahead:
            await self._answer_until(lambda: self._shard.position.offset >= self._shard.ahead, [])
            await self.save_everything()

    async def _answer_until(self, is_over: Callable[[], bool], to_preload: list[str]) -> None:
        resources, shard, delivery = self._resources, self._shard, self._delivery
        ticks = Reader(
            resources.cluster, self._restore.client, resources.service.input_topic, shard.partition
        )
        ticks.seek(shard.position.offset)
        waiting = Batch()
        while not is_over():
            if not waiting.records:
                records = await delivery.poll(ticks, self._batch_limit(), self._patience(bool(to_preload)))
                waiting = await resources.intake.read(records, shard.engine.settings.service.input_format)
            batch, waiting = self._next_transaction(waiting)
            if not batch.records and to_preload and resources.metrics.has_caught_up:
                # With time to spare, so that a symbol's next tick need not wait, and damage shows early.
                await self._load([to_preload.pop()] if resources.memory.free() > 0 else [])
                to_preload = to_preload if resources.memory.free() > 0 else []
            before = shard.position
            answers = await self._answer(batch) if batch.records else Answers()
            offset = waiting.records[0].offset if waiting.records else ticks.position
            shard.position = shard.position._replace(offset=offset)
            await delivery.add(answers, before)
            await self._finish(self._leaving())
            self._status.progress(lag=max(0, ticks.end - offset))
        await delivery.settle()

    def _batch_limit(self) -> int:
        shard, limit = self._shard, self._resources.batch_limit
        return min(limit, shard.ahead - shard.position.offset) if self.has_former_settings else limit

    def _patience(self, has_to_load: bool) -> float:
        """Return how long to wait for ticks, which is less when there is other work."""
        if has_to_load:
            return 0 if self._resources.metrics.has_caught_up else _BRIEF_POLL_SECONDS
        if self._shard.saver.due(self._resources.service.snapshot_interval):
            return _BRIEF_POLL_SECONDS if self._delivery.is_committing else 0
        return _POLL_SECONDS

    def _next_transaction(self, waiting: Batch) -> tuple[Batch, Batch]:
        """Split off as many records as need no more than a few snapshots loaded."""
        shard = self._shard
        absent = (symbol for symbol in waiting.symbols if symbol not in shard.resident)
        arrivals = [
            each for each in absent if each in shard.checkpoint.symbols or self.loader.has_start(each)
        ]
        if len(arrivals) <= MOST_ARRIVALS:
            return waiting, Batch()
        first, too_many = map(waiting.first_offset, (arrivals[0], arrivals[MOST_ARRIVALS]))
        return waiting.split(max(too_many, first + 1))

    async def _load(self, symbols: Collection[str]) -> None:
        absent = [symbol for symbol in symbols if symbol not in self._shard.resident]
        await self.loader.load(absent)
        self._status.loaded(absent)
        if self._restore.repaired:
            self._restore.repaired = False
            await self._save([symbol for symbol in absent if symbol in self._shard.resident])

    async def _answer(self, batch: Batch) -> Answers:
        resources, symbols = self._resources, batch.symbols
        await self._load(symbols)
        starts = await self.loader.starts(symbols)

        def answer() -> Answers:
            began = time.perf_counter()
            answers = self._shard.answer(batch, resources.memory.room, resources.claims, starts)
            answers.rejections = list(map(resources.intake.advised, answers.rejections))
            answers.seconds = time.perf_counter() - began
            resources.pace(batch, answers.seconds)
            return answers

        # A tick that kept an earlier owner from its heartbeats is before `ahead`, and so gets the thread.
        is_brief = (
            len(batch.ticks) <= _FEW_TICKS and not starts and batch.records[0].offset >= self._shard.ahead
        )
        if is_brief and resources.service.delivery == "at_least_once":
            return await resources.compute_briefly(answer)
        return await resources.compute(answer)

    def _leaving(self) -> list[str]:
        idle_too = time.monotonic() - self._checked_idle > _IDLE_CHECK_SECONDS
        leaving = self._resources.memory.leaving(self._shard, idle_too)
        if idle_too and not leaving:
            self._checked_idle = time.monotonic()
        return leaving

    async def _finish(self, leaving: list[str]) -> None:
        """Commit the answers with whatever is due to be saved, and unload the symbols that are leaving."""
        shard, saver, delivery = self._shard, self._shard.saver, self._delivery
        interval = self._resources.service.snapshot_interval
        due = saver.due(interval)
        if leaving or delivery.is_due(has_saves=bool(due)):
            # Each save costs a checkpoint, so the journals that would soon be due come along.
            due += filter(saver.is_quiet, saver.due(interval / 2)) if due else ()
            whole, saves = list(filter(saver.needs_snapshot, leaving)), None
            is_behind = shard.position.offset != shard.checkpoint.offset
            if whole or due or (is_behind and time.monotonic() - delivery.checkpointed_at >= interval):
                seconds = _SAVING_SHARE * sum(each.seconds for each in delivery.uncommitted)
                saves = await self._resources.compute(saver.saves, whole, due, seconds)
            await (delivery.commit if leaving else delivery.begin_commit)(saves)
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
            await self._delivery.commit(saves)
            self._status.progress()
