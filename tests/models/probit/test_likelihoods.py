import math
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

from streamfilter import load_settings
from streamfilter.inference.anchors import Anchor
from streamfilter.inference.archive import Capacity
from streamfilter.inference.gaussian import Gaussian
from streamfilter.inference.quadratic import climb, expand
from tests.support.experiments.probit_filters import X, compare
from tests.support.oracles import probit as oracles
from tests.support.pinned import ROUNDING, estimates_of, model_settings, pin, rows_of
from tests.support.static_runs import ticks_of

# The mean of the regression, its sd, φ and the cutpoints.
CASES = {
    "table 2": (0.15, 0.2, 0.1362, (0, 1.1231, 1.9593)),
    "section 3.2": (1.25, 1.73, 0.5, (0, 1.2, 2.2, 3.1, 4.1, 5.3)),
    "persistent": (0.1, 0.3, 0.9, (0, 1.1, 2.0)),
    "alternating": (1.0, 0.3, -0.8, (0, 1.0, 2.0)),
}


def test_the_oracle_is_the_normal_probability_of_a_rectangle():
    phi, cuts, means = 0.7, (0, 1.5), np.array([0.3, -0.2])
    first = 1 + phi**2
    joint = stats.multivariate_normal(
        [0.3, 0.3 * phi - 0.2], [[first, phi * first], [phi * first, 1 + phi**2 * first]]
    )
    found = oracles.log_likelihood(oracles.aop_forecasts(means, [1, 0], phi, cuts), [1, 0])
    assert math.exp(found) == pytest.approx(joint.cdf([1.5, 0], lower_limit=[0, -np.inf]), abs=1e-4)


def test_op_does_not_stray_from_the_equations():
    assert compare((0.15, 1.0, 0.0, (0, 1.1172, 1.9381)), 500, kind="op")[0] == pytest.approx(
        0, abs=500 * ROUNDING
    )


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_quadrature_filter_does_not_stray_from_a_fine_grid(case):
    assert compare(case, 2000, kind="aop", filter="quadrature")[0] == pytest.approx(0, abs=2000 * ROUNDING)


@pytest.mark.parametrize("name", ["table 2", "section 3.2"])
def test_three_points_miss_a_fine_grid_only_by_the_fifth_power_of_a_small_phi(name):
    """The first moment that they lack enters each trade's chance with φ⁵ / 5!, and with either sign."""
    missed = abs(CASES[name][2]) ** 5 / math.factorial(5) * math.sqrt(2000)
    error = compare(CASES[name], 2000, roughly=True, kind="aop")[0]
    assert error == pytest.approx(0, abs=4 * missed + 2000 * ROUNDING)


def test_an_anchor_makes_up_for_what_three_points_miss_at_a_large_phi():
    generator = np.random.default_rng(1)
    x = generator.normal(size=12_000)
    rows = rows_of(1, oracles.draw(0.3 * x - 0.3, 0.92, (0, 1.5, 3.0), generator), x)
    exact = model_settings(covariates=[X], kind="aop", filter="quadrature").likelihood((1, 2, 3))
    start = Gaussian(np.array([-0.3, 0.3, 0.92, 0.4, 0.4]), 50 * np.eye(5))

    def anchored(likelihood):
        anchor = Anchor(likelihood, Capacity(math.inf, math.inf), None)
        for first in range(0, len(rows), 3000):
            skip = min(first, exact.burn_in)
            anchor.reach = 1e-3  # so that the archive is read again
            anchor.absorb(rows[first - skip : first + 3000], skip, anchor.gaussian or start, generator)
        return anchor.gaussian

    def log_posterior(points):
        return exact.space.log_prior(points) + exact.log_likelihood(exact.space.natural(points), rows)

    direct = climb(partial(expand, log_posterior), start, tolerance=0.01).gaussian
    corrected, rough = (
        direct.distances(anchored(each).mean[None])[0] ** 0.5 for each in (exact, exact.roughly())
    )
    assert corrected < 0.05 < rough / 3


@pytest.mark.parametrize("state_particles", [3, 16])
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_particle_filter_is_not_biased(case, state_particles):
    ratios = np.exp(compare(case, 40, copies=8192, kind="aop", state_particles=state_particles))
    error = ratios.std() / math.sqrt(len(ratios))
    assert 0 < error < 0.03
    assert ratios.mean() == pytest.approx(1, abs=4 * error + 40 * ROUNDING)


@pytest.mark.parametrize("name", ["table 2", "section 3.2"])
def test_the_particle_filter_is_not_too_noisy_for_metropolis(name):
    """A Metropolis step on an estimated likelihood sticks when the sd of its log passes one."""
    default, few, many = (
        compare(CASES[name], 2000, 128, kind="aop", **table).std()
        for table in ({}, {"state_particles": 16}, {"state_particles": 64})
    )
    assert default < 1
    assert few < 0.5
    assert many < few / 2  # which is all that independent draws would gain


@pytest.mark.parametrize(("kind", "phi", "tolerance"), [("op", 0.0, 3 * ROUNDING), ("aop", 0.5, 0.005)])
def test_the_forecast_is_the_predictive_distribution_shared_out_by_direction(kind, phi, tolerance):
    """AOP's forecast takes the last latent value as normal, which is allowed half a percent."""
    generator = np.random.default_rng(2)
    x, cuts = generator.normal(size=300), (0, 0.9, 1.8)
    sizes = oracles.draw(0.2 + 0.5 * x, phi, cuts, generator)
    values = {"intercept": 0.2, X: 0.5, "cuts": 0.9} | ({"phi": phi} if phi else {})
    direction = {"covariates": [], "priors": pin({"intercept": 0.4})}
    table = {"kind": kind, "covariates": [X], "priors": pin(values), "direction": direction}
    estimates = estimates_of(table, ticks_of(sizes * generator.choice([-1, 1], 300), [x]))
    exact, up = oracles.aop_forecasts(0.2 + 0.5 * x, sizes, phi, cuts), special.expit(0.4)
    expected = np.hstack([exact[:, :0:-1] * (1 - up), exact[:, :1], exact[:, 1:] * up])
    assert np.array([each.forecast for each in estimates[:-1]]) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("kind", "means", "ordinate"),
    [
        ("aop", [-0.5567, 0.2350, 0.0368, 0.1362, 1.1231, 1.9593], -10.0014),
        ("op", [-0.5179, 0.2278, 0.0368, 1.1172, 1.9381], -10.1388),
    ],
)
def test_the_preset_has_the_prior_ordinates_of_table_4(kind, means, ordinate):
    space = load_settings(preset="mueller-czado-aop").models[kind].space((1, 2, 3))
    point = space.unconstrained(np.array([means]))
    assert space.log_prior(point)[0] - space.log_slopes(point).sum() == pytest.approx(ordinate, abs=1e-3)
