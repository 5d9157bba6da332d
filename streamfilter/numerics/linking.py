"""Numba's compiler, made to optimise each kernel once.

Left to itself, Numba optimises every function and turns it into machine code, and does both again in each
caller. Here a function that compiled code calls is only translated, and its caller takes a private copy. So
a kernel's machine code, and with it the last digits of its sums, cannot depend on what else has been loaded.
"""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from typing import Any

from llvmlite import binding, ir
from numba.core import codegen, compiler, config, types
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import NoneType, unliteral

from streamfilter.interpreter import not_collecting, with_deep_stack
from streamfilter.numerics.cache import KernelCache
from streamfilter.numerics.shortcuts import with_shortcuts

_WORD, _PACKED = ir.IntType(64), "packed."
# Takes the arguments and the place for the answer, and returns Numba's status.
PACKED_ENTRY = ir.FunctionType(ir.IntType(32), [_WORD.as_pointer()] * 2)
# They serve closures, `with`, expressions of whole arrays, and diagnostics.
_NEEDLESS_PASSES = {
    "inline_closure_likes",
    "with_lifting",
    "nopython_rewrites",
    "annotate_types",
    "dump_parfor_diagnostics",
}
_at_first_miss: ContextVar[Callable[[], None] | None] = ContextVar("at_first_miss", default=None)


class _Translation(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Code that is never run where it stands."""

    def _optimize_functions(self, module: Any) -> None:
        """Tidy it, since each caller would otherwise have to."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        """What it has linked in is tidy already."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _MachineCode(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A kernel, with its own copy of all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def add_ir_module(self, module: Any) -> None:
        if module.name == "wrapper":  # for Python; it begins by declaring the kernel
            _add_packed_entry(module.functions[0])
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.linkonce_odr and not function.name.startswith("NRT_"):
                function.linkage = binding.Linkage.internal
        # Each subroutine brings a variable for its Python module, which loading would import. Few are used.
        for variable in self._final_module.global_variables:
            if variable.linkage == binding.Linkage.common:
                variable.linkage = binding.Linkage.linkonce_odr
        options = binding.create_pipeline_tuning_options(speed_level=int(config.OPT))
        options.loop_vectorization, options.slp_vectorization = bool(config.LOOP_VECTORIZE), False
        options.loop_interleaving = options.loop_unrolling = True
        builder = binding.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _get_module_for_linking(self) -> Any:
        """Nothing links to it, so the cache need keep, and each start read, only the names of its entries."""
        names = ir.Module()
        for function in self._final_module.functions:
            if function.linkage == binding.Linkage.external and not function.is_declaration:
                ir.GlobalVariable(names, _WORD, function.name).initializer = _WORD(0)
        return binding.parse_assembly(str(names))


def _add_packed_entry(kernel: Any) -> None:
    """Define a function that calls the kernel with arguments from an array of words, as `program` needs."""
    entry = ir.Function(kernel.module, PACKED_ENTRY, _PACKED + kernel.name)
    builder, (words, answer) = ir.IRBuilder(entry.append_basic_block()), entry.args
    answer_type, exception_type, *argument_types = kernel.ftype.args

    def load(index: int, kind: Any) -> Any:
        word = builder.load(builder.gep(words, [_WORD(index)]))
        if isinstance(kind, ir.IntType):
            return builder.trunc(word, kind)
        if kind.is_pointer:
            return builder.inttoptr(word, kind)
        real = builder.bitcast(word, ir.DoubleType())
        return builder.fptrunc(real, kind) if isinstance(kind, ir.FloatType) else real

    outputs = [builder.bitcast(answer, answer_type), builder.alloca(exception_type.pointee)]
    arguments = [load(*each) for each in enumerate(argument_types)]
    builder.ret(builder.call(kernel, outputs + arguments, attrs=("noinline",)))


class _Pipeline(compiler.Compiler):  # type: ignore[misc]
    """Numba's passes, with the shortcuts and without those that do nothing for a kernel."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.typingctx, state.targetctx = with_shortcuts(state.typingctx, state.targetctx)
        # The last marks where each variable's life ends, which matters only if references are counted.
        needless = _NEEDLESS_PASSES if state.flags.nrt else {*_NEEDLESS_PASSES, "ir_legalization"}
        [pipeline] = super().define_pipelines()
        pipeline.passes[:] = [each for each in pipeline.passes if each[0].name() not in needless]
        return [pipeline]


class _Translator(_Pipeline):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        context = self.state.targetctx
        self.state.library = _Translation(context.codegen(), function.__qualname__)
        self.state.flags.no_compile = True
        # Numba finds a function's code by its entry point, which need only be a key.
        result = super().compile_extra(function)._replace(entry_point=object())
        context.insert_user_function(result.entry_point, result.fndesc, [result.library])
        gc.collect(0)  # while this function's garbage is still in the processor's cache
        return result


class _Compiler(_Pipeline):
    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = _MachineCode(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with not_collecting():  # at times of its own choosing, that would take a tenth of the time
            result = with_deep_stack(partial(super().compile_extra, function))
            gc.collect(1)
        return result


class Subroutine(CPUDispatcher):  # type: ignore[misc]
    """A function that only compiled code can call."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_Translator)

    def add_overload(self, result: Any) -> None:
        self.overloads[tuple(result.signature.args)] = result

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        # Otherwise it would be translated again for each constant that it is called with.
        return super().get_call_template([unliteral(each) for each in arguments], keywords)


@contextmanager
def at_first_miss(action: Callable[[], None]) -> Iterator[None]:
    """Act when this thread first needs a kernel that is not on disk, if it does within the block."""
    token = _at_first_miss.set(action)
    try:
        yield
    finally:
        _at_first_miss.reset(token)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that Python can call. To compiled code it is a `Subroutine`."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._options = options
        options = options | {"nopython": True, "nogil": True, "no_cfunc_wrapper": True}
        super().__init__(function, targetoptions=options, pipeline_class=_Compiler)
        self._cache = self.on_disk = KernelCache(function)

    def signature_of(self, arguments: Sequence[Any]) -> tuple[Any, ...]:
        """Return the types for which a call with these arguments is compiled."""
        return tuple(map(self.typeof_pyval, arguments))

    def compile(self, signature: Any, *, wait: bool = True) -> Any:
        """Load or compile the kernel. Unless it is to `wait`, leave it to any process that is doing so."""
        if (action := _at_first_miss.get()) and not self.on_disk.has(signature):
            _at_first_miss.set(None)
            action()
        with self.on_disk.turn_to_compile(signature, wait=wait) as ours:
            return super().compile(signature) if ours else None

    def _compilation_chain_init_hook(self) -> None:
        """Numba's searches for extensions. Loading needs none, and compiling searches anyway."""

    @cached_property
    def _numba_type_(self) -> Any:
        return self._subroutine._numba_type_

    @cached_property
    def _subroutine(self) -> Subroutine:
        return Subroutine(self.py_func, **self._options)

    def packed_entry(self, arguments: Sequence[Any]) -> int:
        """Return the address of a `PACKED_ENTRY` to the machine code that Python's call would run."""
        signature = self.signature_of(arguments)
        self.compile(signature)
        result = self.overloads[signature]
        if not isinstance(result.signature.return_type, NoneType | types.Boolean | types.Integer):
            raise TypeError(f"{self.__name__} must return nothing, or whether it needs attention")
        return int(result.library.get_pointer_to_function(_PACKED + result.fndesc.llvm_func_name))
