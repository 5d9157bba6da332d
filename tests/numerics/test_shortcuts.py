"""Each kernel here is compared with the same function as Python runs it."""

import gc
import math
import weakref
from itertools import product

import numpy as np
import pytest

from streamfilter.numerics.compile import exact_kernel, kernel


@kernel
def _index(cube, i, j, k, out):
    plane, row = cube[i], cube[i, j]
    out[0], out[1], out[2] = cube[i, j, k], plane[j, k], row[k]
    out[3], out[4], out[5] = len(plane), plane.size, plane[:, k][j]
    cube[i, j, k] = 7.9
    row[0] += 1


@pytest.mark.parametrize("step", [1, 2])
def test_indices_count_from_either_end_of_arrays_with_and_without_gaps(step):
    for place in product((0, 1, -2), (2, -1), (3, -4)):
        cubes, outs = np.arange(24 * step).reshape(2, 3, -1) + np.zeros((2, 1, 1, 1), int), np.zeros((2, 6))
        _index(cubes[0, ..., ::step], *place, outs[0])
        _index.py_func(cubes[1, ..., ::step], *place, outs[1])
        assert outs[0].tolist() == outs[1].tolist()
        assert cubes[0].tolist() == cubes[1].tolist()


@exact_kernel
def _row(table, place):
    return table[place]


def test_a_small_unsigned_index_is_not_negative_and_a_row_keeps_its_table_alive_just_as_long_as_itself():
    table = np.arange(600.0).reshape(300, 2).copy()
    row, alive = _row(table, np.uint8(200)), weakref.ref(table)
    del table
    assert alive() is not None
    assert row.tolist() == [400, 401]
    del row
    gc.collect()
    assert alive() is None


@kernel
def _loops(start, stop, step):
    digest, twice = 0, range(start, stop)
    for each in range(stop):
        digest = 3 * digest + each
    for outer in twice:
        for turn, inner in enumerate(twice):
            digest += outer * inner + turn
    for each in range(start, stop, step):
        digest = 2 * digest + each
    return digest + len(twice)


def test_loops_run_over_empty_backward_and_repeated_ranges():
    for ends in product((-3, 0, 4), (-2, 0, 5), (-2, 1, 3)):
        assert _loops(*ends) == _loops.py_func(*ends)
    with pytest.raises(ValueError, match="must not be zero"):
        _loops(0, 1, 0)


@exact_kernel
def _extremes(first, second, whole):
    return min(first, second), max(first, whole), max(first, second, -1), min(whole, 2), int(whole / 2)


def test_min_max_and_int_treat_nan_signed_zero_and_mixed_types_as_python_does():
    reals = (math.nan, -0.0, 0.0, 2.5, -math.inf)
    for arguments in product(reals, reals, (-3, 5)):
        answers = (_extremes(*arguments), _extremes.py_func(*arguments))
        assert len({repr([float(each) for each in answer]) for answer in answers}) == 1
    assert [type(each) for each in _extremes(1.0, 2.0, 3)] == [float, float, float, int, int]


@exact_kernel
def _flags(flag, other, whole):
    return max(flag, other), min(flag, other), max(whole, flag), min(flag, whole), int(flag)


def test_a_flag_counts_as_zero_or_one():
    for arguments in product((False, True), (False, True), (-1, 2)):
        assert _flags(*arguments) == _flags.py_func(*arguments)
