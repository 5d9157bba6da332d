import numpy as np
import pytest

from streamfilter import Engine, load_settings
from streamfilter.engine.symbol import make_tape
from streamfilter.errors import MisfitSnapshotError
from streamfilter.state.layout import describe
from streamfilter.state.snapshot import decode_state, encode_state
from streamfilter.tape.series import COLUMNS, SERIES_AND_TALLIES
from streamfilter.tape.tick_size import CANDIDATES
from tests.support.streams import full_feed, part

SETTINGS = load_settings(models={"counts": {}})
TICKS = full_feed(300)


@pytest.fixture(scope="module")
def snapshot():
    engine = Engine(SETTINGS)
    engine.process(part(TICKS, 0, 150))
    return engine.snapshot("X")


@pytest.fixture
def state(snapshot):
    return decode_state(snapshot)


def restored(state):
    engine = Engine(SETTINGS)
    engine.restore(encode_state(state))
    return engine


def rewrite_series(state, choose):
    for field in ("latest", "recent_trades", "recent_moves"):
        saved = state["tape"][field]
        names = choose(saved["names"])
        values = saved["values"][..., [saved["names"].index(name) for name in names]]
        state["tape"][field] = {"names": names, "values": values}


def test_series_are_found_by_name_in_any_order(state):
    rewrite_series(state, lambda names: names[::-1])
    whole = Engine(SETTINGS)
    whole.process(part(TICKS, 0, 150))
    rest = part(TICKS, 150)
    assert restored(state).process(rest).json_lines() == whole.process(rest).json_lines()


def test_a_series_added_since_the_snapshot_starts_from_zero(state, snapshot):
    rewrite_series(state, lambda names: [name for name in names if name != "activity_slow"])
    found, before = decode_state(restored(state).snapshot("X"))["tape"], decode_state(snapshot)["tape"]
    for field in ("latest", "recent_trades", "recent_moves"):
        expected = before[field]["values"]
        assert expected[..., COLUMNS["activity_slow"]].all()
        expected[..., COLUMNS["activity_slow"]] = 0
        np.testing.assert_array_equal(found[field]["values"], expected)


def test_adding_a_series_leaves_the_format_as_it_is(monkeypatch):
    before = describe(make_tape(SETTINGS).layout())
    monkeypatch.setattr("streamfilter.tape.tape.SERIES", [*COLUMNS, "new"])
    monkeypatch.setattr("streamfilter.tape.tape.SERIES_AND_TALLIES", (*SERIES_AND_TALLIES, "new"))
    tape = make_tape(SETTINGS)
    assert "new" in tape.save()["recent_moves"]["names"]
    assert describe(tape.layout()) == before


@pytest.mark.parametrize(
    ("path", "spoil", "complaint"),
    [
        ("latest.names", lambda names: [*names[:-1], "moon"], "latest.moon is not a series"),
        ("recent_moves.names", lambda names: ["moon", *names[1:]], "recent_moves.moon is not a series"),
        ("latest.names", lambda names: [*names[:-1], names[0]], "twice"),
        ("latest.names", lambda names: None, "no list of names"),
        ("latest.names", lambda names: names[:-1], "latest.values is float64"),
        ("recent_trades.values", lambda values: values[:8], "recent_trades.values is float32"),
        ("cleaner.ids", lambda ids: ids[:100], "cleaner.ids is int64"),
        ("cleaner.seen.id_count", lambda count: -1, "id_count is -1"),
        ("tick_size_finder.seen.choice", lambda choice: len(CANDIDATES), "choice is"),
        ("scenarios.seen.wait_count", lambda count: -1, "wait_count is -1"),
        ("session.moves", lambda count: -1, "moves is -1"),
        ("last_price", lambda price: np.nan, "last_price is nan"),
        ("held", lambda held: np.zeros((151, held.shape[1])), "held has more trades"),
    ],
)
def test_a_tape_that_does_not_fit_is_refused(state, path, spoil, complaint):
    *parents, name = path.split(".")
    table = state["tape"]
    for parent in parents:
        table = table[parent]
    table[name] = spoil(table[name])
    with pytest.raises(MisfitSnapshotError, match=complaint):
        restored(state)


def test_a_snapshot_with_16_count_tables_is_refused(state):
    counts = state["models"]["members"]["counts"]["state"]
    counts |= {name: counts[name][:16] for name in ("cells", "cell_keys", "keys")}
    with pytest.raises(MisfitSnapshotError, match=r"cells is float32\[16, .*table: 18"):
        restored(state)
