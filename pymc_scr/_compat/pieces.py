"""Compiles the pieces of a kernel only as far as the kernel needs them.

numba would optimise each piece together with all that it calls, and make machine code of it, again
at every level of calls. Here a piece stays as LLVM code until a kernel links it. This file and
`folding.py` change how long the first fit takes, and nothing that a kernel computes.
"""

from collections.abc import Callable
from typing import Any, ClassVar

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global, make_concrete_template
from numba.extending import lower_cast, models, register_model

from .collector import paused_collector
from .folding import FoldFixedFields

# These serve closures and array expressions, of which pieces have none.
_NEEDLESS_PASSES = {"inline_closure_likes", "nopython_rewrites"}


class _KernelLibrary(JITCodeLibrary):
    """It is optimised once, when all its pieces have been linked."""

    counts_references = True

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        passes, builder = self._codegen._function_pass_manager(opt=0)
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        for function in module.functions:
            if not function.is_declaration:
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and "pymc_scr" in function.name:
                function.linkage = "internal"
        if self.counts_references:
            super()._optimize_final_module()
        else:
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)


class _PieceLibrary(_KernelLibrary):
    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Its own code, and that of all that it calls."""
        module = self._own_module().clone()
        # The linker leaves out whatever nothing has called so far, so callers go first.
        for library in reversed(self._callees({})):
            is_piece = isinstance(library, _PieceLibrary)
            own = library._own_module() if is_piece else library._get_module_for_linking()
            module.link_in(own, preserve=True)
        return module

    def _own_module(self) -> Any:
        return super()._get_module_for_linking()

    def _callees(self, found: dict[Any, None]) -> dict[Any, None]:
        for library in self._linking_libraries:
            if library not in found:
                if isinstance(library, _PieceLibrary):
                    library._callees(found)
                found[library] = None
        return found


class KernelCompiler(Compiler):
    """numba's own, with the library above, and with the fields that are fixed folded in."""

    library_type: type = _KernelLibrary

    def define_pipelines(self) -> Any:
        [pipeline] = super().define_pipelines()
        after = [each.name() for each, _ in pipeline.passes].index("ir_processing") + 1
        pipeline.passes.insert(after, (FoldFixedFields, "fold fixed fields"))
        if not self.state.flags.nrt:
            pipeline.passes = [x for x in pipeline.passes if x[0].name() not in _NEEDLESS_PASSES]
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        self.state.library = self.library_type(self.state.targetctx.codegen(), function.__name__)
        self.state.library.enable_object_caching()
        self.state.library.counts_references = self.state.flags.nrt
        with paused_collector():
            return super().compile_extra(function)


class _PieceCompiler(KernelCompiler):
    library_type = _PieceLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        def refuse(*_: Any) -> None:
            raise TypeError("Only a kernel can call a piece of one.")

        # numba knows each compiled function by its entry point, so it needs one of its own.
        self.state.flags.no_compile = True
        found = super().compile_extra(function)._replace(entry_point=refuse)
        found.target_context.insert_user_function(refuse, found.fndesc, [found.library])
        return found


class _WholeTuple(types.NamedTuple):
    """A named tuple as one argument. numba would take it apart, into a hundred, at every call."""

    def can_convert_to(self, context: Any, other: Any) -> Any:
        is_same = isinstance(other, types.NamedTuple) and _parts(other) == _parts(self)
        return Conversion.safe if is_same else None

    can_convert_from = can_convert_to


def _parts(kind: Any) -> tuple[Any, Any]:
    return kind.types, kind.instance_class


@register_model(_WholeTuple)
class _WholeTupleModel(models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    from_argument = as_argument


@lower_cast(_WholeTuple, types.NamedTuple)
@lower_cast(types.NamedTuple, _WholeTuple)
def _as_it_is(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    return value


class Piece(CPUDispatcher):
    """A function that only kernels call. Constants and narrow integers get no versions of it."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options |= {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        super().__init__(function, {}, options, _PieceCompiler)

    def _taken_as(self, kind: Any) -> Any:
        if isinstance(kind, types.NamedTuple):
            # Across a real call the parts go singly, so that LLVM can drop those that are unused.
            is_inlined = self.targetoptions.get("forceinline")
            return (_WholeTuple if is_inlined else types.NamedTuple)(*_parts(kind))
        return types.int64 if kind == types.int32 else types.unliteral(kind)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        args = tuple(map(self._taken_as, args))
        _, pysig, args, kws = super().get_call_template(args, kws)
        signature = self.overloads[tuple(args)].signature
        return make_concrete_template(self.__name__, self.__name__, [signature]), pysig, args, kws

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled


def type_operator(function: Any, operand: Any, result: Any) -> None:
    """Say what an operator gives where either side is of this type."""

    class Template(AbstractTemplate):
        # So it is tried before numba's own, each of which would compose an error message.
        metadata: ClassVar = {"target": "cpu"}

        def generic(self, args: Any, kws: Any) -> Any:
            return result(*args) if len(args) == 2 and operand in args else None

    infer_global(function)(Template)
