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
    def may_be_compacted(self) -> bool:
        """Whether it is, or its settings are unknown."""
        return self.settings is None or "compact" in self.setting("cleanup.policy")

    @property
    def message_bytes(self) -> int:
        """The largest batch that it takes."""
        return int(self.setting("max.message.bytes") or _KAFKAS_MESSAGE_BYTES)


def check_topics(service: ServiceSettings, topics: Mapping[str, Topic]) -> None:
    """Raise if retention would delete the state, naming with that everything else that needs mending."""
    dangers = [
        f"retention would delete the state in {name!r}: set its cleanup.policy to compact"
        for name in (service.topics.state, service.topics.claims)
        if topics[name].setting("cleanup.policy") not in ("compact", "")
    ]
    if dangers:
        raise StreamfilterError("; ".join([*dangers, *cautions(service, topics)]))


def cautions(service: ServiceSettings, topics: Mapping[str, Topic]) -> Iterator[str]:
    """Yield what is unsafe or cannot be checked, but could never give a wrong estimate unnoticed."""
    names = service.topics
    if unread := ", ".join(repr(name) for name, topic in topics.items() if topic.settings is None):
        yield (
            f"the settings of {unread} cannot be checked: allow DescribeConfigs on them, "
            f"and see that the cleanup.policy of {names.state!r} and {names.claims!r} is compact"
        )
    most = max(topic.replicas for topic in topics.values())
    for name, topic in topics.items():
        if name in (names.input, names.rejected) and "compact" in topic.setting("cleanup.policy"):
            lost = "ticks that are still needed" if name == names.input else "rejects"
            yield f"compaction may delete {lost} from {name!r}: set its cleanup.policy to delete"
        if name in (names.state, names.rejected) and topic.message_bytes < _SMALLEST_MESSAGE_BYTES:
            yield f"{name!r} may take too little: raise its max.message.bytes to {_SMALLEST_MESSAGE_BYTES}"
        if topic.replicas == 1 < most:
            yield f"{name!r} has one replica, so it is lost with one broker; raise its replication factor"
        if topic.replicas > 1 and topic.setting("min.insync.replicas") == "1":
            yield f"{name!r} may keep a write on one broker; give it 3 replicas and min.insync.replicas=2"
        if topic.replicas > 1 and topic.setting("unclean.leader.election.enable") == "true":
            yield f"{name!r} may lose writes in a failover; set unclean.leader.election.enable=false"
