"""The two simulated GLARMA series of Lamprinakou's table 3.1, and their streaming fit."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tests.support.static_runs import CARRIED, moments, static_settings, stream, ticks_of

TRADES = 58_000


class Experiment(NamedTuple):
    """The true φ, δ and β, and the thesis's posterior means and sds with 1,000 particles."""

    truth: tuple[float, ...]
    means: tuple[float, ...]
    sds: tuple[float, ...]

    @property
    def covariates(self) -> tuple[str, ...]:
        return CARRIED[: len(self.truth) - 3]


EXPERIMENTS = (
    Experiment((0.65, 0.5, -1.7), (0.641, 0.494, -1.689), (0.012, 0.008, 0.018)),
    Experiment(
        (-0.8, 0.1, 1.0, -2.0, 2.0, -2.0),
        (-0.790, 0.088, 1.023, -2.052, 1.992, -1.994),
        (0.032, 0.009, 0.024, 0.042, 0.019, 0.018),
    ),
)


def draw(experiment: Experiment, trades: int, seed: int) -> dict[str, Any]:
    """Return ticks whose activity follows §3.4. Their directions are coin tosses."""
    generator = np.random.default_rng(seed)
    phi, delta, intercept, *slopes = experiment.truth
    time = np.arange(1, trades + 1) / trades
    regressors = np.array([time, np.cos(2 * np.pi * time), np.sin(2 * np.pi * time)])[: len(slopes)]
    active, carried = [], 0.0
    for offset, uniform in zip(intercept + slopes @ regressors, generator.random(trades), strict=True):
        chance = 1 / (1 + math.exp(-offset - carried))
        active.append(int(uniform < chance))
        carried = phi * carried + delta * (active[-1] - chance) / math.sqrt(chance * (1 - chance))
    return ticks_of(active * generator.choice([-1, 1], trades), list(regressors))


def fit(experiment: Experiment, ticks: dict[str, Any], **sampler: Any) -> tuple[NDArray[np.float64], float]:
    """Return the means and sds of φ, δ and β, and the log evidence."""
    priors = {"phi": {"beta": [0.5, 0.5]}, "delta": {"lognormal": [-1, 2]}}
    activity = {"dynamics": "glarma", "covariates": experiment.covariates, "priors": priors}
    model = {
        "activity": activity,
        "direction": {"covariates": []},
        "prior_sd": 1000**0.5,
        "ess_threshold": 0.8,
    }
    found = stream(static_settings({"ad": model | sampler}, bins=[1]), ticks)["ad"]
    names = (f"activity.{name}" for name in ("phi", "delta", "intercept", *experiment.covariates))
    return moments(found, names), found["log_evidence"]
