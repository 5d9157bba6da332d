"""OSV's filter beside a fine grid, on the same simulated trades."""

import numpy as np

from tests.support.oracles import osv as oracles
from tests.support.oracles.probit import log_likelihood
from tests.support.pinned import log_likelihoods, model_settings, rows_of
from tests.support.static_runs import CARRIED

X, Z = CARRIED[:2]
CUTS = 0.9 * np.arange(6)
REGRESSION = {"mean.intercept": 2.3, f"mean.{X}": -0.3, f"volatility.{Z}": 0.3}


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
