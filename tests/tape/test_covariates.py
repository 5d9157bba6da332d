import numpy as np
import pandas as pd
import pytest

from streamfilter import load_settings, simulate
from streamfilter.engine.symbol import make_tape
from streamfilter.tape.covariates import Design
from streamfilter.tape.series import SERIES
from streamfilter.ticks import TickBatch
from tests.support.streams import columns, full_feed, light_settings


def read(ticks):
    batch = TickBatch.from_columns(ticks)
    (trades,) = make_tape(light_settings(tick_size=0.01)).read(batch.marks, batch.values).runs
    return trades


@pytest.fixture(scope="module")
def feed():
    ticks = full_feed(600)
    frame = pd.DataFrame(ticks)
    frame["session"] = (frame.ts.diff() > 3600e9).cumsum()
    frame["ticks"] = (frame.groupby("session").price.diff() / 0.01).round().fillna(0)
    frame["wait"] = (frame.groupby("session").ts.diff() / 1e9).fillna(0)
    return frame, read(ticks)


def lagged(frame, values, lag):
    return values.groupby(frame.session).shift(lag).fillna(0)


EXPECTED = {
    "active[2]": lambda f: lagged(f, f.ticks.ne(0) * 1, 2),
    "change[1]": lambda f: lagged(f, f.ticks.clip(-3, 3), 1),
    "active[1:5]": lambda f: sum(lagged(f, f.ticks.ne(0) * 1, lag) for lag in range(1, 6)),
    "log_duration[0]": lambda f: np.log1p(f.wait),
    "log_size[0]*sign[1]": lambda f: np.log(f["size"]) * lagged(f, np.sign(f.ticks), 1),
    "buy[1]": lambda f: f.side.eq("buy").shift(1, fill_value=False) * 1,
    "log_ask2_size[2]": lambda f: np.log(f.ask2_size).shift(2).fillna(0),
    "bid_gap[1]": lambda f: ((f.bid - f.bid2) / 0.01).shift(1).fillna(0),
    "to_ask[1]": lambda f: ((f.ask - f.price) / 0.01).shift(1).fillna(0),
    "imbalance[1]": lambda f: ((f.bid_size - f.ask_size) / (f.bid_size + f.ask_size)).shift(1).fillna(0),
    "log_size@move[1]": lambda f: np.log(f["size"]).where(f.ticks != 0).ffill().shift(1).fillna(0),
    "up@move[2]": lambda f: lagged(
        f,
        f.ticks[f.ticks != 0]
        .gt(0)
        .astype(float)
        .groupby(f.session)
        .shift(1)
        .reindex(f.index)
        .groupby(f.session)
        .ffill(),
        1,
    ),
    "stretch_medium[1]": lambda f: lagged(
        f,
        np.arcsinh(
            f.groupby("session").price.transform(lambda p: p - p.ewm(alpha=0.1, adjust=False).mean()) / 0.01
        ),
        1,
    ),
}


@pytest.mark.parametrize("covariate", EXPECTED)
def test_a_covariate_is_what_its_name_says(feed, covariate):
    frame, trades = feed
    explained = ~trades.opens_session
    found = Design([covariate]).observed(trades)[explained, 0]
    np.testing.assert_allclose(found, EXPECTED[covariate](frame)[explained], atol=1e-5, rtol=1e-6)


def test_a_forecast_sees_the_covariates_that_its_trade_will_have(feed):
    design = Design([f"{name}{time}[{lag}]" for name in SERIES for time in ("", "@move") for lag in (1, 16)])
    np.testing.assert_array_equal(design.upcoming(feed[1])[:-1, 0], design.observed(feed[1])[1:])


def test_the_scenarios_follow_the_recent_waits():
    generator = np.random.default_rng(5)
    waits = generator.exponential(3.0, 5000) * (generator.random(5000) < 0.6)
    trades = read(columns(np.full(5000, 10.0), waits.cumsum()))
    np.testing.assert_allclose(trades.next_wait_weights.sum(axis=1), 1)
    assert trades.next_wait_weights[500:, 0].mean() == pytest.approx(0.4, abs=0.03)
    quantiles = -3 * np.log(1 - np.array([0, 1, 3, 5]) / 6)
    np.testing.assert_allclose(trades.next_waits[500:].mean(axis=0), quantiles, rtol=0.15)
    scenarios = Design(["log_duration[0]"]).upcoming(trades)[:, :, 0]
    np.testing.assert_allclose(scenarios, np.log1p(trades.next_waits), rtol=1e-6)


@pytest.mark.parametrize(
    ("covariate", "complaint"),
    [
        ("active[0]", "look ahead"),
        ("sign[0]", "look ahead"),
        ("spread[0]", "look ahead"),
        ("log_size@move[0]", "look ahead"),
        ("log_size[0:2]", "range"),
        ("actve[1]", "'active'"),
        ("active", r"active\[1\]"),
        ("active[17]", "longest lag"),
        ("up[1]*up[2]*up[3]", "more than two"),
    ],
)
def test_a_covariate_that_cannot_be_had_is_refused(covariate, complaint):
    with pytest.raises(ValueError, match=complaint):
        Design([covariate])


def test_a_simulator_reads_the_same_covariates_as_the_engine():
    names = ["to_ask[1]", "up@move[2]", "log_duration[0]"]
    settings = load_settings(bins=[1], models={"ad": {"activity": {"covariates": names}}})
    # So steep that activity is the sign of the regression.
    slopes = dict(
        zip((f"activity.{name}" for name in ["intercept", *names]), [-400, 300, 200, 300], strict=True)
    )
    trades = read(simulate(settings, "ad", 500, parameters=slopes).ticks)
    logits = Design(names).observed(trades) @ [300, 200, 300] - 400
    clear = (np.abs(logits) > 20) & ~trades.opens_session
    assert 100 < (logits[clear] > 0).sum() < 400
    np.testing.assert_array_equal(trades.outcome[clear] != 0, logits[clear] > 0)
