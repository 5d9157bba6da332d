"""A saved state that would send a kernel out of bounds is refused."""

import copy
import math

import numpy as np
import pytest

from streamfilter.errors import MisfitSnapshotError
from streamfilter.models import Context
from streamfilter.models.fm.history import pack
from streamfilter.models.fm.rows import ROW
from tests.support.fm_runs import run, settings_of, ticks_of


def with_row(**fields):
    rows = np.zeros(1, dtype=ROW)
    for name, value in fields.items():
        rows[name] = value
    packed = np.frombuffer(pack(rows), np.uint8)
    return lambda kept: kept | {"packed": packed, "sizes": np.array([len(packed)])}


DAMAGE = [
    ("filter.density", lambda array: array[1:]),
    ("filter.density", lambda array: array[:, 1:]),
    ("filter.density", lambda array: array.astype(float)),
    *(
        (name, lambda array: array[:1])
        for name in ("filter.weights", "base", "tally", "hedge_weights", "unhedged")
    ),
    ("filter.window.count", lambda _: 129),
    ("filter.window.count", lambda _: -1),
    ("filter.window.origin", lambda _: 2**63 - 1),
    ("filter.window.spacing", lambda _: 0.0),
    ("filter.window.spacing", lambda _: 0.3),
    ("scalars.seen", lambda _: -1),
    ("scalars.states", lambda _: 32),
    ("ruler.log2_spacing", lambda _: -100),
    ("cells.laid_on.gaussian.mean", lambda array: array[1:]),
    ("cells.laid_on.gaussian.covariance", np.negative),
    ("cells.laid_on.bends", lambda array: array + 2),
    ("cells.turn", lambda array: 2 * array),
    ("corrector.earlier.covariance", np.negative),
    ("corrector.relay.present.scores", lambda array: np.vstack([array, array])),
    ("corrector.relay.present.filter.window.count", lambda _: 129),
    ("corrector.relay.present.points", lambda array: array * math.nan),
    ("corrector.relay.present.frame", lambda _: None),
    ("corrector.history.packed", lambda array: array[::-1].copy()),
    ("corrector.history.sizes", lambda array: array + 1),
    ("corrector.history.weights", np.negative),
    ("corrector.history", with_row(log2_spacing=-100)),
    ("corrector.history", with_row(wait=math.nan)),
]


@pytest.fixture(scope="module")
def saved():
    return run({}, ticks_of(5000 + np.arange(240) % 3)).model.save()


def fresh():
    return settings_of({}).models["fm"].build(Context("fm", "SIM", 0, (1, 2, 3), math.inf))


def test_a_whole_state_is_taken_over(saved):
    model = fresh()
    model.load(saved)
    np.testing.assert_equal(model.save(), saved)


@pytest.mark.parametrize(("place", "damage"), DAMAGE, ids=[place for place, _ in DAMAGE])
def test_a_wrong_shape_or_range_is_refused_by_name(saved, place, damage):
    state = table = copy.deepcopy(saved)
    *parents, name = place.split(".")
    for parent in parents:
        table = table[parent]
    table[name] = damage(table.get(name))
    with pytest.raises(MisfitSnapshotError, match=f"fit: {place}[ .]"):
        fresh().load(state)
