"""Families of rival models, each streamed over data from its own simulator."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from streamfilter import simulate
from tests.support.recovery import Recovery, recovery_of
from tests.support.static_runs import static_settings, stream

_WINDOW = 2048


class Case(NamedTuple):
    """A model, and the true values of the parameters that are scored."""

    model: dict[str, Any]
    truth: dict[str, float]


class Family(NamedTuple):
    """Rival models of the same data."""

    bins: tuple[int, ...]
    trades: int
    cases: dict[str, Case]


def _factors(kind: str, dynamics: str, **values: float) -> Case:
    activity = {"dynamics": dynamics, "covariates": ["log_size[1]"]}
    truth = {"intercept": -2.0, "log_size[1]": 0.3, **values}
    return Case(
        {"kind": kind, "activity": activity, "direction": {"covariates": ["direction[1]"]}},
        {f"activity.{name}": value for name, value in truth.items()}
        | {"direction.intercept": 0.0, "direction.direction[1]": -0.8},
    )


def _probit(kind: str, **values: float) -> Case:
    truth = {"intercept": -0.56, "log_duration[0]": 0.235, "log_size[0]": 0.1, "cut2": 1.12, "cut3": 1.96}
    return Case({"kind": kind, "direction": {"covariates": []}}, truth | values)


def _volatility(kind: str, **values: float) -> Case:
    truth = {"mean.intercept": 3.0, "mean.change[1]": -0.3, "phi": 0.9, "sigma": 0.3}
    truth |= {"volatility.log_duration[0]": 0.25, "volatility.log_size[0]": 0.15}
    return Case({"kind": kind}, truth | {f"cut{index + 1}": 1.2 * index for index in range(1, 6)} | values)


FAMILIES = {
    "ad": Family(
        (1,),
        6000,
        {
            "glm": _factors("ad", "none"),
            "glarma": _factors("ad", "glarma", phi=0.65, delta=0.5),
            "ar1": _factors("ad", "ar1", phi=0.9, sigma=0.6),
            "random_walk": _factors("ad", "random_walk", sigma=0.03),
        },
    ),
    "binomial": Family(
        (1,),
        15_000,
        {
            "glm": _factors("binomial", "none"),
            "glarma": _factors("binomial", "glarma", phi=0.8, delta=0.2),
            "white_noise": _factors("binomial", "white_noise", sigma=0.8),
            "ar1": _factors("binomial", "ar1", phi=0.75, sigma=0.6),
        },
    ),
    "probit": Family((1, 2, 3), 6000, {"op": _probit("op"), "aop": _probit("aop", phi=0.136)}),
    "osv": Family((1, 2, 3), 6000, {"osv": _volatility("osv"), "osvt": _volatility("osvt", nu=5.0)}),
}


def replicate(family: Family, name: str, seed: int, rivals: bool) -> tuple[Recovery, float]:
    """Return what the model learned, and the log Bayes factor over the best rival (NaN without any)."""
    truth = family.cases[name].truth
    models = {
        each: case.model | {"window": _WINDOW}
        for each, case in family.cases.items()
        if rivals or each == name
    }
    settings = static_settings(models, bins=family.bins, seed=seed)
    ticks = simulate(settings, name, family.trades, parameters=truth, seed=seed).ticks
    found = stream(settings, ticks)
    own = found.pop(name)
    best_rival = max((model["log_evidence"] for model in found.values()), default=np.nan)
    return recovery_of(settings, name, ticks, truth, own), own["log_evidence"] - best_rival
