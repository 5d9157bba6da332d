import numba
import numpy as np
import pytest

from streamfilter.numerics.resampling import resample, resample_columns, sort_columns, sorting_network


@numba.njit
def sort(values, network):
    sort_columns(values, network)


@numba.njit
def choose(values, edges, chosen):
    resample_columns(values, edges, chosen)


def test_children_are_within_one_of_their_expectation():
    generator = np.random.default_rng(1)
    weights = generator.dirichlet(np.full(500, 0.2))
    weights[[0, -1]] = 0
    children = np.bincount(resample(weights, generator), minlength=500)
    assert (np.abs(children - 500 * weights / weights.sum()) < 1).all()


@pytest.mark.parametrize("size", [2, 3, 5, 8, 13, 16, 100])
def test_the_network_sorts(size):
    values = np.random.default_rng(size).normal(size=(size, 300)).astype(np.float32)
    expected = np.sort(values, axis=0)
    sort(values, sorting_network(size))
    np.testing.assert_array_equal(values, expected)


def test_columns_are_resampled_as_a_search_would():
    generator, rows, lanes = np.random.default_rng(2), 9, 200
    values = np.sort(generator.normal(size=(rows, lanes)), axis=0).astype(np.float32)
    cumulative, shifts = (
        generator.dirichlet(np.full(rows, 0.4), lanes).cumsum(axis=1),
        generator.random(lanes),
    )
    chosen = np.empty((rows + 1, lanes), np.float32)
    choose(values, (rows * cumulative.T + shifts).astype(np.float32), chosen)
    for lane in range(lanes):
        ancestors = np.searchsorted(cumulative[lane], (np.arange(rows) + 1 - shifts[lane]) / rows)
        np.testing.assert_array_equal(chosen[:rows, lane], values[ancestors, lane])
