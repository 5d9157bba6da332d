import gzip
from pathlib import Path

import msgspec
import pytest

from examples.frequencies import FrequenciesSettings
from streamfilter import Engine, load_settings
from streamfilter.config import defaults, loading
from streamfilter.models import register_model, registry
from streamfilter.models.probit import ProbitSettings
from tests.support.streams import full_feed, part

RELEASED = Path(__file__).with_name("released") / "4baf424"
TICKS = full_feed(300)


def release(default, **table):
    """An engine of a release in which the model has this default."""
    fields = [("concentration", float, default), ("label", str, "")]
    register_model("mine", msgspec.defstruct("Mine", fields, bases=(FrequenciesSettings,), kw_only=True))
    return Engine(load_settings(models={"mine": table}))


def test_a_model_runs_on_as_it_was_saved_through_two_changes_of_its_default():
    engine, lines = release(1.0), []
    for default, start in ((5.0, 0), (9.0, 100), (9.0, 200)):
        lines.append(engine.process(part(TICKS, start, start + 100)).json_lines())
        snapshot, engine = engine.snapshot("X"), release(default)
        assert engine.restore(snapshot).started_afresh == []
    assert b"".join(lines) == release(1.0).process(TICKS).json_lines()


@pytest.mark.parametrize(
    ("before", "after"), [({"concentration": 3.0}, {}), ({}, {"concentration": 3.0}), ({}, {"label": "new"})]
)
def test_a_setting_that_the_user_changes_still_starts_it_afresh(before, after):
    engine = release(1.0, **before)
    engine.process(TICKS)
    assert release(5.0, **after).restore(engine.snapshot("X")).started_afresh == ["mine"]


def test_a_released_snapshot_outlives_a_new_default_of_a_kind(monkeypatch):
    later = msgspec.defstruct("Later", [("state_particles", int, 64)], bases=(ProbitSettings,), kw_only=True)
    monkeypatch.setitem(registry._KINDS, "aop", later)
    engine = Engine()
    assert engine.settings.models["aop"].state_particles == 64
    assert (
        engine.restore(gzip.decompress((RELEASED / "default.snapshot.gz").read_bytes())).started_afresh == []
    )


def test_a_released_snapshot_outlives_a_new_value_in_its_preset(monkeypatch):
    snapshot = gzip.decompress((RELEASED / "fast.snapshot.gz").read_bytes())
    table = loading.preset_table("fast")
    table["models"]["fm"]["value_nodes"] = 48
    assert Engine(load_settings(**table)).restore(snapshot).started_afresh == ["fm"]
    for module in (loading, defaults):
        monkeypatch.setattr(module, "preset_table", lambda _: table)
    assert Engine(load_settings(preset="fast")).restore(snapshot).started_afresh == []
