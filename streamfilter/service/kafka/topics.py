"""Create the topics that a deployment writes, and find out what their settings allow."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from aiokafka import errors
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamfilter.errors import StreamfilterError, nearest, printable
from streamfilter.service.kafka.clients import Cluster
from streamfilter.service.kafka.topic_safety import Topic, check_topics

_COMPACT = {"cleanup.policy": "compact"}
# The newest segment is never compacted, so segments are small, though not below Confluent Cloud's 50 MiB.
_TUNING = {"min.cleanable.dirty.ratio": "0.3", "segment.ms": "600000", "segment.bytes": str(64 * 2**20)}
_REPLICAS = 3
_APPEAR_SECONDS = 5.0


class MissingTopicError(StreamfilterError):
    """The input topic does not exist."""


async def describe_topic(cluster: Cluster, topic: str, create: bool = False) -> list[dict[str, Any]]:
    """Return a topic's partitions, or none if there is no such topic."""
    (description,) = (await cluster.brokers.metadata([topic], create)).to_object()["topics"]
    if description["error_code"] == errors.TopicAuthorizationFailedError.errno:
        raise errors.TopicAuthorizationFailedError(topic)
    partitions: list[dict[str, Any]] = description["partitions"]
    return partitions


async def partition_count(cluster: Cluster, topic: str, create: bool = False) -> int:
    """Return how many partitions a topic has. `create` has the cluster create it, if it allows that."""
    deadline = time.monotonic() + _APPEAR_SECONDS
    while not (partitions := await describe_topic(cluster, topic, create)):
        if time.monotonic() > deadline:
            raise MissingTopicError(f"there is no topic {topic!r}; create it, or name another")
        await asyncio.sleep(0.1)
    return len(partitions)


async def prepare_topics(cluster: Cluster) -> dict[str, Topic]:
    """Make sure that every topic exists and is safe, and that each input partition has a state partition."""
    service, names = cluster.service, cluster.service.topics
    async with cluster.admin() as admin, cluster.deadline():
        if not (inputs := await describe_topic(cluster, names.input)):
            raise await _missing_input(cluster)
        wanted = {
            names.output: (len(inputs), False),
            names.rejected: (1, False),
            names.latest: (len(inputs), True),
            names.state: (len(inputs), True),
            names.claims: (1, True),
        }
        if not service.publish_latest:
            del wanted[names.latest]
        for name, (partitions, compacted) in wanted.items():
            if not await describe_topic(cluster, name):
                await _create(admin, name, partitions, compacted, await _replicas(cluster, inputs))
        while not all([await describe_topic(cluster, name) for name in wanted]):
            await asyncio.sleep(0.05)
        if len(await describe_topic(cluster, names.state)) < len(inputs):
            with suppress(errors.InvalidPartitionsError):  # another worker got there first
                await admin.create_partitions({names.state: NewPartitions(len(inputs))})
        topics = await _describe(cluster, admin, [names.input, *wanted])
    check_topics(service, topics)
    return topics


async def describe_state_topics(cluster: Cluster) -> dict[str, Topic]:
    """Return the topics that a state command writes, creating none."""
    async with cluster.admin() as admin, cluster.deadline():
        return await _describe(cluster, admin, [cluster.service.topics.state, cluster.service.topics.claims])


async def _missing_input(cluster: Cluster) -> MissingTopicError:
    name = cluster.service.input_topic
    others = [each[1] for each in (await cluster.brokers.metadata(None)).topics if not each[2]]
    hint = f" ({nearest(name, others)})" if others else ""
    return MissingTopicError(f"there is no topic {name!r}{hint}; create it, or name another as input_topic")


async def _replicas(cluster: Cluster, inputs: list[dict[str, Any]]) -> range:
    """Return the replication factors to try. They begin at 3, since metadata omits a broker that is down."""
    if chosen := cluster.service.replication_factor:
        return range(chosen, chosen - 1, -1)
    brokers = {node for node, *_ in (await cluster.brokers.metadata([])).brokers}
    brokers |= {node for partition in inputs for node in partition["replicas"]}
    return range(_REPLICAS, min(_REPLICAS, len(brokers)) - 1, -1)


async def _create(
    admin: AIOKafkaAdminClient, name: str, partitions: int, compacted: bool, factors: range
) -> None:
    needed = _COMPACT if compacted else {}
    for replicas in factors:
        tuned = (
            needed | (_TUNING if compacted else {}) | ({"min.insync.replicas": "2"} if replicas > 2 else {})
        )
        for settings in (tuned, needed):  # a hosted cluster may allow no tuning
            answer = await admin.create_topics([NewTopic(name, partitions, replicas, None, settings)])
            ((_, code, *message),) = answer.topic_errors
            if code in (0, errors.TopicAlreadyExistsError.errno):
                return
            kind = errors.for_code(code)
            if kind not in (errors.PolicyViolationError, errors.InvalidConfigurationError):
                break
        if kind is not errors.InvalidReplicationFactorError:
            break
    if kind.retriable:
        raise kind(name)
    reason = printable(str(message[0] if message and message[0] else kind.__name__)).rstrip(".")
    raise StreamfilterError(f"cannot create the topic {name!r}: {reason}; create it by hand")


async def _describe(cluster: Cluster, admin: AIOKafkaAdminClient, names: Collection[str]) -> dict[str, Topic]:
    asked = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
    while True:
        (response,) = await admin.describe_configs(asked)
        # The broker that was asked may not have heard of a new topic yet.
        if not any(errors.for_code(code).retriable for code, *_ in response.resources):
            break
        await asyncio.sleep(0.05)
    topics = {}
    for code, *_, name, entries in response.resources:
        replicas = [len(partition["replicas"]) for partition in await describe_topic(cluster, name)]
        settings = None if code else {key: value for key, value, *_ in entries}
        topics[name] = Topic(min(replicas, default=0), settings)
    return topics
