import json
import threading
import time
import weakref

import pytest
from aiokafka.admin import AIOKafkaAdminClient
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from msgspec import structs

from streamfilter import Engine
from streamfilter.service import shard
from streamfilter.service.memory import MOST_ARRIVALS
from streamfilter.service.recovery import checkpoint, saving
from streamfilter.state import snapshot
from streamfilter.state.state_file import write_states
from tests.support.kafka import LIGHT, PATIENCE, by_symbol, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")
ACCEPT_LOSS = {"accept_loss": True}


def set_offset(deployment, offset):
    wanted = ConsumerGroupTopicPartitions(
        deployment.group, [TopicPartition(deployment.topics.input, 0, offset)]
    )
    deployment.admin.alter_consumer_group_offsets([wanted])[deployment.group].result()
    wait_until(lambda: deployment.committed() == offset, "the offset")


def spoil(monkeypatch, module):
    """Flip a bit in everything that `module` packs."""

    def flipped(name, content, limit):
        return checkpoint_pack(name, content[:-1] + bytes([content[-1] ^ 1]), limit)

    checkpoint_pack = checkpoint.pack
    monkeypatch.setattr(module, "pack", flipped)


def test_restarts_count_no_tick_twice_and_recompute_only_after_a_crash(deploy, events):
    deployment, ticks = deploy(partitions=1, service={"snapshot_interval": 3600}), random_ticks(600)
    for index, then in enumerate(("stop", "stop", "crash", "crash", "stop", "stop")):
        deployment.serve(ticks[100 * index : 100 * (index + 1)], then)
    deployment.assert_matches_replay()
    assert [each["recomputed"] for each in events("restored")] == [0, 0, 0, 100, 200, 0]


def test_a_restore_does_not_put_off_the_snapshots_that_are_due(deploy):
    deployment = deploy(partitions=1, service={"snapshot_interval": 3600})
    deployment.send(random_ticks(100), timestamp=round(1000 * (time.time() - 7200)))
    assert deployment.serve([], "crash").metric("snapshots_total") == 0
    worker = deployment.start()
    wait_until(lambda: worker.metric("snapshots_total") == 5, "the snapshots")


def test_a_coordinator_that_is_still_loading_is_not_taken_for_a_new_group(deploy, monkeypatch):
    deployment, ticks = deploy(partitions=1), random_ticks(200)
    deployment.serve(ticks[:100], "crash")
    ask, asked = AIOKafkaAdminClient.list_consumer_group_offsets, []

    async def loading(self, group, partitions):
        asked.append(group)
        if len(asked) == 1:
            return await ask(self, group, partitions=[None])  # an error from within the client, not Kafka's
        return {} if len(asked) == 2 else await ask(self, group, partitions=partitions)

    monkeypatch.setattr(AIOKafkaAdminClient, "list_consumer_group_offsets", loading)
    deployment.serve(ticks[100:], "stop")
    deployment.assert_matches_replay()


def test_the_default_models_lose_nothing_in_a_snapshot(deploy):
    deployment, ticks = deploy(plugins=[], models=None), random_ticks(1800, ["AAA", "DDD"])
    deployment.serve(ticks[:600], "stop")
    deployment.serve(ticks[600:1200], "crash")
    deployment.serve(ticks[1200:], "stop")
    deployment.assert_matches_replay()


def test_what_a_rejected_tick_leaves_behind_is_saved(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(300, ["AAA"])
    jumped = [structs.replace(tick, price=round(tick.price + 20, 2)) for tick in ticks[200:]]
    deployment.serve(ticks[:200], "stop")
    deployment.serve(jumped[:1], "stop")  # a spike, until the next trade confirms it
    deployment.serve(jumped[1:], "stop")
    assert deployment.assert_matches_replay() == (299, 1)


def test_symbols_saved_at_different_offsets_each_get_only_the_ticks_they_lack(deploy):
    deployment = deploy(partitions=1, service={"snapshot_interval": 0, "max_batch": 20})
    ticks = random_ticks(900, [f"S{number}" for number in range(30)])
    assert deployment.serve(ticks[:300], "crash").metric("snapshots_total") > 0
    deployment.serve(ticks[300:600], "crash")
    deployment.serve(ticks[600:], "crash")
    deployment.assert_matches_replay()


def test_a_chunked_snapshot_survives_compaction_and_the_deletion_of_its_ticks(deploy, monkeypatch):
    monkeypatch.setattr(checkpoint, "CHUNK_BYTES", 200)
    deployment, ticks = deploy(partitions=1), random_ticks(500, ["AAA", "BBB"])
    eager = {"cleanup.policy": "compact", "segment.ms": 1, "min.cleanable.dirty.ratio": 0}
    deployment.create_topic(deployment.topics.state, **eager)
    for start in range(0, 400, 100):
        deployment.serve(ticks[start : start + 100], "stop")

    def compacted():
        keys = [each.key() for each in deployment.read(deployment.topics.state)]
        return keys.count(b"symbol/AAA/0/1") == 1

    wait_until(compacted, "compaction")
    deployment.delete_ticks(400)
    deployment.serve(ticks[400:], "stop")
    deployment.assert_matches_replay()


def test_an_open_transaction_at_the_end_of_the_state_does_not_hide_or_replace_it(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(200)
    deployment.serve(ticks[:100], "stop")
    dead = deployment.new_producer(**{"transactional.id": f"{deployment.group}.{deployment.topics.input}.0"})
    dead.init_transactions(PATIENCE)
    dead.begin_transaction()
    for copy in [0, 1] * 50:
        dead.produce(deployment.topics.state, b"half written", f"checkpoint/{copy}/0", partition=0)
    dead.flush(PATIENCE)
    assert deployment.serve(ticks[100:], "stop").metric("damaged_snapshots_total") == 0
    deployment.assert_matches_replay()


def test_a_checkpoint_hidden_by_a_strangers_transaction_is_not_replaced_by_an_older_one(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(200)
    deployment.start().wait_serving(1).stop()
    stranger = deployment.new_producer(**{"transactional.id": f"{deployment.group}-stranger"})
    stranger.init_transactions(PATIENCE)
    stranger.begin_transaction()
    stranger.produce(deployment.topics.state, b"", "other", partition=0)
    stranger.flush(PATIENCE)
    deployment.serve(ticks[:100], "stop")
    deployment.assert_refuses("hanging transaction")
    stranger.abort_transaction(PATIENCE)
    wait_until(
        lambda: any(b"symbol/" in each.key() for each in deployment.read(deployment.topics.state)),
        "the abort",
    )
    deployment.serve(ticks[100:], "stop")
    deployment.assert_matches_replay()


def test_a_damaged_snapshot_falls_back_to_the_one_before(deploy, monkeypatch):
    deployment, ticks = deploy(partitions=1), random_ticks(400, ["AAA"])
    deployment.serve(ticks[:100], "stop")
    with monkeypatch.context() as patch:
        spoil(patch, saving)
        deployment.serve(ticks[100:200], "stop")
    deployment.delete_ticks(100)
    assert deployment.serve(ticks[200:300], "crash").metric("damaged_snapshots_total") == 1
    assert deployment.serve(ticks[300:], "stop").metric("damaged_snapshots_total") == 0
    deployment.assert_matches_replay()


def test_a_posterior_that_cannot_be_restored_is_not_silently_reset(deploy, monkeypatch):
    deployment, ticks = deploy(partitions=1), random_ticks(200, ["AAA"])
    with monkeypatch.context() as patch:
        spoil(patch, saving)
        deployment.serve(ticks[:100], "stop")
    deployment.delete_ticks(100)
    deployment.assert_refuses("retention", "--accept-loss")
    assert deployment.serve(ticks[100:], "stop", service=ACCEPT_LOSS).metric("losses_total") == 1
    assert [json.loads(line)["seq"] for line in deployment.estimates(200)["AAA"]] == [*range(100)] * 2


def test_one_damaged_copy_of_the_checkpoint_costs_nothing(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(200)
    deployment.serve(ticks[:100], "stop")
    deployment.delete_ticks(100)
    deployment.producer.produce(deployment.topics.state, b"\0\0\0\1 noise", "checkpoint/0/0", partition=0)
    deployment.serve(ticks[100:], "stop")
    deployment.assert_matches_replay()


@pytest.mark.parametrize("newer", ["snapshot", "checkpoint"])
def test_state_from_a_later_release_stops_the_worker_even_if_loss_is_accepted(deploy, monkeypatch, newer):
    deployment = deploy(partitions=1)
    deployment.serve(random_ticks(100), "stop")
    monkeypatch.setattr(*((snapshot, "FORMAT_VERSION") if newer == "snapshot" else (checkpoint, "LAYOUT")), 0)
    deployment.assert_refuses("run the release that wrote it", service=ACCEPT_LOSS)


def test_an_emptied_state_topic_is_rebuilt_while_the_ticks_last(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(300)
    deployment.serve(ticks[:150], "stop")
    deployment.delete_topic(deployment.topics.state)
    deployment.serve(ticks[150:], "stop")
    deployment.assert_matches_replay()
    deployment.delete_topic(deployment.topics.state)
    deployment.delete_ticks(10)
    deployment.assert_refuses("cannot be rebuilt", "--accept-loss")


@pytest.mark.parametrize(("then", "deleted"), [("stop", 150), ("crash", 50)])
def test_ticks_lost_to_retention_stop_the_worker_until_the_loss_is_accepted(deploy, then, deleted):
    deployment, ticks = deploy(partitions=1), random_ticks(300, ["AAA"])
    deployment.serve(ticks[:20], "stop")
    deployment.serve(ticks[20:100], then)
    deployment.send(ticks[100:200])
    deployment.delete_ticks(deleted)
    deployment.assert_refuses("retention", f"to {deleted}", "--accept-loss")
    deployment.serve([], "crash", service=ACCEPT_LOSS)
    deployment.serve(ticks[200:], "stop")
    learned = ticks[: 100 if then == "stop" else 20] + ticks[deleted:]
    expected = by_symbol(Engine(deployment.settings()).process(learned).estimates())
    assert deployment.estimates(250 if then == "stop" else 300)["AAA"][-100:] == expected["AAA"][-100:]


def test_a_rewound_group_does_not_learn_from_the_same_ticks_twice(deploy):
    deployment = deploy(partitions=1)
    deployment.serve(random_ticks(100), "stop")
    set_offset(deployment, 40)
    deployment.assert_refuses("rewound", "--group")


def test_a_group_moved_past_unanswered_ticks_is_a_loss(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(150)
    deployment.serve(ticks[:100], "stop")
    deployment.send(ticks[100:])
    set_offset(deployment, 130)
    deployment.assert_refuses("moved on", "--accept-loss")


def test_an_input_topic_made_anew_is_not_mistaken_for_the_old_one(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(150, ["AAA"])
    deployment.serve(ticks[:100], "stop")
    deployment.delete_topic(deployment.topics.input)
    deployment.create_topic(deployment.topics.input)
    deployment.send(ticks[100:], deployment.new_producer())
    deployment.assert_refuses("made anew", "--accept-loss")
    deployment.start(service=ACCEPT_LOSS).wait_serving(1)
    deployment.assert_matches_replay(offsets=50)


def test_a_new_group_begins_where_an_operator_has_put_its_offset(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(200)
    deployment.send(ticks)
    set_offset(deployment, 120)
    deployment.start()
    del deployment.sent[:120]
    deployment.assert_matches_replay(offsets=200)


def test_a_state_topic_that_retention_would_empty_is_refused(deploy):
    deployment = deploy()
    deployment.create_topic(deployment.topics.state, 2)
    deployment.assert_refuses("cleanup.policy")


@pytest.mark.parametrize("then", ["stop", "crash"])
def test_new_settings_apply_from_the_committed_offset_and_not_before(deploy, events, then):
    deployment, ticks = deploy(partitions=1), random_ticks(400, ["AAA"])
    ticks[150] = structs.replace(ticks[150], price=500.0)
    changed = {"spike_filter": False, "models": LIGHT["models"] | {"new": {"kind": "frequencies"}}}
    deployment.serve(ticks[:100], "stop")
    deployment.serve(ticks[100:200], then)
    deployment.serve(ticks[200:300], "crash", **changed)
    deployment.serve(ticks[300:], "stop", **changed)

    before, after = Engine(deployment.settings()), Engine(deployment.settings(**changed))
    expected = before.process(ticks[:200]).estimates()
    after.restore(before.snapshot("AAA"))
    expected += after.process(ticks[200:]).estimates()
    assert deployment.estimates(399) == by_symbol(expected)
    assert (expected[-1].models["counts"].since, expected[-1].models["new"].since) == (0, 199)
    assert events("models_afresh")[0]["symbols"] == {"new": 1}


def test_a_warm_start_continues_the_file_and_never_replaces_later_state(deploy, tmp_path, events):
    deployment = deploy()
    symbols = [f"S{number}" for number in range(3 * MOST_ARRIVALS)]
    ticks, engine = random_ticks(5000, symbols), Engine(deployment.settings())
    engine.process(ticks[:3500])
    write_states(tmp_path / "yesterday", map(engine.snapshot, engine.symbols))
    warm = {"load_state": str(tmp_path / "yesterday")}
    deployment.producer = deployment.new_producer(partitioner="consistent")  # not the worker's hash
    deployment.serve(ticks[3500:4100], "crash", service=warm)
    deployment.serve(ticks[4100:4500], "crash")
    deployment.serve(ticks[4500:], "stop", service=warm)
    deployment.assert_matches_replay(engine)
    assert sorted(each["symbol"] for each in events("warm_start")) == sorted(symbols)


def test_a_partition_that_leaves_and_returns_does_not_bring_back_old_state(deploy):
    deployment, ticks = deploy(), random_ticks(900, [f"S{number}" for number in range(10)])
    first = deployment.start().wait_serving(2)
    deployment.send(ticks[:300])
    deployment.wait_answered()
    second = deployment.start().wait_serving(1)
    deployment.send(ticks[300:600])
    deployment.wait_answered()
    second.stop()
    deployment.send(ticks[600:])
    deployment.assert_matches_replay()
    assert second.metric("trades_total") > 0
    assert first.wait_serving(2).metric("restore_seconds_count") >= 3


def test_a_rebalance_during_a_restore_loses_nothing(deploy, monkeypatch):
    deployment, ticks = deploy(), random_ticks(600, [f"S{number}" for number in range(10)])
    deployment.serve(ticks[:300], "crash")
    recompute, entered, release = shard.Shard.recompute, threading.Event(), threading.Event()

    def held(self, *arguments):
        if not entered.is_set():
            entered.set()
            release.wait(PATIENCE)
        recompute(self, *arguments)

    monkeypatch.setattr(shard.Shard, "recompute", held)
    first = deployment.start()
    try:
        assert entered.wait(PATIENCE)
        deployment.start().wait_serving(1)
        assert first.metrics.report(False).unready
    finally:
        release.set()
    deployment.send(ticks[300:])
    deployment.assert_matches_replay()


def test_a_worker_fenced_by_a_stale_owner_takes_its_partition_back(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(400)
    deployment.send(ticks[:200])
    worker = deployment.start()
    deployment.wait_answered()
    (status,) = worker.metrics._partitions.values()
    dropped = weakref.ref(status.shard.engine)
    stale = deployment.new_producer(**{"transactional.id": f"{deployment.group}.{deployment.topics.input}.0"})
    stale.init_transactions(PATIENCE)
    deployment.send(ticks[200:])
    deployment.assert_matches_replay()
    assert worker.metric("interruptions_total") >= 1
    assert dropped() is None
