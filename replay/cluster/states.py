"""The tasks that turn a file of states into checkpoints, and the last checkpoints into a file of states."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from msgspec import structs

from replay.cluster.daily import Close
from replay.cluster.folder import CHECKPOINTS, STATES, Folder
from replay.cluster.plan import first_checkpoint
from replay.cluster.symbol_days import Checkpoint, load_plugins
from replay.running.states import snapshots_in
from replay.storage import Location
from streamfilter.config.settings import Settings
from streamfilter.engine.engine import Engine, Restored
from streamfilter.errors import SnapshotError
from streamfilter.state.state_file import write_states


class Ending(NamedTuple):
    """Each symbol's last checkpoint without its snapshot."""

    symbols: dict[str, Checkpoint]

    @property
    def late_columns(self) -> list[str]:
        return sorted({name for each in self.symbols.values() for name in each.late_columns})


def load_states(folder: Folder, settings: Settings, basis: str, file: Location) -> list[Restored]:
    load_plugins(settings)
    stored, found = folder.names(CHECKPOINTS), []
    for snapshot in snapshots_in(file):
        engine = Engine(settings)
        try:
            found.append(restored := engine.restore(snapshot))
        except SnapshotError as error:
            raise SnapshotError(f"{file}: {error}") from None
        if (name := first_checkpoint(basis, symbol := restored.symbol)) not in stored:
            summary = engine.summary()["symbols"][symbol]
            state = Checkpoint(
                engine.snapshot(symbol), summary, Close(integrated_variance=None), is_loaded=True
            )
            folder.save(f"{CHECKPOINTS}/{name}", state)
    return found


def save_states(folder: Folder, checkpoints: dict[str, str]) -> Ending:
    """Write the final states, holding one at a time."""
    symbols = {}

    def snapshots() -> Iterator[bytes]:
        for symbol, name in sorted(checkpoints.items()):
            state = folder.load(f"{CHECKPOINTS}/{name}", Checkpoint)
            symbols[symbol] = structs.replace(state, snapshot=b"")
            if state.snapshot:
                yield state.snapshot

    with folder.writing(STATES) as path:
        write_states(path, snapshots())
    return Ending(symbols)
