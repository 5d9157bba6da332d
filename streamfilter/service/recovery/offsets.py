"""The group's offset in a partition, and the note that a worker commits beside it."""

from __future__ import annotations

import asyncio
from functools import partial
from typing import NamedTuple

import msgspec
from aiokafka import TopicPartition, errors

from streamfilter.service.kafka.clients import Cluster


class Note(msgspec.Struct, frozen=True, omit_defaults=True):
    """Kept outside the state topic, so that a loss there does not pass unseen."""

    checkpoint: int  # the offset of the last one
    origin: int | None
    tally: int | None = None  # at the committed offset
    ahead: int | None = None  # a later offset, before which estimates may have been published already


class Committed(NamedTuple):
    """The group's offset. It has no note if an operator set it."""

    offset: int
    note: Note | None


async def read_committed(cluster: Cluster, partition: int) -> Committed | None:
    """Return how far a partition has been answered."""
    place = TopicPartition(cluster.service.input_topic, partition)
    async with cluster.admin() as admin, cluster.deadline():
        ask = partial(admin.list_consumer_group_offsets, cluster.service.group, partitions=[place])
        # While the coordinator is loading, aiokafka drops its error and returns nothing.
        while place not in (offsets := await ask()):
            await asyncio.sleep(0.1)
    offset, metadata = offsets[place]
    try:
        note = msgspec.json.decode(metadata or "", type=Note)
    except msgspec.DecodeError:
        note = None
    return Committed(offset, note) if offset >= 0 else None


async def has_workers(cluster: Cluster) -> bool:
    """Whether the group has members."""
    async with cluster.admin() as admin, cluster.deadline():
        (response,) = await admin.describe_consumer_groups([cluster.service.group])
    (group,) = response.to_object()["groups"]
    if group["error_code"]:
        raise errors.for_code(group["error_code"])(cluster.service.group)
    return bool(group["members"])
