import asyncio
import json
import os
import signal
import subprocess
import time

import msgspec
import pytest
from aiokafka import AIOKafkaClient, AIOKafkaProducer
from aiokafka.protocol.fetch import FetchRequest

from examples.frequencies import Frequencies
from streamfilter import StreamfilterError, Tick
from streamfilter.service.kafka import sending
from streamfilter.service.publishing import MAX_REJECTED_VALUE
from streamfilter.service.shard import Shard
from tests.support.kafka import PATIENCE, command, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")


def test_real_trades_through_kafka_do_not_differ_from_replay(deploy, sample_data, tmp_path):
    deployment = deploy(plugins=[], models=None)
    config, out = deployment.config_file(), tmp_path / "replayed.jsonl"
    for name in ("amzn-2012", "btc-2020"):
        flags = [sample_data / "clean" / f"{name}.csv.gz", "--limit", 1500, "--config", config]
        subprocess.run(**command("replay", "publish", *flags), check=True)
    deployment.start()
    files = [sample_data / "clean" / "amzn-2012.csv.gz", "--limit", 1500]
    subprocess.run(**command("replay", *files, "--config", config, "--out", out), check=True)
    deployment.wait_answered(3000)
    replayed = out.read_bytes().splitlines()
    assert len(replayed) > 1490
    assert deployment.estimates(len(replayed))["AMZN"] == replayed


def test_a_bad_message_is_not_lost_and_stops_nothing(deploy):
    deployment, good = deploy(partitions=1), random_ticks(200, ["AAA"])
    tick = '{{"symbol": "{}", "ts": 1, "price": {}, "note": {}}}'.format
    bad = {
        b"\xff not JSON": "malformed",
        None: "malformed",
        tick("AAA", -1, 0).encode(): "bad_price",
        tick("A" * 129, 1, 0).encode(): "bad_symbol",
        tick("AAA", 1, "[" * 5000 + "]" * 5000).encode(): "too_deep",
        b" " * 900_000: "too_large",
    }
    deployment.send([*good[:100], *bad, *good[100:]])
    worker = deployment.start()
    assert deployment.assert_matches_replay() == (200, len(bad))
    found = [(value, facts["reason"], int(facts["offset"])) for facts, value in deployment.rejects(len(bad))]
    assert found == [(value, reason, 100 + index) for index, (value, reason) in enumerate(bad.items())]
    wait_until(lambda: worker.metric("rejects_total", reason="malformed") == 2, "the count")


def test_a_message_too_large_for_the_rejected_topic_does_not_block_its_partition(deploy):
    deployment = deploy(partitions=1)
    deployment.delete_topic(deployment.topics.input)
    deployment.create_topic(deployment.topics.input, **{"max.message.bytes": 4_000_000})
    deployment.send(
        [b"x" * 3_000_000, *random_ticks(10)], deployment.new_producer(**{"message.max.bytes": 4_000_000})
    )
    deployment.start()
    deployment.assert_matches_replay()
    ((facts, value),) = deployment.rejects(1)
    assert (facts["truncated"], value) == ("true", b"x" * MAX_REJECTED_VALUE)


def test_compressed_input_is_read(deploy):
    deployment, ticks = deploy(service={"compression": "zstd"}), random_ticks(800)
    for index, codec in enumerate(("gzip", "snappy", "lz4", "zstd")):
        producer = deployment.new_producer(**{"compression.type": codec, "linger.ms": 100})
        deployment.send(ticks[200 * index : 200 * (index + 1)], producer)
    deployment.start()
    assert deployment.assert_matches_replay() == (800, 0)


def test_aborted_ticks_are_not_answered_and_a_trailing_marker_is_not_lag(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(300)
    feed = deployment.new_producer(**{"transactional.id": f"{deployment.group}-feed"})
    feed.init_transactions(PATIENCE)
    for start, end in (
        (0, feed.commit_transaction),
        (100, feed.abort_transaction),
        (200, feed.commit_transaction),
    ):
        feed.begin_transaction()
        deployment.send(ticks[start : start + 100], feed)
        end(PATIENCE)
    del deployment.sent[100:200]
    worker = deployment.start()
    deployment.assert_matches_replay(offsets=303)
    worker.crash()
    assert deployment.start().wait_serving(1).metric("consumer_lag") == 0


def test_the_latest_topic_ends_with_each_symbols_last_estimate(deploy):
    deployment = deploy(service={"max_batch": 100})
    deployment.send(random_ticks(500))
    worker = deployment.start()
    deployment.assert_matches_replay()
    worker.stop()
    latest = {each.key().decode(): each.value() for each in deployment.read(deployment.topics.latest)}
    assert latest == {symbol: lines[-1] for symbol, lines in deployment.estimates(500).items()}
    assert deployment.topic_config(deployment.topics.latest)["cleanup.policy"] == "compact"
    assert {each.partition() for each in deployment.read(deployment.topics.latest)} == {0, 1}


def test_a_symbol_spread_over_partitions_does_not_get_two_posteriors(deploy):
    deployment, ticks = deploy(), random_ticks(300, ["AAA"])
    deployment.send(ticks[:100], partition=1)
    worker = deployment.start()
    deployment.wait_answered()
    worker.crash()
    deployment.start()
    deployment.send(ticks[100:200], partition=0)
    deployment.send(ticks[200:], partition=1)
    deployment.wait_answered()
    assert {facts["reason"] for facts, _ in deployment.rejects(100)} == {"wrong_partition"}
    assert [json.loads(line)["seq"] for line in deployment.estimates(200)["AAA"]] == list(range(200))


def test_a_partition_added_to_the_input_is_served(deploy):
    deployment = deploy(partitions=1)
    deployment.start().wait_serving(1).stop()
    deployment.add_partitions(2)
    deployment.send(random_ticks(50), partition=1)
    deployment.start()
    deployment.assert_matches_replay()


def test_symbols_beyond_the_limit_are_rejected_and_stay_so_after_a_crash(deploy):
    deployment = deploy(partitions=1, service={"max_symbols": 2})
    junk = [Tick(f"JUNK{number}", 1, -1.0) for number in range(5)]
    ticks = random_ticks(600, ["AAA", "BBB", "CCC"])
    last = list(dict.fromkeys(tick.symbol for tick in ticks))[-1]
    deployment.send([*junk, *ticks[:300]])
    worker = deployment.start()
    deployment.wait_answered()
    worker.crash()
    turned_away = [tick for tick in ticks[:300] if tick.symbol == last]
    reasons = [facts["reason"] for facts, _ in deployment.rejects(5 + len(turned_away))]
    assert reasons == ["bad_price"] * 5 + ["too_many_symbols"] * len(turned_away)

    deployment.start(service={"max_symbols": 3})
    deployment.send(ticks[300:])
    deployment.wait_answered()
    seqs = [json.loads(line)["seq"] for line in deployment.estimates(600 - len(turned_away))[last]]
    assert seqs == list(range(sum(tick.symbol == last for tick in ticks[300:])))


def test_a_fault_in_one_model_of_one_symbol_does_not_reach_the_others(deploy, monkeypatch, events):
    update = Frequencies.update

    def fragile(self, trades):
        if trades.tick_size == 0.005:
            raise ZeroDivisionError("on purpose")
        return update(self, trades)

    monkeypatch.setattr(Frequencies, "update", fragile)
    deployment = deploy(symbols={"AAA": {"tick_size": 0.005}})
    deployment.send(random_ticks(500))
    worker = deployment.start()
    assert deployment.assert_matches_replay() == (500, 0)
    wait_until(lambda: worker.metric("model_faults_total", model="counts") == 1, "the count")
    assert [each["symbol"] for each in events("model_fault")] == ["AAA"]


def test_offsets_do_not_commit_when_a_batch_of_estimates_fails(deploy):
    deployment = deploy(partitions=1)
    deployment.create_topic(deployment.topics.output, **{"max.message.bytes": 200})
    deployment.send(random_ticks(300))
    failure = deployment.start().failure()
    assert isinstance(failure, StreamfilterError)
    assert f"{deployment.topics.output!r} refused" in str(failure)
    assert "max.message.bytes" in str(failure)
    assert deployment.committed() == 0


def test_a_commit_whose_answer_is_lost_is_not_repeated(deploy, monkeypatch):
    deployment = deploy(partitions=1, service={"max_batch": 100})
    commit, commits = AIOKafkaProducer.commit_transaction, []

    async def unheard(self):
        await commit(self)
        commits.append(self)
        if len(commits) == 3:
            raise TimeoutError

    monkeypatch.setattr(AIOKafkaProducer, "commit_transaction", unheard)
    deployment.send(random_ticks(500))
    worker = deployment.start()
    deployment.assert_matches_replay()
    assert worker.metric("interruptions_total") == 1


def test_a_fetch_that_stalls_in_silence_is_given_up(deploy, monkeypatch):
    deployment = deploy(partitions=1, service={"broker_timeout": 2})
    send, stalled = AIOKafkaClient.send, []

    async def stalling(self, node, request, **options):
        if (
            not stalled
            and isinstance(request, FetchRequest)
            and request.topics[0][0] == deployment.topics.input
        ):
            stalled.append(self)
            await asyncio.Event().wait()
        return await send(self, node, request, **options)

    monkeypatch.setattr(AIOKafkaClient, "send", stalling)
    deployment.send(random_ticks(100))
    worker = deployment.start()
    deployment.assert_matches_replay()
    assert stalled
    assert worker.metric("interruptions_total") >= 1


def test_the_producer_is_renewed_before_its_sequence_numbers_wrap(deploy, monkeypatch):
    monkeypatch.setattr(sending, "RENEW_AFTER", 300)
    deployment = deploy(partitions=1, service={"max_batch": 100})
    deployment.send(random_ticks(1000))
    worker = deployment.start()
    deployment.assert_matches_replay()
    assert worker.metric("restore_seconds_count") >= 4


def test_a_frozen_broker_holds_the_worker_back_and_fails_readiness_but_not_liveness(
    deploy, broker, monkeypatch
):
    deployment = deploy(partitions=1, service={"max_batch": 100, "stall_timeout": 1, "session_timeout": 30})
    answer, computed = Shard.answer, []

    def freezing(self, batch, *rest):
        computed.append(len(batch.records))
        if len(computed) == 3:
            os.kill(broker.pid, signal.SIGSTOP)
        return answer(self, batch, *rest)

    monkeypatch.setattr(Shard, "answer", freezing)
    deployment.send(random_ticks(2000))
    worker = deployment.start()
    try:
        wait_until(lambda: len(computed) >= 3 and worker.metrics.report(False).unready, "a failed check")
        time.sleep(0.5)
        wait_until(lambda: not worker.metrics.report(False).stalled, "liveness")
        assert len(computed) == 3
    finally:
        os.kill(broker.pid, signal.SIGCONT)
    deployment.assert_matches_replay()
    wait_until(lambda: not worker.metrics.report(False).unready, "readiness")


def test_two_deployments_on_one_topic_do_not_disturb_each_other(deploy):
    first = deploy()
    names = {
        "input_topic": first.topics.input,
        "group": f"{first.group}-2",
        "output_topic": f"{first.group}-out",
    }
    first.send(random_ticks(400))
    workers = [first.start().wait_serving(2), first.start(service=names, bins=[1]).wait_serving(2)]
    first.assert_matches_replay()
    others = [msgspec.json.decode(each.value()) for each in first.messages(names["output_topic"], 400)]
    assert len(others) == 400
    assert {len(each["forecast"]) for each in others if each["forecast"]} == {3}
    assert [worker.metric("interruptions_total") for worker in workers] == [0, 0]
