"""Run one FM model through the engine."""

import math
from typing import NamedTuple

import numpy as np

from streamfilter import Engine, load_settings
from tests.support.oracles.realised import local_volatility

_TRADES = ["ts", "price", "tick_size"]


class Run(NamedTuple):
    columns: dict  # the model's, without its prefix, and the trades' own
    model: object
    engine: Engine

    @property
    def log_predictive(self):
        return np.diff(self.columns["log_evidence"])

    def against_realised(self):
        """Return the highest volatility over the highest realised, trade by trade, and the median ratio.

        The median is against changes over ten trades, which leave out most of the noise.
        """
        published, trades = self.columns["state.volatility.mean"], [self.columns[name] for name in _TRADES]
        highest = published.max() / local_volatility(*trades, lag=1).max()
        return highest, np.median(published / local_volatility(*trades, lag=10))

    @property
    def forecasts(self):
        return np.column_stack(
            [column for name, column in self.columns.items() if name.startswith("forecast")]
        )


def settings_of(table, **more):
    common = {"memory": math.inf, "spike_filter": False, "tick_size": 0.01}
    return load_settings(models={"fm": {"kind": "fm", **table}}, **common | more)


def run(table, ticks, clean=True, **more):
    engine = Engine(settings_of(table, **more))
    result = engine.process(ticks)
    assert not result.faults
    assert not (clean and result.rejects)
    parts = [each.columns(parameters=False) for each in result.runs if each.sheet]
    names = [name for name in parts[0] if name.startswith("fm.")] + _TRADES
    columns = {name.removeprefix("fm."): np.concatenate([part[name] for part in parts]) for name in names}
    return Run(columns, engine._symbols[engine.symbols[0]].models.members["fm"].model, engine)


def ticks_of(levels, waits=1.0, tick_size=0.01):
    times = 10**18 + np.cumsum(np.rint(np.broadcast_to(waits, len(levels)) * 1e9).astype(np.int64))
    prices = np.round(np.asarray(levels) * tick_size, 10)
    return {"symbol": np.full(len(levels), "SIM", dtype=object), "ts": times, "price": prices}


def levels_and_waits(ticks, tick_size=0.01):
    return np.rint(ticks["price"] / tick_size).astype(int), np.diff(ticks["ts"]) / 1e9
