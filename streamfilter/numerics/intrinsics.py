"""The few machine operations that Numba does not expose."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic as _intrinsic

intrinsic: Any = _intrinsic


def _bits_of(context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(32))

    return types.int32(types.float32), generate


def _from_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.FloatType())

    return types.float32(types.int32), generate


def _polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [
            builder.fptrunc(builder.extract_value(arguments[1], index), ir.FloatType())
            for index in range(len(coefficients))
        ]
        total = terms[0]
        for term in terms[1:]:
            product = builder.fmul(total, arguments[0], flags=["contract"])
            total = builder.fadd(product, term, flags=["contract"])
        return total

    return types.float32(types.float32, coefficients), generate


bits_of = intrinsic(_bits_of)  # a float32's bits, as an int32
from_bits = intrinsic(_from_bits)
polynomial = intrinsic(_polynomial)  # Horner's rule in float32, from a tuple with the highest power first
