"""`make live`: a broker, a worker, a paced feed of simulated trades and `streamfilter tail`, until Ctrl-C."""

from __future__ import annotations

import asyncio
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

from deploy.kafka import broker
from streamfilter.config.service import ServiceSettings
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.topics import partition_count

SIMULATION = ("--symbols", "ALPHA,BRAVO,CHARLIE,DELTA", "--model", "fm,ad,aop,op", "--trades", "30000")
SPEED = "10"
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def _command(tool: str, *arguments: object) -> list[str]:
    return [str(Path(sys.executable).with_name(tool)), *map(str, arguments)]


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _start(stack: ExitStack, command: list[str], log: Path | None) -> subprocess.Popen[bytes]:
    # Each is in a session of its own, so that Ctrl-C comes here and they end in order: the broker last.
    errors = stack.enter_context(log.open("wb")) if log else None
    process = stack.enter_context(subprocess.Popen(command, stderr=errors, start_new_session=True))
    stack.callback(process.send_signal, signal.SIGINT)
    return process


async def _create_input(service: ServiceSettings) -> None:
    cluster = Cluster(service)
    async with cluster.explaining_failures():
        await partition_count(cluster, service.input_topic, create=True)


def _live(stack: ExitStack, port: int, metrics_port: str) -> None:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    # A broker that was there before is left as it was found.
    if not broker.local(port).folder.exists():
        stack.callback(broker.down, port)
    elif not broker.local(port).pid:
        stack.callback(broker.local(port).stop)
    _say("Starting Kafka")
    where = ("--bootstrap", broker.up(port).bootstrap)
    asyncio.run(_create_input(ServiceSettings(bootstrap=where[1])))
    worker_log, feed_log, ticks = folder / "worker.log", folder / "feed.log", folder / "ticks.parquet"
    _say("Simulating trades and starting the worker; the first time, its kernels take minutes to compile")
    worker = _start(
        stack, _command("streamfilter", "run", *where, "--metrics-port", metrics_port), worker_log
    )
    now = datetime.now(UTC).isoformat()
    if _start(
        stack, _command("replay", "simulate", *SIMULATION, "--start", now, "--out", ticks), feed_log
    ).wait():
        sys.exit(feed_log.read_text())
    while '"restored"' not in worker_log.read_text() and worker.poll() is None:
        time.sleep(0.2)
    if worker.poll() is None:
        _say(f"Metrics are at http://127.0.0.1:{metrics_port}/metrics. Ctrl-C stops everything.")
        feed = _start(stack, _command("replay", "publish", ticks, *where, "--speed", SPEED), feed_log)
        tail = _start(stack, _command("streamfilter", "tail", *where), None)
        while worker.poll() is None and feed.poll() is None and tail.poll() is None:
            time.sleep(0.2)
        if feed.poll():
            sys.exit(feed_log.read_text())
    if worker.poll():
        sys.exit(worker_log.read_text().splitlines()[-1])


def _unwind(*_: object) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    sys.exit(0)


def main(port: str, metrics_port: str) -> None:
    for number in _STOP_SIGNALS:
        signal.signal(number, _unwind)
    try:
        with ExitStack() as stack:
            _live(stack, int(port), metrics_port)
    except broker.BrokerError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
