"""One file that holds the snapshots of many symbols, to start a later run from.

    "SFSTATES" | version: uint16 | (length: uint64 | snapshot)... | 0: uint64 | count: uint64

Integers are big-endian. Each snapshot has its own version and checksum, which `Engine.restore` checks.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from streamfilter.errors import DamagedSnapshotError, NewerSnapshotError, SnapshotError, StreamfilterError
from streamfilter.files import replacing

__all__ = ["read_states", "write_states"]

FORMAT_VERSION = 1
_MAGIC = b"SFSTATES"
_VERSION = struct.Struct(">H")
_NUMBER = struct.Struct(">Q")


def write_states(path: str | os.PathLike[str], snapshots: Iterable[bytes]) -> None:
    """Write the snapshots, one at a time. The file takes its name only once it is whole."""
    target = Path(path)
    if target.exists() and not target.is_file():
        raise StreamfilterError(f"cannot write {path}: it is not a regular file")
    try:
        with replacing(target) as temporary, temporary.open("wb") as file:
            _write(file, snapshots)
    except OSError as error:
        raise StreamfilterError(f"cannot write {path}: {error.strerror}") from None


def _write(file: BinaryIO, snapshots: Iterable[bytes]) -> None:
    file.write(_MAGIC + _VERSION.pack(FORMAT_VERSION))
    count = 0
    for snapshot in snapshots:
        if not snapshot:
            raise ValueError("a snapshot cannot be empty")
        file.writelines((_NUMBER.pack(len(snapshot)), snapshot))
        count += 1
    file.write(_NUMBER.pack(0) + _NUMBER.pack(count))


def read_states(path: str | os.PathLike[str]) -> Iterator[bytes]:
    """Yield the snapshots. A file that is missing, cut short or too new raises before the first."""
    try:
        with Path(path).open("rb") as file:
            _check_head(file, str(path))
            for offset, length in _locate(file, str(path)):
                file.seek(offset)
                yield file.read(length)
    except OSError as error:
        raise SnapshotError(f"cannot read {path}: {error.strerror or error}") from None


def _check_head(file: BinaryIO, name: str) -> None:
    head = file.read(len(_MAGIC) + _VERSION.size)
    if not head.startswith(_MAGIC):
        raise DamagedSnapshotError(f"{name} is not a file of states; `replay --save-state` writes one")
    version = int.from_bytes(head[len(_MAGIC) :])
    if version > FORMAT_VERSION:
        raise NewerSnapshotError(
            f"{name} has format {version} and this release reads up to {FORMAT_VERSION}; "
            "run the release that wrote it, or a later one"
        )


def _locate(file: BinaryIO, name: str) -> list[tuple[int, int]]:
    """Return the offset and length of each snapshot, having followed them to a proper end."""
    size = os.fstat(file.fileno()).st_size
    places: list[tuple[int, int]] = []
    while file.tell() + 2 * _NUMBER.size <= size:
        (length,) = _NUMBER.unpack(file.read(_NUMBER.size))
        if length == 0 and file.read(_NUMBER.size + 1) == _NUMBER.pack(len(places)):
            return places
        if not 0 < length <= size - file.tell():
            break
        places.append((file.tell(), length))
        file.seek(length, os.SEEK_CUR)
    raise DamagedSnapshotError(f"{name} is cut short or damaged; copy it again, or save the state anew")
