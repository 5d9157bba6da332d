"""Bytes from confluent-kafka's own serialisers, with their schemas in a registry on loopback."""

import json
import traceback
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer

from streamfilter import Tick
from streamfilter.errors import SettingsError
from streamfilter.feeds.decoding import Decoder, RegistryUnavailableError, SchemaRegistry
from streamfilter.feeds.decoding.envelopes import opened
from streamfilter.feeds.mapping import FieldMapping
from streamfilter.ticks import TickBatch
from tests.support.registry import Registry, serving

NS = 1_704_187_800_123_456_000
WHEN = datetime(2024, 1, 2, 9, 30, 0, 123_456, UTC)
TICK = {"symbol": "X", "ts": NS, "price": 9.5}
CONNECTS = "org.apache.kafka.connect.data."


@pytest.fixture
def registry():
    with serving() as server:
        yield server


def record(name="Trade", **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": key, "type": kind} for key, kind in fields.items()],
    }


PLAIN = record(symbol="string", ts="long", price="double")


def as_engine_sees(ticks):
    batch = TickBatch.from_ticks(ticks)
    return batch.symbols, batch.marks.tolist(), batch.values.tobytes()


@pytest.mark.parametrize("input_format", ["ticks", FieldMapping()])
def test_avros_logical_types_unions_and_enums_are_read(registry, input_format):
    schema = record(
        symbol="string",
        ts={"type": "long", "logicalType": "timestamp-micros"},
        price={"type": "bytes", "logicalType": "decimal", "precision": 18, "scale": 8},
        size=["null", "int", "double"],
        side=["null", {"type": "enum", "name": "Side", "symbols": ["BUY", "SELL"]}],
        id=["null", "long", "string"],
        raw="bytes",
    )
    common = {"symbol": "X", "ts": WHEN, "price": Decimal("65000.10000001"), "raw": b"\xff"}
    values = [{"size": 2, "side": "BUY", "id": 2**62 + 1}, {"size": 0.5, "side": None, "id": "a"}]
    decoded = registry.decoder(input_format).decode(
        [registry.serialise(AvroSerializer, schema, common | each) for each in values]
    )
    expected = [
        Tick("X", NS, 65000.10000001, 2, "buy", 2**62 + 1),
        Tick("X", NS, 65000.10000001, 0.5, id="a"),
    ]
    assert (as_engine_sees(decoded.ticks), decoded.rejections) == (as_engine_sees(expected), [])


def test_a_topic_may_mix_schemas_and_plain_json_and_each_schema_is_fetched_once(registry):
    messages = [
        registry.serialise(AvroSerializer, PLAIN, TICK),
        registry.serialise(
            AvroSerializer, record(price="string", symbol="string", ts="long"), TICK | {"price": "9.5"}
        ),
        registry.serialise(JSONSerializer, {"title": "Trade", "type": "object"}, TICK),
        json.dumps(TICK).encode(),
    ]
    registry.requests.clear()
    assert as_engine_sees(registry.decoder().decode(messages * 2).ticks) == as_engine_sees([Tick(**TICK)] * 8)
    assert len(registry.requests) == 3


def test_a_schema_may_refer_to_others(registry):
    registry.client.register_schema("desk/trade", Schema(json.dumps(PLAIN), "AVRO"))
    references = [SchemaReference("Trade", "desk/trade", 1)]
    schema = Schema(
        json.dumps(record("Batch", trades={"type": "array", "items": "Trade"})), "AVRO", references
    )
    batch = registry.serialise(AvroSerializer, schema, {"trades": [TICK, TICK]})
    assert registry.decoder(FieldMapping()).decode([batch]).ticks == [Tick(**TICK)] * 2
    either = registry.frame(["string", "Trade"], b"\2" + registry.serialise(AvroSerializer, PLAIN, TICK)[5:])
    registry.entries[-1]["references"] = [{"name": "Trade", "subject": "desk/trade", "version": 1}]
    assert registry.decoder().decode([either]).ticks == [Tick(**TICK)]


def test_without_a_registry_json_is_read_and_avro_names_the_setting(registry):
    trade = {"e": "trade", "s": "X", "t": 5, "p": "9.5", "q": "2", "T": NS // 1000, "m": True}
    framed = registry.serialise(JSONSerializer, {"title": "Trade"}, trade)
    decoded = Decoder("binance").decode([framed, registry.serialise(AvroSerializer, PLAIN, TICK)])
    assert decoded.ticks == [Tick("X", NS, 9.5, 2, "sell", 5)]
    assert "set schema_registry" in decoded.rejections[0].detail
    assert 'input_format = "binance"' in Decoder().decode([framed]).rejections[0].detail


@pytest.mark.parametrize(
    "fault", [(500, {}), (429, {}), (403, {}), (404, {"error_code": 404}), (200, "a proxy's page"), (302, {})]
)
def test_a_registry_that_cannot_answer_rejects_nothing(registry, fault):
    messages, decoder = (
        [json.dumps(TICK).encode(), registry.serialise(AvroSerializer, PLAIN, TICK)],
        registry.decoder(),
    )
    registry.faults.append(fault)
    with pytest.raises(RegistryUnavailableError):
        decoder.decode(messages)
    assert decoder.decode(messages).ticks == [Tick(**TICK)] * 2


def test_a_registry_that_hangs_or_is_down_is_unavailable():
    with Registry() as hung:
        decoder, message = Decoder("ticks", SchemaRegistry(hung.url, timeout=0.05)), hung.frame(PLAIN, b"\0")
        with pytest.raises(RegistryUnavailableError, match="timed out"):
            decoder.decode([message])
        hung.socket.shutdown(0)  # the port stays ours, and refuses connections
        with pytest.raises(RegistryUnavailableError, match="refused"):
            decoder.decode([message])


def test_credentials_are_in_no_message(registry):
    with pytest.raises(RegistryUnavailableError, match="check its username and password") as refused:
        registry.decoder(password="hunter2").decode([registry.frame(PLAIN, b"\0")])
    with pytest.raises(SettingsError, match="without credentials") as inline:
        SchemaRegistry(registry.url.replace("//", "//desk:hunter2@"))
    for error in (refused.value, inline.value):
        logged = "".join(traceback.format_exception(error, limit=0))
        assert not any(each in logged for each in ("hunter2", "Basic", "desk"))


def test_what_can_never_be_read_is_rejected(registry):
    good = registry.serialise(AvroSerializer, PLAIN, TICK)
    messages = {
        "does not fit": good[:-1],
        "longer than": good + b"\0",
        "no schema 99": b"\0\0\0\0\x63" + good[5:],
        "PROTOBUF": registry.frame("message T {}", b"\0", "PROTOBUF"),
        "not valid Avro": registry.frame(record(a="nothing"), b"\0"),
        "contains itself": registry.frame(record(a=["null", "Trade"]), b"\2" * 9),
        "array of nothing": registry.frame({"type": "array", "items": "null"}, b"\xfe" * 8 + b"\1"),
    }
    decoded = registry.decoder().decode([*messages.values(), good])
    assert decoded.positions == [len(messages)]
    assert [
        words for words, each in zip(messages, decoded.rejections, strict=True) if words not in each.detail
    ] == []


# 950125 and 1704187800123, as Connect writes a decimal of scale 5 and a timestamp.
PAYLOAD = {"symbol": "X", "ts": 1704187800123, "price": "Dn9t"}
EXPECTED = [Tick("X", 1704187800123 * 10**6, 9.50125)]


@pytest.mark.parametrize("input_format", ["ticks", FieldMapping()])
def test_connects_envelope_is_opened_and_its_types_undone(input_format):
    fields = [
        {"field": "symbol", "type": "string"},
        {"field": "ts", "type": "int64", "name": f"{CONNECTS}Timestamp"},
        {"field": "price", "type": "bytes", "name": f"{CONNECTS}Decimal", "parameters": {"scale": "5"}},
    ]
    plain = {"symbol": "X", "ts": EXPECTED[0].ts, "price": 9.50125}
    envelopes = [
        {"schema": {"type": "struct", "fields": fields}, "payload": PAYLOAD},
        {"schema": {"type": "struct", "fields": fields}, "payload": PAYLOAD | {"price": 9.50125}},
        {"schema": None, "payload": plain},
        {"schema": {"type": "string"}, "payload": json.dumps(plain)},
        {"schema": {"type": "struct", "fields": fields}, "payload": PAYLOAD | {"price": "9.5"}},
        {"schema": None, "payload": None},
    ]
    decoded = Decoder(input_format).decode([json.dumps(each).encode() for each in envelopes])
    assert as_engine_sees(decoded.ticks) == as_engine_sees(EXPECTED * 4)
    assert [each.position for each in decoded.rejections] == [4, 5]


def test_connects_types_are_undone_in_a_json_schema_too(registry):
    decimal = {"title": f"{CONNECTS}Decimal", "connect.parameters": {"scale": "5"}}
    properties = {"ts": {"title": f"{CONNECTS}Timestamp"}, "price": {"oneOf": [{"type": "null"}, decimal]}}
    message = registry.serialise(JSONSerializer, {"title": "Trade", "properties": properties}, PAYLOAD)
    assert as_engine_sees(registry.decoder().decode([message]).ticks) == as_engine_sees(EXPECTED)


def test_an_envelope_of_a_long_schema_and_a_long_payload_does_not_cost_their_product():
    item = {"fields": [{"field": str(number)} for number in range(20_000)]}
    envelope = {"schema": {"oneOf": [{}] * 30_000, "items": item}, "payload": [{}] * 100_000}
    assert opened(json.dumps(envelope).encode(), None).value == envelope["payload"]
