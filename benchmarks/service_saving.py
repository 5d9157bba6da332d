"""What saving costs on a universe in which most symbols are quiet, and what a restore then costs."""

from __future__ import annotations

import logging
import time
from collections import defaultdict
from itertools import islice
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.service_setup import DEFAULT, PARTITIONS, SYMBOLS, deployed, learned_states
from deploy.kafka.broker import Broker
from streamfilter import Engine, Tick
from streamfilter.service.recovery import saving
from tests.support.kafka import Deployment, wait_until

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


def save_and_restore(
    broker: Broker, ticks: list[Tick], minutes: int
) -> tuple[float, list[tuple[float, int]]]:
    """Return the kB a symbol-minute, and the CPU seconds and ticks computed up to three stages after a crash.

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
        return kilobytes, restore(deployment)


def restore(deployment: Deployment) -> list[tuple[float, int]]:
    began, stages = time.process_time(), []
    with mock.patch.object(Engine, "process", autospec=True, side_effect=Engine.process) as process:
        worker = deployment.start()
        for reached in (
            lambda: worker.metric("partition_serving") == PARTITIONS,
            lambda: deployment.committed() == len(deployment.sent),
            lambda: worker.metric("symbols") == len(SYMBOLS),
        ):
            while not reached():
                time.sleep(0.1)
            computed = sum(len(call.args[1]) for call in list(process.call_args_list))
            stages.append((time.process_time() - began, computed))
    return stages


def saving_and_restoring(broker: Broker) -> None:
    print(f"Saving: {BUSY} symbols of {BUSY_RATE} trades a minute, {len(SYMBOLS) - BUSY} of {QUIET_RATE}")
    weighted = SYMBOLS + SYMBOLS[:BUSY] * (BUSY_RATE // QUIET_RATE)
    ticks = learned_states(broker.folder / "states", SYMBOLS, 60_000, weighted)
    logging.getLogger("streamfilter").setLevel(logging.ERROR)
    for name, bytes_per_tick, minutes in (
        ("with journals", saving.BYTES_PER_TICK, 10),
        ("snapshots alone", 10**9, 2),
    ):
        with mock.patch.object(saving, "BYTES_PER_TICK", bytes_per_tick):
            size, stages = save_and_restore(broker, ticks, minutes)
        print(f"  {name:<16} {size:4.0f} kB a symbol-minute. After a crash:")
        for stage, (seconds, computed) in zip(("serve", "catch up", "load all"), stages, strict=True):
            print(f"    {seconds:4.1f} s of CPU and {computed:5,} ticks computed to {stage}")
