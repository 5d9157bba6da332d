import json

import numpy as np
import pytest

from examples.frequencies import FrequenciesSettings
from streamfilter import Engine, load_settings
from streamfilter.errors import DamagedSnapshotError, MisfitSnapshotError
from streamfilter.models import Model, Update, register_model
from streamfilter.state.snapshot import decode_state, encode_state
from tests.support.declarations import RECORD, declarations
from tests.support.streams import full_feed, light_settings, part

SMALL = {"particles": 16, "covariates": ["sign[1]"]}
MODELS = {
    "fm": {},
    "aop": {"particles": 16, "direction": SMALL},
    "osv": {"particles": 16},
    "binomial": {"particles": 16},
    "counts": {},
    "value": {},
    "frequencies": {},
}


def test_no_declaration_has_changed_without_a_new_format():
    """If this fails, raise FORMAT_VERSION, add a migration, and record the format: see docs/state.md."""
    now = declarations()
    for name, recorded in json.loads(RECORD.read_text()).items():
        assert now[name] == recorded, name
    assert "unchecked" not in json.dumps(now)


def entries(table, path=()):
    for name, value in list(table.items()):
        if name in ("settings", "defaults"):
            continue
        yield table, name, ".".join((*path, name))
        if isinstance(value, dict):
            yield from entries(value, (*path, name))


def distortions(value):
    yield "text" if not isinstance(value, str) else 1
    if isinstance(value, np.ndarray):
        yield np.zeros(value.shape, np.int16)
        yield value[None]


@pytest.fixture(scope="module")
def saved():
    settings = light_settings(models=MODELS, memory=2000)
    engine = Engine(settings)
    engine.process(full_feed(400))
    state = decode_state(engine.snapshot("X"))
    # The count tables are most of the bytes, and have tests of their own.
    del state["models"]["members"]["counts"]["state"]
    state["models"]["members"]["counts"] |= {"faulty": True, "state": None}
    return state, Engine(settings)


@pytest.mark.long
def test_any_entry_of_another_type_or_rank_is_refused_by_name(saved):
    state, engine = saved
    tried = 0
    for table, name, path in entries(state):
        value = table[name]
        for table[name] in distortions(value):
            tried += 1
            with pytest.raises(MisfitSnapshotError, match="|".join(path.split(".")[-2:])):
                engine.restore(encode_state(state))
        table[name] = value
    assert tried > 300
    assert engine.symbols == []


def test_any_axis_of_another_length_is_refused_unless_it_may_vary(saved):
    state, engine = saved
    accepted = set()
    for table, name, path in entries(state):
        value = table[name]
        for axis in range(value.ndim) if isinstance(value, np.ndarray) else ():
            table[name] = np.pad(value, [(0, each == axis) for each in range(value.ndim)])
            try:
                Engine(engine.settings).restore(encode_state(state))
                accepted.add((*path.split(".")[-2:], axis))
            except DamagedSnapshotError:
                pass
        table[name] = value
    assert accepted == {("window", "rows", 0), ("tape", "held", 0)}


def test_a_missing_or_an_extra_entry_is_refused(saved):
    state, engine = saved
    cloud = state["models"]["members"]["osv"]["state"]["ibis"]["cloud"]
    cloud["wieghts"] = cloud.pop("weights")
    with pytest.raises(MisfitSnapshotError, match=r"models\.osv\.ibis\.cloud\.weights is missing"):
        engine.restore(encode_state(state))
    cloud["weights"] = cloud["wieghts"]
    with pytest.raises(MisfitSnapshotError, match="wieghts is not declared"):
        engine.restore(encode_state(state))
    del cloud["wieghts"]


class Growing(Model):
    """It only names its attributes, makes one of them late, and adds an entry of its own."""

    persisted = ("seen", "generator")

    def __init__(self, context):
        self.generator, self.extra = context.generator(), 0

    def update(self, trades):
        self.seen = np.append(getattr(self, "seen", []), trades.change)
        self.extra += len(trades)
        return Update(np.zeros(len(trades)), self.generator.random((len(trades), 7)))

    def parameters(self):
        return {}

    def save(self):
        return super().save() | {"extra": self.extra}

    def load(self, state):
        self.seen = None
        super().load(state)
        self.extra = state["extra"]


class GrowingSettings(FrequenciesSettings, frozen=True, kw_only=True):
    def build(self, context):
        return Growing(context)


def test_a_model_that_declares_only_names_is_still_restored():
    register_model("growing", GrowingSettings)
    ticks, engines = full_feed(200), [Engine(load_settings(models={"growing": {}})) for _ in range(2)]
    engines[0].process(part(ticks, 0, 100))
    engines[1].restore(engines[0].snapshot("X"))
    first, second = (each.process(part(ticks, 100)).json_lines() for each in engines)
    assert first == second
    assert engines[0].snapshot("X") == engines[1].snapshot("X")
