"""Faults that need three brokers. They take minutes, so `make soak` runs them and `make test` does not."""

import os
import signal
import time
from contextlib import closing, contextmanager

import pytest

from deploy.kafka.broker import Trio
from tests.support.kafka import Deployment, random_ticks, require, wait_until

# So long that a worker which merely waited it out would fail these tests, however busy the machine.
PATIENT = {"broker_timeout": 400, "session_timeout": 10}


@pytest.fixture(scope="module")
def trio(tmp_path_factory):
    require("java", "mvn")
    trio = Trio(tmp_path_factory.mktemp("kafka"))
    trio.start()
    yield trio
    trio.stop(signal.SIGKILL)


@pytest.fixture
def deployment(trio, tmp_path):
    with closing(Deployment(trio, tmp_path, 6, service=PATIENT)) as deployment:
        wait_until(lambda: is_whole(deployment), "every replica")
        yield deployment


def partitions(deployment):
    topics = deployment.admin.list_topics(timeout=60).topics.values()
    return [partition for topic in topics for partition in topic.partitions.values()]


def is_whole(deployment):
    return all(len(each.isrs) == len(each.replicas) for each in partitions(deployment))


@contextmanager
def hung(broker):
    os.kill(broker.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(broker.pid, signal.SIGCONT)


@pytest.mark.parametrize("node", [1, 2, 3])
def test_a_hung_broker_delays_a_partition_by_little_more_than_the_failover(trio, deployment, node):
    ticks, broker = random_ticks(3000, [f"S{number}" for number in range(30)]), trio.brokers[node - 1]
    worker = deployment.start().wait_serving(6)
    deployment.send(ticks[:1000])
    deployment.wait_answered()
    wait_until(lambda: worker.metric("trades_total") == 1000, "the count")
    with hung(broker):
        began = time.monotonic()
        deployment.send(ticks[1000:1500], wait=False)  # so that transactions are caught half way
        wait_until(lambda: node in worker.resources.cluster.brokers.gone, "the failover")
        failover = time.monotonic() - began
        deployment.send(random_ticks(600, [f"T{number}" for number in range(30)]), deployment.new_producer())
        wait_until(lambda: worker.check() or count(worker, "T") == 30, "the answers")
        print(f"\nfailover after {failover:.1f} s, all answering after {time.monotonic() - began:.1f} s")
    deployment.send(ticks[1500:])
    deployment.assert_matches_replay()


def count(worker, prefix):
    return sum(each.labels["symbol"].startswith(prefix) for each in worker.samples("price"))


def test_workers_that_start_while_a_broker_hangs_all_serve(trio, deployment):
    ticks = random_ticks(600, [f"S{number}" for number in range(30)])
    deployment.serve(ticks[:300], "stop")
    with hung(trio.brokers[0]):
        workers = [deployment.start() for _ in range(6)]
        for worker in workers:
            worker.wait_serving(1)
    deployment.send(ticks[300:])
    deployment.assert_matches_replay()


def test_topics_made_while_a_broker_is_down_have_three_replicas(trio, deployment, caplog):
    trio.brokers[2].stop()
    try:
        deployment.serve(random_ticks(100), "stop")
    finally:
        trio.brokers[2].start()
    described = deployment.admin.list_topics(timeout=60).topics
    for topic in deployment.topics[1:]:
        assert {len(each.replicas) for each in described[topic].partitions.values()} == {3}
        assert deployment.topic_config(topic)["min.insync.replicas"] == "2"
    (caution,) = (each.message for each in caplog.records if getattr(each, "event", "") == "doubtful_topic")
    assert repr(deployment.topics.input) in caution
    assert "min.insync.replicas=2" in caution
