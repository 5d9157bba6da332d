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

from streamfilter.numerics.cache import keep_compiled

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_COMMON = {"nogil": True, "error_model": "numpy"}
_FAST = {"contract", "reassoc", "nsz"}
_INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy", "_nrt": False}


def exact_kernel(function: Function) -> Function:
    """Compile a function that Python calls, with strict IEEE arithmetic. It may allocate."""
    return cast(Function, keep_compiled(numba.njit(**_COMMON)(function)))


def kernel(function: Function) -> Function:
    """Compile a vectorised function that Python calls.

    It cannot allocate or copy slices: counting references to arrays would cost as much as the arithmetic.
    No other kernel may call it; see `subroutine`.
    """
    return cast(Function, keep_compiled(numba.njit(**_COMMON, fastmath=_FAST, _nrt=False)(function)))


def subroutine(function: Function) -> Function:
    """Compile a loop that only kernels call.

    It is always inlined. A call could bind to a differently optimised copy, depending on what had been
    compiled and what loaded from the cache, and the last digits of a sum would differ between the two.
    """
    return cast(Function, numba.njit(**_INTERNAL, fastmath=_FAST, forceinline=True)(function))


def inline(function: Function) -> Function:
    """Compile a small function into each of its callers, whose loops then still vectorise."""
    return cast(Function, numba.njit(**_INTERNAL, fastmath={"contract"}, forceinline=True)(function))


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
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited
