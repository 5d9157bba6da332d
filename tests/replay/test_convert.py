import csv
import math

import cyclopts
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.convert import convert, write_ticks
from replay.reading import read_frame
from replay.spreadsheets import original_cells, safe_cell, safe_cells
from streamfilter.errors import StreamfilterError
from streamfilter.files import replacing

T = 1_704_187_800 * 10**9
SYMBOLS = ["=A1", "'=A1", "+1", "-X", "@ES", "<b>", "NA", "007", 'a,"b"', "#1", "日経"]


def ticks(symbols):
    return pl.DataFrame({"symbol": symbols}).with_columns(ts=T, price=0.1 + 0.2)


@pytest.mark.parametrize("suffix", [".csv", ".csv.gz", ".jsonl", ".jsonl.gz", ".parquet"])
@settings(max_examples=6)
@given(data=st.data())
def test_no_format_changes_a_tick(tmp_path_factory, suffix, data):
    numbers = st.floats(1e-9, 1e12)
    row = st.fixed_dictionaries(
        {
            "symbol": st.sampled_from(SYMBOLS),
            "price": numbers,
            "size": numbers | st.just(math.inf),
            "side": st.sampled_from(["buy", "sell"]),
            "id": st.integers(0, 2**63 - 1),
            "condition": st.sampled_from(["@", "@F I", "4"]),
            "correction": st.integers(0, 12),
        }
    )
    frame = pl.DataFrame([*data.draw(st.lists(row, min_size=2)), {"symbol": "X", "price": 1.0}])
    frame = frame.with_columns(ts=T).select(
        "symbol", "ts", "price", "size", "side", "id", "condition", "correction"
    )
    out = tmp_path_factory.mktemp("convert") / f"ticks{suffix}"
    assert write_ticks([frame[:0], frame[:1], frame[1:]], out) == frame.height
    assert read_frame(out).equals(frame)


def test_no_symbol_becomes_a_formula(tmp_path):
    write_ticks([ticks(SYMBOLS)], tmp_path / "ticks.csv")
    with (tmp_path / "ticks.csv").open(encoding="utf-8") as file:
        assert [row["symbol"] for row in csv.DictReader(file) if row["symbol"][0] in "=+-@"] == []
    assert read_frame(tmp_path / "ticks.csv")["symbol"].to_list() == SYMBOLS


@given(st.text("'=+-@\t\r$1a"))
def test_making_text_safe_loses_nothing(text):
    safe = safe_cells(pl.lit(text))
    assert pl.select(safe=safe, back=original_cells(safe)).row(0) == (safe_cell(text), text)
    assert not safe_cell(text).startswith(tuple("=+-@\t\r"))


@pytest.mark.parametrize("name", ["ticks.csv.gz", "ticks.parquet"])
def test_an_interrupted_run_leaves_no_partial_file_and_spares_the_old(tmp_path, name):
    def interrupted():
        yield ticks(["A"])
        raise KeyboardInterrupt

    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_ticks(interrupted(), tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


def test_a_link_is_written_through_and_not_replaced(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with replacing(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "real").read_text() == "new"


@pytest.mark.parametrize(
    ("out", "message"),
    [("in.csv", "also being read"), ("out.xlsx", "end its name in"), ("in.csv/out.csv", "cannot write")],
)
def test_a_bad_output_harms_nothing(tmp_path, out, message):
    source = tmp_path / "in.csv"
    source.write_text("time,price\n1704187800,1\n")
    with pytest.raises(StreamfilterError, match=message):
        convert([str(source)], out=tmp_path / out)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["time,price\n1704187800,1\n"]


def test_flags_reach_the_reader_and_notes_stay_out_of_the_data(tmp_path, capfd):
    source = tmp_path / "in.csv"
    source.write_text("time,price\n01/01/2024 9:30,90\n01/02/2024 9:30,150\n01/02/2024 9:31,?\n")
    app = cyclopts.App(default_command=convert, result_action="return_value")
    flags = "--out - --symbol A --month-first --from 2024-01-02 --price-scale 100 --tick-size 0.5"
    app([str(source), *flags.split()])
    out, err = capfd.readouterr()
    assert out == f"symbol,ts,price,tick_size\nA,{T},1.5,0.5\n"
    assert "line 4: the price '?' is not a number" in err
