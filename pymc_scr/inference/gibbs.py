"""Sampling with latent activity centres: NUTS for the parameters, between our own steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull
from pymc.util import get_default_varnames

from ..distributions.process import process_of
from ..distributions.processes import Centres, Inclusion
from ..kernels.optimise import Peak, precision_at
from ..ops.base import Tensor
from ..ops.linker import NUMPY_MODE
from ..steps.centres import ActivityCentreStep
from ..steps.inclusion import InclusionStep
from .flat import FlatDensity, Point, without_compiling

MOST_STORED_BYTES = 300_000_000
_TUNE, _HIERARCHICAL_TUNE = 200, 700
_SETTLING_SWEEPS = 20


def latent_variables(model: pm.Model) -> list[Any]:
    return [rv for rv in model.free_RVs if isinstance(process_of(rv), Centres | Inclusion)]


def latent_steps(model: pm.Model) -> tuple[list[Any], list[Tensor], list[Tensor]]:
    """The steps for centres and z; the value variables that have a gradient; and the others."""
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
        return [variable for variable in kept if variable.name in var_names]
    latents = [model.rvs_to_values[rv].name for rv in latent_variables(model)]
    is_large = draws * sum(point[name].nbytes for name in latents) > MOST_STORED_BYTES
    return [variable for variable in kept if not (is_large and variable.name in latents)]


def sample_gibbs(
    model: pm.Model,
    point: Point,
    is_hierarchical: bool,
    *,
    draws: int,
    tune: int | None,
    chains: int,
    rng: np.random.Generator,
    target_accept: float = 0.8,
    **options: Any,
) -> xr.DataTree:
    steps, smooth, others = latent_steps(model)
    compile_kwargs = {"mode": NUMPY_MODE}
    with without_compiling():
        starts = [settled(steps, point, rng) for _ in range(chains)]
        if smooth:
            density = FlatDensity(model.logp(), smooth, others, starts[0])
            centre = density.checked_start()
            scale, potential = 0.05 * np.eye(len(centre)), None
            if not is_hierarchical:
                # The parameters move given the centres, so that conditional sets the mass matrix.
                scale = Peak(centre, 0.0, precision_at(density, centre), True).scale_matrix(2.0)
                potential = QuadPotentialFull(scale @ scale.T, rng=rng)
            for chain, start in enumerate(starts):
                density.point = start
                moved = centre + 2 * scale @ rng.standard_normal(len(centre))
                starts[chain] = (
                    density.unflatten(moved) if np.isfinite(density(moved)[0]) else start
                )
            settings = {"initial_point": starts[0], "compile_kwargs": compile_kwargs}
            steps.append(
                pm.NUTS(
                    smooth,
                    model=model,
                    potential=potential,
                    target_accept=target_accept,
                    **settings,
                )
            )
        tune = (_HIERARCHICAL_TUNE if is_hierarchical else _TUNE) if tune is None else tune
        kept = kept_variables(model, point, chains * (draws + tune), options.get("var_names"))
        options["var_names"] = [variable.name for variable in kept]
        return pm.sample(
            draws,
            tune=tune,
            chains=chains,
            model=model,
            step=steps,
            initvals=starts,
            random_seed=rng,
            compute_convergence_checks=False,
            **({"compile_kwargs": compile_kwargs} | options),
        )
