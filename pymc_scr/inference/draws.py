"""Posterior draws, as the arrays that the kernels take."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import ancestors, clone_replace

from ..errors import ModelError, some
from ..kernels.tables import Parameters
from ..models.blueprint import closed_blueprint_of
from ..ops.base import Tensor
from ..ops.linker import numpy_function


def require(posterior: xr.Dataset, names: list[str]) -> None:
    if missing := [name for name in names if name not in posterior]:
        raise ModelError(
            f"The fit lacks {some(missing)}: it was made with another model or other priors, or "
            "with var_names=. Rebuild the model as it was fitted, or fit this one."
        )


def thinned(posterior: xr.Dataset, draws: int | None) -> xr.Dataset:
    """About this many draws in all, evenly spaced in every chain."""
    if draws is None:
        return posterior
    if draws < 1:
        raise ModelError(f"draws must be at least 1, not {draws}.")
    length = posterior.sizes["draw"]
    per_chain = min(length, -(-draws // posterior.sizes["chain"]))
    return posterior.isel(draw=np.linspace(0, length - 1, per_chain).round().astype(int))


def free_ancestors(model: pm.Model, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The free variables whose draws the tensors are worked out from."""
    needed = set(ancestors(tensors, blockers=model.free_RVs))
    return [rv for rv in model.free_RVs if rv in needed]


def evaluate_draws(
    model: pm.Model, tensors: Sequence[Tensor], posterior: xr.Dataset
) -> Iterator[list[Any]]:
    """The values of a model's tensors in each draw, chain by chain."""
    variables = free_ancestors(model, tensors)
    require(posterior, [rv.name for rv in variables])
    inputs = [rv.type() for rv in variables]
    function = numpy_function(
        inputs, clone_replace(list(tensors), dict(zip(variables, inputs, strict=True)))
    )
    values = [
        posterior[rv.name].transpose("chain", "draw", ...).to_numpy().astype(rv.dtype)
        for rv in variables
    ]
    for index in np.ndindex(posterior.sizes["chain"], posterior.sizes["draw"]):
        yield function(*(np.asarray(value[index]) for value in values))


def parameter_draws(model: pm.Model, posterior: xr.Dataset) -> Iterator[Parameters]:
    """A closed model's parameters in each draw, chain by chain."""
    return map(
        Parameters._make, evaluate_draws(model, closed_blueprint_of(model).parameters, posterior)
    )


def mean_parameters(draws: Sequence[Parameters]) -> Parameters:
    """The mean on the link scale."""
    return Parameters._make(np.mean(rows, axis=0) for rows in zip(*draws, strict=True))
