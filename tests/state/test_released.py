"""What each release stored opens whole, and carries on. `released/make.py` wrote these files."""

import gzip
import hashlib
import json
from functools import cache
from pathlib import Path

import polars as pl
import pytest

from streamfilter import Engine, load_settings
from streamfilter.state.state_file import read_states

RELEASED = Path(__file__).with_name("released")
RELEASES = sorted(each.with_suffix("") for each in RELEASED.glob("*.sha256"))
GAINED = {"default": ["value"]}  # the models that presets have gained since


def files(pattern):
    found = [file for release in RELEASES for file in sorted(release.glob(pattern))]
    return pytest.mark.parametrize("file", found, ids=lambda file: f"{file.parent.name}/{file.name}")


@cache
def expected(release):
    return json.loads(gzip.decompress((release / "expected.json.gz").read_bytes()))


def assert_whole(engine, saved, preset="default"):
    for symbol, was in saved.items():
        now = engine.summary()["symbols"][symbol]
        assert (now["trades"], now["log_score"]) == (was["trades"], was["log_score"])
        gained = GAINED.get(preset, []) if was["models"] else []
        assert list(now["models"]) == [*was["models"], *gained]
        assert all(now["models"][name]["since"] == was["trades"] for name in gained)
        for name, model in was["models"].items():
            for key in ("log_evidence", "log_score", "blend_weight", "since"):
                assert now["models"][name][key] == model[key]
            assert now["models"][name]["scores"].items() >= model["scores"].items()
            for parameter, moments in model["parameters"].items():
                assert now["models"][name]["parameters"][parameter] == pytest.approx(
                    moments, rel=1e-4, abs=1e-9
                )


def assert_carries_on(engine, ticks, record):
    """Another processor or release draws other particles, so the two agree only as two seeds would."""
    result = engine.process(pl.read_csv(ticks))
    assert (result.faults, result.rejects) == ([], [])
    for symbol, was in record["continued"].items():
        now = engine.summary()["symbols"][symbol]
        assert now["trades"] == was["trades"]
        for name, model in was["models"].items():
            # Over these trades, a model that had started afresh would lose 10 or more.
            young = record["saved"].get(symbol, {}).get("trades", 0) < 1000
            assert now["models"][name]["log_score"] == pytest.approx(
                model["log_score"], abs=5 if young else 1
            )
            assert now["models"][name]["since"] == 0


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_no_fixture_has_been_rewritten(release):
    found = [f"{hashlib.sha256(file.read_bytes()).hexdigest()}  {file.name}" for file in release.iterdir()]
    assert sorted(found) == sorted(release.with_suffix(".sha256").read_text().splitlines())


@files("*.snapshot.gz")
def test_a_snapshot_of_each_preset(file):
    preset = file.name.removesuffix(".snapshot.gz")
    engine, record = Engine(load_settings(preset=preset)), expected(file.parent)[preset]
    assert engine.restore(gzip.decompress(file.read_bytes())).started_afresh == []
    assert_whole(engine, record["saved"], preset)
    assert_carries_on(engine, file.with_name("following.csv.gz"), record)


@files("states.gz")
def test_a_state_file(file, tmp_path):
    (tmp_path / "states").write_bytes(gzip.decompress(file.read_bytes()))
    engine, record = Engine(), expected(file.parent)["states"]
    restored = [engine.restore(snapshot) for snapshot in read_states(tmp_path / "states")]
    assert {each.symbol: each.started_afresh for each in restored} == dict.fromkeys(record["saved"], [])  # noqa: RUF024
    assert_whole(engine, record["saved"])
    assert_carries_on(engine, file.with_name("states-following.csv.gz"), record)


@files("*.fit.json")
def test_a_fit_as_a_prior(file):
    engine = Engine(load_settings(models={file.name.removesuffix(".fit.json"): {"prior": str(file)}}))
    assert_carries_on(engine, file.with_name("following.csv.gz"), expected(file.parent)[file.name])
