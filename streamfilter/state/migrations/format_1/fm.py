"""The state of an FM model."""

from streamfilter.state.layout import State

# Scalars that follow from the settings and the rest of the state.
_DERIVED = {
    "states",
    "timed",
    "counting",
    "max_age",
    "rerun_at",
    "chosen_spacing",
    "jump_probability",
    "reference",
    "min_ess",
}
_HEDGE_SHARES = 10  # their weights came first in one vector, and then the last forecast
_TALLY_SUMS = 4  # the tally's later columns repeated settings, but for one number
_BLOCK_START = (2, 5)


def upgrade(saved: State) -> State:
    """Return it in format 2."""
    cells, tally, hedge = dict(saved["_cells"]), saved["tally"], saved["hedge"]
    cells["reference"] = float(cells["reference"])
    if "mean" in cells:
        cells["laid_on"] = {name: cells.pop(name) for name in ("mean", "covariance")}
    scalars = {name: value for name, value in saved["scalars"].items() if name not in _DERIVED}
    return {name: saved[name] for name in ("density", "weights", "strays", "base")} | {
        "scalars": scalars | {"block_start": float(tally[_BLOCK_START])},
        "tally": tally[:, :_TALLY_SUMS],
        "hedge_weights": hedge[:_HEDGE_SHARES],
        "unhedged": hedge[_HEDGE_SHARES:],
        "cells": cells,
        "history": saved["_history"],
    }
