import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfilter.errors import DamagedSnapshotError, NewerSnapshotError, SnapshotError, StreamfilterError
from streamfilter.state.state_file import read_states, write_states

# A file of format 1, which every later release must read.
FORMAT_1 = b"SFSTATES\0\1" + b"\0\0\0\0\0\0\0\3one" + b"\0\0\0\0\0\0\0\5three" + bytes(15) + b"\2"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "day.state"


@given(snapshots=st.lists(st.binary(min_size=1, max_size=40), max_size=5))
def test_no_snapshot_is_lost_or_altered(path, snapshots):
    write_states(path, iter(snapshots))
    assert list(read_states(path)) == snapshots


def test_the_first_format_stays_readable(path):
    path.write_bytes(FORMAT_1)
    assert list(read_states(path)) == [b"one", b"three"]


def test_a_file_cut_anywhere_or_extended_yields_nothing(path):
    for content in [*(FORMAT_1[:length] for length in range(len(FORMAT_1))), FORMAT_1 + b"\0"]:
        path.write_bytes(content)
        with pytest.raises(DamagedSnapshotError, match=r"day\.state"):
            next(read_states(path))


def test_an_absurd_length_is_not_allocated(path):
    path.write_bytes(FORMAT_1[:10] + b"\xff" * 8 + FORMAT_1[18:])
    with pytest.raises(DamagedSnapshotError):
        next(read_states(path))


def test_a_newer_format_names_the_remedy(path):
    path.write_bytes(FORMAT_1.replace(b"S\0\1", b"S\0\2"))
    with pytest.raises(NewerSnapshotError, match="later one"):
        next(read_states(path))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path):
    def interrupted():
        yield b"new"
        raise KeyboardInterrupt

    write_states(path, [b"old"])
    with pytest.raises(KeyboardInterrupt):
        write_states(path, interrupted())
    assert list(read_states(path)) == [b"old"]
    assert list(path.parent.iterdir()) == [path]


def test_a_missing_file_or_a_folder_gives_no_traceback(path):
    with pytest.raises(SnapshotError, match="No such file"):
        next(read_states(path))
    with pytest.raises(StreamfilterError, match="not a regular file"):
        write_states(path.parent, [b"one"])
