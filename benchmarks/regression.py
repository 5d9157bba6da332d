"""The yardstick of speed: IBIS on a logistic regression of 3 coefficients, by `particles` and by us."""

from __future__ import annotations

import tomllib
from typing import Any

import numpy as np

from benchmarks.common import run_particles
from streamfilter import load_settings, simulate
from streamfilter.engine.symbol import make_tape
from streamfilter.inference.likelihood import LEADING, RESPONSE
from streamfilter.ticks import TickBatch

TRADES = 100_000
SETTINGS = """
bins = [1]
memory = inf
tick_size = 0.01
[models.logit]
kind = "ad"
activity = {particles = 1000, covariates = ["log_duration[1]", "relative_size[1]"]}
direction = {particles = 16, covariates = []}
"""


def regression_ticks() -> dict[str, Any]:
    """Return trades whose activity follows the regression."""
    settings = load_settings(**tomllib.loads(SETTINGS))
    return simulate(settings, "logit", TRADES, parameters={"activity.relative_size[1]": 0.3}).ticks


def peer_seconds(ticks: dict[str, Any], steps: int) -> float:
    """Return the peer's CPU time for one observation, with this many Metropolis steps to a move."""
    settings = load_settings(**tomllib.loads(SETTINGS))
    batch, plan = TickBatch.from_columns(ticks), settings.models["logit"].plans((1,))[0]
    rows = plan.rows(plan.design(), make_tape(settings).read(batch.marks, batch.values).runs[0])[1:]
    signed = np.column_stack([np.ones(len(rows)), rows[:, LEADING:]]) * (2 * rows[:, [RESPONSE]] - 1)
    return float(run_particles("ibis", rows=signed, steps=steps)["seconds"] / TRADES)
