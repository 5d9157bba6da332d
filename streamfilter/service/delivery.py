"""How a partition's answers and state reach Kafka: the setting `delivery`.

Either way the state, the rejects and the input offset commit together, in the transactions of the one writer
that has not been fenced. The two differ in whether the estimates are part of them.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from streamfilter.service.kafka.reader import Reader
from streamfilter.service.kafka.records import Fetched
from streamfilter.service.kafka.sending import Receipt, Record
from streamfilter.service.link import Link
from streamfilter.service.operations.metrics import PartitionStatus
from streamfilter.service.recovery.checkpoint import Checkpoint, Mark, Version
from streamfilter.service.recovery.offsets import Note
from streamfilter.service.recovery.saving import Save
from streamfilter.service.resources import Resources
from streamfilter.service.restore import LossError
from streamfilter.service.shard import Answers, Shard
from streamfilter.service.writer import Writer

COMMIT_SECONDS = 1.0  # between the transactions of at_least_once
_BATCHES_AHEAD = 4


class Transaction(NamedTuple):
    """What one commit holds. The shard may move on while it is being written."""

    offset: int
    note: Note
    answers: list[Answers]
    latest: list[Record]
    saves: list[Save]  # of symbols
    settings: list[Save]
    checkpoint: Checkpoint | None


class ExactlyOnce:
    """Commits each batch's estimates with its offset, before the next batch is read."""

    def __init__(self, resources: Resources, shard: Shard, writer: Writer, status: PartitionStatus) -> None:
        self._resources, self._shard, self._writer, self._status = resources, shard, writer, status
        self.uncommitted: list[Answers] = []
        self._offset = shard.position.offset  # of the last transaction
        self.checkpointed_at = time.monotonic()

    @property
    def worn_out(self) -> bool:
        """Whether it is time for new producers."""
        return self._writer.worn_out

    @property
    def is_committing(self) -> bool:
        """Whether a transaction is under way in the background."""
        return False

    def is_due(self, has_saves: bool) -> bool:
        """Whether it is time for a transaction."""
        return True

    async def poll(self, ticks: Reader, limit: int, seconds: float) -> list[Fetched]:
        """Return the next records of the input."""
        return await ticks.poll(limit, seconds)

    async def add(self, answers: Answers, before: Mark) -> None:
        """Take the answers that have brought the shard from `before` to its position."""
        if answers.batch.records:
            self.uncommitted.append(answers)

    async def commit(self, saves: dict[str, Save] | None) -> None:
        """Commit all that has been answered. Unless `saves` is None, a checkpoint goes too."""
        shard = self._shard
        if saves is not None or shard.position.offset != self._offset or shard.publisher.has_latest:
            await self._write(self._gather(shard.position, saves))

    async def begin_commit(self, saves: dict[str, Save] | None) -> None:
        """Do the same, in the background if the next estimates need not wait for it."""
        await self.commit(saves)

    async def settle(self) -> None:
        """Record that nothing more will be published."""

    def _ahead(self) -> int:
        """Return the offset before which estimates may be out, whatever has been committed."""
        return self._shard.ahead

    def _gather(self, position: Mark, saves: dict[str, Save] | None) -> Transaction:
        shard, checkpoint, answers = self._shard, self._shard.checkpoint, self.uncommitted
        if saves is None and any(each.changes.are_any for each in answers):
            saves = {}
        self.uncommitted, self._offset, settings = [], position.offset, []
        if saves is not None:
            settings, self.checkpointed_at = self._new_settings(), time.monotonic()
            for symbol, save in saves.items():
                shard.saver.written(symbol, save.version, position)
            checkpoint.offset, checkpoint.tally = position
            checkpoint.latest_topic = self._resources.service.topics.latest
        ahead = self._ahead() if self._ahead() > position.offset else None
        return Transaction(
            position.offset,
            Note(checkpoint.offset, checkpoint.origin, position.tally, ahead),
            answers,
            shard.publisher.latest(saves or ()),
            [*(save for each in answers for save in each.changes.starts), *(saves or {}).values()],
            settings,
            None if saves is None else checkpoint.copy(),
        )

    def _new_settings(self) -> list[Save]:
        checkpoint, settings = self._shard.checkpoint, self._resources.recorded_settings
        if checkpoint.settings_digest == settings.digest or self._resources.is_former(self._shard):
            return []
        version = Version(1 - checkpoint.settings.slot)
        checkpoint.settings, checkpoint.settings_digest = version, settings.digest
        return [Save(version, self._writer.pack(f"settings/{version.slot}", settings.content))]

    async def _write(self, transaction: Transaction) -> None:
        writer, topics, answers = self._writer, self._resources.service.topics, transaction.answers
        async with writer.transaction():
            for estimates in (estimates for each in answers for estimates in each.estimates):
                await writer.estimates(estimates)
            await writer.publish(topics.latest, transaction.latest)
            await writer.reject([rejection for each in answers for rejection in each.rejections])
            await writer.claim([claim for each in answers for claim in each.changes.claims])
            if transaction.checkpoint:
                await writer.store([*transaction.settings, *transaction.saves])
                await writer.checkpoint(transaction.checkpoint)
            await writer.advance(transaction.offset, transaction.note)
        self._resources.metrics.committed(self._status, answers, transaction.saves)


class AtLeastOnce(ExactlyOnce):
    """Publishes estimates at once, and commits behind them, when the broker has them.

    The next owner answers again from the committed offset, and must give the same estimates. So:

    - That a symbol is admitted, and the state that it begins from, commit before its first estimate goes.
    - Each commit notes how far `ahead` estimates may go. New settings and state commands wait for that.
    - That leave lapses with the session, so a worker that has been replaced finds out before it publishes.
    """

    def __init__(
        self,
        resources: Resources,
        shard: Shard,
        writer: Writer,
        status: PartitionStatus,
        link: Link,
    ) -> None:
        super().__init__(resources, shard, writer, status)
        self._link, self._service = link, resources.service
        self._lead = _BATCHES_AHEAD * self._service.max_batch
        self._allowed, self._allowed_at = 0, 0.0  # by the last commit, and when that began
        self._sent: list[Receipt] = []
        self._ticks: Reader | None = None
        self._committing: asyncio.Task[None] | None = None

    @property
    def worn_out(self) -> bool:
        return self._writer.worn_out or self._link.is_spent

    @property
    def is_committing(self) -> bool:
        if self._committing and self._committing.done():
            self._committing.result()
            self._committing = None
        return self._committing is not None

    def is_due(self, has_saves: bool) -> bool:
        if self.is_committing:
            return False
        offset, age = self._shard.position.offset, time.monotonic() - self._allowed_at
        if has_saves or age >= self._service.session_timeout / 3 or offset + self._lead // 2 >= self._allowed:
            return True
        return age >= COMMIT_SECONDS and (offset != self._offset or self._shard.publisher.has_latest)

    async def poll(self, ticks: Reader, limit: int, seconds: float) -> list[Fetched]:
        self._ticks = ticks
        return await self._link.follower.poll(ticks, limit, seconds)

    async def add(self, answers: Answers, before: Mark) -> None:
        if not answers.batch.records:
            return
        if answers.changes.are_any or not self._may_publish():
            await self.finish_commit()
        if answers.changes.are_any or not self._may_publish():
            self.uncommitted.append(answers.take_changes())
            await self._write(self._gather(before, None))
        for estimates in answers.estimates:
            receipts = await self._link.publish(estimates)
            self._sent += receipts
        if answers.trades and self._sent:
            self._sent[-1].written.add_done_callback(lambda _: answers.note_published())
        answers.estimates = []
        self.uncommitted.append(answers)

    def _may_publish(self) -> bool:
        has_lapsed = time.monotonic() - self._allowed_at >= self._service.session_timeout
        return self._shard.position.offset <= self._allowed and not has_lapsed

    async def commit(self, saves: dict[str, Save] | None) -> None:
        await self.begin_commit(saves)
        await self.finish_commit()

    async def begin_commit(self, saves: dict[str, Save] | None) -> None:
        await self.finish_commit()
        self._committing = asyncio.create_task(self._write(self._gather(self._shard.position, saves)))

    async def finish_commit(self) -> None:
        """Wait for the transaction in the background, if there is one."""
        if self._committing:
            await self._committing
            self._committing = None

    async def settle(self) -> None:
        self._lead = 0
        await self.commit(None)

    def close(self) -> None:
        """End the work in the background."""
        if self._committing:
            self._committing.cancel()
        if self._ticks:
            self._link.follower.forget(self._ticks)

    def _ahead(self) -> int:
        return max(self._shard.ahead, self._shard.position.offset + self._lead)

    async def _write(self, transaction: Transaction) -> None:
        began, sent, self._sent = time.monotonic(), self._sent, []
        await self._link.confirm(sent)
        await super()._write(transaction)
        self._allowed, self._allowed_at = transaction.note.ahead or 0, began


@asynccontextmanager
async def open_delivery(
    resources: Resources, shard: Shard, writer: Writer, status: PartitionStatus
) -> AsyncIterator[ExactlyOnce]:
    """Open the configured delivery. Former settings get no leave to go ahead, or they would never end."""
    if resources.service.delivery == "exactly_once" or resources.is_former(shard):
        yield ExactlyOnce(resources, shard, writer, status)
        return
    async with resources.links.shared(writer.batch_bytes(resources.service.output_topic)) as link:
        delivery = AtLeastOnce(resources, shard, writer, status, link)
        try:
            yield delivery
        except LossError:
            await delivery.finish_commit()  # the writer is about to be asked whether it has been fenced
            raise
        finally:
            delivery.close()
