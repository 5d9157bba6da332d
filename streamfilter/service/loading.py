"""Bring symbols into memory as of a shard's position.

Load each one's newest sound snapshot and its journal, then recompute, without publishing, the ticks that they
lack. The engine is deterministic, so the result is the state that made the last committed estimates.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from streamfilter.errors import DamagedSnapshotError, NewerSnapshotError
from streamfilter.messages import Tick
from streamfilter.service import logs
from streamfilter.service.batch import Batch
from streamfilter.service.recovery.checkpoint import JOURNAL, Version, released_name, symbol_name
from streamfilter.service.recovery.journal import decode_journal
from streamfilter.service.recovery.recorded_settings import symbol_digest
from streamfilter.service.recovery.saving import Save
from streamfilter.service.recovery.store import Store
from streamfilter.service.restore import Restore
from streamfilter.service.shard import Shard


class Loader:
    """Loads the symbols of one shard."""

    def __init__(self, restore: Restore, shard: Shard) -> None:
        self._restore, self._shard, self._resources = restore, shard, restore.resources
        self.recomputed = 0  # records

    async def load(self, symbols: Collection[str]) -> None:
        """Make resident those of the symbols that the checkpoint has."""
        shard, known = self._shard, self._shard.checkpoint.symbols
        absent = [symbol for symbol in symbols if symbol in known and symbol not in shard.resident]
        if not absent:
            return
        afresh: Counter[str] = Counter()
        for symbol in absent:
            afresh.update(await self._load(symbol))
            self._restore.progress()
        if afresh:
            message = "Models that are new or have new settings start afresh; the others keep their state"
            logs.warning("models_afresh", message, partition=shard.partition, symbols=dict(afresh))
            self._resources.metrics.count_resets(afresh)
        behind = [symbol for symbol in absent if symbol in known and known[symbol][0].resume is not None]
        async for batch in self._restore.lacking(shard, behind):
            self.recomputed += len(batch.records)
            await self._resources.compute(self._recompute, batch)
        for symbol in behind:  # even one whose ticks are lost, so that its next version does not miss them
            shard.saver.unsaved.setdefault(symbol, time.monotonic())

    async def _load(self, symbol: str) -> list[str]:
        """Load the newest sound version, and return the models that start afresh."""
        shard, versions = self._shard, self._shard.checkpoint.symbols[symbol]
        while versions:
            parts = versions[: 2 if versions[0].slot == JOURNAL else 1]
            try:
                afresh = await self._open_snapshot(symbol, parts[-1])
                parts = parts[:-1]  # from here on, damage is in the journal alone
                journal = await self._replay_journal(symbol, parts[0]) if parts else []
            except NewerSnapshotError as error:
                raise NewerSnapshotError(f"{symbol}: {error}") from None
            except DamagedSnapshotError as error:
                self._restore.damaged("A snapshot is damaged; trying the one before", error, symbol=symbol)
                shard.engine.forget(symbol)
                if parts[-1].settings not in ("", symbol_digest(shard.engine.settings, symbol)):
                    self._restore.lose(f"the ticks of {symbol} since the snapshot before had other settings")
                del versions[: len(parts)]
            else:
                shard.resident.add(symbol)
                shard.saver.begin(symbol, journal)
                return afresh
        self._restore.lose(f"no snapshot of {symbol} can be read (`streamfilter state reset` gives it up)")
        shard.checkpoint.drop(symbol)
        shard.checkpoint.origin = None
        return []

    async def _open_snapshot(self, symbol: str, version: Version) -> list[str]:
        if version.is_empty:
            return []
        engine, compute = self._shard.engine, self._resources.compute
        afresh = (await compute(engine.restore, await self._content(symbol, version))).started_afresh
        for kept in self._shard.checkpoint.kept.get(symbol, ()):
            if not afresh:
                break
            try:
                earlier = await self._restore.store.snapshot(symbol_name(symbol, kept.slot), kept)
            except DamagedSnapshotError as error:
                self._restore.damaged("A snapshot from earlier settings is damaged", error, symbol=symbol)
                continue
            if recalled := await compute(engine.recall, earlier, afresh):
                message = "Models whose settings have changed back resume where they were"
                logs.info("models_recalled", message, symbol=symbol, models=recalled)
                afresh = [name for name in afresh if name not in recalled]
        return afresh

    async def _replay_journal(self, symbol: str, version: Version) -> list[Tick]:
        ticks, engine = decode_journal(await self._content(symbol, version)), self._shard.engine
        await self._resources.compute(engine.process, ticks)
        if not 0 <= engine.trades(symbol) - (version.trades or 0) <= version.uncounted:
            self._restore.lose(
                f"{symbol} had {version.trades} trades, and its journal gives {engine.trades(symbol)}"
            )
            self._shard.saver.unsaved.setdefault(symbol, time.monotonic())
        return ticks

    async def journal_quiet(self) -> dict[str, Save]:
        """Save the quiet symbols that are behind without loading them, which a restore would wait for."""
        shard, saves = self._shard, {}
        longest = {symbol: shard.saver.longest_journal(symbol) for symbol in shard.behind()}
        lacking: dict[str, list[Tick]] = {symbol: [] for symbol, ticks in longest.items() if ticks > 0}
        async for batch in self._restore.lacking(shard, list(lacking)):
            for tick in batch.ticks:
                if len(own := lacking[tick.symbol]) <= longest[tick.symbol]:
                    own.append(tick)
        for symbol, ticks in lacking.items():
            newest = shard.checkpoint.symbols[symbol][0]
            with suppress(DamagedSnapshotError):  # loading it will deal with that
                journal = (
                    decode_journal(await self._content(symbol, newest)) if newest.slot == JOURNAL else []
                )
                if save := shard.saver.extended(symbol, journal, ticks):
                    saves[symbol] = save
        return saves

    async def _content(self, symbol: str, version: Version) -> bytes:
        return await self._restore.store.content(symbol_name(symbol, version.slot), version)

    def _recompute(self, batch: Batch) -> None:
        began, interval = time.perf_counter(), self._resources.service.snapshot_interval
        # They keep their age, or a partition that moves often would never be saved.
        age = time.time() - (batch.records[0].timestamp or 0) / 1000
        self._shard.recompute(batch, min(max(age, 0), interval))
        self._resources.pace(batch, time.perf_counter() - began)

    def has_start(self, symbol: str) -> bool:
        """Whether a symbol that is new to the partition, and free to join it, has a state to begin from."""
        claims = self._resources.claims
        is_free = symbol not in self._shard.checkpoint.symbols and claims.owner(symbol) in (
            None,
            self._shard.partition,
        )
        return is_free and (symbol in claims.released or symbol in self._resources.warm_states)

    async def starts(self, symbols: Collection[str]) -> dict[str, bytes]:
        """Return those states: one that another partition has released, or else the warm start's.

        A released state that is lost is empty.
        """
        resources, starts = self._resources, {}
        for symbol in filter(self.has_start, symbols):
            if released := resources.claims.released.get(symbol):
                store = Store(resources.cluster, self._restore.client, released.partition)
                try:
                    starts[symbol] = await store.snapshot(released_name(symbol), released.version)
                except DamagedSnapshotError as error:
                    self._restore.lose(f"the released state of {symbol} cannot be read: {error}")
                    starts[symbol] = b""
            elif symbol in resources.warm_states:
                starts[symbol] = await resources.compute(resources.warm_states.__getitem__, symbol)
        return starts
