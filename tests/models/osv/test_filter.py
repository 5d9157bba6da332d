import numpy as np
import pytest

from tests.support.experiments.osv_filter import compare, describe, draw
from tests.support.pinned import NEGLIGIBLE, estimates_of, pin
from tests.support.static_runs import ticks_of

# φ, σ and ν.
CASES = {
    "table 4": (0.9061, 0.223, None),
    "table 5, setting 1": (0.9, 0.2, 15),
    "table 5, setting 2": (0.9, 0.2, 100),
    "persistent": (0.98, 0.2, None),
    "heavy tails": (0.9, 0.3, 2.1),
}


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
