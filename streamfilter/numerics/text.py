"""Write bytes and numbers in compiled code. Each function returns where the next may write.

A float gets the fewest digits that read back as the same float, laid out as msgspec lays them out. They are
found by Giulietti's Schubfach method, for the sizes at which its products are exact in 128 bits.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from streamfilter.numerics.compile import inline, kernel
from streamfilter.numerics.intrinsics import intrinsic

Bytes = NDArray[np.uint8]

LONGEST_NUMBER = 24  # bytes
_SMALLEST, _LARGEST = 1e-11, 1e15
_SMALLEST_WITHOUT_EXPONENT = 1e-5
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1075
_LEADING_BIT = 1 << _FRACTION_BITS
_LOG_2, _LOG_THREE_QUARTERS, _LOG_SHIFT = 1_262_611, -524_031, 22  # to base 10, in fixed point
_POWERS_OF_FIVE, _POWERS_OF_TEN = 5 ** np.arange(28), 10 ** np.arange(19)
_PAIRS = np.array(list(b"".join(b"%02d" % pair for pair in range(100))), np.uint8)
_ZERO, _POINT, _MINUS, _E = b"0.-e"


def as_bytes(text: bytes) -> Bytes:
    """Return bytes as an array, without copying them."""
    return np.frombuffer(text, np.uint8)


def _write_bytes(context: Any, source: Any, start: Any, stop: Any, out: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(kind: Any, array: Any, index: Any) -> Any:
            return builder.gep(context.make_array(kind)(context, builder, array).data, [index])

        size = builder.sub(arguments[2], arguments[1])
        cgutils.raw_memcpy(builder, address(out, *arguments[3:]), address(source, *arguments[:2]), size, 1)
        return builder.add(arguments[4], size)

    return types.int64(source, types.int64, types.int64, out, types.int64), generate


def _scale(context: Any, number: Any, factor: Any, halvings: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number, factor, halvings = (builder.zext(each, ir.IntType(128)) for each in arguments)
        product = builder.mul(number, factor)
        whole = builder.lshr(product, halvings)
        inexact = builder.icmp_unsigned("!=", builder.shl(whole, halvings), product)
        return builder.trunc(builder.or_(whole, builder.zext(inexact, whole.type)), ir.IntType(64))

    return types.int64(types.int64, types.int64, types.int64), generate


write_bytes = intrinsic(_write_bytes)  # source[start:stop], of contiguous arrays
# number × factor / 2^halvings, made odd unless it is whole. It then compares truly with any even number.
_scaled = intrinsic(_scale)


@inline
def _divide(number: int, by: int) -> int:
    """Divide what is not negative, which spares `//` its care for the sign."""
    return np.int64(np.uint64(number) // np.uint64(by))  # type: ignore[return-value]


@kernel
def _count_digits(number: int) -> int:
    count = 1
    for power in _POWERS_OF_TEN[1:]:
        count += number >= power
    return count


@kernel
def _write_decimal(digits: int, decimals: int, out: Bytes, at: int) -> int:
    """Write digits / 10^decimals."""
    count = max(_count_digits(digits), decimals + 1)
    end = place = at + count + (decimals > 0)
    for _ in range(count >> 1):
        rest, place = _divide(digits, 100), place - 2
        pair, digits = 2 * (digits - 100 * rest), rest
        write_bytes(_PAIRS, pair, pair + 2, out, place)
    if count & 1:
        out[place - 1] = _ZERO + digits
    if decimals:  # the whole part moves left, to make room for the point
        for place in range(at, end - decimals - 1):
            out[place] = out[place + 1]
        out[end - decimals - 1] = _POINT
    return end


@kernel
def write_whole(number: int, out: Bytes, at: int) -> int:
    """Write an integer."""
    out[at] = _MINUS
    return _write_decimal(abs(number), 0, out, at + (number < 0))


@inline
def can_write(value: float) -> bool:
    """Whether `write_float` takes a value."""
    return value == 0 or _SMALLEST <= abs(value) < _LARGEST


@kernel
def _shortest(bits: int) -> tuple[int, int]:
    """Return the digits of a positive float, with any zeros at their end, and how many are decimals."""
    significand, exponent = bits % _LEADING_BIT + _LEADING_BIT, (bits >> _FRACTION_BITS) - _EXPONENT_BIAS
    is_power_of_two = significand == _LEADING_BIT  # so the float below is half as far away as that above
    # With this many, at least one number reads back as the float, and at most one such ends in a zero.
    decimals = -((exponent * _LOG_2 + is_power_of_two * _LOG_THREE_QUARTERS) >> _LOG_SHIFT)
    fives, halvings = _POWERS_OF_FIVE[decimals], -exponent - decimals
    # The float, and the ends of what rounds to it, in quarters of the last decimal.
    lowest = _scaled(4 * significand - 2 + is_power_of_two, fives, halvings)
    exact = _scaled(4 * significand, fives, halvings)
    highest = _scaled(4 * significand + 2, fives, halvings)
    roundest = _divide(highest, 40) * 10
    if 4 * roundest >= lowest:
        return roundest, decimals
    below = exact >> 2
    is_nearer_above = exact % 4 + below % 2 > 2  # a tie goes to the even one
    return below + (is_nearer_above or 4 * below < lowest), decimals


@kernel
def write_float(value: float, out: Bytes, at: int) -> int:
    """Write a float for which `can_write` holds."""
    bits = np.float64(value).view(np.int64)
    out[at] = _MINUS
    at += int(bits < 0)
    digits, decimals = _shortest(int(bits) & (2**63 - 1)) if value else (0, 1)
    for zeros, power in ((16, 10**16), (8, 10**8), (4, 10**4), (2, 100), (1, 10)):
        if decimals > zeros and digits == _divide(digits, power) * power:
            digits, decimals = _divide(digits, power), decimals - zeros
    if not 0 < abs(value) < _SMALLEST_WITHOUT_EXPONENT:
        return _write_decimal(digits, decimals, out, at)
    after_first = _count_digits(digits) - 1
    at = _write_decimal(digits, after_first, out, at)
    out[at] = _E
    return write_whole(after_first - decimals, out, at + 1)
