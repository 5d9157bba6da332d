"""How objects give up their state for a snapshot and take it back."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from streamfilter.errors import MisfitSnapshotError
from streamfilter.state.layout import (
    Field,
    Layout,
    Lengths,
    RandomStream,
    State,
    Unchecked,
    describe,
    read_fields,
)

__all__ = ["Part", "State", "Stateful"]


class Stateful:
    """An object whose results depend only on its settings and on the state that its `layout` declares."""

    # The short form, which checks no shapes: attributes that are None, numbers, strings, NumPy arrays or
    # generators, lists or dicts of those, or other `Stateful`s that the constructor has built.
    persisted: ClassVar[tuple[str, ...]] = ()

    def layout(self) -> Layout:
        """Return the name, type and shape of everything that a snapshot keeps."""
        return {name: _undeclared(getattr(self, name)) for name in self.persisted}

    def save(self) -> State:
        """Return the state. It shares arrays with the object, so encode it before the next trade."""
        return {name: field.save(field.value_in(self, name)) for name, field in self.layout().items()}

    def load(self, state: State) -> None:
        """Take over a state saved by an object with the same settings.

        A state that does not fit raises `MisfitSnapshotError`, after which the object is of no use. Override
        this to check what a layout cannot say, such as that a count is within an array.
        """
        layout = self.layout()
        if type(self).layout is Stateful.layout and isinstance(state, dict):
            # Without a declaration, a subclass may have added entries of its own.
            state = {name: state[name] for name in layout if name in state}
        for name, value in read_fields(layout, state, {}).items():
            try:
                layout[name].take(self, name, value)
            except MisfitSnapshotError as error:
                raise error.within(name) from None


class Part(Field):
    """Another `Stateful`, which the constructor has built. It need not be an attribute."""

    def __init__(self, part: Stateful) -> None:
        self._part = part

    def value_in(self, owner: object, name: str) -> Stateful:
        return self._part

    def save(self, value: Stateful) -> State:
        return value.save()

    def read(self, saved: Any, lengths: Lengths) -> Any:
        return saved

    def take(self, owner: object, name: str, value: State) -> None:
        self._part.load(value)

    def describe(self) -> dict[str, Any]:
        return describe(self._part.layout())


def _undeclared(value: object) -> Field:
    if isinstance(value, Stateful):
        return Part(value)
    return RandomStream() if isinstance(value, np.random.Generator) else Unchecked()
