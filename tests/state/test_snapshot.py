import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfilter import Engine, load_settings
from streamfilter.errors import DamagedSnapshotError, NewerSnapshotError
from streamfilter.state import snapshot as formats
from tests.support.streams import full_feed, light_settings, messages, part

TICKS = full_feed(600)
COUNTED = {"kind": "frequencies"}
FIXTURES = Path(__file__).with_name("snapshots")


def saved(settings):
    engine = Engine(settings)
    last = messages(engine.process(part(TICKS, 0, 300)).json_lines())[-1]
    return engine.snapshot("X"), last


def resume(snapshot, settings):
    engine = Engine(settings)
    restored = engine.restore(snapshot)
    return restored, messages(engine.process(part(TICKS, 300)).json_lines())


@pytest.fixture(scope="module")
def snapshot():
    return saved(light_settings())[0]


@given(data=st.data())
def test_a_snapshot_with_any_byte_changed_or_cut_off_is_refused_whole(snapshot, data):
    place = data.draw(st.integers(0, 60) | st.integers(0, len(snapshot) - 1))
    flipped = (
        snapshot[:place] + bytes([snapshot[place] ^ data.draw(st.integers(1, 255))]) + snapshot[place + 1 :]
    )
    engine = Engine(light_settings())
    with pytest.raises(DamagedSnapshotError):
        engine.restore(data.draw(st.sampled_from([flipped, snapshot[:place], snapshot + b"\0"])))
    assert engine.symbols == []


@given(
    st.dictionaries(st.sampled_from(["symbol", "tape", "models"]), st.none() | st.integers(0, 9) | st.text())
)
def test_a_well_formed_snapshot_of_something_else_is_refused(state):
    with pytest.raises(DamagedSnapshotError):
        Engine(light_settings()).restore(formats.encode_state(state))


def test_a_newer_format_names_the_remedy(snapshot):
    newer = formats.encode_state(formats.decode_state(snapshot), formats.FORMAT_VERSION + 1)
    with pytest.raises(NewerSnapshotError, match="run the release that wrote it"):
        Engine(light_settings()).restore(newer)


def test_changed_settings_keep_the_unchanged_models_and_compare_on_common_trades():
    before = {"dropped": COUNTED, "op": {}, "changed": COUNTED, "kept": COUNTED}
    after = {"kept": COUNTED, "changed": COUNTED | {"concentration": 2.0}, "new": {"kind": "op"}, "op": {}}
    snapshot, at_change = saved(light_settings(models=before))
    restored, estimates = resume(snapshot, light_settings(models=after))
    last, unchanged = estimates[-1], resume(snapshot, light_settings(models=before))[1][-1]
    assert restored == ("X", 300, ["changed", "new"])
    assert all(last["models"][name] == unchanged["models"][name] for name in ("op", "kept"))
    assert last["models"]["changed"]["since"] == 300
    factors, evidence = (
        last["log_bayes_factors"],
        {name: each["log_evidence"] for name, each in last["models"].items()},
    )
    assert factors["kept/op"] == pytest.approx(-unchanged["log_bayes_factors"]["op/kept"])
    kept_since = evidence["kept"] - at_change["models"]["kept"]["log_evidence"]
    assert factors["kept/changed"] == pytest.approx(kept_since - evidence["changed"])


def test_other_bins_start_every_model_afresh(snapshot):
    restored, estimates = resume(snapshot, light_settings(bins=[1, 4]))
    assert restored.started_afresh == ["counted"]
    assert (estimates[0]["seq"], len(estimates[0]["forecast"])) == (300, 5)


def test_another_memory_seed_or_tick_size_keeps_the_posterior():
    snapshot, _ = saved(light_settings(models={"op": {}}, tick_size=0.01))
    restored, estimates = resume(snapshot, light_settings(models={"op": {}}, memory=100, seed=9))
    assert restored.started_afresh == []
    assert all(each["forecast"] for each in estimates)


def test_the_first_fixture_of_format_1_opens_whole():
    """Never regenerate these files: they stand for the snapshots that users hold."""
    record = json.loads((FIXTURES / "format-1.json").read_text())
    engine = Engine(load_settings(**record["settings"]))
    restored = engine.restore(gzip.decompress((FIXTURES / "format-1.snapshot.gz").read_bytes()))
    assert restored == ("X", record["trades"], [])
    for name, model in engine.summary()["symbols"]["X"]["models"].items():
        assert model["log_evidence"] == record["log_evidence"][name]
        means = {key: each["mean"] for key, each in model["parameters"].items()}
        assert means == pytest.approx(record["means"][name], rel=1e-4, abs=1e-9)
    result = engine.process({name: np.array(column) for name, column in record["next_ticks"].items()})
    assert (result.faults, result.rejects) == ([], [])
    for name, model in result.estimates()[0].models.items():
        assert model.forecast == pytest.approx(record["next_forecasts"][name], abs=0.02)
