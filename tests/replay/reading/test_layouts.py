import io
import json
import math
import zipfile
from datetime import date
from types import SimpleNamespace

import databento_dbn as dbn
import numpy as np
import polars as pl
import pytest
import zstandard

from streamfilter.errors import InputError
from streamfilter.messages import BadTickError, decode_tick
from streamfilter.ticks import TickBatch

T = 1_704_187_800
MESSAGES = "34200.1,1,7,50,101000,-1\n34200.2,4,7,20,101000,-1\n34200.3,4,7,30,101000,-1\n34201,7,0,0,-1,-1\n"
BOOK = "101000,50,100900,9\n101000,30,100900,9\n9999999999,0,100900,9\n9999999999,0,100900,9\n"
NAME = "ABC_2024-01-02_34200000_57600000_{}_1.csv"


@pytest.mark.parametrize("how", ["beside", "book only", "folder", "flag", "zip"])
def test_lobster_trades_never_get_another_row_of_the_book(read, file, how):
    messages = file(MESSAGES, NAME.format("message"))
    book = file(BOOK, "levels.csv" if how == "flag" else NAME.format("orderbook"), messages)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for each in (messages, book):
            archive.write(each, f"day/{each.name}")
        archive.writestr("day/ReadMe.txt", "About these files")
    sources = {"book only": book, "folder": book.parent, "zip": file(packed.getvalue(), "all.zip")}
    ticks = read(sources.get(how, messages), quotes=str(book) if how == "flag" else None).ticks
    assert ticks.drop("ts").rows() == [
        ("ABC", 10.1, 20, "buy", 10.09, 10.1, 9, 30),
        ("ABC", 10.1, 30, "buy", 10.09, None, 9, None),
    ]


@pytest.mark.parametrize("rows", [BOOK[:38], BOOK * 2])
def test_a_lobster_book_of_another_length_is_not_used(read, file, rows):
    messages = file(MESSAGES, NAME.format("message"))
    file(rows, NAME.format("orderbook"), messages)
    with pytest.raises(InputError, match="do not belong together"):
        read(messages)


def test_a_spreadsheet_does_not_hide_lobsters_scale_or_sides(read, file):
    text = 'Time,Type,OrderId,Size,Price,Direction\n"34,200.20",4,7,20,"101,000",−1\n'
    assert read(file(text), date="2024-01-02").ticks.select("price", "side").rows() == [(10.1, "buy")]


def mbp_10():
    def record(nanoseconds, action, ask_size):
        levels = [
            dbn.BidAskPair((99 - at) * 10**9, (100 + at) * 10**9, 5, ask_size, 1, 1) for at in range(10)
        ]
        ts = T * 10**9 + nanoseconds
        return dbn.MBP10Msg(1, 42, ts, 100 * 10**9, 2, action, dbn.Side.BID, 0, ts + 5, levels=levels)

    interval = SimpleNamespace(start_date=date(2024, 1, 2), end_date=date(2024, 1, 3), symbol="42")
    metadata = dbn.Metadata(
        dataset="GLBX.MDP3",
        start=T * 10**9,
        stype_in=dbn.SType.RAW_SYMBOL,
        stype_out=dbn.SType.INSTRUMENT_ID,
        schema=dbn.Schema.MBP_10,
        symbols=["ESH4"],
        mappings=[SimpleNamespace(raw_symbol="ESH4", intervals=[interval])],
    )
    events = [(dbn.Action.TRADE, 0, 9), (dbn.Action.CANCEL, 0, 7), (dbn.Action.ADD, 1, 99)]
    records = [record(10 * at + later, action, size) for at in range(4) for action, later, size in events]
    return bytes(metadata) + b"".join(map(bytes, records))


@pytest.mark.parametrize("encoding", ["dbn", "csv", "json"])
@pytest.mark.parametrize("pretty", [True, False])
def test_a_databento_trade_has_neither_an_earlier_nor_a_later_book(
    read, file, small_blocks, encoding, pretty
):
    out = io.BytesIO()
    transcoder = dbn.Transcoder(out, dbn.Encoding(encoding), dbn.Compression.NONE, pretty, pretty)
    transcoder.write(mbp_10())
    transcoder.flush()

    ticks = read(file(zstandard.compress(out.getvalue()))).ticks
    assert ticks["ts"].to_list() == [T * 10**9 + 10 * at for at in range(4)]
    assert ticks.drop("ts").unique().rows() == [("ESH4", 100, 2, "buy", 99, 100, 5, 7, 98, 101, 5, 7)]


def test_a_cut_dbn_file_does_not_pass_for_a_whole_one(read, file):
    with pytest.raises(InputError, match="cut short"):
        read(file(mbp_10()[:-10]))


def test_daily_taq_keeps_its_codes_and_loses_its_trailer_and_ids(read, file):
    text = (
        "Time|Exchange|Symbol|Sale Condition|Trade Volume|Trade Price|Trade Correction Indicator|Trade Id\n"
        "093000000000001|N|A|@ F |100|45.5|00|1\n"
        "093000000000002|P|A| O  |100|45.5|08|1\nEND|20240102|2|||||\n"
    )
    result = read(file(text, "EQY_US_ALL_TRADE_20240102"))
    assert result.ticks.drop("symbol", "price", "size").rows() == [
        ((T + 5 * 3600) * 10**9 + 1, "@ F", 0),
        ((T + 5 * 3600) * 10**9 + 2, "O", 8),
    ]
    assert result.unread == []


def test_share_classes_are_not_merged(read, file):
    rows = "".join(f"20240102,9:30:00,{symbol},9\n" for symbol in ("BRK,A", "BRK,B", "NA,"))
    ticks = read(file("DATE,TIME_M,SYM_ROOT,SYM_SUFFIX,PRICE\n" + rows)).ticks
    assert ticks["symbol"].to_list() == ["BRK.A", "BRK.B", "NA"]


@pytest.mark.parametrize(
    ("column", "values", "codes"),
    [
        ("type", ["trade", "quote", "Trade Cancel", "correction"], [None, 8, 12]),
        ("cancelled", ["false", "TRUE"], [None, 8]),
        ("corr", ["0", "12", "1.0", "?"], [0, 12, 1, -1]),
    ],
)
def test_cancellations_and_quotes_do_not_pass_for_new_trades(read, file, column, values, codes):
    text = f"time,price,{column}\n" + "".join(f"{T},9,{value}\n" for value in values)
    assert read(file(text)).ticks["correction"].to_list() == codes


@pytest.mark.parametrize(
    ("column", "values", "expected"),
    [
        ("id", [7, 7, 8], None),
        ("id,exchange", ["7,N", "8,P"], None),
        ("order_id", [7, 8, 9], None),
        ("sequence", [7, 8, 9], None),
        ("trade_id", ["7.0", "8.0"], [7, 8]),
        ("id", ["7", "a7"], ["7", "a7"]),
        ("side", [0, 1], None),
        ("side", ["bid", "ask"], None),
        ("side", ["B", "s", "", "+1"], ["buy", "sell", None, "buy"]),
        ("condition", ["regular", "odd lot"], None),
        ("size", ["0", "", "N/A", "0.00013", "many"], [0, None, None, 0.00013, math.inf]),
    ],
)
def test_a_column_is_not_believed_for_its_name_alone(read, file, column, values, expected):
    text = f"time,price,{column}\n" + "".join(f"{T + at},9.5,{value}\n" for at, value in enumerate(values))
    extra = read(file(text)).ticks.drop("symbol", "ts", "price")
    assert [each.to_list() for each in extra] == ([] if expected is None else [expected])


def test_ids_that_a_float_has_rounded_do_not_become_duplicates(read, file):
    frame = pl.DataFrame({"symbol": "X", "ts": T * 10**9, "price": 1, "id": [7.0, 7.5, 2.0**60]})
    frame.write_parquet(buffer := io.BytesIO())
    assert read(file(buffer.getvalue())).ticks["id"].to_list() == [7, None, None]


def test_a_clean_file_is_neither_judged_nor_added_to(read, file):
    rows = [f"X,{T}000000000,{price},7,1,3\n" for price in (2.5, 2.5, 0, -1)]
    ticks = read(file("symbol,ts,price,id,bid,ask\n" + "".join(rows))).ticks
    assert ticks.drop("ts").rows() == [("X", price, 7, 1, 3) for price in (2.5, 2.5, 0, -1)]


def test_json_lines_are_not_judged_otherwise_than_messages(read, file):
    changes = [
        {},
        {"symbol": " '=y ", "price": "0.00141342", "size": "", "id": "17", "side": "sell", "extra": [{}]},
        {"ts": "2024-01-02T10:30:00.000000001+01:00", "id": 2**70, "condition": "@F i", "correction": 999},
        {"size": "lots", "bid": "nan", "ask": " 3 ", "id": -4, "tick_size": 0.25},
        {"side": "BUY"},
        {"side": "bid"},
        {"price": None},
        {"pad": "x" * 70_000},
        {"deep": json.loads("[" * 40 + "]" * 40)},
    ]
    base = {"symbol": "X", "ts": T * 10**9, "price": 3453.7}
    messages = [json.dumps(base | change).encode() for change in changes] + [b'{"symbol": "\xff"', b"17"]
    ticks, faults = [], []
    for line, message in enumerate(messages, 1):
        try:
            ticks.append(decode_tick(message))
        except BadTickError as error:
            faults.append((line, error.reason, str(error)))
    result = read(file(b"\n".join(messages)))
    expected = TickBatch.from_ticks([ticks[at] for at in (0, 1, 3, 4, 2)])
    (batch,) = (chunk.batch() for chunk in result.chunks)
    assert sorted((row.line, row.reason, row.detail) for row in result.unread) == faults
    assert batch.symbols == expected.symbols
    for name in ("symbol_index", "marks", "values"):
        np.testing.assert_array_equal(getattr(batch, name), getattr(expected, name))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (f"When,Open,Deal\n{T},1,9.5\n", "time=when,price=Deal"),
        (f"time,price,price\n{T},1,9.5\n", "price=3"),
        (f"{T} 1 9.5\n", "time,-,price"),
        (f"a,b,c\n{T},1,9.5\n", "ts,,price"),
        (f"time,price,volume\n{T},9.5,1\n", "size=-"),
    ],
)
def test_the_columns_flag_is_not_overruled(read, file, text, columns):
    assert read(file(text), columns=columns).ticks.drop("symbol").rows() == [(T * 10**9, 9.5)]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (f"time,open,close\n{T},1,2\n", {}, "--columns price=NAME"),
        (f"time,price,Price\n{T},1,2\n", {}, "--columns price=2"),
        ("1 34215 102.5\n", {}, "no header.*3 columns.*--columns"),
        (f"time,deal\n{T},1\n", {"columns": "price=dael"}, "did you mean 'deal'"),
        (f"time,deal\n{T},1\n", {"columns": "prize=deal"}, "did you mean 'price'"),
        (f"time,bid,ask\n{T},1,2\n", {}, "quotes but no trades"),
        (f"timestamp,is_snapshot,side,price,amount\n{T},true,bid,1,2\n", {}, "not trades"),
        (BOOK, {}, "LOBSTER book file"),
    ],
)
def test_a_table_that_cannot_be_used_does_not_leave_the_user_guessing(read, file, text, flags, message):
    with pytest.raises(InputError, match=message):
        read(file(text), **flags)
