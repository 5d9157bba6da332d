"""Avro's binary records, which are read with the schema that they were written with."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import fastavro
import msgspec

from streamfilter.messages import BadTickError

_ENCODER = msgspec.json.Encoder(decimal_format="number")


class AvroSchema:
    """A schema, after those that it refers to. Raises ValueError if it cannot be used."""

    def __init__(self, schemas: Sequence[Any]) -> None:
        named: dict[str, Any] = {}
        # Only a record remembers the names that it uses. One with a single field has that field's bytes.
        outer = {"type": "record", "name": "_Message", "fields": [{"name": "value", "type": schemas[-1]}]}
        try:
            *_, self._schema = (fastavro.parse_schema(each, named) for each in (*schemas[:-1], outer))
        except Exception as error:  # fastavro's errors have no common base
            raise ValueError(f"it is not valid Avro ({str(error)[:100]})") from None
        _takes_bytes(self._schema, named, ())

    def as_json(self, body: bytes) -> bytes:
        stream = io.BytesIO(body)
        try:
            outer: Any = fastavro.schemaless_reader(stream, self._schema, None)
            text = _ENCODER.encode(outer["value"])
        except Exception as error:
            raise BadTickError(
                "malformed", f"it does not fit its Avro schema ({type(error).__name__})"
            ) from None
        if stream.tell() < len(body):
            raise BadTickError("malformed", "it is longer than its Avro schema allows")
        return text


def _takes_bytes(schema: Any, named: dict[str, Any], within: tuple[str, ...]) -> bool:
    """Whether every value has some bytes. Refuse a schema whose values a message's length does not bound."""
    if isinstance(schema, str):
        if schema in within:
            raise ValueError(f"its record {schema[:100]} contains itself")
        return _takes_bytes(named[schema], named, within) if schema in named else schema != "null"
    if isinstance(schema, list):
        return bool([_takes_bytes(option, named, within) for option in schema])
    if "fields" in schema:
        return (
            sum(_takes_bytes(each["type"], named, (*within, schema["name"])) for each in schema["fields"]) > 0
        )
    if "values" in schema:
        _takes_bytes(schema["values"], named, within)
    if "items" in schema and not _takes_bytes(schema["items"], named, within):
        raise ValueError("it has an array of nothing")
    return bool(schema["type"] != "null" and schema.get("size") != 0)
