"""Keep track of what is not saved yet, and choose between a snapshot and a journal."""

from __future__ import annotations

import time
from collections.abc import Collection, Sequence
from itertools import count, takewhile
from typing import NamedTuple

from streamfilter.engine.engine import Engine
from streamfilter.messages import Tick
from streamfilter.service.kafka.sending import Record
from streamfilter.service.recovery.checkpoint import JOURNAL, Checkpoint, Mark, Version, pack, symbol_name
from streamfilter.service.recovery.journal import encode_journal
from streamfilter.service.recovery.recorded_settings import symbol_digest

# A snapshot is worth writing once it has this few bytes for each tick since the last. A larger number writes
# more and leaves less to recompute; `python -m benchmarks.service saving` measures both.
BYTES_PER_TICK = 12_288
_LONGEST_JOURNAL = 2000
MOST_KEPT = 8  # snapshots of one symbol under earlier settings


class Save(NamedTuple):
    """A version that is ready to be written."""

    version: Version
    records: list[Record]

    @property
    def size(self) -> int:
        """The bytes of its values."""
        return sum(len(value or b"") for _, value, _ in self.records)


class Saver:
    """Brings a checkpoint up to date with an engine. `limit` is the state topic's on a message."""

    def __init__(self, engine: Engine, checkpoint: Checkpoint, limit: int) -> None:
        self._engine, self._checkpoint, self._limit = engine, checkpoint, limit
        self.unsaved: dict[str, float] = {}  # since when, oldest first
        self._journals: dict[str, list[Tick]] = {}  # of the symbols for which one would do

    def begin(self, symbol: str, journal: list[Tick]) -> None:
        """Note that the engine has a symbol as its newest snapshot and this journal leave it."""
        if self._takes_journal(symbol):
            self._journals[symbol] = journal

    def _takes_journal(self, symbol: str) -> bool:
        snapshot = self._snapshot(symbol)
        return snapshot.is_empty or snapshot.settings == symbol_digest(self._engine.settings, symbol)

    def longest_journal(self, symbol: str) -> int:
        """Return how many ticks a symbol may have had since its snapshot, and not be worth another."""
        return min((self._checkpoint.symbols[symbol][0].size - 1) // BYTES_PER_TICK, _LONGEST_JOURNAL)

    def extended(self, symbol: str, journal: list[Tick], ticks: list[Tick]) -> Save | None:
        """Save a symbol that is not resident by adding ticks to its journal, if it is quiet."""
        if len(journal) + len(ticks) > self.longest_journal(symbol) or not self._takes_journal(symbol):
            return None
        newest = self._checkpoint.symbols[symbol][0]
        return self._journal(symbol, journal + ticks, newest.trades or 0, newest.uncounted + len(ticks))

    def forget(self, symbol: str) -> None:
        """Note that a symbol has left the engine."""
        self.unsaved.pop(symbol, None)
        self._journals.pop(symbol, None)

    def learnt(self, ticks: Sequence[Tick], symbols: Collection[str], start: Mark, since: float) -> None:
        """Note a batch that the engine has read. Rejected ticks count: the spike filter remembers them."""
        journals = self._journals
        for tick in ticks if journals else ():
            if (journal := journals.get(tick.symbol)) is not None:
                journal.append(tick)
        for symbol in symbols:
            if versions := self._checkpoint.symbols.get(symbol):
                self.unsaved.setdefault(symbol, since)
                versions[0].lacks(start)
            if len(journals.get(symbol, ())) > _LONGEST_JOURNAL:
                del journals[symbol]

    def due(self, age: float) -> list[str]:
        """Return the symbols that have gone unsaved for at least `age` seconds, oldest first."""
        latest = time.monotonic() - age
        return list(takewhile(lambda symbol: self.unsaved[symbol] <= latest, self.unsaved))

    def is_quiet(self, symbol: str) -> bool:
        """Whether a symbol has had too few ticks to be worth a snapshot."""
        return symbol in self._journals and len(self._journals[symbol]) <= self.longest_journal(symbol)

    def needs_snapshot(self, symbol: str) -> bool:
        """Whether a symbol's newest snapshot lacks anything."""
        versions = self._checkpoint.symbols[symbol]
        return not versions or symbol in self.unsaved or versions[0].slot == JOURNAL

    def saves(self, whole: Collection[str], wanted: Collection[str], seconds: float) -> dict[str, Save]:
        """Save `whole` as snapshots. Of `wanted`, save the quiet, and as many as the time allows, or one."""
        deadline, in_time = time.monotonic() + seconds, True
        saves = {symbol: self._as_snapshot(symbol) for symbol in whole}
        for symbol in (symbol for symbol in wanted if symbol not in saves):
            if self.is_quiet(symbol):
                saves[symbol] = self._as_journal(symbol) or self._as_snapshot(symbol)
            elif in_time:
                save = self._as_snapshot(symbol)
                self._checkpoint.symbols[symbol][0].size = save.size  # which may have grown since
                saves[symbol] = (self.is_quiet(symbol) and self._as_journal(symbol)) or save
                in_time = time.monotonic() < deadline
        return saves

    def _as_snapshot(self, symbol: str) -> Save:
        engine, checkpoint = self._engine, self._checkpoint
        taken = {each.slot for each in (self._snapshot(symbol), *checkpoint.kept.get(symbol, ()))}
        slot = next(slot for slot in count() if slot not in taken)
        version = Version(slot, trades=engine.trades(symbol), settings=symbol_digest(engine.settings, symbol))
        if symbol not in engine:  # it has been reset, and has had no trade since
            return Save(version, [])
        save = Save(version, pack(symbol_name(symbol, slot), engine.snapshot(symbol), self._limit))
        version.size = save.size
        return save

    def _as_journal(self, symbol: str) -> Save | None:
        return self._journal(symbol, self._journals[symbol], self._engine.trades(symbol), 0)

    def _journal(self, symbol: str, ticks: list[Tick], trades: int, uncounted: int) -> Save | None:
        if (content := encode_journal(ticks)) is None:
            return None
        size = self._checkpoint.symbols[symbol][0].size
        version = Version(JOURNAL, trades=trades, size=size, uncounted=uncounted)
        return Save(version, pack(symbol_name(symbol, JOURNAL), content, self._limit))

    def _snapshot(self, symbol: str) -> Version:
        versions = self._checkpoint.symbols[symbol]
        return next((each for each in versions if each.slot != JOURNAL), Version())

    def written(self, symbol: str, version: Version, now: Mark) -> None:
        """Enter a version in the checkpoint. It gets its offsets when it is stored."""
        checkpoint = self._checkpoint
        snapshots = [each for each in checkpoint.symbols[symbol] if each.slot != JOURNAL]
        for each in snapshots:
            each.lacks(now)
        self.unsaved.pop(symbol, None)
        if version.slot == JOURNAL:
            checkpoint.symbols[symbol] = [version, *snapshots]
            return
        checkpoint.symbols[symbol], self._journals[symbol] = [version, *snapshots[:1]], []
        if snapshots and not snapshots[0].is_empty and snapshots[0].settings != version.settings:
            others = [
                each for each in checkpoint.kept.get(symbol, ()) if each.settings != snapshots[0].settings
            ]
            checkpoint.kept[symbol] = [snapshots[0], *others][:MOST_KEPT]
