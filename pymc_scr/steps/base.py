"""What the steps share: a kernel's arguments come from the model, and the model stays behind."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from .._compat.linker import numpy_function
from .._compat.pymc import (
    BlockedStep,
    StepMethodState,
    get_random_generator,
    get_value_vars_from_user_vars,
)
from ..errors import ModelError, raise_problems, unknown_names
from ..kernels.arrays import Floats, Parameters
from ..ops.base import Tensor

type Point = dict[str, Any]


class Unsuited(ModelError):
    """The transport sampler cannot be trusted with this posterior."""


def require_suited(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Unsuited(
            f"The transport sampler does not suit this model: {otherwise}. "
            "Use scr.sample(model), which takes another sampler where it must."
        )


def require_size(point: Point, values: Sequence[Tensor], most: int) -> None:
    size = sum(np.size(point[value.name]) for value in values)
    limit = f"it has {size} continuous values, and must have from 1 to {most}"
    require_suited(0 < size <= most, limit)


def check_initvals(model: pm.Model, names: Iterable[str]) -> None:
    problems = unknown_names("free variable", names, [rv.name for rv in model.free_RVs])
    raise_problems(problems, "initvals", ModelError)


def acceptance_of(gain: float) -> float:
    """The chance of taking a Metropolis step with this log ratio; 0 if that is NaN."""
    return math.exp(min(gain, 0.0)) if gain == gain else 0.0


def largest_correlation(positions: Floats) -> float:
    """Of each of a run's positions with the one before, over the coordinates."""
    centred = positions - positions.mean(axis=0)
    return ((centred[1:] * centred[:-1]).sum(axis=0) / (centred**2).sum(axis=0)).max()


def users_of(model: pm.Model, variable: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Every term of the model's density that depends on a variable, with the input that does."""
    terms = [(rv, given) for rv in model.basic_RVs for given in rv.owner.inputs]
    terms += [(potential, potential) for potential in model.potentials]
    return [pair for pair in terms if variable in ancestors([pair[1]], blockers=model.basic_RVs)]


class KernelStep(BlockedStep):
    """A step that moves one variable of all animals in one kernel call."""

    _state_class = StepMethodState

    def __init__(self, vars: Any, model: pm.Model, rng: Any) -> None:
        self.vars = get_value_vars_from_user_vars(vars, model)
        self.var_names, self.rng = (self.vars[0].name,), get_random_generator(rng)

    def _follow(self, model: pm.Model, tensors: Parameters) -> None:
        """Choose the tensors that `values_at` gives."""
        self._names, self._followed = [value.name for value in model.value_vars], list(tensors)
        by_values = model.replace_rvs_by_values(list(tensors.values()))
        self._evaluate = numpy_function(model.value_vars, by_values)

    def values_at(self, point: Point) -> Parameters:
        values = self._evaluate(*(np.asarray(point[name]) for name in self._names))
        return dict(zip(self._followed, values, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        # The default would pickle the whole model in order to call `__new__` again.
        return _blank, (type(self),), {k: v for k, v in vars(self).items() if "newargs" not in k}


def _blank(step_type: type) -> Any:
    return object.__new__(step_type)
