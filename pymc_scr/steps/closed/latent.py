"""What the steps for centres and for z share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

from ..._compat.pymc import CompoundStep, get_value_vars_from_user_vars
from ...errors import warn
from ...kernels.arrays import Floats, Ints
from ..base import KernelStep, Point
from .animals import AtParameters, LatentAnimals, find_latents


class LatentStep(KernelStep):
    """A step for a closed population's centres or z.

    Where a model's other terms depend on the variable too, the kernel cannot see them, so PyMC's
    general `fallback` step takes over.
    """

    fallback: Callable[..., Any]

    def __new__(cls, vars: Any = None, *, model: Any = None, **options: Any) -> Any:
        model = pm.modelcontext(model)
        values = get_value_vars_from_user_vars(vars, model)
        if len(values) > 1:
            return CompoundStep([cls([value], model=model, **options) for value in values])
        if find_latents(model, model.values_to_rvs[values[0]]) is None:
            step = cls.fallback(values, model, options)
            warn(
                f"More than one observed set of histories depends on {values[0].name!r}, or "
                "something else does, so it is sampled one value at a time. That is right, but "
                "very slow: keep such a model small."
            )
            return step
        return super().__new__(cls, values, model=model, **options)

    def __init__(self, vars: Any, *, model: Any = None, rng: Any = None, **_: Any) -> None:
        model = pm.modelcontext(model)
        super().__init__(vars, model, rng)
        latents = find_latents(model, model.values_to_rvs[self.vars[0]])
        assert latents is not None
        self.animals = LatentAnimals(model, latents)
        self._follow(model, latents.parameters())

    def reset_tuning(self) -> None:
        """Forget what was learnt while tuning."""

    def state_at(self, point: Point) -> tuple[AtParameters, Floats, Ints]:
        """The animals at a point's parameters, and copies of its centres and z."""
        values = self.values_at(point)
        centres = np.array(point[self.animals.centres_name], dtype=np.float64, order="C")
        return AtParameters(self.animals, values), centres, values["z"].copy()
