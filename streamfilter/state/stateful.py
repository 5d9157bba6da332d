"""How objects give up their state for a snapshot and take it back."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

State = dict[str, Any]


class Stateful:
    """An object whose results depend only on its settings and on the attributes in `persisted`.

    An attribute may be None, a number, a string, a NumPy array or generator, a list or dict of those,
    or another `Stateful` that the constructor has already built.
    """

    persisted: ClassVar[tuple[str, ...]] = ()

    def save(self) -> State:
        """Return the state. It shares arrays with the object, so encode it before the next trade."""
        return {name: _save(getattr(self, name)) for name in self.persisted}

    def load(self, state: State) -> None:
        """Take over a state saved by an object with the same settings."""
        for name in self.persisted:
            current = getattr(self, name)
            if isinstance(current, Stateful):
                current.load(state[name])
            elif isinstance(current, np.random.Generator):
                _load_generator(current, state[name])
            else:
                setattr(self, name, state[name])


def _save(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.save()
    if isinstance(value, np.random.Generator):
        # The generator's 128-bit integers do not fit a snapshot's.
        state = value.bit_generator.state
        return [
            str(state["state"]["state"]),
            str(state["state"]["inc"]),
            state["has_uint32"],
            state["uinteger"],
        ]
    return value


def _load_generator(generator: np.random.Generator, saved: list[Any]) -> None:
    generator.bit_generator.state = {
        "bit_generator": "PCG64",
        "state": {"state": int(saved[0]), "inc": int(saved[1])},
        "has_uint32": saved[2],
        "uinteger": saved[3],
    }
