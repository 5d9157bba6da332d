import os
import signal
import socket
import threading

import pytest

from deploy.kafka.broker import free_port
from streamfilter.service.shard import Shard
from tests.support.chaos import DELIVERIES, MODELS, SERVICE, WORKER_FAULTS, Chaos
from tests.support.kafka import http_get, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")


@pytest.mark.long
def test_no_kind_of_fault_loses_repeats_or_changes_an_estimate(deploy):
    deployments = [
        deploy(partitions=4, **MODELS, service=SERVICE | {"delivery": each}) for each in DELIVERIES
    ]
    for estimates, rejects in Chaos(deployments, ("restart_broker", *WORKER_FAULTS), seed=1).run():
        assert estimates > 500
        assert rejects > 0


def test_sigterm_does_not_hang_while_the_broker_is_frozen(deploy, broker):
    deployment = deploy(service={"shutdown_timeout": 0.5})
    deployment.send(random_ticks(200))
    worker = deployment.spawn()
    deployment.wait_answered()
    os.kill(broker.pid, signal.SIGSTOP)
    try:
        assert worker.stop() == 0
    finally:
        os.kill(broker.pid, signal.SIGCONT)


def test_an_outage_fails_no_liveness_probe_and_a_worker_started_during_it_waits(deploy, broker):
    deployment, ticks = deploy(service={"broker_timeout": 2, "stall_timeout": 2}), random_ticks(400)
    deployment.send(ticks[:200])
    old, port = deployment.start(), free_port()
    deployment.wait_answered()

    def alive_but_long_unready():
        report = old.metrics.report(False)
        return not report.stalled and any("no progress" in line for line in report.unready)

    os.kill(broker.pid, signal.SIGSTOP)
    try:
        new = deployment.spawn("--metrics-port", port).wait_for("waiting")
        assert [http_get(port, path)[0] for path in ("/healthz", "/readyz")] == [200, 503]
        wait_until(alive_but_long_unready, "the old worker to be alive and not ready")
    finally:
        os.kill(broker.pid, signal.SIGCONT)
    new.wait_for("restored")
    deployment.send(ticks[200:])
    deployment.assert_matches_replay()


def test_an_engine_that_hangs_fails_the_liveness_probe(deploy, monkeypatch):
    deployment, go_on = deploy(partitions=1, service={"stall_timeout": 1}), threading.Event()
    answer = Shard.answer
    monkeypatch.setattr(Shard, "answer", lambda *arguments: go_on.wait() and answer(*arguments))
    deployment.send(random_ticks(10))
    worker = deployment.start()
    try:
        wait_until(lambda: "the engine" in "".join(worker.metrics.report(False).stalled), "a failed probe")
    finally:
        go_on.set()
    wait_until(lambda: not worker.metrics.report(False).stalled, "health")


def test_a_bootstrap_address_that_hangs_holds_nothing_up(deploy, broker):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        addresses = f"127.0.0.1:{silent.getsockname()[1]},{broker.bootstrap}"
        deployment = deploy(partitions=4, service={"bootstrap": addresses, "broker_timeout": 400})
        deployment.serve(random_ticks(100), "stop")
    deployment.assert_matches_replay()


def test_processes_share_the_partitions_and_a_killed_one_is_replaced(deploy):
    deployment, port = deploy(), free_port()
    ticks = random_ticks(600, [f"S{number}" for number in range(10)])
    supervisor = deployment.spawn("--processes", 2, "--metrics-port", port)

    def both_serve():
        supervisor.check()
        lines = [line for line in http_get(port, "/metrics")[1].splitlines() if "partition_serving{" in line]
        return sorted(line.partition("process=")[2] for line in lines) == ['"0"} 1.0', '"1"} 1.0']

    wait_until(both_serve, "two processes")
    deployment.send(ticks[:300])
    deployment.wait_answered()
    os.kill(supervisor.events("assigned")[0]["pid"], signal.SIGKILL)
    deployment.send(ticks[300:])
    supervisor.wait_for("replacing")
    wait_until(both_serve, "the replacement")
    deployment.assert_matches_replay()
    wait_until(lambda: http_get(port, "/readyz") == (200, "ok\n"), "readiness")
    assert supervisor.stop() == 0
    assert {each["partition"] for each in supervisor.events("saved")} == {0, 1}
