import math

import msgspec
import polars as pl
import pytest

from replay import publish
from replay.reading.chunks import Chunk
from streamfilter import Tick
from streamfilter.messages import decode_tick
from streamfilter.ticks import TickBatch


def test_bursts_keep_the_recorded_pace_but_not_through_a_night(monkeypatch):
    monkeypatch.setattr(publish.time, "monotonic", lambda: 0.0)
    ticks = [Tick("A", seconds * 10**9, 1.0) for seconds in (10, 10, 14, 13, 15, 50_000)]
    bursts = [(due, len(burst[b"A"])) for due, burst in publish._bursts(ticks, speed=2, max_pause=30)]
    assert bursts == [(0, 2), (2, 2), (2.5, 1), (32.5, 1)]
    assert [due for due, _ in publish._bursts(ticks, speed=math.inf, max_pause=30)] == [0]


@pytest.mark.parametrize("ids", [[7, None, 9], ["a", None, "007"]])
def test_published_ticks_give_the_engine_the_same_bits_as_the_file(ids):
    columns = {"symbol": ["A", "B", "A"], "ts": [1, 2, 2**62 + 1], "price": [0.1 + 0.2, 1e-9, math.inf]}
    optional = {"size": [None, math.nan, 3.0], "side": ["buy", None, "sell"], "condition": ["@ Z", None, ""]}
    chunk = Chunk(
        pl.DataFrame(columns | optional | {"id": ids, "correction": [None, 8, 0]}), pl.DataFrame(), []
    )
    received = TickBatch.from_ticks(
        [decode_tick(msgspec.json.encode(tick)) for tick in publish._ticks([chunk])]
    )
    assert received.marks.tolist() == chunk.batch().marks.tolist()
    assert repr(received.values.tolist()) == repr(chunk.batch().values.tolist())
