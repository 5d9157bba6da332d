from pathlib import Path
from typing import NamedTuple

import pytest

from replay.cli import main
from tests.support import toys


class Ran(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def replay(tmp_path, monkeypatch, capfd):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = 0
        try:
            main([str(each) for each in arguments])
        except SystemExit as stop:
            status = stop.code
        return Ran(status, *capfd.readouterr())

    return run


@pytest.fixture
def toy(replay):
    """Run the command with light models, which must succeed. `day.csv` has three symbols."""
    Path("toy.toml").write_text(toys.SETTINGS)
    toys.tape(9000).write_csv("day.csv")

    def run(*arguments):
        ran = replay(*arguments, "--config", "toy.toml")
        assert ran.status == 0, ran.err
        return ran

    return run
