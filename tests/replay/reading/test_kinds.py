import pytest

from streamfilter.errors import InputError

T = 1_704_187_800


def table(header, *rows):
    return f"time,{header}\n" + "".join(f"{T + at},{row}\n" for at, row in enumerate(rows))


def kinds(name, *values):
    return table(f"price,{name}", *(f"{10 + at / 100},{value}" for at, value in enumerate(values)))


def kept(result):
    return [round(100 * (price - 10)) for price in result.ticks["price"]]


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("Type", ["Trade", "Auction", "Settlement Price", "Block Trade", "Trade Summary", ""], [0, 3, 5]),
        ("event", ["add", "modify", "execute", "fill"], [3]),
        ("msg_type", ["T", "Q", "S", "T"], [0, 3]),
        ("action", ["A", "T", "F", "C"], [1]),
        ("Type", ["QUOTE BUY", "TRADE AGGRESSOR ON BUY", "FIXING"], [1]),
        ("xy", ["T", "Q", "T"], [0, 2]),
        ("exchange", ["T", "Q", "T"], [0, 1, 2]),
        ("type", ["buy", "sell", "buy"], [0, 1, 2]),
        ("type", ["spot", "spot"], [0, 1]),
        ("phase", ["open", "continuous", "close"], [0, 1, 2]),
        ("remark", ["Regular Trade", "Intermarket Sweep"], [0, 1]),
        ("zz", ["Px", "High", "Low", "Open", "Px"], [0, 4]),
        ("confidence", ["high", "low", "medium"], [0, 1, 2]),
        ("ask_bid", ["ASK", "BID"], [0, 1]),
        ("is_trade", ["true", "false", "true"], [0, 2]),
    ],
)
def test_only_values_that_mean_a_trade_pass(read, file, name, values, expected):
    assert kept(read(file(kinds(name, *values)))) == expected


def test_the_others_are_counted_by_value_and_a_flag_names_more(read, file):
    path = file(kinds("type", "trade", "auction", "cross", "auction"))
    assert "type=auction (2), type=cross (1); --trade-kinds" in read(path).notes
    assert kept(read(path, trade_kinds="Auction")) == [0, 1, 3]
    assert kept(read(path, columns="event=-")) == [0, 1, 2, 3]


def test_a_file_without_trades_says_what_it_has(read, file):
    with pytest.raises(InputError, match=r"no trades in .*kind=settlement \(2\)"):
        read(file(kinds("kind", "settlement", "settlement")))
    with pytest.raises(InputError, match="has quotes but no trades"):
        read(file(kinds("type", "BEST_BID", "BEST_ASK")))


def test_codes_that_nobody_explains_are_refused_until_they_are_named(follow, file):
    path = file(kinds("record_type", 3, 8, 3))
    assert kept(follow(path, r"--columns \S+ --trade-kinds \w+")) == [0, 2]
    assert kept(follow(path, "--columns event=-")) == [0, 1, 2]


@pytest.mark.parametrize("name", ["ExecType", "trc_st", "trade_status", "tickActionIndicator"])
def test_codes_under_other_names_for_a_kind_are_refused_too(follow, file, name):
    assert kept(follow(file(kinds(name, "I", "X", "I")), r"--columns \S+ --trade-kinds \w+")) == [0, 2]


def test_a_trades_id_does_not_vouch_for_its_status(follow, file):
    path = file(table("price,trade_id,status", "10,1,A", "10.01,2,A", "10.02,3,X"))
    assert kept(follow(path, r"--columns \S+ --trade-kinds \w+")) == [0, 1]


def test_many_rows_of_size_zero_are_no_trades(read, follow, file):
    sizes = (5, 0, 0, 3)
    path = file(kinds("size", *sizes))
    assert kept(read(path)) == [0, 3]
    assert "size=0 (2)" in read(path).notes
    assert kept(read(path, trade_kinds="0")) == [0, 1, 2, 3]
    assert kept(read(file(kinds("size", 0, 0, 0)))) == [0, 1, 2]
    book = file(kinds("side,size", *(f"buy,{size}" for size in sizes)))
    assert kept(follow(book, "--columns size=size")) == [0, 1, 2, 3]


@pytest.mark.parametrize("values", [("BID", "ASK"), ("add", "modify")])
def test_the_words_of_a_book_are_known_under_any_name(read, file, values):
    path = file(kinds("zz", *values))
    with pytest.raises(InputError, match=r"no trades.*--trade-kinds"):
        read(path)
    assert kept(read(path, trade_kinds=",".join(values))) == [0, 1]


@pytest.mark.parametrize("name", ["level", "remaining_size"])
def test_a_column_that_only_orders_have_is_refused(follow, file, name):
    path = file(kinds(f"side,size,{name}", "buy,5,1", "sell,7,2"))
    assert kept(follow(path, "--columns size=size")) == [0, 1]


def test_a_last_price_that_ignores_the_quotes_shows_a_ticker(read, follow, file):
    def rows(size):
        return table("last,size,bid,ask", *(f"10.05,{size(at)},10.0{at % 3},10.1" for at in range(9)))

    assert follow(file(rows(lambda _: 7)), "--columns price=last").ticks.height == 9
    assert read(file(rows(lambda at: 1 + at % 2))).ticks.height == 9


def test_a_column_that_turns_out_late_to_give_the_kind_is_not_half_obeyed(read, file, small_blocks):
    path = file(kinds("zz", *["pre"] * 100, "trade"))
    with pytest.raises(InputError, match="zz seems to give the kind of row"):
        read(path)
    assert kept(read(path, columns="event=zz", trade_kinds="trade")) == [100]


@pytest.mark.parametrize(
    ("name", "values", "codes"),
    [
        ("zz", ["", "Cancelled", "not cancelled", "AMND"], [None, 8, None, 12]),
        ("flags", ["ALGO", "ALGO;CANC"], [None, 8]),
        ("status", ["OK", "BUSTED"], [None, 8]),
        ("is_busted", ["0", "1"], [None, 8]),
        ("cancel_time", ["", "09:31:00"], [None, 8]),
        ("condition", ["regular", "trade break"], [None, 8]),
        ("action", ["new", "delete"], [None, 8]),
    ],
)
def test_a_cancellation_is_noticed_in_whatever_column_marks_it(read, file, name, values, codes):
    assert read(file(kinds(name, *values))).ticks["correction"].to_list() == codes


def test_a_cancellation_far_down_is_noticed(read, file, small_blocks):
    ticks = read(file(kinds("zz", *[""] * 200, "cancel"))).ticks
    assert ticks["correction"].to_list() == [None] * 200 + [8]


@pytest.mark.parametrize(
    "text",
    [
        table("type,price,bid,ask", "Quote,,9,11", "Trade,11,,", "Quote,,10,", "Trade,10,,"),
        table("price,bid,ask", ",9,11", "11,,", ",10,", "10,,"),
        table("zz,price", "BID,9", "ASK,11", "TRADE,11", "BID,10", "TRADE,10"),
    ],
)
@pytest.mark.parametrize("twice", [False, True])
def test_quote_rows_supply_the_quotes(read, file, text, twice):
    path = file(text)
    result = read(path, quotes=str(path) if twice else None)
    assert (result.ticks.select("price", "bid", "ask").rows(), result.unread) == (
        [(11, 9, 11), (10, 10, 11)],
        [],
    )


def test_a_mixed_file_may_give_the_quotes_of_another(read, file):
    quotes = file(table("type,price,size", "BID,9,5", "ASK,11,6", "TRADE,99,1"))
    ticks = read(file(f"time,price\n{T + 5},10\n"), quotes=str(quotes)).ticks
    assert ticks.select("price", "bid", "ask", "bid_size", "ask_size").rows() == [(10, 9, 11, 5, 6)]


def test_levels_of_a_book_and_snapshots_of_a_ticker_are_refused(follow, file):
    levels = file(table("side,price,size", "bid,10,5", "ask,10.01,0"))
    assert kept(follow(levels, r"--columns size=\w+")) == [0, 1]
    for header, *rows in (
        ("last,high,low", "10,11,9", "10.01,11,9"),
        ("last,open_interest,mark_price", "10,5,10", "10.01,5,10"),
        ("last,open,high,low,volume", "10,9,11,9,70", "10.01,10,11,9,20"),
    ):
        assert kept(follow(file(table(header, *rows)), "--columns price=last")) == [0, 1]


def test_a_rolling_volume_shows_a_ticker(follow, file):
    volumes = [90_100, 90_130, 90_090, 90_095, 90_200, 90_150]
    path = file(table("last,volume", *(f"10,{each}" for each in volumes)))
    assert follow(path, "--columns size=volume").ticks["size"].to_list() == volumes


def test_tick_messages_with_a_kind_are_judged_by_it(read, file):
    line = '{"symbol":"X","ts":1704187800000000000,"price":%s,"zz":"%s"}\n'
    assert kept(read(file(line % (10, "trade") + line % (10.01, "mark_price")))) == [0]
