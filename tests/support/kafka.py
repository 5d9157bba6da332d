"""A deployment on a real broker, fed and read by librdkafka, which shares no code with the worker."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
import uuid
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import aiokafka
import msgspec
import numpy as np
import pytest
import tomlkit
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
)

from streamfilter import Engine, StreamfilterError, Tick, load_settings
from streamfilter.messages import BadTickError, decode_tick
from streamfilter.service.launch import wait_for_topics
from streamfilter.service.operations.metrics import Metrics
from streamfilter.service.publishing import warm_up_publishing
from streamfilter.service.recovery.warm_start import WarmStartStates
from streamfilter.service.resources import Resources
from streamfilter.service.worker import Worker

ROOT = Path(__file__).parents[2]
PATIENCE = 240  # seconds, for a machine that is busy compiling
LIGHT = {"plugins": ["examples.frequencies"], "models": {"counts": {"kind": "frequencies"}}}
QUIET = {"log_level": 0}


def require(*tools):
    """Skip a test that lacks its programs, except in CI, which installs them."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    found = [shutil.which(tool, path=path) for tool in tools]
    if not all(found):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {' and '.join(tools)}")
    return found[0]


def wait_until(condition, what, patience=PATIENCE):
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < patience, f"gave up waiting for {what}"
        time.sleep(min(0.02 + waited / 30, 0.2))
    return value


def random_ticks(count, symbols=("AAA", "BBB", "CCC", "DDD", "EEE"), seed=1, **fields):
    """Random walks on a grid of cents, in time order."""
    generator = np.random.default_rng(seed)
    levels = dict.fromkeys(symbols, 10_000)
    times = 1_704_205_800 * 10**9 + np.cumsum(generator.integers(1, 10**8, count))
    steps = generator.choice([-3, -2, -1, 0, 1, 2, 3], count, p=[0.01, 0.04, 0.2, 0.5, 0.2, 0.04, 0.01])
    sizes = generator.integers(1, 500, count)
    ticks = []
    for index, ts, step, size in zip(
        generator.integers(0, len(symbols), count), times, steps, sizes, strict=True
    ):
        symbol = symbols[index]
        levels[symbol] += int(step)
        ticks.append(Tick(symbol, int(ts), levels[symbol] / 100, float(size), **fields))
    return ticks


def by_symbol(estimates):
    lines = defaultdict(list)
    for estimate in estimates:
        lines[estimate.symbol].append(msgspec.json.encode(estimate))
    return lines


def http_get(port, path):
    """Return the status and the text, or (None, "") while nothing listens."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://127.0.0.1:{port}{path}", timeout=PATIENCE) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return None, ""


def command(*arguments, **variables):
    """Return the arguments of `subprocess` for `python -m ...`, untouched by the caller's settings."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("STREAMFILTER_")}
    return {"args": [sys.executable, "-m", *map(str, arguments)], "cwd": ROOT, "env": inherited | variables}


class Deployment:
    """One group with topics of its own. `table` holds settings, as a configuration file does."""

    def __init__(self, broker, folder, partitions=2, **table):
        self.broker, self.folder, self.partitions = broker, folder, partitions
        self.group = f"test-{uuid.uuid4().hex[:8]}"
        names = {"input_topic": f"{self.group}-ticks", "output_topic": f"{self.group}-estimates"}
        service = {"bootstrap": broker.bootstrap, "group": self.group, "session_timeout": 3, **names}
        self.table = {**LIGHT, **table, "service": service | table.get("service", {})}
        self.topics = self.settings().service.topics
        self.client = {"bootstrap.servers": broker.bootstrap, "reconnect.backoff.max.ms": 200, **QUIET}
        self.admin = AdminClient(self.client)
        self.create_topic(self.topics.input, partitions)
        self.producer = self.new_producer()
        self._watcher = self._consumer("read_uncommitted", self.group)  # it never joins
        self.sent = []
        self.forgotten = []  # symbols that were reset or retired, each after so many of `sent`
        self.workers = []
        self.may_repeat = self.table["service"].get("delivery") == "at_least_once"
        self.repeats = 0  # among the estimates that were last read

    def close(self):
        for worker in self.workers:
            worker.crash()
        self._watcher.close()

    def _table(self, changes):
        table = {**self.table, **changes, "service": self.table["service"] | changes.get("service", {})}
        return {
            key: value for key, value in table.items() if value is not None
        }  # models=None: the default set

    def settings(self, **changes):
        return load_settings(**self._table(changes))

    def config_file(self, **changes):
        path = self.folder / f"{uuid.uuid4().hex}.toml"
        path.write_text(tomlkit.dumps(self._table(changes)))
        return path

    def start(self, **changes):
        """Start a worker in this process, which is quick."""
        self.workers.append(ThreadWorker(self.settings(**changes)))
        return self.workers[-1]

    def spawn(self, *flags, variables=None, **changes):
        """Start `streamfilter run`."""
        config = self.config_file(**changes)
        arguments = command("streamfilter.cli", "run", "--config", config, *flags, **(variables or {}))
        self.workers.append(ProcessWorker(arguments, config.with_suffix(".log")))
        return self.workers[-1]

    def serve(self, ticks, then, **changes):
        """Have a new worker answer the ticks, and then `stop` or `crash`."""
        self.send(ticks)
        worker = self.start(**changes).wait_serving(self.partitions)
        self.wait_answered()
        getattr(worker, then)()
        return worker

    def assert_refuses(self, *phrases, **changes):
        failure = self.start(**changes).failure()
        assert isinstance(failure, StreamfilterError), failure
        assert all(phrase in str(failure) for phrase in phrases), failure

    def configure_topic(self, topic, **config):
        entries = [ConfigEntry(*each, incremental_operation=AlterConfigOpType.SET) for each in config.items()]
        resource = ConfigResource("topic", topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()
        wait_until(lambda: config.items() <= self.topic_config(topic).items(), "the setting")

    def topic_config(self, topic):
        resource = ConfigResource("topic", topic)
        return {
            name: each.value
            for name, each in self.admin.describe_configs([resource])[resource].result().items()
        }

    def add_partitions(self, total):
        self.admin.create_partitions([NewPartitions(self.topics.input, total)])[self.topics.input].result()
        wait_until(lambda: self.partition_count(self.topics.input) == total, "the partitions")
        self.partitions, self.producer = total, self.new_producer()

    def delete_ticks(self, before):
        (done,) = self.admin.delete_records([TopicPartition(self.topics.input, 0, before)]).values()
        done.result()

    def create_topic(self, topic, partitions=1, **config):
        self.admin.create_topics([NewTopic(topic, partitions, config=config)])[topic].result()
        wait_until(lambda: self.partition_count(topic), "the topic")

    def delete_topic(self, topic):
        self.admin.delete_topics([topic])[topic].result()
        wait_until(lambda: not self.partition_count(topic), "the topic to go")

    def partition_count(self, topic):
        found = self.admin.list_topics(timeout=PATIENCE).topics.get(topic)
        return len(found.partitions) if found else 0

    def new_producer(self, **config):
        safe = {"enable.idempotence": True, "partitioner": "murmur2_random", "message.timeout.ms": 0}
        return Producer({**self.client, **safe, **config})

    def send(self, ticks, producer=None, wait=True, keyed=True, **where):
        """Send ticks under their symbols, and bytes as they are."""
        producer = self.producer if producer is None else producer
        for tick in ticks:
            key, value = (
                (tick.symbol, msgspec.json.encode(tick)) if isinstance(tick, Tick) else ("junk", tick)
            )
            if len(producer) > 50_000:
                producer.flush(PATIENCE)
            producer.produce(self.topics.input, value, key if keyed else None, **where)
            self.sent.append(value)
        assert not wait or producer.flush(PATIENCE) == 0

    def _consumer(self, isolation="read_committed", group="reader"):
        own = {"group.id": group, "enable.auto.commit": False, "enable.partition.eof": True}
        quick = {"fetch.wait.max.ms": 10, "fetch.queue.backoff.ms": 10, "auto.offset.reset": "earliest"}
        return Consumer({**self.client, **own, **quick, "isolation.level": isolation})

    def read(self, topic):
        """Return every message that a subscriber can see now."""
        consumer, messages = self._consumer(), []
        unfinished = set(range(self.partition_count(topic)))
        consumer.assign([TopicPartition(topic, number, 0) for number in unfinished])

        def finished():
            while batch := consumer.consume(10_000, 0):
                for message in batch:
                    if not message.error():
                        messages.append(message)
                    elif message.error().code() == KafkaError._PARTITION_EOF:
                        unfinished.discard(message.partition())
            return not unfinished

        try:
            wait_until(finished, f"the end of {topic}")
        finally:
            consumer.close()
        return messages

    def committed(self):
        """Return the sum of the group's offsets."""
        return sum(self.offsets())

    def offsets(self):
        places = [TopicPartition(self.topics.input, number) for number in range(self.partitions)]

        def answer():
            # Not the admin client, whose request can hang for good across a broker's restart.
            with suppress(KafkaException):
                return self._watcher.committed(places, timeout=2)

        return [max(0, each.offset) for each in wait_until(answer, "the group's offsets")]

    def commit_offset(self, offset, note):
        """Not with confluent-kafka, through which the note does not arrive as it was given."""

        async def commit():
            place = aiokafka.TopicPartition(self.topics.input, 0)
            options = {"bootstrap_servers": self.broker.bootstrap, "group_id": self.group}
            async with aiokafka.AIOKafkaConsumer(**options, enable_auto_commit=False) as consumer:
                consumer.assign([place])
                await consumer.commit({place: aiokafka.OffsetAndMetadata(offset, note)})

        asyncio.run(commit())

    def wait_answered(self, offsets=None):
        def answered():
            for worker in self.workers:
                worker.check()
            return self.committed() >= (len(self.sent) if offsets is None else offsets)

        wait_until(answered, "every tick to be answered")

    def estimates(self, count):
        """Return each symbol's messages, once `count` are visible. Any repeat that is allowed is exact."""
        lines, firsts, self.repeats = defaultdict(list), {}, 0
        for message in self.messages(self.topics.output, count):
            first = firsts.setdefault(tuple(message.headers()), message) if self.may_repeat else message
            if first is message:
                lines[message.key().decode()].append(message.value())
            else:
                assert message.value() == first.value()
                self.repeats += 1
        return lines

    def rejects(self, count):
        """Return the headers and the value of each reject, once at least `count` are visible."""
        messages = self.messages(self.topics.rejected, count)
        return [({name: value.decode() for name, value in each.headers()}, each.value()) for each in messages]

    def messages(self, topic, count):
        # An offset can be visible a moment before the rest of its transaction.
        found = []

        def enough():
            found[:] = self.read(topic)
            return len(found) >= count

        wait_until(enough, f"{count} messages in {topic}", patience=60)
        return found

    def assert_matches_replay(self, engine=None, offsets=None):
        """Nothing is lost, repeated or different, beside one engine that reads all the ticks at once."""
        self.wait_answered(offsets)
        engine, expected, start = engine or Engine(self.settings()), [], 0
        for end, symbol in [*self.forgotten, (len(self.sent), None)]:
            ticks = []
            for value in self.sent[start:end]:
                with suppress(BadTickError):
                    ticks.append(decode_tick(value))
            expected += engine.process(ticks).estimates()
            engine.forget(symbol)
            start = end
        found, wanted = self.estimates(len(expected)), by_symbol(expected)
        assert {symbol: len(lines) for symbol, lines in found.items()} == {
            symbol: len(lines) for symbol, lines in wanted.items()
        }
        for symbol, lines in wanted.items():
            for got, line in zip(found[symbol], lines, strict=True):
                assert got == line
        rejects = [
            dict(each.headers())
            for each in self.messages(self.topics.rejected, len(self.sent) - len(expected))
        ]
        assert len({(each["partition"], each["offset"]) for each in rejects}) == len(rejects)
        assert len(rejects) == len(self.sent) - len(expected)
        return len(expected), len(rejects)


class ThreadWorker:
    """A worker on a thread of this process."""

    def __init__(self, settings):
        warm_up_publishing()
        self.metrics = Metrics(settings.service, settings.models)
        self.resources = Resources(settings, self.metrics, WarmStartStates(settings.service.load_state))
        self._loop, self._error, self._expected = asyncio.new_event_loop(), None, False
        self._loop.set_exception_handler(lambda *_: None)  # of clients given up, as in a real worker's log
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        try:
            self._loop.run_until_complete(wait_for_topics(self.resources.cluster))
            self._loop.run_until_complete(Worker(self.resources).run())
        except Exception as error:
            self._error = error

    def check(self):
        if self._error and not self._expected:
            raise self._error

    def stop(self):
        self._loop.call_soon_threadsafe(self.resources.stopping.set)
        self._thread.join(PATIENCE)
        assert not self._thread.is_alive()

    def crash(self):
        """Stop without saving."""
        self.resources.service = msgspec.structs.replace(self.resources.service, shutdown_timeout=0)
        self.stop()

    def failure(self):
        """Wait for the worker to stop by itself, and return why it did."""
        self._expected = True
        self._thread.join(PATIENCE)
        return self._error

    def samples(self, name, **labels):
        families = self.metrics.report(True).families
        named = [
            each for family in families for each in family.samples if each.name == f"streamfilter_{name}"
        ]
        return [each for each in named if labels.items() <= each.labels.items()]

    def metric(self, name, **labels):
        return sum(each.value for each in self.samples(name, **labels))

    def wait_serving(self, partitions):
        def serving():
            self.check()
            return [each.value for each in self.samples("partition_serving")] == [1] * partitions

        wait_until(serving, f"{partitions} partitions to be served")
        return self


class ProcessWorker:
    """A worker in a process of its own, with its log in a file."""

    def __init__(self, arguments, log):
        self.log, self._ended = log, False
        self._entries, self._read = [], 0
        with log.open("wb") as file:
            self.process = self._launch(arguments, file)

    def _launch(self, arguments, log):
        return subprocess.Popen(**arguments, stdin=subprocess.DEVNULL, stderr=log)

    def events(self, name):
        lines = self.log.read_bytes().split(b"\n")[:-1]
        self._entries += [json.loads(line) for line in lines[self._read :] if line.startswith(b"{")]
        self._read = len(lines)
        return [entry for entry in self._entries if entry["event"] == name]

    def wait_for(self, name, count=1):
        def logged():
            self.check()
            return len(self.events(name)) >= count

        wait_until(logged, f"the event {name!r} in {self.log}")
        return self

    def check(self):
        assert self._ended or self.process.poll() is None, self.log.read_text()[-3000:]

    def stop(self, how=signal.SIGTERM):
        self._ended = True
        self.process.send_signal(how)
        return self.process.wait(PATIENCE)

    def crash(self):
        self.stop(signal.SIGKILL)
