"""FM against the plain NumPy recursion on the same lattice, and the default model's cost a trade.

Run `python -m benchmarks.fm`. With `STREAMFILTER_SAMPLE_DATA` set it also times the clean files.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from streamfilter import Engine, Settings, load_settings, simulate
from tests.support.oracles.fm import PlainFilter

TRADES, PLAIN_TRADES, WARM_UP = 20_000, 1_000, 1_000
TICK, NODES_PER_TICK, NODES = 0.01, 8, 128
SIGMAS, RHOS = np.linspace(0.002, 0.006, 16), np.linspace(0.1, 0.3, 8)


def _settings(**model: Any) -> Settings:
    return load_settings(models={"fm": {"kind": "fm", **model}}, memory=math.inf, tick_size=TICK)


def _model_microseconds(settings: Settings, ticks: Mapping[str, Any]) -> float:
    """Return the model's CPU time a trade after the first thousand, forecasts and reports included."""
    engine = Engine(settings, timer=time.process_time)
    engine.process({name: column[:WARM_UP] for name, column in ticks.items()})
    result = engine.process({name: column[WARM_UP:] for name, column in ticks.items()})
    return 1e6 * result.model_seconds["fm"] / sum(map(len, result.runs))


def _plain_microseconds(ticks: Mapping[str, Any]) -> float:
    levels = np.rint(ticks["price"][:PLAIN_TRADES] / TICK).astype(int)
    waits = np.diff(ticks["ts"][:PLAIN_TRADES]) / 1e9
    sigma, rho = (axis.ravel() for axis in np.meshgrid(SIGMAS / TICK, RHOS, indexing="ij"))
    plain = PlainFilter(int(levels[0]), NODES_PER_TICK, NODES // NODES_PER_TICK, rho, c=sigma)
    started = time.process_time()
    for level, wait in zip(levels[1:].tolist(), waits.tolist(), strict=True):
        plain.observe(level, wait)
    return 1e6 * (time.process_time() - started) / len(waits)


def main() -> None:
    """Print the timings."""
    lattice = {"sigma": SIGMAS.tolist(), "rho": RHOS.tolist()}
    same = _settings(
        trade_clock=False, fixed={"mu": 0}, lattice=lattice, value_step=1 / NODES_PER_TICK, value_nodes=NODES
    )
    ticks = simulate(same, "fm", TRADES).ticks
    ours = min(_model_microseconds(same, ticks) for _ in range(3))
    plain = min(_plain_microseconds(ticks) for _ in range(3))
    print(f"{len(SIGMAS)} × {len(RHOS)} cells, {NODES} nodes, {NODES_PER_TICK} a tick; CPU µs a trade")
    print(f"  NumPy, (25) and (26) alone {plain:8.1f}")
    print(f"  FM, with its forecast      {ours:8.1f}   {plain / ours:.0f} times as fast")
    if folder := os.environ.get("STREAMFILTER_SAMPLE_DATA"):
        print("The default model, on at most 100,000 trades")
        for path in sorted(Path(folder, "clean").glob("*.csv.gz")):
            frame = pl.read_csv(path, n_rows=100_000)
            columns = {name: frame[name].to_numpy() for name in ("symbol", "ts", "price")}
            cost = _model_microseconds(load_settings(models={"fm": {}}), columns)
            print(f"  {path.name.removesuffix('.csv.gz'):26} {cost:8.1f}")


if __name__ == "__main__":
    main()
