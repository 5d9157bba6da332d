"""Clients of Kafka that open with a deadline and close without hanging."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.client import AIOKafkaClient

from streamfilter.config.service import ServiceSettings
from streamfilter.errors import StreamfilterError
from streamfilter.service.kafka.brokers import Brokers, TurnedAwayError
from streamfilter.service.kafka.failures import BROKER_ERRORS, describe
from streamfilter.service.kafka.security import security_options

BATCH_BYTES = 512 * 1024
_CLOSE_SECONDS = 2.0

Step = Callable[[], Awaitable[None]]


class Cluster:
    """Makes the clients of one cluster."""

    def __init__(self, service: ServiceSettings) -> None:
        self.service = service
        self._closing: set[asyncio.Task[None]] = set()
        connection: dict[str, Any] = {
            "client_id": "streamfilter",
            "request_timeout_ms": round(1000 * service.broker_timeout),
            **security_options(service),
        }
        addresses = [address.strip() for address in service.bootstrap.split(",")]
        self._options = connection | {"bootstrap_servers": addresses}
        self.brokers = Brokers(addresses, connection)

    def deadline(self) -> asyncio.Timeout:
        """Return a limit for a step that waits on the broker. The clients themselves may wait for ever."""
        return asyncio.timeout(self.service.broker_timeout)

    @asynccontextmanager
    async def client(self) -> AsyncIterator[AIOKafkaClient]:
        """Open a bare client, for readers."""
        client = AIOKafkaClient(**self._options)
        async with self._opened(client, lambda: client.bootstrap()):
            yield client

    @asynccontextmanager
    async def admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        """Open a client for topics and offsets."""
        admin = AIOKafkaAdminClient(**self._options)
        async with self._opened(admin._client, admin.start):
            yield admin

    @asynccontextmanager
    async def consumer(self, **options: Any) -> AsyncIterator[AIOKafkaConsumer]:
        """Open a consumer that sees only what is committed, and commits nothing."""
        safe = {"isolation_level": "read_committed", "enable_auto_commit": False, "auto_offset_reset": "none"}
        consumer = AIOKafkaConsumer(**{**self._options, **safe, **options})
        async with self._opened(consumer._client, consumer.start, consumer.stop):
            yield consumer

    @asynccontextmanager
    async def producer(self, **options: Any) -> AsyncIterator[AIOKafkaProducer]:
        """Open a producer whose retries neither repeat nor reorder."""
        compression = None if self.service.compression == "none" else self.service.compression
        own = {"enable_idempotence": True, "max_batch_size": BATCH_BYTES, "compression_type": compression}
        producer = AIOKafkaProducer(**{**self._options, **own, **options})
        async with self._opened(producer.client, producer.start, producer.stop):
            yield producer

    @asynccontextmanager
    async def _opened(self, client: AIOKafkaClient, start: Step, *stops: Step) -> AsyncIterator[None]:
        async def close() -> None:
            for stop in (*stops, client.close):
                with suppress(Exception):
                    await stop()

        with self.brokers.guiding(client):
            try:
                async with self.deadline():
                    await start()
                yield
            finally:
                # While the broker is down a client cannot close; it finishes when the broker is back.
                closing = asyncio.create_task(close())
                self._closing.add(closing)
                closing.add_done_callback(self._closing.discard)
                await asyncio.wait([closing], timeout=_CLOSE_SECONDS)

    def complaint(self, error: Exception) -> str:
        """Return why no broker could be reached, and what to check."""
        cause = describe(error)
        hint = f"is it running, and is security_protocol {self.service.security_protocol} right?"
        if isinstance(error, TurnedAwayError):
            cause, hint = error.args
        return f"cannot connect to Kafka at {self.service.bootstrap} ({cause}); {hint}"

    @asynccontextmanager
    async def explaining_failures(self) -> AsyncIterator[None]:
        """Reach the broker, and turn a failure then or within the block into a one-line error."""
        reached = False
        try:
            async with self.client():
                reached = True
                yield
        except BROKER_ERRORS as error:
            if isinstance(error, BrokenPipeError):
                raise
            failure = f"Kafka at {self.service.bootstrap} failed: {describe(error)}"
            raise StreamfilterError(failure if reached else self.complaint(error)) from None
