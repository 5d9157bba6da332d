"""One example of each vendor. The values are made up, and the layouts are the vendors' own."""

import json

import pytest

from streamfilter.errors import InputError
from streamfilter.feeds import FEEDS

T = 1_704_187_800  # 2024-01-02 09:30 UTC
NS, MS, ISO = T * 10**9, T * 1000, "2024-01-02T09:30:00Z"
HOUR = 3600 * 10**9


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def binance(price, kind):
    return {"e": "trade", "E": 1, "T": MS, "s": "X", "t": 5, "p": price, "q": "2", "X": kind, "m": True}


def coinbase(kind, **more):
    return {"type": kind, "product_id": "X", "time": ISO, "side": "sell", "price": "9.5", "size": "2", **more}


DATABENTO = "ts_event,rtype,publisher_id,instrument_id,action,side,price,size,symbol\n"
# The name of the file, its text, and its ticks.
EXAMPLES = {
    "databento": (
        "a.csv",
        f"{DATABENTO}{NS},0,1,7,T,A,250000,2,X\n{NS},24,1,7,,,990000,2,X\n",
        [{"price": 0.00025, "size": 2, "side": "sell"}],
    ),
    "tardis": (
        "a.csv",
        f"exchange,symbol,timestamp,local_timestamp,price,amount\nokex,X,{NS // 1000},1,9.5,2\n",
        [{"price": 9.5, "size": 2}],
    ),
    "cryptofeed": (
        "a.jsonl",
        lines(
            {"exchange": "E", "symbol": "X", "side": "buy", "amount": 2, "price": 9.5, "type": "odd"}
            | {"timestamp": T + 0.25, "receipt_timestamp": T + 1}
        ),
        [{"ts": NS + 250_000_000, "price": 9.5, "size": 2, "side": "buy"}],
    ),
    "lobster": (
        "X_2024-01-02_message.csv",
        "16200,6,-1,9,94000,-1\n16200,4,7,2,95000,1\n16200,5,0,3,95000,1\n",
        [{"price": 9.5, "size": 2, "side": "sell"}, {"price": 9.5, "size": 3}],
    ),
    "binance": (
        "a.jsonl",
        lines(
            {"data": binance("9.5", "MARKET")},
            {"data": binance("11", "INSURANCE_FUND")},
            {"data": {"e": "kline"}},
        ),
        [{"price": 9.5, "size": 2, "side": "sell", "id": 5}],
    ),
    "binance files": (
        "X-trades-2024-01-02.csv",
        f"5,9.5,2,19,{MS},False,True\n",
        [{"price": 9.5, "size": 2, "side": "buy", "id": 5}],
    ),
    "binance aggregate files": (
        "X-aggTrades-2024-01-02.csv",
        f"5,9.5,2,7,8,{MS},True,True\n",
        [{"price": 9.5, "size": 2, "side": "sell", "id": 5}],
    ),
    "coinbase": (
        "a.jsonl",
        lines(
            coinbase("open"),
            coinbase("match", trade_id=5, maker_order_id="m"),
            coinbase("done", reason="canceled"),
        ),
        [{"price": 9.5, "size": 2, "side": "buy", "id": 5}],
    ),
    "polygon": (
        "a.jsonl",
        lines(
            [{"ev": "status", "message": "connected"}],
            [
                {"ev": "Q", "sym": "X", "bp": 9.4, "ap": 9.5, "c": 1, "t": MS},
                {"ev": "T", "sym": "X", "p": 9.5, "s": 2, "c": [14, 41, 37], "t": MS},
            ],
        ),
        [{"price": 9.5, "size": 2, "bid": 9.4, "ask": 9.5, "condition": "FI"}],
    ),
    "polygon crypto": (
        "a.jsonl",
        lines(*[[{"ev": "XT", "pair": "X", "p": 9.5, "s": 2, "c": [code], "t": MS}] for code in (2, 1)]),
        [{"price": 9.5, "size": 2, "side": side} for side in ("buy", "sell")],
    ),
    "polygon files": (
        "a.csv",
        f'ticker,conditions,price,sip_timestamp,tape\nX,"2,999",9.5,{NS},1\nX,4,9.5,{NS},1\nX,53,9.5,{NS},1\n',
        [{"price": 9.5, "condition": letter} for letter in "WB7"],
    ),
    "alpaca": (
        "a.json",
        json.dumps({"trades": {"X": [{"t": ISO, "p": 9.5, "s": 2, "c": [" ", "B"], "z": "A"}]}}, indent=1),
        [{"price": 9.5, "size": 2, "condition": "W"}],
    ),
    "metatrader": (
        "X.csv",
        f"time,bid,ask,last,volume,time_msc,flags\n{T},9,10,9.5,2,{MS + 7},88\n{T},9,11,9.5,2,{MS + 8},4\n",
        [{"ts": NS + 7_000_000, "price": 9.5, "size": 2, "side": "sell", "bid": 9, "ask": 10}],
    ),
    "ctp": (
        "a.csv",
        "TradingDay,ActionDay,InstrumentID,UpdateTime,UpdateMillisec,LastPrice,Volume\n"
        + "".join(f"20240103,20240102,X,21:30:00,0,9.5,{total}\n" for total in (40, 40, 42)),
        [{"ts": NS + 4 * HOUR, "price": 9.5}, {"ts": NS + 4 * HOUR, "price": 9.5, "size": 2}],
    ),
    "b3": (
        "a.txt",
        "CodigoInstrumento;AcaoAtualizacao;PrecoNegocio;QuantidadeNegociada;HoraFechamento;DataNegocio\n"
        "X;0;9,500;2;063000000;2024-01-02\nX;2;9,500;2;063000000;2024-01-02\n",
        [{"price": 9.5, "size": 2, "correction": code} for code in (0, 8)],
    ),
    "daily taq": (
        "TRADE_20240102",
        "Time|Symbol|Sale Condition|Trade Price|Trade Correction Indicator|Source of Trade\n"
        "043000000000000|X|   B|9.5|00|C\n043000000000000|X|@  B|9.5|00|N\n",
        [{"price": 9.5, "condition": letters, "correction": 0} for letters in ("W", "@  B")],
    ),
    "taq": ("a.csv", "DATE,TIME_M,SYM_ROOT,PRICE\n20240102,4:30:00,X,9.5\n", [{"price": 9.5}]),
    "quantconnect": (
        "20240102_x_tick_trade_202403.csv",
        "34200000,9.5,2,usa,,0\n",
        [{"symbol": "X_202403", "price": 9.5, "size": 2}],
    ),
    "quantconnect shares": (
        "20240102_x_Trade_Tick.csv",
        "16200000,95000,2,D,100020,0\n16200000,95000,2,D,80000001,0\n",
        [{"price": 9.5, "size": 2, "condition": letters} for letters in ("FW", "@I")],
    ),
    "quantconnect options": (
        "20240102_x_tick_trade_american_call_100000_20240119.csv",
        "16200000,9500,2,,,0\n",
        [{"symbol": "X_CALL_100000_20240119", "price": 0.95, "size": 2}],
    ),
    "kraken": (
        "X.csv",
        f"{T},9.5,2\n{T},9.6,0.3\n",
        [{"price": 9.5, "size": 2}, {"price": 9.6, "size": 0.3}],
    ),
}
# The name of a file of quotes, and what its prices are multiplied by.
QUOTES = {
    "quantconnect quotes": ("quantconnect", 1),
    "quantconnect share quotes": ("quantconnect shares", 10_000),
    "quantconnect option quotes": ("quantconnect options", 10_000),
}


def test_every_vendor_has_an_example():
    assert EXAMPLES.keys() | QUOTES.keys() == FEEDS.keys()


@pytest.mark.parametrize("vendor", EXAMPLES)
def test_a_vendors_rows_are_read_as_it_means_them(read, file, vendor):
    name, text, expected = EXAMPLES[vendor]
    result = read(file(text, name), sign=False)
    ticks = [
        {key: value for key, value in row.items() if value is not None} for row in result.ticks.to_dicts()
    ]
    assert (ticks, result.unread) == ([{"symbol": "X", "ts": NS} | each for each in expected], [])
    assert f"read as {FEEDS[vendor].title}" in result.notes


@pytest.mark.parametrize("vendor", QUOTES)
def test_quantconnects_quotes_come_one_side_at_a_time(read, file, vendor):
    name, text, _ = EXAMPLES[QUOTES[vendor][0]]
    trades, time, scale = file(text, name), text[:8], QUOTES[vendor][1]
    rows = f"{time},{9 * scale},5,0,0,P,1,0\n{time},0,0,{10 * scale},6,P,1,0\n"
    file(rows, name.replace("trade", "quote").replace("Trade", "Quote"), trades)
    assert read(trades.parent).ticks.select("bid", "ask", "bid_size", "ask_size").row(0) == (9, 10, 5, 6)


def test_coinbases_advanced_trades_are_put_in_order_and_turned_round(read, file):
    def message(*ids):
        trade = {"product_id": "X", "time": ISO, "side": "SELL", "price": "9.5", "size": "2"}
        events = [{"type": "update", "trades": [trade | {"trade_id": str(each)} for each in ids]}]
        return {"channel": "market_trades", "sequence_num": 1, "events": events}

    ticks = read(file(lines(message(10, 9), message(12, 11)))).ticks
    assert ticks.select("id", "side").rows() == [(each, "buy") for each in range(9, 13)]


def test_lobsters_hidden_trades_had_a_side_before_2014(read, file):
    assert read(file("16200,5,0,3,95000,1\n", "X_2012-06-21_message.csv")).ticks["side"][0] == "sell"


def test_an_unknown_condition_is_noted(read, file):
    assert "condition '999' is not known" in read(file(EXAMPLES["polygon files"][1])).notes


@pytest.mark.parametrize("rows", ["{0},9.5,9.6\n{0},9.4,9.5\n", "{0},2,9.5\n{0},30,9.6\n"])
def test_three_numbers_are_not_always_krakens(read, file, rows):
    with pytest.raises(InputError, match="no header"):
        read(file(rows.format(T)))
