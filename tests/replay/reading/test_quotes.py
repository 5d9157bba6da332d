import random

import pytest

from streamfilter.errors import InputError

T = 1_704_187_800


def table(header, rows):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def lee_ready(trades, quotes, lag):
    """Return each trade's side and quote, by the plainest reading of the rule. Prices are in cents."""
    for at, (symbol, time, price) in enumerate(trades):
        own = [quote for quote in quotes if quote[0] == symbol]
        prior = [bid + ask for _, moment, bid, ask in own if moment < time - lag]
        others = [each[2] for each in trades[:at] if each[0] == symbol and each[2] != price]
        lean = (2 * price - prior[-1] if prior else 0) or (price - others[-1] if others else 0)
        book = [(bid / 100, ask / 100) for _, moment, bid, ask in own if moment <= time - lag]
        yield ("buy" if lean > 0 else "sell" if lean else None, *(book[-1] if book else (None, None)))


@pytest.mark.parametrize(("seed", "lag"), [(0, 0), (1, 0), (2, 2)])
def test_matching_and_signing_do_not_differ_from_a_plain_loop(read, file, small_blocks, seed, lag):
    chance = random.Random(seed)

    def moments(count):
        return sorted(T + chance.randrange(60) for _ in range(count))

    trades = [(chance.choice("AB"), time, chance.randint(1008, 1012)) for time in moments(120)]
    quotes = [(chance.choice("ABC"), time, chance.randint(1007, 1009), 1011) for time in moments(200)]
    by_symbol = [(*row[:2], row[2] / 100, row[3] / 100) for row in sorted(quotes, key=lambda row: row[0])]
    ticks = read(
        file(table("symbol,time,price", [(*row[:2], row[2] / 100) for row in trades])),
        quotes=str(file(table("symbol,time,bid,ask", by_symbol))),
        quote_lag=lag,
    ).ticks
    assert ticks.select("side", "bid", "ask").rows() == list(lee_ready(trades, quotes, lag))


def test_yesterdays_quote_and_an_empty_side_are_not_matched(read, file):
    quotes = file(table("time,bid,offer", [(T, 9, 11), (T + 5, 0, 12)]), "quotes.csv")
    trades = file(table("symbol,time,price", [("A", T + later, 10) for later in (1, 6, 86_400)]))
    result = read(trades, quotes, sign=False)
    assert result.ticks.drop("symbol", "ts", "price").rows() == [(9, 11), (None, 12), (None, None)]
    assert "1 trade(s) have no quote" in result.notes


def test_signing_keeps_given_sides_and_ignores_cancelled_prices(read, file):
    rows = [(T, 10, "", 0), (T, 11, "sell", 0), (T, 99, "", 8), (T, 11, "", 0), (T, 9, "", 0)]
    ticks = read(file(table("time,price,side,corr", rows)), sign=True).ticks
    assert ticks["side"].gather([0, 1, 3, 4]).to_list() == [None, "sell", "buy", "sell"]


def test_renaming_a_symbol_does_not_lose_its_quotes(read, file):
    quotes = file(table("s,t,b,a", [("A", T, 9, 11), ("B", T, 1, 2)]))
    trades = file(table("symbol,time,price", [("A", T, 10)]))
    ticks = read(trades, quotes=str(quotes), quote_columns="symbol,time,bid,ask", symbol="Z").ticks
    assert ticks.select("symbol", "bid").rows() == [("Z", 9)]


@pytest.mark.parametrize(
    ("quotes", "message"),
    [
        ("symbol,time,bid,ask\nB,2024-01-02 09:30:00,1,2\n", "must share a symbol"),
        ("symbol,time,bid,ofr,ex\nA,2024-01-02 09:30:00,1,2,N\n", "different zones; pass --tz"),
        ("symbol,time,price\nA,2024-01-02 09:30:00,1\n", "no column for the bid or the ask"),
    ],
)
def test_quotes_that_cannot_match_are_not_passed_over(read, file, quotes, message):
    with pytest.raises(InputError, match=message):
        read(file("symbol,time,price\nA,2024-01-02 09:30:01,1\n"), quotes=str(file(quotes)))
