"""Turn the bytes of a fetch into records, whatever a producer has put in their headers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Protocol

from aiokafka import errors
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.default_records import DefaultRecord, _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import decode_varint

_LENGTH_START, _LENGTH_END = 8, 12  # of a batch: after its first offset

Aborted = Iterable[tuple[int, int]]  # transactions: the producer's id, and the first offset


class Fetched(Protocol):
    """A record as aiokafka's parser gives it. Making it a `ConsumerRecord` would cost five times as much."""

    offset: int
    timestamp: int | None  # in milliseconds, if its producer gave one
    key: bytes | None
    value: bytes | None


def committed_records(
    fetched: bytes | None, aborted: Aborted | None, start: int
) -> tuple[list[Fetched], int]:
    """Return the committed records from `start` on, and the offset from which to fetch next."""
    if not fetched:
        return [], start
    try:
        return _read(MemoryRecords(fetched), aborted or (), start)
    except UnicodeDecodeError:
        # Brokers pass on any header's name, and aiokafka's fast parser gives up at one that is not UTF-8.
        return _read(_Batches(fetched), aborted or (), start)


def _read(batches: Any, aborted: Aborted, start: int) -> tuple[list[Fetched], int]:
    to_come, aborting = sorted(aborted, key=lambda each: -each[1]), set()
    records: list[Fetched] = []
    while batches.has_next():
        batch = batches.next_batch()
        if not batch.validate_crc():
            raise errors.CorruptRecordException(f"the batch at offset {start} has a wrong checksum")
        while to_come and batch.producer_id is not None and to_come[-1][1] <= batch.base_offset:
            aborting.add(to_come.pop()[0])
        if batch.is_control_batch:
            # Compaction may have left the batch without its marker.
            if any(ControlRecord.parse(marker.key) == ABORT_MARKER for marker in batch):
                aborting.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in aborting):
            records += batch if records else (record for record in batch if record.offset >= start)
        start = max(start, batch.next_offset)
    return records, start


class _Batches:
    """What `MemoryRecords` does, with batches that skip their headers."""

    def __init__(self, fetched: bytes) -> None:
        self._rest = memoryview(fetched)

    def _size(self) -> int:
        return _LENGTH_END + int.from_bytes(self._rest[_LENGTH_START:_LENGTH_END])

    def has_next(self) -> bool:
        return self._size() <= len(self._rest)  # a fetch may end in the middle of a batch

    def next_batch(self) -> _HeaderlessBatch:
        batch, self._rest = self._rest[: self._size()], self._rest[self._size() :]
        return _HeaderlessBatch(bytes(batch))


class _HeaderlessBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    _pos: int

    def _read_msg(self) -> DefaultRecord:
        buffer = self._buffer
        length, start = decode_varint(buffer, self._pos)
        self._pos = start + length
        later, position = decode_varint(buffer, start + 1)  # after a byte of attributes
        place, position = decode_varint(buffer, position)
        key_and_value = []
        for _ in range(2):
            size, position = decode_varint(buffer, position)
            key_and_value.append(bytes(buffer[position : position + size]) if size >= 0 else None)
            position += max(size, 0)
        appended = self.timestamp_type == self.LOG_APPEND_TIME
        timestamp = self.max_timestamp if appended else self.first_timestamp + later
        return DefaultRecord(self.base_offset + place, timestamp, self.timestamp_type, *key_and_value, [])
