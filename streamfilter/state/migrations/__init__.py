"""From each earlier format of a symbol's state to the next.

A migration works on plain data and imports nothing of the models, which will have moved on. To change what is
stored, raise `FORMAT_VERSION` and add a step here.
"""

from collections.abc import Callable

from streamfilter.state.layout import State
from streamfilter.state.migrations import format_1

FORMAT_VERSION = 2
_STEPS: dict[int, Callable[[State], State]] = {1: format_1.upgrade}


def migrate(state: State, version: int) -> State:
    """Return a symbol's state of this format in the present one."""
    for earlier in range(version, FORMAT_VERSION):
        state = _STEPS[earlier](state)
    return state
