"""Compiles the pieces of a kernel only as far as the kernel needs them.

numba would optimise each piece together with all that it calls, and make machine code of it, again
at every level of calls. That was half the time of the first fit. Here a piece stays as LLVM code
until a kernel links it.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


@contextmanager
def without_collecting() -> Iterator[None]:
    """Graphs are many small objects, so the garbage collector would often search all of PyMC."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes, builder = self._codegen._function_pass_manager(opt=0)
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        for function in module.functions:
            if not function.is_declaration:
                passes.run(function, builder)


class _PieceLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class KernelCompiler(Compiler):
    """numba's own, but that it leaves all optimising until the pieces have been linked."""

    library_type: type = _KernelLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        with without_collecting():
            return super().compile_extra(function)


class _PieceCompiler(KernelCompiler):
    library_type = _PieceLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.flags.no_compile = True
        found = super().compile_extra(function)._replace(entry_point=_new_entry_point())
        found.target_context.insert_user_function(found.entry_point, found.fndesc, [found.library])
        return found


def _new_entry_point() -> Callable[..., Any]:
    """numba knows each compiled function by this object."""

    def refuse(*_: Any) -> None:
        raise TypeError("Only a kernel can call a piece of one.")

    return refuse


class Piece(CPUDispatcher):
    """A function that only kernels call. Constants and narrow integers get no versions of it."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, {}, options, _PieceCompiler)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        plain = (types.unliteral(each) for each in args)
        wide = tuple(types.int64 if each == types.int32 else each for each in plain)
        return super().get_call_template(wide, kws)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled
