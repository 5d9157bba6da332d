import math

import msgspec
import numpy as np
import pytest
from scipy.special import gammaln

from examples.frequencies import Frequencies, FrequenciesSettings
from streamfilter import Engine, Posterior, StreamfilterError, Tick, load_settings, simulate
from streamfilter.engine.model_set import RESTART_EVERY
from streamfilter.engine.summary import evidence_wording
from streamfilter.inference.ibis import Ibis
from streamfilter.models import register_model
from streamfilter.models.base import CompiledModel
from streamfilter.models.probit.model import ProbitModel
from tests.support.streams import START, columns, full_feed, light_settings, messages, part, random_walk, run
from tests.support.toys import Toy, ToySettings

TWO = {"light": {"kind": "frequencies"}, "heavy": {"kind": "frequencies", "concentration": 300.0}}


def test_the_documented_model_has_its_closed_form_evidence():
    estimates, _ = run(columns(random_walk(1000)), tick_size=0.01)
    counts = np.bincount([each["outcome"] + 3 for each in estimates[1:]], minlength=7)
    exact = gammaln(7) - gammaln(7 + 999) + gammaln(1 + counts).sum()
    assert estimates[-1]["models"]["counted"]["log_evidence"] == pytest.approx(exact, abs=1e-8)


def test_bayes_factors_are_for_models_of_the_same_data_in_configuration_order():
    bars = {"kind": "binomial", "particles": 16}
    models = {
        "b": TWO["light"],
        "fm": {},
        "a": TWO["heavy"],
        "x": bars,
        "y": bars | {"bar_size": 2},
        "z": bars,
    }
    last = run(full_feed(200), models=models)[0][-1]
    evidence = {name: each["log_evidence"] for name, each in last["models"].items()}
    assert last["log_bayes_factors"] == pytest.approx(
        {"b/a": evidence["b"] - evidence["a"], "x/z": 0}, abs=1e-9
    )


def test_a_shared_direction_factor_cancels_exactly():
    rich, plain = {}, {"direction": {"covariates": ["sign[1]"], "particles": 64}}
    factors = [
        run(full_feed(400), models={"aop": each, "op": each})[0][-1]["log_bayes_factors"]["aop/op"]
        for each in (rich, plain)
    ]
    assert factors[0] == pytest.approx(factors[1], abs=1e-9)


def test_a_model_gives_the_same_numbers_whatever_its_company():
    alone, together = (run(full_feed(300), models=each)[0][-1] for each in ({"op": {}}, {"ad": {}, "op": {}}))
    assert alone["models"]["op"] == together["models"]["op"]


def test_the_summarys_scores_are_those_of_the_published_forecasts():
    steps = np.random.default_rng(1).choice([-1, 0, 2], 800, p=[0.3, 0.5, 0.2])
    engine = Engine(light_settings(tick_size=0.01))
    estimates = engine.process(columns(100 + 0.01 * steps.cumsum())).estimates()
    forecasts, outcomes = np.array([each.forecast for each in estimates[:-1]]), steps[1:]
    errors, called, moved = forecasts @ np.arange(-3, 4) - outcomes, forecasts[:, 3] < 0.5, outcomes != 0
    summary = engine.summary()["symbols"]["X"]
    assert summary["scores"] == pytest.approx(
        {
            "forecasts": 799,
            "log_loss": -np.log(forecasts[np.arange(799), outcomes + 3]).mean(),
            "brier": np.square(forecasts - np.eye(7)[outcomes + 3]).sum(axis=1).mean(),
            "mse": np.square(errors).mean(),
            "mae": np.abs(errors).mean(),
            "accuracy": np.mean(
                [max(range(7), key=lambda k: (f[k], k == 3)) - 3 for f in forecasts] == outcomes
            ),
            "sensitivity": called[moved].mean(),
            "precision": moved[called].mean(),
            "specificity": 1 - called[~moved].mean(),
        }
    )
    assert summary["no_change_scores"]["mse"] == pytest.approx(np.square(outcomes).mean())
    assert summary["no_change_scores"]["accuracy"] == pytest.approx(1 - moved.mean())


def test_the_wording_of_evidence_follows_kass_and_raftery():
    wordings = [evidence_wording(math.log(each)).split()[0] for each in (1, 2.9, 3.1, 1 / 25, 151)]
    assert wordings == ["not", "not", "positive", "strong", "decisive"]


def test_interleaved_symbols_come_out_in_the_order_of_their_ticks():
    symbols = np.random.default_rng(2).choice(["A", "B", "C"], 600)
    estimates, _ = run(columns(random_walk(600), symbol=symbols))
    assert [each["symbol"] for each in estimates] == symbols.tolist()
    assert [each["seq"] for each in estimates if each["symbol"] == "B"] == list(range((symbols == "B").sum()))


@pytest.mark.parametrize("batch", [1, 2, 6])
def test_the_symbol_limit_does_not_depend_on_the_batch_size(batch):
    ticks = [Tick(symbol, START, price) for symbol, price in zip("ABCABC", [0.0, 1, 1, 1, 1, 1], strict=True)]
    engine = Engine(light_settings(), max_symbols=2)
    for start in range(0, 6, batch):
        engine.process(ticks[start : start + batch])
    assert sorted(engine.symbols) == ["B", "C"]
    assert engine.summary()["rejected"] == {"bad_price": 1, "too_many_symbols": 1}


class Faulty(Frequencies):
    """Goes wrong at trade 250 of the symbol BAD, or at 300 when asked for its parameters."""

    def __init__(self, context, how):
        super().__init__(context.outcomes, 1.0)
        self.how, self.broken = how if context.symbol == "BAD" else None, False

    def update(self, trades):
        update, row = super().update(trades), (300 if self.how == "parameter" else 250) - trades.first_seq
        self.broken = 0 <= row < len(trades)
        if self.broken and self.how == "nan":
            update.forecast[row, 2] = np.nan
        if self.broken and self.how == "raise":
            raise ZeroDivisionError("on purpose")
        return (
            update._replace(forecast=update.forecast[:, :2])
            if self.broken and self.how == "shape"
            else update
        )

    def parameters(self):
        return {"x": Posterior(np.inf if self.broken and self.how == "parameter" else 0.0, 1.0)}


class FaultySettings(FrequenciesSettings, frozen=True, kw_only=True):
    how: str = "nan"

    def build(self, context):
        return Faulty(context, self.how)


def faulty_settings(how):
    register_model("faulty", FaultySettings)
    return light_settings(tick_size=0.01, models={"faulty": {"how": how}, "sound": TWO["light"]})


@pytest.mark.parametrize("how", ["nan", "raise", "shape", "parameter"])
def test_a_fault_in_one_model_of_one_symbol_is_contained(how):
    ticks, engine = columns(random_walk(1200), symbol="BAD"), Engine(faulty_settings(how))
    result = engine.process(ticks)
    assert [(each.symbol, each.model) for each in result.faults] == [("BAD", "faulty")]
    assert engine.process(ticks | {"symbol": "GOOD"}).faults == []
    estimates, alone = messages(result.json_lines()), run(ticks, tick_size=0.01)[0]
    assert [each["models"]["sound"] for each in estimates] == [each["models"]["counted"] for each in alone]
    assert estimates[500]["log_bayes_factors"] == {}
    assert estimates[500]["models"]["faulty"]["forecast"] == [0.142857] * 7
    before, last = estimates[RESTART_EVERY - 1]["models"], estimates[-1]
    assert last["models"]["faulty"]["since"] == RESTART_EVERY
    common = last["models"]["sound"]["log_evidence"] - before["sound"]["log_evidence"]
    assert last["log_bayes_factors"]["faulty/sound"] == pytest.approx(
        last["models"]["faulty"]["log_evidence"] - common
    )


def in_batches(settings, ticks, size, restoring=False):
    engine, lines, faults = Engine(settings), [], []
    for start in range(0, len(ticks["ts"]), size):
        result = engine.process(part(ticks, start, start + size))
        lines.append(result.json_lines())
        faults += result.faults
        if restoring:
            snapshot, engine = engine.snapshot("BAD"), Engine(settings)
            engine.restore(snapshot)
    return b"".join(lines), sorted(faults), engine.summary()["symbols"], engine.snapshot("BAD")


@pytest.mark.parametrize("count", [280, 1200])
@pytest.mark.parametrize("how", ["nan", "raise", "shape", "parameter"])
def test_a_fault_falls_on_the_same_trade_whatever_the_batches_and_snapshots(how, count):
    ticks, settings = columns(random_walk(count + 30), symbol="BAD"), faulty_settings(how)
    expected = in_batches(settings, ticks, 1)
    assert [fault.seq for fault in expected[1]] == [300 if how == "parameter" else 250]
    for size in (3, 70, 2000):
        assert in_batches(settings, ticks, size) == expected
    assert in_batches(settings, ticks, 70, restoring=True) == expected


def sharing_settings():
    direction = {"direction": {"covariates": ["sign[1]"], "particles": 16}}
    plain = {"covariates": [], "particles": 16}
    return load_settings(models={"op": direction, "ad": direction | {"activity": plain, "size": plain}})


def test_a_fault_in_a_model_with_a_shared_part_is_exact_too(monkeypatch):
    def update(self, trades):
        answer = CompiledModel.update(self, trades)
        if 0 <= 250 - trades.first_seq < len(trades):
            raise ZeroDivisionError
        return answer

    monkeypatch.setattr(ProbitModel, "update", update)
    ticks = full_feed(1050, symbol="BAD")
    expected = in_batches(sharing_settings(), ticks, 1)
    assert [(fault.model, fault.seq) for fault in expected[1]] == [("op", 250)]
    assert in_batches(sharing_settings(), ticks, 280) == expected


@pytest.mark.parametrize(("broken", "failed"), [("cut2", ["op"]), ("sign[1]", ["ad", "op"])])
def test_a_fault_in_a_sampler_falls_on_the_same_trade_of_each_model_that_has_it(broken, failed, monkeypatch):
    sound = Ibis._maintain

    def maintain(self):
        if broken in self.likelihood.space.names and self.window.trades > 100:
            raise ZeroDivisionError
        return sound(self)

    monkeypatch.setattr(Ibis, "_maintain", maintain)
    ticks = full_feed(1050, symbol="BAD")
    expected = in_batches(sharing_settings(), ticks, 1)
    assert [fault.model for fault in expected[1]] == failed
    assert len({fault.seq for fault in expected[1]}) == 1
    assert expected[1][-1].detail.startswith("ZeroDivisionError")
    assert in_batches(sharing_settings(), ticks, 280) == expected


def test_a_model_may_keep_the_arrays_of_a_lone_trade():
    kept = []

    class Keeping(Frequencies):
        def update(self, trades):
            kept.append(trades.price)
            return super().update(trades)

    class KeepingSettings(FrequenciesSettings, frozen=True, kw_only=True):
        def build(self, context):
            return Keeping(context.outcomes, 1.0)

    register_model("keeping", KeepingSettings)
    ticks = columns(random_walk(20), symbol="BAD")
    in_batches(light_settings(tick_size=0.01, models={"keeping": {}}), ticks, 1)
    assert np.concatenate(kept).tolist() == ticks["price"].tolist()


def test_short_batches_equal_a_long_one_through_rejects_and_changes_of_the_grid():
    prices = random_walk(700, tick_size=0.05)
    prices[[90, 300, 301]] = -1.0, 500.0, np.nan
    ticks = columns(prices, symbol="BAD", tick_size=np.repeat([0.05, 0.01, 0.05], [200, 201, 299]))
    settings = load_settings(models={"op": {"particles": 16}, "counts": {}, "value": {}})
    expected = in_batches(settings, ticks, 700)
    assert len(expected[0].splitlines()) == 697
    for size in (1, 7):
        assert in_batches(settings, ticks, size) == expected


def test_the_json_is_that_of_the_estimates_whatever_the_names():
    awkward = '100%s "7654321000003", \\'

    class Named(Toy):
        state_names = (awkward, "%d")

    class NamedSettings(ToySettings, frozen=True, kw_only=True):
        def build(self, context):
            return Named(context.outcomes, self)

    register_model("named", NamedSettings)
    models = {"named": {"fails_at": 900}, "value": {}, "binomial": {"particles": 16}, "counts": {}}
    result = Engine(load_settings(models=models, bins="auto")).process(full_feed(1200, symbol=awkward))
    assert result.estimates()[-1].models["named"].since == RESTART_EVERY
    assert result.json_lines() == msgspec.json.Encoder().encode_lines(result.estimates())


def test_a_model_that_fails_only_in_the_summary_says_why():
    engine = Engine(faulty_settings("parameter"))
    engine.process(columns(random_walk(50), symbol="BAD"))
    engine._symbols["BAD"].models.members["faulty"].model.broken = True
    models = engine.summary()["symbols"]["BAD"]["models"]
    assert models["faulty"]["fault"] == "ValueError: a parameter's mean or sd is not a finite number"
    assert "fault" not in models["sound"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"model": "aap"}, "did you mean 'aop'"),
        ({"parameters": {"pho": 0.1}}, "did you mean 'phi'"),
        ({"parameters": {"cut3": 0.1}}, "cut3 must lie between"),
        ({"trades": 0}, "positive"),
    ],
)
def test_a_simulation_that_cannot_be_drawn_is_refused(arguments, complaint):
    with pytest.raises(StreamfilterError, match=complaint):
        simulate(load_settings(models={"aop": {}}), **{"model": "aop", "trades": 10} | arguments)
