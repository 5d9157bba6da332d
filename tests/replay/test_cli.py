import os
import signal
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from replay.running import process_pool
from tests.support import toys

ROOT = Path(__file__).parents[2]


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def start(*arguments, prelude="", **pipes):
    program = f"{prelude}\nfrom replay.cli import main\nmain()"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE) | pipes
    return subprocess.Popen([sys.executable, "-c", program, *arguments], env=environment, text=True, **pipes)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.csv", "absent.csv"),
        ("day.csv --sumary s.json", "did you mean '--summary'"),
        ("convert day.csv --out a.csv --symbl A", "did you mean '--symbol'"),
        ("day.csv --jobs 0", "--jobs"),
        ("day.csv --jobs many", "many"),
        ("day.csv --preset defualt", "'default'"),
        ("day.csv --out out.xlsx", ".parquet"),
        ("day.csv --rejects out.txt", ".csv"),
        ("day.csv --out --summary s.json", "--out"),
        ("day.csv --report -", "--report"),
        ("day.csv --out day.csv", "also being read"),
        ("day.csv --summary toy.toml", "also being read"),
        ("day.csv --out a.csv --rejects ./a.csv", "its own file"),
        ("day.csv --out - --summary -", "its own file"),
        ("day.csv --summary .", "folder"),
        ("day.csv --out a.csv --report day.csv/day.html", "cannot write"),
        ("day.csv --out a.csv --load-state absent.state", "No such file"),
        ("day.csv --out a.csv --load-state day.csv", "not a file of states"),
    ],
)
def test_a_mistake_gives_one_line_and_touches_no_file(replay, toy, arguments, cause):
    before = files()
    ran = replay(*arguments.split(), "--config", "toy.toml")
    *notes, last = ran.err.splitlines()
    assert ran.status != 0
    assert last.startswith("replay: ")
    assert cause in last
    assert all(note.startswith("day.csv: ") for note in notes)
    assert files() == before


def test_a_damaged_state_is_never_taken_for_a_fresh_start(replay, toy):
    toy("day.csv", "--save-state", "day.state")
    content = bytearray(Path("day.state").read_bytes())
    content[len(content) // 2] ^= 1
    Path("day.state").write_bytes(content)
    ran = replay("day.csv", "--config", "toy.toml", "--load-state", "day.state", "--save-state", "day.state")
    assert (ran.status, Path("day.state").read_bytes()) == (1, content)
    assert "day.state: the snapshot's checksum" in ran.err


@pytest.mark.parametrize("column", [{}, {"bid": None}])
def test_a_covariate_whose_field_is_absent_or_empty_is_an_error(replay, toy, column):
    pl.read_csv("day.csv").with_columns(**column).write_csv("day.csv")
    Path("toy.toml").write_text(toys.SETTINGS + 'needs = ["bid"]')
    ran = replay("day.csv", "--config", "toy.toml", "--out", "out.jsonl")
    assert ran.status == 1
    assert "needs bid" in ran.err.splitlines()[-1]
    assert not Path("out.jsonl").exists()


def test_a_day_without_one_good_trade_fails_but_says_why(replay, toy):
    pl.read_csv("day.csv").with_columns(price=0).write_csv("day.csv")
    outputs = ["--rejects", "dropped.csv", "--report", "day.html", "--out", "out.parquet"]
    ran = replay("day.csv", "--config", "toy.toml", *outputs)
    assert ran.status == 1
    assert "none of the 9,000 trades was accepted: day.csv:2: price" in ran.err
    assert pl.read_csv("dropped.csv").height == 9000


def test_too_many_symbols_are_refused(replay, toy, monkeypatch):
    monkeypatch.setattr(process_pool, "MAX_SYMBOLS", 2)
    assert "more than 2 symbols" in replay("day.csv", "--config", "toy.toml").err


def test_a_worker_that_dies_is_reported_and_leaves_no_file(replay, toy):
    Path("toy.toml").write_text(toys.SETTINGS + "dies_at = 3500")
    before = files()
    ran = replay("day.csv", "--config", "toy.toml", "--jobs", 2, "--out", "out.jsonl")
    assert (ran.status, files()) == (1, before)
    assert "a worker process died" in ran.err


@pytest.mark.parametrize(("number", "jobs"), [(signal.SIGINT, "1"), (signal.SIGTERM, "2")])
def test_an_interrupted_run_leaves_the_old_file_and_no_other(toy, number, jobs):
    Path("out.csv").write_text("yesterday's")
    before = files()
    # Nobody reads the pipe beyond one line, so the run cannot finish.
    arguments = [
        "day.csv",
        "--config=toy.toml",
        "--out=-",
        "--rejects=out.csv",
        "--report=r.html",
        "--jobs",
        jobs,
    ]
    with start(*arguments, prelude="import signal; signal.signal(2, signal.default_int_handler)") as process:
        process.stdout.readline()
        process.send_signal(number)
        _, err = process.communicate(timeout=60)  # ends only when no worker holds the pipes
    assert (process.returncode, files()) == (128 + number, before)
    assert "Traceback" not in err


def test_standard_input_and_a_reader_that_stops_early_give_no_traceback(toy):
    with Path("day.csv").open() as day, start("-", "--config=toy.toml", "--out=-", stdin=day) as process:
        assert process.stdout.readline().startswith('{"v":1,')
        process.stdout.close()
        assert "Error" not in process.stderr.read()


@pytest.mark.parametrize(("package", "extra"), [("plotly", "report"), ("polars", "replay")])
def test_a_missing_extra_names_its_install_command(toy, package, extra):
    prelude = f"import sys; sys.modules[{package!r}] = None"
    _, err = start("day.csv", "--config=toy.toml", "--report=r.html", prelude=prelude).communicate()
    assert err == f'replay: this needs {package}: pip install "streamfilter[{extra}]"\n'


def test_help_waits_for_no_heavy_import(replay):
    prelude = "import sys; sys.modules.update(numba=None, polars=None, aiokafka=None)"
    out, _ = start("--help", prelude=prelude).communicate()
    assert all(word in out for word in ("convert", "publish", "simulate", "fit", "--save-state", "--tz"))


def test_a_terminal_shows_the_estimates_as_they_move(toy, monkeypatch):
    for name, value in {
        "TTY_COMPATIBLE": "1",
        "TTY_INTERACTIVE": "1",
        "FORCE_COLOR": "1",
        "TERM": "xterm",
    }.items():
        monkeypatch.setenv(name, value)
    last_price = pl.read_csv("day.csv").filter(symbol="A")["price"][-1]
    assert f"{last_price:.3f} ± 0.010" in toy("day.csv").err
    assert toy("day.csv", "--quiet").out == ""
