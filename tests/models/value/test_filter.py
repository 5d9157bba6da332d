"""The value model's likelihood, and the value that it publishes."""

import math

import numpy as np
import pytest

from streamfilter import Engine, load_settings, simulate
from tests.support import market_scores as scores
from tests.support.markets import MARKETS, Market, event_time, trade
from tests.support.oracles.value import static_posterior
from tests.support.streams import part

STATIC = load_settings(models={"value": {}}, memory=math.inf, tick_size=0.01, spike_filter=False)


def summary(engine):
    return next(iter(engine.summary()["symbols"].values()))["models"]["value"]


def test_with_an_infinite_memory_it_is_the_static_posterior():
    ticks = simulate(STATIC, "value", 400, parameters={"impact": 0.5, "half_spread": 0.45}).ticks
    engine = Engine(STATIC)
    engine.process(ticks)
    evidence, means = static_posterior(np.rint(np.diff(ticks["price"]) * 100), np.diff(ticks["ts"]) / 1e9)
    found = summary(engine)
    # The weights' logs are taken in single precision.
    assert found["log_evidence"] == pytest.approx(evidence, abs=1e-3)
    assert {name: found["parameters"][name]["mean"] for name in means} == pytest.approx(means, abs=1e-4)
    assert found["log_evidence_error"] == 0


def test_the_chances_of_all_next_prices_sum_to_one():
    ticks, engine = simulate(STATIC, "value", 200).ticks, Engine(STATIC)
    engine.process(ticks)
    snapshot, before, total = engine.snapshot("SIM"), summary(engine)["log_evidence"], 0.0
    for change in range(-60, 61):
        engine.restore(snapshot)
        engine.process(
            {"symbol": "SIM", "ts": ticks["ts"][-1:] + 10**9, "price": ticks["price"][-1:] + change / 100}
        )
        total += math.exp(summary(engine)["log_evidence"] - before)
    assert total == pytest.approx(1, abs=1e-5)


def test_neither_the_seed_nor_the_quotes_change_the_evidence():
    ticks = part(trade(Market(days=1)), 0, 2000)
    plain, quoted = scores.estimates(ticks), scores.estimates(ticks, quoted=True, seed=2)
    np.testing.assert_array_equal(plain["value.log_evidence"], quoted["value.log_evidence"])


@pytest.mark.parametrize("name", MARKETS)
def test_without_quotes_the_value_finds_the_mid(name):
    ticks = trade(MARKETS[name], seed=1)
    error, covered = scores.against_the_mid(ticks, scores.estimates(ticks))
    assert error < 0.8
    assert 0.85 < covered < 0.98


@pytest.mark.parametrize("name", ["jump", "halt"])
def test_the_value_follows_a_jump_at_once(name):
    ticks = trade(MARKETS[name], seed=1)
    errors = scores.estimates(ticks)["value.mean"] - (ticks["bid"] + ticks["ask"]) / 2
    first = np.searchsorted(ticks["ts"], event_time(MARKETS[name]))
    assert np.abs(errors[first : first + 20]).max() < 2 * (ticks["ask"] - ticks["bid"]).max()


def test_with_quotes_and_sizes_it_learns_what_they_say_of_the_later_mid():
    ticks = trade(MARKETS["one tick, whole seconds"], seed=1)
    over_mid, over_weighted = scores.against_the_later_mid(ticks, scores.estimates(ticks, quoted=True))
    # With these sizes the weighted mid is about the best forecast. Ours must gain nearly as much.
    assert 1 - over_mid > 0.9 * (1 - over_mid / over_weighted) > 0


@pytest.mark.parametrize(("bid", "ask"), [(np.nan, 50.0), (50.02, 49.98), (0.01, 50.0), (50.0, 1e5)])
def test_quotes_that_are_absent_crossed_or_absurd_are_passed_over(bid, ask):
    ticks = part(trade(Market(days=1)), 0, 500)
    ticks |= {"bid": np.full(500, bid), "ask": np.full(500, ask)}
    np.testing.assert_array_equal(
        *(scores.estimates(ticks, quoted)["value.mean"] for quoted in (True, False))
    )


@pytest.mark.parametrize("fault", ["frozen", "late"])
def test_quotes_that_the_trades_have_left_are_passed_over_until_they_catch_up(fault):
    ticks, rows = part(trade(Market(days=1)), 0, 3000), np.arange(3000)
    mid = (ticks["bid"] + ticks["ask"]) / 2
    shown = np.where(
        rows < 2500, np.minimum(rows, 1000) if fault == "frozen" else np.maximum(rows - 500, 0), rows
    )
    found = scores.estimates(ticks | {name: ticks[name][shown] for name in scores.QUOTES}, quoted=True)
    ours, theirs = ((each - mid)[1000:2500] for each in (found["value.mean"], mid[shown]))
    assert ours @ ours < 0.1 * (theirs @ theirs)
    assert np.all(found["value.mean"][2520:] != scores.estimates(ticks)["value.mean"][2520:])
