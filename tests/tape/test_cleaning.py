import numpy as np
import pandas as pd
import polars as pl
import pytest

from streamfilter import Engine, Tick, load_settings
from streamfilter.tape.cleaning import LATE_RUN, REMEMBERED_IDS
from tests.support.streams import START, columns, light_settings, part, random_walk, run

YEAR = 365 * 86_400


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        *(({"price": price}, "bad_price") for price in (0, -1.0, "", "abc", "nan", "inf", 1e300, "1_0")),
        *(({"ts": ts}, "bad_time") for ts in (-5, 2**63, 10**30, "yesterday", "2024-01-02T09:30:00")),
        *(({"size": size}, "bad_size") for size in (-1.0, "many")),
        *(({"tick_size": size}, "bad_tick_size") for size in (0.0, -0.01, 1e-30, 5000.0, "x")),
        ({"bid": "n/a"}, "bad_quote"),
        *(({"correction": code}, "correction") for code in (7, 8, 10, 12, -3, 10**30)),
        *(({"condition": condition}, "condition") for condition in ("@  Z", "4 I", "m")),
        *(({"symbol": symbol}, "bad_symbol") for symbol in ("", " ", "A" * 129, "A\nB", "\x1b[2J")),
    ],
)
def test_an_impossible_tick_is_rejected_and_changes_nothing(fields, reason):
    good = [Tick("X", START + index * 10**9, price) for index, price in enumerate(random_walk(200).tolist())]
    bad = Tick(**{"symbol": "X", "ts": good[120].ts, "price": 100.0} | fields)
    engine = Engine(light_settings())
    result = engine.process([*good[:120], bad, *good[120:]])
    assert [(each.position, each.reason) for each in result.rejects] == [(120, reason)]
    assert result.json_lines() == Engine(light_settings()).process(good).json_lines()
    summary = engine.summary()
    assert (summary["read"], summary["accepted"], summary["rejected"]) == (201, 200, {reason: 1})


def test_a_symbol_whose_only_tick_is_rejected_takes_no_room():
    engine = Engine(light_settings())
    engine.process([Tick("X", START, 0.0)])
    assert engine.symbols == []


def test_ordinary_conditions_and_corrected_trades_count():
    ticks = [
        Tick("X", START, 10.0, condition=each, correction=code)
        for each in ("@FTI", "O", "6")
        for code in (0, 1)
    ]
    assert run(ticks)[1] == {}


def test_trades_that_share_a_time_and_a_price_all_count():
    estimates, rejects = run(columns(np.full(50, 10.0), np.zeros(50)), tick_size=0.01)
    assert (len(estimates), rejects) == (50, {})


@pytest.mark.parametrize("factor", [0.9, 0.95, 1.05, 1.1, 100.0])
def test_a_lone_spike_is_rejected_and_leaves_no_trace(factor):
    prices = random_walk(300)
    seconds = np.insert(np.arange(300.0), 200, 199.5)
    estimates, rejects = run(columns(np.insert(prices, 200, round(prices[199] * factor, 2)), seconds))
    assert rejects == {200: "spike"}
    assert estimates == run(columns(prices))[0]


def test_two_spikes_in_opposite_directions_do_not_confirm_each_other():
    prices = random_walk(300)
    prices[200:202] = 108.0, 92.0
    assert run(columns(prices))[1] == {200: "spike", 201: "spike"}


def test_a_real_jump_is_accepted_once_the_next_trade_confirms_it():
    prices = random_walk(300)
    prices[200:] = np.round(prices[200:] + 8, 2)
    estimates, rejects = run(columns(prices))
    assert rejects == {200: "spike"}
    assert estimates[200]["outcome"] == 3
    assert run(columns(prices), spike_filter=False)[1] == {}


def test_a_penny_stocks_single_ticks_are_not_spikes():
    assert run(columns(np.tile([0.10, 0.11], 100)), tick_size=0.01)[1] == {}


def test_an_overnight_gap_is_not_a_spike():
    estimates, rejects = run(columns([100.0, 100.01, 80.0, 80.01], [0, 1, 70_000, 70_001]), tick_size=0.01)
    assert rejects == {}
    assert [each["outcome"] for each in estimates] == [None, 1, None, 1]


@pytest.mark.parametrize("place", [0, 1, 100])
@pytest.mark.parametrize("error", [600, 30 * YEAR, -600, -30 * YEAR])
def test_one_stray_time_does_not_make_later_trades_late(place, error):
    seconds = np.arange(200.0)
    seconds[place] += error
    estimates, rejects = run(columns(random_walk(200), seconds), tick_size=0.01)
    assert set(rejects) <= {place}
    assert all(each["outcome"] is not None for each in estimates[place + 2 :])


def test_a_slightly_late_trade_counts_and_a_very_late_one_does_not():
    assert run(columns(np.full(5, 10.0), [1000, 1001, 990, 1002, 500]))[1] == {4: "late"}


def test_a_burst_of_future_times_does_not_silence_a_symbol_for_ever():
    seconds = np.arange(200.0)
    seconds[50:55] += YEAR
    assert set(run(columns(random_walk(200), seconds))[1]) == set(range(55, 54 + LATE_RUN))


@pytest.mark.parametrize("spell", [int, str, "trade-{}".format])
def test_a_repeated_id_counts_once_even_across_a_restart(spell):
    ids = [spell(each) for each in (*range(100), 99, 3, 100)]
    ticks, engine = columns(random_walk(103), id=np.array(ids, dtype=object)), Engine(light_settings())
    engine.process(part(ticks, 0, 100))
    restarted = Engine(light_settings())
    restarted.restore(engine.snapshot("X"))
    assert [(each.position, each.reason) for each in restarted.process(part(ticks, 100)).rejects] == [
        (0, "duplicate"),
        (1, "duplicate"),
    ]


def test_ids_are_remembered_in_bounded_memory_and_may_restart_with_the_session():
    count = REMEMBERED_IDS + 10
    ids, seconds = [*range(count), 0, count - 1, 20, 21], [*range(count + 2), 10**6, 10**6 + 1]
    assert run(columns(np.full(count + 4, 10.0), seconds, id=np.array(ids)))[1] == {count + 1: "duplicate"}


def test_a_named_covariate_that_the_feed_lacks_is_an_error_that_says_so():
    settings = load_settings(tick_size=0.01, models={"op": {"covariates": ["spread[1]"]}})
    (reject,) = Engine(settings).process(columns([10.0])).rejects
    assert reject.reason == "missing_field"
    assert "ask, bid" in reject.detail


def test_a_size_that_is_zero_or_missing_now_and_then_is_no_error():
    sizes = np.resize([100, 0, np.nan, 0.001], 200)
    result = Engine(load_settings(models={"op": {"covariates": ["log_size[0]"]}})).process(
        columns(random_walk(200), size=sizes)
    )
    assert (result.rejects, result.faults) == ([], [])


def test_a_stray_time_does_not_erase_the_ids():
    ids, seconds = [*range(30), 99, *range(30)], [*range(30), YEAR, *range(30)]
    rejects = run(columns(np.full(61, 10.0), seconds, id=np.array(ids)))[1]
    assert rejects == dict.fromkeys(range(31, 61), "duplicate")


def test_large_ids_stay_apart_when_one_is_missing():
    ids = [None, None, *range(2**60, 2**60 + 48)]
    for column in (pl.Series(ids), pd.Series(ids, dtype="Int64")):
        assert run(columns(np.full(50, 10.0), id=column))[1] == {}


def test_a_spike_that_is_sent_twice_does_not_confirm_itself():
    prices, ids = random_walk(100), np.arange(100)
    prices[50:52], ids[51] = 108.0, 50
    assert run(columns(prices, id=ids))[1] == {50: "spike", 51: "spike"}


def test_an_absurd_opening_print_is_a_spike():
    estimates, rejects = run(columns([100.0, 0.01, 101.0], [0, 70_000, 70_001]), tick_size=0.01)
    assert (rejects, estimates[-1]["outcome"]) == ({1: "spike"}, None)


def test_a_penny_stock_is_spared_before_its_tick_size_is_known():
    assert run(columns(np.tile([0.20, 0.21], 100)))[1] == {}


def test_a_few_future_times_in_a_row_cost_no_later_trade():
    seconds = np.arange(200.0)
    seconds[50:53] += YEAR
    assert run(columns(random_walk(200), seconds))[1] == {}


@pytest.mark.parametrize("unit", [10**3, 10**6, 10**9])
def test_a_feed_in_another_unit_of_time_is_not_taken_for_1970(unit):
    assert run([Tick("X", START // unit + index, 10.0) for index in range(3)])[1] == dict.fromkeys(
        range(3), "bad_time"
    )
