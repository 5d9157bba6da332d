"""The worker on a real broker, beside an aiokafka pass-through or the bare engine in the same run.

    python -m benchmarks.service [throughput] [universe] [at_least_once] [exactly_once] [saving]

The broker, the feed, the subscriber and the worker share this machine, which should otherwise be idle.
CPU time and memory are read from Linux's /proc.
"""

from __future__ import annotations

import gc
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from statistics import harmonic_mean
from typing import Any, NamedTuple

import msgspec
import numpy as np
from confluent_kafka import OFFSET_END, Consumer, TopicPartition

from benchmarks.service_saving import saving_and_restoring
from benchmarks.service_setup import (
    DEFAULT,
    LEARNED,
    PARTITIONS,
    SYMBOLS,
    TRIVIAL,
    cpu_seconds,
    deployed,
    learned_states,
    peak_gigabytes,
    start_peer,
)
from deploy.kafka.broker import Broker, free_port
from streamfilter import Engine, Tick, load_settings
from streamfilter.service.kafka.sending import partition_of
from streamfilter.state.state_file import read_states
from tests.support.kafka import Deployment, ProcessWorker, random_ticks, wait_until

BACKLOG = 1_000_000
UNIVERSE, UNIVERSE_BACKLOG = 1000, 80_000
UNIVERSE_RUN_UP = 50_000  # ticks, in which the symbols are loaded and the batches grow to their full length
SECONDS = 20  # of a paced feed
SAVED_EVERY = 15  # seconds, so that every symbol is saved on the way


class Rate(NamedTuple):
    """Ticks a second of the clock, and of the process's CPU time."""

    clock: float
    cpu: float

    def __str__(self) -> str:
        return f"{self.clock:9,.0f} a second, {1e6 / self.cpu:6.1f} µs of CPU each"

    def beside(self, peer: Rate) -> str:
        return f"{self.clock / peer.clock:.2f} of it by the clock, {self.cpu / peer.cpu:.2f} by CPU time"


def rate_from(deployment: Deployment, worker: ProcessWorker, first: int) -> Rate:
    """Return the rate between the commit that reaches the `first` tick and the one that ends the backlog."""
    marks = []
    for goal in (first, len(deployment.sent)):
        while (done := deployment.committed()) < goal:
            worker.check()
            time.sleep(0.02)
        marks.append((done, time.perf_counter(), cpu_seconds(worker)))
    ticks, seconds, cpu = np.subtract(marks[1], marks[0])
    return Rate(ticks / seconds, ticks / cpu)


def engine_rate(engine: Engine, ticks: list[Tick]) -> Rate:
    """Return the rate from ticks to JSON, in the longest batches that a worker could take."""
    most, shares = engine.settings.service.max_batch, [[] for _ in range(PARTITIONS)]
    for tick in ticks:
        shares[partition_of(tick.symbol.encode(), PARTITIONS)].append(tick)
    gc.freeze()  # as the worker does
    gc.set_threshold(200_000)
    began, began_cpu = time.perf_counter(), time.process_time()
    for share in shares:
        for start in range(0, len(share), most):
            engine.process(share[start : start + most]).json_lines()
    return Rate(len(ticks) / (time.perf_counter() - began), len(ticks) / (time.process_time() - began_cpu))


def backlog_rate(broker: Broker, ticks: list[Tick], start: Callable[[Deployment], ProcessWorker]) -> Rate:
    with deployed(broker, **TRIVIAL) as deployment:
        deployment.send(ticks)
        return rate_from(deployment, start(deployment), len(ticks) // 10)


def throughput(broker: Broker) -> None:
    ticks = random_ticks(BACKLOG, SYMBOLS)
    print(f"Throughput: a backlog of {BACKLOG:,} ticks, {len(SYMBOLS)} symbols, {PARTITIONS} partitions")
    by_send = backlog_rate(broker, ticks[: BACKLOG // 3], lambda each: start_peer(each, "send"))
    own = backlog_rate(broker, ticks, Deployment.spawn)
    by_batch = backlog_rate(broker, ticks, lambda each: start_peer(each, "send_batch"))
    engine = Engine(load_settings(**TRIVIAL))
    engine.process(ticks[: BACKLOG // 50]).json_lines()
    print(f"  worker, one trivial model   {own}")
    print(f"  its engine alone            {engine_rate(engine, ticks[BACKLOG // 50 : BACKLOG // 5])}")
    print(f"  pass-through by send        {by_send}; the worker has {own.beside(by_send)}")
    print(f"  pass-through by send_batch  {by_batch}; the worker has {own.beside(by_batch)}")


def universe(broker: Broker) -> None:
    symbols, states = [f"S{number:03}" for number in range(UNIVERSE)], broker.folder / "states"
    print(f"Universe: one worker, default models, {UNIVERSE:,} symbols of {LEARNED:,} trades or more each")
    ticks = learned_states(states, symbols, UNIVERSE_RUN_UP + UNIVERSE_BACKLOG)
    first, backlog = ticks[:UNIVERSE_RUN_UP], ticks[UNIVERSE_RUN_UP:]
    engine = Engine()
    for state in read_states(states):
        engine.restore(state)
    engine.process(first).json_lines()
    with deployed(broker, **DEFAULT) as deployment:
        deployment.send(first)
        worker = deployment.spawn(
            "--load-state", states, service={"shutdown_timeout": 200, "snapshot_interval": 3600}
        )
        wait_until(lambda: worker.check() or deployment.committed() == len(first), "the warm start", 900)
        # Half before the worker's turn and half after, since a shared machine's speed drifts.
        halves = [engine_rate(engine, backlog[: len(backlog) // 2])]
        worker.process.send_signal(signal.SIGSTOP)  # so that it finds the whole backlog
        deployment.send(backlog)
        worker.process.send_signal(signal.SIGCONT)
        own, peak = rate_from(deployment, worker, len(first)), peak_gigabytes(worker)
        halves.append(engine_rate(engine, backlog[len(backlog) // 2 :]))
        began, before = time.perf_counter(), cpu_seconds(worker)
        worker.process.send_signal(signal.SIGTERM)
        wait_until(lambda: len(worker.events("saved")) == PARTITIONS, "the saves")
        saving, saving_cpu = time.perf_counter() - began, cpu_seconds(worker) - before
    peer = Rate(*map(harmonic_mean, zip(*halves, strict=True)))
    interval = engine.settings.service.snapshot_interval
    steady = Rate(own.clock * (1 - saving / interval), own.cpu * (1 - saving_cpu / interval))
    print(f"  engine alone                {peer}")
    print(f"  worker, between saves       {own}: {own.beside(peer)}")
    print(f"  less a save of all a minute {steady}: {steady.beside(peer)}")
    print(f"  saving all on SIGTERM {saving:.1f} s, or {saving_cpu:.1f} s of CPU; peak {peak:.2f} GB")


class Stamp(msgspec.Struct, frozen=True):
    symbol: str
    ts: int


def paced_latencies(deployment: Deployment, ticks: list[Tick], rate: int) -> Any:
    """Return the median and p99 of the milliseconds from sending a tick to reading its answer."""
    deployment.send(ticks[: -rate * SECONDS])
    deployment.wait_answered()
    ticks, sent_at = ticks[-rate * SECONDS :], {}
    prompt = {"socket.nagle.disable": True}  # any delay of the clients' own would flatter the ratio
    feed, decode = deployment.new_producer(**prompt, **{"linger.ms": 0}), msgspec.json.Decoder(Stamp).decode

    def subscribe() -> list[float]:
        waits: list[float] = []
        while len(waits) < len(ticks) and (message := subscriber.poll(SECONDS)):
            waits.append(time.perf_counter() - sent_at[decode(message.value())])
        assert len(waits) == len(ticks), f"only {len(waits)} ticks were answered"
        return waits

    options = {**deployment.client, **prompt, "group.id": "timing", "enable.auto.commit": False}
    with closing(Consumer(options)) as subscriber, ThreadPoolExecutor(1) as pool:
        subscriber.assign(
            [TopicPartition(deployment.topics.output, each, OFFSET_END) for each in range(PARTITIONS)]
        )
        feed.list_topics(deployment.topics.input)
        subscriber.poll(2)
        waits, began = pool.submit(subscribe), time.perf_counter()
        for index, tick in enumerate(ticks):
            time.sleep(max(0, began + index / rate - time.perf_counter()))
            sent_at[Stamp(tick.symbol, int(tick.ts))] = time.perf_counter()
            deployment.send([tick], feed, wait=False)
            feed.poll(0)
        return np.percentile(waits.result(), [50, 99]) * 1000


def latency(broker: Broker, delivery: str, how: str, rate: int) -> None:
    print(f"Latency of {delivery}: {rate:,} trades a second over {len(SYMBOLS)} symbols for {SECONDS} s")
    states = broker.folder / "states"
    ticks = learned_states(states, SYMBOLS, rate * SECONDS + 30 * len(SYMBOLS))
    with deployed(broker, **DEFAULT) as deployment:
        start_peer(deployment, how)
        peer = paced_latencies(deployment, ticks, rate)
    print(f"  pass-through, {how:<12} median {peer[0]:6.1f} ms, p99 {peer[1]:6.1f} ms")
    for name, models, flags in (
        ("trivial model", TRIVIAL, ()),
        ("default models", DEFAULT, ("--load-state", states)),
    ):
        with deployed(broker, **models) as deployment:
            deployment.spawn(*flags, service={"delivery": delivery, "snapshot_interval": SAVED_EVERY})
            own = paced_latencies(deployment, ticks, rate)
        ratios = "{:.1f} and {:.1f} times".format(*own / peer)
        print(f"  worker, {name:<18} median {own[0]:6.1f} ms, p99 {own[1]:6.1f} ms: {ratios}")


def main(*chosen: str) -> None:
    parts: dict[str, Callable[[Broker], None]] = {
        "throughput": throughput,
        "universe": universe,
        "at_least_once": partial(latency, delivery="at_least_once", how="bare", rate=500),
        "exactly_once": partial(latency, delivery="exactly_once", how="send", rate=1000),
        "saving": saving_and_restoring,
    }
    if unknown := set(chosen) - set(parts):
        sys.exit(f"there is no part {min(unknown)!r}; choose among {', '.join(parts)}")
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
