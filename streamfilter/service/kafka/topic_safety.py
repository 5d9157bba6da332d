"""What in a topic's settings would lose ticks or state, and how to mend it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from streamfilter.config.service import ServiceSettings
from streamfilter.errors import StreamfilterError

_KAFKAS_MESSAGE_BYTES = 1_048_588
_SMALLEST_MESSAGE_BYTES = 16_384  # room for a reject's headers, or for a useful chunk of a snapshot


class Topic(NamedTuple):
    """A topic as the broker describes it. It has no settings if the worker may not read them."""

    replicas: int
    settings: Mapping[str, str | None] | None

    def setting(self, name: str) -> str:
        """Return a setting, or nothing if it is unknown."""
        return (self.settings or {}).get(name) or ""

    @property
    def message_bytes(self) -> int:
        """The largest batch that it takes."""
        return int(self.setting("max.message.bytes") or _KAFKAS_MESSAGE_BYTES)


def check_topics(service: ServiceSettings, topics: Mapping[str, Topic]) -> None:
    """Raise, naming every topic that is unsafe or cannot be checked."""
    problems = list(_dangers(service, topics))
    if (unread := _unread(topics)) and not service.trust_topics:
        problems.append(f"{unread}, or check them yourself and set trust_topics")
    if problems:
        raise StreamfilterError("; ".join(problems))


def cautions(topics: Mapping[str, Topic]) -> Iterator[str]:
    """Yield what is doubtful, but may have been chosen."""
    if unread := _unread(topics):
        yield unread
    most = max(topic.replicas for topic in topics.values())
    for name, topic in topics.items():
        if topic.replicas == 1 < most:
            yield f"{name!r} has one replica, so it is lost with one broker; raise its replication factor"
        if topic.replicas > 1 and topic.setting("min.insync.replicas") == "1":
            yield f"{name!r} may keep a write on one broker; give it 3 replicas and min.insync.replicas=2"
        if topic.replicas > 1 and topic.setting("unclean.leader.election.enable") == "true":
            yield f"{name!r} may lose writes in a failover; set unclean.leader.election.enable=false"


def _unread(topics: Mapping[str, Topic]) -> str:
    names = ", ".join(repr(name) for name, topic in topics.items() if topic.settings is None)
    return names and f"the settings of {names} cannot be checked: allow DescribeConfigs on them"


def _dangers(service: ServiceSettings, topics: Mapping[str, Topic]) -> Iterator[str]:
    names = service.topics
    for name, topic in topics.items():
        policy = topic.setting("cleanup.policy")
        if name in (names.state, names.claims) and policy not in ("compact", ""):
            yield f"retention would delete the state in {name!r}: set its cleanup.policy to compact"
        if name == names.input and "compact" in policy:
            yield f"compaction would delete ticks from {name!r}: set its cleanup.policy to delete"
        if name == names.rejected and "compact" in policy:
            yield f"{name!r} would refuse a reject that has no key: set its cleanup.policy to delete"
        if name in (names.state, names.rejected) and topic.message_bytes < _SMALLEST_MESSAGE_BYTES:
            yield f"{name!r} takes too little: raise its max.message.bytes to {_SMALLEST_MESSAGE_BYTES}"
