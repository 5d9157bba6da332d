"""Kafka's record batches, written from columns by a kernel. aiokafka takes microseconds over each record.

A record is its length, a byte of attributes, its time and its offset within the batch, its key, its value and
its headers. Numbers are zigzag varints, and each string comes after its length.
"""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from aiokafka import AIOKafkaProducer
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

from streamfilter.numerics.compile import Integers, kernel
from streamfilter.numerics.text import Bytes, as_bytes, write_bytes
from streamfilter.service.kafka.sending import Receipt, manner_of, partition_of, send_batches

_LONGEST_VARINT = 5  # bytes
_NEWLINE = ord("\n")
_WINDOW = 2**18  # bytes that are searched at once, within the processor's cache


class Strings(NamedTuple):
    """Byte strings within one array."""

    text: Bytes
    starts: Integers
    lengths: Integers  # −1 where there is none

    @classmethod
    def of(cls, strings: Sequence[bytes | None]) -> Strings:
        """Gather separate strings."""
        lengths = np.array([-1 if each is None else len(each) for each in strings], np.int64)
        sizes = np.maximum(lengths, 0)
        return cls(as_bytes(b"".join(filter(None, strings))), sizes.cumsum() - sizes, lengths)

    @classmethod
    def of_lines(cls, text: bytes) -> Strings:
        """Find the lines of a text, each of which ends with a newline."""
        array, windows = as_bytes(text), range(0, len(text) + 1, _WINDOW)
        stops = np.concatenate([at + np.flatnonzero(array[at : at + _WINDOW] == _NEWLINE) for at in windows])
        starts = np.append(0, stops + 1)[:-1]
        return cls(array, starts, stops - starts)

    def take(self, places: Integers) -> Strings:
        """Return those at some places."""
        return Strings(self.text, self.starts[places], self.lengths[places])


class Columns(NamedTuple):
    """Records. Each has a key and a value, and those of the headers that it has a string for."""

    keys: Sequence[bytes]
    key_index: Integers  # of each record, into `keys`
    values: Strings
    headers: Mapping[str, Strings]


class _FullBatch(BatchBuilder):  # type: ignore[misc]
    """A batch whose records are written already. aiokafka adds the head, and compresses it."""

    def __init__(self, records: Bytes, count: int, codec: int, transactional: bool) -> None:
        self._builder = builder = _DefaultRecordBatchBuilderPy(2, codec, transactional, -1, -1, 0, 0)
        builder._buffer += records.data
        builder._first_timestamp = builder._max_timestamp = time.time_ns() // 10**6
        builder._num_records, builder._last_offset = count, count - 1
        self._relative_offset, self._buffer, self._closed = count, None, True

    def _set_producer_state(self, producer_id: int, producer_epoch: int, base_sequence: int) -> None:
        self._builder.set_producer_state(producer_id, producer_epoch, base_sequence)


async def send_columns(producer: AIOKafkaProducer, topic: str, columns: Columns, most: int) -> list[Receipt]:
    """Queue the records, in order, for the partitions of their keys."""
    partitions, receipts = len(await producer.partitions_for(topic)), []
    routes = [partition_of(key, partitions) for key in columns.keys]
    for partition in set(routes):
        rows = np.flatnonzero(np.equal(routes, partition)[columns.key_index])
        receipts += await send_batches(
            producer, topic, partition, batches_of(columns, rows, most, *manner_of(producer))
        )
    return receipts


def batches_of(
    columns: Columns, rows: Integers, most: int, codec: int, transactional: bool
) -> Iterator[BatchBuilder]:
    """Yield some of the records in batches of at most `most` bytes, or of one record."""
    names = Strings.of([name.encode() for name in columns.headers])
    fields = (Strings.of(columns.keys).take(columns.key_index), columns.values, *columns.headers.values())
    longest = sum(max(each.lengths.max(), 0) + 3 * _LONGEST_VARINT for each in fields) + len(names.text)
    room = most - _DefaultRecordBatchBuilderPy.HEADER_STRUCT.size
    out = np.empty(min(max(room, longest), len(rows) * longest), np.uint8)
    while len(rows):
        count, size = _write_records(fields, names, rows, room, out)
        yield _FullBatch(out[:size], count, codec, transactional)
        rows = rows[count:]


@kernel
def _varint_size(number: int) -> int:
    return 1 + (number >= 2**6) + (number >= 2**13) + (number >= 2**20) + (number >= 2**27)


@kernel
def _write_varint(number: int, out: Bytes, at: int) -> int:
    """Write a number that is not negative."""
    rest = 2 * number
    while rest >= 128:
        out[at], rest, at = rest % 128 + 128, rest >> 7, at + 1
    out[at] = rest
    return at + 1


@kernel
def _string_size(strings: Strings, place: int) -> int:
    return int(_varint_size(strings.lengths[place]) + strings.lengths[place])


@kernel
def _write_string(strings: Strings, place: int, out: Bytes, at: int) -> int:
    start, length = strings.starts[place], strings.lengths[place]
    return int(write_bytes(strings.text, start, start + length, out, _write_varint(length, out, at)))


@kernel
def _write_records(
    fields: tuple[Strings, ...], names: Strings, rows: Integers, room: int, out: Bytes
) -> tuple[int, int]:
    """Write as many records as there is room for, or one. Return how many, and their size."""
    at = 0
    for count in range(len(rows)):
        row, headers = rows[count], 0
        size = 2 + _varint_size(count) + _string_size(fields[0], row) + _string_size(fields[1], row)
        for header in range(len(fields) - 2):
            if fields[2 + header].lengths[row] >= 0:
                size += _string_size(names, header) + _string_size(fields[2 + header], row)
                headers += 1
        size += _varint_size(headers)
        if count and at + _varint_size(size) + size > room:
            return count, at
        at = _write_varint(size, out, at)
        out[at] = out[at + 1] = 0  # no attributes, and the batch's own time
        at = _write_varint(count, out, at + 2)
        at = _write_string(fields[1], row, out, _write_string(fields[0], row, out, at))
        at = _write_varint(headers, out, at)
        for header in range(len(fields) - 2):
            if fields[2 + header].lengths[row] >= 0:
                at = _write_string(fields[2 + header], row, out, _write_string(names, header, out, at))
    return len(rows), at
