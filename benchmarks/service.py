"""The worker on a real broker, beside a bare transactional aiokafka pass-through in the same run.

    python -m benchmarks.service [throughput] [latency] [memory] [saving]

The broker, the feed, the subscriber and the worker share this machine, which should otherwise be idle.
Memory is read from Linux's /proc.
"""

from __future__ import annotations

import logging
import math
import re
import signal
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any
from unittest import mock

import msgspec
import numpy as np
from confluent_kafka import OFFSET_END, Consumer, TopicPartition

from deploy.kafka.broker import Broker, free_port
from streamfilter import Engine, Tick
from streamfilter.models import Context, Model, ModelSettings, Trades, Update, register_model
from streamfilter.service.recovery import saving
from streamfilter.state.snapshot import decode_state, encode_state
from streamfilter.state.state_file import write_states
from tests.support.kafka import Deployment, ProcessWorker, command, http_get, random_ticks, wait_until

PARTITIONS = 4
SYMBOLS = [f"S{number:03}" for number in range(100)]
BACKLOG = 1_000_000
RATE, SECONDS = 1000, 75  # longer than `snapshot_interval`, so that every symbol is saved on the way
LEARNED = 10_000  # trades of each symbol before latency and memory are measured
BUSY, BUSY_RATE, QUIET_RATE = 3, 200, 2  # a universe in which most symbols are quiet; trades a minute
TRIVIAL = {"plugins": ["benchmarks.service"], "models": {"uniform": {"kind": "uniform"}}}
DEFAULT = {"plugins": [], "models": None}


class Uniform(Model):
    """Finds every outcome equally likely, so that what is measured is everything but the model."""

    def __init__(self, outcomes: int) -> None:
        self._outcomes = outcomes

    def update(self, trades: Trades) -> Update:
        forecast = np.full((len(trades), self._outcomes), 1 / self._outcomes)
        return Update(np.full(len(trades), -math.log(self._outcomes)), forecast)

    def parameters(self) -> dict[str, Any]:
        return {}


class UniformSettings(ModelSettings, frozen=True, kw_only=True):
    def build(self, context: Context) -> Model:
        return Uniform(context.outcomes)


register_model("uniform", UniformSettings)


class Stamp(msgspec.Struct):
    ts: int


@contextmanager
def deployed(broker: Broker, **table: Any) -> Iterator[Deployment]:
    with closing(
        Deployment(broker, broker.folder, PARTITIONS, service={"session_timeout": 10}, **table)
    ) as each:
        yield each


def start_peer(deployment: Deployment, how: str) -> ProcessWorker:
    topics = deployment.topics
    deployment.create_topic(topics.output, PARTITIONS)
    arguments = (deployment.broker.bootstrap, deployment.group, topics.input, topics.output, how)
    log = deployment.folder / f"{deployment.group}.log"
    deployment.workers.append(ProcessWorker(command("benchmarks.pass_through", *arguments), log))
    return deployment.workers[-1]


def backlog_rate(broker: Broker, ticks: list[Tick], start: Callable[[Deployment], object]) -> float:
    """Return the ticks a second between the commits that pass a tenth of a backlog and end it."""
    with deployed(broker, **TRIVIAL) as deployment:
        deployment.send(ticks)
        start(deployment)
        deployment.wait_answered(len(ticks) // 10)
        began, done = time.perf_counter(), deployment.committed()
        deployment.wait_answered()
        return (len(ticks) - done) / (time.perf_counter() - began)


def throughput(broker: Broker) -> None:
    ticks = random_ticks(BACKLOG, SYMBOLS)
    print(f"Throughput: a backlog of {BACKLOG:,} ticks, {len(SYMBOLS)} symbols, {PARTITIONS} partitions")
    backlog_rate(broker, ticks[: BACKLOG // 4], lambda each: start_peer(each, "send_batch"))  # warms the JVM
    own = backlog_rate(broker, ticks, Deployment.spawn)
    print(f"  worker, one trivial model     {own:9,.0f} a second")
    for how in ("send", "send_batch"):
        peer = backlog_rate(broker, ticks, lambda each, how=how: start_peer(each, how))
        print(f"  pass-through by {how:<13} {peer:9,.0f} a second; the worker has {own / peer:.2f} of it")


def learned_states(
    path: Path, symbols: list[str], draws: list[str] | None = None, count: int = RATE * (SECONDS + 10)
) -> list[Tick]:
    """Save states that have learned one stream to different points, and return ticks that continue them."""
    history, engine, states, prices = random_ticks(2 * LEARNED, ["S"]), Engine(), [], []
    engine.process(history[:LEARNED])
    step = LEARNED // len(SYMBOLS)
    for start in range(LEARNED, 2 * LEARNED, step):
        engine.process(history[start : start + step])
        states.append(engine.snapshot("S"))
        prices.append(float(history[start + step - 1].price))
    places = {symbol: index % len(states) for index, symbol in enumerate(symbols)}
    write_states(
        path, (encode_state(decode_state(states[at]) | {"symbol": each}) for each, at in places.items())
    )
    ticks = random_ticks(count, draws or symbols, seed=2)
    later = int(history[-1].ts) - int(history[0].ts) + 10**9
    for tick in ticks:
        tick.ts = int(tick.ts) + later
        tick.price = round(float(tick.price) - 100 + prices[places[tick.symbol]], 2)
    return ticks


def paced_latencies(deployment: Deployment, ticks: list[Tick]) -> np.ndarray[Any, Any]:
    """Return the milliseconds from sending each tick to reading its committed answer."""
    deployment.send(ticks[: -RATE * SECONDS])
    deployment.wait_answered()
    ticks = ticks[-RATE * SECONDS :]
    subscriber = Consumer({**deployment.client, "group.id": "timing", "enable.auto.commit": False})
    subscriber.assign(
        [TopicPartition(deployment.topics.output, each, OFFSET_END) for each in range(PARTITIONS)]
    )
    subscriber.poll(3)
    sent_at: dict[int, float] = {}
    waits: list[float] = []
    began = time.perf_counter()
    while len(waits) < len(ticks):
        assert time.perf_counter() - began < 5 * SECONDS, f"only {len(waits)} ticks were answered"
        due = ticks[len(sent_at) : int((time.perf_counter() - began) * RATE)]
        sent_at |= dict.fromkeys((int(tick.ts) for tick in due), time.perf_counter())
        deployment.send(due, wait=False)
        deployment.producer.poll(0)
        for message in subscriber.consume(1000, 0.002):
            waits.append(time.perf_counter() - sent_at[msgspec.json.decode(message.value(), type=Stamp).ts])
    subscriber.close()
    return 1000 * np.array(waits)


def latency(broker: Broker) -> None:
    print(f"Latency: {RATE:,} trades a second over {len(SYMBOLS)} symbols for {SECONDS} s, default models")
    ticks = learned_states(broker.folder / "states", SYMBOLS)
    with deployed(broker, **DEFAULT) as deployment:
        start_peer(deployment, "send")
        peer = np.percentile(paced_latencies(deployment, ticks), [50, 99])
    print(f"  pass-through  median {peer[0]:6.1f} ms, p99 {peer[1]:6.1f} ms")
    with deployed(broker, **DEFAULT) as deployment:
        deployment.spawn("--load-state", broker.folder / "states")
        own = np.percentile(paced_latencies(deployment, ticks), [50, 99])
    print(f"  worker        median {own[0]:6.1f} ms, p99 {own[1]:6.1f} ms: {own[1] / peer[1]:.2f} times")


def peak_gigabytes(worker: ProcessWorker) -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 / 1e9


def memory(broker: Broker) -> None:
    symbols = [f"S{number:03}" for number in range(1000)]
    print(f"Memory: one worker, default models, {len(symbols):,} symbols of {LEARNED:,} trades or more each")
    ticks = learned_states(broker.folder / "states", symbols)
    with deployed(broker, **DEFAULT) as deployment:
        deployment.send(ticks)
        worker = deployment.spawn("--load-state", broker.folder / "states", service={"shutdown_timeout": 200})
        wait_until(
            lambda: worker.check() or deployment.committed() == len(ticks), "the answers", patience=900
        )
        print(f"  peak after {len(ticks):,} more trades  {peak_gigabytes(worker):.2f} GB")
        began = time.perf_counter()
        worker.stop(signal.SIGTERM)
        print(f"  saving on SIGTERM              {time.perf_counter() - began:.1f} s")
        port, began = free_port(), time.perf_counter()
        worker = deployment.spawn("--metrics-port", port)
        wait_until(
            lambda: f"streamfilter_symbols {len(symbols)}.0" in http_get(port, "/metrics")[1], "the symbols"
        )
        seconds = time.perf_counter() - began
        print(f"  starting, and loading them all {seconds:.1f} s, peak {peak_gigabytes(worker):.2f} GB")


class Trading:
    """Deals out each symbol's ticks. The first few symbols are busy, and the rest quiet."""

    def __init__(self, ticks: list[Tick]) -> None:
        self._generator, own = np.random.default_rng(1), defaultdict(list)
        for tick in ticks:
            own[tick.symbol].append(tick)
        self._streams = [iter(own[symbol]) for symbol in SYMBOLS]

    def during(self, minutes: float) -> list[Tick]:
        rates = np.where(np.arange(len(SYMBOLS)) < BUSY, BUSY_RATE, QUIET_RATE)
        return self._deal(self._generator.poisson(minutes * rates))

    def up_to(self, most: int) -> list[Tick]:
        """Return from 1 to `most` ticks of each symbol, evenly spread."""
        return self._deal(self._generator.permutation(np.linspace(1, most, len(SYMBOLS)).astype(int)))

    def _deal(self, counts: Any) -> list[Tick]:
        pairs = zip(self._streams, counts, strict=True)
        return [tick for stream, count in pairs for tick in islice(stream, count)]


def state_bytes(deployment: Deployment) -> int:
    """Return the size of the state topic on the broker's disk. Compaction is held off."""
    logs = (deployment.broker.folder / "data").glob(f"{deployment.topics.state}-*/*.log")
    return sum(path.stat().st_size for path in logs)


def save_and_restore(broker: Broker, ticks: list[Tick], minutes: int) -> tuple[float, float, float, float]:
    """Return the kB a symbol-minute, and the CPU seconds of three stages after a crash.

    A minute's ticks are sent at once, and the next minute begins when all have been saved.
    """
    trading = Trading(ticks)

    def answer_and_save(ticks: list[Tick]) -> None:
        deployment.send(ticks)
        wait_until(
            lambda: worker.check() or deployment.committed() == len(deployment.sent), "the answers", 900
        )
        wait_until(lambda: not worker.metric("snapshot_age_seconds"), "the saves")

    with deployed(broker, **DEFAULT) as deployment:
        uncompacted = {"cleanup.policy": "compact", "min.compaction.lag.ms": 10**8}
        deployment.create_topic(deployment.topics.state, PARTITIONS, **uncompacted)
        worker = deployment.start(
            service={"snapshot_interval": 0.3, "load_state": str(broker.folder / "states")}
        )
        answer_and_save(trading.up_to(1))
        # As in a deployment that has run for long, the journals are at every stage between two snapshots.
        answer_and_save(
            trading.up_to(max(1, state_bytes(deployment) // len(SYMBOLS) // saving.BYTES_PER_TICK))
        )
        before = state_bytes(deployment)
        for _ in range(minutes):
            answer_and_save(trading.during(1))
        worker.crash()
        kilobytes = (state_bytes(deployment) - before) / 1000 / minutes / len(SYMBOLS)
        deployment.serve(trading.during(1), "crash", service={"snapshot_interval": 3600})
        deployment.send(trading.during(1 / 6))  # while the partitions have no owner
        began, stages = time.process_time(), []
        worker = deployment.start()
        for reached in (
            lambda: worker.metric("partition_serving") == PARTITIONS,
            lambda: deployment.committed() == len(deployment.sent),
            lambda: worker.metric("symbols") == len(SYMBOLS),
        ):
            while not reached():
                time.sleep(0.2)
            stages.append(time.process_time() - began)
        return kilobytes, *stages


def saving_and_restoring(broker: Broker) -> None:
    print(f"Saving: {BUSY} symbols of {BUSY_RATE} trades a minute, {len(SYMBOLS) - BUSY} of {QUIET_RATE}")
    weighted = SYMBOLS + SYMBOLS[:BUSY] * (BUSY_RATE // QUIET_RATE)
    ticks = learned_states(broker.folder / "states", SYMBOLS, weighted, 200_000)
    logging.getLogger("streamfilter").setLevel(logging.ERROR)
    for name, bytes_per_tick, minutes in (
        ("with journals", saving.BYTES_PER_TICK, 20),
        ("snapshots alone", 10**9, 2),
    ):
        with mock.patch.object(saving, "BYTES_PER_TICK", bytes_per_tick):
            size, serving, answered, loaded = save_and_restore(broker, ticks, minutes)
        print(
            f"  {name:<16} {size:4.0f} kB a symbol-minute; CPU after a crash: {serving:.1f} s to serve, ",
            end="",
        )
        print(f"{answered:.1f} s to catch up, {loaded:.1f} s to load all")


def main(*chosen: str) -> None:
    parts = {"throughput": throughput, "latency": latency, "memory": memory, "saving": saving_and_restoring}
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder), free_port())
        broker.format()
        broker.start()
        try:
            for name in chosen or parts:
                parts[name](broker)
        finally:
            broker.stop(signal.SIGKILL)


if __name__ == "__main__":
    main(*sys.argv[1:])
