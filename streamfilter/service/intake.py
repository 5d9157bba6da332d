"""Decode the input as `input_format` says, waiting for the schema registry when it is away."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Sequence
from contextlib import suppress

from streamfilter.config.service import ServiceSettings
from streamfilter.feeds.decoding import Decoder, RegistryUnavailableError, SchemaRegistry
from streamfilter.feeds.mapping import InputFormat
from streamfilter.service import logs
from streamfilter.service.batch import Batch, Rejection, read_batch
from streamfilter.service.kafka.records import Fetched
from streamfilter.service.kafka.security import secret
from streamfilter.service.operations.metrics import Metrics

_RETRY_SECONDS = 0.5
_WARN_SECONDS = 10.0
_FEW_RECORDS = 32  # which take less time to decode than to hand to a thread


def open_registry(service: ServiceSettings) -> SchemaRegistry | None:
    """Return the configured registry, without asking it anything."""
    if not service.schema_registry:
        return None
    username, path = service.schema_registry_username, service.schema_registry_password_file
    password = secret("schema_registry_password", path)
    return SchemaRegistry(
        service.schema_registry, username=username, password=password, ca_file=service.schema_registry_ca_file
    )


class Intake:
    """One worker's decoders."""

    def __init__(self, service: ServiceSettings, metrics: Metrics) -> None:
        self._format, self._registry, self._metrics = service.input_format, open_registry(service), metrics
        self._decoder = Decoder(self._format, self._registry)
        self._warned_at = -math.inf

    async def read(self, records: Sequence[Fetched], input_format: InputFormat) -> Batch:
        """Decode records. A recomputation gives the format under which they were first read."""
        decoder = self._decoder if input_format == self._format else Decoder(input_format, self._registry)
        if self._registry is None and len(records) <= _FEW_RECORDS:
            return read_batch(decoder, records)
        while records:
            try:
                # Not on the engine's thread, where a slow registry would hold up the other partitions.
                return await asyncio.to_thread(read_batch, decoder, records)
            except RegistryUnavailableError as error:
                self._metrics.registry_failures.inc()
                if time.monotonic() - self._warned_at > _WARN_SECONDS:
                    self._warned_at = time.monotonic()
                    logs.warning("waiting", f"Waiting: {error}")
                await asyncio.sleep(_RETRY_SECONDS)
        return Batch()

    def advised(self, rejection: Rejection) -> Rejection:
        """Add the setting that would read a tick whose time the engine has refused, if there is one."""
        if rejection.reason in ("bad_time", "late") and rejection.symbol is not None:
            with suppress(RegistryUnavailableError):
                return rejection._replace(
                    detail=rejection.detail + self._decoder.advice(rejection.record.value)
                )
        return rejection
