"""Scoring later trades with the parameters held still."""

import math

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

from streamfilter import Engine, load_settings
from streamfilter.models.probit.model import ProbitModel
from tests.support.pinned import NEGLIGIBLE
from tests.support.streams import columns, full_feed, messages, part, random_walk

TICKS = full_feed(1500)
LATER = 1000  # where its second session opens
OP = {"covariates": ["log_duration[0]"], "direction": {"covariates": []}}
FAMILIES = {name: {} for name in ("fm", "ad", "aop", "op", "osv", "binomial", "counts")}


def engine_of(models, snapshot=None, **settings):
    engine = Engine(load_settings(models=models, tick_size=0.01, **settings))
    if snapshot:
        assert engine.restore(snapshot).started_afresh == []
    return engine


def summary_of(engine):
    return engine.summary()["symbols"]["X"]


def means(model):
    return {name: each["mean"] for name, each in model["parameters"].items()}


def trained(models):
    engine = engine_of(models)
    engine.process(part(TICKS, 0, LATER))
    return engine


def op_log_likelihood(values, ticks):
    changes, waits = np.rint(np.diff(ticks["price"]) / 0.01).astype(int), np.diff(ticks["ts"]) / 1e9
    cuts, sizes = np.array([-np.inf, 0, values["cut2"], values["cut3"], np.inf]), abs(changes).clip(max=3)
    mean = values["intercept"] + values["log_duration[0]"] * np.log1p(waits)
    of_sizes = np.log(norm.cdf(cuts[sizes + 1] - mean) - norm.cdf(cuts[sizes] - mean)).sum()
    return of_sizes + np.log(expit(np.sign(changes[changes != 0]) * values["direction.intercept"])).sum()


def test_the_evidence_is_the_likelihood_at_the_posterior_means_however_the_market_changes():
    learner = trained({"op": OP})
    values = means(summary_of(learner)["models"]["op"])
    steps = np.random.default_rng(0).choice([-3, 0, 1, 2, 3], 30_000)
    later = columns(np.round(100 + 0.01 * steps.cumsum(), 2), 1e6 + np.arange(30_000) / 4)
    frozen = engine_of({"op": OP}, learner.snapshot("X"), frozen=True)
    assert not frozen.process(later).faults
    summary = summary_of(frozen)
    model = summary["models"]["op"]
    assert model["log_evidence"] == pytest.approx(op_log_likelihood(values, later), rel=1e-4)
    assert model["parameters"] == {name: {"mean": mean, "sd": 0} for name, mean in values.items()}
    assert (summary["scores"]["forecasts"], model["scores"]["forecasts"]) == (29_999, 29_999)


@pytest.mark.parametrize("kind", ["ad", "aop", "osv"])
def test_the_parameters_stay_put_through_many_windows_of_another_market(kind):
    models = {kind: {"window": 128}}
    frozen = engine_of(models, trained(models).snapshot("X"), frozen=True)
    steps = np.random.default_rng(0).choice([-3, 0, 1, 2], 5000)
    (run,) = frozen.process(columns(np.round(100 + 0.01 * steps.cumsum(), 2), 1e6 + np.arange(5000))).runs
    model, expected = summary_of(frozen)["models"][kind], 0
    for each in frozen.settings.models[kind].submodels(frozen.settings.bins):
        point = [means(model)[each.prefix + name] for name in each.likelihood.space.names]
        expected += each.likelihood.log_likelihood(np.array([point]), each.rows(run.trades)[0])[0]
    assert model["log_evidence"] == pytest.approx(expected, abs=NEGLIGIBLE)


def test_a_fit_is_frozen_at_its_centre():
    names = ["intercept", "log_duration[0]", "cut2", "cut3", "direction.intercept"]
    fit = {
        "names": names,
        "mean": [0.1, 0.2, math.log(1.2), math.log(0.9), -0.3],
        "covariance": np.eye(5).tolist(),
    }
    engine, ticks = engine_of({"op": OP | {"prior": {"*": fit}}}, frozen=True), part(TICKS, LATER)
    engine.process(ticks)
    expected = op_log_likelihood(dict(zip(names, [0.1, 0.2, 1.2, 2.1, -0.3], strict=True)), ticks)
    assert summary_of(engine)["models"]["op"]["log_evidence"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("source", ["state", "fit"])
def test_frozen_fm_is_fm_with_fixed_parameters(source):
    if source == "state":
        learner = trained({"fm": {}})
        values = means(summary_of(learner)["models"]["fm"])
        frozen = engine_of({"fm": {}}, learner.snapshot("X"), frozen=True)
    else:
        values = {"mu": 0.0, "sigma": 0.004, "tau": 0.007, "rho": 0.2}
        centre = {
            "drift": 0.0,
            "log_volatility": math.log(0.004),
            "log_tau": math.log(0.007),
            "logit_rho": math.log(0.25),
        }
        fit = {"names": list(centre), "mean": list(centre.values()), "covariance": np.eye(4).tolist()}
        frozen = engine_of({"fm": {"prior": {"*": fit}}}, frozen=True)
    fixed = engine_of({"fm": {"fixed": values}})
    found, expected = (
        each.process(part(TICKS, LATER)).estimates()[-1].models["fm"] for each in (frozen, fixed)
    )
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=0.01)


@pytest.fixture(scope="module")
def snapshot():
    return trained(FAMILIES).snapshot("X")


def test_every_family_but_counts_is_frozen_whatever_the_batches_and_snapshots(snapshot):
    whole = engine_of(FAMILIES, snapshot, frozen=True)
    expected, lines = whole.process(part(TICKS, LATER)).json_lines(), b""
    for start in range(LATER, 1500, 170):
        engine = engine_of(FAMILIES, snapshot, frozen=True)
        lines += engine.process(part(TICKS, start, start + 170)).json_lines()
        snapshot = engine.snapshot("X")
    assert lines == expected
    models = summary_of(whole)["models"]
    assert [name for name, model in models.items() if not model["frozen"]] == ["counts"]
    # Guessing evenly would lose 1.95 a trade.
    assert all(model["scores"]["log_loss"] < 1.5 for model in models.values())


def test_learning_goes_on_from_where_it_was_frozen(snapshot):
    frozen = engine_of(FAMILIES, snapshot, frozen=True)
    frozen.process(part(TICKS, LATER))
    before, after = (summary_of(engine_of(FAMILIES, each)) for each in (snapshot, frozen.snapshot("X")))
    for name in FAMILIES.keys() - {"counts"}:
        assert after["models"][name]["parameters"] == before["models"][name]["parameters"]
    assert after["scores"]["forecasts"] == 0


def test_a_frozen_model_is_still_frozen_after_a_fault(monkeypatch):
    engine, sound = engine_of({"op": OP}, trained({"op": OP}).snapshot("X"), frozen=True), ProbitModel.update
    monkeypatch.setattr(
        ProbitModel,
        "update",
        lambda self, trades: 1 / 0 if 0 <= 1250 - trades.first_seq < len(trades) else sound(self, trades),
    )
    result = engine.process(columns(random_walk(1101), 1e6 + np.arange(1101)))
    first, *_, last = (each["models"]["op"] for each in messages(result.json_lines()))
    assert [fault.seq for fault in result.faults] == [1250]
    assert (last["since"], last["parameters"]) == (2000, first["parameters"])
