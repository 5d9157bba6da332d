import csv
import gzip
import json
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from streamfilter import Engine, Tick, load_settings
from streamfilter.state.state_file import read_states
from tests.support import toys

OWN_MODELS = """
[symbols.B]
bins = [1, 2, 3, 5]
[symbols.B.models.other]
kind = "frequencies"
"""


def messages(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def read_json(path):
    return json.loads(Path(path).read_text())


def flattened(message):
    row = {key: message[key] for key in ("symbol", "seq", "ts", "price", "tick_size", "outcome", "log_score")}
    for prefix, entry in {
        "": message,
        **{f"{name}.": own for name, own in message["models"].items()},
    }.items():
        forecast = entry["forecast"] or []
        row |= {f"{prefix}forecast[{k - len(forecast) // 2}]": p for k, p in enumerate(forecast)}
        row |= {
            prefix + key: entry[key]
            for key in ("log_evidence", "log_evidence_error", "log_score")
            if key in entry
        }
        for group in ("state", "parameters"):
            for name, moments in entry.get(group, {}).items():
                row |= {f"{prefix}{group}.{name}.{key}": value for key, value in moments.items()}
    row |= {f"log_bayes_factors.{pair}": value for pair, value in message["log_bayes_factors"].items()}
    return {key: value for key, value in row.items() if value is not None}


def test_json_lines_are_the_engines_messages_byte_for_byte(toy):
    ticks = [Tick(**row) for row in pl.read_csv("day.csv").iter_rows(named=True)]
    expected = Engine(load_settings("toy.toml")).process(ticks).json_lines()
    toy("day.csv", "--out", "out.jsonl")
    toy("day.csv", "--out", "out.jsonl.gz")
    assert Path("out.jsonl").read_bytes() == expected
    assert gzip.decompress(Path("out.jsonl.gz").read_bytes()) == expected
    assert toy("day.csv", "--out", "-").out.encode() == expected


def test_flat_files_lose_nothing_of_symbols_with_other_models_or_late_parameters(toy):
    Path("toy.toml").write_text(toys.SETTINGS + OWN_MODELS)
    for name in ("out.jsonl", "out.parquet", "out.csv"):
        toy("day.csv", "--out", name)
    table = pl.read_parquet("out.parquet")
    rows = [{key: value for key, value in row.items() if value is not None} for row in table.to_dicts()]
    assert rows == [flattened(message) for message in messages("out.jsonl")]
    assert {"toy.parameters.<i>late</i>.mean", "other.forecast[4]"} <= set(table.columns)

    text = pl.read_csv("out.csv")
    assert [name for name, kind in text.schema.items() if not kind.is_numeric()] == ["symbol"]
    assert text.fill_nan(None).cast(dict(table.schema)).equals(table)
    for frame in (pd.read_csv("out.csv"), pd.read_parquet("out.parquet")):
        assert frame["ts"].tolist() == table["ts"].to_list()


def test_a_day_on_which_no_model_starts_has_the_same_columns(toy):
    toy("day.csv", "--out", "long.parquet", "--limit", 1000)
    assert "give --tick-size" in toy("day.csv", "--out", "short.parquet", "--limit", 3).out
    assert pl.read_parquet_schema("short.parquet") == pl.read_parquet_schema("long.parquet")


def test_jobs_change_no_byte_of_any_output(toy):
    day = toys.tape(15_000, symbols=list("ABCDEFG")).with_row_index()
    day = day.with_columns(pl.when(pl.col("index") % 997 == 0).then(0.0).otherwise("price").alias("price"))
    day.drop("index")[:3000].write_csv("before.csv")
    day.drop("index")[3000:].write_csv("day.csv")
    Path("toy.toml").write_text(toys.SETTINGS + "fails_at = 1500\n" + OWN_MODELS)
    toy("before.csv", "--save-state", "before.state")
    names = {"summary": "s.json", "report": "r.html", "rejects": "r.csv", "save-state": "s.state"}
    for out in ("o.jsonl", "o.parquet"):
        closing = []
        for jobs in (1, 2):
            flags = [f"--{flag}={jobs}/{name}" for flag, name in (names | {"out": out}).items()]
            closing.append(toy("day.csv", "--load-state", "before.state", "--jobs", jobs, *flags).out)
        assert closing[0] == closing[1]
        for name in (out, *names.values()):
            assert Path("1", name).read_bytes() == Path("2", name).read_bytes(), name


def test_a_warm_start_continues_as_if_never_stopped_and_keeps_idle_symbols(toy):
    day = pl.read_csv("day.csv")
    day[:5000].write_csv("first.csv")
    day[5000:].filter(pl.col("symbol") != "C").write_csv("second.csv")
    toy("first.csv", "second.csv", "--out", "whole.jsonl", "--save-state", "whole.state")
    toy("first.csv", "--out", "first.jsonl", "--save-state", "kept.state")
    toy("second.csv", "--out", "second.jsonl", "--load-state", "kept.state", "--save-state", "kept.state")
    assert messages("first.jsonl") + messages("second.jsonl") == messages("whole.jsonl")
    assert list(read_states("kept.state")) == list(read_states("whole.state"))


def test_a_model_started_afresh_or_a_day_seen_twice_is_not_silent(toy):
    toy("day.csv", "--save-state", "day.state")
    Path("toy.toml").write_text(toys.SETTINGS.replace("20", "30"))
    said = toy("day.csv", "--load-state", "day.state", "--summary", "summary.json").err
    assert "the model toy is new or has other settings, and starts afresh for A, B, C" in said
    assert said.count("already seen") == 1
    assert read_json("summary.json")["started_afresh"] == {symbol: ["toy"] for symbol in "ABC"}


def test_a_fault_is_said_and_stops_nothing(toy):
    Path("toy.toml").write_text(toys.SETTINGS + "fails_at = 3500\n")
    ran = toy("day.csv", "--summary", "-")
    assert "A: the model toy failed at seq 3,500" in ran.err
    summary = json.loads(ran.out)
    assert [(each["symbol"], each["seq"]) for each in summary["faults"]] == [("A", 3500)]
    assert summary["accepted"] == 9000


def test_every_dropped_trade_is_counted_and_written_with_its_own_line(toy):
    lines = Path("day.csv").read_text().splitlines()
    for line, price in {50: "0", 3000: "-1", 7000: "560"}.items():
        lines[line - 1] = f"{lines[line - 1].rpartition(',')[0]},{price}"
    lines[3999] = "=A1,yesterday,500"
    Path("day.csv").write_text("\n".join(lines))
    ran = toy("day.csv", "--rejects", "dropped.csv", "--summary", "summary.json", "--out", "out.jsonl")
    toy("day.csv", "--rejects", "dropped.jsonl")
    summary = read_json("summary.json")
    expected = {50: "bad_price", 3000: "bad_price", 4000: "bad_time", 7000: "spike"}
    for rows in (pl.read_csv("dropped.csv").to_dicts(), messages("dropped.jsonl"), summary["first_rejects"]):
        assert {row["line"]: row["reason"] for row in rows} == expected
        assert {row["file"] for row in rows} == {"day.csv"}
    assert summary["rejected"] == {"bad_price": 2, "bad_time": 1, "spike": 1}
    assert (summary["read"], summary["accepted"], len(messages("out.jsonl"))) == (9000, 8996, 8996)
    assert "1 spike, first at day.csv:7000" in ran.out
    assert ",=A1" not in Path("dropped.csv").read_text()


def test_a_symbol_stays_text_in_spreadsheets_and_terminals(toy):
    symbols = ["=A1", "[red]x[/]", ":smile:", "a\x1b[2J"]
    toys.tape(2000, symbols).write_csv("day.csv")
    ran = toy("day.csv", "--out", "out.csv", "--rejects", "dropped.csv")
    with Path("out.csv").open() as file:
        assert {row["symbol"] for row in csv.DictReader(file)} == {"'=A1", "[red]x[/]", ":smile:"}
    assert all(f"\n{symbol}: " in ran.out for symbol in symbols[:3])
    assert "\x1b" not in ran.out + ran.err


def test_the_closing_table_shows_the_summarys_own_numbers(toy):
    out = toy("day.csv", "--symbol", "A", "--summary", "summary.json").out
    rows = {line.split("  ")[0]: line.split() for line in out.splitlines()}
    symbol = read_json("summary.json")["symbols"]["A"]
    assert f"{symbol['models']['toy']['scores']['log_loss']:.4f}" == rows["toy"][1]
    assert f"{symbol['no_change_scores']['brier']:.4f}" in rows["(no change)"]
    assert next(row for row in rows.values() if row[:1] == ["counts/toy"])[1:] == [
        f"{symbol['bayes_factors']['counts/toy']['log']:+.1f}",
        "0.0",
        *["prequential", "score"],
        "counts",
        "decisive",
    ]


def test_the_closing_table_gives_no_verdict_that_the_error_could_reverse(toy):
    Path("toy.toml").write_text(toys.SETTINGS + 'error = 2.0\ngiven = ["wait"]\n')
    out = toy("day.csv", "--symbol", "A", "--summary", "summary.json").out
    error = 2 * (read_json("summary.json")["symbols"]["A"]["trades"] - 1) ** 0.5
    row = next(line.split() for line in out.splitlines() if line.startswith("counts/toy"))
    assert row[2:] == [f"{error:.1f}", "log", "score", "-", "inconclusive"]


@pytest.mark.parametrize(
    ("memory", "drift", "said"),
    [("inf", 0.0, []), ("1000", 0.9, []), ("inf", 0.9, ["approximates"]), ("1000", 1.1, ["drifted"])],
)
def test_a_note_names_a_model_that_drifts_or_no_longer_keeps_every_trade(toy, memory, drift, said):
    Path("toy.toml").write_text(f"memory = {memory}{toys.SETTINGS}drift = {drift}\n")
    notes = [line for line in toy("day.csv", "--quiet").err.splitlines() if "toy" in line]
    assert [word for word in ("drifted", "approximates") if word in "".join(notes)] == said
    assert all("A, B, C" in note for note in notes)


@pytest.mark.parametrize("place", ["", "[symbols.A]\n"])
def test_the_tick_size_flag_beats_the_file(toy, place):
    Path("toy.toml").write_text(
        toys.SETTINGS.replace("[models.counts]", f"{place}tick_size = 0.5\n[models.counts]")
    )
    summary = json.loads(toy("day.csv", "--tick-size", 0.02, "--summary", "-").out)
    assert summary["symbols"]["A"]["tick_size"] == 0.02


def test_frozen_needs_something_to_freeze_and_names_what_it_cannot(toy, replay):
    assert "nothing to freeze" in replay("day.csv", "--config", "toy.toml", "--frozen").err
    day = pl.read_csv("day.csv")
    day.head(6000).write_csv("early.csv")
    day.tail(3000).write_csv("late.csv")
    toy("early.csv", "--save-state", "early.state")
    ran = toy("late.csv", "--load-state", "early.state", "--frozen", "--summary", "summary.json")
    assert "the model toy is not frozen for A, B, C" in ran.err
    symbols = read_json("summary.json")["symbols"].values()
    assert sum(each["scores"]["forecasts"] for each in symbols) == 3000 - 3
