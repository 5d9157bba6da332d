"""From format 1, in which many things were known only by their position, to format 2."""

from streamfilter.state.layout import State
from streamfilter.state.migrations.format_1 import fm, tape


def upgrade(state: State) -> State:
    """Return a symbol's state in format 2."""
    for entry in state["panel"]["models"].values() if state["panel"] else ():
        if entry["settings"]["kind"] == "fm":
            entry["state"] = fm.upgrade(entry["state"])
    return state | {"tape": tape.upgrade(state["tape"])}
