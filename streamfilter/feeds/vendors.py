"""The vendors. A table is tried against them in this order."""

from __future__ import annotations

from dataclasses import replace
from datetime import date

from streamfilter.feeds import conditions
from streamfilter.feeds.feed import CANCELLED, Bits, Feed, Kind

_NEW_YORK = "America/New_York"
_TRADE, _QUOTE = Kind.TRADE, Kind.QUOTE

_TAQ = Feed(
    title="TAQ",
    marks=("sym_root", "time_m", "tr_scond", "tr_corr", "g127", "ex symbol", "ex cond", "ex corr", "ex ofr"),
    # A trade id is unique only within one exchange.
    fields={"id": "", "event": "", "source": "source_of_trade tr_source"},
    conditions="taq",
    zone=_NEW_YORK,
)
_BINANCE_FILES = Feed(
    title="Binance trades",
    marks=(
        "is_buyer_maker",
        "buyer_maker",
        "buyer_is_maker",
        "is_buyer_the_maker",
        "was_the_buyer_the_maker",
    ),
    columns=("id", "price", "size", "", "time", "buyer_maker"),
    file_name=r"^([A-Z0-9_]+)-(?:aggT|t)rades\b",
)
_QUANTCONNECT = Feed(
    title="QuantConnect trades",
    columns=("time", "price", "size", "", "condition"),
    file_name=r"(?i)^\d{8}_(.+?)_tick_trade(?:_(\d+))?\.csv$",
    known_by_name=True,
    conditions=conditions.QUANTCONNECT,
    time_unit="ms",
    zone="UTC",
)
_QUANTCONNECT_QUOTES = replace(
    _QUANTCONNECT,
    title="QuantConnect",
    columns=("time", "bid", "bid_size", "ask", "ask_size"),
    file_name=r"(?i)^\d{8}_(.+?)_tick_quote(?:_(\d+))?\.csv$",
    one_sided_quotes=True,
)


def _american(feed: Feed, file_name: str) -> Feed:
    """QuantConnect keeps shares and their options in hundredths of a cent, and in New York time."""
    return replace(feed, file_name=rf"(?i)^\d{{8}}_(.+?)_{file_name}\.csv$", price_scale=1e4, zone=_NEW_YORK)


FEEDS: dict[str, Feed] = {
    "databento": Feed(
        title="Databento",
        marks=("ts_event rtype", "ts_event publisher_id"),
        fields={"time": "ts_event", "symbol": "symbol instrument_id"},
        kinds={
            "rtype": dict.fromkeys(("0", "1", "10", "160", "177", "194", "197"), _TRADE)
            | dict.fromkeys(("192", "193", "195", "196"), _QUOTE),
            "action": {"t": _TRADE},
        },
        sides={"b": "buy", "a": "sell"},
        price_scale=1e9,
        no_price=9e18,
    ),
    "tardis": Feed(title="Tardis", marks=("exchange timestamp local_timestamp",), instrument=("exchange",)),
    "cryptofeed": Feed(
        title="cryptofeed",
        marks=("exchange symbol timestamp receipt_timestamp",),
        fields={
            **{"symbol": "symbol", "time": "timestamp", "price": "price"},
            **{"size": "amount", "side": "side", "id": "id"},
            "event": "",  # `type` is that of the taker's order
        },
        # Only its orders, fills and liquidations have these.
        kinds={"status": {}, "order_id": {}, "quantity": {}},
        instrument=("exchange",),
    ),
    "lobster": Feed(
        title="LOBSTER messages",
        columns=("time", "event", "", "size", "price", "side"),
        file_name=r"^([^_]+)_\d{4}-\d\d-\d\d_",
        kinds={"event": {"4": _TRADE, "5": _TRADE}},
        sides={"1": "sell", "-1": "buy"},  # the direction is the resting order's
        sideless=("5", date(2014, 7, 14)),  # since when Nasdaq has called every hidden order a buy
        zone=_NEW_YORK,
        time_unit="s",
        price_scale=10_000,
    ),
    "binance": Feed(
        title="Binance trades",
        marks=("p q T m",),
        fields={"symbol": "s", "time": "T", "price": "p", "size": "q", "buyer_maker": "m", "id": "t a"},
        file_name=_BINANCE_FILES.file_name,
        kinds={"e": {"trade": _TRADE, "aggtrade": _TRADE}, "X": {"market": _TRADE, "rpi": _TRADE}},
        events={
            **{"quote": "bookticker", "book": "depthupdate", "bar": "kline", "order": "forceorder"},
            "ticker": "24hrticker 24hrminiticker markpriceupdate avgprice",
        },
    ),
    "binance files": _BINANCE_FILES,
    "binance aggregate files": replace(
        _BINANCE_FILES,
        title="Binance aggTrades",
        marks=(),
        columns=("id", "price", "size", "", "", "time", "buyer_maker"),
    ),
    "coinbase": Feed(
        title="Coinbase",
        marks=(
            *("product_id maker_order_id", "product_id sequence side size"),
            *("product_id trade_id sequence_num", "product_id trade_id size best_bid"),  # Advanced Trade
        ),
        fields={
            **{"symbol": "product_id", "time": "time", "price": "price"},
            **{"size": "size", "side": "side", "id": "trade_id"},
        },
        kinds={"type": {"match": _TRADE, "last_match": _TRADE}, "channel": {"market_trades": _TRADE}},
        events={
            **{"status": "subscriptions status error", "book": "snapshot l2update l2_data", "bar": "candles"},
            **{"order": "received open done change activate", "ticker": "ticker ticker_batch"},
        },
        sides={"sell": "buy", "buy": "sell"},  # the side is the maker's
        ordered_by_id=True,
    ),
    "polygon": Feed(
        title="Polygon",
        marks=("ev sym p t",),
        fields={
            **{"symbol": "sym", "time": "t", "price": "p", "size": "s", "condition": "c"},
            **{"bid": "bp", "bid_size": "bs", "ask": "ap", "ask_size": "as"},
        },
        kinds={"ev": {"t": _TRADE, "q": _QUOTE}},
        events={"status": "status", "bar": "a am xa xas", "quote": "xq", "book": "xl2"},
        venues_id="i",
        conditions=conditions.POLYGON,
    ),
    "polygon crypto": Feed(
        title="Polygon",
        marks=("ev pair p t",),
        fields={
            **{"symbol": "pair", "time": "t", "price": "p", "size": "s", "side": "c"},
            **{"bid": "bp", "bid_size": "bs", "ask": "ap", "ask_size": "as"},
        },
        kinds={"ev": {"xt": _TRADE, "xq": _QUOTE}},
        venues_id="i",
        sides={"1": "sell", "2": "buy"},
    ),
    "polygon files": Feed(
        title="Polygon",
        marks=("sip_timestamp conditions",),
        fields={"time": "sip_timestamp", "tape": ""},  # its averages have one code on every tape
        conditions=conditions.POLYGON,
    ),
    "alpaca": Feed(
        title="Alpaca",
        marks=("t p s z", "t p s tks"),
        fields={
            **{"symbol": "S symbol list", "time": "t", "price": "p", "size": "s", "side": "tks"},
            **{"bid": "bp", "bid_size": "bs", "ask": "ap", "ask_size": "as", "condition": "c", "tape": "z"},
        },
        kinds={
            "T": {"t": _TRADE, "q": _QUOTE, "x": Kind.CANCELLATION},
            "u": {"corrected": _TRADE, "canceled": Kind.CANCELLATION, "incorrect": Kind.CORRECTION},
        },
        events={"status": "success subscription error s l", "bar": "b d u", "book": "o", "correction": "c"},
        venues_id="i",
        sides={"b": "buy", "s": "sell"},
        conditions="taq",
    ),
    "metatrader": Feed(
        title="MetaTrader 5",
        marks=("bid ask last flags",),
        fields={"time": "time_msc time", "price": "last", "size": "volume_real volume", "side": "flags"},
        kinds={"flags": Bits({8: _TRADE, 16: _TRADE, 2: _QUOTE, 4: _QUOTE})},
        sides=Bits({96: "", 32: "buy", 64: "sell"}),
    ),
    "ctp": Feed(
        title="CTP snapshots",
        marks=("InstrumentID UpdateTime UpdateMillisec LastPrice",),
        fields={
            **{"time": "UpdateTime", "millisecond": "UpdateMillisec", "date": "ActionDay TradingDay"},
            **{"symbol": "InstrumentID", "size": "", "cumulative_size": "Volume"},
            **{"bid_size": "BidVolume1", "ask_size": "AskVolume1"},
        },
        zone="Asia/Shanghai",
        no_price=1e300,
    ),
    "b3": Feed(
        title="B3",
        marks=("CodigoInstrumento AcaoAtualizacao PrecoNegocio",),
        fields={
            **{"symbol": "CodigoInstrumento", "date": "DataNegocio", "time": "HoraFechamento"},
            **{"price": "PrecoNegocio", "size": "QuantidadeNegociada", "id": "CodigoIdentificadorNegocio"},
            "correction": "AcaoAtualizacao",
        },
        corrections={"0": 0, "2": CANCELLED},
        zone="America/Sao_Paulo",
        time_unit="hhmmss",
        decimal="comma",
    ),
    "daily taq": replace(
        _TAQ, title="Daily TAQ", marks=("trade_correction_indicator", "quote_condition"), time_unit="hhmmss"
    ),
    "taq": _TAQ,
    "quantconnect": _QUANTCONNECT,
    "quantconnect quotes": _QUANTCONNECT_QUOTES,
    "quantconnect shares": _american(_QUANTCONNECT, "trade_tick"),
    "quantconnect share quotes": _american(_QUANTCONNECT_QUOTES, "quote_tick"),
    "quantconnect options": _american(_QUANTCONNECT, r"tick_trade_[a-z]+_((?:call|put)_\d+_\d+)"),
    "quantconnect option quotes": _american(
        _QUANTCONNECT_QUOTES, r"tick_quote_[a-z]+_((?:call|put)_\d+_\d+)"
    ),
    "kraken": Feed(title="Kraken", columns=("time", "price", "size", "side")),
}

STREAMS: dict[str, tuple[Feed, ...]] = {
    "binance": (FEEDS["binance"],),
    "coinbase": (FEEDS["coinbase"],),
    "polygon": (FEEDS["polygon"], FEEDS["polygon crypto"]),
    "alpaca": (FEEDS["alpaca"],),
    "cryptofeed": (FEEDS["cryptofeed"],),
}
"""What `input_format` can name. A record is read by the first entry, unless it has another's marks."""
