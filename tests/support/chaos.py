"""Break workers and brokers, and use the state commands, while ticks flow. Then compare with one engine.

A broker's fault runs on while the faults of workers that follow it begin. Each of those strikes every
deployment at once.
"""

import json
import os
import random
import re
import signal
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from confluent_kafka import KafkaException
from msgspec import structs

from streamfilter import Engine
from streamfilter.state.state_file import read_states
from tests.support.forks import Fork, ForkedWorker
from tests.support.kafka import PATIENCE, random_ticks, wait_until

WORKER_FAULTS = ("kill", "freeze", "scale", "disturb_restore", "change_state", "export")
BROKER_FAULTS = ("restart_broker", "hang_broker")
DELIVERIES = ("exactly_once", "at_least_once")
# Cheap, but with random numbers to keep exact, and with snapshots so large that quiet symbols get journals.
MODELS = {"plugins": [], "models": {"counts": {}, "op": {"particles": 32}}}
SERVICE = {"snapshot_interval": 2, "idle_timeout": 4, "broker_timeout": 10, "session_timeout": 3}
SYMBOLS = [f"S{number}" for number in range(12)] * 20 + [f"QUIET{number}" for number in range(4)]
_BURST, _BURST_SECONDS = 8, 0.4
_SURGE_SECONDS, _SURGE_GAP = 0.3, 0.03
_COMMAND_ATTEMPTS = 6


class Target:
    """A deployment and its feed. Between faults it has two workers, and both have been given partitions."""

    def __init__(self, deployment, seed, faults):
        self.deployment, self._random = deployment, random.Random(seed)
        self._config = deployment.config_file()
        self._ticks = random_ticks(round((600 + 60 * faults) * _BURST / _BURST_SECONDS), SYMBOLS, seed)
        self._wake, self._surge_ends, self._is_over = threading.Event(), 0, False
        self._workers, self._exports = [], []
        self.failed_commands = 0

    @contextmanager
    def running(self):
        feed = threading.Thread(target=self._feed)
        feed.start()
        try:
            self._add(2)
            self.deployment.wait_answered(200)
            yield
        finally:
            self._is_over = True
            feed.join()

    def check(self):
        """Return the numbers of estimates and rejects, all of which were as they should be."""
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
        for start in range(0, len(self._ticks), _BURST):
            burst = self._ticks[start : start + _BURST]
            if start % (50 * _BURST) == 49 * _BURST:
                burst[3:5] = [b"{not a tick", structs.replace(burst[4], price=5000.0)]
            self.deployment.send(burst, wait=False)
            self.deployment.producer.poll(0)
            self._wake.wait(_SURGE_GAP if time.monotonic() < self._surge_ends else _BURST_SECONDS)
            self._wake.clear()
            if self._is_over:
                return

    def surge(self):
        """Keep every partition at work for a moment, so that a fault catches transactions half way."""
        self._surge_ends = time.monotonic() + _SURGE_SECONDS
        self._wake.set()

    def suffer(self, fault):
        self._wait_for_progress()
        self.surge()
        time.sleep(self._random.uniform(0, _SURGE_SECONDS))
        getattr(self, fault)()

    def _wait_for_progress(self):
        self.deployment.wait_answered(self.deployment.committed() + 1)

    def _new_file(self, suffix):
        return self.deployment.folder / f"{self.deployment.group}-{uuid.uuid4().hex[:8]}.{suffix}"

    def _spawn(self):
        self.deployment.workers.append(ForkedWorker(["run", "--config", self._config], self._new_file("log")))
        return self.deployment.workers[-1]

    def _add(self, count):
        new = [self._spawn() for _ in range(count)]
        self._workers += [worker.wait_for("restoring") for worker in new]

    def _take_one(self):
        return self._workers.pop(self._random.randrange(len(self._workers)))

    def _wait_for_everything(self, worker):
        earlier = max(0, len(worker.events("assigned")) - 1)

        def has_everything():
            worker.check()
            later = worker.events("assigned")[earlier:]
            return any(len(each["partitions"]) == self.deployment.partitions for each in later)

        wait_until(has_everything, f"every partition to be assigned in {worker.log}")

    def _replace(self, frozen, other):
        """Freeze a worker, and wake it before, during or after the other's restore of its partitions."""
        frozen.process.send_signal(signal.SIGSTOP)
        self._wait_for_everything(other)
        time.sleep(self._random.random())
        assignments = len(frozen.events("assigned"))
        frozen.process.send_signal(signal.SIGCONT)
        self._workers += [frozen.wait_for("assigned", assignments + 1), other]

    def kill(self):
        self._take_one().crash()
        self._add(1)

    def freeze(self):
        self._replace(self._take_one(), self._take_one())

    def scale(self):
        """From one worker to three and back to one, by SIGTERM."""
        for change in (-1, 2, -1, -1, 1):
            if change > 0:
                self._add(change)
            else:
                assert self._take_one().stop() == 0
            self._wait_for_progress()

    def disturb_restore(self):
        """Freeze a worker as it begins to restore, and let a new one take the partitions from it."""
        victim, survivor = self._take_one(), self._take_one()
        victim.crash()
        self._wait_for_everything(survivor)
        survivor.process.send_signal(signal.SIGSTOP)
        self._replace(survivor, self._spawn())

    def _state(self, *arguments):
        """Run a command. One may give up while brokers fail, and is then run again, as the manual says."""
        for attempt in range(_COMMAND_ATTEMPTS):
            output = self._new_file("out")
            status = Fork(["state", *arguments, "--config", self._config], output).wait(2 * PATIENCE)
            printed = output.read_text()
            if status == 0 or (attempt and arguments[0] == "retire" and "there is no state for" in printed):
                return printed
            assert re.match("streamfilter: (cannot connect to )?Kafka at", printed.splitlines()[-1]), printed
            print(f"  state {arguments[0]} is run again after: {printed.splitlines()[-1]}", file=sys.stderr)
            self.failed_commands += 1
        raise AssertionError(f"state {arguments[0]} failed {_COMMAND_ATTEMPTS} times")

    def export(self):
        listed = [json.loads(line)["symbol"] for line in self._state("list").splitlines()]
        assert set(SYMBOLS[:12]) <= set(listed)
        self._exports.append(self._new_file("state"))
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


class Chaos:
    """Deployments that share their brokers."""

    def __init__(self, deployments, faults, seed):
        self._faults, self._random = faults, random.Random(seed)
        self.targets = [Target(each, seed + index, len(faults)) for index, each in enumerate(deployments)]
        self._admin, broker = deployments[0].admin, deployments[0].broker
        self._brokers = getattr(broker, "brokers", [broker])

    def run(self):
        """Return each deployment's numbers of estimates and rejects."""
        began = time.monotonic()
        with ExitStack() as stack:
            for target in self.targets:
                stack.enter_context(target.running())
            pool = stack.enter_context(ThreadPoolExecutor(len(self.targets) + 1))
            outage = pool.submit(self._wait_for_replicas)
            for index, fault in enumerate(self._faults, 1):
                if fault in BROKER_FAULTS or outage.done():
                    outage.result()
                minutes, seconds = divmod(round(time.monotonic() - began), 60)
                print(f"{minutes:3}:{seconds:02} {index}/{len(self._faults)} {fault}", file=sys.stderr)
                if fault in BROKER_FAULTS:
                    outage = pool.submit(self._break_a_broker, fault)
                else:
                    list(pool.map(Target.suffer, self.targets, [fault] * len(self.targets)))
            outage.result()
        return [target.check() for target in self.targets]

    def _break_a_broker(self, fault):
        for target in self.targets:
            target.surge()
        time.sleep(self._random.uniform(0, _SURGE_SECONDS))
        getattr(self, fault)(self._random.choice(self._brokers))
        self._wait_for_replicas()

    def _wait_for_replicas(self):
        def whole():
            with suppress(KafkaException):
                topics = self._admin.list_topics(timeout=5).topics.values()
                partitions = [each for topic in topics for each in topic.partitions.values()]
                return all(len(each.isrs) == len(each.replicas) for each in partitions)

        wait_until(whole, "every replica to catch up")

    def restart_broker(self, broker):
        broker.stop(self._random.choice([signal.SIGTERM, signal.SIGKILL]))
        broker.start()

    def hang_broker(self, broker):
        """For too short a time for Kafka to give it up, or until well after that."""
        os.kill(broker.pid, signal.SIGSTOP)
        try:
            time.sleep(self._random.uniform(1, 12))
        finally:
            os.kill(broker.pid, signal.SIGCONT)
