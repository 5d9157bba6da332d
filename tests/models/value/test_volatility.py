"""The integrated variance and the volatility forecasts."""

import numpy as np
import pytest

from streamfilter import Engine, load_settings
from streamfilter.engine.simulation import OPENING_TIME
from tests.support import market_scores as scores
from tests.support.markets import MARKETS, event_time, trade
from tests.support.streams import part

BURST = slice(9000, 9900)  # seconds after the opening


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


def test_a_horizon_far_shorter_than_the_waits_is_not_taken_for_calm():
    ticks, waits = walk(4000, 5, 0), np.random.default_rng(2).exponential(300, 4000)
    found = scores.estimates(
        ticks | {"ts": OPENING_TIME + np.cumsum(waits * 1e9).astype(int)}, horizons=[1, 10]
    )
    for horizon in (1, 10):
        forecast = np.median(found[f"volatility[{horizon}]"][2000:])
        assert forecast == pytest.approx(0.05 * (horizon / 300) ** 0.5, rel=0.15)


@pytest.mark.parametrize("name", MARKETS)
def test_it_beats_an_ewma_and_agrees_with_the_realised_kernel(name):
    market = MARKETS[name]
    ticks = trade(market, seed=1)
    found = scores.estimates(ticks)
    assert 0.75 < scores.against_the_kernel(ticks, found) < 1.35
    for horizon in (60, 300):
        # Nothing foretells the jump, and its one loss would outweigh all the others.
        assert scores.against_the_ewma(ticks, found, horizon, event_time(market) if market.jump else None) < 1


def with_jumps(rows, cents):
    """Return the forecast variance over a minute, in cents squared, of a walk whose own is 240."""
    ticks, jumps = walk(60_000, 2, 0), np.zeros(60_000)
    jumps[rows] = cents
    found = scores.estimates(ticks | {"price": (ticks["price"] + np.cumsum(jumps) / 100).round(2)})
    return (100 * found["volatility[60]"]) ** 2


def test_jumps_that_recur_are_allowed_for():
    rows = np.arange(0, 60_000, 4000) + np.random.default_rng(2).integers(4000, size=15)
    forecasts = with_jumps(rows, 220 * (-1) ** np.arange(15))[40_000:]
    # They add three times the walk's variance. The prior of a session's length still holds back a third.
    assert 0.6 < np.median(forecasts) / (240 + 60 * 220**2 / 4000) < 1.1


def test_one_jump_is_not_expected_to_recur():
    assert np.median(with_jumps(10_000, 2000)[30_000:]) == pytest.approx(240, rel=0.3)


def rises_before_the_burst(bursts):
    """Return each day's factor on the forecast as its horizon reaches a burst of so many times the sd."""
    seconds = np.arange(BURST.start - 3600, BURST.stop + 1800, 2)
    scales = np.where((seconds >= BURST.start) & (seconds < BURST.stop), np.array(bursts)[:, None], 1)
    cents = np.cumsum(np.random.default_rng(1).normal(0, 3 * scales))
    ts = OPENING_TIME + (86_400 * np.arange(len(bursts))[:, None] + seconds).ravel() * 10**9
    found = scores.estimates({"symbol": "X", "ts": ts, "price": 500 + np.rint(cents) / 100})
    forecasts, reaching = (
        found["volatility[60]"].reshape(scales.shape),
        seconds.searchsorted(BURST.start - 30),
    )
    # Only earlier days can tell of the burst. One trade moves a forecast by some 2%.
    return forecasts[:, reaching] / forecasts[:, reaching - 1]


def test_the_time_of_day_is_learned():
    rises = rises_before_the_burst([4] * 10)
    assert rises[0] < 1.15 < rises[-4:].min()


def test_one_days_news_is_not_taken_for_a_pattern():
    assert rises_before_the_burst([10, 1, 1, 1, 10, 1]).max() < 1.15


def test_a_daily_calm_is_learned_and_one_ordinary_day_ends_it():
    *_, calm, after = rises_before_the_burst([0.02] * 10 + [1, 1])
    assert calm < 0.85 < after


def test_a_market_that_sleeps_after_its_close_is_told_from_one_that_moves_on():
    """In both, a trade comes every two seconds for an hour, and then every five minutes for three hours."""
    seconds = np.r_[0:3600:2, 3600:14_400:300]
    ts = OPENING_TIME + (86_400 * np.arange(8)[:, None] + seconds).ravel() * 10**9
    draws, forecasts = np.random.default_rng(1).normal(size=(8, len(seconds))), []
    for step in (0, 15):
        cents = np.cumsum(draws * np.where(seconds < 3600, 3, step))
        found = scores.estimates({"symbol": "X", "ts": ts, "price": 500 + np.rint(cents) / 100})
        forecasts.append(100 * np.median(found["volatility[60]"][-20:]))
        # Either way, the next day opens as a busy one.
        assert 100 * found["volatility[60]"][-len(seconds)] > 0.5 * 3 * 30**0.5
    asleep, moving = forecasts
    assert asleep < 0.2 * moving
    assert moving == pytest.approx(15 * (60 / 300) ** 0.5, rel=0.5)  # a few hundred trades inform it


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
