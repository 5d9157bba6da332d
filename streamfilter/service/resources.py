"""What the partitions of one worker share."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar, TypeVarTuple

from streamfilter.config.settings import Settings
from streamfilter.service.batch import Batch
from streamfilter.service.claims import Claims
from streamfilter.service.intake import Intake
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.topic_safety import Topic
from streamfilter.service.link import Links
from streamfilter.service.memory import Memory
from streamfilter.service.operations.metrics import Metrics
from streamfilter.service.recovery.recorded_settings import record_settings
from streamfilter.service.recovery.warm_start import WarmStartStates
from streamfilter.service.shard import Shard

Value = TypeVar("Value")
Arguments = TypeVarTuple("Arguments")

_BATCH_SECONDS, _LONG_BATCH_SECONDS = 1.0, 3.0
_ROUND_SECONDS = 12.0  # for a long batch of every partition, which must fit well within a shutdown
_TICKS_A_SYMBOL = 40
_FIRST_BATCH = 500


class Resources:
    """Settings, clients, metrics, and the one thread that computes."""

    def __init__(self, settings: Settings, metrics: Metrics, warm_states: WarmStartStates) -> None:
        self.settings, self.service = settings, settings.service
        self.metrics, self.warm_states = metrics, warm_states
        self.recorded_settings = record_settings(settings)
        self.cluster = Cluster(settings.service)
        self.links = Links(self.cluster)
        self.topics: dict[str, Topic] = {}  # as last described
        self.intake = Intake(settings.service, metrics)
        self.claims = Claims()
        self.memory = Memory(settings.service)
        self.stopping = asyncio.Event()
        self.settled = asyncio.Event()  # the group is not rebalancing, so the assignment can be trusted
        self.knows_claims = asyncio.Event()
        self.batch_limit = min(_FIRST_BATCH, self.service.max_batch)
        self._thread = ThreadPoolExecutor(1, "engine")
        self._jobs: set[Future[Any]] = set()  # that the thread has not finished

    def topic(self, name: str) -> Topic:
        """Return what is known of a topic."""
        return self.topics.get(name, Topic(0, None))

    def is_former(self, shard: Shard) -> bool:
        """Whether a shard is only there to finish the work of settings that have since changed."""
        return shard.engine.settings is not self.settings

    async def compute(self, function: Callable[[*Arguments], Value], *arguments: *Arguments) -> Value:
        """Run a function off the event loop, which has heartbeats to send."""
        job = self._thread.submit(self._watched, lambda: function(*arguments))
        self._jobs.add(job)
        job.add_done_callback(self._jobs.discard)
        return await asyncio.wrap_future(job)

    async def compute_briefly(self, function: Callable[[], Value]) -> Value:
        """Run a short function on the loop itself if the thread is idle, to save waking each in turn."""
        return await self.compute(function) if self._jobs else self._watched(function)

    def _watched(self, function: Callable[[], Value]) -> Value:
        self.metrics.computing_since = time.monotonic()
        try:
            return function()
        finally:
            self.metrics.computing_since = None

    def pace(self, batch: Batch, seconds: float) -> None:
        """Size the batches of a backlog to about a second's work, so that all partitions get their turns.

        A batch of many symbols may take longer, since a trade costs far less among others of its symbol.
        """
        ticks = len(batch.records)
        if seconds > _BATCH_SECONDS or ticks >= self.batch_limit:
            rate = ticks / max(seconds, 1e-6)
            longest = min(_LONG_BATCH_SECONDS, _ROUND_SECONDS / max(self.memory.partitions, 1))
            fitting = max(rate * _BATCH_SECONDS, min(rate * longest, _TICKS_A_SYMBOL * len(batch.symbols)))
            self.batch_limit = min(max(int(fitting), 10), 4 * self.batch_limit, self.service.max_batch)
