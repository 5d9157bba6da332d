import numpy as np
import pytest

from studies.streaming import CARRIED, ticks_of
from tests.models.osv import oracles
from tests.models.probit.oracles import log_likelihood
from tests.support.pinned import NEGLIGIBLE, estimates_of, log_likelihoods, model_settings, pin, rows_of

X, Z = CARRIED[:2]
CUTS = 0.9 * np.arange(6)
REGRESSION = {"mean.intercept": 2.3, f"mean.{X}": -0.3, f"volatility.{Z}": 0.3}
# φ, σ and ν.
CASES = {
    "table 4": (0.9061, 0.223, None),
    "table 5, setting 1": (0.9, 0.2, 15),
    "table 5, setting 2": (0.9, 0.2, 100),
    "persistent": (0.98, 0.2, None),
    "heavy tails": (0.9, 0.3, 2.1),
}


def draw(case, count):
    """Return the covariates, the categories, and the grid's forecasts and volatilities."""
    generator = np.random.default_rng(1)
    x, z = generator.normal(size=(2, count))
    categories = oracles.draw(2.3 - 0.3 * x, 0.3 * z, *case, CUTS, generator)
    return (x, z), categories, *oracles.grid_filter(2.3 - 0.3 * x, 0.3 * z, categories, *case, CUTS)


def describe(case):
    """Return the model's table and its parameters, but for the cutpoints."""
    table = {"kind": "osvt" if case[2] else "osv", "mean_covariates": [X], "volatility_covariates": [Z]}
    dynamics = {name: value for name, value in zip(("phi", "sigma", "nu"), case, strict=True) if value}
    return table, REGRESSION | dynamics


def compare(case, count, **more):
    """Return the filter's log likelihood less the grid's."""
    covariates, categories, forecasts, _ = draw(case, count)
    table, values = describe(case)
    values |= {f"cut{index}": cut for index, cut in enumerate(CUTS, 1)}
    likelihood = model_settings(**table, **more).likelihood((1, 2, 3))
    found = log_likelihoods(likelihood, values, rows_of(1, categories, *covariates))[0]
    return found - log_likelihood(forecasts, categories)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_the_filter_does_not_stray_from_a_fine_grid(case):
    assert abs(compare(case, 2000)) < NEGLIGIBLE


@pytest.mark.parametrize("name", ["table 4", "table 5, setting 1"])
def test_the_published_forecast_and_volatility_are_those_of_the_grid(name):
    covariates, categories, forecasts, volatilities = draw(CASES[name], 300)
    table, values = describe(CASES[name])
    estimates = estimates_of(
        table | {"priors": pin(values | {"cuts": 0.9})}, ticks_of(categories - 3, covariates)
    )
    assert np.array([each.forecast for each in estimates[:-1]]) == pytest.approx(forecasts, abs=0.005)
    states = [each.state["volatility"] for each in estimates[1:]]
    errors = [(state.mean - exact) / state.sd for state, exact in zip(states, volatilities, strict=True)]
    assert np.abs(errors).max() < 0.1


def test_the_volatility_starts_afresh_in_a_new_session():
    outcomes = [3, -3, 3, -3, 3]
    ticks = ticks_of([*outcomes, 0, *outcomes])
    ticks["ts"][6:] += 86_400 * 10**9
    values = {"mean.intercept": 2.3, "phi": 0.95, "sigma": 0.4, "cuts": 0.9}
    table = {"kind": "osv", "mean_covariates": [], "volatility_covariates": [], "priors": pin(values)}
    estimates = estimates_of(table, ticks)
    assert estimates[-1].log_evidence == pytest.approx(2 * estimates[5].log_evidence, abs=1e-3)
