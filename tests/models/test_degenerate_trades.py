"""Trades that leave some parameter of an IBIS model with no finite best value."""

import math

import numpy as np
import pytest

from streamfilter import Engine
from tests.support.static_runs import CARRIED, static_settings, ticks_of

COUNT = 1200
COVARIATES = ["change[1]", "log_duration[0]", "log_size[0]", CARRIED[0]]
KNOWN_BEFORE = ["change[1]", "log_duration[1]", "log_size[1]", CARRIED[0]]


def factors(kind, dynamics, **more):
    factor = {"dynamics": dynamics, "covariates": KNOWN_BEFORE, **more}
    return {"kind": kind, "activity": factor, "direction": factor}


SIGN = {"direction": {"covariates": KNOWN_BEFORE}}
MODELS = {
    "rich": {"kind": "ad"},
    "glarma": factors("ad", "glarma"),
    "ar1": factors("ad", "ar1"),
    "student": factors("binomial", "white_noise", innovations="student"),
    "walk": factors("binomial", "random_walk"),
    "bars": factors("binomial", "glarma"),
    "op": {"kind": "op", "covariates": COVARIATES, **SIGN},
    "aop": {"kind": "aop", "covariates": COVARIATES, **SIGN},
    "quadrature": {"kind": "aop", "filter": "quadrature", "covariates": COVARIATES, **SIGN},
    "osv": {"kind": "osv", "volatility_covariates": COVARIATES},
    "osvt": {"kind": "osvt", "volatility_covariates": COVARIATES},
}


def ticks_with(outcomes, regressor=None):
    regressor = np.zeros(COUNT) if regressor is None else regressor
    return ticks_of(outcomes, [regressor]) | {"size": np.full(COUNT + 1, 100.0)}


def separated(generator):
    x = generator.normal(size=COUNT)
    return ticks_with(3 * (x > 0) * np.where(x > 1, 1, -1), x)


def extreme(generator):
    ticks = ticks_with(
        generator.integers(-3, 4, COUNT), generator.choice([-25, 0, 25], COUNT, p=[0.01, 0.98, 0.01])
    )
    ticks["size"] = generator.choice([1e-12, 100, 1e12], COUNT + 1, p=[0.01, 0.98, 0.01])
    ticks["ts"] = ticks["ts"][0] + np.cumsum(generator.choice([0, 1, 3500 * 10**9], COUNT + 1))
    return ticks


STREAMS = {
    "a price that never moves": lambda _: ticks_with(np.zeros(COUNT)),
    "a price that only leaps up": lambda _: ticks_with(np.full(COUNT, 5)),
    "a perfect bounce": lambda _: ticks_with(np.resize([1, -1], COUNT)),
    "categories that never occur": lambda generator: ticks_with(generator.choice([-3, 0, 3], COUNT)),
    "a storm after a dead calm": lambda _: ticks_with(np.resize([9, -9], COUNT) * (np.arange(COUNT) > 900)),
    "perfect separation": separated,
    "extreme covariates": extreme,
}


@pytest.mark.parametrize("make", STREAMS.values(), ids=STREAMS)
def test_no_model_faults_or_loses_its_numbers(make):
    small = {name: model | {"particles": 64, "window": 256} for name, model in MODELS.items()}
    engine = Engine(static_settings(small))
    result = engine.process(make(np.random.default_rng(1)))
    assert not result.faults
    assert not result.rejects
    for run in result.runs:
        columns = run.columns(parameters=False)
        unknown = [name for name, column in columns.items() if not np.isfinite(column).all()]
        # None of these models gives a value.
        may_be_unknown = ("outcome", "value.", "volatility[", "integrated_variance")
        assert [name for name in unknown if not name.startswith(may_be_unknown)] == []
    for name, model in engine.summary()["symbols"]["SIM"]["models"].items():
        assert all(math.isfinite(each["mean"] + each["sd"]) for each in model["parameters"].values()), name


def test_every_model_learns_that_a_price_never_moves():
    """A sampler can be finite and still be lost. Laplace's rule would give 1 − 1/1200 here."""
    result = Engine(static_settings(MODELS)).process(ticks_with(np.zeros(COUNT)))
    chances = {name: model.forecast[3] for name, model in result.estimates()[-1].models.items()}
    assert min(chances.values()) > 0.99, chances
