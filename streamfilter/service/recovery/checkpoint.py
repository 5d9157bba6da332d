"""What a partition keeps in the state topic.

Symbols are saved one at a time, so no transaction is large. A checkpoint is the table of contents: for each
symbol, where its last two snapshots lie and which ticks they lack. It is written twice, in every transaction
that adds or saves a symbol.

    key                          value
    checkpoint/COPY/CHUNK        the checkpoint; COPY is 0 or 1
    settings/SLOT/CHUNK          the settings under which the ticks were answered
    symbol/SYMBOL/SLOT/CHUNK     the engine's snapshot; SLOT alternates, so compaction keeps the one before

Each thing is in the snapshot format, with its version and checksum, then compressed with Zstandard and cut
into chunks. A value is the number of chunks (uint32, big-endian) followed by one chunk.
"""

from __future__ import annotations

from collections.abc import Mapping

import cramjam
import msgspec
from msgspec import Struct

from streamfilter.errors import DamagedSnapshotError, NewerSnapshotError
from streamfilter.service.kafka.sending import Record
from streamfilter.state.snapshot import decode_state, encode_state

LAYOUT = 1
CHUNK_BYTES = 900_000
COPIES = ("checkpoint/0", "checkpoint/1")
_COUNT_BYTES = 4


class Version(Struct, array_like=True, gc=False):
    """One saved state. With no records, it is the state before any trade."""

    slot: int = 1
    start: int = 0  # its records' offsets in the state partition
    end: int = 0
    resume: int | None = None  # the input offset of the first tick that it lacks, if it lacks one


class Checkpoint(Struct):
    """A partition's state as of an input offset."""

    offset: int
    origin: int | None  # the offset from which the ticks alone would rebuild the state, if they would
    settings_digest: str = ""
    settings: Version = msgspec.field(default_factory=Version)
    symbols: dict[str, list[Version]] = {}  # newest first
    layout: int = LAYOUT

    def encode(self) -> bytes:
        """Return the bytes."""
        return encode_state(msgspec.to_builtins(self))

    @classmethod
    def decode(cls, content: bytes) -> Checkpoint:
        """Read the bytes, or raise a `SnapshotError`."""
        state = decode_state(content)
        if isinstance(layout := state.get("layout"), int) and layout > LAYOUT:
            raise NewerSnapshotError(
                f"the checkpoint has layout {layout} and this release reads up to {LAYOUT}; "
                "run the release that wrote it, or a later one"
            )
        try:
            return msgspec.convert(state, cls)
        except msgspec.ValidationError as error:
            raise DamagedSnapshotError(f"the checkpoint cannot be read: {error}") from None


def symbol_name(symbol: str, slot: int) -> str:
    """Return the name under which a symbol's snapshot is stored."""
    return f"symbol/{symbol}/{slot}"


def pack(name: str, content: bytes) -> list[Record]:
    """Return the records that store `content`."""
    packed = memoryview(bytes(cramjam.zstd.compress(content, level=1)))
    starts = range(0, len(packed), CHUNK_BYTES)
    count = len(starts).to_bytes(_COUNT_BYTES)
    return [
        (f"{name}/{index}".encode(), count + packed[start : start + CHUNK_BYTES], None)
        for index, start in enumerate(starts)
    ]


def unpack(name: str, values: Mapping[bytes | None, bytes | None]) -> bytes:
    """Return the content stored under a name, given the last value of each key."""

    def value(index: int) -> bytes:
        if found := values.get(f"{name}/{index}".encode()):
            return found
        raise DamagedSnapshotError(f"chunk {index} is missing")

    count = int.from_bytes(value(0)[:_COUNT_BYTES])
    try:
        return bytes(cramjam.zstd.decompress(b"".join(value(index)[_COUNT_BYTES:] for index in range(count))))
    except cramjam.DecompressionError as error:
        raise DamagedSnapshotError(f"it cannot be decompressed: {error}") from None
