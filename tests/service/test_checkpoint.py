import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfilter import load_settings
from streamfilter.config.loading import presets
from streamfilter.errors import DamagedSnapshotError
from streamfilter.service.recovery.checkpoint import Checkpoint, Version, pack, unpack
from streamfilter.service.recovery.recorded_settings import recall_settings, record_settings

CHECKPOINT = Checkpoint(
    700, None, "abc", Version(0, 0, 1), {"IBM": [Version(1, 9, 11, 650), Version(0, 4, 6, 80)]}
)
# As the first release wrote it. Every later release must read it.
STORED = bytes.fromhex(
    "0000000128b52ffd20810904005346534e41500001b1d4291de0312a8de5332bfc70cd345c593eba14c6a59c05163cf43648"
    "909a889286a66f6666736574cd02bca66f726967696ec0af73657474696e67735f646967657374a3616263a873657474696e"
    "677394000001c0a773796d626f6c7381a349424d929401090bcd028a9400040650a66c61796f75740190"
)


def test_the_first_layout_is_still_read():
    assert Checkpoint.decode(unpack("checkpoint/0", {b"checkpoint/0/0": STORED})) == CHECKPOINT


def test_a_large_snapshot_has_no_record_over_kafkas_limit():
    content = np.random.default_rng(1).bytes(3_000_000)
    values = {key: value for key, value, _ in pack("symbol/A/0", content)}
    assert max(map(len, values.values())) < 1_000_000
    assert unpack("symbol/A/0", values) == content
    del values[b"symbol/A/0/2"]
    with pytest.raises(DamagedSnapshotError, match="chunk 2 is missing"):
        unpack("symbol/A/0", values)


@given(st.integers(0, len(STORED) - 1), st.integers(0, 8), st.binary(max_size=8))
def test_a_changed_record_is_never_read_as_another_checkpoint(start, length, patch):
    changed = STORED[:start] + patch + STORED[start + length :]
    try:
        assert Checkpoint.decode(unpack("checkpoint/0", {b"checkpoint/0/0": changed})) == CHECKPOINT
    except DamagedSnapshotError:
        assert changed != STORED


@pytest.mark.parametrize("preset", presets())
def test_recalled_settings_are_those_that_were_recorded(preset):
    settings = load_settings(preset=preset, memory=float("inf"), symbols={"IBM": {"tick_size": 0.125}})
    recalled = recall_settings(record_settings(settings).content)
    assert [recalled.for_symbol(each) for each in ("IBM", "X")] == [
        settings.for_symbol(each) for each in ("IBM", "X")
    ]


def test_service_settings_do_not_count_as_a_change():
    assert record_settings(load_settings(service={"max_batch": 5})) == record_settings(load_settings())
