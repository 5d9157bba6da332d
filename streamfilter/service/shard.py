"""The state of one input partition, and the answers to its ticks. Nothing here waits on Kafka."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
from aiokafka import ConsumerRecord

from streamfilter.config.settings import Settings
from streamfilter.engine.engine import Engine
from streamfilter.engine.results import Result
from streamfilter.messages import BadTickError, Estimate, Tick, decode_tick
from streamfilter.service import logs
from streamfilter.service.claims import Claims
from streamfilter.service.kafka.sending import Record
from streamfilter.service.recovery.checkpoint import Checkpoint, Version, pack, symbol_name
from streamfilter.service.recovery.warm_start import WarmStartStates

MAX_WARM_STARTS = 16  # warm starts in one transaction, each of which carries a snapshot
_ENCODER = msgspec.json.Encoder()


class Rejection(NamedTuple):
    """A record that gets no estimate."""

    record: ConsumerRecord
    reason: str
    detail: str


@dataclass
class Answers:
    """What a batch of records adds to a transaction. Each record has one estimate or one rejection."""

    records: Sequence[ConsumerRecord] = ()
    estimates: dict[bytes, list[bytes]] = field(default_factory=dict)  # by key
    latest: list[Estimate] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    claims: list[Record] = field(default_factory=list)
    warm_started: list[str] = field(
        default_factory=list
    )  # symbols whose snapshots must commit with the answers
    changes_symbols: bool = False  # so the checkpoint must commit with them
    results: list[Result] = field(default_factory=list)
    seconds: float = 0.0  # that they took to compute


class Shard:
    """An engine, and the checkpoint that says how much of it is saved.

    Every symbol in the engine is in the checkpoint as soon as its first answer commits. A recomputation
    therefore never decides again whether a symbol was admitted, or where it began.
    """

    def __init__(self, partition: int, settings: Settings, checkpoint: Checkpoint) -> None:
        self.partition, self.checkpoint = partition, checkpoint
        self.engine = Engine(settings, timer=time.perf_counter)
        self.unsaved: dict[str, float] = {}  # since when, oldest first

    def release(self) -> None:
        """Free the state at once, whatever tracebacks still refer to the shard."""
        self.engine = Engine(self.engine.settings)

    def answer(
        self, records: Sequence[ConsumerRecord], room: int, claims: Claims, warm_states: WarmStartStates
    ) -> Answers:
        """Answer the records, or as many of the first as make one transaction. `room` is for new symbols."""
        answers = Answers(records)
        ticks, sources = _decode(records, answers.rejections)
        start = 0
        while start < len(ticks) and len(answers.warm_started) < MAX_WARM_STARTS:
            held = len(self.checkpoint.symbols)
            stop = self._stretch(ticks, start, room, warm_states, MAX_WARM_STARTS - len(answers.warm_started))
            self._answer(ticks[start:stop], sources[start:stop], room, claims, warm_states, answers)
            start, room = stop, room - len(self.checkpoint.symbols) + held
        if start < len(ticks):
            end = sources[start].offset
            answers.records = [record for record in records if record.offset < end]
            answers.rejections = [each for each in answers.rejections if each.record.offset < end]
        answers.rejections.sort(key=lambda each: each.record.offset)
        return answers

    def _stretch(
        self, ticks: list[Tick], start: int, room: int, warm_states: WarmStartStates, starts_left: int
    ) -> int:
        """Return how far the ticks go before they bring more new symbols than can be taken at once."""
        new: set[str] = set()
        known = self.checkpoint.symbols
        for index in range(start, len(ticks)) if room > 0 else ():
            symbol = ticks[index].symbol
            if symbol not in known and symbol not in new:
                starts_left -= symbol in warm_states
                if len(new) == room or starts_left < 0:
                    return index
                new.add(symbol)
        return len(ticks)

    def _answer(
        self,
        ticks: list[Tick],
        sources: list[ConsumerRecord],
        room: int,
        claims: Claims,
        warm_states: WarmStartStates,
        answers: Answers,
    ) -> None:
        firsts = _first_offsets(ticks, sources)
        refused = {symbol: why for symbol in firsts if (why := self._refusal(symbol, room, claims))}
        if refused:
            ticks, sources = self._turn_away(ticks, sources, refused, answers)
        new = [symbol for symbol in firsts if symbol not in self.checkpoint.symbols and symbol not in refused]
        for symbol in new:
            if symbol in warm_states:
                self._warm_start(symbol, warm_states[symbol], answers)
        result = self.engine.process(ticks)
        for symbol in set(new).intersection(self.engine.symbols) if new else ():
            self.checkpoint.symbols.setdefault(symbol, [Version()])
            answers.claims += claims.propose(symbol, self.partition)
            answers.changes_symbols = True
        self._mark_unsaved(firsts, time.monotonic())
        _publish(result, sources, answers)

    def _refusal(self, symbol: str, room: int, claims: Claims) -> tuple[str, str] | None:
        owner = claims.owner(symbol)
        if owner not in (None, self.partition):
            detail = f"the symbol belongs to partition {owner}; every feed must partition by key in one way"
            return "wrong_partition", detail
        if room <= 0 and symbol not in self.checkpoint.symbols:
            return "too_many_symbols", "the worker is full; raise max_symbols or add workers"
        return None

    def _turn_away(
        self,
        ticks: list[Tick],
        sources: list[ConsumerRecord],
        refused: dict[str, tuple[str, str]],
        answers: Answers,
    ) -> tuple[list[Tick], list[ConsumerRecord]]:
        # These refusals depend on more than this partition's ticks.
        self.checkpoint.origin = None
        for symbol in refused.keys() & self.checkpoint.symbols.keys():  # it lost a race for the claim
            del self.checkpoint.symbols[symbol]
            self.unsaved.pop(symbol, None)
            answers.warm_started = [each for each in answers.warm_started if each != symbol]
            answers.changes_symbols = True
        pairs = list(zip(ticks, sources, strict=True))
        answers.rejections += [
            Rejection(at, *refused[tick.symbol]) for tick, at in pairs if tick.symbol in refused
        ]
        kept = [(tick, source) for tick, source in pairs if tick.symbol not in refused]
        return [tick for tick, _ in kept], [source for _, source in kept]

    def _warm_start(self, symbol: str, snapshot: bytes, answers: Answers) -> None:
        restored = self.engine.restore(snapshot)
        logs.info("warm_start", "A symbol begins from its saved state", **restored._asdict())
        self.checkpoint.symbols[symbol], self.checkpoint.origin = [], None
        answers.warm_started.append(symbol)

    def _mark_unsaved(self, firsts: dict[str, int], since: float) -> None:
        # Rejected ticks count too: the spike filter remembers them.
        for symbol, offset in firsts.items():
            if versions := self.checkpoint.symbols.get(symbol):
                self.unsaved.setdefault(symbol, since)
                if versions[0].resume is None:
                    versions[0].resume = offset

    def recompute(self, records: Sequence[ConsumerRecord], resume: dict[str, int] | None, age: float) -> None:
        """Learn again from ticks answered `age` seconds ago: each symbol's from its `resume`, or else all."""
        ticks, sources = _decode(records, [])
        if resume is not None:
            lacking = [
                (tick, source)
                for tick, source in zip(ticks, sources, strict=True)
                if tick.symbol in resume and source.offset >= resume[tick.symbol]
            ]
            ticks, sources = [tick for tick, _ in lacking], [source for _, source in lacking]
        self.engine.process(ticks)
        for symbol in self.engine.symbols if resume is None else ():
            self.checkpoint.symbols.setdefault(symbol, [Version()])
        self._mark_unsaved(_first_offsets(ticks, sources), time.monotonic() - age)

    def due(self, age: float) -> list[str]:
        """Return the symbols that have gone unsaved for at least `age` seconds, oldest first."""
        latest, due = time.monotonic() - age, []
        for symbol, since in self.unsaved.items():
            if since > latest:
                break
            due.append(symbol)
        return due

    def snapshots(self, needed: list[str], wanted: list[str], seconds: float) -> dict[str, list[Record]]:
        """Return the records of the needed symbols, and of as many wanted ones as the time allows, or one."""
        deadline = time.monotonic() + seconds
        packed: dict[str, list[Record]] = {}
        for symbol in (*needed, *wanted):
            if len(packed) >= max(len(needed), 1) and time.monotonic() > deadline:
                break
            packed[symbol] = pack(symbol_name(symbol, self._free_slot(symbol)), self.engine.snapshot(symbol))
        return packed

    def _free_slot(self, symbol: str) -> int:
        versions = self.checkpoint.symbols[symbol]
        return 1 - versions[0].slot if versions else 0

    def saved(self, symbol: str, start: int, end: int) -> None:
        """Note where in the state partition a symbol's new snapshot has been written."""
        versions = self.checkpoint.symbols[symbol]
        self.checkpoint.symbols[symbol] = [Version(self._free_slot(symbol), start, end), *versions[:1]]
        self.unsaved.pop(symbol, None)


def _decode(
    records: Sequence[ConsumerRecord], rejections: list[Rejection]
) -> tuple[list[Tick], list[ConsumerRecord]]:
    ticks, sources = [], []
    for record in records:
        try:
            ticks.append(decode_tick(record.value))
            sources.append(record)
        except BadTickError as error:
            rejections.append(Rejection(record, error.reason, str(error)))
    return ticks, sources


def _first_offsets(ticks: list[Tick], sources: list[ConsumerRecord]) -> dict[str, int]:
    return {tick.symbol: source.offset for tick, source in zip(ticks[::-1], sources[::-1], strict=True)}


def _publish(result: Result, sources: list[ConsumerRecord], answers: Answers) -> None:
    for run in result.runs:
        estimates = run.estimates()
        answers.estimates.setdefault(run.symbol.encode(), []).extend(map(_ENCODER.encode, estimates))
        answers.latest.append(estimates[-1])
    answers.rejections += [
        Rejection(sources[each.position], each.reason, each.detail) for each in result.rejects
    ]
    answers.results.append(result)
