"""`replay fit` as a user meets it."""

import json
import math
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from msgspec import structs

from streamfilter import Engine, StreamfilterError, load_settings, simulate
from streamfilter.calibration import fitting
from streamfilter.calibration.results import arviz

SETTINGS = """
bins = [1]
memory = inf
tick_size = 0.01
spike_filter = false

[models.ad]
activity.covariates = ["active[1]"]
direction.covariates = ["sign[1]"]

[models.twins]
kind = "ad"
activity.covariates = ["active[1]", "active[2]", "active[1:2]"]
direction.covariates = []

[models.osv]

[models.fm]
"""
NAMES = ["activity.intercept", "activity.active[1]", "direction.intercept", "direction.sign[1]"]


def trades(count=2000, model="ad", symbol="SIM", **parameters):
    settings = load_settings("settings.toml")
    ticks = simulate(settings, model, count, symbol=symbol, parameters=parameters).ticks
    return pl.DataFrame({**ticks, "symbol": symbol})


def from_changes(changes):
    prices = (100 + 0.01 * np.cumsum(changes)).round(2)
    return pl.DataFrame(
        {"symbol": "SIM", "ts": (1_700_000_000 + np.arange(len(prices))) * 10**9, "price": prices}
    )


@pytest.fixture
def fit(replay):
    Path("settings.toml").write_text(SETTINGS)
    trades().write_csv("day.csv")

    def run(*arguments, model="ad", file="day.csv"):
        return replay("fit", file, "--model", model, "--config", "settings.toml", *arguments)

    return run


def written(ran):
    assert ran.status == 0, ran.err
    return json.loads(Path("fit.json").read_text())


def refusal(ran):
    assert ran.status != 0
    assert "Traceback" not in ran.err
    assert not list(Path().glob("*fit.json*"))
    return ran.err.splitlines()[-1]


def started_from_the_fit(model, ticks):
    """Return each symbol's parameters after a stream that has the fit as its prior."""
    Path("live.toml").write_text(
        SETTINGS.replace(f"[models.{model}]", f'[models.{model}]\nprior = "fit.json"')
    )
    settings = load_settings("live.toml")
    engine = Engine(structs.replace(settings, models={model: settings.models[model]}))
    engine.process(ticks)
    return {
        symbol: each["models"][model]["parameters"] for symbol, each in engine.summary()["symbols"].items()
    }


def test_the_table_the_json_the_draws_and_the_page_tell_one_story(fit):
    ran = fit("--out", "fit.json", "--draws", "fit.nc", "--report", "fit.html")
    result, draws = written(ran), arviz.from_netcdf("fit.nc").posterior
    assert (result["kind"], result["converged"], result["warnings"]) == ("ad", True, [])
    assert list(result["parameters"]) == NAMES
    assert f"{result['log_evidence']:,.2f} ± {max(result['log_evidence_error'], 0.01):.2f}" in ran.out
    for name, each in result["parameters"].items():
        assert draws[name].shape == (4, 1000)
        assert each["mean"] == pytest.approx(float(draws[name].mean()))
        assert each["lower"] < each["mean"] < each["upper"]
        assert name in ran.out
        assert name in Path("fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", ["marginal", "am"])
def test_the_threads_change_nothing_but_the_seed_does(fit, method):
    brief = ("--out", "-", "--method", method, "--iterations", 100, "--warmup", 20)
    one, three, reseeded = (
        json.loads(fit(*brief, *more).out) for more in (("--jobs", 1), ("--jobs", 3), ("--seed", 2))
    )
    assert one == three != reseeded


@pytest.mark.parametrize(
    ("model", "method"), [("ad", "marginal"), ("ad", "mle"), ("osv", "marginal"), ("fm", "lattice")]
)
def test_a_stream_starts_where_the_fit_ended(fit, model, method):
    trades(model=model).write_csv("day.csv")
    result = written(fit("--out", "fit.json", "--method", method, model=model))
    streamed = started_from_the_fit(model, trades(3, model, symbol="OTHER"))["OTHER"]
    assert streamed.keys() == result["parameters"].keys()
    for name, each in result["parameters"].items():
        assert streamed[name]["mean"] == pytest.approx(each["mean"], abs=0.4 * each["sd"]), name
        assert streamed[name]["sd"] == pytest.approx(each["sd"], rel=0.3), name


def test_a_fit_that_starts_from_a_fit_is_the_fit_of_both_days(fit):
    first, second = trades(symbol="A"), trades(symbol="B").with_columns(pl.col("ts") + 86_400 * 10**9)
    for name, frame in {"first": first, "second": second, "both": pl.concat([first, second])}.items():
        frame.with_columns(symbol=pl.lit("SIM")).write_csv(f"{name}.csv")
    both, earlier = (written(fit("--out", "fit.json", file=name)) for name in ("both.csv", "first.csv"))
    Path("settings.toml").write_text(SETTINGS.replace("[models.ad]", '[models.ad]\nprior = "fit.json"'))
    later = written(fit("--out", "fit.json", file="second.csv"))
    assert earlier["log_evidence"] + later["log_evidence"] == pytest.approx(both["log_evidence"], abs=0.3)
    for name, each in both["parameters"].items():
        assert later["parameters"][name]["mean"] == pytest.approx(each["mean"], abs=0.15 * each["sd"])


def test_each_symbol_has_its_own_prior_and_a_new_one_a_wider(fit):
    name, odd = "activity.intercept", "</script><b>[red]"
    frames = [
        trades(symbol="A", **{name: -2.0}),
        trades(symbol=odd, **{name: 1.0}),
        trades(10, symbol="THIN"),
    ]
    pl.concat(frames).sort("ts").write_csv("day.csv")
    ran = fit("--out", "fit.json", "--draws", "fit.nc", "--report", "fit.html")
    result = written(ran)
    assert list(result["prior"]) == ["*", *result["symbols"]]
    assert "THIN: not fitted: too little data" in ran.err
    assert odd in ran.out
    assert odd not in Path("fit.html").read_text(encoding="utf-8")
    assert set(arviz.from_netcdf("fit.nc").posterior["symbol"].values) == {"A", odd}
    streamed = started_from_the_fit("ad", pl.concat([trades(2, symbol=each) for each in ("A", odd, "NEW")]))
    assert streamed["A"][name]["mean"] == pytest.approx(-2, abs=0.3)
    assert streamed[odd][name]["mean"] == pytest.approx(1, abs=0.3)
    assert streamed["NEW"][name]["sd"] > 1


def test_chains_that_disagree_give_neither_a_prior_nor_an_evidence(fit):
    trades(model="osv").write_csv("day.csv")
    ran = fit(
        "--method",
        "gibbs",
        "--iterations",
        60,
        "--warmup",
        0,
        "--out",
        "fit.json",
        "--report",
        "fit.html",
        "--volatility",
        "v.csv",
        model="osv",
    )
    result = written(ran)
    assert (result["converged"], result["prior"], result["log_evidence"]) == (False, {}, None)
    assert "the chains disagree" in ran.err
    assert "unreliable" in ran.out
    assert pl.read_csv("v.csv")["seq"].to_list() == list(range(1, 2000))
    with pytest.raises(StreamfilterError, match="offers no prior"):
        started_from_the_fit("osv", trades(2))


def test_collinear_covariates_are_named_and_have_no_maximum_likelihood(fit):
    named = "collinear covariates: activity.active[1], activity.active[2], activity.active[1:2]"
    assert named in refusal(fit("--method", "mle", "--out", "fit.json", model="twins"))
    ran = fit("--out", "fit.json", "--quiet", model="twins")
    assert named in ran.err
    assert written(ran)["parameters"]["activity.active[1:2]"]["sd"] == pytest.approx(2.5 / 3**0.5, rel=0.1)


def test_a_perfect_predictor_has_no_maximum_likelihood(fit):
    active = np.random.default_rng(1).random(600) < 0.5
    from_changes(active * np.where(np.cumsum(active) % 2, 1, -1)).write_csv("day.csv")
    assert "direction has no clear peak" in refusal(fit("--method", "mle", "--out", "fit.json"))


@pytest.mark.parametrize(
    ("model", "changes", "words"),
    [
        ("ad", [0] * 200, "the answer of activity is never yes"),
        ("ad", [0] * 190 + [1, -1] * 5, "too little data for direction: 10 observations"),
        ("osv", [0, 0, 1] * 70, "no trade has a change of -1"),
        ("fm", [0] * 300, "the price never moves"),
    ],
)
def test_what_only_the_prior_decides_is_said(fit, model, changes, words):
    from_changes(changes).write_csv("day.csv")
    ran = fit("--out", "fit.json", "--iterations", 200, model=model)
    assert words in ran.err
    assert all(math.isfinite(each["sd"]) for each in written(ran)["parameters"].values())


def test_fms_marginals_have_the_means_and_the_evidence_of_its_stream(fit):
    (ticks := trades(model="fm")).write_csv("day.csv")
    result = written(fit("--out", "fit.json", "--report", "fit.html", model="fm"))
    # The default 64 cells give a mean to about 0.08 sd, and these to 0.02.
    engine = Engine(load_settings("settings.toml", models={"fm": {"cells": 2048}}))
    engine.process(ticks)
    streamed = engine.summary()["symbols"]["SIM"]["models"]["fm"]
    assert result["log_evidence"] == pytest.approx(streamed["log_evidence"], abs=1)
    for name, each in result["parameters"].items():
        mean = np.dot(each["values"], each["probabilities"])
        assert mean == pytest.approx(streamed["parameters"][name]["mean"], abs=0.05 * each["sd"])


def test_a_lattice_that_misses_the_posterior_is_not_trusted(fit):
    trades(model="fm").write_csv("day.csv")
    Path("settings.toml").write_text(
        SETTINGS + "fixed = {mu = 0, tau = 0, rho = 0.1}\nlattice.sigma = [0.1, 0.2, 0.3]"
    )
    ran = fit("--out", "fit.json", model="fm")
    assert "sigma reaches the edge" in ran.err
    assert written(ran)["prior"] == {}


@pytest.mark.parametrize(
    ("model", "arguments", "words"),
    [
        ("add", [], "did you mean 'ad'"),
        ("ad", ["--method", "gibbs"], "choose from marginal, mle, am, ibis"),
        ("ad", ["--limit", 20], "too little data: 19 trades"),
        ("ad", ["--chains", 1], "chains must be a whole number from 2"),
        ("ad", ["--iterations", 10**12], "iterations must be"),
        ("ad", ["--method", "mle", "--draws", "x.nc"], "makes no draws"),
        ("ad", ["--volatility", "v.csv"], "osv or osvt"),
        ("ad", ["--report", "day.csv"], "being read"),
        ("ad", ["--report", "fit.json"], "is also --out"),
    ],
)
def test_a_bad_request_is_one_line_and_writes_nothing(fit, model, arguments, words):
    before = Path("day.csv").read_bytes()
    assert words in refusal(fit("--out", "fit.json", *arguments, model=model))
    assert Path("day.csv").read_bytes() == before


def test_a_feed_without_a_named_field_is_told_which(fit):
    trades().drop("size").write_csv("day.csv")
    Path("settings.toml").write_text(SETTINGS.replace('["sign[1]"]', '["log_size[1]"]'))
    assert "it needs size" in refusal(fit("--out", "fit.json"))


def test_more_trades_than_memory_holds_are_refused(fit, monkeypatch):
    monkeypatch.setattr(fitting, "MAX_TRADES", 1000)
    assert "at most 1,000 trades" in refusal(fit("--out", "fit.json"))
