"""A model's log density as a function of one flat vector."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace, rewrite_graph

from .._compat.linker import NUMPY_MODE, numpy_function
from .._compat.pymc import make_initial_point_fn
from ..errors import ModelError
from ..kernels.arrays import Floats
from ..ops.base import Tensor
from .base import Point


def without_compiling() -> Any:
    """A context in which PyMC's own small functions run as NumPy too."""
    return pytensor.config.change_flags(mode=NUMPY_MODE)


def starting_point(model: pm.Model, starts: Mapping[str, Any], seed: int = 0) -> Point:
    """The transformed point at the starts, or at the prior's own start where one is outside it."""

    def point_at(overrides: Mapping[Any, Any]) -> Point:
        with without_compiling():
            return make_initial_point_fn(model=model, overrides=overrides, jitter_rvs=set())(seed)

    point = point_at({rv: starts[rv.name] for rv in model.free_RVs if rv.name in starts})
    if all(np.isfinite(value).all() for value in point.values()):
        return point
    usual = point_at({})
    return {name: np.where(np.isfinite(value), value, usual[name]) for name, value in point.items()}


class FlatDensity:
    """log density and gradient by some value variables, with any others given as a point.

    Parameters
    ----------
    extras
        Tensors of the value variables to evaluate in the same pass.
    """

    def __init__(
        self,
        logp: Tensor,
        variables: Sequence[Tensor],
        others: Sequence[Tensor],
        point: Point,
        extras: Sequence[Tensor] = (),
    ) -> None:
        self._shapes = {variable.name: np.shape(point[variable.name]) for variable in variables}
        self._stops = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        self._others, self.point = [variable.name for variable in others], point
        # Rewritten together, so that what they share stays shared and the kernel runs once.
        logp, *extras = rewrite_graph([logp, *extras], include=("canonicalize", "stabilize"))
        parts = pt.grad(logp, list(variables), disconnected_inputs="ignore")
        gradient = pt.concatenate([part.ravel() for part in parts])
        flat = pt.tensor("flat", dtype="float64", shape=(int(self._stops[-1]),))
        pieces = {
            variable: (
                flat[stop - 1] if shape == () else flat[stop - np.prod(shape) : stop].reshape(shape)
            ).astype(variable.dtype)
            for variable, shape, stop in zip(
                variables, self._shapes.values(), self._stops, strict=True
            )
        }
        self._inputs = [flat, *others]
        self._outputs = graph_replace([logp, gradient, *extras], pieces, strict=False)
        self._functions: dict[tuple[bool, bool], Callable[..., list[Any]]] = {}

    def _function(self, with_gradient: bool, with_extras: bool) -> Callable[..., list[Any]]:
        # Kept in a dict, as a cached closure could not be sent to a spawned chain.
        if (with_gradient, with_extras) not in self._functions:
            logp, gradient, *extras = self._outputs
            outputs = [logp, *[gradient] * with_gradient, *(extras if with_extras else ())]
            self._functions[with_gradient, with_extras] = numpy_function(self._inputs, outputs)
        return self._functions[with_gradient, with_extras]

    def flatten(self, point: Point) -> Floats:
        return np.concatenate([np.ravel(point[name]) for name in self._shapes]).astype(np.float64)

    def unflatten(self, flat: Floats) -> Point:
        """The current point, with these values of the variables."""
        parts = zip(self._shapes.items(), np.split(flat, self._stops[:-1]), strict=True)
        return self.point | {name: part.reshape(shape) for (name, shape), part in parts}

    def evaluate(self, flat: Floats) -> list[Any]:
        """The log density, its gradient, and the extras."""
        return self._function(True, True)(flat, *self._given())

    def values(self, flat: Floats) -> list[Any]:
        """The log density and the extras, with no gradient."""
        return self._function(False, True)(flat, *self._given())

    @cached_property
    def _extras(self) -> Callable[..., list[Any]]:
        return numpy_function(self._inputs, self._outputs[2:])

    def extras(self, flat: Floats) -> list[Any]:
        """The extras alone."""
        return self._extras(flat, *self._given())

    def _given(self) -> list[Any]:
        return [self.point[name] for name in self._others]

    def __call__(self, flat: Floats) -> tuple[float, Floats]:
        value, gradient = self._function(True, False)(flat, *self._given())
        return float(value), gradient

    def checked_start(self) -> Floats:
        start = self.flatten(self.point)
        if not np.isfinite(self(start)[0]):
            raise ModelError(
                "The model's density is zero at its starting values. Check that each prior covers "
                "valid values of its parameter, or give initvals=. model.debug() shows which term."
            )
        return start
