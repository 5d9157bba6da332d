"""Topics that are missing, unsafe or small, and records that a client could choke on."""

import asyncio
import time

import msgspec
import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.record.control_record import ControlRecord
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy

from streamfilter import StreamfilterError
from streamfilter.service.kafka import failures, reader, topics
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.recovery.offsets import read_committed
from streamfilter.service.shard import Shard
from tests.support.kafka import random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")


def warnings(caplog, event):
    return "; ".join(each.message for each in list(caplog.records) if getattr(each, "event", "") == event)


def test_a_missing_input_topic_is_named_and_waited_for_but_not_created(deploy, caplog):
    deployment = deploy(partitions=1)
    deployment.delete_topic(deployment.topics.input)
    deployment.create_topic(similar := f"{deployment.topics.input}s")
    worker = deployment.start(service={"broker_timeout": 2})
    wait_until(lambda: f"did you mean {similar!r}" in warnings(caplog, "waiting"), "the warning")
    time.sleep(1.5)
    assert worker.metrics.report(False).unready
    assert deployment.partition_count(deployment.topics.input) == 0
    assert deployment.partition_count(deployment.topics.output) == 0
    deployment.send(random_ticks(100), deployment.new_producer(), partition=0)  # which makes the topic
    deployment.assert_matches_replay()


def test_every_unsafe_topic_is_named_at_once(deploy):
    deployment = deploy()
    deployment.configure_topic(deployment.topics.input, **{"cleanup.policy": "compact"})
    deployment.create_topic(deployment.topics.claims)
    deployment.assert_refuses("cleanup.policy", repr(deployment.topics.input), repr(deployment.topics.claims))


def test_topics_that_are_only_doubtful_are_named_and_served(deploy, caplog):
    deployment, ticks = deploy(partitions=1), random_ticks(200)
    topics, compact = deployment.topics, {"cleanup.policy": "compact"}
    deployment.send([b"x" * 5000], keyed=False)
    deployment.configure_topic(topics.input, **compact)
    deployment.create_topic(topics.rejected, **compact, **{"max.message.bytes": 3000})
    deployment.create_topic(topics.state, **compact, **{"max.message.bytes": 3000})
    deployment.serve(ticks[:100], "stop")
    deployment.serve(ticks[100:], "stop")
    assert deployment.assert_matches_replay() == (200, 1)
    named = warnings(caplog, "doubtful_topic")
    assert all(f"from {name!r}: set its cleanup.policy" in named for name in (topics.input, topics.rejected))
    assert f"{topics.state!r} may take too little" in named


def test_created_topics_suit_a_hosted_cluster(deploy, monkeypatch):
    deployment = deploy(partitions=1)
    deployment.start().wait_serving(1)
    for topic in (deployment.topics.state, deployment.topics.claims, deployment.topics.latest):
        assert int(deployment.topic_config(topic)["segment.bytes"]) >= 50 * 2**20

    monkeypatch.setitem(topics._TUNING, "segment.ms", "refused")
    strict = deploy(partitions=1)
    strict.start().wait_serving(1)
    assert strict.topic_config(strict.topics.state)["cleanup.policy"] == "compact"


def test_ticks_that_compaction_has_deleted_are_missed_before_anything_is_published(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(400, ["AAA"])
    deployment.serve(ticks[:300], "crash")
    eager = {"cleanup.policy": "compact", "segment.ms": "1", "min.cleanable.dirty.ratio": "0.0"}
    deployment.configure_topic(deployment.topics.input, **eager)
    deployment.send(ticks[300:])
    wait_until(lambda: len(deployment.read(deployment.topics.input)) < 200, "compaction")
    deployment.assert_refuses("not those that were answered", "--accept-loss")
    assert len(deployment.read(deployment.topics.output)) == 300

    assert deployment.serve([], "crash", service={"accept_loss": True}).metric("losses_total") == 1
    deployment.start().wait_serving(1)


def test_other_ticks_at_the_same_offsets_are_not_taken_for_those_that_were_answered(deploy):
    deployment = deploy(partitions=1)
    deployment.serve(random_ticks(100), "crash")
    note = asyncio.run(read_committed(Cluster(deployment.settings().service), 0)).note
    deployment.delete_topic(deployment.topics.input)
    deployment.create_topic(deployment.topics.input)
    deployment.send(random_ticks(150, seed=2), deployment.new_producer())
    deployment.commit_offset(100, msgspec.json.encode(note).decode())
    deployment.assert_refuses("not those that were answered")


class Latin1(str):
    def encode(self, *_):
        return super().encode("latin-1")


async def send_oddly(deployment, ticks, codec, name):
    """With a header's name that kcat can send, and without a timestamp."""
    async with AIOKafkaProducer(bootstrap_servers=deployment.broker.bootstrap) as producer:
        batch = producer.create_batch()
        batch._builder = _DefaultRecordBatchBuilderPy(2, codec, 0, -1, -1, -1, 2**20)
        for tick in ticks:
            deployment.sent.append(value := msgspec.json.encode(tick))
            batch.append(timestamp=-1, key=None, value=value, headers=[(name, b"1")])
        await (await producer.send_batch(batch, deployment.topics.input, partition=0))


def test_a_header_whose_name_is_not_utf_8_or_a_missing_timestamp_stops_nothing(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(400)
    asyncio.run(send_oddly(deployment, ticks[:100], 0, "size"))
    deployment.serve([], "crash")
    deployment.serve([], "crash")
    asyncio.run(send_oddly(deployment, ticks[100:200], 0, Latin1("größe")))
    asyncio.run(send_oddly(deployment, ticks[200:300], 1, Latin1("größe")))
    deployment.serve([], "crash")
    worker = deployment.serve(ticks[300:], "stop")
    assert deployment.assert_matches_replay() == (400, 0)
    assert worker.metric("interruptions_total") == 0


def test_an_error_within_the_client_is_not_retried_for_ever(deploy, monkeypatch):
    deployment = deploy(partitions=1, service={"session_timeout": 1.5})
    deployment.serve(random_ticks(100), "stop")
    read = reader.committed_records

    def broken(fetched, *rest):
        if fetched and b'"price"' in fetched:
            ControlRecord.parse(None)
        return read(fetched, *rest)

    monkeypatch.setattr(reader, "committed_records", broken)
    monkeypatch.setattr(failures, "MOST_ATTEMPTS", 3)
    deployment.send(random_ticks(1))
    deployment.assert_refuses("partition 0", "offset 100", "3 times running", "TypeError")


def test_an_error_of_our_own_stops_the_worker_at_once_and_says_where(deploy, monkeypatch):
    monkeypatch.setattr(Shard, "answer", lambda *_: 1 / 0)
    deployment = deploy(partitions=1)
    deployment.send(random_ticks(10))
    failure = deployment.start().failure()
    assert not isinstance(failure, StreamfilterError)
    assert "offset 0" in failure.__notes__[0]


def test_topics_with_small_limits_get_small_batches_and_chunks(deploy):
    deployment = deploy(partitions=1, models={"counts": {}, "op": {}}, plugins=[])
    small, ticks = {"max.message.bytes": 16_384}, random_ticks(1000, ["AAA"])
    for topic in (deployment.topics.output, deployment.topics.rejected):
        deployment.create_topic(topic, **small)
    deployment.create_topic(deployment.topics.state, **small, **{"cleanup.policy": "compact"})
    assert deployment.serve([*ticks[:500], b"x" * 50_000], "stop").metric("snapshot_bytes_total") > 16_384
    deployment.serve(ticks[500:], "stop")
    assert deployment.assert_matches_replay() == (1000, 1)
