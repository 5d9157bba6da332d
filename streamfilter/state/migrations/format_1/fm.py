"""The state of an FM model."""

import math

import numpy as np
from numpy.typing import NDArray

from streamfilter.state.layout import State

Floats = NDArray[np.float64]

_WINDOW = ("anchor", "origin", "count", "last_level", "spacing")
_PUBLISHING = ("seen", "age", "jumps", "tick_size", "ess", "value", "evidence", "owed", "alpha", "beta")
_LOG2_SPACINGS = (-7, 20)
_RULER_TRADES = 16  # few, so that what the ruler had not measured is soon learned
_HEDGE_SHARES = 10  # their weights came first in one vector, and then the last forecast
_TALLY_SUMS = 4  # the tally's later columns repeated settings, but for one number
_BLOCK_START = (2, 5)


def _ruler(scalars: State) -> State:
    log2_spacing = math.frexp(scalars["spacing"] or 1.0)[1] - 1
    return {
        "trades": min(scalars["seen"], _RULER_TRADES),
        "log2_spacing": min(max(log2_spacing, _LOG2_SPACINGS[0]), _LOG2_SPACINGS[1]),
        "fast_lag": 0.0,
        "slow_lag": 0.0,
        "step": scalars["typical_step"],
        "log_change": 0.3,
    }


def _tally(saved: Floats) -> Floats:
    """Return its sums, with the squares that keep the sds of α and β under the present formula."""
    tally, (trades, open_trades, squared_trades) = saved[:, :_TALLY_SUMS].copy(), saved[-1, :3]
    if trades:
        blocks, movable = trades**2 / (squared_trades + open_trades**2), 1 - saved[:-1, _TALLY_SUMS].sum()
        count, in_block, squares, products = tally[:-1].T
        frequency = count / trades
        spread = squares - 2 * frequency * products + frequency**2 * squared_trades
        spread += (in_block - frequency * open_trades) ** 2
        wanted = np.maximum(spread, count * (1 - frequency))
        wanted += (trades * movable) ** 2 * (blocks**-3 - blocks**-6) / 12
        squares += wanted * max(blocks - 2, 1.0) / blocks - spread
    return tally


def upgrade(saved: State) -> State:
    """Return it in format 2. The model starts its corrector from the saved posterior."""
    cells, scalars, tally, hedge = dict(saved["_cells"]), saved["scalars"], saved["tally"], saved["hedge"]
    cells["reference"] = float(cells["reference"])
    if moving := "mean" in cells:
        gaussian = {name: cells.pop(name) for name in ("mean", "covariance")}
        axes = len(gaussian["mean"])
        cells["laid_on"] = {
            "bends": np.zeros(axes),
            "knees": np.zeros(axes),
            "radii": np.ones(axes),
            "gaussian": gaussian,
        }
        cells["turn"] = np.eye(axes)
    added = {"block_start": float(tally[_BLOCK_START]), "recent_trades": 1.0, "recent_seconds": 1.0}
    window = {name: scalars[name] for name in _WINDOW}
    return {
        "scalars": {name: scalars[name] for name in _PUBLISHING} | added,
        "filter": {"window": window, "density": saved["density"], "weights": saved["weights"]},
        "ruler": _ruler(scalars),
        "base": saved["base"],
        "tally": _tally(tally),
        "last_second": np.zeros((2, 3)),
        "hedge_weights": hedge[:_HEDGE_SHARES],
        "unhedged": hedge[_HEDGE_SHARES:],
        "recent_outcomes": np.zeros((2, len(hedge) - _HEDGE_SHARES)),
        "cells": cells,
    } | ({"corrector": None} if moving else {})
