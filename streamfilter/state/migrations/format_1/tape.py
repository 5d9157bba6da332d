"""The state of a tape."""

from streamfilter.state.layout import State


def upgrade(saved: State) -> State:
    """Return it in format 2."""
    return saved
