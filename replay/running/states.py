"""Starting from the state that an earlier replay saved, and saving one for a later run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from replay.running.cautions import name_or_count
from replay.running.process_pool import ProcessPool
from replay.running.runner import Runner
from replay.storage import Location, fetched
from streamfilter.engine.engine import Restored
from streamfilter.engine.results import Reject
from streamfilter.errors import SnapshotError
from streamfilter.state.snapshot import decode_state
from streamfilter.state.state_file import read_states, write_states
from streamfilter.ticks import TickBatch


def save_states(path: Path, symbols: Iterable[str], pool: ProcessPool) -> None:
    write_states(path, (pool.handle_of(symbol).ask(Runner.snapshot, symbol).result() for symbol in symbols))


def snapshots_in(location: Location) -> Iterator[bytes]:
    """Yield the snapshots in a file of states, wherever it is."""
    with fetched(location) as path:
        try:
            yield from read_states(path)
        except SnapshotError as error:
            raise type(error)(str(error).replace(str(path), str(location))) from None


def announce_restored(
    file: Location, restored: list[Restored], note: Callable[[str], None]
) -> dict[str, list[str]]:
    """Say what a file of states gave, and return by symbol the models that start afresh."""
    trades = sum(each.trades for each in restored)
    note(f"carrying on from {file}: {len(restored):,} symbol(s), {trades:,} trades")
    symbols_of = defaultdict(list)
    for each in restored:
        for model in each.started_afresh:
            symbols_of[model].append(each.symbol)
    for model, symbols in symbols_of.items():
        note(
            f"the model {model} is new or has other settings, and starts afresh for "
            f"{name_or_count(symbols)}; its Bayes factors cover only the trades from here on"
        )
    return {each.symbol: each.started_afresh for each in restored if each.started_afresh}


def is_behind(reject: Reject) -> bool:
    """Whether a state that rejects its first trade so has already seen it, or later ones."""
    return reject.reason in ("late", "duplicate")


def seen_twice(symbol: str) -> str:
    return (
        f"the state of {symbol} has already seen this trade or later ones; "
        "trades will count twice, and the scores will flatter the models"
    )


class WarmStart:
    """The file of `--load-state`, if there is one. It is opened at once, so that a bad one fails early."""

    def __init__(self, path: Location | None, note: Callable[[str], None]) -> None:
        self._path, self._note = path, note
        snapshots = snapshots_in(path) if path else iter(())
        self._snapshots = chain(list(islice(snapshots, 1)), snapshots)
        self._awaited: set[str] = set()
        self.started_afresh: dict[str, list[str]] = {}

    def load_once(self, pool: ProcessPool) -> None:
        """Give each snapshot to its symbol's runner."""
        path, self._path = self._path, None
        if path is None:
            return
        try:
            restored = [_restore(snapshot, pool) for snapshot in self._snapshots]
        except SnapshotError as error:
            raise SnapshotError(f"{path}: {error}") from None
        self._awaited = {each.symbol for each in restored}
        self.started_afresh = announce_restored(path, restored, self._note)

    def watch(self, ticks: TickBatch, rejects: list[Reject]) -> None:
        """Warn, once, if a symbol's first trade shows that the state has already seen these files."""
        if not self._awaited:
            return
        behind = {reject.position for reject in rejects if is_behind(reject)}
        for index, position in zip(*np.unique(ticks.symbol_index, return_index=True), strict=True):
            symbol = ticks.symbols[index]
            if symbol in self._awaited and position in behind:
                self._note(seen_twice(symbol))
                self._awaited.clear()
            self._awaited.discard(symbol)


def _restore(snapshot: bytes, pool: ProcessPool) -> Restored:
    handle = (
        pool.handle_of(str(decode_state(snapshot).get("symbol")))
        if len(pool.handles) > 1
        else pool.handles[0]
    )
    return handle.ask(Runner.restore, snapshot).result()
