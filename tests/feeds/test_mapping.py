import json
import re
import tomllib
from pathlib import Path

import pytest

from streamfilter import Tick
from streamfilter.config.checking import convert
from streamfilter.errors import SettingsError
from streamfilter.feeds.decoding import Decoder
from streamfilter.feeds.mapping import InputFormat

T = 1_704_187_800
NS = T * 10**9
TICK = {"symbol": "X", "ts": NS, "price": 9.5}


def setting(text):
    return convert(tomllib.loads(text)["input_format"], InputFormat, "input_format")


def decode(table, *values):
    messages = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in values]
    return Decoder(setting(f"input_format = {table}")).decode(messages)


def test_the_manuals_mapping_reads_the_manuals_message():
    page = (Path(__file__).parents[2] / "docs/feeds.md").read_text()
    mapping, message = re.search(r"(?s)\[service.input_format\]\n(.*?)```.*?```json\n(.*?)```", page).groups()
    decoded = Decoder(setting(f"[input_format]\n{mapping}")).decode([message.encode(), b'{"op": "pong"}'])
    assert decoded.ticks == [Tick("BTCUSDT", 1709562600120000000, 65000.5, 0.01, "buy", "a41")]
    assert (decoded.events, decoded.rejections) == ({"heartbeat": 1}, [])


@pytest.mark.parametrize("table", ['"ticks"', "{}"])
def test_letter_case_in_side_does_not_matter(table):
    decoded = decode(table, *(TICK | {"side": each} for each in ("BUY", "Sell", "bid")))
    assert [tick.side for tick in decoded.ticks] == ["buy", "sell"]
    assert [each.position for each in decoded.rejections] == [2]


def test_an_empty_mapping_reads_every_field_of_a_tick():
    amounts = {name: at + 0.5 for at, name in enumerate(Tick.__struct_fields__)}
    tick = amounts | TICK | {"side": "buy", "id": "a", "condition": "@ I", "correction": 8}
    assert decode("{}", tick).ticks == decode('"ticks"', tick).ticks == [Tick(**tick)]


@pytest.mark.parametrize(
    ("ts", "fraction"), [(T, 0), (T + 0.25, 25 * 10**7), (T * 1000 + 1, 10**6), (str(T * 10**6 + 1), 1000)]
)
def test_the_advice_on_a_time_in_another_unit_works(ts, fraction):
    message = json.dumps(TICK | {"ts": ts}).encode()
    table = re.search(r"input_format = (.*)", Decoder().advice(message))[1]
    assert decode(table, message).ticks == [Tick("X", NS + fraction, 9.5)]


def test_a_good_tick_gets_no_advice_and_a_list_of_them_does():
    assert Decoder().advice(json.dumps(TICK).encode()) == ""
    assert decode('"ticks"', [TICK, TICK]).rejections[0].detail.endswith("input_format = {}")
    assert decode("{}", [TICK, TICK]).positions == [0, 0]
    assert decode('"binance"', TICK).rejections[0].detail.endswith('input_format = "ticks"')


def test_seconds_keep_their_nanoseconds():
    assert (
        decode("{}", b'{"symbol": "X", "ts": 1704187800.123456789, "price": 1}').ticks[0].ts == NS + 123456789
    )


def test_a_time_in_another_unit_than_stated_is_rejected():
    ((_, reason, detail),) = decode('{ time_unit = "us" }', TICK | {"ts": T * 1000}).rejections
    assert reason == "bad_time"
    assert 'time_unit = "ms"' in detail


def test_the_trades_own_field_outranks_an_outer_one_and_a_fees_is_not_taken():
    value = {
        "symbol": "X",
        "ts": 1,
        "fee": {"size": 7},
        "fills": [{"ts": NS, "price": 9.5, "order": {"id": 3}}],
    }
    assert decode("{}", value).ticks == [Tick("X", NS, 9.5)]
    paths = '{ fields = { price = "fills.price", id = "order.id", size = "fee.size" } }'
    assert decode(paths, value).ticks == [Tick("X", NS, 9.5, 7, id=3)]


def test_sides_and_scales_are_followed():
    table = (
        '{ fields = { side = "m", id = "" }, sides = { true = "sell", false = "buy" }, price_scale = 1e4 }'
    )
    decoded = decode(
        table, *(TICK | {"price": 1001, "bid": 999, "size": 3, "id": 1, "m": m} for m in (True, False))
    )
    assert decoded.ticks == [Tick("X", NS, 0.1001, 3, side, bid=0.0999) for side in ("sell", "buy")]


def test_only_the_named_kinds_are_trades():
    values = [TICK | {"type": each} for each in ("FILL", "update", "snapshot", "order", "Heartbeat")]
    decoded = decode('{ trades = { type = ["fill", "update"] } }', *values, TICK)
    assert (decoded.positions, decoded.events) == ([0, 1], {"other": 2, "heartbeat": 1})
    assert "no field 'type'" in decoded.rejections[0].detail


def test_a_misspelt_field_is_named_and_is_no_event():
    assert "no field 'prise'" in decode('{ fields = { price = "prise" } }', TICK).rejections[0].detail


def test_numbered_conditions_are_not_taken_for_taqs():
    ticks = decode("{}", TICK | {"condition": [4, 7]}, TICK | {"condition": ["@", "4"]}).ticks
    assert [each.condition for each in ticks] == [None, "@4"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('"binanse"', "did you mean 'binance'"),
        ('{ fields = { time = "T" } }', "a tick has no field 'time'"),
        ('{ fields = { price = "" } }', "cannot do without its price"),
        ('{ sides = { a = "ask" } }', "input_format.sides.a"),
        ('{ unit = "ms" }', "did you mean 'time_unit'"),
    ],
)
def test_a_wrong_setting_is_refused(table, message):
    with pytest.raises(SettingsError, match=message):
        setting(f"input_format = {table}")


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b" " * (2**20 + 1), "too_large"),
        (b"[" * 9000, "too_deep"),
        (b'{"p": 1e99999999999999999999}', "malformed"),
    ],
    ids=range(3),
)
def test_a_message_beyond_the_limits_is_rejected(message, reason):
    assert decode('"polygon"', message).rejections[0].reason == reason
