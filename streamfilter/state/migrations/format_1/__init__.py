"""From format 1, in which many things were known only by their position, to format 2."""

from streamfilter.state.layout import State
from streamfilter.state.migrations.format_1 import counts, fm, tape

_MODELS = {"counts": counts.upgrade, "fm": fm.upgrade}


def upgrade(state: State) -> State:
    """Return a symbol's state in format 2."""
    for entry in state["panel"]["models"].values() if state["panel"] else ():
        if upgrade_model := _MODELS.get(entry["settings"]["kind"]):
            entry["state"] = upgrade_model(entry["state"])
    return state | {"tape": tape.upgrade(state["tape"])}
