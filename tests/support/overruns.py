"""Kernels of each sort that read one place past an array's end."""

import numpy as np

from streamfilter.numerics.compile import exact_kernel, inline, kernel, subroutine


@inline
def _inlined(values):
    return values[len(values)]


@subroutine
def _called(values):
    return _inlined(values)


@kernel
def vectorised(values):
    return _called(values)


@exact_kernel
def exact(values):
    return values[len(values)]


def caught():
    """Return, for each kernel, whether its overrun raised. The memory beyond the view is ours to read."""
    found = []
    for overrun in (vectorised, exact):
        try:
            overrun(np.zeros(8)[:4])
        except IndexError:
            found.append(True)
        else:
            found.append(False)
    return found
