"""A Numba type for 64 floats that are computed on together, and the memory that holds them.

`Lanes` add, multiply and compare with each other and with plain numbers, lane by lane. So a kernel reads as
the equation for one cell, and its running sums stay in registers. Loops over cells that the compiler has to
vectorise for itself run far slower, and take longer to compile.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from streamfilter.numerics.intrinsics import intrinsic

WIDTH = 64
Lanes = Any  # WIDTH float32s
Block = Any  # rows of Lanes, read and written as `block[row]`

_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_FUSED = ["contract"]
# 2^r for |r| ≤ 1/2, from the highest power: the interpolant at Chebyshev nodes, which is within 3e-9.
_EXP2 = (1.54614447e-4, 1.34004282e-3, 9.61805668e-3, 5.55032723e-2, 0.240226509, 0.693147207, 1.0)
_LARGEST_POWER = 58.0


class _Machine(types.Type):  # type: ignore[misc]
    """A value that is one of LLVM's."""


_LANES, _MASK, _BLOCK = _Machine("Lanes"), _Machine("LaneMask"), _Machine("LaneBlock")
_MACHINE_TYPES = {
    _LANES: _FLOATS,
    _MASK: ir.VectorType(ir.IntType(1), WIDTH),
    _BLOCK: ir.LiteralStructType([_FLOATS.as_pointer(), ir.IntType(64)]),  # its first row, and their number
}
register_model(_Machine)(lambda manager, kind: models.PrimitiveModel(manager, kind, _MACHINE_TYPES[kind]))


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, _Machine):
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return Numba's form of `emit(builder, *lanes)`, to which a plain number is the same in every lane."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_as_lanes(context, builder, kind, value) for kind, value in pairs))

    return lower


def _operator(symbols: tuple[Any, ...], result: Any, emit: Callable[..., Any]) -> None:
    for symbol in symbols:
        type_callable(symbol)(lambda _: lambda left, right: result if _LANES in (left, right) else None)
        for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
            lower_builtin(symbol, *kinds)(_lowering(emit))


_operator((operator.add, operator.iadd), _LANES, lambda b, x, y: b.fadd(x, y, flags=_FUSED))
_operator((operator.sub, operator.isub), _LANES, lambda b, x, y: b.fsub(x, y, flags=_FUSED))
_operator((operator.mul, operator.imul), _LANES, lambda b, x, y: b.fmul(x, y, flags=_FUSED))
_operator((operator.truediv,), _LANES, lambda b, x, y: b.fdiv(x, y, flags=_FUSED))
_operator((operator.lt,), _MASK, lambda b, x, y: b.fcmp_ordered("<", x, y))


def _unary(emit: Callable[..., Any], result: Any = _LANES) -> Any:
    return intrinsic(lambda _, x: (result(x), _lowering(emit)))


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"{name}.v{WIDTH}f32"), [x])

    return emit


def _larger(builder: Any, x: Any, floor: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, floor), x, floor)


def _smaller(builder: Any, x: Any, ceiling: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", x, ceiling), x, ceiling)


def _exp(builder: Any, x: Any) -> Any:
    power = builder.fmul(x, _FLOATS(1 / math.log(2)), flags=_FUSED)
    power = _smaller(builder, _larger(builder, power, _FLOATS(-_LARGEST_POWER)), _FLOATS(_LARGEST_POWER))
    whole = _builtin("llvm.rint")(builder, power)
    rest, value = builder.fsub(power, whole, flags=_FUSED), _FLOATS(_EXP2[0])
    for term in _EXP2[1:]:
        value = builder.fadd(builder.fmul(value, rest, flags=_FUSED), _FLOATS(term), flags=_FUSED)
    exponent = builder.shl(builder.fptosi(whole, _INTEGERS), _INTEGERS(23))
    return builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), exponent), _FLOATS)


def _folded(combine: Callable[..., Any]) -> Callable[..., Any]:
    """Return what combines the lanes by halves, in an order that is the same on every processor."""

    def emit(builder: Any, x: Any) -> Any:
        while half := x.type.count // 2:
            places = ir.VectorType(ir.IntType(32), half)
            parts = (builder.shuffle_vector(x, x, places([*range(at, at + half)])) for at in (0, half))
            x = combine(builder, *parts)
        return builder.fpext(builder.extract_element(x, ir.IntType(32)(0)), ir.DoubleType())

    return emit


same = _unary(lambda _, x: x)  # a number in every lane
counting_from = _unary(lambda b, x: b.fadd(x, _FLOATS([*map(float, range(WIDTH))]), flags=_FUSED))
magnitude, nearest, sqrt = (_unary(_builtin(f"llvm.{name}")) for name in ("fabs", "rint", "sqrt"))
exp = _unary(_exp)  # which saturates near e^±40, so that no later product is subnormal and slow
total = _unary(_folded(lambda b, x, y: b.fadd(x, y, flags=_FUSED)), types.float64)
largest = _unary(_folded(_larger), types.float64)
at_least = intrinsic(lambda _, x, floor: (_LANES(x, floor), _lowering(_larger)))  # NaN gives the floor
at_most = intrinsic(lambda _, x, ceiling: (_LANES(x, ceiling), _lowering(_smaller)))
where = intrinsic(lambda _, mask, x, y: (_LANES(mask, x, y), _lowering(ir.IRBuilder.select)))


def _block(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Return the rows of a C array of float32 that lie between `array[index, start]` and the next index."""
    kind, (index, start) = signature.args[0], values[1:]
    array = context.make_array(kind)(context, builder, values[0])
    count, length = cgutils.unpack_tuple(builder, array.shape)[:2]
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, index, count)
    place = builder.add(builder.mul(index, length), start)
    rows = builder.sub(length, start)
    if kind.ndim == 3:
        first = builder.gep(builder.bitcast(array.data, _FLOATS.as_pointer()), [place])
    else:
        first = builder.bitcast(builder.gep(array.data, [place]), _FLOATS.as_pointer())
        rows = builder.sdiv(rows, rows.type(WIDTH))
    return cgutils.make_anonymous_struct(builder, [first, rows])


# block_of(array, index, start) is array[index, start:]. If the array is not (any, rows, WIDTH) but (any,
# floats), each WIDTH floats from there on are a row.
block_of = intrinsic(lambda _, array, index, start: (_BLOCK(array, types.intp, types.intp), _block))


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(values[0], 1))
    return builder.gep(builder.extract_value(values[0], 0), [row])


def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_row(context, builder, signature, values), align=4)


def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _as_lanes(context, builder, signature.args[2], values[2])
    builder.store(value, _row(context, builder, signature, values), align=4)
    return context.get_dummy_value()


type_callable(operator.getitem)(lambda _: lambda block, row: _LANES if block == _BLOCK else None)
type_callable(operator.setitem)(lambda _: lambda block, row, value: types.none if block == _BLOCK else None)
lower_builtin(operator.getitem, _BLOCK, types.Integer)(_read)
lower_builtin(operator.setitem, _BLOCK, types.Integer, types.Any)(_write)
