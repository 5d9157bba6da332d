"""Shorter ways through Numba's compiler for what kernels mostly consist of: indexing, loops and arithmetic.

Numba writes about 40 instructions for `a[i]`, 100 for a loop over a range, and a whole function for each
`max`. The time to compile goes with their number, although LLVM then boils them down to the few written here.
Whatever has no shortcut is left to Numba, as is all indexing when bounds are checked.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.cpu import CPUContext
from numba.core.imputils import impl_ret_borrowed

# Takes the context, the builder, the signature and the arguments. Returns None to leave the work to Numba.
_Shortcut = Callable[[Any, Any, Any, Sequence[Any]], Any]

_WORD = ir.IntType(64)
_REAL = (types.Boolean, types.Integer, types.Float)
_operator_signatures: dict[tuple[Any, ...], Any] = {}


def with_shortcuts(typing: Any, target: Any) -> tuple[Any, Any]:
    """Return copies of Numba's two contexts that take the shortcuts. Other code's compiling is untouched."""
    typing, target = copy.copy(typing), copy.copy(target)
    typing.resolve_function_type = partial(_signature_of_call, typing, typing.resolve_function_type)
    target.__class__ = _Target
    return typing, target


def _signature_of_call(typing: Any, ask_numba: Any, function: Any, arguments: Any, keywords: Any) -> Any:
    """Know `min`, `max` and `int` of plain numbers, and ask Numba only once about an operator's arguments."""
    called = getattr(function, "typing_key", None)
    if called in (min, max, int) and not keywords and _are_plain(called, arguments):
        kinds = [types.unliteral(each) for each in arguments]
        common = typing.unify_types(*kinds)
        if called is int:
            return (common if isinstance(common, types.Integer) else types.intp)(common)
        return common(common, common)
    if getattr(called, "__module__", None) != "_operator":
        return ask_numba(function, arguments, keywords)
    key = (function, *arguments)
    if key not in _operator_signatures:
        _operator_signatures[key] = ask_numba(function, arguments, keywords)
    return _operator_signatures[key]


def _are_plain(called: Any, kinds: Sequence[Any]) -> bool:
    return len(kinds) == (1 if called is int else 2) and all(isinstance(each, _REAL) for each in kinds)


class _Target(CPUContext):  # type: ignore[misc]
    def load_additional_registries(self) -> None:
        """They are loaded. Numba would repeat some forty imports at each look-up that fails."""

    def get_function(self, function: Any, signature: Any, *more: Any, **named: Any) -> Any:
        ask_numba = partial(super().get_function, function, signature, *more, **named)
        first_kind, shortcut = _SHORTCUTS.get(getattr(function, "typing_key", function), ((), None))
        if not (shortcut and signature.args and isinstance(signature.args[0], first_kind)):
            return ask_numba()

        def write(builder: Any, arguments: Sequence[Any], loc: Any = None) -> Any:
            value = shortcut(self, builder, signature, arguments)
            return ask_numba()(builder, arguments, loc) if value is None else value

        return write

    def post_lowering(self, module: Any, library: Any) -> None:
        super().post_lowering(module, library)
        _keep_loops_rolled(module)

    def pair_first(self, builder: Any, pair: Any, _: Any) -> Any:
        return builder.extract_value(pair, 0)

    def pair_second(self, builder: Any, pair: Any, _: Any) -> Any:
        return builder.extract_value(pair, 1)


def _field(context: Any, builder: Any, kind: Any, value: Any, name: str, *axis: int) -> Any:
    return builder.extract_value(value, [context.data_model_manager[kind].get_field_position(name), *axis])


def _structure(context: Any, builder: Any, kind: Any, **fields: Any) -> Any:
    model = context.data_model_manager[kind]
    value = model.get_value_type()(None)
    for name, field in fields.items():
        value = builder.insert_value(value, field, model.get_field_position(name))
    return value


def _locate(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> tuple[Any, list[Any]]:
    """Return the address of whole-number indices in a contiguous array, and its other axes' lengths."""
    (kind, index_kind, *_), (array, index, *_) = signature.args, arguments
    several = isinstance(index_kind, types.BaseTuple)
    kinds = list(index_kind) if several else [index_kind]
    whole = kinds and all(isinstance(each, types.Integer) for each in kinds)
    if not whole or kind.layout != "C" or not kind.aligned or context.enable_boundscheck:
        return None, []
    shape = [_field(context, builder, kind, array, "shape", axis) for axis in range(kind.ndim)]
    terms = []
    for axis, given in enumerate(cgutils.unpack_tuple(builder, index) if several else [index]):
        place = context.cast(builder, given, kinds[axis], types.intp)
        if kinds[axis].signed:
            from_end = builder.icmp_signed("<", place, _WORD(0))
            place = builder.select(from_end, builder.add(place, shape[axis]), place)
        later = shape[axis + 1 :]
        terms.append(builder.mul(place, reduce(builder.mul, later)) if later else place)
    data = _field(context, builder, kind, array, "data")
    return builder.gep(data, [reduce(builder.add, terms)]), shape[len(kinds) :]


def _read(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    address, shape = _locate(context, builder, signature, arguments)
    if address is None:
        return None
    kind, result = signature.args[0], signature.return_type
    if shape:
        own = partial(_field, context, builder, kind, arguments[0])
        value = _structure(
            context,
            builder,
            result,
            **{name: own(name) for name in ("meminfo", "parent", "itemsize")},
            nitems=reduce(partial(builder.mul, flags=["nsw"]), shape),
            data=address,
            shape=cgutils.pack_array(builder, shape),
            strides=cgutils.pack_array(
                builder, [own("strides", axis) for axis in range(kind.ndim)[-len(shape) :]]
            ),
        )
    else:
        value = context.unpack_value(builder, kind.dtype, address)
    return impl_ret_borrowed(context, builder, result, value)


def _write(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    address, shape = _locate(context, builder, signature, arguments)
    if address is None or shape:
        return None
    kind, _, given = signature.args
    context.pack_value(builder, kind.dtype, context.cast(builder, arguments[2], given, kind.dtype), address)
    return context.get_dummy_value()


def _length(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    return _field(context, builder, signature.args[0], arguments[0], "shape", 0)


def _range(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    if len(arguments) > 2:
        return None
    whole = arguments[0].type
    start, stop = [whole(0), *arguments][-2:]
    value = _structure(context, builder, signature.return_type, start=start, stop=stop, step=whole(1))
    value.ends = start, stop  # for a loop that follows at once
    return value


def _begin_loop(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    if not hasattr(arguments[0], "ends"):
        return None
    start, stop = arguments[0].ends
    turns, none = builder.sub(stop, start), start.type(0)
    turns = builder.select(builder.icmp_signed(">", turns, none), turns, none)
    place, count = (cgutils.alloca_once_value(builder, each) for each in (start, turns))
    return _structure(context, builder, signature.return_type, iter=place, count=count, step=start.type(1))


def _next_in_loop(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    """Count down as Numba does. A loop of another shape has its sums reordered differently."""
    builder.block.heads_loop = True
    own = partial(_field, context, builder, signature.args[0], arguments[0])
    place, count = own("iter"), own("count")
    value, left = builder.load(place), builder.load(count)
    more = builder.icmp_signed(">", left, left.type(0))
    with builder.if_then(more):
        builder.store(builder.sub(left, left.type(1), flags=["nsw"]), count)
        builder.store(builder.add(value, own("step")), place)
    return _structure(context, builder, signature.return_type, first=value, second=more)


def _keep_loops_rolled(module: Any) -> None:
    """Forbid unrolling loops of unknown length. Most are the few last turns of a vectorised loop."""
    hint = module.add_metadata([module.add_metadata(["llvm.loop.unroll.runtime.disable"])])
    hint.operands = (hint, *hint.operands)  # LLVM's hints for loops begin with themselves
    for function in module.functions:
        for jump in (block.terminator for block in function.blocks):
            if any(hasattr(target, "heads_loop") for target in jump.operands):
                jump.set_metadata("llvm.loop", hint)


def _extreme(beats: Any, context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    if signature.args != (signature.return_type,) * 2:
        return None
    first, second = arguments
    compare = context.get_function(beats, types.boolean(*signature.args))
    return builder.select(compare(builder, (second, first)), second, first)


def _whole(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    return context.cast(builder, arguments[0], signature.args[0], signature.return_type)


# By what is called: the type of its first argument, and the shortcut.
_SHORTCUTS: dict[Any, tuple[Any, _Shortcut]] = {
    operator.getitem: (types.Array, _read),
    operator.setitem: (types.Array, _write),
    len: (types.Array, _length),
    range: (types.Integer, _range),
    "getiter": (types.RangeType, _begin_loop),
    "iternext": (types.RangeIteratorType, _next_in_loop),
    min: (_REAL, partial(_extreme, operator.lt)),
    max: (_REAL, partial(_extreme, operator.gt)),
    int: (_REAL, _whole),
}
