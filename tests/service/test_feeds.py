"""Vendors' messages through a real broker, beside `replay` on a file of the same messages."""

import asyncio
import json
from datetime import UTC, datetime
from decimal import Decimal

import msgspec
import pytest
from confluent_kafka.schema_registry.avro import AvroSerializer

from replay.cli import main as replay
from streamfilter import Engine
from tests.support import registry as mock_registry
from tests.support.kafka import by_symbol, random_ticks, wait_until

pytestmark = pytest.mark.xdist_group("kafka")
KINDS = {"symbol": "string", "ts": "long", "price": "double", "size": "double"}
SCHEMA = {"type": "record", "name": "Trade", "fields": [{"name": n, "type": k} for n, k in KINDS.items()]}


def iso(tick):
    return datetime.fromtimestamp(tick.ts // 1000 / 1e6, UTC).isoformat(timespec="microseconds")


def binance(trades):
    for number, tick in trades:
        numbers = {"p": f"{tick.price:.8f}", "q": str(tick.size), "T": tick.ts // 10**6}
        yield {"e": "trade", "E": 1, "s": tick.symbol, "t": number, **numbers, "m": number % 3 == 0}
    yield {"result": None, "id": 1}


def coinbase(trades):
    for number, tick in trades:
        numbers = {"price": str(tick.price), "size": str(tick.size), "time": iso(tick), "sequence": number}
        yield {
            "type": "match",
            "trade_id": number,
            "maker_order_id": "m",
            "product_id": tick.symbol,
            "side": "sell",
            **numbers,
        }
    yield {"type": "heartbeat", "last_trade_id": number, "product_id": tick.symbol, "time": iso(tick)}


def polygon(trades):
    yield [
        {
            "ev": "T",
            "sym": tick.symbol,
            "x": 4,
            "i": str(number),
            "z": 1,
            "p": tick.price,
            "s": tick.size,
            "t": tick.ts // 10**6,
        }
        for number, tick in trades
    ]
    yield [{"ev": "status", "status": "connected"}]


def alpaca(trades):
    yield [
        {
            "T": "t",
            "S": tick.symbol,
            "i": number,
            "p": tick.price,
            "s": tick.size,
            "t": iso(tick),
            "c": ["@"],
            "z": "C",
        }
        for number, tick in trades
    ]
    yield [{"T": "success", "msg": "authenticated"}]


def messages_of(vendor, ticks):
    numbered = list(enumerate(ticks))
    values = (value for start in range(0, len(ticks), 10) for value in vendor(numbered[start : start + 10]))
    return [json.dumps(value).encode() for value in values]


def replayed(deployment, messages):
    file, out = deployment.folder / "day.jsonl", deployment.folder / "estimates.jsonl"
    file.write_bytes(b"\n".join(messages))
    replay([str(file), "--config", str(deployment.config_file()), "--out", str(out)])
    lines = {}
    for line in out.read_bytes().splitlines():
        lines.setdefault(json.loads(line)["symbol"], []).append(line)
    return lines


@pytest.mark.parametrize("vendor", [binance, coinbase, polygon, alpaca])
def test_a_vendors_messages_give_replays_estimates_through_a_crash(deploy, vendor):
    deployment = deploy(partitions=1, service={"input_format": vendor.__name__, "max_batch": 7})
    messages = messages_of(vendor, random_ticks(300))
    deployment.send(messages[:31], keyed=False)
    first = deployment.serve([], "crash")
    deployment.send(messages[31:], keyed=False)
    second = deployment.serve([], "stop")
    assert deployment.estimates(300) == replayed(deployment, messages)
    assert deployment.read(deployment.topics.rejected) == []
    assert second.metric("events_total") > 0
    assert first.metric("events_total") + second.metric("events_total") <= 30
    traces = [dict(each.headers()) for each in deployment.read(deployment.topics.output)]
    assert sorted(int(each["id"]) for each in traces) == list(range(300))


def test_a_record_with_more_symbols_than_are_loaded_at_once_is_answered_whole(deploy):
    deployment = deploy(partitions=1, service={"input_format": "polygon", "max_symbols": 30})
    ticks = list(enumerate(random_ticks(600, [f"S{number}" for number in range(32)])))
    messages = [json.dumps(next(polygon(ticks[start : start + 200]))).encode() for start in (0, 200, 400)]
    for message, then in zip(messages, ("stop", "crash", "stop"), strict=True):
        deployment.serve([message], then)
    expected, found = replayed(deployment, messages), deployment.estimates(500)
    turned_away = expected.keys() - found.keys()
    assert len(turned_away) == 2
    assert found == {symbol: expected[symbol] for symbol in found}
    rejects = deployment.rejects(sum(len(expected[symbol]) for symbol in turned_away))
    assert {facts["symbol"] for facts, _ in rejects} == turned_away
    assert [value for _, value in rejects if value] == messages


def test_cryptofeeds_own_backend_can_be_the_producer(deploy):
    from cryptofeed.backends.kafka import TradeKafka
    from cryptofeed.types import Trade

    deployment, ticks = deploy(partitions=1, service={"input_format": "cryptofeed"}), random_ticks(200)

    class ToOurTopic(TradeKafka):
        def topic(self, data):
            return deployment.topics.input

    async def produce():
        backend = ToOurTopic(bootstrap_servers=deployment.broker.bootstrap)
        backend.start(asyncio.get_running_loop())
        for number, tick in enumerate(ticks):
            size, price, seconds = Decimal(str(tick.size)), Decimal(str(tick.price)), tick.ts // 1000 / 1e6
            await backend(Trade("KRAKEN", tick.symbol, "buy", size, price, seconds, id=str(number)), seconds)
        await asyncio.to_thread(deployment.wait_answered, len(ticks))
        backend.worker.cancel()
        await backend.producer.stop()

    deployment.start()
    asyncio.run(produce())
    messages = [each.value() for each in deployment.read(deployment.topics.input)]
    assert deployment.estimates(200) == replayed(deployment, messages)


def test_a_reject_names_the_format_and_ticks_are_recomputed_under_the_one_that_read_them(deploy):
    deployment, ticks = deploy(partitions=1), random_ticks(200, ["AAA"])
    in_ms = [msgspec.structs.replace(tick, ts=tick.ts // 10**6) for tick in ticks]
    deployment.serve([*ticks[:100], in_ms[100], messages_of(binance, ticks[:1])[0]], "crash")
    first, second = (facts["detail"] for facts, _ in deployment.rejects(2))
    assert 'time_unit = "ms"' in first
    assert 'input_format = "binance"' in second

    deployment.serve(in_ms[100:], "stop", service={"input_format": {"time_unit": "ms"}})
    read = ticks[:100] + [msgspec.structs.replace(tick, ts=tick.ts * 10**6) for tick in in_ms[100:]]
    assert deployment.estimates(200) == by_symbol(Engine(deployment.settings()).process(read).estimates())


def test_avro_and_connects_envelope_are_read_and_an_absent_registry_is_waited_for(deploy, monkeypatch):
    monkeypatch.setenv("STREAMFILTER_SCHEMA_REGISTRY_PASSWORD", mock_registry.PASSWORD)
    ticks = random_ticks(60)
    values = msgspec.to_builtins(ticks)
    with mock_registry.serving() as registry:
        login = {"schema_registry": registry.url, "schema_registry_username": mock_registry.USER}
        deployment = deploy(partitions=1, service=login)
        deployment.send([registry.serialise(AvroSerializer, SCHEMA, value) for value in values[:30]])
        deployment.send(
            [json.dumps({"schema": {"type": "struct"}, "payload": each}).encode() for each in values[30:]]
        )
        registry.faults += [(503, {})] * 10_000
        worker = deployment.start()
        wait_until(lambda: worker.metric("registry_failures_total") >= 2, "a second attempt")
        assert deployment.committed() == 0
        registry.faults.clear()
        deployment.wait_answered()
    assert deployment.estimates(60) == by_symbol(Engine(deployment.settings()).process(ticks).estimates())
    assert worker.metric("rejects_total") == 0


def test_ticks_that_can_no_longer_be_decoded_are_missed_before_anything_is_published(deploy, monkeypatch):
    monkeypatch.setenv("STREAMFILTER_SCHEMA_REGISTRY_PASSWORD", mock_registry.PASSWORD)
    deployment, values = deploy(partitions=1), msgspec.to_builtins(random_ticks(20))
    with mock_registry.serving() as registry:
        login = {"schema_registry": registry.url, "schema_registry_username": mock_registry.USER}
        messages = [registry.serialise(AvroSerializer, SCHEMA, value) for value in values]
        deployment.serve(messages, "crash", service=login)
    deployment.assert_refuses("not those that were answered", "schema registry")
