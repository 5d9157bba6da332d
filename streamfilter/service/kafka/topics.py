"""Create the topics that a deployment writes, and refuse a state topic that would lose state."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamfilter.errors import StreamfilterError, printable
from streamfilter.service.kafka.clients import Cluster

# The newest segment is never compacted, so segments are small.
_COMPACTED = {"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0.3", "segment.ms": "600000"}
_STATE = _COMPACTED | {"segment.bytes": str(128 * 2**20), "max.message.bytes": "1048588"}
_SMALL = _COMPACTED | {"segment.bytes": str(16 * 2**20)}
_APPEAR_SECONDS = 5.0


async def partition_count(admin: AIOKafkaAdminClient, topic: str) -> int:
    """Return how many partitions a topic has. Asking creates it, on a cluster that allows that."""
    deadline = time.monotonic() + _APPEAR_SECONDS
    while True:
        (description,) = await admin.describe_topics([topic])
        if description["partitions"]:
            return len(description["partitions"])
        if description["error_code"] == errors.TopicAuthorizationFailedError.errno:
            raise errors.TopicAuthorizationFailedError(topic)
        if time.monotonic() > deadline and description["error_code"] != errors.LeaderNotAvailableError.errno:
            raise StreamfilterError(f"there is no topic {topic!r}; create it, or name another")
        await asyncio.sleep(0.1)


async def prepare_topics(cluster: Cluster) -> None:
    """Make sure that every topic exists, and that each input partition has a state partition."""
    topics = cluster.service.topics
    async with cluster.admin() as admin, cluster.deadline():
        partitions = await partition_count(admin, topics.input)
        wanted = {
            topics.output: (partitions, {}),
            topics.rejected: (1, {}),
            topics.latest: (1, _SMALL),
            topics.state: (partitions, _STATE),
            topics.claims: (1, _SMALL),
        }
        replicas = cluster.service.replication_factor or min(
            3, len((await admin.describe_cluster())["brokers"])
        )
        if missing := wanted.keys() - set(await admin.list_topics()):
            new = [NewTopic(name, wanted[name][0], replicas, None, wanted[name][1]) for name in missing]
            _check_created((await admin.create_topics(new)).topic_errors)
        if await partition_count(admin, topics.state) < partitions:
            with suppress(errors.InvalidPartitionsError):  # another worker got there first
                await admin.create_partitions({topics.state: NewPartitions(partitions)})
        await _check_compacted(admin, (topics.state, topics.claims))


def _check_created(outcomes: Iterable[Sequence[Any]]) -> None:
    for topic, code, *message in outcomes:
        if code not in (0, errors.TopicAlreadyExistsError.errno):
            kind = errors.for_code(code)
            if kind.retriable:
                raise kind(topic)
            reason = printable(str(message[0] if message and message[0] else kind.__name__)).rstrip(".")
            raise StreamfilterError(f"cannot create the topic {topic!r}: {reason}; create it by hand")


async def _check_compacted(admin: AIOKafkaAdminClient, topics: Iterable[str]) -> None:
    asked = [ConfigResource(ConfigResourceType.TOPIC, topic, {"cleanup.policy": ""}) for topic in topics]
    for response in await admin.describe_configs(asked):
        # A worker that may not read a topic's configuration gets no entries, and trusts it.
        for *_, topic, entries in response.resources:
            if any(policy != "compact" for _, policy, *_ in entries):
                raise StreamfilterError(
                    f"retention would delete the state in {topic!r}; set its cleanup.policy to compact"
                )
