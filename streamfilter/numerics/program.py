"""Calls of kernels, made from Python one by one, or packed so that a single call makes them all.

Python takes microseconds to hand a kernel its arrays, and a trade passes through dozens of kernels. Over a
run of trades that is nothing, but it is most of the cost of a trade that comes alone. So work is described
once, as stages on given arrays. `run` does it once. A `Program` does it again for each new content of them.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np

from streamfilter.numerics.compile import Integers, kernel
from streamfilter.numerics.intrinsics import call_packed

# A kernel, then its arguments: arrays, numbers, and tuples of those.
Call = tuple[Any, ...]

# The words before a call's arguments.
_STAGE, _ENTRY, _LENGTH, _HEADER = range(4)
_FINISHED = -1
_entries: dict[tuple[Any, ...], int] = {}  # by kernel and types of arguments


class Stage(NamedTuple):
    """Calls that are made in order.

    A kernel that answers True needs Python's help. Then `attend` is called, and the stage begins again with
    what `calls` now returns. Nothing but `attend` may replace an array that they take.
    """

    calls: Callable[[], Sequence[Call]]
    attend: Callable[[], None] | None = None


def stage(*calls: Call) -> Stage:
    """Return a stage that needs no help."""
    return Stage(lambda: calls)


def when(due: Callable[[], bool], action: Callable[[], None]) -> Stage:
    """Return a stage that acts in Python if that is due. Only the action may change whether it is."""
    return Stage(lambda: [(_echo, due())], action)


@kernel
def _echo(answer: bool) -> bool:
    return answer


def make(call: Call) -> Any:
    """Make one call."""
    return call[0](*call[1:])


def run(stages: Sequence[Stage]) -> None:
    """Do the work once. After a stage that fails the rest still run, since other models may share them."""
    failures: list[Exception] = []
    for calls, attend in stages:
        try:
            while any(map(make, calls())) and attend:
                attend()
        except Exception as error:
            failures.append(error)
    _raise_first(failures)


def _raise_first(failures: list[Exception]) -> None:
    if failures:
        try:
            raise failures[0]
        finally:
            failures.clear()  # or they and their frames would keep each other, and the models, in memory


class Program:
    """Stages with their arguments packed into words. Calling it does just what `run` would."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages = stages
        # The words hold addresses, so the calls must keep their arrays alive.
        self._calls = [each.calls() for each in stages]

    @property
    def calls(self) -> list[Call]:
        """Those of all the stages, and the one that makes them."""
        return [*chain(*self._calls), (_run_packed, np.empty(0, np.int64), 0)]

    @cached_property
    def _words(self) -> Integers:
        packed = [_pack(*each) for each in enumerate(self._calls)]
        self._starts = [0, *accumulate(map(len, packed))]
        return np.concatenate([np.empty(0, np.int64), *packed])

    def __call__(self) -> None:
        """Do the work on what the arrays now hold."""
        if (stop := _run_packed(self._words, 0)) != _FINISHED:
            self._help(stop)

    def _help(self, stop: int) -> None:
        starts = self._starts
        failures: list[Exception] = []
        while stop != _FINISHED:
            index, raised = divmod(stop, 2)
            calls, attend = self._stages[index]
            try:
                if raised:
                    raise RuntimeError("a kernel has raised an error")
                if attend:
                    attend()
                    self._calls[index] = calls()
                    self._words[starts[index] : starts[index + 1]] = _pack(index, self._calls[index])
            except Exception as error:
                failures.append(error)
                attend = None
            stop = _run_packed(self._words, starts[index if attend else index + 1])
        _raise_first(failures)


@kernel
def _run_packed(words: Integers, place: int) -> int:
    """Make the calls from a place on. At one that answers, return twice its stage, plus 1 if it raised."""
    while place < len(words):
        answer = call_packed(words[place + _ENTRY], words, place + _HEADER)
        if answer:
            return int(2 * words[place + _STAGE] + (answer < 0))
        place += _HEADER + words[place + _LENGTH]
    return _FINISHED


def _pack(index: int, calls: Sequence[Call]) -> Integers:
    packed: list[int] = []
    for function, *arguments in calls:
        words: list[int] = []
        kinds = [function]
        _flatten(arguments, words, kinds)
        key = tuple(kinds)
        if key not in _entries:
            _entries[key] = function.packed_entry(arguments)
        packed += (index, _entries[key], len(words), *words)
    return np.array(packed, dtype=np.int64)


def _flatten(values: Sequence[Any], words: list[int], kinds: list[Any]) -> None:
    """Add the values as Numba passes them, and whatever decides their types."""
    for value in values:
        if isinstance(value, np.ndarray):
            # The first two would say who owns the data. Without them a kernel counts no references.
            words += (0, 0, value.size, value.itemsize, value.ctypes.data, *value.shape, *value.strides)
            kinds += (value.dtype, value.ndim, value.flags.num)
            continue
        kinds.append(type(value))
        if isinstance(value, tuple):
            kinds.append(len(value))
            _flatten(value, words, kinds)
        elif isinstance(value, float | np.floating):
            words += struct.unpack("q", struct.pack("d", value))
        elif isinstance(value, int | np.integer | np.bool_):
            words.append(int(value))
        else:
            raise TypeError(f"a {type(value).__name__} cannot be packed")
