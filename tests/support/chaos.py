"""Break workers and the broker while ticks flow, then compare all the output with one engine's.

python -m tests.support.chaos [FAULTS] [SEED]
"""

import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from msgspec import structs

from deploy.kafka.broker import Broker, free_port
from tests.support.kafka import Deployment, random_ticks, wait_until

FAULTS = ("kill", "freeze", "scale", "restart_broker", "disturb_restore")
SERVICE = {"snapshot_interval": 2, "broker_timeout": 8, "session_timeout": 3}
_COUNTED = ("restoring", "restored", "interrupted", "damaged_snapshot")


class Chaos:
    """Between faults there are two workers, and both have been given partitions."""

    def __init__(self, deployment, faults, seed, rate):
        self.deployment, self._random, self._rate = deployment, random.Random(seed), rate
        self._faults = faults
        enough = rate * (900 + 90 * len(faults))
        self._ticks = random_ticks(enough, [f"S{number}" for number in range(12)], seed)
        self._done = threading.Event()
        self._workers = []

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
        return self.deployment.assert_matches_replay()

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

    def restart_broker(self):
        self.deployment.broker.stop(self._random.choice([signal.SIGTERM, signal.SIGKILL]))
        self.deployment.broker.start()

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


def soak(count=100, seed=1):
    faults = [FAULTS[index % len(FAULTS)] for index in range(count)]
    random.Random(seed).shuffle(faults)
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        broker = Broker(Path(folder), free_port())
        broker.format()
        broker.start()
        try:
            with closing(
                Deployment(broker, Path(folder), 6, plugins=[], models=None, service=SERVICE)
            ) as each:
                estimates, rejects = Chaos(each, faults, seed, rate=50).run()
                logged = {name: sum(len(worker.events(name)) for worker in each.workers) for name in _COUNTED}
        finally:
            broker.stop(signal.SIGKILL)
    print(f"faults {dict(Counter(faults))}, events {logged}, {(time.monotonic() - began) / 60:.0f} minutes")
    print(f"{estimates:,} estimates and {rejects:,} rejects: none lost, repeated or different")


if __name__ == "__main__":
    soak(*map(int, sys.argv[1:]))
