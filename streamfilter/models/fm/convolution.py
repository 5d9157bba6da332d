"""The innermost loop of the propagation, written in vectors.

Numba would load and store the running sums at every term. Here they stay in registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from streamfilter.models.fm.arrays import VECTOR
from streamfilter.numerics.intrinsics import intrinsic


def _add_products(context: Any, target: Any, left: Any, right: Any, rows: Any, lane: Any) -> Any:
    vector = ir.VectorType(ir.FloatType(), VECTOR)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(argument: int, *indices: Any) -> Any:
            kind = signature.args[argument]
            array = context.make_array(kind)(context, builder, arguments[argument])
            item = cgutils.get_item_pointer(context, builder, kind, array, indices)
            return builder.bitcast(item, vector.as_pointer())

        left_row, right_row, terms = cgutils.unpack_tuple(builder, arguments[3])
        column = arguments[4]
        total = cgutils.alloca_once_value(builder, builder.load(address(0, column), align=4))
        with cgutils.for_range(builder, terms) as loop:
            first = builder.load(address(1, builder.add(left_row, loop.index), column), align=4)
            second = builder.load(address(2, builder.add(right_row, loop.index), column.type(0)), align=4)
            product = builder.fmul(first, second, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        builder.store(builder.load(total), address(0, column), align=4)

    return types.void(target, left, right, types.UniTuple(types.intp, 3), types.intp), generate


# add_products(target, left, right, (i, j, n), lane), with `lanes` the VECTOR columns from `lane`, is
#     target[lanes] += (left[i : i + n, lanes] * right[j : j + n]).sum(axis=0)
add_products = intrinsic(_add_products)
