import random
import string

import pytest

from streamfilter.errors import InputError

T = 1_704_187_800


def table(header, *rows):
    return f"time,{header}\n" + "".join(f"{T + at},{row}\n" for at, row in enumerate(rows))


def series(result):
    groups = result.ticks.group_by("symbol", maintain_order=True).agg("price")
    return dict(groups.rows())


@pytest.mark.parametrize("name", ["instrument_name", "ISIN", "instId", "SecurityCode", "currency_pair"])
def test_a_column_that_names_the_instrument_is_the_symbol(read, file, name):
    path = file(table(f"{name},price", "A,7.5", "B,7.5", "A,7.6"))
    assert series(read(path)) == {"A": [7.5, 7.6], "B": [7.5]}
    assert series(read(path, symbol="B")) == {"B": [7.5]}
    with pytest.raises(InputError, match="not among"):
        read(path, symbol="C")


def test_the_terms_of_a_contract_join_its_symbol(read, file):
    path = file(table("root,ticker,expiry,strike,cp_flag,price", *("x,K,2412,9,C,1.5", "x,K,2412,9,P,1.5")))
    assert series(read(path)) == {"K:2412:9:C": [1.5], "K:2412:9:P": [1.5]}
    assert series(read(path, merge=True)) == {"K": [1.5, 1.5]}


def test_one_contract_after_another_is_one_series(read, file):
    path = file(table("symbol,contract,price", "GC,G4,2050.1", "GC,G4,2050.2", "GC,J4,2070", "GC,J4,2070.3"))
    assert series(read(path)) == {"GC": [2050.1, 2050.2, 2070, 2070.3]}


def test_tardis_markets_stay_apart_and_keep_their_ids(read, file):
    rows = [f"{venue},X,{T + at}000000,0,{at // 2},9" for at, venue in enumerate(["spot", "swap"] * 2)]
    ticks = read(file("\n".join(["exchange,symbol,timestamp,local_timestamp,id,price", *rows]))).ticks
    assert ticks.select("symbol", "id").rows() == [("X:spot", 0), ("X:swap", 0), ("X:spot", 1), ("X:swap", 1)]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (table("sym,Börse (neu),price", "K,u,3.1", "K,v,8", "K,u,3.2", "K,v,8.1"), {}),
        (table("sym,zz,deal", "K,u,3.1", "K,v,8", "K,u,3.2", "K,v,8.1"), {"columns": "price=deal"}),
        (f"{T} K u 3.1\n{T} K v 8\n{T} K u 3.2\n{T} K v 8.1\n", {"columns": "time,symbol,-,price"}),
    ],
)
def test_the_advice_on_a_split_settles_it(follow, file, text, flags):
    path = file(text)
    assert series(follow(path, r"--columns [^;]+", **flags)) == {"K:u": [3.1, 3.2], "K:v": [8, 8.1]}
    assert series(follow(path, "--merge", **flags)) == {"K": [3.1, 8, 3.2, 8.1]}


def test_one_row_of_a_remote_instrument_is_enough_in_a_short_file(follow, file):
    path = file(table("zz,price", "u,3650", "v,13000", "u,3651", "w,8900"))
    assert series(follow(path, "--columns symbol=zz")) == {"u": [3650, 3651], "v": [13000], "w": [8900]}


def test_a_column_that_prices_cannot_judge_is_shown_with_its_values(read, file):
    assert "not used: zz (u | v)" in read(file(table("zz,price", "u,7.5", "v,7.5", "u,7.6", "v,7.6"))).notes


def test_the_symbol_flag_does_not_merge_files(read, file):
    near = file(table("price", 61.1, 61.2, 61.1), "near.csv")
    far = file(table("price", 64.0, 64.1, 64.2), "far.csv")
    with pytest.raises(InputError, match=r"overlap in time.*--merge"):
        read(near, far, symbol="CL")
    assert read(near, far, symbol="CL", merge=True).ticks.height == 6
    assert (
        read(near, file(table("price", 61.2, 61.3, 61.1), "other venue.csv"), symbol="CL").ticks.height == 6
    )


def walk(chance, count, start):
    levels = [start]
    for _ in range(count - 1):
        levels.append(levels[-1] + chance.choice([-2, -1, -1, 0, 0, 1, 1, 2]))
    return levels


def word(chance):
    return "z" + "".join(chance.choices(string.ascii_lowercase, k=5))


def with_column(chance, rows, name):
    """Write (symbol, second, cents, value) as clean ticks or as a loose table, with the column anywhere."""
    header = chance.choice([["symbol", "ts", "price"], ["Ticker", "Timestamp", "Last"]])
    lines = [
        header,
        *([symbol, f"{T + second}000000000", f"{cents / 100}"] for symbol, second, cents, _ in rows),
    ]
    place = chance.randrange(4)
    for line, value in zip(lines, [name, *(row[3] for row in rows)], strict=True):
        line.insert(place, str(value))
    return "".join(",".join(line) + "\n" for line in lines)


@pytest.mark.parametrize("seed", range(40))
def test_a_second_instrument_under_any_name_is_never_merged(read, follow, file, small_blocks, seed):
    chance = random.Random(seed)
    count, order = chance.choice([6, 30, 90]), chance.choice(["by time", "by instrument", "late", "after"])
    gap = chance.choice([3000, -2500] if order == "after" else [90, -120, 3000])
    labels = chance.choice([(word(chance), word(chance)), (17, 4711), ("", word(chance))])
    begins = {"late": count, "after": 2 * count}.get(order, 0)
    first = [("X", 2 * at, cents, labels[0]) for at, cents in enumerate(walk(chance, count, 5000))]
    second = [
        ("X", begins + 2 * at + 1, cents, labels[1])
        for at, cents in enumerate(walk(chance, count, 5000 + gap))
    ]
    rows = first + second if order == "by instrument" else sorted(first + second)
    result = follow(file(with_column(chance, rows, word(chance))), r"--columns symbol=\S+(?=;)")
    assert sorted(series(result).values()) == sorted([row[2] / 100 for row in own] for own in (first, second))


@pytest.mark.parametrize("seed", range(40))
def test_foreign_rows_under_any_name_never_pass_for_trades(read, file, small_blocks, seed):
    chance = random.Random(seed)
    trade = chance.choice(["trade", "TRADE", "Execution", "match", "fill", ""])
    known = ["Settlement", "SNAPSHOT", "best_bid", "Quote", "Indicative Price", "NewOrder"]
    others = chance.sample(known + [word(chance), "open", "7"] * bool(trade), 2)
    rows = [("X", at, cents, trade) for at, cents in enumerate(walk(chance, 60, 5000))]
    foreign = [
        ("X", chance.randrange(1, 61), chance.randint(4990, 5010), chance.choice(others)) for _ in range(9)
    ]
    result = read(file(with_column(chance, sorted(rows + foreign, key=lambda row: row[1]), word(chance))))
    assert result.ticks["price"].to_list() == [row[2] / 100 for row in rows]
    assert all(f"={row[3]} (" in result.notes for row in foreign)


@pytest.mark.parametrize("seed", range(6))
def test_venues_sides_orders_and_amounts_do_not_pass_for_instruments(read, file, seed):
    chance = random.Random(seed)
    rows = []
    for at, middle in enumerate(walk(chance, chance.choice([12, 600]), 20_000)):
        sign, size = chance.choice([-1, 1]), chance.randint(1, 3)
        cents = middle + 6 * sign
        labels = (chance.choice("NPD"), "SB"[sign > 0], 900_000 + cents, chance.randint(1, 30), at // 100)
        rows.append(",".join(map(str, (cents / 100, *labels, middle / 100, cents * size / 100))))
    assert read(file(table("price,a,b,c,d,e,f,g", *rows))).ticks.height == len(rows)
