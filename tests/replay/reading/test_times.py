from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from streamfilter.errors import InputError
from streamfilter.messages import parse_time

NEW_YORK = "America/New_York"


def table(*times, header="time"):
    return f"{header},price\n" + "".join(f"{time},10.5\n" for time in times)


def test_a_change_of_unit_or_header_between_days_loses_nothing(read, file):
    first = file("1,9.5,1,1,1,1735689599000,True,True\n", "X-aggTrades-2024-12-31.csv")
    header = "agg_trade_id,price,quantity,first_trade_id,last_trade_id,transact_time,is_buyer_maker\n"
    file(header + "2,9.6,1,2,2,1735689600000001,false\n", "X-aggTrades-2025-01-01.csv", first)
    assert read(first.parent).ticks.select("symbol", "ts").rows() == [
        ("X", 1735689599 * 10**9),
        ("X", 1735689600000001000),
    ]


def test_a_change_of_unit_within_joined_files_is_not_misread(read, file):
    result = read(file(table(1735689599000) + table(1735689600000001)))
    assert (result.ticks["ts"].to_list(), result.unread) == ([1735689599 * 10**9, 1735689600000001000], [])


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (table(99999999999999), {}, "implausible date"),
        (table(1735689599000), {"time_unit": "us"}, "implausible date"),
        (table("2925-01-01 10:00:00"), {}, "implausible"),
        (table(34200017), {"date": "2024-01-02"}, "--time-unit"),
        (table("1.73569E+12"), {}, "lost their digits"),
        (table("30:00.1"), {"date": "2024-01-02"}, "'30:00.1'"),
        (table("09:30:00"), {}, "--date YYYY-MM-DD"),
        (table("09:30:00"), {"date": "2024-02-30"}, "not a plausible date"),
        (table("03/04/2024 09:30:00"), {}, "'03/04/2024'.*--day-first or --month-first"),
        (table("21/06/12 09:30:00"), {}, "--day-first"),
        (table("2024-01-02 09:30:00 CST"), {}, "'CST'.*--tz"),
        (table("2024-01-02 09:30:00"), {"tz": "EDT"}, "America/New_York"),
        (table("2024-01-02 09:30:00"), {"tz": "EST"}, "America/New_York"),
        (table("2024-01-02 09:30:00"), {"tz": "UTC+2"}, "is an offset"),
        (table("2024-01-02 09:30:00"), {"tz": "Europe/Pari"}, "Europe/Paris"),
        (table("2024-11-03 01:30:00"), {"tz": NEW_YORK}, "came twice.*--repeated-hour"),
    ],
)
def test_a_doubtful_time_is_never_guessed(read, file, text, flags, message):
    with pytest.raises(InputError, match=message):
        read(file(text), **flags)


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        (table("03/04/2024 09:30:00", "13/04/2024 09:30:00"), {}, "2024-04-03T09:30:00Z"),
        (table("03/04/2024 09:30:00", "03/14/2024 09:30:00"), {}, "2024-03-04T09:30:00Z"),
        (table("2024-01-02 09:30:00", header=""), {}, "2024-01-02T09:30:00Z"),
        (table("2024-01-02 12:05:00 AM"), {}, "2024-01-02T00:05:00Z"),
        (table("2024-01-02 09:30:00", header="Time (UTC)"), {"tz": NEW_YORK}, "2024-01-02T09:30:00Z"),
        (table("2024-01-02 09:30:00 CST"), {"tz": "asia/shanghai"}, "2024-01-02T01:30:00Z"),
        (table(45293.39583333334, header="DateTime"), {}, "2024-01-02T09:30:00Z"),
        (table(34200017, header="time_ms"), {"date": "2024-01-02"}, "2024-01-02T09:30:00.017Z"),
        (table(93001), {"date": "2024-01-02"}, "2024-01-02T09:30:01Z"),
        (table(*range(83020, 83060), 83100), {"date": "2024-01-02"}, "2024-01-02T08:30:20Z"),
        (table(*range(34200, 34259)), {"date": "2024-01-02"}, "2024-01-02T09:30:00Z"),
        (table("2024-11-03 01:30:00"), {"tz": NEW_YORK, "repeated_hour": "second"}, "2024-11-03T06:30:00Z"),
        ("symbol,ts,price\nX,1704187800000,1\n", {}, "2024-01-02T09:30:00Z"),
        ("symbol,ts,price\nX,0,1\nX,1000000000,1\n", {}, "1970-01-01T00:00:00Z"),
    ],
)
def test_what_the_rows_or_flags_settle_is_not_refused(read, file, text, flags, expected):
    assert read(file(text), **flags).ticks["ts"][0] == parse_time(expected)


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        (NEW_YORK, "2024-03-10T04:00Z"),
        (NEW_YORK, "2024-11-03T04:00Z"),
        ("Australia/Lord_Howe", "2024-04-06T13:00Z"),
    ],
)
def test_a_change_of_the_clocks_does_not_bend_time(read, file, small_blocks, zone, start):
    moments = [datetime.fromisoformat(start) + timedelta(seconds=97 * step) for step in range(150)]
    path = file(table(*(f"{moment.astimezone(ZoneInfo(zone)):%F %T}" for moment in moments)))
    assert read(path, tz=zone).ticks["ts"].to_list() == [int(each.timestamp()) * 10**9 for each in moments]


def test_a_time_that_the_clocks_skipped_is_not_moved(read, file):
    result = read(file(table("2024-03-10 01:59:00", "2024-03-10 02:30:00")), tz=NEW_YORK)
    assert (result.ticks.height, [(row.line, row.reason) for row in result.unread]) == (1, [(3, "bad_time")])


def test_one_date_flag_does_not_pile_up_files_of_several_days(read, file):
    first = file(table("09:30:00"), "x_20240102.csv")
    file(table("09:30:00"), "x_20240103.csv", first)
    ticks = read(first.parent, date="2024-01-02").ticks
    assert ticks.select("symbol", "ts").rows() == [
        ("x", parse_time(f"2024-01-0{day}T09:30:00Z")) for day in (2, 3)
    ]


def test_a_doubtful_date_in_a_name_is_never_guessed(read, file):
    with pytest.raises(InputError, match="--month-first, or --date"):
        read(file(table("09:30:00"), "x03042024.csv"))


@pytest.mark.parametrize("numbers", [1, 3])
def test_a_clean_file_may_mix_both_forms_of_time(read, file, numbers):
    rows = "X,1704187800000000000,1\n" * numbers + "X,2024-01-02T09:30:00Z,1\n" * 2
    assert read(file("symbol,ts,price\n" + rows)).ticks["ts"].to_list() == [1704187800 * 10**9] * (
        numbers + 2
    )


def test_a_night_without_dates_is_not_reordered_in_silence(read, file):
    assert "need a date column" in read(file(table("23:59:59", "00:00:01")), date="2024-01-02").notes


def test_no_assumption_goes_untold(read, file):
    notes = read(file(table("09:30"), "abc-2024-01-02.csv")).notes
    for assumed in ("symbol is abc", "date is 2024-01-02", "taken for UTC", "no seconds"):
        assert assumed in notes


@pytest.mark.parametrize(
    ("header", "time", "flags"),
    [
        ("Time(UTC+8)", "2024-07-02 17:30:00", {}),
        ("Time(UTC+8)", "2024-07-02 17:30:00", {"tz": NEW_YORK}),
        ("Time (GMT-03:30)", "2024-07-02 06:00:00", {}),
        ("timestamp_utc+2", "2024-07-02 11:30:00", {}),
        ("Time (ET)", "2024-07-02 05:30:00", {}),
        ("datetime_jst", "2024-07-02 18:30:00", {}),
        ("Time [Europe/Paris]", "2024-07-02 11:30:00", {}),
        ("Time (CST)", "2024-07-02 17:30:00", {"tz": "Asia/Shanghai"}),
        ("time", "202407020930", {}),
        ("time", "2024070209300000", {}),
        ("time", "20240702093000000000", {}),
        ("date,time", "20240702,093000000", {}),
        ("date,time", "20240702,073000", {"tz": "Etc/GMT+2"}),
        ("date,time", "2024.07.02,0D09:30:00.000000000", {}),
        ("date,time", "2024-07-02,0 days 09:30:00", {}),
    ],
)
def test_a_header_or_a_spelling_does_not_shift_the_time(read, file, header, time, flags):
    assert read(file(table(time, header=header)), **flags).ticks["ts"][0] == parse_time(
        "2024-07-02T09:30:00Z"
    )


def test_a_zone_in_the_header_with_several_meanings_is_refused(read, file):
    with pytest.raises(InputError, match=r"CST.*--tz"):
        read(file(table("2024-07-02 17:30:00", header="Time (CST)")))


@pytest.mark.parametrize(
    ("day", "zone", "evening", "small_hours"),
    [(9, "Asia/Shanghai", 8, 9), (8, "Asia/Shanghai", 5, 6), (8, "America/Chicago", 7, 8)],
    ids=["Tuesday", "Monday from Friday", "Monday from Sunday"],
)
def test_a_night_session_is_refused_until_it_can_be_dated(follow, file, day, zone, evening, small_hours):
    hours = (21, 22, 1, 9, 14)
    path = file(table(*(f"2024010{day},{hour}:00:00" for hour in hours), header="date,time"))
    days = (evening, evening, small_hours, day, day)
    expected = [
        datetime(2024, 1, *each, tzinfo=ZoneInfo(zone)).timestamp() for each in zip(days, hours, strict=True)
    ]
    assert (follow(path, "--night-from 21:00", tz=zone).ticks["ts"] // 10**9).to_list() == expected
    assert follow(path, "--night-from 24:00", tz=zone).ticks["ts"][-1] == (expected[-1] + 8 * 3600) * 10**9


def test_a_day_sorted_by_exchange_is_no_night_session(read, file):
    times = (f"20240102,{hour}:00:00" for hour in (9, 16, 19, 10, 17))
    assert read(file(table(*times, header="date,time"))).ticks.height == 5


def test_a_finer_count_of_the_same_time_is_preferred(read, file):
    path = file("timestamp,zz,price\n1704187800,1704187800347,9\n1704187801,1704187801002,9\n")
    assert read(path).ticks["ts"].to_list() == [1704187800347 * 10**6, 1704187801002 * 10**6]
