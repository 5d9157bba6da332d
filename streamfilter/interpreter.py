"""Ways round two costs of CPython itself, which show while it imports and while Numba compiles."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Value = TypeVar("Value")


def with_deep_stack(work: Callable[[], Value]) -> Value:
    """Do work that nests many calls.

    CPython keeps frames in chunks of 16 kB, and asks the system for memory at each call that starts a chunk.
    This function's frame is made so large that it gets a chunk of 1 MB, half of which is left for the work.
    """
    return work()


with_deep_stack.__code__ = with_deep_stack.__code__.replace(co_stacksize=2**16)


@contextmanager
def not_collecting() -> Iterator[None]:
    """Keep the garbage collector from starting by itself within a block."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


@contextmanager
def making_no_garbage() -> Iterator[None]:
    """Spare what a block makes, such as modules, from all but the rare full collections."""
    with not_collecting():
        yield
        gc.freeze()
        gc.unfreeze()  # into the oldest generation, unexamined
