"""Runs a PyTensor graph as straight-line NumPy, with no compilation.

In these models nearly all the work is inside the kernels, which are compiled once. What is left
is a few dozen small operations: numba would spend seconds on them for every new model, and
PyTensor's own Python linker a millisecond on every call.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pytensor import config
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Constant, RewriteDatabaseQuery
from pytensor.link.basic import JITLinker
from pytensor.link.utils import fgraph_to_python
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.subtensor import Subtensor, unflatten_index_variables
from scipy import special

from .collector import paused_collector

_VARIADIC = {ps.Add: operator.add, ps.Mul: operator.mul}
_SPECIAL = {
    "Softplus": lambda x: np.logaddexp(0.0, x),
    "Log1mexp": lambda x: np.where(x < -0.693, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1].copy(),
    "Sigmoid": special.expit,
    "Switch": np.where,
    "Sub": operator.sub,
    "Neg": operator.neg,
}
_REDUCTIONS = {ps.Add: np.add, ps.AND: np.logical_and}


def _elementwise(node: Apply) -> Callable[..., Any] | None:
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    if isinstance(scalar, ps.Cast):
        return lambda x: np.array(x, dtype=dtype)
    # NumPy must be bound to reach the type that PyTensor expects.
    is_safe = dtype == "bool" or (dtype == "float64" and any(x.dtype == dtype for x in node.inputs))
    if not is_safe:
        return None
    if combine := _VARIADIC.get(type(scalar)):
        return combine if len(node.inputs) == 2 else lambda *terms: reduce(combine, terms)
    if type(scalar).__name__ in _SPECIAL:
        return _SPECIAL[type(scalar).__name__]
    name, arity, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    module = special if name.startswith("scipy.special.") else np
    return getattr(module, name.split(".")[-1], None) if arity == len(node.inputs) else None


def _shortcut(node: Apply) -> Callable[..., Any] | None:
    op = node.op
    if isinstance(op, Elemwise) and len(node.outputs) == 1:
        return _elementwise(node)
    if isinstance(op, DimShuffle) and not op.drop and list(op.shuffle) == sorted(op.shuffle):
        return operator.itemgetter(tuple(None if at == "x" else slice(None) for at in op.new_order))
    if isinstance(op, DimShuffle) and not op.augment and list(op.shuffle) == sorted(op.shuffle):
        return lambda x: x.squeeze(tuple(op.drop))
    if type(op) is Subtensor and all(isinstance(x, Constant) for x in node.inputs[1:]):
        index = unflatten_index_variables([x.data for x in node.inputs[1:]], op.idx_list)
        return lambda x, *_: x[index]
    if isinstance(op, CAReduce) and node.inputs[0].dtype == node.outputs[0].dtype:
        ufunc = _REDUCTIONS.get(type(op.scalar_op))
        if ufunc is not None and node.inputs[0].dtype in ("float64", "bool"):
            return lambda x: ufunc.reduce(x, op.axis)
    if hasattr(op, "run"):  # this package's own Ops
        return op.run if len(node.outputs) > 1 else lambda *inputs: op.run(*inputs)[0]
    return None


def _convert(op: Any, node: Apply, **_: Any) -> Callable[..., Any]:
    if function := _shortcut(node):
        return function
    op.prepare_node(node, None, None, "py")
    # Shortcuts give NumPy scalars where an Op's `perform` may count on arrays.
    is_scalar = [getattr(x.type, "shape", None) == () and hasattr(x, "T") for x in node.inputs]

    def perform(*inputs: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        arrays = [np.asarray(x) if wrap else x for x, wrap in zip(inputs, is_scalar, strict=True)]
        op.perform(node, arrays, storage)
        return storage[0][0] if len(storage) == 1 else [slot[0] for slot in storage]

    return perform


class NumPyLinker(JITLinker):
    """Links a graph into one Python function that calls NumPy and the Ops' own `perform`."""

    incompatible_rewrites = ("cxx_only", "BlasOpt", "fusion", "inplace")

    def fgraph_convert(self, fgraph: Any, storage_map: Any, **_: Any) -> Callable[..., Any]:
        # Shared variables must stay arguments, so their present values are not passed on.
        function = fgraph_to_python(fgraph, _convert)
        if not config.generated_src_dir:
            # PyTensor leaves the source in a temporary file: a long study would leave millions.
            Path(function.__code__.co_filename).unlink(missing_ok=True)
        return function

    def jit_compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        is_tensor = [hasattr(output, "T") for output in self.fgraph.outputs]

        def run(*inputs: Any) -> list[Any]:
            with np.errstate(all="ignore"):
                outputs = function(*inputs)
            return [
                np.asarray(x) if wrap else x for x, wrap in zip(outputs, is_tensor, strict=True)
            ]

        return run

    def create_thunk_inputs(self, storage_map: Any) -> list[Any]:
        return [storage_map[variable] for variable in self.fgraph.inputs]


NUMPY_MODE = Mode(NumPyLinker(), RewriteDatabaseQuery(include=["fast_run"]))


def _call_compiled(compiled: Any, *values: Any) -> list[Any]:
    shared = (variable.get_value(borrow=True) for variable in compiled.get_shared())
    return compiled.vm.jit_fn(*values, *shared)


def numpy_function(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[Any]]:
    """A function of arrays that threads can share, and that can be sent to another process."""
    with paused_collector():
        compiled = pm.compile([*inputs], [*outputs], mode=NUMPY_MODE, on_unused_input="ignore")
    return partial(_call_compiled, compiled)
