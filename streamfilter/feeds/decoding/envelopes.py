"""Taking a message's value out of Confluent's framing and Kafka Connect's envelope."""

from __future__ import annotations

import base64
from datetime import timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import msgspec

from streamfilter.feeds.decoding.avro import AvroSchema
from streamfilter.feeds.decoding.registry import SchemaRegistry
from streamfilter.messages import EPOCH, BadTickError, check_limits

# Kafka's own default limit. One tick alone has a lower one.
MAX_BATCH_BYTES = 1 << 20
_FRAME_BYTES = 5  # a zero, and the schema's id
# A double would lose the last digits of a time in seconds.
_DECODER = msgspec.json.Decoder(float_hook=Decimal)
as_json = msgspec.json.Encoder(decimal_format="number").encode

_CONNECTS = "org.apache.kafka.connect.data."


class Opened(NamedTuple):
    value: Any
    """As from JSON, with `Decimal` for fractions."""

    was_wrapped: bool


def opened(message: bytes | None, registry: SchemaRegistry | None) -> Opened:
    """Raise `BadTickError` for a fault of the message, and `RegistryUnavailableError` for any other."""
    if message and message[0] == 0 and len(message) > _FRAME_BYTES:
        value = _framed(int.from_bytes(message[1:_FRAME_BYTES]), message[_FRAME_BYTES:], registry)
    else:
        value = _parsed(message)
        if not isinstance(value, dict) or value.keys() != {"schema", "payload"}:
            return Opened(value, was_wrapped=False)
        value = _with_connects_types(value["payload"], value["schema"])
    # A connector that only relays a socket's text wraps it as one string.
    return Opened(_parsed(value.encode()) if isinstance(value, str) else value, was_wrapped=True)


def _parsed(text: bytes | None) -> Any:
    text = check_limits(text, MAX_BATCH_BYTES)
    try:
        return _DECODER.decode(text)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise BadTickError("malformed", str(error)[:200]) from None
    except ArithmeticError:
        raise BadTickError("malformed", "a number is out of range") from None


def _framed(schema_id: int, body: bytes, registry: SchemaRegistry | None) -> Any:
    if registry is None:
        try:
            if isinstance(value := _parsed(body), dict | list):
                return value
        except BadTickError as error:
            if body.startswith((b'{"', b"[{")):
                raise error from None
        raise BadTickError("bad_schema", "it looks like Avro in Confluent's framing, so set schema_registry")
    schema = registry.schema(schema_id)
    if not isinstance(schema, AvroSchema):
        return _with_connects_types(_parsed(body), schema)
    if len(body) > MAX_BATCH_BYTES:
        raise BadTickError("too_large", f"{len(body)} bytes; the limit is {MAX_BATCH_BYTES}")
    # By way of JSON, times become text and decimals numbers, and the same limits hold.
    return _parsed(schema.as_json(body))


def _with_connects_types(value: Any, schema: Any) -> Any:
    """Undo Connect's decimals and timestamps. `schema` is Connect's own, or a JSON Schema that it wrote."""
    return _undone(value, _Types.of([schema]))


class _Types(NamedTuple):
    """Where a schema has Connect's types. With it, the work is the sum of two sizes and not their product."""

    own: dict[str, dict[str, Any]]  # the value's, by name
    items: _Types | None
    fields: dict[str, _Types | None]

    @classmethod
    def of(cls, schemas: list[Any]) -> _Types | None:
        """Merge the schemas that one value may have."""
        options = _items(schemas)
        for schema in options:
            options += _items(schema.get("oneOf"))
        if not options:
            return None
        fields: dict[str, list[Any]] = {}
        for schema in options:
            named = schema.get("properties")
            if not isinstance(named, dict):
                named = {str(each.get("field")): each for each in _items(schema.get("fields"))}
            for name, each in named.items():
                fields.setdefault(name, []).append(each)
        own = {str(schema.get("name", schema.get("title"))): schema for schema in options}
        items = cls.of([schema.get("items") for schema in options])
        return cls(own, items, {name: cls.of(each) for name, each in fields.items()})


def _undone(value: Any, types: _Types | None) -> Any:
    if types is None:
        return value
    if isinstance(value, list):
        return [_undone(item, types.items) for item in value]
    if isinstance(value, dict):
        return {name: _undone(each, types.fields.get(name)) for name, each in value.items()}
    name = f"{_CONNECTS}Timestamp" if type(value) is int else f"{_CONNECTS}Decimal"
    try:
        if (schema := types.own.get(name)) and type(value) is int:
            return (EPOCH + timedelta(milliseconds=value)).isoformat()
        if schema and isinstance(value, str):
            scale = int((schema.get("parameters") or schema["connect.parameters"])["scale"])
            digits = int.from_bytes(base64.b64decode(value, validate=True), signed=True)
            return Decimal(f"{digits}E{-scale}")
    except (ArithmeticError, LookupError, TypeError, ValueError):
        raise BadTickError("malformed", f"{str(value)[:40]!r} is not a valid {name}") from None
    return value


def _items(schemas: Any) -> list[dict[str, Any]]:
    return [each for each in schemas if isinstance(each, dict)] if isinstance(schemas, list) else []
