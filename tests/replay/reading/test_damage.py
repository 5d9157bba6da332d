import gzip
import io
import random
import sys
import zipfile
from types import SimpleNamespace

import polars as pl
import pytest
import zstandard

from streamfilter.errors import InputError

HEADER = "symbol,time,price,size\n"
ROWS = [f"X,{1_704_187_800 + at},{10 + at}.5,3\n" for at in range(60)]
TEXT = HEADER + "".join(ROWS)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ("X,1704187830,10,5,3", "malformed"),
        ("X,1704187830,3", "malformed"),
        ('X,"1704187830,10.5,3', "malformed"),
        ("\0\0\0\0", "malformed"),
        ("X,1704187830,,3", "bad_price"),
        ("X,1704187830,NaN,3", "bad_price"),
        ('X,1704187830,"10,5",3', "bad_price"),
        ("X,noon,10.5,3", "bad_time"),
        ("X,17041878300,10.5,3", "bad_time"),
        ("#REF!,#REF!,#REF!,3", "bad_time"),
    ],
)
@pytest.mark.parametrize("place", [0, 33, 60])
def test_a_bad_row_costs_no_other_and_keeps_its_line(read, file, small_blocks, row, reason, place):
    path = file("A title\r\n\r\n" + HEADER + "".join([*ROWS[:place], f"{row}\r\n", *ROWS[place:]]))
    result = read(path)
    assert [(each.file, each.line, each.reason, each.text) for each in result.unread] == [
        (str(path), place + 4, reason, row)
    ]
    assert result.origins["line"].to_list() == [line for line in range(4, 65) if line != place + 4]
    assert result.ticks["price"].to_list() == [10.5 + at for at in range(60)]


def test_line_breaks_in_cells_do_not_split_rows(read, file, small_blocks):
    rows = [row.replace("\n", ',"two\nlines, quoted"\n') for row in ROWS]
    result = read(file(HEADER.replace("\n", ",remark\n") + "".join(rows)))
    assert (result.origins["line"].to_list(), result.unread) == (list(range(2, 122, 2)), [])


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\n" + TEXT.replace(",", ";"),
        "# a comment\n#" + HEADER + "".join([*ROWS[:9], "# 10 more\n", *ROWS[9:]]) + "\x1a",
        HEADER + "".join(ROWS[:9]) + "\ufeff" + HEADER + "".join(ROWS[9:]),
        HEADER + "".join(ROWS).replace("\n", ",\n"),
        TEXT.replace("size", "size,remark"),
        HEADER + "".join(f"{at},{row}" for at, row in enumerate(ROWS, 1)),
        TEXT.replace(",", "\xa0 ").replace("X", '"X"'),
    ],
    ids=["declared", "comments", "joined", "trailing", "omitted blanks", "row names", "spaces"],
)
def test_untidy_tables_do_not_differ_from_tidy_ones(read, file, text):
    result = read(file(text))
    assert (result.ticks.rows(), result.unread) == (read(file(TEXT)).ticks.rows(), [])


@pytest.mark.parametrize("text", [HEADER + ROWS[0][:-1], (HEADER + ROWS[0]).replace("\n", "\r")])
def test_the_last_row_is_not_lost_for_its_line_end(read, file, text):
    assert read(file(text)).ticks["price"].to_list() == [10.5]


def test_a_date_and_a_time_under_one_name_do_not_shift_the_columns(read, file):
    ticks = read(file("time price\n2024-01-02 09:30:00 9.5\n")).ticks
    assert ticks.drop("symbol").rows() == [(1_704_187_800 * 10**9, 9.5)]


@pytest.mark.parametrize("text", ['time,price\n1704187800,"1,234"\n', "time;price\n1704187800;1,234\n"])
def test_a_doubtful_decimal_mark_is_never_guessed(read, file, text):
    with pytest.raises(InputError, match=r"'1,234'.*--decimal"):
        read(file(text))
    assert [read(file(text), decimal=mark).ticks["price"][0] for mark in ("point", "comma")] == [1234, 1.234]


def test_a_code_page_is_not_assumed_in_silence(read, file):
    path = file(TEXT.replace("X", "Сбер").encode("cp1251"))
    assert "--encoding" in read(path).notes
    assert read(path, encoding="cp1251").ticks["symbol"][0] == "Сбер"


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def parquet():
    pl.read_csv(TEXT.encode()).write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


REFUSED = {
    "cut gzip": (lambda: gzip.compress(TEXT.encode())[:-20], "cut short"),
    "cut zstd": (lambda: zstandard.compress(TEXT.encode())[:-20], "cut short"),
    "cut zip": (lambda: zipped(a=TEXT)[:-30], "cut short"),
    "cut parquet": (lambda: parquet()[:-30], "cut short"),
    "long line": (lambda: TEXT + "9" * (2 << 20) + "\n", "line 62 is longer than the limit of 1 MiB"),
    "gzip bomb": (lambda: gzip.compress(b"x\n" * 2**20) * 10_000, "--max-expansion"),
    "zstd bomb": (lambda: zstandard.compress(TEXT.encode() * 2**12) * 10_000, "--max-expansion"),
    "zip bomb": (lambda: zipped(a=bytes(40 << 20)), "--max-expansion"),
    "nesting": (lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"x")))), "nested"),
    "wide and blank": (
        lambda: TEXT.replace("size", "size" + ",x" * 1000) + "\n" * 99_999 + ROWS[0],
        "blank or short",
    ),
    "workbook": (lambda: zipped(**{"xl/workbook.xml": "<x/>"}), "save it as CSV"),
    "noise": (lambda: random.Random(1).randbytes(9000), "not text"),
    "prose": (lambda: "Hello\nworld\n", "not a table"),
    "cut json": (lambda: '[{"time": 1704187800, "price": 1},\n {"time": 17', "cut short"),
    "two tables": (lambda: TEXT + "time,symbol,size,price\n", "second header"),
    "empty": (lambda: "", "no trades"),
    "only a header": (lambda: HEADER, "no trades"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_refusal_does_not_hide_the_file_or_the_cause(read, file, kind):
    content, message = REFUSED[kind]
    with pytest.raises(InputError, match=message) as refusal:
        read(file(content()))
    assert "trades.csv" in str(refusal.value)
    assert str(refusal.value).isprintable()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped(a=data), lambda _: parquet()])
def test_standard_input_need_not_seek(read, monkeypatch, pack):
    pipe = io.BytesIO(pack(TEXT.encode()))
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=SimpleNamespace(read=pipe.read, seekable=bool)))
    assert read("-").ticks.height == 60


def test_no_corruption_ends_in_a_traceback(read, file):
    chance = random.Random(5)
    originals = [
        TEXT[:200],
        'date;time;last;side;id\n02.01.2024;09:30:00,5;"9,5";B;1\n02.01.2024;09:30:01;9,6;S;2\n',
        '{"symbol":"X","ts":1704187800000000000,"price":1,"id":4}\n' * 3,
        "34200.2,4,7,20,101000,-1\n" * 4,
    ]
    outcomes = set()
    for original in originals * 25:
        data = bytearray(original.encode())
        for _ in range(chance.randint(1, 6)):
            data[chance.randrange(len(data))] = chance.choice(b"\0\n\r \"',.-:;e9{[\xff")
        try:
            outcomes.add(read(file(bytes(data)), date="2024-01-02").ticks.height > 0)
        except InputError:
            outcomes.add("refused")
    assert {True, "refused"} <= outcomes
