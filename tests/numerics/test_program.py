from typing import NamedTuple

import numpy as np
import pytest

from streamfilter.numerics.compile import exact_kernel
from streamfilter.numerics.program import Program, Stage, run, stage, when


class Pair(NamedTuple):
    table: np.ndarray
    places: tuple


@exact_kernel
def _mix(real, whole, flag, pair, record, single, out):
    out[0] += real * whole + flag + pair.table[pair.places[0], pair.places[1]] + record[0].x + single


@exact_kernel
def _count_to(limit, counter):
    counter[0] += 1
    return counter[0] < limit


@exact_kernel
def _raise():
    raise ValueError


def both_ways(stages):
    return [lambda: run(stages), Program(stages)]


def test_packed_arguments_of_every_kind_arrive_as_pythons_do():
    table, out = np.arange(24.0).reshape(4, 6)[::2, 1:], np.zeros(1)
    record = np.array([(1, 0.125)], dtype=[("first", np.int64), ("x", np.float64)])
    for do in both_ways([stage((_mix, 2.5, -3, True, Pair(table, (1, 2)), record, np.float32(0.5), out))]):
        out[0] = 0
        do()
        table[1, 2] += 1
        do()
        table[1, 2] -= 1
        assert out[0] == 2 * (-7.5 + 1 + 15 + 0.125 + 0.5) + 1


@pytest.mark.parametrize("way", [0, 1])
def test_a_stage_begins_again_on_the_arrays_that_its_help_has_left(way):
    counters = [np.zeros(1)]
    replacing = Stage(lambda: [(_count_to, 3, counters[-1])], lambda: counters.append(counters[-1].copy()))
    both_ways([replacing])[way]()
    assert [each[0] for each in counters] == [1, 2, 3]


@pytest.mark.parametrize("way", [0, 1])
@pytest.mark.parametrize("failing", [when(lambda: True, lambda: 1 / 0), stage((_raise,))])
def test_the_stages_after_one_that_fails_still_run(failing, way):
    counter = np.zeros(1)
    with pytest.raises((ZeroDivisionError, ValueError, RuntimeError)):
        both_ways([failing, stage((_count_to, 0, counter))])[way]()
    assert counter[0] == 1
