"""What saving costs on a universe in which most symbols are quiet, and what a restore then costs."""

from __future__ import annotations

import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.release import RELEASE, running, unpack_release
from benchmarks.service_setup import DEFAULT, PARTITIONS, SYMBOLS, cpu_seconds, deployed, learned_states
from deploy.kafka.broker import Broker, free_port
from streamfilter import Tick
from streamfilter.service.recovery.saving import BYTES_PER_TICK
from tests.support.kafka import Deployment, ProcessWorker, http_get, wait_until

Spawn = Callable[..., ProcessWorker]

STAGES = ("serve", "catch up", "load every symbol and answer a tick of each")
_SAVED = re.compile(r"^streamfilter_snapshot_age_seconds\S+ 0\.0$", re.MULTILINE)
BUSY, BUSY_RATE, QUIET_RATE = 3, 200, 2  # trades a minute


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


class Cost(NamedTuple):
    """Seconds of the clock, and of a worker's CPU time."""

    clock: float
    cpu: float


def saving_rate(deployment: Deployment, trading: Trading, spawn: Spawn, minutes: int) -> float:
    """Return the kB a symbol-minute. A minute's ticks are sent at once, and the next when all are saved."""
    uncompacted, port = {"cleanup.policy": "compact", "min.compaction.lag.ms": 10**8}, free_port()
    deployment.create_topic(deployment.topics.state, PARTITIONS, **uncompacted)
    worker = spawn(service={"snapshot_interval": 0.3, "metrics_port": port})

    def answer_and_save(ticks: list[Tick]) -> None:
        deployment.send(ticks)
        deployment.wait_answered()
        wait_until(lambda: len(_SAVED.findall(http_get(port, "/metrics")[1])) == PARTITIONS, "the saves")

    answer_and_save(trading.up_to(1))
    # As in a deployment that has run for long, the journals are at every stage between two snapshots.
    answer_and_save(trading.up_to(max(1, state_bytes(deployment) // len(SYMBOLS) // BYTES_PER_TICK)))
    before = state_bytes(deployment)
    for _ in range(minutes):
        answer_and_save(trading.during(1))
    worker.crash()
    return (state_bytes(deployment) - before) / 1000 / minutes / len(SYMBOLS)


def restore_costs(deployment: Deployment, trading: Trading, spawn: Spawn) -> list[Cost]:
    """Crash a worker with a minute unsaved, and return the costs of the STAGES from the next's assignment."""
    deployment.send(trading.during(1))
    worker = spawn(service={"snapshot_interval": 3600})
    deployment.wait_answered()
    worker.crash()
    deployment.send(trading.during(1 / 6))  # while the partitions have no owner
    worker = spawn()

    def marks_until(reached: Callable[[], object]) -> Iterator[Cost]:
        while True:
            yield Cost(time.perf_counter(), cpu_seconds(worker))
            if worker.check() or reached():
                return
            time.sleep(0.01)

    def is_answered() -> bool:
        return bool(deployment.committed() == len(deployment.sent))

    *_, began = marks_until(lambda: worker.events("assigned"))
    *_, serving = marks_until(lambda: len(worker.events("restored")) == PARTITIONS)
    *_, caught_up = marks_until(is_answered)
    deployment.send(trading.up_to(1))
    *_, loaded = marks_until(is_answered)
    return [Cost(*np.subtract(each, began)) for each in (serving, caught_up, loaded)]


def saving_and_restoring(broker: Broker) -> None:
    print(f"Saving: {BUSY} symbols of {BUSY_RATE} trades a minute, {len(SYMBOLS) - BUSY} of {QUIET_RATE}")
    weighted, states = SYMBOLS + SYMBOLS[:BUSY] * (BUSY_RATE // QUIET_RATE), broker.folder / "states"
    # The release's kernels stay in that folder. It writes only snapshots, so two minutes show its rate.
    for name, code, minutes in (("this checkout", None, 10), (RELEASE, unpack_release(Path("build")), 2)):
        trading = Trading(learned_states(states, SYMBOLS, 60_000, weighted, code))
        with deployed(broker, **DEFAULT) as deployment:
            spawn = partial(deployment.spawn, "--load-state", states, variables=running(code))
            size = saving_rate(deployment, trading, spawn, minutes)
            costs = restore_costs(deployment, trading, spawn)
        print(f"  {name:<14} {size:4.0f} kB a symbol-minute. After a crash:")
        for stage, (clock, cpu) in zip(STAGES, costs, strict=True):
            print(f"    {clock:4.1f} s, with {cpu:4.1f} s of CPU, to {stage}")
