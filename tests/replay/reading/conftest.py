import re
import shlex
from dataclasses import asdict
from types import SimpleNamespace

import polars as pl
import pytest
from cyclopts import App

from replay.reading import ReadOptions, read_ticks
from streamfilter.errors import InputError


@pytest.fixture(scope="session")
def read():
    """Read sources to the end, and return the ticks, their origins, the unread rows and the notes."""

    def read(*sources, **flags):
        notes = []
        with read_ticks([str(each) for each in sources], ReadOptions(**flags), notes.append) as stream:
            chunks = list(stream)
        return SimpleNamespace(
            ticks=pl.concat(chunk.frame for chunk in chunks),
            origins=pl.concat(chunk.origins for chunk in chunks),
            unread=[row for chunk in chunks for row in chunk.unread],
            notes="\n".join(notes),
            chunks=chunks,
        )

    return read


@pytest.fixture(scope="session")
def file(tmp_path_factory):
    """Write text or bytes to a file in a new folder, or beside an earlier file."""

    def file(content, name="trades.csv", beside=None):
        path = (beside.parent if beside else tmp_path_factory.mktemp("read")) / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return file


@pytest.fixture
def small_blocks(monkeypatch):
    """Put the edges of blocks and pages everywhere in a small file."""
    monkeypatch.setattr("replay.reading.formats.text.BLOCK_BYTES", 700)
    monkeypatch.setattr("replay.reading.external_sort._OVERLAPPING_PAGE_ROWS", 7)
    monkeypatch.setattr("replay.reading.external_sort._MERGE_ROWS", 20)


@pytest.fixture(scope="session")
def follow(read):
    """Expect a refusal, and read again with the flag in it that `advice` matches."""

    def options(*, reading: ReadOptions = ReadOptions()):  # noqa: B008
        return reading

    app = App(default_command=options, result_action="return_value")

    def follow(path, advice, **flags):
        with pytest.raises(InputError) as refusal:
            read(path, **flags)
        words = shlex.split(re.search(advice, str(refusal.value))[0])
        advised = asdict(app(words, exit_on_error=False))
        return read(path, **flags | {key: value for key, value in advised.items() if value})

    return follow
