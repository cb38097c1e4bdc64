"""Sampling with latent activity centres: NUTS for the parameters, between our own steps."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.hmc.quadpotential import QuadPotentialFull

from .._compat.linker import NUMPY_MODE
from ..kernels.optimise import Mode, precision_at
from ..ops.base import Tensor
from ..steps.base import Point
from ..steps.flat import FlatDensity, without_compiling
from .chains import ChainSettings
from .latents import latent_steps, sample_steps, settled

_TUNE, _HIERARCHICAL_TUNE = 200, 700


def _conditional_nuts(
    model: pm.Model,
    smooth: list[Tensor],
    others: list[Tensor],
    starts: list[Point],
    settings: ChainSettings,
    target_accept: float,
) -> tuple[pm.NUTS, list[Point]]:
    """NUTS for the parameters, and the starts with their parameters moved apart."""
    density = FlatDensity(model.logp(), smooth, others, starts[0])
    centre, apart = density.checked_start(), []
    scale, potential = 0.05 * np.eye(len(centre)), None
    if not settings.is_hierarchical:
        # The parameters move given the centres, so that conditional sets the mass matrix.
        scale = Mode(centre, 0.0, precision_at(density, centre), True).scale_matrix(2.0)
        potential = QuadPotentialFull(scale @ scale.T, rng=settings.rng)
    for start in starts:
        density.point = start
        moved = centre + 2 * scale @ settings.rng.standard_normal(len(centre))
        apart.append(density.unflatten(moved) if np.isfinite(density(moved)[0]) else start)
    step = pm.NUTS(
        smooth,
        model=model,
        potential=potential,
        target_accept=target_accept,
        initial_point=apart[0],
        compile_kwargs={"mode": NUMPY_MODE},
    )
    return step, apart


def sample_gibbs(
    model: pm.Model,
    point: Point,
    settings: ChainSettings,
    target_accept: float = 0.8,
    **options: Any,
) -> xr.DataTree:
    steps, smooth, others = latent_steps(model)
    with without_compiling():
        starts = [settled(steps, point, settings.rng) for _ in range(settings.chains)]
        if smooth:
            nuts, starts = _conditional_nuts(model, smooth, others, starts, settings, target_accept)
            steps.append(nuts)
        settings = settings.with_tune(_TUNE, _HIERARCHICAL_TUNE)
        return sample_steps(model, steps, starts, settings, **options)
