"""Schemas from a registry that has Confluent's interface."""

from __future__ import annotations

import base64
import http.client
import json
import ssl
import urllib.request
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit

import msgspec

from streamfilter.errors import SettingsError, StreamfilterError, printable
from streamfilter.feeds.decoding.avro import AvroSchema
from streamfilter.messages import BadTickError

_NO_SUCH_SCHEMA = 40403
_MAX_ANSWER_BYTES = 8 << 20
_MOST_SCHEMAS = 1000


class RegistryUnavailableError(StreamfilterError):
    """The registry gave no usable answer. Nothing was rejected: wait, and decode the same messages again."""


class _Reference(msgspec.Struct):
    subject: str
    version: int


class _Entry(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class SchemaRegistry:
    """Fetches each schema once. Credentials are sent to this address alone, and appear in no message."""

    def __init__(
        self,
        url: str,
        *,
        username: str | None = None,
        password: str | None = None,
        ca_file: str | None = None,
        timeout: float = 10.0,
    ) -> None:
        self._url, self._timeout = _checked(url), timeout
        if bool(username) != bool(password):
            raise SettingsError("the schema registry needs both a username and a password, or neither")
        self._credentials = username and base64.b64encode(f"{username}:{password}".encode()).decode()
        try:
            self._tls = ssl.create_default_context(cafile=ca_file) if url.startswith("https") else None
        except OSError as error:
            raise SettingsError(f"the schema registry's authorities: {error.strerror}") from None
        self._known: dict[int, Any] = {}

    def schema(self, schema_id: int) -> Any:
        """Return an `AvroSchema` or a JSON Schema, or raise `BadTickError` if the id has neither."""
        if schema_id not in self._known:
            found = self._fetch(schema_id)
            if len(self._known) >= _MOST_SCHEMAS:
                self._known.clear()
            self._known[schema_id] = found
        if isinstance(schema := self._known[schema_id], ValueError):
            raise BadTickError("bad_schema", printable(f"schema {schema_id} cannot be used: {schema}"))
        return schema

    def _fetch(self, schema_id: int) -> Any:
        # An id that is unknown is not remembered, since it may yet be given out. None has its sign bit set.
        entry = self._get(f"/schemas/ids/{schema_id}") if schema_id < 2**31 else None
        if entry is None:
            raise BadTickError("bad_schema", f"the registry has no schema {schema_id}")
        try:
            if entry.schema_type == "JSON":
                return json.loads(entry.schema)
            if entry.schema_type not in (None, "AVRO"):
                raise ValueError(f"it is {entry.schema_type}, and only Avro and JSON are read")
            return AvroSchema([json.loads(each.schema) for each in self._with_references(entry, set())])
        except ValueError as error:
            return error

    def _with_references(self, entry: _Entry, seen: set[str]) -> list[_Entry]:
        """Return the schemas that an entry needs, each before those that use it, and then the entry."""
        needed = []
        for each in entry.references or ():
            path = f"/subjects/{quote(each.subject, safe='')}/versions/{each.version}?deleted=true"
            if path not in seen:
                seen.add(path)
                if (found := self._get(path)) is None:
                    raise self._unavailable("it lacks a schema to which another refers")
                needed += self._with_references(found, seen)
        return [*needed, entry]

    def _get(self, path: str) -> _Entry | None:
        """Return None only if the registry itself says that it has no such schema."""
        request = urllib.request.Request(self._url + path, headers={"Accept": "application/json"})
        if self._credentials:
            request.add_unredirected_header("Authorization", f"Basic {self._credentials}")
        try:
            try:
                with urllib.request.urlopen(request, timeout=self._timeout, context=self._tls) as answer:
                    return msgspec.json.decode(answer.read(_MAX_ANSWER_BYTES), type=_Entry)
            except HTTPError as error:
                with error:
                    if error.code == 404 and _error_code(error.read(_MAX_ANSWER_BYTES)) == _NO_SUCH_SCHEMA:
                        return None
                check = "; check its username and password" if error.code in (401, 403) else ""
                why = f"it answered {error.code}{check}"
        except (ValueError, http.client.HTTPException):
            why = "its answer is not a schema registry's"
        except OSError as error:
            why = str(getattr(error, "reason", None) or error)[:200]
        raise self._unavailable(why)

    def _unavailable(self, why: str) -> RegistryUnavailableError:
        return RegistryUnavailableError(
            printable(f"the schema registry at {self._url} cannot be used: {why}")
        )


def _checked(url: str) -> str:
    # The text is not repeated, in case it has a password.
    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or not url.isascii() or any(each in url for each in "@?# "):
        raise SettingsError(
            "schema_registry must be an http:// or https:// address, without credentials in it"
        )
    return url.rstrip("/")


def _error_code(body: bytes) -> Any:
    try:
        return msgspec.json.decode(body, type=dict[str, Any]).get("error_code")
    except ValueError:
        return None
