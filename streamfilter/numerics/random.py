"""Random numbers that depend on what they are for, never on when they are drawn."""

import hashlib
from typing import Any

import numpy as np

from streamfilter.numerics.compile import inline
from streamfilter.numerics.elementary import HALF, Single, f32, i32

u32: Any = np.uint32


def named_generator(seed: int, *names: str) -> np.random.Generator:
    """Return a stream of its own for each seed and sequence of names."""
    digest = hashlib.sha256(repr((seed, names)).encode(errors="replace")).digest()
    return np.random.Generator(np.random.PCG64(int.from_bytes(digest[:16])))


@inline
def scramble(counter: int) -> int:
    """Hash 32 bits with two rounds of shift and multiply."""
    bits = u32(counter)
    bits = u32(u32(bits ^ (bits >> 16)) * u32(0x7FEB352D))
    bits = u32(u32(bits ^ (bits >> 15)) * u32(0x846CA68B))
    result: int = u32(bits ^ (bits >> 16))
    return result


@inline
def uniform(key: int, lane: int) -> Single:
    """A number strictly between 0 and 1 for each key and lane. It has no state, so it vectorises."""
    return (f32(i32(scramble(u32(key + lane * 0x9E3779B9)) >> 9)) + HALF) * f32(2.0**-23)
