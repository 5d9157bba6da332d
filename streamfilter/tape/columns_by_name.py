"""A field of state to which columns can be added without a new snapshot format."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from streamfilter.errors import MisfitSnapshotError
from streamfilter.state.layout import TEXT, Array, Axis, Field, Lengths, State, Unchecked, read_fields


class ColumnsByName(Field):
    """An array whose last axis is stored with its names. `axes` are the others. It is filled in place.

    A column that the snapshot lacks starts from zero. One that only the snapshot has is refused.
    """

    def __init__(self, array: NDArray[Any], names: Sequence[str], /, **axes: Axis) -> None:
        self._array, self._names, self._axes = array, list(names), axes

    def value_in(self, owner: object, name: str) -> Any:
        return self._array

    def save(self, value: Any) -> State:
        return {"names": self._names, "values": value}

    def read(self, saved: Any, lengths: Lengths) -> tuple[list[int], Any]:
        names = read_fields({"names": Unchecked(), "values": Unchecked()}, saved, lengths)["names"]
        if not isinstance(names, list):
            raise MisfitSnapshotError("has no list of names")
        for name in names:
            if TEXT.read(name, lengths) not in self._names:
                raise MisfitSnapshotError("is not a series of this release").within(name)
        if len(set(names)) < len(names):
            raise MisfitSnapshotError("names a column twice")
        with MisfitSnapshotError.at("values"):
            values = Array(self._array.dtype, **self._axes, column=names).read(saved["values"], lengths)
        return [self._names.index(name) for name in names], values

    def take(self, owner: object, name: str, value: tuple[list[int], Any]) -> None:
        columns, values = value
        self._array[...] = 0
        self._array[..., columns] = values

    def describe(self) -> str:
        return f"{Array(self._array.dtype, **self._axes).describe()} for each name"
