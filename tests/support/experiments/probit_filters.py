"""The likelihoods of OP and AOP beside a fine grid, on the same simulated trades."""

import numpy as np

from tests.support.oracles import probit as oracles
from tests.support.pinned import log_likelihoods, model_settings, rows_of
from tests.support.static_runs import CARRIED

X = CARRIED[0]


def compare(case, count, copies=1, roughly=False, **table):
    """Return the model's log likelihoods less the oracle's."""
    intercept, slope, phi, cuts = case
    generator = np.random.default_rng(1)
    x = generator.normal(size=count)
    means = intercept + slope * x
    categories = oracles.draw(means, phi, cuts, generator)
    likelihood = model_settings(covariates=[X], **table).likelihood(tuple(range(1, len(cuts) + 1)))
    likelihood = likelihood.without_noise().roughly() if roughly else likelihood
    values = {"intercept": intercept, X: slope, "phi": phi}
    values |= {f"cut{index}": cut for index, cut in enumerate(cuts, 1)}
    exact = oracles.log_likelihood(oracles.aop_forecasts(means, categories, phi, cuts), categories)
    return log_likelihoods(likelihood, values, rows_of(1, categories, x), copies) - exact
