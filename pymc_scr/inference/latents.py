"""A model's latent centres and z: their steps, and whether a fit can keep them."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.util import get_default_varnames
from pytensor.graph import Apply, graph_replace
from pytensor.graph.traversal import applys_between

from .._compat.linker import NUMPY_MODE
from ..errors import ModelError, some
from ..ops.base import KernelOp, Tensor
from ..ops.cjs import Paths
from ..ops.likelihoods import ExpectedDetected
from ..ops.processes import Centres, Inclusion
from ..ops.random import process_of
from ..steps.base import Point
from ..steps.centres import ActivityCentreStep
from ..steps.flat import without_compiling
from ..steps.inclusion import InclusionStep
from ..steps.latent import find_latents
from .chains import ChainSettings

MOST_STORED_BYTES = 300_000_000
_SETTLING_SWEEPS = 20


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


def collapsed_logp(model: pm.Model) -> Tensor:
    """The log density, with the centres of animals whose z is 0 integrated out.

    Those centres follow the density surface whatever the data say, so they would only hold its
    slopes where they are. The inclusion step draws them afresh before anything reads them.
    """
    inclusions = [rv for rv in model.free_RVs if isinstance(process_of(rv), Inclusion)]
    z_of = {found.centres: z for z in inclusions if (found := find_latents(model, z))}
    if not z_of:
        return model.logp()
    variables = model.basic_RVs + model.potentials
    terms = zip(variables, model.logp(variables, sum=False), strict=True)
    return sum(
        (term * model.rvs_to_values[z_of[rv]] if rv in z_of else term).sum() for rv, term in terms
    )


def settled(steps: list[Any], point: Point, rng: np.random.Generator) -> Point:
    """The point, with its centres and z drawn given its parameters."""
    for step in steps:
        step.setup_chain(rng, 0, 0)
    for _ in range(_SETTLING_SWEEPS):
        for step in steps:
            point = step.step(point)[0]
    return point


def kept_variables(
    model: pm.Model, point: Point, draws: int, var_names: Sequence[str] | None
) -> list[Tensor]:
    """What a fit stores, as tensors of the value variables. Latents are left out if too large."""
    kept = get_default_varnames(model.unobserved_value_vars, include_transformed=False)
    if var_names is not None:
        names = [variable.name for variable in kept]
        wanted = [var_names] if isinstance(var_names, str) else list(var_names)
        if unknown := [name for name in wanted if name not in names]:
            raise ModelError(
                f"var_names has {some(map(repr, unknown))}, which the model lacks. "
                f"Choose from {some(names, 30)}."
            )
        return [variable for variable in kept if variable.name in wanted]
    latents = [model.rvs_to_values[rv].name for rv in latent_variables(model)]
    is_large = draws * sum(point[name].nbytes for name in latents) > MOST_STORED_BYTES
    return [variable for variable in kept if not (is_large and variable.name in latents)]


def sample_steps(
    model: pm.Model, steps: list[Any], starts: list[Point], settings: ChainSettings, **options: Any
) -> xr.DataTree:
    """Run ``pm.sample`` with these steps, from one start for each chain."""
    length = settings.chains * (settings.draws + (settings.tune or 0))
    kept = kept_variables(model, starts[0], length, options.pop("var_names", None))
    usual = {"compile_kwargs": {"mode": NUMPY_MODE}, "quiet": not settings.progressbar}
    return pm.sample(
        settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.cores,
        model=model,
        step=steps,
        initvals=starts,
        var_names=[variable.name for variable in kept],
        random_seed=settings.rng,
        progressbar=settings.progressbar,
        compute_convergence_checks=False,
        **usual | options,
    )


def logp_and_variables(
    model: pm.Model, logp: Tensor, variables: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """The log density, and the variables with a closed model's N drawing on its kernel pass.

    PyMC rewrites the two apart, so `share_one_pass` cannot always see that they agree.
    """
    variables = list(variables)
    names = [variable.name for variable in variables]
    if "N" in names:
        abundance = variables[names.index("N")]
        for own, other in product(_kernel_nodes(abundance), _kernel_nodes(logp)):
            if isinstance(own.op, ExpectedDetected) and (found := own.op.found_in(other.op)):
                shared = {own.outputs[0]: other.outputs[found[0]]}
                variables[names.index("N")] = graph_replace(abundance, shared)
    return logp, variables


def _kernel_nodes(tensor: Tensor) -> list[Apply]:
    return [node for node in applys_between([], [tensor]) if isinstance(node.op, KernelOp)]
