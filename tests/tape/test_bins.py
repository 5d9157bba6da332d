"""Edges that are scaled to the instrument."""

import itertools

import numpy as np
import pytest

from replay.running.cautions import cautions
from replay.running.columns import expected_columns
from streamfilter import Engine, StreamfilterError, load_settings
from streamfilter.calibration import fit
from tests.support.contract import check_estimates
from tests.support.streams import columns, messages, part

MOVES = np.rint(40 * np.random.default_rng(0).standard_t(4, 1500))
TICKS = columns((1_000_000 + np.cumsum(MOVES)) / 100)


def engine(bins="auto", **settings):
    return Engine(load_settings(models={"value": {}}, bins=bins, **settings))


def test_the_end_bins_hold_little_of_the_squared_change_and_each_message_states_them():
    lines = engine().process(TICKS).json_lines()
    check_estimates(lines)
    stated = [each["bins"] for each in messages(lines)]
    assert stated[:200] == [None] * 200
    assert stated[210:] == [stated[-1]] * 1290
    assert np.sum(MOVES[np.abs(MOVES) >= stated[-1][-1]] ** 2) < 0.25 * np.sum(MOVES**2)
    assert np.mean(np.abs(MOVES) < stated[-1][1]) < 0.3


@pytest.mark.parametrize("settings", [{}, {"tick_size": 0.01}])
def test_batches_and_snapshots_change_nothing(settings):
    running, lines = engine(**settings), []
    for start, stop in itertools.pairwise([0, 1, 90, *range(195, 210), 700, 1500]):
        lines.append(running.process(part(TICKS, start, stop)).json_lines())
        snapshot, running = running.snapshot("X"), engine(**settings)
        assert running.restore(snapshot).started_afresh == []
    assert b"".join(lines) == engine(**settings).process(TICKS).json_lines()


def test_a_price_that_seldom_moves_waits_no_longer_than_a_thousand_trades():
    estimates = engine(tick_size=0.01).process(columns(np.full(1002, 50.0))).estimates()
    assert [each.bins for each in estimates[999:1001]] == [None, [1, 2, 3, 4, 5, 6, 8]]


def test_a_running_symbol_goes_over_to_scaled_edges_at_once():
    before, after = engine([1, 2, 3]), engine()
    before.process(part(TICKS, 0, 1000))
    assert after.restore(before.snapshot("X")).started_afresh == ["value"]
    assert 20 < after.process(part(TICKS, 1000, 1001)).estimates()[0].bins[3] < 120


def test_files_have_a_column_for_each_edge():
    running = engine()
    assert expected_columns(running.settings) == list(running.process(TICKS).runs[-1].columns())
    assert "bins[7]" in expected_columns(running.settings)


def test_replay_suggests_them_only_where_they_would_help():
    def advice(running, ticks):
        running.process(ticks)
        return list(cautions(running.summary()["symbols"]))

    assert 'set bins = "auto"' in advice(engine([1, 2, 3]), TICKS)[0]
    assert (
        advice(engine(), TICKS)
        == advice(engine([1, 2, 3]), columns(50 + np.cumsum(np.sign(MOVES)) / 100))
        == []
    )


def test_they_can_be_chosen_in_the_environment(monkeypatch):
    monkeypatch.setenv("STREAMFILTER_BINS", "auto")
    monkeypatch.setenv("STREAMFILTER_HORIZONS", "5,900")
    settings = load_settings(models={"value": {}})
    assert (settings.bins, settings.horizons) == ("auto", (5, 900))


def test_a_fit_asks_for_stated_edges():
    with pytest.raises(StreamfilterError, match="state them"):
        fit(load_settings(models={"op": {}}, bins="auto"), "op", TICKS)
