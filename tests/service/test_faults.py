import os
import signal

import pytest

from deploy.kafka.broker import free_port
from tests.support.chaos import FAULTS, SERVICE, Chaos
from tests.support.kafka import http_get, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")


def test_no_kind_of_fault_loses_repeats_or_changes_an_estimate(deploy):
    estimates, rejects = Chaos(deploy(partitions=4, service=SERVICE), FAULTS, seed=1, rate=200).run()
    assert estimates > 1000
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
