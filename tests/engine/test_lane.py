"""The lane holds addresses, which must not outlive or escape the arrays of its symbol."""

import copy
import dataclasses
import gc
import pickle
import weakref

import pytest

from examples.frequencies import Frequencies, FrequenciesSettings
from streamfilter import Engine, load_settings
from streamfilter.inference.ibis import Ibis
from streamfilter.models import Model, ModelSettings, register_model
from streamfilter.models.probit.model import ProbitSettings
from tests.support.streams import full_feed, part

TICKS = full_feed(140)
OP = {"particles": 16, "direction": {"covariates": ["sign[1]"], "particles": 16}}


def one_at_a_time(engine, start, stop):
    return [engine.process(part(TICKS, row, row + 1)) for row in range(start, stop)]


def lines(results):
    return b"".join(each.json_lines() for each in results)


def in_its_lane(**models):
    register_model("frequencies", FrequenciesSettings)
    engine = Engine(load_settings(tick_size=0.01, models=models))
    engine.process(part(TICKS, 0, 10))
    one_at_a_time(engine, 10, 12)
    return engine


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda engine: pickle.loads(pickle.dumps(engine))])
def test_a_copy_of_an_engine_goes_on_by_itself(duplicate):
    engine = in_its_lane(op=OP, value={}, counts={}, frequencies={})
    twin, before = duplicate(engine), engine.snapshot("X")
    answers = lines(one_at_a_time(twin, 12, 120))
    assert engine.snapshot("X") == before
    assert lines(one_at_a_time(engine, 12, 120)) == answers
    assert twin.summary() == engine.summary()


@pytest.mark.parametrize("failing", [False, True])
def test_a_forgotten_symbol_is_freed_without_the_garbage_collector(failing, monkeypatch):
    engine = in_its_lane(op=OP, frequencies={})
    models = list(map(weakref.ref, engine.models("X").values()))
    if failing:
        monkeypatch.setattr(Ibis, "_maintain", lambda self: 1 / 0)
    gc.disable()
    try:
        assert any(each.faults for each in one_at_a_time(engine, 12, 100)) == failing
        engine.forget("X")
        assert [each() for each in models] == [None, None]
    finally:
        gc.enable()


def test_an_interrupt_that_has_replaced_arrays_leaves_no_address_of_the_former(monkeypatch):
    engine, maintain = in_its_lane(op=OP), Ibis._maintain

    def interrupted(self):
        yield from maintain(self)
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(Ibis, "_maintain", interrupted)
    with pytest.raises(KeyboardInterrupt):
        one_at_a_time(engine, 12, 100)
    restored = Engine(engine.settings)
    restored.restore(engine.snapshot("X"))
    assert lines(one_at_a_time(engine, 100, 140)) == lines(one_at_a_time(restored, 100, 140))


class Wrapper(Model):
    persisted = ("inner",)

    def __init__(self, inner):
        self.inner = inner

    def update(self, trades):
        return self.inner.update(trades)

    def parameters(self):
        return self.inner.parameters()


class WrapperSettings(ModelSettings, frozen=True, kw_only=True):
    def build(self, context):
        inner = ProbitSettings(kind="op", particles=16)
        return Wrapper(inner.build(dataclasses.replace(context, name=f"{context.name} inside")))


@pytest.mark.parametrize("company", [{}, {"op": {"particles": 16}}])
def test_a_plug_in_may_build_a_model_under_another_name(company):
    register_model("wrapper", WrapperSettings)
    settings = load_settings(tick_size=0.01, models={"wrapper": {}} | company)
    whole = Engine(settings).process(part(TICKS, 0, 60))
    assert not whole.faults
    assert lines(one_at_a_time(Engine(settings), 0, 60)) == whole.json_lines()


def test_a_model_is_recalled_beside_one_that_has_nothing_to_save_yet():
    class Late(Frequencies):
        layout, persisted = Model.layout, ("counts", "last_price")

        def update(self, trades):
            self.last_price = float(trades.price[-1])
            return super().update(trades)

    class LateSettings(FrequenciesSettings, frozen=True, kw_only=True):
        def build(self, context):
            return Late(context.outcomes, 1.0)

    register_model("late", LateSettings)
    earlier = in_its_lane(frequencies={}).snapshot("X")
    engine = Engine(load_settings(tick_size=0.01, models={"frequencies": {}, "late": {}}))
    engine.restore(earlier)
    assert engine.recall(earlier, ["frequencies"]) == ["frequencies"]
