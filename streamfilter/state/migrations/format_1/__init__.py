"""From format 1, in which many things were known only by their position, to format 2."""

import numpy as np

from streamfilter.state.layout import State
from streamfilter.state.migrations.format_1 import counts, fm, ibis, osv, scoreboard, tape

_MODELS = {
    "counts": counts.upgrade,
    "fm": fm.upgrade,
    **dict.fromkeys(("ad", "binomial", "aop", "op"), ibis.upgrade_within),
}


def upgrade(state: State) -> State:
    """Return a symbol's state in format 2."""
    upgraded = tape.upgrade(state["tape"])
    models = None if state["panel"] is None else _model_set(state["panel"], upgraded)
    return {"symbol": state["symbol"], "tape": upgraded, "models": models}


def _model_set(panel: State, upgraded_tape: State) -> State:
    return {
        "bins": np.array(panel["bins"], dtype=np.int64),
        # The defaults of the release that wrote format 1 are known, so none need be stored.
        "members": {
            name: entry
            | {
                "defaults": {},
                "freeze": None,
                "state": None if entry["faulty"] else _model(entry, len(panel["bins"])),
            }
            for name, entry in panel["models"].items()
        },
        "scoreboard": scoreboard.upgrade(panel, upgraded_tape),
        "bar_scores": {},
    }


def _model(entry: State, bins: int) -> State:
    if entry["settings"]["kind"] in ("osv", "osvt"):
        return osv.upgrade(entry["state"], entry["settings"], bins)
    upgrade_model = _MODELS.get(entry["settings"]["kind"], dict)  # a user's model is stored as it was
    return upgrade_model(entry["state"])
