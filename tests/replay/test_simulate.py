import io
import json
from pathlib import Path

import polars as pl
import pytest


def test_the_parameters_that_are_set_are_those_drawn_from_and_told(toy):
    ran = toy(
        "simulate", "--model=toy", "--set=drift=2", "--trades=4", "--tick-size=0.25", "--truth=truth.json"
    )
    assert pl.read_csv(io.StringIO(ran.out))["price"].to_list() == [100, 100.5, 101, 101.5]
    assert json.loads(Path("truth.json").read_text()) == {"SIM": {"model": "toy", "parameters": {"drift": 2}}}
    assert "drift = 2" in ran.err


def test_symbols_are_merged_in_time_and_decided_by_the_seed_alone(toy):
    for name, flags in {"a": "A,B --seed=1", "b": "B --seed=1", "c": "B --seed=2"}.items():
        toy("simulate", "--model=toy", "--trades=50", f"--out={name}.parquet", "--symbols", *flags.split())
    both, alone, other = (pl.read_parquet(f"{name}.parquet") for name in "abc")
    assert both["ts"].is_sorted()
    assert both.filter(symbol="B").equals(alone)
    assert not other.equals(alone)


def test_a_kind_that_is_not_configured_simulates_ticks_that_replay_takes(toy):
    toy("simulate", "--model=op,toy", "--symbols=A,B", "--trades=500", "--out=sim.csv.gz")
    summary = json.loads(toy("sim.csv.gz", "--summary=-").out)
    assert (summary["accepted"], summary["symbols"]["A"]["tick_size"]) == (1000, 0.01)


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--model=tyo", "'toy'"),
        ("--set=drfit=1", "'drift'"),
        ("--set=drift", "NAME=NUMBER"),
        ("--trades=0", "--trades"),
        ("--trades=10000001", "10,000,000"),
        ("--symbols=A,,B", "--symbols"),
        ("--start=noon", "--start"),
        ("--start=2262-04-11T23:47:00Z", "2262"),
        ("--price=-1", "price"),
        ("--truth=sim.csv", "its own file"),
    ],
)
def test_a_bad_flag_gives_one_line_and_no_file(replay, toy, flag, cause):
    model = [] if flag.startswith("--model") else ["--model=toy"]
    ran = replay("simulate", "--config=toy.toml", "--out=sim.csv", *model, flag)
    assert ran.status == 1
    assert cause in ran.err
    assert len(ran.err.splitlines()) == 1
    assert not Path("sim.csv").exists()
