"""Real Apache Kafka brokers on loopback, run from the jars that `pom.xml` lists.

    python deploy/kafka/broker.py up|stop|down [PORT]

It needs Java 17 or later, Maven, and only Python's standard library. KAFKA_VERSION chooses another version.
"""

from __future__ import annotations

import base64
import contextlib
import hashlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

POM = Path(__file__).resolve().with_name("pom.xml")
HOME = POM.parents[2] / "build" / "kafka"
_START_SECONDS = 180
_STOP_SECONDS = 60
_READY = "Kafka Server started"
_SINGLE_NODE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "num.partitions": 4,
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "log.cleaner.dedupe.buffer.size": 2**24,
}


class BrokerError(Exception):
    """The broker cannot be started; the message says why."""


def missing_tools() -> list[str]:
    """Return the programs that are needed and not on the PATH."""
    return [tool for tool in ("java", "mvn") if not shutil.which(tool)]


def free_port() -> int:
    """Return a loopback port that nothing is listening on."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


def resolve_jars() -> Path:
    """Return the folder of Kafka's jars, which Maven fills the first time."""
    version = os.environ.get("KAFKA_VERSION", "")
    jars = HOME / f"jars-{hashlib.sha256(POM.read_bytes() + version.encode()).hexdigest()[:12]}"
    if jars.exists():
        return jars
    HOME.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=HOME) as scratch:
        goal = ["dependency:copy-dependencies", "-DincludeScope=runtime", f"-DoutputDirectory={scratch}/jars"]
        goal += [f"-Dkafka.version={version}"] if version else []
        _run(["mvn", "--quiet", "--batch-mode", "--file", str(POM), *goal], "Maven could not fetch Kafka")
        with contextlib.suppress(OSError):  # another process got there first
            Path(scratch, "jars").rename(jars)
    return jars


def _run(command: Sequence[str], failure: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise BrokerError(f"{failure}:\n{(done.stdout + done.stderr)[-2000:]}")


class Broker:
    """A broker whose data, log and process id are in `folder`.

    `listeners` adds security protocols, such as SASL_SSL, with their ports.
    """

    def __init__(
        self,
        folder: Path,
        port: int,
        listeners: Mapping[str, int] | None = None,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        self.folder, self.port = folder, port
        self.listeners = {"PLAINTEXT": port, **(listeners or {})}
        self.bootstrap = f"127.0.0.1:{port}"
        self._properties = properties or {}
        self._configuration, self._log = folder / "server.properties", folder / "broker.log"
        self._process: subprocess.Popen[bytes] | None = None

    def format(self, *storage_options: str, cluster: str = "", controller_port: int = 0) -> None:
        """Make an empty cluster, or an empty member of the one named."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir(parents=True)
        controller = f"127.0.0.1:{controller_port or free_port()}"
        listeners = ",".join(f"{protocol}://127.0.0.1:{port}" for protocol, port in self.listeners.items())
        protocols = ",".join(f"{protocol}:{protocol}" for protocol in self.listeners)
        properties = {
            **_SINGLE_NODE,
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": f"{protocols},CONTROLLER:PLAINTEXT",
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": self.folder / "data",
            **self._properties,
        }
        self._configuration.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        arguments = [
            "format",
            f"--cluster-id={cluster or _new_cluster_id()}",
            "--config",
            str(self._configuration),
        ]
        _run([*_java(), "kafka.tools.StorageTool", *arguments, *storage_options], "Kafka could not format")

    def start(self) -> None:
        """Start the broker, and return when it serves."""
        with self._log.open("wb") as log:
            command = [*_java(), "kafka.Kafka", str(self._configuration)]
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        (self.folder / "pid").write_text(str(self._process.pid))
        deadline = time.monotonic() + _START_SECONDS
        while _READY not in self._log.read_text(errors="replace"):
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.stop(signal.SIGKILL)
                raise BrokerError(f"Kafka did not start; see {self._log}")
            time.sleep(0.1)

    @property
    def pid(self) -> int | None:
        """The id of the broker's process, if it is running."""
        if self._process:
            return self._process.pid if self._process.poll() is None else None
        with contextlib.suppress(FileNotFoundError):
            pid = (self.folder / "pid").read_text()
            # After a reboot the id may be another program's.
            shown = subprocess.run(["ps", "-ww", "-o", "args=", "-p", pid], capture_output=True, check=False)
            if os.fsencode(self._configuration) in shown.stdout:
                return int(pid)
        return None

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        """End the broker, keeping its data."""
        deadline = time.monotonic() + _STOP_SECONDS
        if pid := self.pid:
            os.kill(pid, how)
        while pid := self.pid:
            if time.monotonic() > deadline:
                os.kill(pid, signal.SIGKILL)
            time.sleep(0.1)


def _new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


class Trio:
    """Three brokers, each also a controller, that keep three copies of everything."""

    def __init__(self, folder: Path, properties: Mapping[str, object] | None = None) -> None:
        controllers = {node: free_port() for node in (1, 2, 3)}
        shared = {
            "controller.quorum.voters": ",".join(
                f"{node}@127.0.0.1:{port}" for node, port in controllers.items()
            ),
            "default.replication.factor": 3,
            "offsets.topic.num.partitions": 3,
            "offsets.topic.replication.factor": 3,
            "transaction.state.log.num.partitions": 3,
            "transaction.state.log.replication.factor": 3,
            "transaction.state.log.min.isr": 2,
            "leader.imbalance.check.interval.seconds": 10,
            **(properties or {}),
        }
        cluster, self.brokers = _new_cluster_id(), []
        for node, port in controllers.items():
            self.brokers.append(Broker(folder / str(node), free_port(), None, shared | {"node.id": node}))
            self.brokers[-1].format(cluster=cluster, controller_port=port)
        self.bootstrap = ",".join(broker.bootstrap for broker in self.brokers)

    def start(self) -> None:
        """Start them together, since none serves without another."""
        with ThreadPoolExecutor() as pool:
            list(pool.map(Broker.start, self.brokers))

    def stop(self, how: signal.Signals = signal.SIGTERM) -> None:
        """End them, keeping their data."""
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda broker: broker.stop(how), self.brokers))


def _java() -> list[str]:
    options = os.environ.get("KAFKA_JAVA_OPTIONS", "-Xmx512m -XX:+UseSerialGC -XX:TieredStopAtLevel=1")
    return ["java", *options.split(), "-cp", f"{resolve_jars()}/*"]


def local(port: int) -> Broker:
    """Return the broker of `make kafka-up` on this port, whether or not it is running."""
    return Broker(HOME / str(port), port)


def up(port: int) -> Broker:
    """Start that broker unless it is running, with any data that it had."""
    broker = local(port)
    if broker.pid:
        return broker
    if missing := missing_tools():
        raise BrokerError(f"Kafka needs Java 17 or later and Maven; not on the PATH: {', '.join(missing)}")
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        raise BrokerError(f"port {port}: {os.strerror(error.errno or 0)}; set another KAFKA_PORT") from None
    if not (broker.folder / "data" / "meta.properties").exists():
        broker.format()
    broker.start()
    return broker


def down(port: int) -> None:
    """Stop that broker, and delete its data."""
    broker = local(port)
    broker.stop(signal.SIGKILL)
    shutil.rmtree(broker.folder, ignore_errors=True)


def main(action: str = "", port: str = "9092") -> None:
    if action not in ("up", "stop", "down") or not (port.isdecimal() and 0 < int(port) < 2**16):
        sys.exit("usage: broker.py up|stop|down [PORT]")
    try:
        if action == "up":
            print(f"Kafka is ready at {up(int(port)).bootstrap}")
        elif action == "stop":
            local(int(port)).stop()
        else:
            down(int(port))
    except BrokerError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:3])
