"""The integrated variance and the volatility forecasts."""

import numpy as np
import pytest

from streamfilter import Engine, load_settings
from streamfilter.engine.simulation import OPENING_TIME
from tests.support import market_scores as scores
from tests.support.markets import BURST, MARKETS, Market, event_time, trade
from tests.support.streams import part


def walk(seconds, volatility, noise):
    """Return a trade a second of a Brownian value with independent noise, both in cents."""
    generator = np.random.default_rng(1)
    cents = np.cumsum(generator.normal(0, volatility, seconds)) + generator.normal(0, noise, seconds)
    return {
        "symbol": "X",
        "ts": OPENING_TIME + np.arange(seconds) * 10**9,
        "price": 500 + np.rint(cents) / 100,
    }


@pytest.mark.parametrize(("volatility", "noise"), [(0.3, 0.5), (1, 5), (40, 0)])
def test_a_known_variance_is_found_through_the_noise(volatility, noise):
    found = scores.estimates(walk(40_000, volatility, noise), horizons=[10, 600], tick_size=0.01)
    # With triangles of up to 50 trades, the estimate has an sd of some 4% and a bias of under 20%.
    assert found["integrated_variance"][-1] == pytest.approx(40_000 * (volatility / 100) ** 2, rel=0.25)
    for horizon in (10, 600):
        forecast = np.median(found[f"volatility[{horizon}]"][10_000:])
        assert forecast == pytest.approx(volatility / 100 * horizon**0.5, rel=0.15)


@pytest.mark.parametrize("name", MARKETS)
def test_it_beats_an_ewma_and_agrees_with_the_realised_kernel(name):
    market = MARKETS[name]
    ticks = trade(market, seed=1)
    found = scores.estimates(ticks)
    assert 0.75 < scores.against_the_kernel(ticks, found) < 1.35
    for horizon in (60, 300):
        # Nothing foretells the jump, and its one loss would outweigh all the others.
        assert scores.against_the_ewma(ticks, found, horizon, event_time(market) if market.jump else None) < 1


def test_the_time_of_day_is_learned():
    ticks = trade(Market(days=12, daily_burst=3), seed=1)
    forecasts = scores.estimates(ticks)["volatility[60]"]
    starts = np.searchsorted(ticks["ts"], OPENING_TIME + (86_400 * np.arange(12) + BURST.start) * 10**9)
    # One trade cannot show that the burst has begun. Only earlier days can.
    rise = forecasts[starts] / forecasts[starts - 1]
    assert rise[0] < 1.15 < rise[-4:].min()


def test_a_new_tick_size_leaves_the_units_alone():
    ticks = walk(8000, 10, 0)
    ticks["price"][4000:] = np.rint(ticks["price"][4000:] * 20) / 20
    found = scores.estimates(ticks | {"tick_size": np.repeat([0.01, 0.05], 4000)})
    assert np.median(found["volatility[60]"][4000:5000]) == pytest.approx(0.1 * 60**0.5, rel=0.15)
    assert np.ptp(found["integrated_variance"][4000:]) == pytest.approx(4000 * 0.1**2, rel=0.2)


def test_a_change_of_horizons_keeps_what_was_learned_of_those_that_remain():
    ticks, found = walk(3000, 1, 1), []
    for horizons in ([60, 300], [5, 300]):
        engine = Engine(load_settings(models={"value": {}}))
        engine.process(part(ticks, 0, 2000))
        snapshot, engine = (
            engine.snapshot("X"),
            Engine(load_settings(models={"value": {}}, horizons=horizons)),
        )
        assert engine.restore(snapshot).started_afresh == []
        found.append(engine.process(part(ticks, 2000, 3000)).estimates()[-1].volatility)
    assert list(found[1]) == ["5", "300"]
    assert found[0]["300"] == found[1]["300"]


def test_each_field_is_null_until_it_is_known():
    ticks = walk(100, 2, 0)
    first, *_, last = Engine(load_settings(models={"value": {}}, tick_size=0.01)).process(ticks).estimates()
    assert (first.value, first.volatility, first.integrated_variance) == (None, None, None)
    assert last.value == last.models["value"].state["value"]
    assert last.integrated_variance > 0
    assert 0 < last.volatility["60"] < last.volatility["300"]


def test_the_fields_are_null_if_no_model_gives_them():
    last = Engine(load_settings(models={"counts": {}})).process(walk(100, 2, 0)).estimates()[-1]
    assert last.forecast
    assert (last.value, last.volatility, last.integrated_variance) == (None, None, None)
