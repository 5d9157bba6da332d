"""How kernels are compiled.

Arithmetic may be fused and reordered so that loops over particles vectorise, but NaN and infinity keep
their meaning. A sum therefore depends on the length of its loop: sum over particles, never over a batch.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from streamfilter.numerics.linking import Kernel, Subroutine

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_FAST = {"contract", "reassoc", "nsz"}
_INLINED = {"error_model": "numpy", "_nrt": False, "forceinline": True}


def exact_kernel(function: Function) -> Function:
    """Compile a function with strict IEEE arithmetic. It may allocate."""
    return cast(Function, Kernel(function, error_model="numpy", fastmath=False))


def kernel(function: Function) -> Function:
    """Compile a vectorised function.

    It cannot allocate or copy slices: counting references to arrays would cost as much as the arithmetic.
    """
    return cast(Function, Kernel(function, error_model="numpy", fastmath=_FAST, _nrt=False))


def subroutine(function: Function) -> Function:
    """Compile a vectorised loop into each kernel that calls it. Python cannot."""
    return cast(Function, Subroutine(function, **_INLINED, fastmath=_FAST))


def inline(function: Function) -> Function:
    """Compile a small function into each of its callers, whose loops then still vectorise."""
    return cast(Function, Subroutine(function, **_INLINED, fastmath={"contract"}))


def template(function: Function) -> Function:
    """Paste a function that takes other compiled functions into its caller, so that it can be cached."""
    return cast(Function, numba.njit(inline="always")(function))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Keep BLAS on one thread: the matrices are small, and results must not depend on the core count."""

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        # Setting the count directly is quicker, but threadpoolctl would then ignore every other thread.
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
