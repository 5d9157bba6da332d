"""State that is one NumPy record, whose numbers and arrays kernels reach by name.

A kernel then takes one argument for each part, and one declaration gives the record's type and its layout.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamfilter.state.layout import Buffer, Layout, Record
from streamfilter.state.stateful import Stateful

Records = NDArray[np.void]
Struct = Any  # one record, inside a kernel
# A float; an integer within a range; or an array of floats, with a length or labels for each named axis.
Fields = Mapping[str, type[float] | range | Mapping[str, int | Sequence[str]]]
COUNTER = range(2**62)


def record_type(fields: Fields) -> np.dtype[np.void]:
    """Return the type of a record with these fields."""
    entries: list[Any] = []
    for name, field in fields.items():
        axes = field.values() if isinstance(field, Mapping) else ()
        shape = tuple(axis if isinstance(axis, int) else len(axis) for axis in axes)
        entries.append((name, np.int64 if isinstance(field, range) else np.float64, shape))
    return np.dtype(entries)


class StoredRecord(Stateful):
    """What a snapshot keeps of an array of one record: the `fields`, without any working space."""

    def __init__(self, record: Records, fields: Fields) -> None:
        ranges = {name: (each[0], each[-1]) for name, each in fields.items() if isinstance(each, range)}
        arrays = {
            name: Buffer(record[name][0], **axes)
            for name, axes in fields.items()
            if isinstance(axes, Mapping)
        }
        numbers = record[[name for name in fields if name not in arrays]]
        self._layout: Layout = {"numbers": Record(numbers, **ranges), **arrays}

    def layout(self) -> Layout:
        return self._layout
