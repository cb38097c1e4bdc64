"""The one way in which this package's distributions become PyMC random variables."""

from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.tensor.random.op import RandomVariable

from .._compat.pymc import _logprob, _support_point
from .._compat.pytensor import dfs_rewriter, optdb, register_funcify_and_cache_key
from ..kernels.arrays import Parameters, digest
from .base import Tensor, out_of_line


class Process:
    """The fixed part of a distribution over a whole population. Equal data make equal processes."""

    dtype = "float64"
    parameters: Sequence[str]  # their names, in the order of a variable's inputs

    def __init__(self, shape: tuple[int, ...], *data: Any) -> None:
        self.shape = shape
        self.token = digest(type(self).__name__, shape, data)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Process) and other.token == self.token

    def __hash__(self) -> int:
        return hash(self.token)

    def __repr__(self) -> str:
        return self.token[:8]

    def named(self, values: Iterable[Any]) -> Parameters:
        return dict(zip(self.parameters, values, strict=True))

    def draw(self, rng: np.random.Generator, parameters: Parameters) -> Any:
        raise NotImplementedError

    def logp(self, value: Tensor, parameters: Parameters) -> Tensor:
        raise NotImplementedError

    def support_point(self) -> Any:
        return np.zeros(self.shape)


class ProcessRV(RandomVariable):
    """A random variable whose draws, density and support point come from a `Process`."""

    __props__ = (*RandomVariable.__props__, "process")

    def __init__(self, process: Process, **properties: Any) -> None:
        super().__init__(**properties)
        self.process = process
        self._print_name = (self.name, rf"\operatorname{{{self.name}}}")

    def _supp_shape_from_params(self, *_: Any, **__: Any) -> tuple[int, ...]:
        return self.process.shape

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Any:
        *parameters, size = arguments
        pairs = list(zip(parameters, self.ndims_params, strict=True))
        if size is None:
            size = np.broadcast_shapes(*(np.shape(x)[: x.ndim - rank] for x, rank in pairs))
        batched = [np.broadcast_to(x, (*size, *x.shape[x.ndim - rank :])) for x, rank in pairs]
        draws = np.empty((*size, *self.process.shape), dtype=self.dtype)
        for index in np.ndindex(*size):
            draws[index] = self.process.draw(
                rng, self.process.named(np.array(x[index]) for x in batched)
            )
        return draws


class _Draw(Op):
    """Stands for a `ProcessRV` in numba's graphs, whose own random loop is slow to compile."""

    __props__ = ("source",)

    def __init__(self, source: ProcessRV) -> None:
        self.source = source

    def run(self, rng: np.random.Generator, size: Any, *parameters: Any) -> tuple[Any, Any]:
        rng = deepcopy(rng)
        return rng, self.source.rng_fn(rng, *parameters, None if size is None else tuple(size))

    def perform(self, node: Apply, inputs: Any, storage: list[list[Any]]) -> None:
        storage[0][0], storage[1][0] = self.run(*inputs)


@node_rewriter([ProcessRV])
def _draw_out_of_line(fgraph: Any, node: Apply) -> list[Tensor]:
    return Apply(_Draw(node.op), node.inputs, [output.type() for output in node.outputs]).outputs


# Just before PyTensor wraps every random variable in that loop.
optdb.register("pymc_scr_draws", dfs_rewriter(_draw_out_of_line), "numba", position=99)


@_logprob.register(ProcessRV)
def _process_logp(
    op: ProcessRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any
) -> Any:
    return op.process.logp(values[0], op.process.named(parameters))


@_support_point.register(ProcessRV)
def _process_support_point(op: ProcessRV, variable: Tensor, *_: Any) -> Tensor:
    return pt.as_tensor_variable(op.process.support_point())


@register_funcify_and_cache_key(_Draw)
def _funcify(op: _Draw, node: Apply, **_: Any) -> tuple[Callable[..., Any], str]:
    return out_of_line(op, f"{op.source.process.token} {op.source.signature}", node)


class ProcessDistribution(pm.Distribution):
    """A distribution whose value describes the whole population, so its shape is its own."""

    @classmethod
    def given(cls, process: Process, parameters: Parameters, **options: Any) -> Tensor:
        """The unnamed variable for a process, with its parameters picked by name from these."""
        return cls.over(process, *(parameters[name] for name in process.parameters), **options)

    @classmethod
    def over(
        cls, process: Process, *parameters: Tensor, shape: Any = None, **options: Any
    ) -> Tensor:
        tensors = [pt.as_tensor_variable(parameter) for parameter in parameters]
        axes = [[f"p{i}_{axis}" for axis in range(x.ndim)] for i, x in enumerate(tensors)]
        axes.append([f"v{axis}" for axis in range(len(process.shape))])
        *inputs, output = (f"({','.join(names)})" for names in axes)
        signature = f"{','.join(inputs)}->{output}"
        op = ProcessRV(process, name=cls.__name__, signature=signature, dtype=process.dtype)
        options.setdefault("rng", pt.random.shared_rng(seed=None))
        return op(*tensors, return_next_rng=True, **options)[1]


def process_of(variable: Tensor) -> Any:
    """The process behind a variable, or None if it is not one of this package's."""
    return getattr(variable.owner and variable.owner.op, "process", None)


def parameters_of(variable: Tensor) -> Parameters:
    """What one of this package's variables was given, by name."""
    return process_of(variable).named(variable.owner.op.dist_params(variable.owner))
