"""Structured logs on standard error: an event's name, a sentence, and fields."""

from __future__ import annotations

import json
import logging
import sys
from datetime import UTC, datetime

from streamfilter.config.service import ServiceSettings
from streamfilter.errors import printable

_LOGGER = logging.getLogger("streamfilter")


def info(event: str, message: str, **fields: object) -> None:
    """Log a step of normal running."""
    _LOGGER.info(message, extra={"event": event, "fields": fields})


def warning(event: str, message: str, **fields: object) -> None:
    """Log something that the worker gets over by itself."""
    _LOGGER.warning(message, extra={"event": event, "fields": fields})


def error(event: str, message: str, **fields: object) -> None:
    """Log something that a person must look into."""
    _LOGGER.error(message, extra={"event": event, "fields": fields})


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        fields = dict(getattr(record, "fields", {}))
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        if self._as_json:
            head = {"time": time, "level": level, "event": getattr(record, "event", record.name)}
            return json.dumps({**head, "message": message, "pid": record.process, **fields}, default=str)
        details = " ".join(f"{name}={value}" for name, value in fields.items())
        return printable(f"{time} {level:<7} {message}  {details}".rstrip())


def configure(service: ServiceSettings) -> None:
    """Send this process's logs to standard error."""
    as_json = service.log_format == "json" or (service.log_format == "auto" and not sys.stderr.isatty())
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    _LOGGER.setLevel(service.log_level.upper())
    # The client complains at every retry, and asyncio of each task of a client that was given up.
    # Their own debug level is never used: it prints requests, and so passwords.
    for name in ("aiokafka", "asyncio"):
        library = logging.getLogger(name)
        library.setLevel(logging.WARNING)
        library.propagate = service.log_level == "debug"
        library.addHandler(logging.NullHandler())
