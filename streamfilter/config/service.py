"""The `[service]` table: the settings of the Kafka worker, none of which changes an estimate."""

from typing import Annotated

from msgspec import Meta

from streamfilter.models.base import Section


class ServiceSettings(Section, frozen=True, kw_only=True):
    """Each key is also read from `STREAMFILTER_<KEY>`."""

    bootstrap: Annotated[str, Meta(description="Kafka brokers, as HOST:PORT[,HOST:PORT]")] = "127.0.0.1:9092"
