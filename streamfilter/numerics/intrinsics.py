"""The few machine operations that Numba does not expose."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.callconv import RETCODE_NONE, RETCODE_OK
from numba.extending import intrinsic as _intrinsic

from streamfilter.numerics.linking import PACKED_ENTRY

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


def _call_packed(context: Any, address: Any, words: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = context.make_array(words)(context, builder, arguments[1]).data
        answer = cgutils.alloca_once_value(builder, ir.IntType(64)(0))
        entry = builder.inttoptr(arguments[0], PACKED_ENTRY.as_pointer())
        status = builder.call(entry, [builder.gep(start, [arguments[2]]), answer])
        sound = builder.or_(*(builder.icmp_signed("==", status, code) for code in (RETCODE_OK, RETCODE_NONE)))
        return builder.select(sound, builder.load(answer), ir.IntType(64)(-1))

    return types.int64(types.int64, words, types.int64), generate


# Calls a kernel's packed entry on words[first:]. Returns its answer: 0 for none, or −1 if it raised.
call_packed = intrinsic(_call_packed)
bits_of = intrinsic(_bits_of)  # a float32's bits, as an int32
from_bits = intrinsic(_from_bits)
polynomial = intrinsic(_polynomial)  # Horner's rule in float32, from a tuple with the highest power first
