"""Turn the bytes of a fetch into records, whatever a producer has put in their headers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from aiokafka import ConsumerRecord, TopicPartition
from aiokafka.consumer.fetcher import READ_COMMITTED, PartitionRecords
from aiokafka.record.default_records import DefaultRecord, _DefaultRecordBatchPy
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import decode_varint

_LENGTH_START, _LENGTH_END = 8, 12  # of a batch: after its first offset


def committed_records(
    place: TopicPartition, fetched: bytes | None, aborted: Iterable[Any] | None, start: int
) -> tuple[list[ConsumerRecord], int]:
    """Return the committed records from `start` on, and the offset from which to fetch next."""

    def read(batches: Any) -> tuple[list[ConsumerRecord], int]:
        records = PartitionRecords(place, batches, aborted, start, None, None, True, READ_COMMITTED)
        return list(records), records.next_fetch_offset

    if not fetched:
        return [], start
    try:
        return read(MemoryRecords(fetched))
    except UnicodeDecodeError:
        # Brokers pass on any header's name, and aiokafka's fast parser gives up at one that is not UTF-8.
        return read(_Batches(fetched))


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
