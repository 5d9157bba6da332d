import gzip
import io
import json
import tarfile
from datetime import datetime

import databento_dbn as dbn
import polars as pl
import pytest
import xlsxwriter

from streamfilter.errors import InputError

T = 1_704_187_800
RECORDS = [{"time": T + at + 0.25, "price": 0.00141342 + at, "amount": at + 1} for at in range(3)]
EXPECTED = [((T + at) * 10**9 + 250_000_000, 0.00141342 + at, at + 1) for at in range(3)]
CSV = pl.DataFrame(RECORDS).write_csv().encode()


def tar(mode="w", **members):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=mode) as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return packed.getvalue()


def workbook(**sheets):
    with xlsxwriter.Workbook(saved := io.BytesIO(), {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at, 0, row)
    return saved.getvalue()


SHEET = [["Trades"], [], ["Time", "Price", "Amount"]] + [
    [datetime(2024, 1, 2, 9, 30, at, 250_000), each["price"], each["amount"]]
    for at, each in enumerate(RECORDS)
]
FORMS = {
    "array": lambda: json.dumps(RECORDS),
    "indented array": lambda: json.dumps(RECORDS, indent=2).encode("utf-16"),
    "array with a record a line": lambda: "[\n" + ",\n".join(map(json.dumps, RECORDS)) + "\n]\n",
    "answer of an API": lambda: json.dumps({"code": "0", "result": {"list": RECORDS}, "time": 1}),
    "messages": lambda: "\n".join(
        json.dumps({"type": "snapshot", "data": part}) for part in (RECORDS[:2], RECORDS[2:])
    ),
    "feather": lambda: pl.DataFrame(RECORDS).write_ipc(None, compression="zstd").getvalue(),
    "arrow stream": lambda: pl.DataFrame(RECORDS).write_ipc_stream(None).getvalue(),
    "tar": lambda: tar("w:gz", **{"./day/a.csv.gz": gzip.compress(CSV), "README.txt": b"About"}),
    "excel": lambda: workbook(About=[["Exported today"]], Empty=[], Data=SHEET),
}


@pytest.mark.parametrize("form", FORMS)
def test_no_ordinary_format_is_a_dead_end(read, file, form):
    result = read(file(FORMS[form]()))
    assert (result.ticks.drop("symbol").rows(), result.unread) == (EXPECTED, [])


@pytest.mark.parametrize("form", ["array", "answer of an API", "feather", "tar", "excel"])
def test_none_passes_for_whole_when_cut_short(read, file, form):
    with pytest.raises(InputError, match="cut short"):
        read(file(FORMS[form]()[:-12]))


def test_a_tar_archive_cut_between_its_members_is_refused(read, file):
    with pytest.raises(InputError, match="cut short"):
        read(file(tar(**{"a.csv": CSV, "b.csv": CSV})[:1024]))


def test_each_sheet_is_a_file(read, file):
    assert read(file(workbook(A=SHEET, B=SHEET))).ticks["symbol"].to_list() == ["A", "B"] * 3


def test_an_array_may_be_longer_than_a_line_may(read, file):
    records = [{"time": T + at, "price": 9.5, "padding": "x" * 500} for at in range(2500)]
    assert read(file(json.dumps(records))).origins["line"].to_list() == list(range(1, 2501))


@pytest.mark.parametrize(
    "wrap",
    [
        json.dumps,
        lambda rows: "\n".join(map(json.dumps, rows)),
        lambda rows: json.dumps({"error": [], "result": {"XY": rows, "last": "1"}}),
    ],
)
def test_rows_may_be_arrays(read, file, wrap):
    path = file(wrap([[str(each["price"]), None, each["amount"], each["time"]] for each in RECORDS]))
    with pytest.raises(InputError, match="4 columns"):
        read(path)
    assert read(path, columns="price,-,size,time").ticks.drop("symbol").rows() == EXPECTED


def test_lists_of_two_symbols_are_not_merged(follow, file):
    lists = {
        name: [{"time": T + at, "price": price + at / 100} for at in range(3)]
        for name, price in (("A", 9), ("B", 70))
    }
    ticks = follow(file(json.dumps({"trades": lists})), r"--columns symbol=\w+").ticks
    assert ticks["symbol"].to_list() == ["A", "B"] * 3


def test_ids_written_as_floats_are_whole(read, file):
    text = "".join(json.dumps(each | {"id": 70.0 + at}) + "\n" for at, each in enumerate(RECORDS))
    assert read(file(text)).ticks["id"].to_list() == [70, 71, 72]


def test_lists_and_structs_in_parquet_are_read(read, file):
    frame = pl.DataFrame({"time": [T], "deal": [{"price": 9.5}], "deal_conditions": [["@", "W"]]})
    frame.write_parquet(saved := io.BytesIO())
    ticks = read(file(saved.getvalue()), columns="condition=deal_conditions").ticks
    assert ticks.select("price", "condition").rows() == [(9.5, "@W")]


def test_a_live_databento_file_gives_its_trades_by_symbol(read, file):
    start, raw = T * 10**9, dbn.SType.RAW_SYMBOL
    metadata = dbn.Metadata(
        dataset="GLBX.MDP3", start=start, stype_in=raw, stype_out=dbn.SType.INSTRUMENT_ID, schema=None
    )
    trade = (1, 42, start, 95 * 10**8, 2, dbn.Action.TRADE, dbn.Side.BID, 0, start)
    records = [
        dbn.SymbolMappingMsg(1, 42, start, raw, "ESH4", raw, "ESH4", start, 2 * start),
        dbn.SystemMsg(start, "Heartbeat"),
        dbn.TradeMsg(*trade),
        dbn.MBP1Msg(*trade),
    ]
    data = bytes(metadata) + b"".join(map(bytes, records))
    assert read(file(data)).ticks.rows() == [("ESH4", start, 9.5, 2, "buy")]
    with pytest.raises(InputError, match="cut short"):
        read(file(data[:-8]))
