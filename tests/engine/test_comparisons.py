"""What is published for a pair of models, and what the summary makes of it."""

import gzip
import math
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from streamfilter import Engine, load_settings
from streamfilter.engine.summary import evidence_wording
from streamfilter.engine.symbol import SymbolEngine
from streamfilter.state.migrations.format_1 import scoreboard
from tests.support.contract import check_estimates
from tests.support.streams import columns, messages, part, random_walk

RELEASED = Path(__file__).parents[1] / "state" / "released" / "4baf424"
TICKS = columns(random_walk(1200))


def engine_of(a=(), b=(), **more):
    models = {"a": {"kind": "toy", **dict(a)}, "b": {"kind": "toy", "concentration": 20, **dict(b)}}
    return Engine(load_settings(plugins=["tests.support.toys"], models=models, **more))


def lead(estimate, key, pair="a/b"):
    first, second = (estimate["models"][name][key] for name in pair.split("/"))
    return first - second


def last_of(engine, ticks):
    return messages(engine.process(ticks).json_lines())[-1]


def test_the_error_is_the_models_own_and_zero_if_it_gives_none():
    engine = engine_of({"error": 0.1}, tick_size=0.01)
    result = engine.process(TICKS)
    assert check_estimates(result.json_lines()) == {"X": 1200}
    expected = 0.1 * np.sqrt(np.arange(1200))
    published = [[each.models[name].log_evidence_error for each in result.estimates()] for name in "ab"]
    assert published == [pytest.approx(expected, rel=1e-5), [0] * 1200]
    assert result.runs[0].columns()["a.log_evidence_error"].tolist() == published[0]
    restored = engine_of({"error": 0.1}, tick_size=0.01)
    restored.restore(engine.snapshot("X"))
    assert restored.summary()["symbols"]["X"]["models"]["a"]["log_evidence_error"] == published[0][-1]


def test_an_error_that_is_not_finite_is_a_fault():
    assert {fault.model for fault in engine_of({"error": math.nan}).process(TICKS).faults} == {"a"}


@pytest.mark.parametrize(
    ("log_factor", "error", "wording"),
    [
        (502, 0, "decisive"),
        (-502, 248, "decisive"),
        (502, 249, "strong"),
        (502, 260, "inconclusive"),
        (4, 1, "positive"),
        (0.1, 3, "inconclusive"),
        (0.1, 0.4, "not worth more than a bare mention"),
    ],
)
def test_a_verdict_survives_two_errors(log_factor, error, wording):
    assert evidence_wording(log_factor, error) == wording


def test_a_pairs_error_combines_both_models():
    verdicts = []
    for scale in (0, 10):
        engine = engine_of({"error": 0.3 * scale}, {"error": 0.4 * scale})
        engine.process(TICKS)
        verdicts.append(engine.summary()["symbols"]["X"]["bayes_factors"]["a/b"])
    assert [each["evidence"] for each in verdicts] == ["decisive", "inconclusive"]
    assert verdicts[1]["error"] == pytest.approx(5 * math.sqrt(1199), rel=1e-5)


@pytest.mark.parametrize(
    ("given", "other", "sizes", "memory", "kind"),
    [
        ([], [], True, math.inf, "bayes_factor"),
        (["wait"], ["wait"], True, 1000, "prequential_score"),
        (["wait"], [], False, math.inf, "log_score"),
        (["wait", "size"], ["wait"], True, math.inf, "log_score"),
        (["wait", "size"], ["wait"], False, math.inf, "bayes_factor"),
    ],
)
def test_evidences_are_compared_only_between_models_given_the_same(given, other, sizes, memory, kind):
    engine = engine_of({"given": given}, {"given": other}, memory=memory)
    last = last_of(engine, TICKS | ({"size": np.full(1200, 100.0)} if sizes else {}))
    expected = lead(last, "log_score" if kind == "log_score" else "log_evidence")
    assert last["log_bayes_factors"]["a/b"] == pytest.approx(expected, abs=1e-9)
    summary = engine.summary()["symbols"]["X"]
    assert summary["bayes_factors"]["a/b"]["kind"] == kind
    assert summary["bayes_factors"]["a/b"]["log"] == last["log_bayes_factors"]["a/b"]
    assert set(summary["models"]["a"]["given"]) == set(given) - (set() if sizes else {"size"})
    assert (summary["models"]["a"]["evidence_kind"] == "marginal_likelihood") == math.isinf(memory)


@pytest.mark.parametrize("batch", [7, 400])
def test_a_pair_changes_kind_at_the_feeds_first_size(batch):
    ticks, lines, snapshot = TICKS | {"size": np.where(np.arange(1200) == 250, 100.0, np.nan)}, b"", None
    for start in range(0, 400, batch):
        engine = engine_of({"given": ["size"]})
        if snapshot:
            engine.restore(snapshot)
        lines += engine.process(part(ticks, start, start + batch)).json_lines()
        snapshot = engine.snapshot("X")
    estimates = messages(lines)
    for seq, key in ((249, "log_evidence"), (250, "log_score"), (399, "log_score")):
        assert estimates[seq]["log_bayes_factors"]["a/b"] == pytest.approx(lead(estimates[seq], key))


def test_scores_are_compared_from_the_restart_after_a_fault():
    estimates = messages(engine_of({"given": ["wait"], "fails_at": 250}).process(TICKS).json_lines())
    assert estimates[500]["log_bayes_factors"] == {}
    common = lead(estimates[-1], "log_score") - lead(estimates[1000], "log_score")
    assert estimates[-1]["log_bayes_factors"]["a/b"] == pytest.approx(common)


def test_scores_are_compared_from_when_a_model_joins():
    before, after = engine_of(), engine_of({"given": ["wait"]})
    before.process(part(TICKS, 0, 600))
    after.restore(before.snapshot("X"))
    assert after.summary()["symbols"]["X"]["bayes_factors"]["a/b"]["log"] == 0
    estimates = messages(after.process(part(TICKS, 600, 1200)).json_lines())
    common = lead(estimates[-1], "log_score") - lead(estimates[0], "log_score")
    assert estimates[-1]["log_bayes_factors"]["a/b"] == pytest.approx(common)


@pytest.mark.parametrize(
    ("table", "given"),
    [
        ({"kind": "counts"}, ""),
        ({"kind": "binomial"}, ""),
        ({"kind": "ad"}, ""),
        ({"kind": "ad", "size": {"covariates": ["sign[0]*zero_duration[0]"]}}, "wait"),
        ({"kind": "aop"}, "size wait"),
        ({"kind": "op", "covariates": ["log_size[1]"]}, ""),
        ({"kind": "op", "covariates": [], "direction": {"covariates": ["log_size[0]"]}}, "size"),
        ({"kind": "osv"}, "size wait"),
        ({"kind": "osv", "volatility_covariates": [], "mean_covariates": ["log_duration[0]"]}, "wait"),
        ({"kind": "fm"}, "wait"),
        ({"kind": "fm", "intensity": "constant"}, ""),
    ],
)
def test_each_family_says_what_it_is_given(table, given):
    engine = SymbolEngine("X", load_settings(models={"m": table}).for_symbol("X"), None)
    assert sorted(engine.models.members["m"].model.given) == given.split()


def test_a_released_snapshot_carries_on_with_the_right_number_in_each_pair():
    engine = Engine()
    symbol = engine.restore(gzip.decompress((RELEASED / "default.snapshot.gz").read_bytes())).symbol
    restored = engine.summary()["symbols"][symbol]
    assert restored["models"]["aop"]["given"] == ["size", "wait"]
    last = last_of(engine, pl.read_csv(RELEASED / "following.csv.gz").head(20))
    for pair, key in {"ads/aop": "log_score", "aop/op": "log_evidence", "ads/counts": "log_evidence"}.items():
        assert restored["bayes_factors"][pair]["log"] == pytest.approx(lead(restored, key, pair))
        assert last["log_bayes_factors"][pair] == pytest.approx(lead(last, key, pair))


def test_released_models_that_started_apart_are_level_when_restored():
    totals = np.zeros((5, 10))
    totals[1:-1, 1] = -900, -950, -100
    models = {"a": {"since": 0}, "b": {"since": 0}, "late": {"since": 800}}
    starts = scoreboard._head_starts({"board": {"totals": totals}, "models": models})
    assert starts.tolist() == [[0, 0, -800], [0, 0, -850], [800, 850, 0]]
