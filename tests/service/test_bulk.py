"""Record batches from columns are those that aiokafka would build from the same records."""

import numpy as np
import pytest
from aiokafka.producer.message_accumulator import BatchBuilder
from aiokafka.record.memory_records import MemoryRecords

from streamfilter.service.kafka.bulk import Columns, Strings, batches_of

KEYS = [b"A", "é".encode() * 70]
# Around each length at which a varint takes another byte.
VALUES = [b"x" * size for size in (*range(130), *range(8100, 8200, 3), 2**20 - 1, 2**20, 0, 5)]
IDS = [(None, b"", b"7\n" * 40)[row % 3] for row in range(len(VALUES))]
COLUMNS = Columns(
    KEYS, np.arange(len(VALUES)) % 2, Strings.of_lines(b"\n".join([*VALUES, b""])), {"id": Strings.of(IDS)}
)


def record(row):
    return KEYS[row % 2], VALUES[row], [] if IDS[row] is None else [("id", IDS[row])]


def built(batch):
    batch._set_producer_state(7, 1, 100)
    return bytes(batch._build())


@pytest.mark.parametrize("most", [0, 300, 20_000, 2**22])
def test_batches_have_aiokafkas_bytes_and_keep_to_their_size(most):
    rows = np.delete(np.arange(len(VALUES)), [3, 50])
    left = rows.tolist()
    for batch in batches_of(COLUMNS, rows, most, 0, transactional=True):
        content, peer = built(batch), BatchBuilder(2**23, 0, is_transactional=True)
        timestamp = next(iter(MemoryRecords(content).next_batch())).timestamp
        for _ in range(batch.record_count()):
            key, value, headers = record(left.pop(0))
            peer.append(timestamp=timestamp, key=key, value=value, headers=headers)
        assert content == built(peer)
        assert len(content) <= most or batch.record_count() == 1
    assert not left


@pytest.mark.parametrize("codec", [1, 2, 3, 4])
def test_a_compressed_batch_reads_back(codec):
    (batch,) = batches_of(COLUMNS, np.arange(150), 2**20, codec, transactional=False)
    found = MemoryRecords(built(batch)).next_batch()
    assert (found.validate_crc(), found.compression_type) == (True, codec)
    assert [(each.key, each.value, each.headers) for each in found] == list(map(record, range(150)))
