import re

import numba
import numpy as np
import pytest
from scipy import special, stats

from streamfilter.numerics import elementary
from streamfilter.numerics.random import named_generator, uniform


def apply(function, *arguments):
    call = numba.njit(lambda *each: function(*each))
    return np.array([call(*each) for each in zip(*np.float32(arguments), strict=True)], dtype=float)


def grid(lower, upper):
    return np.linspace(lower, upper, 2001).astype(np.float32).astype(float)


def test_exp_has_single_precision_and_saturates():
    x = grid(-60, 60)
    # Rounding x / log 2 to float32 costs a relative error of about |x| × 1e-7.
    assert (np.abs(apply(elementary.exp, x) / np.exp(x) - 1) < 5e-7 + 1.2e-7 * np.abs(x)).all()
    extremes = apply(elementary.exp, [-np.inf, -1e30, 1e30, np.inf, np.nan])
    assert (extremes > 1e-31).all()
    assert np.isfinite(extremes).all()


def test_log_has_single_precision():
    x = np.exp(grid(-60, 60)).astype(np.float32).astype(float)
    np.testing.assert_allclose(apply(elementary.log, x), np.log(x), rtol=3e-7, atol=2e-7)


def test_an_interval_far_in_either_tail_does_not_cancel():
    lower = grid(-10, 9.5)
    exact = np.where(lower > 0, special.ndtr(-lower) - special.ndtr(-lower - 0.5), 0)
    exact = np.where(lower > 0, exact, special.ndtr(lower + 0.5) - special.ndtr(lower))
    np.testing.assert_allclose(apply(elementary.normal_interval, lower, lower + 0.5), exact, rtol=3e-5)
    np.testing.assert_allclose(apply(elementary.normal_cdf, lower), special.ndtr(lower), rtol=2e-5)


def test_the_quantile_inverts_the_distribution():
    p = special.ndtr(grid(-10, 3)).astype(np.float32).astype(float)
    np.testing.assert_allclose(apply(elementary.normal_quantile, p), special.ndtri(p), atol=3e-5)


@pytest.mark.parametrize("freedom", [2.5, 5.0, 15.0, 127.0])
def test_student_tails_match_scipy(freedom):
    t = grid(-12, 12)
    deviates = apply(elementary.student_to_normal, t, np.full_like(t, freedom))
    np.testing.assert_allclose(special.ndtr(deviates), stats.t.cdf(t, freedom), atol=1e-4)


def test_a_loop_over_particles_vectorises():
    @numba.njit(error_model="numpy")
    def loop(lower, out):
        for lane in range(len(out)):
            out[lane] = elementary.normal_quantile(elementary.normal_interval(lower[lane], out[lane]))

    loop(np.zeros(4, np.float32), np.ones(4, np.float32))
    assert re.search(r"fdiv[^\n]*<\d+ x float>", loop.inspect_llvm(loop.signatures[0]))


def test_counter_uniforms_are_uniform_and_unrelated_between_keys_and_lanes():
    @numba.njit
    def draw(count):
        return np.array([[uniform(key, lane) for lane in range(count)] for key in range(count)])

    values = draw(200)
    assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-3
    for first, second in ((values[1:], values[:-1]), (values[:, 1:], values[:, :-1])):
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 4 / 200


def test_streams_differ_by_seed_and_by_each_name():
    names = [(1, "A", "bc"), (1, "Ab", "c"), (2, "A", "bc"), (1, "A", "bc")]
    draws = [named_generator(*each).random() for each in names]
    assert len(set(draws)) == 3
    assert draws[0] == draws[3]
