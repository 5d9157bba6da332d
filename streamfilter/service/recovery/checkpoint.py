"""What a partition keeps in the state topic.

Symbols are saved one at a time, so no transaction is large. A checkpoint is the table of contents: for each
symbol, where its last two snapshots lie and which ticks they lack. It is written twice, in every transaction
that adds or saves a symbol.

    key                          value
    checkpoint/COPY/CHUNK        the checkpoint; COPY is 0 or 1
    settings/SLOT/CHUNK          the settings under which the ticks were answered
    symbol/SYMBOL/SLOT/CHUNK     the engine's snapshot; compaction keeps one in each SLOT
    journal/SYMBOL/CHUNK         a quiet symbol's ticks since its snapshot
    released/SYMBOL/CHUNK        the snapshot of a symbol that another partition may take

Each thing is in the snapshot format, with its version and checksum, then compressed with Zstandard and cut
into chunks. A value is the number of chunks (uint32, big-endian) followed by one chunk.

Layout 2 only adds fields to layout 1, and their defaults say that they are unknown.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import cramjam
import msgspec
from msgspec import Struct

from streamfilter.errors import DamagedSnapshotError, NewerSnapshotError
from streamfilter.service.kafka.sending import Record
from streamfilter.state.snapshot import decode_state, encode_state

LAYOUT = 2
CHUNK_BYTES = 900_000
COPIES = ("checkpoint/0", "checkpoint/1")
JOURNAL = -1  # in place of a slot
_COUNT_BYTES = 4
_LEVEL = -1  # of Zstandard; level 1 takes half as long again to make a snapshot 3% smaller
_BATCH_OVERHEAD = 4096  # of a key and Kafka's framing, generously


class Mark(NamedTuple):
    """A place in the input.

    `tally` is a running CRC-32 of the records before it. Whoever reads from one mark to another can tell by
    it whether the records are still those that were answered.
    """

    offset: int
    tally: int | None


class Version(Struct, array_like=True, gc=False):
    """One saved state: a snapshot, or a journal to add to the snapshot that follows it in the list.

    With no records, it is the state before any trade.
    """

    slot: int = 1
    start: int = 0  # its records' offsets in the state partition
    end: int = 0
    resume: int | None = None  # the input offset from which it lacks ticks, if it lacks any
    tally: int | None = None  # at `resume`
    trades: int | None = None
    size: int = 0  # of a compressed snapshot of the symbol
    settings: str = ""  # a digest of the symbol's own
    uncounted: int = 0  # ticks at the end of a journal that `trades` does not cover

    @property
    def is_empty(self) -> bool:
        """Whether it has no records."""
        return self.start == self.end

    def lacks(self, mark: Mark) -> None:
        """Note that the symbol has ticks from here on, and none before that the version lacks."""
        if self.resume is None:
            self.resume, self.tally = mark


class Checkpoint(Struct):
    """A partition's state as of an input offset."""

    offset: int
    origin: int | None  # the offset from which the ticks alone would rebuild the state, if they would
    settings_digest: str = ""
    settings: Version = msgspec.field(default_factory=Version)
    symbols: dict[str, list[Version]] = {}  # newest first
    layout: int = LAYOUT
    tally: int | None = None
    traded: dict[str, float] = {}  # when each symbol's last tick was answered
    kept: dict[str, list[Version]] = {}  # the last snapshots under earlier settings, newest first
    resets: list[str] = []  # symbols that an operator has reset, until a worker has counted them
    latest_topic: str = ""  # for a state command, which is not told the output topic

    def drop(self, symbol: str) -> None:
        """Leave no mention of a symbol."""
        for table in (self.symbols, self.traded, self.kept):
            table.pop(symbol, None)

    def copy(self) -> Checkpoint:
        """Return one that stays as it is while further ticks are answered.

        It shares the versions, which may yet learn their offsets. They may also learn that they lack a tick
        beyond `offset`, which is as true for whoever restores from it.
        """
        return msgspec.structs.replace(
            self,
            symbols={symbol: list(versions) for symbol, versions in self.symbols.items()},
            traded=dict(self.traded),
            kept=dict(self.kept),
        )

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
            return msgspec.convert(state | {"layout": LAYOUT}, cls)
        except msgspec.ValidationError as error:
            raise DamagedSnapshotError(f"the checkpoint cannot be read: {error}") from None


def symbol_name(symbol: str, slot: int) -> str:
    """Return the name under which a symbol's snapshot or journal is stored."""
    return f"journal/{symbol}" if slot == JOURNAL else f"symbol/{symbol}/{slot}"


def released_name(symbol: str) -> str:
    """Return the name under which a released symbol's snapshot is stored."""
    return f"released/{symbol}"


def pack(name: str, content: bytes, limit: int = 2**20) -> list[Record]:
    """Return the records that store `content` in a topic whose messages have this limit."""
    chunk = min(CHUNK_BYTES, max(limit - _BATCH_OVERHEAD, limit // 2))
    packed = memoryview(bytes(cramjam.zstd.compress(content, level=_LEVEL)))
    starts = range(0, len(packed), chunk)
    count = len(starts).to_bytes(_COUNT_BYTES)
    return [
        (f"{name}/{index}".encode(), count + packed[start : start + chunk], None)
        for index, start in enumerate(starts)
    ]


def erase(name: str, version: Version) -> list[Record]:
    """Return the records that have compaction delete a version."""
    return [(f"{name}/{index}".encode(), None, None) for index in range(version.end - version.start)]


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
