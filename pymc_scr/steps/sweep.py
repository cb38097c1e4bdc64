"""A model's latent centres and z, and the steps that sweep over them."""

from typing import Any

import numpy as np
import pymc as pm

from .._compat.linker import NUMPY_MODE
from ..ops.base import Tensor
from ..ops.cjs import Paths
from ..ops.processes import Centres, Inclusion
from ..ops.random import process_of
from .base import Point
from .closed.centres import ActivityCentreStep
from .closed.inclusion import InclusionStep
from .closed.latent import LatentStep
from .flat import without_compiling

_SETTLING_SWEEPS = 20


def path_variables(model: pm.Model) -> list[Any]:
    return [rv for rv in model.free_RVs if isinstance(process_of(rv), Paths)]


def latent_variables(model: pm.Model) -> list[Any]:
    kinds = Centres, Inclusion, Paths
    return [rv for rv in model.free_RVs if isinstance(process_of(rv), kinds)]


def latent_steps(model: pm.Model) -> tuple[list[Any], list[Tensor], list[Tensor]]:
    """A closed model's steps for centres and z; the value variables with a gradient; the others."""
    latents = latent_variables(model)
    latent_values = [model.rvs_to_values[rv] for rv in latents]
    smooth = [value for value in model.continuous_value_vars if value not in latent_values]
    with without_compiling():
        steps = [
            (InclusionStep if isinstance(process_of(rv), Inclusion) else ActivityCentreStep)(
                [rv], model=model, compile_kwargs={"mode": NUMPY_MODE}
            )
            for rv in latents
        ]
    return steps, smooth, [value for value in model.value_vars if value not in smooth]


def are_all_ours(steps: list[Any], others: list[Tensor]) -> bool:
    """Whether no step of PyMC's is needed for the variables that have no gradient."""
    return sum(isinstance(step, LatentStep) for step in steps) == len(others)


def settled(steps: list[Any], point: Point, rng: np.random.Generator) -> Point:
    """The point, with its centres and z drawn given its parameters."""
    for step in steps:
        step.setup_chain(rng, 0, 0)
    for _ in range(_SETTLING_SWEEPS):
        for step in steps:
            point = step.step(point)[0]
    return point
