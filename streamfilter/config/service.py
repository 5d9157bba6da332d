"""The `[service]` table: the settings of the Kafka worker. Only `input_format` bears on an estimate.

No secret is a setting, so none can be shown. Passwords come from the environment, or from files named here.
"""

import re
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from streamfilter.errors import nearest
from streamfilter.feeds.mapping import InputFormat
from streamfilter.messages import Estimate
from streamfilter.models.base import Section

_ADDRESS = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\])(?::(\d{1,5}))?", re.ASCII)
_TOPIC = re.compile(r"(?!\.\.?$)[\w.-]{1,249}", re.ASCII)


class Topics(NamedTuple):
    """The topics of one deployment."""

    input: str
    output: str
    latest: str
    rejected: str
    state: str
    claims: str


class ServiceSettings(Section, frozen=True, kw_only=True):
    """Each key is also read from `STREAMFILTER_<KEY>`."""

    bootstrap: Annotated[str, Meta(description="Kafka brokers, as HOST:PORT[,HOST:PORT]")] = "127.0.0.1:9092"
    group: Annotated[str, Meta(description="The consumer group, which names the deployment")] = "streamfilter"
    input_topic: Annotated[str, Meta(description="Ticks, keyed by symbol")] = "ticks"
    input_format: Annotated[
        InputFormat, Meta(description="ticks, binance, coinbase, polygon, alpaca, cryptofeed, or a table")
    ] = "ticks"
    output_topic: Annotated[str, Meta(description="Estimates, keyed by symbol")] = "estimates"
    latest_topic: Annotated[str | None, Meta(description="Otherwise OUTPUT_TOPIC.latest")] = None
    rejected_topic: Annotated[str | None, Meta(description="Otherwise INPUT_TOPIC.rejected")] = None
    state_topic: Annotated[str | None, Meta(description="Otherwise GROUP.INPUT_TOPIC.state")] = None
    replication_factor: Annotated[
        Annotated[int, Meta(ge=1, le=100)] | None,
        Meta(description="Of the topics that a worker creates; otherwise 3, or as many as there are brokers"),
    ] = None
    compression: Annotated[
        Literal["none", "gzip", "snappy", "lz4", "zstd"], Meta(description="Of the messages that are written")
    ] = "none"
    delivery: Annotated[
        Literal["exactly_once", "at_least_once"],
        Meta(description="exactly_once, or at_least_once, which is quicker and may repeat after a crash"),
    ] = "exactly_once"

    fields: Annotated[
        tuple[str, ...] | None,
        Meta(description="Of an estimate, besides v, symbol, seq and ts; otherwise all of them"),
    ] = None
    bayes_factor_decimals: Annotated[
        Annotated[int, Meta(ge=0, le=15)] | None,
        Meta(description="Of log Bayes factors; otherwise all, or 2 if fields leaves out models"),
    ] = None
    publish_latest: Annotated[bool, Meta(description="Write the topic of latest estimates")] = True
    latest_interval: Annotated[
        float, Meta(ge=0, le=86_400, description="Seconds between a symbol's messages in that topic")
    ] = 0.0

    processes: Annotated[int, Meta(ge=1, le=256, description="Workers to run on this machine")] = 1
    max_symbols: Annotated[
        int, Meta(ge=1, description="Symbols in one worker's memory; beyond it, new ones are rejected")
    ] = 10_000
    idle_timeout: Annotated[
        float, Meta(gt=0, description="Seconds without a tick after which a symbol leaves memory")
    ] = 4 * 86_400.0
    max_batch: Annotated[int, Meta(ge=1, le=100_000, description="Most ticks in one transaction")] = 10_000
    snapshot_interval: Annotated[
        float, Meta(ge=0, le=86_400, description="Seconds for which a symbol's new trades may go unsaved")
    ] = 60.0
    load_state: Annotated[
        str | None, Meta(description="A file from `replay --save-state`, for symbols that have no state yet")
    ] = None
    accept_loss: Annotated[
        bool, Meta(description="Go on with what is left when input, offsets or state are lost, not stop")
    ] = False

    session_timeout: Annotated[
        float, Meta(ge=1, le=1800, description="Seconds of silence after which a worker loses its partitions")
    ] = 10.0
    broker_timeout: Annotated[
        float, Meta(ge=1, le=400, description="Seconds to wait for the broker before starting over")
    ] = 30.0
    stall_timeout: Annotated[
        float, Meta(ge=1, le=86_400, description="Seconds without progress after which a probe fails")
    ] = 120.0
    shutdown_timeout: Annotated[
        float, Meta(ge=0, le=3600, description="Seconds that a stopping worker may spend on saving")
    ] = 20.0

    metrics_port: Annotated[
        Annotated[int, Meta(ge=1, le=65_535)] | None,
        Meta(description="The port of /metrics, /healthz and /readyz"),
    ] = None
    metrics_host: Annotated[str, Meta(description="Their address; 0.0.0.0 is every interface")] = "127.0.0.1"
    max_symbol_metrics: Annotated[
        int, Meta(ge=0, description="Symbols of one worker that get gauges of their own")
    ] = 100
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"],
        Meta(description="debug adds the Kafka client's warnings"),
    ] = "info"
    log_format: Annotated[
        Literal["auto", "json", "text"], Meta(description="auto is text on a terminal and JSON elsewhere")
    ] = "auto"

    security_protocol: Annotated[
        Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"],
        Meta(description="PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL"),
    ] = "PLAINTEXT"
    ssl_ca_file: Annotated[str | None, Meta(description="PEM authorities; otherwise the system's")] = None
    ssl_cert_file: Annotated[str | None, Meta(description="The client's PEM certificate")] = None
    ssl_key_file: Annotated[str | None, Meta(description="Its key, unless that is in the same file")] = None
    ssl_key_password_file: Annotated[
        str | None, Meta(description="Holds the key's password; or set STREAMFILTER_SSL_KEY_PASSWORD")
    ] = None
    sasl_mechanism: Annotated[
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"],
        Meta(description="PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER"),
    ] = "PLAIN"
    sasl_username: Annotated[str | None, Meta(description="Needed by PLAIN and SCRAM")] = None
    sasl_password_file: Annotated[
        str | None, Meta(description="Holds the password; or set STREAMFILTER_SASL_PASSWORD")
    ] = None
    sasl_token_provider: Annotated[
        str | None, Meta(description="For OAUTHBEARER: a MODULE:FUNCTION that returns a token")
    ] = None

    schema_registry: Annotated[str | None, Meta(description="Its http:// or https:// address, for Avro")] = (
        None
    )
    schema_registry_username: Annotated[str | None, Meta(description="For basic authentication")] = None
    schema_registry_password_file: Annotated[
        str | None, Meta(description="Holds the password; or set STREAMFILTER_SCHEMA_REGISTRY_PASSWORD")
    ] = None
    schema_registry_ca_file: Annotated[
        str | None, Meta(description="PEM authorities; otherwise the system's")
    ] = None

    def __post_init__(self) -> None:
        for address in self.bootstrap.split(","):
            parts = _ADDRESS.fullmatch(address.strip())
            # The text is not repeated, in case it is a URL with a password.
            if parts is None or not 0 < int(parts[1] or 9092) < 2**16:
                raise ValueError("bootstrap must be HOST:PORT, or several with commas between")
        for name in (self.group, *self.topics):
            if not _TOPIC.fullmatch(name):
                raise ValueError(f"{name[:60]!r}: a group or topic is up to 249 letters, digits, ., _ or -")
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("the input, output, latest, rejected and state topics must all differ")
        if "@" in (self.schema_registry or ""):  # or `streamfilter config` would show it
            raise ValueError("schema_registry must not hold a password; see schema_registry_username")
        for name in self.fields or ():
            if name not in (known := Estimate.__struct_fields__):
                raise ValueError(f"fields: an estimate has no {name[:60]!r}; {nearest(name, known)}")
        for name in ("sasl_username", "sasl_token_provider"):
            if getattr(self, name) and not self.security_protocol.startswith("SASL"):
                raise ValueError(f"{name} needs security_protocol SASL_SSL or SASL_PLAINTEXT")
        if bool(self.sasl_token_provider) != (self.sasl_mechanism == "OAUTHBEARER"):
            raise ValueError("sasl_mechanism OAUTHBEARER and sasl_token_provider go together")
        if (self.ssl_ca_file or self.ssl_cert_file) and not self.security_protocol.endswith("SSL"):
            raise ValueError("ssl_ca_file and ssl_cert_file need security_protocol SSL or SASL_SSL")

    @property
    def topics(self) -> Topics:
        """The names in force."""
        state = self.state_topic or f"{self.group}.{self.input_topic}.state"
        latest = self.latest_topic or f"{self.output_topic}.latest"
        rejected = self.rejected_topic or f"{self.input_topic}.rejected"
        return Topics(self.input_topic, self.output_topic, latest, rejected, state, f"{state}.claims")
