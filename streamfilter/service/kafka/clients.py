"""Connections to Kafka: TLS and SASL, opening with a deadline, and closing without hanging."""

from __future__ import annotations

import asyncio
import logging
import os
import ssl
import traceback
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, errors
from aiokafka.admin import AIOKafkaAdminClient

from streamfilter.config.service import ServiceSettings
from streamfilter.errors import SettingsError, StreamfilterError, printable

# What the clients raise when the broker is away or another worker has taken over.
_BROKER_ERRORS = (errors.KafkaError, OSError)
# Those among them that no retry will cure.
_REFUSALS = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
    errors.ClusterAuthorizationFailedError,
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
    errors.InvalidSessionTimeoutError,
    errors.InvalidTransactionTimeout,
    errors.InconsistentGroupProtocolError,
)
BATCH_BYTES = 512 * 1024
_CLOSE_SECONDS = 2.0
_FIRST_CONTACT_SECONDS = 10.0


class Cluster:
    """Makes the clients of one cluster."""

    def __init__(self, service: ServiceSettings) -> None:
        self.service = service
        self._closing: set[asyncio.Task[None]] = set()
        self._options: dict[str, Any] = {
            "bootstrap_servers": [address.strip() for address in service.bootstrap.split(",")],
            "client_id": "streamfilter",
            "request_timeout_ms": round(1000 * service.broker_timeout),
            "security_protocol": service.security_protocol,
        }
        if service.security_protocol.endswith("SSL"):
            self._options["ssl_context"] = _tls_context(service)
        if service.security_protocol.startswith("SASL"):
            self._options |= _sasl_options(service)

    def deadline(self) -> asyncio.Timeout:
        """Return a limit for a step that waits on the broker. The clients themselves may wait for ever."""
        return asyncio.timeout(self.service.broker_timeout)

    @asynccontextmanager
    async def admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        """Open a client for topics and offsets."""
        admin = AIOKafkaAdminClient(**self._options)
        async with self._opened(admin.start, admin.close):
            yield admin

    @asynccontextmanager
    async def consumer(self, **options: Any) -> AsyncIterator[AIOKafkaConsumer]:
        """Open a consumer that sees only what is committed, and commits nothing."""
        safe = {"isolation_level": "read_committed", "enable_auto_commit": False, "auto_offset_reset": "none"}
        consumer = AIOKafkaConsumer(**{**self._options, **safe, **options})
        async with self._opened(consumer.start, consumer.stop):
            yield consumer

    @asynccontextmanager
    async def producer(self, **options: Any) -> AsyncIterator[AIOKafkaProducer]:
        """Open a producer whose retries neither repeat nor reorder."""
        compression = None if self.service.compression == "none" else self.service.compression
        own = {"enable_idempotence": True, "max_batch_size": BATCH_BYTES, "compression_type": compression}
        producer = AIOKafkaProducer(**{**self._options, **own, **options})
        async with self._opened(producer.start, producer.stop, producer.client.close):
            yield producer

    @asynccontextmanager
    async def _opened(
        self, start: Callable[[], Awaitable[None]], *stops: Callable[[], Awaitable[None]]
    ) -> AsyncIterator[None]:
        async def close() -> None:
            for stop in stops:
                with suppress(Exception):
                    await stop()

        try:
            async with self.deadline():
                await start()
            yield
        finally:
            # While the broker is down a client cannot close; it finishes by itself when the broker is back.
            closing = asyncio.create_task(close())
            self._closing.add(closing)
            closing.add_done_callback(self._closing.discard)
            await asyncio.wait([closing], timeout=_CLOSE_SECONDS)

    @asynccontextmanager
    async def explaining_failures(self) -> AsyncIterator[None]:
        """Reach the broker, and turn a failure then or within the block into a one-line error."""
        complaints = _LastComplaint()
        logging.getLogger("aiokafka").addHandler(complaints)
        where = f"Kafka at {self.service.bootstrap}"
        try:
            try:
                async with asyncio.timeout(_FIRST_CONTACT_SECONDS), self.admin():
                    pass
            except (*_BROKER_ERRORS, ValueError) as error:
                cause = complaints.cause or describe(error)
                hint = f"is it running, and is security_protocol {self.service.security_protocol} right?"
                hint = "check the user and the password" if "authentic" in cause.lower() else hint
                hint = "check ssl_ca_file and the host's name" if "CERTIFICATE" in cause else hint
                raise StreamfilterError(f"cannot connect to {where} ({cause}); {hint}") from None
            yield
        except _BROKER_ERRORS as error:
            if isinstance(error, BrokenPipeError):
                raise
            raise StreamfilterError(f"{where} failed: {describe(error)}") from None
        finally:
            logging.getLogger("aiokafka").removeHandler(complaints)


class _LastComplaint(logging.Handler):
    """aiokafka logs why it could not connect, and then raises an error that does not say."""

    cause = ""

    def emit(self, record: logging.LogRecord) -> None:
        if isinstance(record.args, tuple) and record.args and isinstance(record.args[-1], Exception):
            self.cause = describe(record.args[-1])


def check_retriable(error: Exception) -> None:
    """Raise, unless the error is one that starting over with new clients may cure."""
    if isinstance(_root_cause(error), _REFUSALS):
        raise StreamfilterError(f"Kafka refused: {describe(error)}") from None
    # A client whose background task has failed, or whose metadata is half there, raises all kinds of error.
    *_, (frame, _line) = traceback.walk_tb(error.__traceback__)
    if not isinstance(error, _BROKER_ERRORS) and not frame.f_globals["__name__"].startswith("aiokafka."):
        raise error


def _root_cause(error: BaseException) -> BaseException:
    """Return the error behind aiokafka's "unexpected error"."""
    while type(error) is errors.KafkaError and error.__cause__:
        error = error.__cause__
    return error


def describe(error: BaseException) -> str:
    """Return an error as one line."""
    error = _root_cause(error)
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return printable(str(error) or type(error).__name__)


def _secret(name: str, path: str | None) -> str | None:
    if path is None:
        return os.environ.get(f"STREAMFILTER_{name.upper()}") or None
    try:
        return Path(path).read_text(encoding="utf-8").rstrip("\r\n")
    except (OSError, ValueError) as error:
        # The path is not repeated, in case the password was put in its place.
        reason = error.strerror if isinstance(error, OSError) else "not UTF-8 text"
        raise SettingsError(f"service.{name}_file: {reason}") from None


def _sasl_options(service: ServiceSettings) -> dict[str, str]:
    password = _secret("sasl_password", service.sasl_password_file)
    if not service.sasl_username or not password:
        raise SettingsError(
            f"{service.security_protocol} needs sasl_username, "
            "and STREAMFILTER_SASL_PASSWORD or sasl_password_file"
        )
    return {
        "sasl_mechanism": service.sasl_mechanism,
        "sasl_plain_username": service.sasl_username,
        "sasl_plain_password": password,
    }


def _tls_context(service: ServiceSettings) -> ssl.SSLContext:
    key = "ssl_ca_file"
    try:
        context = ssl.create_default_context(cafile=service.ssl_ca_file)
        if service.ssl_cert_file:
            key = "ssl_cert_file, ssl_key_file or the key's password"
            # With no password at all, OpenSSL would ask for one at the terminal.
            password = _secret("ssl_key_password", service.ssl_key_password_file) or ""
            context.load_cert_chain(service.ssl_cert_file, service.ssl_key_file, password)
    except (OSError, ValueError) as error:
        raise SettingsError(f"service.{key}: {getattr(error, 'strerror', None) or error}") from None
    return context
