"""Are the numbers of the models that learn by IBIS right on real trades?

    python -m studies.accuracy [seeds] [static] [long]

The trades are read from the folder in STREAMFILTER_SAMPLE_DATA. `studies.fm_accuracy` does the same for FM.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
import numpy as np
import polars as pl

from streamfilter import Engine, Settings, load_settings
from streamfilter.calibration import FitOptions, fit
from tests.support.samples import CLEAN_SETS, sample_path
from tests.support.static_runs import moments
from tests.support.tables import print_section

TRADES, SEEDS = 25_000, (1, 2, 3, 4)
# The sd of five runs is under a third of the true one once in fifty times, so more runs follow.
MORE_SEEDS = tuple(range(5, 17))
MODELS: dict[str, dict[str, Any]] = {"ads": {"kind": "ad"}, "aop": {}, "op": {}, "osv": {}}
_TWICE = {"particles": 256, "direction": {"particles": 256}}
DOUBLED = {"ads": {"kind": "ad", "particles": 256}, "aop": _TWICE, "op": _TWICE, "osv": {"particles": 512}}
PRESETS = ("mueller-czado-aop", "mueller-czado-osv")
SPREAD_COLUMNS = (
    "Trades",
    "Model",
    "Runs",
    "Range",
    "Sd",
    "Stated error",
    "Sd / stated",
    "Means, sds",
    "Drift",
)


def trades_of(name: str, count: int = TRADES) -> pl.DataFrame:
    return pl.read_csv(sample_path(f"clean/{name}.csv.gz"))[:count]


def streamed(settings: Settings, trades: pl.DataFrame) -> dict[str, Any]:
    """Return each model's summary after the last trade."""
    engine = Engine(settings)
    for batch in trades.iter_slices(TRADES):
        if faults := engine.process(batch).faults:
            raise RuntimeError(faults[0])
    (symbol,) = engine.summary()["symbols"].values()
    models: dict[str, Any] = symbol["models"]
    return models


def spread_of(runs: list[Any]) -> list[str]:
    """Return the numbers in SPREAD_COLUMNS for one model's summaries."""
    evidences = np.array([each["log_evidence"] for each in runs])
    stated = math.sqrt(np.mean([each["log_evidence_error"] ** 2 for each in runs]))
    means, sds = np.stack([moments(each, runs[0]["parameters"]) for each in runs], axis=1)
    spread, widest = evidences.std(ddof=1), (np.ptp(means, axis=0) / np.median(sds, axis=0)).max()
    drift = max(each["health"]["drift"] for each in runs)
    return [f"{each:.2f}" for each in (np.ptp(evidences), spread, stated, spread / stated, widest, drift)]


def across_seeds(
    name: str, count: int, usual: Mapping[str, Any], doubled: Mapping[str, Any]
) -> Iterator[list[str]]:
    """Four seeds and the first again with the doubled settings; then, for the short runs, more seeds."""
    trades, seeds = trades_of(name, count), SEEDS + MORE_SEEDS * (count == TRADES)
    variants = [(doubled, seeds[0]), *((usual, seed) for seed in seeds)]
    runs = [
        streamed(load_settings(models=own, seed=seed, parameters_every=count), trades)
        for own, seed in variants
    ]
    for model in usual:
        for size in sorted({1 + len(SEEDS), len(runs)}):
            yield [name, model, str(size), *spread_of([run[model] for run in runs[:size]])]


def against_fit(name: str, tables: Mapping[str, Any], label: str = "") -> Iterator[list[str]]:
    settings, trades = load_settings(models=tables, memory=math.inf, parameters_every=TRADES), trades_of(name)
    for model, stream in streamed(settings, trades).items():
        (batch,) = fit(settings, model, trades, FitOptions(jobs=1)).symbols.values()
        gap = stream["log_evidence"] - (batch.log_evidence or math.nan)
        worst = max(
            abs(stream["parameters"][key]["mean"] - each.mean) / each.sd
            for key, each in batch.parameters.items()
        )
        yield [name, label + model, f"{gap:+.2f}", f"{stream['log_evidence_error']:.2f}", f"{worst:.2f}"]


def preset_tables(preset: str, has_sizes: bool) -> dict[str, Any]:
    """Return a preset's models. Where the trades have no sizes, they go without that covariate."""
    tables: dict[str, Any] = msgspec.to_builtins(load_settings(preset=preset).models)
    for table in () if has_sizes else tables.values():
        for key in table.keys() & {"covariates", "volatility_covariates", "priors"}:
            kept = [each for each in table[key] if "log_size" not in each]
            table[key] = {each: table[key][each] for each in kept} if key == "priors" else kept
    return tables


def static_rows() -> Iterator[list[str]]:
    for name in CLEAN_SETS:
        yield from against_fit(name, MODELS)
    for name in ("ibm-1990", "ibm-1999"):
        for preset in PRESETS:
            yield from against_fit(name, preset_tables(preset, "size" in trades_of(name)), "the paper's ")


def main(parts: list[str]) -> None:
    if "seeds" in parts:
        rows = (row for name in CLEAN_SETS for row in across_seeds(name, TRADES, MODELS, DOUBLED))
        print_section("The log evidence over seeds and particles", SPREAD_COLUMNS, rows)
    if "static" in parts:
        columns = ["Trades", "Model", "Stream less fit", "Stated error", "Worst mean, sds"]
        print_section("An infinite memory against the batch fit", columns, static_rows())
    if "long" in parts:
        print_section("500,000 trades", SPREAD_COLUMNS, across_seeds("es-2013", 500_000, MODELS, DOUBLED))


if __name__ == "__main__":
    main(sys.argv[1:] or ["seeds", "static", "long"])
