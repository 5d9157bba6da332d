"""Are FM's numbers right on real trades?

    python -m studies.fm_accuracy [seeds] [static] [long] [moving]

The trades are read from the folder in STREAMFILTER_SAMPLE_DATA.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from streamfilter import load_settings
from streamfilter.calibration import FitOptions, fit
from studies.accuracy import SPREAD_COLUMNS, TRADES, across_seeds, trades_of
from tests.support.fm_runs import run, settings_of
from tests.support.oracles.fm_grid import GridPosterior, grid_posterior
from tests.support.samples import CLEAN_SETS
from tests.support.tables import print_section

AS_BY_DEFAULT = {"tick_size": None, "spike_filter": True, "parameters_every": TRADES}
GRID_STEP = 1.1  # in sds. A Gaussian's sum over such a grid is its integral to six digits.
OPENING = 1000  # trades
USUAL, DOUBLED = {"fm": {}}, {"fm": {"cells": 128}}
MOVING = {"volatility_states": 5, "fixed": {"mu": 0.0}}


def _gaps(log_evidence: float, parameters: Any, grid: GridPosterior) -> list[str]:
    worst = max(abs(parameters[name].mean - each.mean) / each.sd for name, each in grid.parameters.items())
    return [f"{log_evidence - grid.log_evidence:+.2f}", f"{worst:.2f}"]


def against_grid(name: str, label: str, table: dict[str, Any]) -> list[str]:
    trades = trades_of(name)
    ours = run(table, trades, clean=False, **AS_BY_DEFAULT)
    (batch,) = fit(settings_of(table, **AS_BY_DEFAULT), "fm", trades, FitOptions(jobs=1)).symbols.values()
    grid = grid_posterior(ours.model, GRID_STEP)
    return [
        *(name, label, f"{grid.points:,}", f"{ours.columns['log_evidence_error'][-1]:.2f}"),
        *_gaps(ours.columns["log_evidence"][-1], ours.model.parameters(), grid),
        *_gaps(batch.log_evidence or math.nan, batch.parameters, grid),
    ]


def static_rows() -> Iterator[list[str]]:
    for name in CLEAN_SETS:
        yield against_grid(name, "fm", {})
    for name in ("ibm-1990", "ibm-1999"):
        for label, table in msgspec.to_builtins(load_settings(preset="scott-zeng").models).items():
            yield against_grid(name, label, table)


def moving_row(name: str) -> list[str]:
    ours = run(MOVING, trades_of(name), clean=False, **AS_BY_DEFAULT | {"memory": load_settings().memory})
    volatility = ours.columns["state.volatility.mean"]
    median = np.median(volatility)
    peaks = (each.max() / median for each in (volatility, volatility[OPENING:]))
    numbers = (median, *peaks, *ours.against_realised())
    errors = (ours.columns["log_evidence_error"][-1], ours.model.health().drift)
    return [name, *(f"{each:.3g}" for each in numbers), *(f"{each:.2f}" for each in errors)]


def main(parts: list[str]) -> None:
    if "seeds" in parts:
        rows = (row for name in CLEAN_SETS for row in across_seeds(name, TRADES, USUAL, DOUBLED))
        print_section("FM's log evidence over seeds and cells", SPREAD_COLUMNS, rows)
    if "static" in parts:
        columns = ["Trades", "Model", "Grid points", "Stated error"]
        columns += ["Stream less grid", "Its worst mean, sds", "Fit less grid", "Its worst mean, sds"]
        print_section("An infinite memory and the batch fit against a grid", columns, static_rows())
    if "long" in parts:
        print_section("500,000 trades", SPREAD_COLUMNS, across_seeds("es-2013", 500_000, USUAL, DOUBLED))
    if "moving" in parts:
        columns = [
            "Trades",
            "Median",
            "Highest / median",
            f"After {OPENING:,} trades",
            "Highest / highest realised",
            "Median ratio to realised",
            "Stated error",
            "Drift",
        ]
        print_section("The volatility with five states", columns, map(moving_row, CLEAN_SETS))


if __name__ == "__main__":
    main(sys.argv[1:] or ["seeds", "static", "long", "moving"])
