"""Ways to hold a model's parameters still, so that its numbers can be laid beside an oracle's."""

import math

import numpy as np

from streamfilter import Engine
from tests.support.static_runs import static_settings

# Kernels work in float32, with polynomials that are good to about 1e-5.
ROUNDING = 1e-5
# An approximate filter may be off by this over 2,000 observations, about a window of IBIS. It is under half
# the log of 3, the least Bayes factor that is worth a mention.
NEGLIGIBLE = 0.5


def rows_of(trials, responses, *covariates):
    """A likelihood's rows for one session."""
    count = len(responses)
    columns = [np.broadcast_to(trials, count), responses, np.arange(count) == 0, *covariates]
    return np.column_stack(columns).astype(np.float32)


def model_settings(**table):
    return static_settings({"model": table}).models["model"]


def log_likelihoods(likelihood, values, rows, copies=1):
    point = [values[name] for name in likelihood.space.names]
    return likelihood.log_likelihood(np.array([point] * copies, dtype=float), rows)


def pin(values):
    """Priors that leave the parameters no room. `cuts` is the gap between cutpoints."""

    def prior(name, value):
        if name in ("cuts", "sigma", "delta"):
            return {"lognormal": [math.log(value), 1e-6]}
        return {"uniform": [value, value + 1e-6]} if name in ("phi", "nu") else {"normal": [value, 1e-6]}

    return {name: prior(name, value) for name, value in values.items()}


def estimates_of(table, ticks, **settings):
    """What one model publishes after each tick."""
    result = Engine(static_settings({"model": table}, **settings)).process(ticks)
    assert not result.faults
    assert not result.rejects
    return [estimate.models["model"] for estimate in result.estimates()]
