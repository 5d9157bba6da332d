import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamfilter import Engine, Tick
from streamfilter.messages import MAX_MESSAGE_BYTES, BadTickError, decode_tick, parse_time
from tests.support.streams import full_feed, light_settings

SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=12)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.decimals().map(str) | st.integers()
TICKS = st.fixed_dictionaries(
    {"symbol": st.sampled_from("AB"), "ts": st.integers(-5, 2**64), "price": NUMBERS | st.floats(99, 101)},
    optional=dict.fromkeys(("size", "tick_size", "bid", "ask", "bid_size", "ask_size", "id"), NUMBERS),
)
JUNK = st.dictionaries(st.sampled_from(Tick.__struct_fields__), SCALARS | st.lists(SCALARS, max_size=2))


@given(
    st.lists((TICKS | JUNK).map(lambda each: json.dumps(each).encode()) | st.binary(max_size=40), max_size=30)
)
def test_any_bytes_give_one_estimate_or_one_reject(payloads):
    ticks = []
    for payload in payloads:
        try:
            ticks.append(decode_tick(payload))
        except BadTickError as error:
            assert error.reason == "malformed"  # noqa: PT017
    result = Engine(light_settings()).process(ticks)
    answered = [each.position for each in result.rejects] + [
        each for run in result.runs for each in run.positions
    ]
    assert sorted(answered) == list(range(len(ticks)))
    assert result.faults == []
    assert all(each["price"] > 0 for each in map(json.loads, result.json_lines().splitlines()))


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (None, "malformed"),
        (b'{"symbol": "A", "ts": 1}', "malformed"),
        (b'{"symbol": "\xff", "ts": 1, "price": 1}', "malformed"),
        (b'{"symbol": "A", "ts": 1, "price": NaN}', "malformed"),
        (b" " * (MAX_MESSAGE_BYTES + 1), "too_large"),
        (b'{"symbol": "A", "ts": 1, "price": 1, "x": ' + b"[" * 20_000 + b"]" * 20_000 + b"}", "too_deep"),
    ],
    ids=range(6),
)
def test_a_message_that_is_no_tick_names_its_reason(payload, reason):
    with pytest.raises(BadTickError) as caught:
        decode_tick(payload)
    assert caught.value.reason == reason


def test_unknown_fields_are_ignored_however_many_brackets_they_hold():
    payload = {"symbol": "A", "ts": 1, "price": "1.50", "note": '"[' * 99, "levels": [[1, 2]] * 99}
    assert decode_tick(json.dumps(payload).encode()) == Tick("A", 1, "1.50")


@given(st.integers(0, 2**62), st.sampled_from(["UTC", "America/New_York", "Asia/Kolkata"]))
def test_a_time_keeps_its_nanoseconds(nanoseconds, zone):
    assert parse_time(pd.Timestamp(nanoseconds, tz=zone).isoformat()) == nanoseconds


def test_ticks_dicts_and_data_frames_give_the_same_estimates():
    ticks = full_feed(300) | {"id": np.arange(300)}
    rows = pd.DataFrame(ticks).to_dict("records")
    as_text = [row | {"price": repr(row["price"]), "id": str(row["id"])} for row in rows]
    zoned = pd.DataFrame(ticks).assign(
        ts=lambda frame: pd.to_datetime(frame.ts, utc=True).dt.tz_convert("CET")
    )
    forms = [
        [Tick(**row) for row in as_text],
        zoned,
        pl.DataFrame(ticks).with_columns(pl.col("ts").cast(pl.Datetime("ns", "UTC"))),
    ]
    expected = Engine(light_settings()).process(ticks).json_lines()
    assert [Engine(light_settings()).process(form).json_lines() for form in forms] == [expected] * 3


@pytest.mark.parametrize("own", [{"condition": "regular"}, {"condition": ["@"]}, {"correction": False}])
def test_another_feeds_condition_or_correction_is_ignored(own):
    tick = decode_tick(json.dumps({"symbol": "A", "ts": 1, "price": 1} | own).encode())
    assert Engine(light_settings()).process([tick]).rejects == []
