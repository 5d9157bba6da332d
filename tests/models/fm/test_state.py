"""A saved state that would send a kernel out of bounds is refused."""

import copy
import math

import numpy as np
import pytest

from streamfilter.errors import MisfitSnapshotError
from streamfilter.models import Context
from tests.support.fm_runs import run, settings_of, ticks_of

DAMAGE = [
    ("density", lambda array: array[1:]),
    ("density", lambda array: array[:, 1:]),
    ("density", lambda array: array.astype(float)),
    *(
        (name, lambda array: array[:1])
        for name in ("weights", "strays", "base", "tally", "hedge_weights", "unhedged")
    ),
    ("scalars.count", lambda _: 129),
    ("scalars.count", lambda _: -1),
    ("scalars.origin", lambda _: 2**63 - 1),
    ("scalars.seen", lambda _: -1),
    ("scalars.spacing", lambda _: 0.0),
    ("scalars.spacing", lambda _: 0.3),
    ("scalars.states", lambda _: 32),
    ("cells.laid_on.mean", lambda array: array[1:]),
    ("cells.laid_on.covariance", np.negative),
    ("history.length", lambda _: 1001),
    ("history.waits", lambda array: array[1:]),
    ("history", lambda kept: kept | {name: kept[name][1:] for name in ("levels", "waits", "opens")}),
]


@pytest.fixture(scope="module")
def saved():
    return run({}, ticks_of(5000 + np.arange(40) % 3)).model.save()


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
    with pytest.raises(MisfitSnapshotError, match=f"fit: {place} "):
        fresh().load(state)
