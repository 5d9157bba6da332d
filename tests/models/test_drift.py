"""The default models on simulated trades whose parameters drift by over 20 sds, against a batch fit."""

import math

import numpy as np
import pytest

from streamfilter import Engine, load_settings, simulate
from streamfilter.calibration import FitOptions, fit

STRETCHES, LENGTH = 8, 1500
SIGN = {"covariates": ["sign[1]"]}
# Each model's table, and where some of its parameters begin and end.
DRIFTS = {
    "op": ({"direction": SIGN}, {"intercept": (-2.0, 1.5), "cut2": (1.5, 0.3)}),
    "aop": ({"direction": SIGN}, {"intercept": (-2.0, 1.0), "cut2": (1.5, 0.3)}),
    "osv": ({}, {"mean.change[1]": (-1.2, 0.5), "volatility.log_size[0]": (-0.2, 0.5)}),
    "ad": (
        {"activity": {"covariates": ["active[1]"]}, "direction": SIGN, "size": {"covariates": []}},
        {"activity.intercept": (-3.5, 2.5)},
    ),
}


def drifting_ticks(settings, model):
    stretches = []
    for index, share in enumerate(np.linspace(0, 1, STRETCHES)):
        values = {name: first + share * (last - first) for name, (first, last) in DRIFTS[model][1].items()}
        start = {"price": stretches[-1]["price"][-1], "start": stretches[-1]["ts"][-1]} if stretches else {}
        stretches.append(simulate(settings, model, LENGTH, parameters=values, seed=index, **start).ticks)
    return {name: np.concatenate([each[name] for each in stretches]) for name in stretches[0]}


@pytest.mark.parametrize("model", DRIFTS)
def test_the_stream_is_the_static_posterior(model):
    table = DRIFTS[model][0] | {"window": 1024}
    settings = load_settings(models={model: table}, memory=math.inf, tick_size=0.01)
    ticks, engine = drifting_ticks(settings, model), Engine(settings)
    estimates = engine.process(ticks).estimates()
    early, last = (
        estimates[LENGTH].models[model].parameters,
        engine.summary()["symbols"]["SIM"]["models"][model],
    )
    batch = fit(settings, model, ticks, FitOptions(chains=2, iterations=400, jobs=1))
    found = batch.parameters
    assert max(abs(early[name].mean - each.mean) / each.sd for name, each in found.items()) > 20
    assert last["log_evidence"] == pytest.approx(batch.log_evidence, abs=3)
    assert (
        max(abs(last["parameters"][name]["mean"] - each.mean) / each.sd for name, each in found.items()) < 1
    )
    assert not last["health"]["approximate"]
