"""Sides, sizes, codes, prices and orders of rows that do not mean what they seem to."""

import json
import random

import pytest

from streamfilter.errors import InputError

T = 1_704_187_800


def table(header, *rows):
    return f"time,{header}\n" + "".join(f"{T + at},{row}\n" for at, row in enumerate(rows))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (table("price,maker_side,size", "9,sell,2", "9,buy,3"), [(2, "buy"), (3, "sell")]),
        (table("price,makerSide,size", "9,ask,2", "9,bid,3"), [(2, "buy"), (3, "sell")]),
        (table("price,side,liquidity,size", "9,buy,taker,2", "9,buy,maker,3"), [(2, "buy"), (3, "sell")]),
        (table("price,amount,side", "9,2,buy", "9,-2,buy"), [(2, "buy"), (-2, "buy")]),
        (table("price,direction,size", "9,Sell,2", "9,Buy,3"), [(2, "sell"), (3, "buy")]),
        (table("price,direction,size", "9,1,2", "9,-1,3"), [(2,), (3,)]),
        (table("price,amount", "9,2", "9,-3"), [(2, "buy"), (3, "sell")]),
        (table("price,amount,side", "9,2,buy", "9,-3,sell"), [(2, "buy"), (3, "sell")]),
        (table("last,volume,BidVolume,AskVolume", "9,2,0,2", "9,3,3,0"), [(2, "buy"), (3, "sell")]),
    ],
)
def test_sides_and_sizes_are_read_as_they_are_meant(read, file, text, expected):
    assert read(file(text)).ticks.drop("symbol", "ts", "price").rows() == expected


def test_sides_that_go_against_the_prices_are_refused(follow, file):
    buys = [random.Random(at).random() < 0.5 for at in range(200)]
    path = file(table("price,side", *("10.01,sell" if buy else "10.00,buy" for buy in buys)))
    assert (follow(path, "--columns maker_side=side").ticks["side"] == "buy").to_list() == buys
    assert (follow(path, "--columns side=side").ticks["side"] == "sell").to_list() == buys


TOTALS = [700, 730, 730, 731, 760, 800, 805, 805, 900]


@pytest.mark.parametrize(
    ("name", "columns"), [("volume", None), ("TotalVolume", None), ("qty", "cumulative_size=qty")]
)
@pytest.mark.parametrize("backwards", [False, True])
def test_a_running_total_gives_its_increases(read, file, name, columns, backwards):
    header, *rows = table(f"last,{name}", *(f"9,{total}" for total in TOTALS)).splitlines()
    result = read(file("\n".join([header, *rows[:: -1 if backwards else 1]])), columns=columns)
    assert result.ticks["size"].to_list() == [None, 30, 1, 29, 40, 5, 95]
    assert "cumulative" in result.notes


def test_running_totals_are_kept_by_symbol_across_blocks(read, file, small_blocks):
    rows = [
        f"{symbol},9,{step * (at // 2 + 1)}" for at in range(60) for symbol, step in (("A", 3), ("B", 50))
    ]
    ticks = read(file(table("symbol,last,cum_volume", *rows))).ticks
    assert ticks.select("symbol", "size").rows() == [("A", None), ("B", None), *[("A", 3), ("B", 50)] * 29]


def test_sizes_that_only_may_be_a_total_are_kept_with_a_note(read, file):
    result = read(file(table("price,size", *(f"9,{total}" for total in TOTALS))))
    assert result.ticks["size"].to_list() == TOTALS
    assert "--columns cumulative_size=size" in result.notes


def test_a_snapshot_that_repeats_the_last_trade_is_not_another(read, file):
    rows = ("9,5,105", "9,5,105", "9,5,110", "9,2,112", "9,2,112", "9,1,113")
    assert read(file(table("last,last_size,volume", *rows))).ticks["size"].to_list() == [5, 5, 2, 1]


def test_a_nested_field_does_not_outrank_the_trades_own(read, follow, file):
    record = {
        "fee": {"side": "sell", "size": 0.1},
        "time": T,
        "price": 9,
        "amount": 4,
        "info": {"price": 900},
    }
    assert read(file(json.dumps(record))).ticks.drop("symbol", "ts").rows() == [(9, 4)]
    record = {"time": T, "order": {"price": 8, "size": 50}, "trade": {"price": 9, "size": 4}}
    assert follow(file(json.dumps(record)), r"--columns \S+").ticks.drop("symbol", "ts").rows() == [(9, 4)]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["\"['@', '4', 'W']\"", "['@']", "[]"], ["@4W", "@", None]),
        ([" F", " 4 W", ""], ["F", "4 W", None]),
        (["0", "115", "95"], None),
        (["4", "7"], None),
        (["UT", "XT", "ZT", "PRVT"], None),
        (["N", "N", "N", "X"], None),
    ],
)
def test_conditions_are_taqs_only_if_they_can_be(read, file, values, expected):
    result = read(file(table("price,conditions", *(f"9,{value}" for value in values))))
    assert result.ticks.to_dict(as_series=False).get("condition") == expected
    assert ("not TAQ's" in result.notes) == (expected is None)


def test_b_is_an_average_price_only_on_tapes_a_and_b(read, file):
    ticks = read(file(table("price,conditions,tape", "9,B,A", "9,B,C"))).ticks
    assert ticks["condition"].to_list() == ["W", "B"]


def test_another_vendors_correction_code_is_not_taken_for_a_good_trade(read, file):
    result = read(file(table("price,upd", "9,0", "9,2")), columns="correction=upd")
    assert result.ticks["correction"].to_list() == [0, 12]
    assert "code 2 is not known" in result.notes


@pytest.mark.parametrize("count", [7, 300])
def test_a_file_that_runs_backwards_is_reversed_whole(read, file, small_blocks, count):
    rows = [f"{T + at // 3},{at + 1}\n" for at in reversed(range(count))]
    result = read(file("time,price\n" + "".join(rows)), limit=count - 1)
    assert result.ticks["price"].to_list() == list(range(1, count))
    assert result.origins["line"].to_list() == list(range(count + 1, 2, -1))


def test_equal_times_that_their_ids_show_in_order_stay_so(read, file):
    rows = [f"{T + at // 2},9,{at}\n" for at in (4, 5, 2, 3, 0, 1)]
    assert read(file("time,price,trade_id\n" + "".join(rows))).ticks["id"].to_list() == list(range(6))


@pytest.mark.parametrize(
    ("prices", "fractions", "expected"),
    [
        (["108'045", "108'317", "109'000"], 32, [108 + 4.5 / 32, 108 + 31.75 / 32, 109]),
        (["108-04+", "108-31"], 32, [108 + 4.5 / 32, 108 + 31 / 32]),
        (["452'2", "452'6"], 8, [452.25, 452.75]),
        (["1'63"], 64, [1 + 63 / 64]),
        (
            [f"{108 + at // 32}.{at % 32:02}" for at in range(10, 40)],
            32,
            [108 + at / 32 for at in range(10, 40)],
        ),
    ],
)
def test_fractions_are_refused_until_their_kind_is_given(read, file, prices, fractions, expected):
    path = file(table("price", *prices))
    with pytest.raises(InputError, match="--fractions"):
        read(path)
    assert read(path, fractions=fractions).ticks["price"].to_list() == expected


@pytest.mark.parametrize(
    ("name", "price", "flags", "expected"),
    [
        ("price", "108 9/64", {}, 108 + 9 / 64),
        ("price", "11'165", {"decimal": "point"}, 11_165),
        ("price", "11'865", {}, 11_865),
        ("price_e8", "950000000", {}, 9.5),
        ("Price (x10000)", "95000", {}, 9.5),
        ("price_cents", "950", {}, 9.5),
    ],
)
def test_prices_that_say_what_they_are_need_nothing_more(read, file, name, price, flags, expected):
    assert read(file(table(name, price)), **flags).ticks["price"].to_list() == [expected]


def test_huge_whole_prices_are_refused(follow, file):
    assert follow(file(table("price", 95_250_000_000)), "--price-scale 1e9").ticks["price"][0] == 95.25
