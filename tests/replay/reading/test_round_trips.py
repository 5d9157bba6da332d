"""Ticks are written in each dialect by plain Python, and must come back bit for bit."""

import bz2
import csv
import gzip
import io
import json
import lzma
import zipfile
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple
from zoneinfo import ZoneInfo

import polars as pl
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

NEW_YORK = ZoneInfo("America/New_York")


class Trade(NamedTuple):
    ts: int
    price: Decimal
    size: int
    side: str

    def local(self, pattern, zone=NEW_YORK):
        text = datetime.fromtimestamp(self.ts // 10**9, zone).strftime(pattern)
        return text.replace("<ns>", f"{self.ts % 10**9:09}")

    def after_midnight(self):
        hour, minute, second = map(int, self.local("%H %M %S").split())
        return f"{hour * 3600 + minute * 60 + second}.{self.ts % 10**9:09}"


@st.composite
def days(draw, step=1):
    """Trades of one day between 14:00 and 20:00 UTC, at multiples of `step` nanoseconds."""
    start = (draw(st.integers(7400, 24_000)) * 24 + 14) * 3600 * 10**9
    offsets = sorted(draw(st.lists(st.integers(0, 6 * 3600 * 10**9 - 1), min_size=1, max_size=12)))
    prices = st.decimals("0.01", "90000", places=draw(st.sampled_from([2, 4])))
    rest = st.tuples(prices, st.integers(1, 10**6), st.sampled_from(["buy", "sell"]))
    return [Trade(start + offset // step * step, *draw(rest)) for offset in offsets]


def assert_same(result, trades, side=False):
    assert result.unread == []
    expected = [(each.ts, float(each.price), each.size, each.side)[: 3 + side] for each in trades]
    assert result.ticks.select("ts", "price", "size", *["side"] * side).rows() == expected


def lines(header, rows):
    return "".join(f"{line}\n" for line in (header, *rows) if line)


DATABENTO = (
    "ts_recv,ts_event,rtype,publisher_id,instrument_id,action,side,depth,price,size,flags,sequence,symbol"
)
# Name: header, row, resolution in nanoseconds, and whether there is a side.
VENDORS = {
    "clean": ("symbol,ts,price,size,side", lambda t, n: f"X,{t.ts},{t.price},{t.size},{t.side}", 1, True),
    "wrds daily": (
        "DATE,TIME_M,EX,SYM_ROOT,SYM_SUFFIX,TR_SCOND,SIZE,PRICE,TR_CORR",
        lambda t, n: f"{t.local('%Y%m%d,%-H:%M:%S.<ns>')},N,X,,@F I,{t.size},{t.price},00",
        1,
        False,
    ),
    "wrds daily with nanoseconds apart": (
        "date,time_m,time_m_nano,ex,sym_root,size,price",
        lambda t, n: f"{t.local('%Y-%m-%d,%H:%M:%S.<ns>')[:-3]},{t.ts % 1000},N,X,{t.size},{t.price}",
        1,
        False,
    ),
    "wrds monthly": (
        "SYMBOL,DATE,TIME,PRICE,SIZE,G127,CORR,COND,EX",
        lambda t, n: f"X,{t.local('%d%b%Y,%-H:%M:%S').upper()},{t.price},{t.size},0,0,,P",
        10**9,
        False,
    ),
    "daily taq": (
        "Time|Exchange|Symbol|Sale Condition|Trade Volume|Trade Price|Trade Correction Indicator|Trade Id",
        lambda t, n: f"{t.local('%H%M%S<ns>')}|N|X|@ F |{t.size}|{t.price}|00|1",
        1,
        False,
    ),
    "tsay": (
        "hour min second price volume",
        lambda t, n: f" {t.local('%-H %M %S')}    {t.price}     {t.size}",
        10**9,
        False,
    ),
    "lobster": (
        "",
        lambda t, n: (
            f"{t.after_midnight()},4,7,{t.size},{t.price * 10_000:.0f},{-1 if t.side == 'buy' else 1}"
        ),
        1,
        True,
    ),
    "binance spot trades": (
        "",
        lambda t, n: f"{n},{t.price},{t.size},{t.price * t.size},{t.ts // 1000},{t.side == 'sell'},True",
        1000,
        True,
    ),
    "binance spot aggregates": (
        "",
        lambda t, n: f"{n},{t.price},{t.size},5,9,{t.ts // 10**6},{t.side == 'sell'},True",
        10**6,
        True,
    ),
    "binance futures trades": (
        "id,price,qty,quote_qty,time,is_buyer_maker",
        lambda t, n: f"{n},{t.price},{t.size},1.5,{t.ts // 10**6},{json.dumps(t.side == 'sell')}",
        10**6,
        True,
    ),
    "binance futures aggregates": (
        "",
        lambda t, n: f"{n},{t.price},{t.size},5,9,{t.ts // 10**6},{json.dumps(t.side == 'sell')}",
        10**6,
        True,
    ),
    "binance stream": (
        "",
        lambda t, n: json.dumps(
            {
                "data": {
                    "s": "X",
                    "t": n,
                    "p": str(t.price),
                    "q": t.size,
                    "T": t.ts // 10**6,
                    "m": t.side == "sell",
                }
            }
        ),
        10**6,
        True,
    ),
    "tardis": (
        "exchange,symbol,timestamp,local_timestamp,id,side,price,amount",
        lambda t, n: f"bitmex,X,{t.ts // 1000},{t.ts // 1000 + 99},a-{n},{t.side},{t.price},{t.size}",
        1000,
        True,
    ),
    "databento": (
        DATABENTO,
        lambda t, n: (
            f"{t.ts + 9},{t.ts},0,1,5,T,{'AB'[t.side == 'buy']},0,{t.price * 10**9:.0f},{t.size},0,1,X"
        ),
        1,
        True,
    ),
    "databento pretty": (
        DATABENTO,
        lambda t, n: (
            f",{t.local('%FT%T.<ns>Z', UTC)},0,1,5,T,{'AB'[t.side == 'buy']},0,{t.price:.9f},{t.size},0,1,X"
        ),
        1,
        True,
    ),
    "json ticks": (
        "",
        lambda t, n: json.dumps({"symbol": "X", **t._asdict(), "price": str(t.price)}),
        1,
        True,
    ),
    "json seconds": (
        "",
        lambda t, n: f'{{"time": {Decimal(t.ts) / 10**9}, "price": {t.price}, "qty": {t.size}}}',
        1,
        False,
    ),
}


@pytest.mark.parametrize("vendor", VENDORS)
@settings(max_examples=8)
@given(data=st.data())
def test_no_vendor_layout_is_misread(read, file, vendor, data):
    header, row, step, side = VENDORS[vendor]
    trades = data.draw(days(step))
    path = file(lines(header, [row(each, number) for number, each in enumerate(trades)]), "unknown")
    result = read(path, date=trades[0].local("%F"), tz=NEW_YORK.key if vendor == "tsay" else None)
    assert_same(result, trades, side)


@pytest.mark.parametrize(
    ("header", "pattern", "flags"),
    [
        ("time", "%F %T.<ns>", {}),
        ("time", "%FT%T.<ns>%z", {"tz": "Asia/Tokyo"}),
        ("time", "%F %T.<ns> %Z", {"tz": None}),
        ("time", "%Y/%m/%d %-I:%M:%S.<ns> %p", {}),
        ("time", "%d/%m/%Y %T.<ns>", {"day_first": True}),
        ("time", "%-m/%-d/%y %T.<ns>", {"day_first": False}),
        ("time", '"%d.%m.%Y %T,<ns>"', {}),
        ("time", '"%a, %d %B %Y %T.<ns>"', {}),
        ("time", "%a %b %e %T.<ns> %Y", {}),
        ("time", "%d%b%Y:%T.<ns>", {}),
        ("time", "%Y.%m.%dD%T.<ns>", {}),
        ("time", "%Y%m%d-%T.<ns>", {}),
        ("time", "%Y%m%d %H%M%S <ns>", {}),
        ("time", "%Y%m%d%H%M%S.<ns>", {}),
        ("<DATE>,<TIME>", "%Y%m%d,%H%M%S<ns>", {"time_unit": "hhmmss"}),
        ("date,time,nanos", "%F,%T,<ns>", {}),
        ("date,hour,minute,second", "%d-%b-%y,%H,%M,%S.<ns>", {}),
        ("year,month,day,hour,min,sec", "%Y,%m,%-d,%H,%M,%S.<ns>", {}),
        ("", "%F %T.<ns>", {}),
    ],
)
@settings(max_examples=4)
@given(trades=days())
def test_no_spelling_of_a_time_is_misread(read, file, header, pattern, flags, trades):
    text = lines(
        f"{header},price,size", [f"{each.local(pattern)},{each.price},{each.size}" for each in trades]
    )
    assert_same(read(file(text), **{"tz": NEW_YORK.key, **flags}), trades)


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("inner", data)
    return buffer.getvalue()


@settings(max_examples=100)
@given(
    trades=days(),
    marks=st.sampled_from([",.", ";,", "\t,", "|.", "\t.", ",,"]),
    grouped=st.booleans(),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    padding=st.sampled_from(["", " "]),
    title=st.sampled_from([[], [["Trades in Zürich"], []], [["Report", "", "2024", "", ""]]]),
    blank=st.sampled_from([None, [], [""] * 5]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    pack=st.sampled_from([bytes, gzip.compress, zstandard.compress, zipped, bz2.compress, lzma.compress]),
)
def test_no_way_of_saving_changes_the_ticks(
    read, file, trades, marks, grouped, quoting, case, padding, title, blank, end, encoding, pack
):
    def number(value):
        text = f"{value:,}" if grouped else str(value)
        return text.translate(str.maketrans(",.", ".,")) if marks[1] == "," else text

    text = io.StringIO()
    writer = csv.writer(text, delimiter=marks[0], quoting=quoting, lineterminator=end)
    writer.writerows([*title, [case(name) + padding for name in ("symbol", "ts", "price", "size", "side")]])
    for each in trades:
        cells = ("Nestlé", each.ts, number(each.price), number(each.size), case(each.side))
        writer.writerows(
            [[f"{padding}{cell}{padding}" for cell in cells], *([] if blank is None else [blank])]
        )
    result = read(file(pack(text.getvalue().encode(encoding))))
    assert_same(result, trades, side=True)
    assert set(result.ticks["symbol"]) == {"Nestlé"}


@pytest.mark.parametrize("price_type", [pl.Float64, pl.Decimal(18, 4), pl.String])
@settings(max_examples=5)
@given(trades=days(1000), zone=st.sampled_from([None, "Asia/Tokyo"]), unit=st.sampled_from(["us", "ns"]))
def test_no_parquet_type_is_misread(read, file, price_type, trades, zone, unit):
    frame = pl.DataFrame([each._asdict() | {"price": str(each.price)} for each in trades]).select(
        pl.col("price").cast(price_type),
        "size",
        pl.col("side").cast(pl.Categorical),
        when=pl.col("ts").cast(pl.Datetime("ns", "UTC")).cast(pl.Datetime(unit, zone)),
        levels=pl.lit([1, 2]),
    )
    frame.write_parquet(buffer := io.BytesIO())
    assert_same(read(file(gzip.compress(buffer.getvalue()))), trades, side=True)


@given(
    st.lists(st.decimals("0.001", "1e12", places=3), min_size=1), st.sampled_from(["100", "1e9", "32", "0.1"])
)
@settings(max_examples=25)
def test_scaling_does_not_make_prices_drift(read, file, values, scale):
    path = file(lines("time,price", [f"1700000000,{value.normalize():f}" for value in values]))
    prices = read(path, price_scale=float(scale)).ticks["price"].to_list()
    assert prices == [float(value / Decimal(scale)) for value in values]
