"""Saved states from which new symbols begin: the warm start."""

from __future__ import annotations

import tempfile

from streamfilter.errors import SnapshotError
from streamfilter.state.snapshot import decode_state
from streamfilter.state.state_file import read_states


class WarmStartStates:
    """The states in a file of `replay --save-state`, by symbol.

    Only a tick shows which partition a symbol is in, so a state waits for its symbol's first tick. It waits
    in a private copy on disk, which costs no memory and cannot be replaced in the meantime.
    """

    def __init__(self, path: str | None) -> None:
        self._places: dict[str, tuple[int, int]] = {}
        if path is None:
            return
        try:
            self._copy = tempfile.TemporaryFile()  # noqa: SIM115
            for snapshot in read_states(path):
                self._places[_symbol_of(snapshot, path)] = (self._copy.tell(), len(snapshot))
                self._copy.write(snapshot)
            self._copy.flush()
        except OSError as error:
            raise SnapshotError(f"cannot copy {path} to a temporary file: {error}; set TMPDIR") from None

    def __contains__(self, symbol: str) -> bool:
        return symbol in self._places

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, symbol: str) -> bytes:
        start, length = self._places[symbol]
        self._copy.seek(start)
        return self._copy.read(length)


def _symbol_of(snapshot: bytes, path: str) -> str:
    try:
        return str(decode_state(snapshot).get("symbol"))
    except SnapshotError as error:
        raise type(error)(f"{path}: {error}") from None
