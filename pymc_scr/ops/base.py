"""What every Op here shares: its node, its pullback, and how compiled graphs call it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op, ancestors, node_rewriter

from .._compat.pytensor import (
    get_numba_type,
    numba_njit,
    register_funcify_and_cache_key,
    register_specialize,
)
from ..kernels.arrays import Floats, Parameters, digest

type Tensor = Any
type Shape = tuple[int | None, ...]
type Cotangents = Sequence[Floats] | None
type Computed = tuple[Sequence[Floats], Parameters]


class KernelOp(Op):
    """An Op with fixed data, whose kernel gives values and gradient in one pass.

    Parameters
    ----------
    inputs
        The shape of each input, by name. None stands for any length.
    outputs
        The shape of each output.
    data
        Everything else that the results depend on. Ops with equal data are equal.
    """

    __props__ = ("token",)
    # The inputs that have no gradient: observations and indicators.
    given: ClassVar[tuple[str, ...]] = ()

    def __init__(self, inputs: dict[str, Shape], outputs: Sequence[Shape], *data: Any) -> None:
        self.input_shapes, self.output_shapes = inputs, list(outputs)
        self.token = digest(type(self).__name__, list(inputs.items()), outputs, data)

    def __str__(self) -> str:
        return type(self).__name__

    def of(self, inputs: Mapping[str, Tensor], **more: Tensor) -> Any:
        """Apply it to its inputs, picked by name from these."""
        return self(*({**inputs, **more}[name] for name in self.input_shapes))

    @cached_property
    def differentiable(self) -> list[str]:
        return [name for name in self.input_shapes if name not in self.given]

    def compute(self, inputs: Parameters, cotangents: Cotangents) -> Computed:
        """Return the outputs and, given their cotangents, the inputs' gradients by name."""
        raise NotImplementedError

    def found_in(self, other: "KernelOp") -> list[int] | None:
        """Which of another Op's outputs equal this one's, given the same leading inputs."""
        return list(range(len(self.output_shapes))) if other == self else None

    def make_node(self, *inputs: Tensor) -> Apply:
        tensors = [pt.as_tensor_variable(value).astype("float64") for value in inputs]
        for (name, shape), tensor in zip(self.input_shapes.items(), tensors, strict=True):
            if tensor.ndim != len(shape):
                raise TypeError(f"{self}: {name} must have rank {len(shape)}, not {tensor.ndim}.")
            self._check_shape(name, tensor.type.shape)
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in self.output_shapes]
        return Apply(self, tensors, outputs)

    def _check_shape(self, name: str, shape: Shape) -> None:
        pairs = zip(shape, self.input_shapes[name], strict=True)
        if any(None not in pair and pair[0] != pair[1] for pair in pairs):
            raise ValueError(
                f"{self}: {name} must have shape {self.input_shapes[name]}, not {shape}."
            )

    def checked(self, inputs: Sequence[Floats]) -> Parameters:
        # The kernels index without checks, so no array of another length may reach them.
        named = dict(zip(self.input_shapes, inputs, strict=True))
        for name, value in named.items():
            if value.shape != self.input_shapes[name]:
                self._check_shape(name, value.shape)
        return named

    def run(self, *inputs: Floats) -> Sequence[Floats]:
        return self.compute(self.checked(inputs), None)[0]

    def perform(self, node: Apply, inputs: Sequence[Floats], storage: list[list[Any]]) -> None:
        for slot, value in zip(storage, self.run(*inputs), strict=True):
            slot[0] = value

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Shape]:
        return self.output_shapes

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[name not in self.given] * len(node.outputs) for name in self.input_shapes]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        given = [
            pt.zeros(shape) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for shape, cotangent in zip(self.output_shapes, cotangents, strict=True)
        ]
        gradients = iter(Pullback(self)(*inputs, *given)[len(outputs) :])
        return [
            DisconnectedType()() if name in self.given else next(gradients)
            for name in self.input_shapes
        ]


class Pullback(KernelOp):
    """An Op's outputs followed by its inputs' gradients."""

    def __init__(self, forward: KernelOp) -> None:
        self.forward = forward
        cotangents = {f"cotangent {i}": shape for i, shape in enumerate(forward.output_shapes)}
        gradients = [forward.input_shapes[name] for name in forward.differentiable]
        shapes = [*forward.output_shapes, *gradients]
        super().__init__(forward.input_shapes | cotangents, shapes, forward.token)

    def __str__(self) -> str:
        return f"Pullback{{{self.forward}}}"

    def run(self, *inputs: Floats) -> Sequence[Floats]:
        named, cotangents = self.checked(inputs), inputs[len(self.forward.input_shapes) :]
        values, gradients = self.forward.compute(named, cotangents)
        return *values, *(gradients[name] for name in self.forward.differentiable)

    def pullback(self, *_: Any) -> list[Tensor]:
        raise NotImplementedError(f"{self.forward} has no second derivative.")


@register_specialize
@node_rewriter([KernelOp])
def share_one_pass(fgraph: Any, node: Apply) -> list[Tensor] | None:
    """Take an Op's values from another node that computes them anyway, such as its pullback."""
    for other, _ in fgraph.clients[node.inputs[0]]:
        if other is node or not isinstance(other.op, KernelOp):
            continue
        found = node.op.found_in(other.op.forward if isinstance(other.op, Pullback) else other.op)
        if found is None or other.inputs[: len(node.inputs)] != node.inputs:
            continue
        if set(node.outputs).isdisjoint(ancestors(other.inputs)):
            return [other.outputs[index] for index in found]
    return None


_CALLEES: WeakValueDictionary[str, Any] = WeakValueDictionary()


def _call(token: str, inputs: tuple[Any, ...]) -> Any:
    results = _CALLEES[token].run(*inputs)
    results = [
        np.require(x, requirements=["C", "W"]) if isinstance(x, np.ndarray) else x for x in results
    ]
    return results[0] if len(results) == 1 else tuple(results)


def out_of_line(op: Any, token: str, node: Apply) -> tuple[Callable[..., Any], str]:
    """A numba function that calls ``op.run``, and its cache key.

    The kernels stay outside the compiled graph, which would otherwise recompile them in each
    process. The graph holds only a token, so an edited kernel cannot leave it stale.
    """
    op.registered = _CALLEES.setdefault(token, op)
    kinds = [get_numba_type(output.type, layout="C") for output in node.outputs]
    result_type = kinds[0] if len(kinds) == 1 else numba.types.Tuple(kinds)

    @numba_njit
    def call_kernel(*inputs: Any) -> Any:
        with numba.objmode(result=result_type):
            result = _call(token, inputs)
        return result

    return call_kernel, digest(token, __name__, str(result_type))


@register_funcify_and_cache_key(KernelOp)
def _funcify(op: KernelOp, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    return out_of_line(op, op.token, node)


def row_shapes(n_rows: Mapping[str, int]) -> dict[str, Shape]:
    return {name: (size,) for name, size in n_rows.items()}
