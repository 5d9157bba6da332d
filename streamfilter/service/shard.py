"""The state of one input partition, and the answers to its ticks. Nothing here waits on Kafka."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from streamfilter.config.settings import Settings
from streamfilter.engine.engine import Engine
from streamfilter.engine.results import Fault
from streamfilter.messages import Tick
from streamfilter.models.base import Health
from streamfilter.service import logs
from streamfilter.service.batch import Batch, Rejection
from streamfilter.service.claims import Claims
from streamfilter.service.kafka.sending import Record
from streamfilter.service.publishing import Estimates, Publisher
from streamfilter.service.recovery.checkpoint import JOURNAL, Checkpoint, Mark, Version
from streamfilter.service.recovery.saving import Save, Saver

_KEYING = "key every feed by symbol with one partitioner; `streamfilter state release` lets a symbol move"


@dataclass
class Changes:
    """How a batch has changed the partition's symbols, which its ticks alone do not decide."""

    are_any: bool = False  # so that a checkpoint is needed
    claims: list[Record] = field(default_factory=list)
    starts: list[Save] = field(default_factory=list)  # of the symbols that begin from a state


@dataclass
class Answers:
    """What a batch gives. Each tick has one estimate or one rejection."""

    batch: Batch = field(default_factory=Batch)
    estimates: list[Estimates] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    changes: Changes = field(default_factory=Changes)
    # The rest is for the metrics.
    trades: int = 0
    last: dict[str, bytes] = field(default_factory=dict)  # each symbol's last message, in full
    health: dict[str, dict[str, Health]] = field(default_factory=dict)  # by symbol and model, where it is due
    faults: list[Fault] = field(default_factory=list)
    model_seconds: list[dict[str, float]] = field(default_factory=list)
    seconds: float = 0.0  # that they took to compute
    published_at: float | None = None  # if that was before their commit

    def take_changes(self) -> Answers:
        """Return the changes alone, to be committed before the rest."""
        changes, self.changes = self.changes, Changes()
        return Answers(changes=changes)

    def note_published(self) -> None:
        """Note that the broker has the estimates."""
        self.published_at = time.time()


class Shard:
    """An engine, and the checkpoint that says how much of it is saved.

    A symbol is in the checkpoint as soon as its first answer commits, so a recomputation never decides again
    whether it was admitted, or where it began. It is in the engine only while it is `resident`.
    """

    def __init__(
        self,
        partition: int,
        settings: Settings,
        checkpoint: Checkpoint,
        position: Mark,
        publisher: Publisher,
        limit: int,
    ) -> None:
        self.partition, self.checkpoint, self.publisher = partition, checkpoint, publisher
        self.position = position  # of the first tick that has not been answered
        self.ahead = 0  # before this offset, an earlier owner may have published estimates all the same
        self.engine = Engine(settings, timer=time.perf_counter)
        self.saver = Saver(self.engine, checkpoint, limit)
        self.resident: set[str] = set()
        self._next_report: dict[str, int] = {}  # the `seq` of each symbol's next message with parameters

    def unload(self, symbols: Collection[str]) -> None:
        """Free the memory of symbols."""
        for symbol in list(symbols):
            self.engine.forget(symbol)
            self.saver.forget(symbol)
            self.resident.discard(symbol)
            self._next_report.pop(symbol, None)

    def active(self, idle_timeout: float) -> list[str]:
        """Return the symbols that are not idle, whether or not they are resident."""
        since = time.time() - idle_timeout
        return [symbol for symbol, traded in list(self.checkpoint.traded.items()) if traded > since]

    def behind(self) -> list[str]:
        """Return the symbols that are not resident, and whose saved state lacks ticks."""
        lacking = (symbol for symbol, each in self.checkpoint.symbols.items() if each[0].resume is not None)
        return [symbol for symbol in lacking if symbol not in self.resident]

    def journalled(self) -> list[str]:
        """Return the symbols whose newest version is a journal."""
        return [symbol for symbol, each in self.checkpoint.symbols.items() if each[0].slot == JOURNAL]

    def answer(
        self, batch: Batch, room: Callable[[], int], claims: Claims, starts: Mapping[str, bytes]
    ) -> Answers:
        """Answer a batch whose known symbols are resident.

        `room` tells how many new symbols may join, and `starts` has the snapshots from which some begin,
        in the order of their first ticks.
        """
        answers = Answers(batch, rejections=list(batch.rejections))
        symbols, known = batch.symbols, self.checkpoint.symbols
        refused = self._misplaced(symbols, claims, answers)
        new = {symbol for symbol in symbols if symbol not in known and symbol not in refused}
        # Released since `starts` was read. It must not begin anew, and was not this partition's a moment ago.
        refused |= {
            symbol: ("wrong_partition", "the symbol was still being released")
            for symbol in new
            if symbol in claims.released and symbol not in starts
        }
        new -= refused.keys()
        places = room() if new else 0
        for symbol in [symbol for symbol in starts if symbol in new]:
            if starts[symbol] and (places > 0 or symbol in claims.released):
                self._warm_start(symbol, starts[symbol], answers)
                self._admit(symbol, claims, answers)
                new, places = new - {symbol}, places - 1
        start = 0
        while start < len(batch.ticks):
            if new and places <= 0:
                refused |= dict.fromkeys(
                    new, ("too_many_symbols", "the worker is full; raise max_symbols or add workers")
                )
                new = set()
            stop = _stretch(batch.ticks, start, new, places)
            is_whole = stop - start == len(batch.ticks)
            self._process(batch if is_whole else batch.part(slice(start, stop)), refused, answers)
            for symbol in [symbol for symbol in symbols if symbol in new and symbol in self.engine]:
                self.checkpoint.symbols[symbol] = [Version()]
                self.saver.begin(symbol, [])
                self._admit(symbol, claims, answers)
                new.remove(symbol)
                places -= 1
            start = stop
        learnt = [symbol for symbol in symbols if symbol in self.resident]
        self.saver.learnt(batch.ticks, learnt, self._start_of(batch), time.monotonic())
        self.checkpoint.traded |= dict.fromkeys(learnt, time.time())
        self.position = self.position._replace(tally=batch.tally(self.position.tally))
        answers.rejections.sort(key=lambda each: each.record.offset)
        answers.health = self._due_health(answers.last)
        return answers

    def _start_of(self, batch: Batch) -> Mark:
        return Mark(batch.records[0].offset, self.position.tally)

    def _due_health(self, symbols: Collection[str]) -> dict[str, dict[str, Health]]:
        """Return the diagnostics of the symbols whose parameters have been published since the last."""
        health = {}
        for symbol in symbols:
            if (trades := self.engine.trades(symbol)) > self._next_report.get(symbol, 0):
                every = self.engine.settings.for_symbol(symbol).parameters_every
                health[symbol], self._next_report[symbol] = (
                    self.engine.health(symbol),
                    trades + -trades % every,
                )
        return health

    def _misplaced(
        self, symbols: Collection[str], claims: Claims, answers: Answers
    ) -> dict[str, tuple[str, str]]:
        """Return the reason and detail for each symbol that belongs to another partition."""
        refused = {}
        for symbol in symbols:
            if (owner := claims.owner(symbol)) not in (None, self.partition):
                refused[symbol] = ("wrong_partition", f"the symbol belongs to partition {owner}; {_KEYING}")
                if symbol in self.checkpoint.symbols:  # it lost a race for the claim
                    self.checkpoint.drop(symbol)
                    self.unload([symbol])
                    answers.changes.are_any = True
        return refused

    def _warm_start(self, symbol: str, snapshot: bytes, answers: Answers) -> None:
        restored = self.engine.restore(snapshot)
        logs.info("warm_start", "A symbol begins from its saved state", **restored._asdict())
        self.checkpoint.symbols[symbol], self.checkpoint.origin = [], None
        save = self.saver.saves([symbol], [], 0)[symbol]
        self.saver.written(symbol, save.version, self.position)
        answers.changes.starts.append(save)

    def _admit(self, symbol: str, claims: Claims, answers: Answers) -> None:
        self.resident.add(symbol)
        answers.changes.claims += claims.propose(symbol, self.partition)
        answers.changes.are_any = True

    def _process(self, batch: Batch, refused: Mapping[str, tuple[str, str]], answers: Answers) -> None:
        if refused:
            self.checkpoint.origin = None  # these refusals depend on more than this partition's ticks
            answers.rejections += [
                batch.rejection(place, *refused[tick.symbol])
                for place, tick in enumerate(batch.ticks)
                if tick.symbol in refused
            ]
            batch = batch.where(symbol not in refused for symbol in batch.names)
        result = self.engine.process(batch.ticks)
        estimates, last = self.publisher.estimates(result, batch)
        answers.estimates.append(estimates)
        answers.trades += len(estimates)
        answers.last |= last
        answers.rejections += [
            batch.rejection(place, reason, detail) for place, _, reason, detail in result.rejects
        ]
        answers.faults += result.faults
        answers.model_seconds.append(result.model_seconds)

    def recompute(self, batch: Batch, age: float) -> None:
        """Learn again, without publishing, from ticks that were answered `age` seconds ago."""
        self.publisher.recomputed(self.engine.process(batch.ticks), batch)
        self.saver.learnt(
            batch.ticks, batch.symbols, Mark(batch.records[0].offset, None), time.monotonic() - age
        )


def _stretch(ticks: Sequence[Tick], start: int, new: set[str], places: int) -> int:
    """Return how far the ticks go before they bring more new symbols than there are places.

    A symbol takes its place only with an accepted trade, so the ticks after that may find one free after all.
    """
    met: set[str] = set()
    for index in range(start, len(ticks)) if new and len(new) > places else ():
        if (symbol := ticks[index].symbol) in new and symbol not in met:
            if len(met) == places:
                return index
            met.add(symbol)
    return len(ticks)
