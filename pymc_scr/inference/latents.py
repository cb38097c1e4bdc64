"""What a fit stores, and how it comes from the kernel pass that judged the draw."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Apply, graph_replace

from .._compat.pymc import get_default_varnames
from .._compat.pytensor import applys_between
from ..errors import ModelError, some
from ..kernels.arrays import Floats, Ints
from ..models.frame import ModelFrame, find_frame, free_ancestors
from ..models.population import WholePopulation
from ..ops.base import KernelOp, Tensor
from ..ops.likelihoods import ExpectedDetected, HistoryOp
from ..steps.base import Point
from ..steps.sweep import latent_variables
from .draws import flat_draws, n_draws

MOST_STORED_BYTES = 300_000_000
# Each animal's log-likelihood in each draw: a variable while sampling, then a group of the fit.
POINTWISE, MOST_POINTWISE = "pymc_scr_pointwise", 25_000_000


def kept_variables(
    model: pm.Model, point: Point, draws: int, var_names: Sequence[str] | None
) -> list[Tensor]:
    """What a fit stores, as tensors of the value variables. Latents are left out if too large.

    So is `POINTWISE`, which is no variable of the model: `set_pointwise_aside` must follow.
    """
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
    kept = [variable for variable in kept if not (is_large and variable.name in latents)]
    frame = find_frame(model)
    if latents or frame is None or not isinstance(frame.population, WholePopulation):
        return kept
    if 0 < draws * len(frame.population.animal_names) <= MOST_POINTWISE:
        kept.append(model.logp(model["histories"], sum=False)[0].copy(POINTWISE))
    return kept


def logp_and_variables(
    model: pm.Model, logp: Tensor, variables: Sequence[Tensor]
) -> tuple[Tensor, list[Tensor]]:
    """The log density, and the variables with N and `POINTWISE` drawing on its kernel pass.

    PyMC rewrites the two apart, so `share_one_pass` cannot always see that they agree.
    """
    variables = list(variables)
    # A hand-written N may call the same kernel with other parameters.
    for at, variable in enumerate(variables if find_frame(model) else ()):
        kind: Any = {"N": ExpectedDetected, POINTWISE: HistoryOp}.get(variable.name)
        if kind is None:
            continue
        shared = {
            output: other.outputs[index]
            for own, other in product(_kernel_nodes(variable), _kernel_nodes(logp))
            if isinstance(own.op, kind) and (found := own.op.found_in(other.op))
            for output, index in zip(own.outputs, found, strict=True)
        }
        variables[at] = graph_replace(variable, shared, strict=False) if shared else variable
    return logp, variables


def _kernel_nodes(tensor: Tensor) -> list[Apply]:
    return [node for node in applys_between([], [tensor]) if isinstance(node.op, KernelOp)]


def _hashes(values: Floats, salt: int) -> Ints:
    """One for each row, of its bits."""
    bits = np.ascontiguousarray(values, np.float64).view(np.uint64)
    bits = bits + np.arange(salt, salt + bits.shape[1], dtype=np.uint64)
    for factor in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 1:
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(factor)
    return bits.sum(axis=1).view(np.int64)


def _draw_hashes(model: pm.Model, frame: ModelFrame, posterior: xr.Dataset) -> Ints:
    names = sorted(rv.name for rv in free_ancestors(model, list(frame.rows.values())))
    columns = [flat_draws(posterior, name) for name in names]
    return _hashes(np.hstack([np.zeros((n_draws(posterior), 1)), *columns]), 1 << 40)


def set_pointwise_aside(idata: xr.DataTree, model: pm.Model, frame: ModelFrame | None) -> None:
    """Move `POINTWISE` to its own group, sealing each row with its hash and that of its draw."""
    if frame is None or POINTWISE not in (posterior := idata["posterior"].to_dataset()):
        return
    values = flat_draws(posterior, POINTWISE).astype(np.float32)
    seals = _draw_hashes(model, frame, posterior) ^ _hashes(values, 0)  # type: ignore[arg-type]
    for name, group in list(idata.children.items()):
        if POINTWISE in group.data_vars:
            idata[name] = group.to_dataset().drop_dims(group.data_vars[POINTWISE].dims[2:])
    shape, dims = (posterior.sizes["chain"], posterior.sizes["draw"]), ("chain", "draw")
    idata[POINTWISE] = xr.Dataset(
        {
            "loglik": ((*dims, "individual"), values.reshape(*shape, -1)),
            "seal": (dims, seals.reshape(shape)),
        },
        {dim: posterior[dim] for dim in dims} | {"individual": frame.population.animal_names},
    )


def kept_pointwise(group: Any, model: pm.Model, frame: ModelFrame, posterior: xr.Dataset) -> Floats:
    """By draw and animal: the row that was sealed with that very draw, wherever it is; else NaN."""
    size = len(frame.population.animal_names)
    found = np.full((n_draws(posterior), size), np.nan)
    try:
        values, seals = group["loglik"].transpose(..., "individual"), group["seal"]
        seals = seals.transpose(*values.dims[:-1]).to_numpy().ravel().astype(np.int64, "C", "no")
        values = values.to_numpy().reshape(len(seals), size)
    except (KeyError, TypeError, ValueError):  # there is no such group, or it was cut about
        return found
    row_of = dict(zip((seals ^ _hashes(values, 0)).tolist(), range(len(seals)), strict=True))
    rows = np.array([row_of.get(key, -1) for key in _draw_hashes(model, frame, posterior).tolist()])
    found[rows >= 0] = values[rows[rows >= 0]]
    return found
