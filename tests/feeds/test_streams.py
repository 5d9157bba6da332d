"""The vendors' messages. The values are made up, and the layouts are the vendors' own."""

import asyncio
import json
from decimal import Decimal
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from replay.reading import read_frame
from streamfilter import Tick
from streamfilter.feeds.decoding import Decoder
from streamfilter.feeds.feed import Event
from streamfilter.feeds.mapping import FieldMapping, Vendor
from streamfilter.feeds.vendors import STREAMS
from streamfilter.ticks import TickBatch

T = 1_704_187_800  # 2024-01-02 09:30 UTC
NS, MS, ISO = T * 10**9, T * 1000, "2024-01-02T09:30:00.123456789Z"
FINE = NS + 123_456_789


def binance(kind="trade", **more):
    return {"e": kind, "E": 1, "s": "X", "p": "9.50000000", "q": "0.002", "T": MS, "m": True, **more}


def coinbase(kind, **more):
    fields = {"product_id": "X", "sequence": 1, "time": ISO, "side": "sell", "price": "9.5", "size": "2"}
    return {"type": kind, **fields, **more}


def advanced(channel, **event):
    return {"channel": channel, "timestamp": "2024-01-03T00:00:00Z", "sequence_num": 1, "events": [event]}


def market_trade(number):
    return {
        "trade_id": str(number),
        "product_id": "X",
        "price": "9.5",
        "size": "2",
        "side": "BUY",
        "time": ISO,
    }


def polygon(number, **more):
    return {
        "ev": "T",
        "sym": "X",
        "x": 4,
        "i": str(number),
        "z": 1,
        "p": 9.5,
        "s": 2,
        "t": MS,
        "q": 7,
        **more,
    }


def alpaca(kind, number, **more):
    return {"T": kind, "S": "X", "i": number, "p": 9.5, "s": 2, "t": ISO, **more}


# The format, the messages, their ticks, the trades' ids, and the other events.
EXAMPLES = {
    "binance": (
        "binance",
        [
            {"result": None, "id": 1},
            binance(t=5, a=77, b=78),
            binance(t=6, m=False, T=MS * 1000 + 1),
            {"e": "kline", "E": 1, "s": "X", "k": {"t": MS, "T": MS, "c": "9"}},
        ],
        [Tick("X", NS, 9.5, 0.002, "sell", 5), Tick("X", NS + 1000, 9.5, 0.002, "buy", 6)],
        [5, 6],
        {"other": 1, "bar": 1},
    ),
    "binance, aggregated": (
        "binance",
        [binance("aggTrade", a=6, f=1, l=2)],
        [Tick("X", NS, 9.5, 0.002, "sell", 6)],
        [6],
        {},
    ),
    "binance, combined": (
        "binance",
        [
            {"stream": "x@trade", "data": each}
            for each in (binance(t=5, X="MARKET"), binance(t=6, X="INSURANCE_FUND"), binance("24hrTicker"))
        ],
        [Tick("X", NS, 9.5, 0.002, "sell", 5)],
        [5],
        {"other": 1, "ticker": 1},
    ),
    "coinbase": (
        "coinbase",
        [
            {"type": "subscriptions", "channels": [{"name": "full", "product_ids": ["X"]}]},
            {"type": "snapshot", "product_id": "X", "bids": [["9.4", "1"]], "asks": [["9.5", "1"]]},
            coinbase("received"),
            coinbase("match", trade_id=5, maker_order_id="m"),
            coinbase("done", reason="canceled"),
            {"type": "heartbeat", "last_trade_id": 5, "product_id": "X", "sequence": 2, "time": ISO},
        ],
        [Tick("X", FINE, 9.5, 2, "buy", 5)],
        [5],
        {"status": 1, "book": 1, "order": 2, "heartbeat": 1},
    ),
    "coinbase, advanced": (
        "coinbase",
        [
            advanced("market_trades", type="snapshot", trades=[market_trade(10), market_trade(9)]),
            advanced("heartbeats", heartbeat_counter=3),
            advanced("ticker", type="update", tickers=[{"type": "ticker", "product_id": "X", "price": "9"}]),
            advanced("market_trades", type="update", trades=[market_trade(11)]),
        ],
        [Tick("X", FINE, 9.5, 2, "sell", each) for each in ("9", "10", "11")],
        ["9", "10", "11"],
        {"heartbeat": 1, "ticker": 1},
    ),
    "polygon": (
        "polygon",
        [
            [{"ev": "status", "status": "connected"}],
            [polygon(1), polygon(1, c=[14, 41, 37]), {"ev": "AM", "sym": "X", "c": 9.5, "s": MS}],
            [polygon(2, c=[2, 999])],
        ],
        [Tick("X", NS, 9.5, 2, condition=each) for each in (None, "FI", "W")],
        ["1", "1", "2"],
        {"status": 1, "bar": 1},
    ),
    "polygon, crypto": (
        "polygon",
        [
            [{"ev": "XT", "pair": "X", "p": 9.5, "s": 0.5, "t": MS, "c": [each], "i": "4"}]
            for each in (1, 2, 0)
        ],
        [Tick("X", NS, 9.5, 0.5, each) for each in ("sell", "buy", None)],
        ["4"] * 3,
        {},
    ),
    "alpaca": (
        "alpaca",
        [
            [{"T": "success", "msg": "authenticated"}],
            [alpaca("t", 1, c=["@", "B"], z="C"), alpaca("t", 2, c=[" ", "B"], z="A")],
            [alpaca("t", 3, c=[" "], z="A"), {"T": "b", "S": "X", "c": 9.5, "t": ISO}],
            [alpaca("x", 1, a="C", z="C"), {"T": "c", "S": "X", "op": 9.5, "cp": 9.6, "t": ISO}],
        ],
        [
            *(Tick("X", FINE, 9.5, 2, condition=each) for each in ("@B", "W", None)),
            Tick("X", FINE, 9.5, 2, correction=8),
        ],
        [1, 2, 3, 1],
        {"status": 1, "bar": 1, "correction": 1},
    ),
    "alpaca, crypto": (
        "alpaca",
        [[alpaca("t", 1, tks="B")], [alpaca("t", 2, tks="S")]],
        [Tick("X", FINE, 9.5, 2, each) for each in ("buy", "sell")],
        [1, 2],
        {},
    ),
}


def encoded(values):
    return [json.dumps(each).encode() for each in values]


def assert_replay_agrees(ticks, messages, folder):
    (folder / "day.jsonl").write_bytes(b"\n".join(messages))
    live, replayed = TickBatch.from_ticks(ticks), TickBatch.from_columns(read_frame(folder / "day.jsonl"))
    assert (live.symbols, live.symbol_index.tolist()) == (replayed.symbols, replayed.symbol_index.tolist())
    np.testing.assert_array_equal(live.marks, replayed.marks)
    np.testing.assert_array_equal(live.values, replayed.values)


def test_every_vendor_can_be_named_and_has_an_example():
    assert set(get_args(Vendor)) == STREAMS.keys() == {each[0] for each in EXAMPLES.values()} | {"cryptofeed"}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_vendors_messages_give_the_ticks_that_a_file_of_them_gives(name, tmp_path):
    vendor, values, ticks, ids, events = EXAMPLES[name]
    decoded = Decoder(vendor).decode(encoded(values))
    assert (decoded.ticks, decoded.ids, decoded.events, decoded.rejections) == (ticks, ids, events, [])
    assert_replay_agrees(decoded.ticks, encoded(values), tmp_path)


@pytest.mark.parametrize(
    ("name", "wrong"),
    [(name, wrong) for name in EXAMPLES for wrong in ("ticks", *STREAMS) if wrong != EXAMPLES[name][0]],
)
def test_under_another_format_no_trade_is_read_and_the_right_one_is_named(name, wrong):
    vendor, values, *_ = EXAMPLES[name]
    trades = set(Decoder(vendor).decode(encoded(values)).positions)
    decoded = Decoder(wrong).decode(encoded(values))
    assert decoded.ticks == []
    assert trades <= {
        each.position for each in decoded.rejections if f'input_format = "{vendor}"' in each.detail
    }


def test_quotes_are_counted():
    quote = {"bp": 9.4, "ap": 9.5, "bs": 1, "as": 1}
    for vendor, value in (
        ("polygon", {"ev": "Q", "sym": "X", "t": MS}),
        ("alpaca", {"T": "q", "S": "X", "t": ISO}),
    ):
        assert Decoder(vendor).decode(encoded([[value | quote]])).events == {"quote": 1}


def test_a_bad_trade_does_not_take_its_neighbours_with_it():
    decoded = Decoder("polygon").decode(
        encoded([[polygon(1)], [polygon(2, t=5), polygon(3), polygon(4, p=None)]])
    )
    assert (decoded.ids, decoded.positions) == (["1", "3"], [0, 1])
    ((position, reason, detail),) = decoded.rejections
    assert (position, reason) == (1, "bad_time")
    assert detail.startswith("2 of its 3 records")


async def sent_by_cryptofeed(backend, *updates):
    """Run one of its Kafka backends, with a list in place of the producer."""
    sent = asyncio.Queue()

    class Producer:
        async def send(self, topic, value, key, partition):
            await sent.put(value)
            return asyncio.sleep(0)

    backend.producer, backend.running = Producer(), True
    backend.start(asyncio.get_running_loop())
    for update in updates:
        await backend(update, T + 9.5)
    messages = [await asyncio.wait_for(sent.get(), 60) for _ in updates]
    backend.worker.cancel()
    return messages


@pytest.mark.parametrize("numbers", [float, str])
async def test_cryptofeeds_own_backend_is_read(numbers, tmp_path):
    from cryptofeed.backends import kafka
    from cryptofeed.types import Funding, Liquidation, Trade

    price, size = Decimal("65000.1"), Decimal("0.00000003")
    messages = await sent_by_cryptofeed(
        kafka.TradeKafka(numeric_type=numbers),
        Trade("KRAKEN", "BTC-USD", "buy", size, price, T + 0.123456, id="17", type="limit"),
        Funding("KRAKEN", "BTC-USD", price, size, T + 99.0, T + 1.0),
        Liquidation("KRAKEN", "BTC-USD", "sell", size, price, "5", "filled", T + 2.0),
        Trade("KRAKEN", "BTC-USD", "sell", size, price, 0.0),
    )
    decoded = Decoder("cryptofeed").decode(messages)
    assert decoded.ticks == [
        Tick("BTC-USD", NS + 123_456_000, 65000.1, 3e-8, "buy", "17"),
        Tick("BTC-USD", NS + 9_500_000_000, 65000.1, 3e-8, "sell"),
    ]
    assert (decoded.events, decoded.rejections) == ({"other": 2}, [])
    assert_replay_agrees(decoded.ticks, messages, tmp_path)
    assert 'input_format = "cryptofeed"' in Decoder().decode(messages).rejections[0].detail
    apart = FieldMapping(like="cryptofeed", fields={"symbol": "symbol+exchange"})
    assert Decoder(apart).decode(messages).ticks[0].symbol == "BTC-USD:KRAKEN"


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["p", "price", "x"]), inner),
    max_leaves=4,
)
TRADES = [
    binance(t=1),
    coinbase("match", trade_id=1),
    polygon(1, c=[1]),
    alpaca("t", 1, c=["B"], z="A", tks="B"),
]
TRADES += [dict.fromkeys(Tick.__struct_fields__) | {"symbol": "X", "ts": NS, "price": 1}]
DAMAGED = st.sampled_from(TRADES).flatmap(
    lambda trade: st.dictionaries(st.sampled_from(list(trade)), VALUES, max_size=2).map(trade.__or__)
)


@given(
    st.lists(
        (DAMAGED | VALUES).map(lambda each: json.dumps(each).encode()) | st.binary(max_size=9) | st.none()
    )
)
def test_any_message_is_read_alike_in_any_batch_and_raises_nothing(messages):
    for input_format in ("ticks", *STREAMS, FieldMapping(price_scale=100)):
        together = Decoder(input_format).decode(messages)
        alone = [Decoder(input_format).decode([each]) for each in messages]
        assert repr(together.ticks) == repr([tick for each in alone for tick in each.ticks])
        assert [each[1:] for each in together.rejections] == [
            one[1:] for each in alone for one in each.rejections
        ]
        assert together.events.keys() <= set(get_args(Event))
        assert len(TickBatch.from_ticks(together.ticks)) == len(together.positions) == len(together.ids)
