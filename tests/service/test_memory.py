"""Symbols that leave memory and come back, and quiet ones that are saved as journals."""

import json

import pytest

from streamfilter import Engine
from streamfilter.service.recovery import saving
from tests.support.kafka import by_symbol, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")


@pytest.fixture
def costly_snapshots(monkeypatch):
    """Has a cheap model's snapshot cost as many ticks as the default models' does."""
    monkeypatch.setattr(saving, "BYTES_PER_TICK", 20)


def serve_until_saved(deployment, ticks, **changes):
    deployment.send(ticks)
    worker = deployment.start(**changes).wait_serving(1)
    deployment.wait_answered()
    (status,) = worker.metrics._partitions.values()
    wait_until(lambda: not status.shard.saver.unsaved and worker.metric("journals_total"), "the saves")
    worker.crash()
    return worker


def test_idle_symbols_make_room_and_resume_exactly(deploy):
    deployment = deploy(partitions=1, service={"max_symbols": 2, "idle_timeout": 0.2})
    expired, new = random_ticks(400, ["H24", "M24"]), random_ticks(200, ["U24", "Z24"])
    worker = deployment.start()
    for ticks, stored in ((expired[:200], 2), (new, 4), (expired[200:], 4)):
        deployment.send(ticks)
        deployment.wait_answered()
        wait_until(lambda stored=stored: worker.metric("stored_symbols") == stored, "the symbols to leave")
        assert worker.metric("symbols") == len(worker.samples("price")) == 0
    assert deployment.assert_matches_replay() == (600, 0)


@pytest.mark.parametrize("then", ["stop", "crash"])
def test_a_worker_that_inherits_more_than_its_limit_answers_all_and_keeps_to_it(deploy, monkeypatch, then):
    deployment, ticks = deploy(), random_ticks(700, [f"S{number}" for number in range(70)])
    deployment.serve(ticks[:500], then)
    engines, held = set(), []
    process = Engine.process

    def counting(self, ticks):
        engines.add(self)
        result = process(self, ticks)
        held.append(sum(len(engine.symbols) for engine in engines))
        return result

    with monkeypatch.context() as patch:
        patch.setattr(Engine, "process", counting)
        worker = deployment.start(service={"max_symbols": 4})
        deployment.send(ticks[500:])
        deployment.wait_answered()
    assert max(held) <= 4 + 2 * 16
    wait_until(lambda: (worker.metric("symbols"), worker.metric("stored_symbols")) == (4, 66), "the limit")
    assert deployment.assert_matches_replay() == (700, 0)


@pytest.mark.usefixtures("costly_snapshots")
def test_quiet_symbols_are_journalled_and_need_none_of_the_input(deploy):
    deployment = deploy(partitions=1, service={"snapshot_interval": 0.1})
    ticks = random_ticks(1500, ["BUSY"] * 50 + ["Q1", "Q2"])
    deployment.serve(ticks[:500], "stop")
    worker = serve_until_saved(deployment, ticks[500:1000])
    assert (worker.metric("snapshots_total"), worker.metric("journals_total")) == (1, 2)
    deployment.delete_ticks(1000)
    deployment.serve(ticks[1000:], "stop")
    deployment.assert_matches_replay()


@pytest.mark.usefixtures("costly_snapshots")
def test_a_damaged_journal_is_made_up_from_the_input(deploy, monkeypatch):
    deployment, ticks = deploy(partitions=1, service={"snapshot_interval": 0.1}), random_ticks(130, ["AAA"])
    deployment.serve(ticks[:100], "stop")
    with monkeypatch.context() as patch:
        patch.setattr(saving, "encode_journal", lambda _: b"noise")
        serve_until_saved(deployment, ticks[100:110])
    deployment.delete_ticks(100)
    assert deployment.serve(ticks[110:], "stop").metric("damaged_snapshots_total") == 1
    deployment.assert_matches_replay()


@pytest.mark.usefixtures("costly_snapshots")
def test_a_journal_is_recomputed_under_the_settings_that_answered_it(deploy):
    deployment, ticks = deploy(partitions=1, service={"snapshot_interval": 0.1}), random_ticks(130, ["AAA"])
    ticks[105].price = 500.0
    deployment.serve(ticks[:100], "stop")
    serve_until_saved(deployment, ticks[100:110])
    deployment.serve(ticks[110:], "stop", spike_filter=False)
    expected = by_symbol(Engine(deployment.settings()).process(ticks).estimates())
    assert deployment.estimates(129) == expected
    assert json.loads(expected["AAA"][-1])["seq"] == 128


@pytest.mark.usefixtures("costly_snapshots")
def test_a_restore_adds_a_quiet_symbols_ticks_to_its_journal_without_loading_it(deploy, events):
    deployment, ticks = deploy(partitions=1, service={"snapshot_interval": 3600}), random_ticks(140, ["AAA"])
    deployment.serve(ticks[:100], "stop")
    for start in (100, 110, 120):
        deployment.serve(ticks[start : start + 10], "crash")
    assert deployment.serve(ticks[130:], "stop").metric("journals_total") == 1
    assert [each["recomputed"] for each in events("restored")] == [0] * 5
    deployment.assert_matches_replay()
