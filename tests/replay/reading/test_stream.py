import random
import subprocess
import sys

import pytest

from replay.reading import ReadOptions, read_frame, read_ticks
from streamfilter.errors import InputError, StreamfilterError

T = 1_704_187_800  # 2024-01-02 09:30 UTC
DAY = 86_400


def clean(rows):
    return "symbol,ts,price\n" + "".join(
        f"{symbol},{second * 10**9},{price}\n" for symbol, second, price in rows
    )


def rows_of(result):
    return [(symbol, ts // 10**9, price) for symbol, ts, price in result.ticks.rows()]


@pytest.mark.parametrize("seed", range(6))
def test_a_merge_does_not_differ_from_a_stable_sort(read, file, small_blocks, seed):
    chance = random.Random(seed)
    tables = [[(name, T + chance.randrange(25) * DAY, at) for at in range(80)] for name in "ABC"]
    for table in tables[: seed % 4]:
        table[:] = [(*row[:2], at) for at, row in enumerate(sorted(table))]
    result = read(*(file(clean(table)) for table in tables))
    assert rows_of(result) == sorted((row for table in tables for row in table), key=lambda row: row[1])
    assert result.origins["line"].to_list() == [price + 2 for price in result.ticks["price"]]
    assert ("out of order" in result.notes) == (seed % 4 < 3)


@pytest.mark.parametrize("years", [-20, 60])
def test_a_stray_time_neither_moves_nor_holds_up_a_merge(read, file, years):
    first = [("A", T + 2 * at + (at == 3) * years * 365 * DAY, at) for at in range(8)]
    second = [("B", T + 2 * at + 1, at) for at in range(8)]
    merged = rows_of(read(file(clean(first)), file(clean(second))))
    assert [row for row in merged if row[0] == "A"] == first
    assert [row[1] - T for row in merged if row != first[3]] == [at for at in range(16) if at != 6]


@pytest.mark.parametrize(
    ("flags", "prices"),
    [
        ({"start": "2024-01-03"}, [3, 4]),
        ({"end": "2024-01-02"}, [1, 2]),
        ({"start": "2024-01-02T04:30", "end": "2024-01-02 11:00", "tz": "America/New_York"}, [1]),
        ({"hours": "09:30-16:00"}, [1, 3]),
        ({"hours": "23:00-05:00", "tz": "Asia/Tokyo"}, [2, 4]),
        ({"symbols": "C, A"}, [1, 3, 4]),
        ({"symbol": "C"}, [4]),
        ({"symbol": "A", "limit": 2}, [1, 3]),
        ({"limit": 3}, [1, 2, 3]),
    ],
)
def test_a_choice_of_trades_keeps_no_others(read, file, flags, prices):
    close = T + 23_400
    first = file(clean([("B", close, 2), ("C", close + DAY, 4)]))
    second = file(clean([("A", T, 1), ("A", T + DAY, 3)]))
    assert read(first, second, **flags).ticks["price"].to_list() == prices


def test_the_symbol_flag_never_merges_several_symbols(read, file):
    assert rows_of(read(file(clean([("A", T, 1)])), symbol="Z")) == [("Z", T, 1)]
    with pytest.raises(InputError, match="not among the files' symbols: A, B"):
        read(file(clean([("A", T, 1), ("B", T, 1)])), symbol="Z")


@pytest.mark.parametrize(
    "flags",
    [
        {"start": "9:30"},
        {"start": "2024-02-01", "end": "2024-01-01"},
        {"start": "2030-01-01"},
        {"hours": "9-5"},
        {"limit": 0},
        {"tick_size": float("nan")},
        {"encoding": "hex"},
        {"delimiter": "::"},
    ],
)
def test_a_bad_flag_is_not_ignored(read, file, flags):
    with pytest.raises(InputError, match=r"--[a-z]"):
        read(file(clean([("A", T, 1)])), **flags)


def test_a_limit_counts_unread_rows_and_does_not_read_to_the_end(read, file, small_blocks):
    rows = [("A", T + at, "x" if at in (2, 20) else at) for at in range(300)]
    result = read(file(clean(rows) + "9" * (2 << 20)), limit=10)
    assert (result.ticks.height, [row.line for row in result.unread]) == (9, [4])


def test_no_file_is_read_twice_and_paperwork_not_at_all(read, file):
    path = file(clean([("A", T, 1)]), "a[1].csv")
    for name in ("README.txt", "manifest.json", ".hidden.csv", "a.zip.CHECKSUM"):
        file("not trades", name, path)
    assert read(path, path.parent, path.parent / "a*.csv").ticks.height == 1
    with pytest.raises(InputError, match="no such file"):
        read(path.parent / "b*.csv")


def test_chunks_do_not_differ_in_columns_and_progress_does_not_fall(file, small_blocks):
    first = file("time,price,id\n" + "".join(f"{T + at},1,{at}\n" for at in range(99)))
    second = file(f"time,price,size,id\n{T + 100},2,5,x\n")
    with read_ticks([str(first), str(second)], ReadOptions(tick_size=0.5), print) as stream:
        seen = [(dict(chunk.frame.schema), stream.progress) for chunk in stream]
    schemas, progress = zip(*seen, strict=True)
    assert list(stream.schema) == ["symbol", "ts", "price", "size", "id", "tick_size"]
    assert all(schema == stream.schema for schema in schemas)
    assert 0 < progress[0] < progress[1] < progress[-1] == 1


def test_a_name_cannot_steer_the_terminal(read, file):
    assert "\x1b" not in read(file(f"time,price\n{T},1\n", "\x1b[2J.csv")).notes


def test_a_notebook_needs_no_stream(file):
    assert read_frame(file(f"time,price\n{T},1\n"), symbol="A").rows() == [("A", T * 10**9, 1)]


def test_importing_the_flags_does_not_import_polars():
    code = "import sys, replay.convert, replay.command; sys.exit('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_missing_extra_does_not_hide_its_install_command(monkeypatch):
    monkeypatch.setattr("replay.reading.find_spec", lambda _: None)
    with pytest.raises(StreamfilterError, match=r"pip install .streamfilter\[replay\]"):
        read_frame("trades.csv")
