"""Scott and Zeng's simulations, and each form of FM streamed over data from its own simulator."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from streamfilter import Engine, Settings, load_settings, simulate
from streamfilter.models.fm import FmSettings
from streamfilter.numerics.compile import Floats
from tests.support.recovery import Recovery, recovery_of

Table = dict[str, Any]

TABLE_2_TRUTH = {"a": 3e-7, "b": 5e-7, "c": 2e-3, "d": 3e-6, "rho": 0.226}
TABLE_2_ESTIMATES = {
    "a": (2.951e-7, 1.013e-6),
    "b": (4.542e-8, 1.001e-6),
    "c": (2.499e-3, 1.001e-3),
    "d": (1.175e-6, 1.074e-6),
    "rho": (0.2247, 3.367e-3),
}
TABLE_4_COUNTS = (11218, 2791, 9136, 2199, 10009, 2826, 9376, 2382)
TABLE_4_ESTIMATES = {"alpha": 0.2414, "beta": 0.3502}
# The paper does not say; these are its Microsoft data's: 50,000 trades in two months, at about $80.
PAPER_PRICE, PAPER_WAIT = 80.0, 19.0
PRIOR_SD = 0.5


class Case(NamedTuple):
    """A model, and the parameters at which it is simulated if not its examples."""

    model: Table
    parameters: Mapping[str, float] = {}
    prior_sds: Mapping[
        str, float
    ] = {}  # in `calibration`, of coordinates whose value could otherwise run away


CASES = {
    "default": Case({}),
    "no trade clock": Case({"trade_clock": False}),
    "GBM": Case({"process": "gbm", "trade_clock": False}),
    "OU": Case({"process": "ou", "trade_clock": False}, {"a": 1.0, "b": -0.01}, {"reversion": 0.2}),
    "clustering": Case({"clustering": [5, 10], "trade_clock": False}),
    "clustering on the lattice": Case(
        {"clustering": [5, 10], "clustering_method": "lattice", "trade_clock": False}
    ),
    "moving volatility": Case({"volatility_states": 3, "trade_clock": False, "fixed": {"mu": 0}}),
    "constant intensity": Case({"intensity": "constant", "trade_clock": False}),
    "intensity by value": Case(
        {"intensity": "value", "trade_clock": False},
        {"rate_slope": 2.0},
        {"drift": 0.03, "log_volatility": 0.2},
    ),
    "intensity by volatility": Case(
        {"intensity": "volatility", "volatility_states": 2, "trade_clock": False, "fixed": {"mu": 0}}
    ),
}
RIVALS = (
    ("default", "no trade clock"),
    ("OU", "no trade clock"),
    ("clustering", "no trade clock"),
    ("moving volatility", "no trade clock"),
    ("intensity by value", "constant intensity"),
)


def configure(models: Mapping[str, Table], tick_size: float = 0.01) -> Settings:
    """Return settings for the static posterior of these FM models."""
    tables = {name: {"kind": "fm", **table} for name, table in models.items()}
    return load_settings(models=tables, memory=math.inf, tick_size=tick_size, spike_filter=False)


def stream(settings: Settings, ticks: Mapping[str, Any]) -> Table:
    """Return each model's summary after the ticks."""
    engine = Engine(settings)
    if faults := engine.process(ticks).faults:
        raise RuntimeError(faults[0])
    models: Table = engine.summary()["symbols"][engine.symbols[0]]["models"]
    return models


def paper_ticks(settings: Settings, model: str, trades: int, seed: int) -> Mapping[str, Any]:
    truth = TABLE_2_TRUTH | TABLE_4_ESTIMATES
    return simulate(
        settings, model, trades, parameters=truth, seed=seed, price=PAPER_PRICE, mean_wait=PAPER_WAIT
    ).ticks


def paper_models(settings: Settings, trades: int, seed: int) -> Table:
    return stream(settings, paper_ticks(settings, "lsde", trades, seed))


def paper_simulation(trades: int, seed: int) -> tuple[Table, float]:
    """Return the full model's parameters, and its log Bayes factor against c = 0."""
    models = paper_models(
        load_settings(preset="scott-zeng", tick_size=0.125, spike_filter=False), trades, seed
    )
    return models["lsde"]["parameters"], models["lsde"]["log_evidence"] - models["c0"]["log_evidence"]


def table_4() -> Table:
    """Return the parameters after a stream of prices with the paper's counts of each eighth."""
    eighths = np.random.default_rng(1).permutation(np.repeat(np.arange(8), TABLE_4_COUNTS))
    times = 10**18 + 10**9 * np.arange(len(eighths))
    ticks = {"symbol": np.full(len(eighths), "MSFT", dtype=object), "ts": times, "price": 82 + eighths / 8}
    model = {"clustering": [2, 4], "fixed": {"mu": 0, "sigma": 0, "tau": 0.3, "rho": 0}}
    parameters: Table = stream(configure({"fm": model}, 0.125), ticks)["fm"]["parameters"]
    return parameters


def recoveries(name: str, trades: int, runs: int) -> list[Recovery]:
    """Return what the model learned in each of several simulations."""
    settings = configure({"fm": CASES[name].model})
    draws = (
        simulate(settings, "fm", trades, parameters=CASES[name].parameters, seed=seed) for seed in range(runs)
    )
    return [recovery_of(settings, "fm", *drawn) for drawn in draws]


def calibration(name: str, trades: int, runs: range) -> dict[str, Floats]:
    """Return each parameter's errors in posterior sds, when each run's truth is drawn from the model's prior.

    An exact posterior's errors then have a mean square of 1, however few the trades. The default priors span
    instruments of every kind, so this one is narrower, and is centred on the case's parameters.
    """
    case, errors = CASES[name], defaultdict(list)
    plain = configure({"fm": case.model})
    ticks, centre = simulate(plain, "fm", trades, parameters=case.parameters)
    own, price = plain.models["fm"], float(ticks["price"][0])
    assert isinstance(own, FmSettings)
    space = own.parameterisation()
    mean = space.encode(space.complete({key: np.array([centre[key]]) for key in space.learned}, 1), price)[0]
    sds = np.array([case.prior_sds.get(key, PRIOR_SD) for key in space.coordinates])
    prior = {"names": space.coordinates, "mean": mean.tolist(), "covariance": np.diag(sds**2).tolist()}
    settings = configure({"fm": case.model | {"prior": {"*": prior}}})
    for run in runs:
        generator = np.random.default_rng([list(CASES).index(name), run])
        values = space.decode(generator.normal(mean, sds)[None], price)
        truth = centre | {key: float(values[space.general[key]][0]) for key in space.learned}
        drawn = simulate(settings, "fm", trades, parameters=truth, seed=int(generator.integers(2**31)))
        for key, found in stream(settings, drawn.ticks)["fm"]["parameters"].items():
            errors[key].append((found["mean"] - truth[key]) / found["sd"])
    return {key: np.array(each) for key, each in errors.items()}


def log_bayes_factors(truth: str, rival: str, trades: int, runs: int) -> list[float]:
    """Return the generating model's log Bayes factor against a rival, in each of several simulations."""
    settings, found = configure({"truth": CASES[truth].model, "rival": CASES[rival].model}), []
    for seed in range(runs):
        drawn = simulate(settings, "truth", trades, parameters=CASES[truth].parameters, seed=seed)
        models = stream(settings, drawn.ticks)
        found.append(models["truth"]["log_evidence"] - models["rival"]["log_evidence"])
    return found
