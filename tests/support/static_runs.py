"""Ticks made from outcomes, and runs of the engine that forget nothing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamfilter import Engine, Settings, load_settings

TICK_SIZE = 0.01
# Book sizes can carry any regressors: the log of one at lag 1 is a number of our choosing.
_CARRIERS = ("bid_size", "ask_size", "bid2_size", "ask2_size")
CARRIED = tuple(f"log_{field}[1]" for field in _CARRIERS)


def static_settings(models: Mapping[str, Any], **others: Any) -> Settings:
    """Return settings under which nothing is forgotten and no trade is screened out."""
    return load_settings(models=models, memory=math.inf, spike_filter=False, tick_size=TICK_SIZE, **others)


def ticks_of(outcomes: ArrayLike, regressors: Sequence[NDArray[np.float64]] = ()) -> dict[str, Any]:
    """Return an opening trade, then one for each outcome, whose regressors the `CARRIED` covariates read."""
    levels = 100_000 + np.append(0, np.cumsum(outcomes))
    times = (1_700_000_000 + np.arange(len(levels))) * 10**9
    carried = {field: np.exp(np.append(each, 0)) for field, each in zip(_CARRIERS, regressors, strict=False)}
    return {"symbol": "SIM", "ts": times, "price": (levels * TICK_SIZE).round(2), **carried}


def stream(settings: Settings, ticks: Mapping[str, Any]) -> dict[str, Any]:
    """Return each model's summary after the last trade. Any reject or fault would void a study."""
    engine = Engine(settings)
    result = engine.process(ticks)
    if result.rejects or result.faults:
        raise RuntimeError((result.faults or result.rejects)[0])
    models: dict[str, Any] = engine.summary()["symbols"]["SIM"]["models"]
    return models


def moments(model: Mapping[str, Any], names: Iterable[str]) -> NDArray[np.float64]:
    """Return the posterior means, then the sds, of these parameters."""
    return np.array([[model["parameters"][name][key] for key in ("mean", "sd")] for name in names]).T
