"""The default blend's forecasts beside Markov counts, River and LightGBM, all from the past alone.

The peers get every input of the `ads` and `counts` models. The figure is the mean log loss of the 7-way
outcome after the first 2,000 trades, on at most 100,000.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import lightgbm
import numpy as np
from river import linear_model, optim, preprocessing

from benchmarks.common import sample_ticks
from replay.report.forecast_skill import ForecastSkill
from streamfilter import Engine, load_settings
from streamfilter.engine.symbol import make_tape
from streamfilter.models.counts.contexts import COVARIATES
from streamfilter.models.factors.rich import RICH
from streamfilter.numerics.compile import Floats, Integers
from streamfilter.tape.covariates import Design
from streamfilter.ticks import TickBatch
from tests.support.tables import print_table

BURN_IN, MOST, OUTCOMES, GROWTH = 2000, 100_000, 7, 1.3
CLEAN = ("ibm-1990", "ibm-1999", "ba-2008", "es-2013", "amzn-2012", "btc-2020")
# Other instruments. The blend's rule and two of the count tables were chosen with these in view.
OTHERS: dict[str, tuple[str, dict[str, Any]]] = {
    **{
        f"{symbol}, 2014": ("sampleMultiTradeData.csv", {"symbols": symbol})
        for symbol in ("AAA", "BBB", "ETF")
    },
    "XXX, 2018": ("sampleTDataRaw.csv", {}),
    "BTC spot, 2026": ("BTCUSDT-aggTrades-2026-01-01.csv", {}),
}


def examples(ticks: TickBatch) -> tuple[Floats, Integers, Integers]:
    """Return the inputs known after each trade, the outcome that followed, and that outcome's seq."""
    design = Design(sorted({*COVARIATES, *RICH["activity"], *RICH["direction"]}))
    inputs, outcomes, seqs = [], [], []
    for trades in make_tape(load_settings()).read(ticks.marks, ticks.values).runs:
        known = np.column_stack(
            [design.upcoming(trades)[:, 0], trades.level % 8, trades.level % 10, trades.level]
        )
        known = np.column_stack([(trades.price / trades.tick_size - trades.level).round(3), known])
        scored = np.flatnonzero(~trades.opens_session[1:])
        inputs.append(known[scored])
        outcomes.append(trades.outcome[scored + 1] + OUTCOMES // 2)
        seqs.append(trades.first_seq + scored + 1)
    return np.concatenate(inputs), np.concatenate(outcomes), np.concatenate(seqs)


def boosted_trees(inputs: Floats, outcomes: Integers) -> Floats:
    """Refit whenever the data has grown by 30%, with as many trees as suit its most recent fifth."""
    options = {"objective": "multiclass", "num_class": OUTCOMES, "learning_rate": 0.07, "num_leaves": 15}
    options |= {"min_data_in_leaf": 50, "lambda_l2": 10, "feature_fraction": 0.5, "max_bin": 63}
    options |= {"num_threads": 1, "verbose": -1, "seed": 1}
    forecasts, start = np.full((len(outcomes), OUTCOMES), 1 / OUTCOMES), BURN_IN // 2
    while start < len(outcomes):
        split, stop = start * 4 // 5, int(start * GROWTH)
        early, late = (
            lightgbm.Dataset(inputs[rows], outcomes[rows]) for rows in (slice(split), slice(split, start))
        )
        trial = lightgbm.train(
            options, early, 400, [late], callbacks=[lightgbm.early_stopping(10, verbose=False)]
        )
        model = lightgbm.train(
            options, lightgbm.Dataset(inputs[:start], outcomes[:start]), trial.best_iteration
        )
        # An outcome not yet seen must not cost it without bound.
        forecasts[start:stop] = (start * model.predict(inputs[start:stop]) + 0.5) / (start + OUTCOMES / 2)
        start = stop
    return forecasts


def online_softmax(inputs: Floats, outcomes: Integers) -> Floats:
    """River's softmax regression on standardised inputs, with outliers clipped and an intercept added."""
    scaler, regression = preprocessing.StandardScaler(), linear_model.SoftmaxRegression(optim.AdaGrad(0.05))
    forecasts = np.empty((len(outcomes), OUTCOMES))
    varying = inputs[:, :-1][:, inputs[:, :-1].any(axis=0)]
    for index, (row, outcome) in enumerate(zip(varying.tolist(), outcomes.tolist(), strict=True)):
        features = dict(enumerate(row))
        scaler.learn_one(features)
        scaled = {key: max(-5, min(5, value)) for key, value in scaler.transform_one(features).items()} | {
            -1: 3.0
        }
        chances = regression.predict_proba_one(scaled)
        forecasts[index] = [
            (index * chances.get(each, 0) + 0.5) / (index + OUTCOMES / 2) for each in range(OUTCOMES)
        ]
        regression.learn_one(scaled, outcome)
    return forecasts


def calibration_error(forecasts: Floats, outcomes: Integers) -> float:
    """Return the share of probability that is misplaced, with all stated chances sorted into 20 bins."""
    bins = np.minimum(forecasts * 20, 19).astype(int).ravel()
    gaps = np.bincount(bins, (np.eye(OUTCOMES)[outcomes] - forecasts).ravel())
    return float(np.abs(gaps).sum() / len(outcomes) / 2)


def measure(ticks: TickBatch) -> dict[str, float]:
    """Return each forecaster's loss on one symbol."""
    inputs, outcomes, seqs = examples(ticks)
    run = Engine().process(ticks).runs[-1]
    sheet, scored = run.sheet, seqs >= BURN_IN
    rows = seqs[scored] - run.first_seq
    ours = -(sheet.log_score[rows] - sheet.log_score[rows - 1]).mean(axis=0)
    gains = ForecastSkill(len(ours), OUTCOMES).gains(sheet)[:, 0]
    peers = {"River": online_softmax(inputs, outcomes), "LightGBM": boosted_trees(inputs, outcomes)}
    return {
        "Markov": ours[0] + (gains[rows] - gains[rows - 1]).mean(),
        **{name: -np.log(each[scored, outcomes[scored]]).mean() for name, each in peers.items()},
        "blend": ours[0],
        **{track.name: loss for track, loss in zip(run.tracks, ours[1:], strict=True)},
        "over best member": ours[0] / ours[1:].min() - 1,
        "miscalibration": calibration_error(sheet.forecast[rows - 1, 0], outcomes[scored]),
    }


def table(sets: dict[str, tuple[str, dict[str, Any]]]) -> Iterator[list[str]]:
    """Yield a row for each set, then the blend's mean gain over each forecaster."""
    results = []
    for name, (path, flags) in sets.items():
        results.append(list(measure(sample_ticks(path, limit=MOST, **flags)).values()))
        *losses, excess, miscalibration = results[-1]
        yield [name, *(f"{loss:.4f}" for loss in losses), f"{excess:+.2%}", f"{miscalibration:.1%}"]
    losses = np.array(results)[:, :-2]
    yield [
        "Blend against it",
        *(f"{each:+.1%}" for each in (losses[:, [3]] / losses - 1).mean(axis=0)),
        "",
        "",
    ]


if __name__ == "__main__":
    header = [
        "Set",
        "Markov",
        "River",
        "LightGBM",
        "Blend",
        *load_settings().models,
        "Over best member",
        "Miscalibration",
    ]
    print_table(header, table({name: (f"clean/{name}.csv.gz", {}) for name in CLEAN}))
    print_table(header, table({name: (f"raw/{path}", flags) for name, (path, flags) in OTHERS.items()}))
