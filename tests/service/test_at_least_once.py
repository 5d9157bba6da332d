"""Estimates that go out ahead of their transactions."""

import asyncio
import threading

import pytest

from streamfilter import Engine
from streamfilter.service import delivery
from streamfilter.service.kafka import sending
from streamfilter.service.writer import Writer
from streamfilter.state.state_file import write_states
from tests.support.kafka import PATIENCE, by_symbol, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")
AT_LEAST_ONCE = {"delivery": "at_least_once", "session_timeout": 600}


@pytest.fixture
def seldom_commits(monkeypatch):
    monkeypatch.setattr(delivery, "COMMIT_SECONDS", 3600)


def publish_then_crash(deployment, ticks, **changes):
    """Have a worker publish the estimates for more ticks, and die without committing them."""
    deployment.send(ticks)
    before, unanswered = len(deployment.read(deployment.topics.output)), len(deployment.sent)
    unanswered -= deployment.committed()
    worker = deployment.start(**changes).wait_serving(1)
    deployment.messages(deployment.topics.output, before + unanswered)
    worker.crash()
    assert deployment.committed() < len(deployment.sent)


def test_estimates_go_out_while_a_transaction_hangs_but_only_so_far(deploy, monkeypatch):
    deployment, ticks = deploy(partitions=1, service=AT_LEAST_ONCE | {"max_batch": 50}), random_ticks(600)
    deployment.send(ticks[:100])
    worker = deployment.start()
    deployment.wait_answered()
    advance, hanging, go_on = Writer.advance, threading.Event(), threading.Event()

    async def hang(*arguments):
        await advance(*arguments)
        hanging.set()
        await asyncio.to_thread(go_on.wait, PATIENCE)

    monkeypatch.setattr(Writer, "advance", hang)
    try:
        deployment.send(ticks[100:101])
        assert hanging.wait(PATIENCE)
        deployment.send(ticks[101:])
        assert 250 < len(deployment.messages(deployment.topics.output, 251)) <= 100 + 4 * 50
        assert deployment.committed() == 100
    finally:
        go_on.set()
    deployment.send([b"junk"])
    assert deployment.assert_matches_replay() == (600, 1)
    worker.stop()
    assert worker.metric("trades_total") == worker.metric("latency_seconds_count") - 1 == 600
    assert [each.offset() for each in deployment.read(deployment.topics.output)] == list(range(600))
    latest = {each.key().decode(): each.value() for each in deployment.read(deployment.topics.latest)}
    assert latest == {symbol: lines[-1] for symbol, lines in deployment.estimates(600).items()}


@pytest.mark.usefixtures("seldom_commits")
def test_only_a_crash_repeats_estimates_whichever_delivery_comes_next(deploy):
    deployment, ticks = deploy(partitions=1, service=AT_LEAST_ONCE), random_ticks(500)
    exactly_once = {"delivery": "exactly_once"}
    deployment.serve(ticks[:100], "crash", service=exactly_once)
    publish_then_crash(deployment, ticks[100:200])
    publish_then_crash(deployment, ticks[200:300])
    deployment.serve([], "crash", service=exactly_once)
    deployment.send([b"junk", *ticks[300:400]])
    worker = deployment.start().wait_serving(1)
    deployment.messages(deployment.topics.output, 700)
    worker.stop()
    assert deployment.committed() == 401
    deployment.serve(ticks[400:], "stop", service=exactly_once)
    assert deployment.assert_matches_replay() == (500, 1)
    assert deployment.repeats == 300


def test_an_offset_does_not_commit_unless_its_estimates_are_safe(deploy):
    deployment = deploy(partitions=1, service=AT_LEAST_ONCE)
    deployment.create_topic(deployment.topics.output, **{"max.message.bytes": 200})
    deployment.send(random_ticks(300))
    deployment.assert_refuses(f"{deployment.topics.output!r} refused")
    assert deployment.committed() == 0


@pytest.mark.usefixtures("seldom_commits")
def test_a_repeat_is_the_same_though_the_next_worker_has_no_room_and_no_warm_start(deploy, tmp_path):
    deployment, ticks = deploy(partitions=1, service=AT_LEAST_ONCE), random_ticks(600)
    engine = Engine(deployment.settings())
    engine.process([tick for tick in ticks[:400] if tick.symbol != "AAA"])
    write_states(tmp_path / "warm", map(engine.snapshot, engine.symbols))
    publish_then_crash(deployment, ticks[400:], service={"load_state": str(tmp_path / "warm")})
    deployment.start(service={"max_symbols": 1, "delivery": "exactly_once"})
    assert deployment.assert_matches_replay(engine) == (200, 0)
    assert deployment.repeats == 200


@pytest.mark.parametrize("then", ["at_least_once", "exactly_once"])
def test_new_settings_wait_for_the_ticks_that_the_old_ones_may_have_answered(deploy, monkeypatch, then):
    deployment, ticks = deploy(partitions=1, service=AT_LEAST_ONCE), random_ticks(200, ["AAA"])
    with monkeypatch.context() as patch:
        patch.setattr(delivery, "COMMIT_SECONDS", 3600)
        publish_then_crash(deployment, ticks[:100])
    deployment.start(bins=[1], service={"delivery": then}).wait_serving(1)
    deployment.send(ticks[100:])
    deployment.wait_answered()

    before, after = Engine(deployment.settings()), Engine(deployment.settings(bins=[1]))
    expected = before.process(ticks[:100]).estimates()
    after.restore(before.snapshot("AAA"))
    assert deployment.estimates(300) == by_symbol(expected + after.process(ticks[100:]).estimates())
    assert deployment.repeats == 100


@pytest.mark.usefixtures("seldom_commits")
def test_a_state_command_waits_for_what_has_been_published_but_not_for_a_dead_worker(deploy, state):
    deployment, ticks = deploy(partitions=1, service=AT_LEAST_ONCE), random_ticks(300, ["AAA", "BBB"])
    deployment.send(ticks[:100])
    worker = deployment.start().wait_serving(1)
    deployment.messages(deployment.topics.output, 100)
    assert state(deployment, "reset", "AAA") == "Reset 1 symbol: AAA\n"
    deployment.forgotten.append((100, "AAA"))
    deployment.send(ticks[100:200])
    deployment.messages(deployment.topics.output, 200)
    worker.crash()
    assert state(deployment, "release", "--all").startswith("Released 2")
    deployment.serve(ticks[200:], "stop", service={"delivery": "exactly_once"})
    assert deployment.assert_matches_replay() == (300, 0)
    assert deployment.repeats == 100


def test_a_fenced_worker_finds_out_without_a_tick_and_saves_in_the_background(deploy):
    service = {"delivery": "at_least_once", "snapshot_interval": 0, "max_batch": 20}
    deployment, ticks = deploy(partitions=1, service=service), random_ticks(600)
    deployment.send(ticks[:300])
    worker = deployment.start()
    deployment.wait_answered()
    rival = deployment.new_producer(**{"transactional.id": f"{deployment.group}.{deployment.topics.input}.0"})
    rival.init_transactions(PATIENCE)
    wait_until(lambda: worker.metric("interruptions_total"), "the fencing")
    deployment.send(ticks[300:])
    assert deployment.assert_matches_replay() == (600, 0)
    assert worker.metric("snapshots_total") >= 5
    assert deployment.repeats == worker.metric("damaged_snapshots_total") == 0


def test_the_producer_that_partitions_share_is_renewed_before_its_sequence_numbers_wrap(deploy, monkeypatch):
    monkeypatch.setattr(sending, "RENEW_AFTER", 300)
    deployment = deploy(service=AT_LEAST_ONCE | {"max_batch": 50, "publish_latest": False})
    deployment.send(random_ticks(1000))
    worker = deployment.start()
    assert deployment.assert_matches_replay() == (1000, 0)
    assert worker.metric("restore_seconds_count") >= 4
    assert deployment.repeats == worker.metric("interruptions_total") == 0
