"""Awkward trades, bad settings, and results that must not depend on batches."""

import math

import numpy as np
import polars as pl
import pytest

from streamfilter import Engine, StreamfilterError, load_settings, simulate
from tests.support.fm_runs import run, settings_of, ticks_of

COUNT = 400
EVERYTHING = {
    "process": "lsde",
    "clustering": [2, 4],
    "volatility_states": 2,
    "intensity": "value",
    "history": 30,
}
OWN = {"trade_clock": False, "fixed": {"mu": 0}, "lattice": {"sigma": [0, 0.004, 1], "rho": [0, 0.2, 0.99]}}
TABLES = [
    pytest.param({}, id="default"),
    pytest.param(EVERYTHING, id="everything", marks=pytest.mark.long),
    pytest.param(OWN, id="own lattice"),
    pytest.param({"value_nodes": 16}, id="few nodes"),
]
STREAMS = {
    "a price that never moves": lambda _: ticks_of(np.full(COUNT, 5000)),
    "one timestamp": lambda g: ticks_of(5000 + g.integers(-2, 3, COUNT).cumsum(), 0.0),
    "a price of one tick": lambda g: ticks_of(g.integers(1, 3, COUNT)),
    "leaps of a billion ticks": lambda g: ticks_of(g.integers(1, 10**9, COUNT)),
    "a storm after a calm": lambda g: ticks_of(
        5000 + g.integers(-900, 900, COUNT) * (np.arange(COUNT) > 300)
    ),
    "wild waits": lambda g: ticks_of(5000 + g.integers(-2, 3, COUNT), g.choice([0, 1e-9, 3500, 4000], COUNT)),
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("make", STREAMS.values(), ids=STREAMS)
def test_degenerate_trades_leave_every_number_finite(table, make):
    ours = run(table, make(np.random.default_rng(1)))
    assert all(np.isfinite(column).all() for column in ours.columns.values())
    assert ours.forecasts.min() > 0
    assert all(math.isfinite(each.mean + each.sd) for each in ours.model.parameters().values())
    assert ours.model.posterior().gaussian is not None


def test_it_learns_that_a_price_never_moves():
    assert run({}, ticks_of(np.full(1200, 5000))).forecasts[-1, 3] > 0.99


@pytest.mark.parametrize("size", [8, 40, 1682, 10**7])
def test_a_jump_costs_evidence_once_and_the_value_follows(size):
    ticks = simulate(settings_of({}), "fm", 3000).ticks
    smooth = run({}, ticks)
    ticks["price"][2000:] += size * 0.01
    jumped = run({}, ticks)
    gap = jumped.columns["state.value.mean"] - smooth.columns["state.value.mean"]
    assert gap[2010:] == pytest.approx(size * 0.01, abs=0.005)
    cost = smooth.columns["log_evidence"][-1] - jumped.columns["log_evidence"][-1]
    assert cost == pytest.approx(-math.log(1e-6 / size**2), abs=4)


def test_a_new_session_restarts_the_value_and_costs_nothing():
    levels, waits = np.repeat([5000, 7000], 200), np.where(np.arange(400) == 200, 50_000, 1.0)
    ours = run({}, ticks_of(levels, waits))
    assert ours.log_predictive[199] == 0
    assert ours.columns["state.value.mean"][200] == pytest.approx(70, abs=0.005)
    assert ours.model.health().recoveries == 0


def test_a_new_tick_size_keeps_the_volatility_and_learns_the_noise_again():
    table = {"trade_clock": False}
    before = simulate(settings_of(table, tick_size=0.05), "fm", 3000, parameters={"sigma": 0.02, "rho": 0.1})
    truth, end = {"sigma": 0.02, "rho": 0.6}, before.ticks["ts"][-1] + 10**9
    after = simulate(
        settings_of(table), "fm", 3000, parameters=truth, price=before.ticks["price"][-1], start=end
    )
    ticks = {
        name: np.concatenate([before.ticks[name], after.ticks[name]]) for name in ("symbol", "ts", "price")
    }
    ours = run(table, ticks | {"tick_size": np.repeat([0.05, 0.01], 3000)}, tick_size=None)
    assert ours.columns["state.volatility.mean"][3001] == pytest.approx(0.02, rel=0.3)
    for name, value in truth.items():
        assert abs(ours.model.parameters()[name].mean - value) < 4 * ours.model.parameters()[name].sd


@pytest.mark.parametrize("table", TABLES)
def test_batches_and_snapshots_change_no_bit(table):
    settings, generator = settings_of(table, memory=300), np.random.default_rng(1)
    ticks = simulate(settings, "fm", 600).ticks
    ticks["price"][450:] += 0.12
    whole, engine, pieces, start = Engine(settings).process(ticks).json_lines(), Engine(settings), [], 0
    while start < 600:
        stop = start + generator.choice([1, 1, 2, 40])
        pieces.append(engine.process({name: each[start:stop] for name, each in ticks.items()}).json_lines())
        snapshot, engine, start = engine.snapshot("SIM"), Engine(settings), stop
        engine.restore(snapshot)
    assert b"".join(pieces) == whole


def test_no_bayes_factor_crosses_from_prices_to_times():
    settings = load_settings(
        models={"a": {"kind": "fm"}, "b": {"kind": "fm", "intensity": "constant"}}, tick_size=1
    )
    assert not Engine(settings).process(ticks_of([5, 6], tick_size=1)).estimates()[-1].log_bayes_factors


def test_the_stated_size_is_that_of_the_arrays():
    ours = run({}, ticks_of([5000]))
    stated, relay = settings_of({}).models["fm"].state_bytes((1, 2, 3)), ours.model._corrector._relay
    filters = ours.model._live, relay.present._filter, relay.next._filter
    arrays = {id(array): array.nbytes for each in filters for array in each.arrays}
    assert sum(arrays.values()) < stated < 430_000


def test_a_burst_after_a_silent_opening_does_not_blow_the_volatility_up():
    """Nothing is known of σ until steps of three ticks come 10 ms apart, which is 0.3 a root second."""
    generator, table = np.random.default_rng(1), {"fixed": {"mu": 0, "tau": 0, "rho": 0.01}}
    steps = np.concatenate([np.zeros(200), np.rint(3 * generator.standard_normal(100))])
    ours = run(table, ticks_of(5000 + steps.cumsum(), np.repeat([0.0, 0.01], [200, 100])))
    assert ours.columns["state.volatility.mean"].max() < 10 * 0.3
    assert ours.columns["state.volatility.mean"][-1] == pytest.approx(0.3, rel=0.3)


def test_the_forecast_follows_a_change_of_pace_that_the_parameters_do_not():
    moves = np.random.default_rng(1).random(1500) < 0.5
    table = {"fixed": {"mu": 0, "sigma": 0, "tau": 0.001, "rho": 0.05}}
    forecasts = run(table, ticks_of(5000 + moves.cumsum() % 2)).forecasts
    assert forecasts[-300:, 3].mean() == pytest.approx(0.5, abs=0.08)


def test_the_published_volatility_includes_the_trades_own_steps():
    ours = run(
        {"fixed": {"mu": 0, "sigma": 0.003, "tau": 0.002, "rho": 0}}, ticks_of(np.full(2000, 5000), 0.25)
    )
    assert ours.columns["state.volatility.mean"][-1] == pytest.approx(
        math.sqrt(0.003**2 + 4 * 0.002**2), rel=1e-3
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"fixed": {"sigm": 1}}, "sigma"),
        ({"fixed": {"rho": 1}}, "between 0 and"),
        ({"fixed": {"mu": math.nan}}, "between"),
        ({"lattice": {"sigma": [1]}}, "lacks mu, tau, rho"),
        ({"lattice": {"sigma": []}}, "between"),
        ({"clustering": [2, 5]}, "multiple"),
        ({"clustering": [2, 4], "fixed": {"alpha": 0.6, "beta": 0.6}}, "sum"),
        ({"value_step": 0.3}, "power of two"),
        ({"intensity": "volatility"}, "volatility_states"),
        ({"process": "lsde", "cells": 64}, "at least 128"),
        (
            {
                "lattice": {
                    name: np.linspace(0.1, 0.9, 200).tolist() for name in ("mu", "sigma", "tau", "rho")
                }
            },
            "MB",
        ),
        ({"prior": {"*": {"names": ["phi"], "mean": [0], "covariance": [[1]]}}}, "'phi' is not learned"),
    ],
)
def test_bad_settings_are_refused_with_their_cause(table, message):
    with pytest.raises(StreamfilterError, match=message):
        settings_of(table)


@pytest.mark.parametrize(
    "name", ["ibm-1990", "ibm-1999", "ba-2008", "es-2013", "amzn-2012", "btc-2020", "binance"]
)
def test_real_trades_are_tracked_and_forecast_better_than_by_guessing(sample_data, name):
    if name == "binance":
        raw = pl.read_csv(sample_data / "raw/BTCUSDT-aggTrades-2026-01-01.csv", has_header=False)
        ticks = raw.select(symbol=pl.lit("BTC"), ts=pl.nth(5) * 1000, price=pl.nth(1))
    else:
        ticks = pl.read_csv(sample_data / f"clean/{name}.csv.gz", n_rows=5000)
    ours = run({}, ticks, tick_size=None, memory=50_000)
    prices, values = ticks["price"].to_numpy()[-4000:], ours.columns["state.value.mean"][-4000:]
    assert np.abs(values - prices).mean() < np.abs(prices[20:] - prices[:-20]).mean()
    assert ours.columns["log_score"][-1] - ours.columns["log_score"][-4001] > -4000 * math.log(7)
    assert min(each.sd for each in ours.model.parameters().values()) > 0
