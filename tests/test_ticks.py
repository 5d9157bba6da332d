from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from streamfilter import Engine, Tick
from streamfilter.ticks import SIDE, TS, TickBatch
from tests.support.streams import light_settings

OPEN = 1_704_205_800 * 10**9  # 2024-01-02 14:30:00 UTC
NEW_YORK = ZoneInfo("America/New_York")
TIMES = [
    (datetime(2024, 1, 2, 14, 30, 0, 123_457, UTC), OPEN + 123_457_000),
    (datetime(2024, 1, 2, 9, 30, 0, 1, NEW_YORK), OPEN + 1000),
    (datetime(2024, 1, 2, 20, 0, tzinfo=timezone(timedelta(hours=5.5))), OPEN),
    (datetime(2024, 11, 3, 1, 30, tzinfo=NEW_YORK), 1_730_611_800 * 10**9),
    (datetime(2024, 11, 3, 1, 30, tzinfo=NEW_YORK, fold=1), 1_730_615_400 * 10**9),
    (datetime(2024, 1, 2, 14, 30, 0, 999_999), OPEN + 999_999_000),
    (pd.Timestamp("2024-01-02 09:30:00.123456789", tz=NEW_YORK), OPEN + 123_456_789),
    (pd.Timestamp("2024-01-02 14:30:00.000000001"), OPEN + 1),
    (pd.Timestamp("2024-01-02 14:30:01").as_unit("s"), OPEN + 10**9),
    (np.datetime64("2024-01-02T14:30"), OPEN),
    (np.datetime64("2024-01-02T14:30:00.123"), OPEN + 123_000_000),
    (np.datetime64("2024-01-02T14:30:00.123456"), OPEN + 123_456_000),
    (np.datetime64("2024-01-02T14:30:00.123456789"), OPEN + 123_456_789),
    ("2024-01-02T14:30:00.000000007Z", OPEN + 7),
    (OPEN + 1, OPEN + 1),
]
# As nanoseconds, the year 2600 wraps round to 2015, and 1440 to 2024.
IMPOSSIBLE = [
    datetime(1969, 12, 31, tzinfo=UTC),
    datetime.max,
    pd.Timestamp("2600-01-01"),
    pd.NaT,
    np.datetime64("NaT", "s"),
    np.datetime64("2600-01-01T00:00:00"),
    np.datetime64("1440-01-01"),
    None,
]


def as_ticks(times):
    return TickBatch.from_ticks([Tick("A", each, 1.0) for each in times])


def as_column(times):
    return TickBatch.from_columns({"symbol": "A", "ts": times, "price": np.ones(len(times))})


def as_objects(times):
    return as_column(pd.Series(times, dtype=object))


@pytest.mark.parametrize("form", [as_ticks, as_column, as_objects])
def test_every_type_of_time_is_exact_alone_and_among_others(form):
    times, expected = map(list, zip(*TIMES, strict=True))
    assert form(times).marks[:, TS].tolist() == expected
    assert [form([each]).marks[0, TS] for each in times] == expected


@pytest.mark.parametrize("form", [as_ticks, as_column, as_objects])
@pytest.mark.parametrize("time", IMPOSSIBLE, ids=repr)
def test_an_impossible_time_costs_only_its_own_tick(form, time):
    result = Engine(light_settings()).process(form([time, np.datetime64(OPEN, "ns")]))
    assert [(each.position, each.reason) for each in result.rejects] == [(0, "bad_time")]
    assert [each.ts for each in result.estimates()] == [OPEN]


def test_a_coarse_column_does_not_wrap_round():
    column = np.array(["2600-01-01", "1440-01-01", "NaT", "2024-01-02T14:30"], dtype="datetime64[s]")
    result = Engine(light_settings()).process(as_column(column))
    assert [each.reason for each in result.rejects] == ["bad_time"] * 3
    assert [each.ts for each in result.estimates()] == [OPEN]


def test_a_tick_is_read_alike_alone_and_among_many():
    odd = [None, pd.NA, 1.5, 2, -3, True, np.float32(4), np.nan, 10**30, "2.5", "", "sell", "1_0", "x\0"]
    fields = ("price", "size", "side", "id", "bid", "ask2_size")
    ticks = [Tick("X", OPEN, **dict.fromkeys(fields, value)) for value in odd]
    ticks += [Tick("Y", OPEN, 1.0, condition=code, correction=7) for code in ("@F", None)]
    together, alone = TickBatch.from_ticks(ticks), [TickBatch.from_ticks([tick]) for tick in ticks]
    np.testing.assert_array_equal(together.marks, [each.marks[0] for each in alone])
    np.testing.assert_array_equal(together.values, [each.values[0] for each in alone])
    assert together.values[:5, SIDE].tolist()[2:] == [1, 1, -1]
