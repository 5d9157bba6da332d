import numpy as np
import pytest

from streamfilter import Engine
from tests.support.streams import columns, light_settings, random_walk, run


def tick_sizes(prices, **more):
    return [each["tick_size"] for each in run(columns(prices, **more), spike_filter=False)[0]]


@pytest.mark.parametrize(
    ("tick_size", "start"),
    [
        *[(0.01, 3453.7), (1e-8, 0.00141342), (0.125, 105), (0.0625, 102.5), (0.25, 1640), (1 / 64, 110)],
        *[(0.05, 20), (0.2, 3800), (5.0, 38_000), (0.0001, 0.45), (0.00001, 1.08341), (0.1, 87_000)],
    ],
)
def test_the_tick_size_is_found_without_float_drift(tick_size, start):
    sizes = tick_sizes(random_walk(1500, tick_size, start))
    assert sizes[0] is None
    assert set(sizes[200:]) == {tick_size}


def test_prices_that_went_through_float32_or_four_decimals_keep_their_grid():
    assert tick_sizes(random_walk(500, 0.01, 345.7).astype(np.float32).astype(float))[-1] == 0.01
    assert tick_sizes(random_walk(500, 1 / 32, 110).round(4))[-1] == 1 / 32


@pytest.mark.parametrize(
    ("tick_size", "share", "step"), [(0.01, 0.45, 1e-4), (0.01, 0.2, 0.005), (0.25, 0.01, 1e-3)]
)
def test_prints_between_the_ticks_do_not_refine_the_grid(tick_size, share, step):
    generator = np.random.default_rng(3)
    offsets = step * generator.integers(1, round(tick_size / step), 4000) * (generator.random(4000) < share)
    assert set(tick_sizes((random_walk(4000, tick_size) + offsets).round(6))[300:]) == {tick_size}


@pytest.mark.parametrize("tick_size", [0.001, 0.005, 0.01, 0.05, 0.25])
@pytest.mark.parametrize("seed", range(3))
def test_midpoint_prints_do_not_make_the_tick_size_flicker(tick_size, seed):
    shares = np.full(4000, 0.04)
    shares[2000:2040] = 0.5
    midpoints = np.random.default_rng(seed + 10).random(4000) < shares
    prices = (random_walk(4000, tick_size, seed=seed) + midpoints * tick_size / 2).round(8)
    assert set(tick_sizes(prices)[300:]) == {tick_size}


def test_a_half_cent_tick_is_found_among_sub_penny_prints():
    generator = np.random.default_rng(5)
    offsets = 1e-4 * generator.integers(1, 50, 4000) * (generator.random(4000) < 0.2)
    assert set(tick_sizes((random_walk(4000, 0.005) + offsets).round(6))[500:]) == {0.005}


@pytest.mark.parametrize(("edge", "unit"), [(100, 0.01), (2000, 1), (5, 0.001)])
def test_each_price_band_has_its_own_tick_size(edge, unit):
    wave = np.rint(12 * np.sin(np.arange(1500) / 40)) + np.random.default_rng(6).integers(-1, 2, 1500)
    sizes = np.array(tick_sizes((edge + wave * np.where(wave < 0, 2, 5) * unit).round(8))[200:])
    assert set(sizes[wave[200:] < -2]) == {2 * unit}
    assert set(sizes[wave[200:] > 2]) == {5 * unit}
    assert set(sizes) == {2 * unit, 5 * unit}


def test_prints_that_update_the_last_price_are_not_dropped():
    ticks = columns([10.0] * 5, condition=["@", "@  L", "@  B", "@4 B", "@  W"])
    assert run(ticks)[1] == {3: "condition", 4: "condition"}


def test_clustering_on_even_eighths_does_not_coarsen_the_grid():
    eighths = np.rint(random_walk(6000, 1.0, 800))
    eighths += (eighths % 2) * (np.random.default_rng(4).random(6000) < 0.6)
    assert set(tick_sizes(eighths / 8)[500:]) == {0.125}


@pytest.mark.parametrize(("before", "after"), [(0.125, 0.0625), (0.0625, 0.01), (0.05, 0.01), (0.01, 0.05)])
def test_a_change_of_tick_size_is_followed(before, after):
    first = random_walk(1000, before)
    sizes = tick_sizes(np.append(first, random_walk(1000, after, round(first[-1]), seed=1)))
    assert set(sizes[200:1000]) == {before}
    assert set(sizes[1400:]) == {after}


def test_the_settings_outrank_a_stated_tick_size_which_outranks_inference():
    ticks = columns([10.0, 10.5, 11.0, 11.1], tick_size=[0.5, np.nan, 0.1, np.nan])
    estimates = run(ticks, spike_filter=False)[0]
    assert [(each["tick_size"], each["outcome"]) for each in estimates] == [
        (0.5, None),
        (0.5, 1),
        (0.1, 3),
        (0.1, 1),
    ]
    configured = run(ticks, spike_filter=False, symbols={"X": {"tick_size": 0.25}})[0]
    assert {each["tick_size"] for each in configured} == {0.25}


def test_a_price_half_way_between_ticks_goes_towards_the_level_before():
    prices = [10.00, 10.005, 9.995, 10.015, 10.005, 10.026, 10.025]
    assert [each["outcome"] for each in run(columns(prices), tick_size=0.01)[0]] == [None, 0, 0, 1, 0, 2, 0]


def test_outcomes_count_the_bin_edges_reached():
    prices = 100 + 0.01 * np.cumsum([0, 1, -4, 5, 19, -20, 90])
    outcomes = [each["outcome"] for each in run(columns(prices), tick_size=0.01, bins=[1, 5, 20])[0]]
    assert outcomes == [None, 1, -1, 2, 2, -3, 3]


def test_trades_seen_before_the_tick_size_is_known_still_count_as_evidence():
    ticks = columns(random_walk(400))
    inferred, given = run(ticks)[0], run(ticks, tick_size=0.01)[0]
    assert (inferred[0]["forecast"], inferred[0]["models"]) == (None, {})
    assert inferred[-1]["models"]["counted"]["log_evidence"] == given[-1]["models"]["counted"]["log_evidence"]
    assert next(each for each in inferred if each["forecast"])["log_score"] == 0


def test_a_price_that_never_moves_has_no_tick_size_and_no_error():
    engine = Engine(light_settings())
    assert len(engine.process(columns(np.full(3000, 10.0))).estimates()) == 3000
    assert engine.summary()["symbols"]["X"]["tick_size"] is None


@pytest.mark.parametrize(
    ("tick_size", "centre"), [(0.0001, 1.0), (0.00005, 1.1), (0.001, 5.0), (0.25, 5000.0)]
)
def test_a_market_that_hovers_round_one_round_price_keeps_its_grid(tick_size, centre):
    for seed in range(10):
        offsets = np.random.default_rng(seed).choice([-2, -1, 0, 1, 2], 600, p=[0.05, 0.15, 0.6, 0.15, 0.05])
        assert set(tick_sizes((centre + tick_size * offsets).round(8))[200:]) == {tick_size}
