"""A prior as plain data: the name of its distribution, and its numbers."""

from dataclasses import dataclass
from functools import cache
from inspect import signature
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable, ancestors

from ..._compat.linker import NUMPY_MODE
from ...ops.base import Tensor
from .priors import LogitNormal
from .priors import _is_distribution as is_distribution

# These take other distributions as parameters.
_COMPOUND = ("Truncated", "Mixture")


@cache
def _families() -> dict[str, Any]:
    """PyMC's own distributions that are an Op of plain parameters, by name."""
    modules = pm.distributions.continuous, pm.distributions.discrete
    listed = [getattr(module, name) for module in modules for name in module.__all__]
    listed += [pm.Dirichlet, pm.MvNormal, pm.MvStudentT]
    found = {each.__name__: each for each in listed if getattr(each, "rv_type", None)}
    return found | {"LogitNormal": LogitNormal}


def _value(tensor: Any) -> Any:
    """A parameter's numbers. LookupError says that it is not made of numbers alone."""
    if is_distribution(tensor) and not tensor.name:
        return Family.of(tensor)
    if isinstance(tensor, Constant):
        return tensor.data
    if not all(x.owner or isinstance(x, Constant) for x in ancestors([tensor])):
        raise LookupError("it depends on other variables")
    return pm.compile([], tensor, mode=NUMPY_MODE)()


@dataclass(frozen=True)
class Family:
    """A distribution by its name in PyMC, with the parameters of its Op."""

    name: str
    parameters: list[Any]
    shape: list[int]

    @classmethod
    def of(cls, prior: Tensor) -> "Family":
        """Raises LookupError for any other kind of prior."""
        if not (isinstance(prior, Variable) and is_distribution(prior)):
            raise LookupError("it is no distribution")
        node, op = prior.owner, prior.owner.op
        shape = [size or 1 for size in prior.type.shape]
        if isinstance(op, pm.Truncated.rv_type):
            *inputs, lower, upper = node.inputs
            base = op.base_rv_op.make_node(*inputs).default_output()
            return cls("Truncated", [cls.of(base), _value(lower), _value(upper)], shape)
        if isinstance(op, pm.Mixture.rv_type):
            return cls("Mixture", [_value(each) for each in node.inputs[1:]], shape)
        kinds = {each.rv_type: name for name, each in reversed(_families().items())}
        # A subclass from elsewhere may have a density of its own.
        for kind in type(op).__mro__[: 1 + type(op).__module__.startswith("pymc_scr")]:
            if kind in kinds:
                return cls(kinds[kind], [_value(each) for each in op.dist_params(node)], shape)
        raise LookupError(f"{type(op).__name__} is not one of PyMC's standard distributions")

    @property
    def parameter_names(self) -> list[str]:
        if self.name in _COMPOUND:
            bounds, parts = ["", "lower", "upper"], ["w"] + [""] * (len(self.parameters) - 1)
            return bounds if self.name == "Truncated" else parts
        return list(signature(_families()[self.name].logp).parameters)[1:]

    def dist(self) -> Tensor:
        """The prior again."""
        given = [each.dist() if isinstance(each, Family) else each for each in self.parameters]
        if self.name == "Truncated":
            lower, upper = (None if np.isinf(end).all() else end for end in given[1:])
            return pm.Truncated.dist(given[0], lower, upper, shape=self.shape)
        if self.name == "Mixture":
            parts = given[1:] if len(given) > 2 else given[1]
            return pm.Mixture.dist(given[0], parts, shape=self.shape)
        # The base class takes the Op's own parameters, which each subclass derives differently.
        family = _families()[self.name]
        tensors = [pt.as_tensor_variable(each) for each in given]
        return pm.Distribution.dist.__func__(family, tensors, shape=tuple(self.shape))
