"""Break workers and brokers, and use the state commands, while ticks flow. Then compare with one engine.

python -m tests.support.chaos [FAULTS] [SEED]
"""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

from confluent_kafka import KafkaException
from msgspec import structs

from deploy.kafka.broker import Trio
from streamfilter import Engine
from streamfilter.state.state_file import read_states
from tests.support.kafka import Deployment, command, random_ticks, wait_until

FAULTS = ("kill", "freeze", "scale", "restart_broker", "disturb_restore", "change_state")
THREE_BROKER_FAULTS = (*FAULTS, "hang_broker", "export")
SERVICE = {"snapshot_interval": 2, "idle_timeout": 4, "broker_timeout": 8, "session_timeout": 3}
SYMBOLS = [f"S{number}" for number in range(12)] * 20 + [f"QUIET{number}" for number in range(4)]
_COUNTED = ("restoring", "restored", "interrupted", "damaged_snapshot")


class Chaos:
    """Between faults there are two workers, and both have been given partitions."""

    def __init__(self, deployment, faults, seed, rate):
        self.deployment, self._random, self._rate = deployment, random.Random(seed), rate
        self._faults = faults
        enough = rate * (900 + 90 * len(faults))
        self._ticks = random_ticks(enough, SYMBOLS, seed)
        self._done = threading.Event()
        self._workers = []
        self._exports = []
        self._brokers = getattr(deployment.broker, "brokers", [deployment.broker])

    def run(self):
        """Return the numbers of estimates and rejects, all of which were as they should be."""
        feed = threading.Thread(target=self._feed)
        feed.start()
        try:
            self._add(2)
            for index, fault in enumerate(self._faults, 1):
                print(f"{index}/{len(self._faults)} {fault}", file=sys.stderr)
                self._wait_for_progress()
                time.sleep(self._random.random())
                getattr(self, fault)()
        finally:
            self._done.set()
            feed.join()
        self.deployment.send([])
        counts = self.deployment.assert_matches_replay()
        self._check_exports()
        return counts

    def _check_exports(self):
        """Each exported state must go on to give the estimates that the service published next."""
        published = self.deployment.estimates(0)
        ticks = {tick.ts: tick for tick in self._ticks[: len(self.deployment.sent)]}
        for snapshot in (each for path in self._exports for each in read_states(path)):
            engine = Engine(self.deployment.settings())
            symbol, trades, _ = engine.restore(snapshot)
            if symbol in SYMBOLS:
                following = published[symbol][trades : trades + 5]
                result = engine.process([ticks[json.loads(line)["ts"]] for line in following])
                assert result.json_lines().splitlines() == following

    def _feed(self):
        for start in range(0, len(self._ticks), 10):
            burst = self._ticks[start : start + 10]
            if start % 500 == 490:
                burst[3:5] = [b"{not a tick", structs.replace(burst[4], price=5000.0)]
            self.deployment.send(burst, wait=False)
            self.deployment.producer.poll(0)
            if self._done.wait(10 / self._rate):
                return

    def _wait_for_progress(self):
        self.deployment.wait_answered(self.deployment.committed() + 1)

    def _add(self, count):
        new = [self.deployment.spawn() for _ in range(count)]
        self._workers += [worker.wait_for("restoring") for worker in new]

    def _take_one(self):
        return self._workers.pop(self._random.randrange(len(self._workers)))

    def _freeze_until_replaced(self, frozen, others):
        frozen.process.send_signal(signal.SIGSTOP)
        everything = list(range(self.deployment.partitions))

        def replaced():
            last = [each.events("assigned")[-1]["partitions"] for each in others if each.events("assigned")]
            return sorted(number for numbers in last for number in numbers) == everything

        wait_until(replaced, "the group to give up a frozen worker")
        time.sleep(self._random.random())  # so that it wakes before, during or after the others' restore
        frozen.process.send_signal(signal.SIGCONT)

    def kill(self):
        self._take_one().crash()
        self._add(1)

    def freeze(self):
        frozen = self._take_one()
        assignments = len(frozen.events("assigned"))
        self._freeze_until_replaced(frozen, self._workers)
        self._workers.append(frozen.wait_for("assigned", assignments + 1))

    def scale(self):
        """From one worker to three and back to one, by SIGTERM."""
        for change in (-1, 2, -1, -1, 1):
            if change > 0:
                self._add(change)
            else:
                assert self._take_one().stop() == 0
            self._wait_for_progress()

    def _wait_for_replicas(self):
        def whole():
            with suppress(KafkaException):
                topics = self.deployment.admin.list_topics(timeout=5).topics.values()
                return all(
                    len(each.isrs) == len(each.replicas)
                    for topic in topics
                    for each in topic.partitions.values()
                )

        wait_until(whole, "every replica to catch up")

    def restart_broker(self):
        broker = self._random.choice(self._brokers)
        broker.stop(self._random.choice([signal.SIGTERM, signal.SIGKILL]))
        broker.start()
        self._wait_for_replicas()

    def hang_broker(self):
        """For too short a time for Kafka to give it up, or until well after that."""
        broker = self._random.choice(self._brokers)
        os.kill(broker.pid, signal.SIGSTOP)
        try:
            time.sleep(self._random.uniform(2, 20))
        finally:
            os.kill(broker.pid, signal.SIGCONT)
        self._wait_for_replicas()

    def _state(self, *arguments):
        arguments = command(
            "streamfilter.cli", "state", *arguments, "--config", self.deployment.config_file()
        )
        done = subprocess.run(**arguments, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def export(self):
        assert set(SYMBOLS[:12]) <= {json.loads(line)["symbol"] for line in self._state("list").splitlines()}
        self._exports.append(self.deployment.folder / f"{len(self._exports)}.state")
        self._state("export", "--out", self._exports[-1])

    def change_state(self):
        """Reset or retire a symbol that trades only here, so its next tick is known. Release the rest."""
        deployment, delivered = self.deployment, []
        ticks = random_ticks(60, ["SIDE"], self._random.randrange(2**32))
        deployment.send(
            ticks, deployment.new_producer(), on_delivery=lambda _, message: delivered.append(message)
        )
        last = delivered[-1]
        wait_until(lambda: deployment.offsets()[last.partition()] > last.offset(), "the answers")
        self._state(self._random.choice(["reset", "retire"]), "SIDE")
        deployment.forgotten.append((len(deployment.sent), "SIDE"))
        self._state("release", "--all")

    def disturb_restore(self):
        """Freeze a worker as it begins to restore, and let a new one take the partitions from it."""
        victim, survivor = self._take_one(), self._take_one()
        restores = len(survivor.events("restoring"))
        victim.crash()
        newcomer = self.deployment.spawn()
        newcomer.process.send_signal(signal.SIGSTOP)
        survivor.wait_for("restoring", restores + 1).process.send_signal(signal.SIGSTOP)
        newcomer.process.send_signal(signal.SIGCONT)
        assignments = len(survivor.events("assigned"))
        self._freeze_until_replaced(survivor, [newcomer])
        self._workers += [survivor.wait_for("assigned", assignments + 1), newcomer]


def soak(count=200, seed=1):
    faults = [THREE_BROKER_FAULTS[index % len(THREE_BROKER_FAULTS)] for index in range(count)]
    random.Random(seed).shuffle(faults)
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        broker = Trio(Path(folder))
        try:
            broker.start()
            service = SERVICE | {"broker_timeout": 30}
            with closing(
                Deployment(broker, Path(folder), 6, plugins=[], models=None, service=service)
            ) as each:
                estimates, rejects = Chaos(each, faults, seed, rate=50).run()
                logged = {name: sum(len(worker.events(name)) for worker in each.workers) for name in _COUNTED}
        finally:
            broker.stop(signal.SIGKILL)
    print(f"faults {dict(Counter(faults))}, events {logged}, {(time.monotonic() - began) / 60:.0f} minutes")
    print(f"{estimates:,} estimates and {rejects:,} rejects: none lost, repeated or different")


if __name__ == "__main__":
    soak(*map(int, sys.argv[1:]))
