"""Declarations of state: each field's name, type and shape.

A part's layout is a dict of fields. The same declaration saves the part, checks a saved state before any of
it is used, and describes the format, so that a test notices when that changes.

    {"counts": Array(np.float64, outcome=7), "rows": Array(np.float32, row=UpTo(8192), column=("y", "x"))}

Kernels do not check their indices. So declare the range of every integer that one of them indexes with.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streamfilter.errors import MisfitSnapshotError

State = dict[str, Any]
# The length that each axis of varying length has been found to have. Within a part, they must agree.
Lengths = dict[str, int]


class Field(ABC):
    """How one attribute is stored."""

    def save(self, value: Any) -> Any:
        """Return what a snapshot holds for the attribute."""
        return value

    @abstractmethod
    def read(self, saved: Any, lengths: Lengths) -> Any:
        """Return the saved value, or raise `MisfitSnapshotError`."""

    def take(self, owner: object, name: str, value: Any) -> None:
        """Give the owner a value that `read` has returned."""
        setattr(owner, name, value)

    def value_in(self, owner: object, name: str) -> Any:
        """Return the live value."""
        return getattr(owner, name)

    @abstractmethod
    def describe(self) -> Any:
        """Return the declaration as text, or as a dict of descriptions."""


Layout = Mapping[str, Field]


def read_fields(layout: Layout, saved: Any, lengths: Lengths) -> State:
    """Return a saved dict that has exactly these fields, or raise `MisfitSnapshotError`."""
    if not isinstance(saved, dict):
        raise MisfitSnapshotError(f"is {_kind(saved)}, not a table")
    if layout.keys() != saved.keys():
        name = min(layout.keys() ^ saved.keys(), key=str)
        raise MisfitSnapshotError("is missing" if name in layout else "is not declared").within(name)
    values = {}
    for name, field in layout.items():
        try:
            values[name] = field.read(saved[name], lengths)
        except MisfitSnapshotError as error:
            raise error.within(name) from None
    return values


def describe(layout: Layout) -> dict[str, Any]:
    """Return a whole declaration as plain JSON values."""
    return {name: field.describe() for name, field in layout.items()}


def _kind(value: Any) -> str:
    return f"{value.dtype}{list(value.shape)}" if isinstance(value, np.ndarray) else type(value).__name__


class Scalar(Field):
    """A `bool`, `int`, `float`, `str` or `dict`. A number may have a range, which includes its ends."""

    def __init__(self, kind: type, least: float = -math.inf, most: float = math.inf) -> None:
        self._kind, self._least, self._most = kind, least, most
        self._ranged = (least, most) != (-math.inf, math.inf)

    def save(self, value: Any) -> Any:
        return self._kind(value)

    def read(self, saved: Any, lengths: Lengths) -> Any:
        if type(saved) is not self._kind:
            raise MisfitSnapshotError(f"is {_kind(saved)}, not {self._kind.__name__}")
        if self._ranged and not self._least <= saved <= self._most:  # type: ignore[operator]
            raise MisfitSnapshotError(f"is {saved}, not {self.describe()}")
        if self._kind is int and abs(saved) >= 2**63:  # type: ignore[arg-type]
            raise MisfitSnapshotError(f"is {saved}, beyond 64 bits")
        return saved

    def describe(self) -> str:
        return self._kind.__name__ + (f" from {self._least} to {self._most}" if self._ranged else "")


FLAG, TEXT, REAL, INTEGER, COUNT = Scalar(bool), Scalar(str), Scalar(float), Scalar(int), Scalar(int, 0)
TABLE = Scalar(dict)  # whose entries are checked by whoever takes them


class UpTo(NamedTuple):
    """An axis whose length varies. All of a part's axes of one name have the same length."""

    most: float = math.inf


# A length, a bound on it, or a name for each place.
Axis = int | UpTo | Sequence[str]


class Array(Field):
    """A NumPy array, with its axes by name and in order."""

    def __init__(self, dtype: DTypeLike, /, **axes: Axis) -> None:
        self._dtype, self._axes = np.dtype(dtype), axes

    def read(self, saved: Any, lengths: Lengths) -> Any:
        fits = isinstance(saved, np.ndarray) and (saved.dtype, saved.ndim) == (self._dtype, len(self._axes))
        for (name, axis), length in zip(self._axes.items(), saved.shape if fits else (), strict=False):
            if isinstance(axis, UpTo):
                fits &= length <= axis.most and lengths.setdefault(name, length) == length
            else:
                fits &= length == (axis if isinstance(axis, int) else len(axis))
        if not fits:
            raise MisfitSnapshotError(f"is {_kind(saved)}, not {self._text(labels=False)}")
        return saved

    def describe(self) -> str:
        return self._text(labels=True)

    def _text(self, labels: bool) -> str:
        def text(axis: Axis) -> object:
            if isinstance(axis, UpTo):
                return "any" if math.isinf(axis.most) else f"up to {axis.most}"
            return axis if isinstance(axis, int) else f"({' '.join(axis)})" if labels else len(axis)

        return f"{self._dtype}[{', '.join(f'{name}: {text(axis)}' for name, axis in self._axes.items())}]"


class Buffer(Array):
    """An array of fixed shape that kernels work in. Loading fills it in place.

    So it keeps its alignment, need not be an attribute, and may be a view of a block that many symbols share.
    """

    def __init__(self, array: NDArray[Any], /, **axes: Axis) -> None:
        super().__init__(array.dtype, **axes)
        self._array = self.read(array, {})

    def value_in(self, owner: object, name: str) -> Any:
        return self._array

    def take(self, owner: object, name: str, value: Any) -> None:
        self._array[...] = value


class Record(Field):
    """One NumPy record, in an array of length 1, whose numbers kernels reach by name. It is filled in place.

    `ranges` gives the least and the most of any of them.
    """

    def __init__(self, array: NDArray[Any], /, **ranges: tuple[float, float]) -> None:
        self._array, self._fields = array, _record_fields(array.dtype, *ranges.items())

    def value_in(self, owner: object, name: str) -> Any:
        return self._array

    def save(self, value: Any) -> State:
        return dict(zip(self._fields, value[0].item(), strict=True))

    def read(self, saved: Any, lengths: Lengths) -> State:
        return read_fields(self._fields, saved, lengths)

    def take(self, owner: object, name: str, value: State) -> None:
        self._array[0] = tuple(value.values())

    def describe(self) -> dict[str, Any]:
        return describe(self._fields)


@lru_cache(maxsize=256)
def _record_fields(dtype: np.dtype[Any], *ranges: tuple[str, tuple[float, float]]) -> Layout:
    kinds, limits = (
        dict(zip(dtype.names or (), map(type, np.zeros(1, dtype).item()), strict=True)),
        dict(ranges),
    )
    return {name: Scalar(kinds[name], *limits.get(name, ())) for name in (*kinds, *limits)}


class Group(Field):
    """An object that `kind` makes from its fields, such as a named tuple. It is stored as a table."""

    def __init__(self, kind: Callable[..., object], /, **fields: Field) -> None:
        self._kind, self._fields = kind, fields

    def save(self, value: Any) -> State:
        return {name: field.save(getattr(value, name)) for name, field in self._fields.items()}

    def read(self, saved: Any, lengths: Lengths) -> Any:
        return self._kind(**read_fields(self._fields, saved, lengths))

    def describe(self) -> dict[str, Any]:
        return describe(self._fields)


class OrNone(Field):
    """Another field, or None."""

    def __init__(self, field: Field) -> None:
        self._field = field

    def save(self, value: Any) -> Any:
        return None if value is None else self._field.save(value)

    def read(self, saved: Any, lengths: Lengths) -> Any:
        return None if saved is None else self._field.read(saved, lengths)

    def describe(self) -> dict[str, Any]:
        return {"or none": self._field.describe()}


class Choice(Field):
    """A member of an enumeration, stored by name."""

    def __init__(self, enumeration: Any) -> None:
        self._members = enumeration.__members__

    def save(self, value: Any) -> Any:
        return value.name

    def read(self, saved: Any, lengths: Lengths) -> Any:
        if TEXT.read(saved, lengths) not in self._members:
            raise MisfitSnapshotError(f"is not {self.describe()}")
        return self._members[saved]

    def describe(self) -> str:
        return f"one of {', '.join(self._members)}"


class RandomStream(Field):
    """The position of a NumPy generator."""

    def save(self, value: np.random.Generator) -> list[Any]:
        state = value.bit_generator.state
        # Its 128-bit integers do not fit MessagePack's.
        words = (str(state["state"][name]) for name in ("state", "inc"))
        return [*words, state["has_uint32"], state["uinteger"]]

    def read(self, saved: Any, lengths: Lengths) -> Any:
        trial = np.random.PCG64(0)
        try:
            position, increment, has_spare, spare = saved
            trial.state = {
                "bit_generator": "PCG64",
                "state": {"state": int(position), "inc": int(increment)},
                "has_uint32": has_spare,
                "uinteger": spare,
            }
        except (TypeError, ValueError, OverflowError):
            raise MisfitSnapshotError("is not the state of a random stream") from None
        return trial.state

    def take(self, owner: object, name: str, value: Any) -> None:
        getattr(owner, name).bit_generator.state = value

    def describe(self) -> str:
        return "PCG64"


class Unchecked(Field):
    """Anything that a snapshot can hold. It is for a user's model that only names its attributes."""

    def read(self, saved: Any, lengths: Lengths) -> Any:
        return saved

    def describe(self) -> str:
        return "unchecked"
