"""The warnings that follow a fit, in plain words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ..errors import ModelError, some
from ..kernels.marginal import MarginalKernel
from ..kernels.tables import Parameters
from ..models.blueprint import ClosedBlueprint, blueprint_of
from ..models.priors import RAW
from ..models.specs import Marginal, SemiComplete
from ..models.structure import Structure
from .draws import mean_parameters, parameter_draws, thinned
from .provenance import posterior_of

_LARGEST_R_HAT, _LEAST_ESS = 1.01, 400
_LARGEST_SHIFT = 0.2  # in standard deviations
_LARGEST_BUFFER_BIAS = 0.01
CHECKED_DRAWS = 12
_FIRST = ("N", "D")


def reported_names(posterior: xr.Dataset) -> list[str]:
    """The variables that a reader wants: no latent states, and none that only serve the sampler."""
    names = [
        str(name)
        for name, values in posterior.data_vars.items()
        if not str(name).endswith((RAW, "__"))
        and "individual" not in values.dims
        and name not in ("centres", "z")
    ]
    return sorted(names, key=lambda name: _FIRST.index(name) if name in _FIRST else len(_FIRST))


def labelled_draws(posterior: xr.Dataset, names: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Each element's label, such as ``D[2005]``, and the draws by element, chain and draw."""
    labels, blocks = [], []
    for name in names:
        values = posterior[name].transpose(..., "chain", "draw")
        axes = [values[dim].to_numpy() for dim in values.dims[:-2]]
        for index in np.ndindex(values.shape[:-2]):
            inside = ", ".join(str(axis[at]) for axis, at in zip(axes, index, strict=True))
            labels.append(f"{name}[{inside}]" if index else name)
        blocks.append(values.to_numpy().reshape(-1, *values.shape[-2:]).astype(np.float64))
    return labels, np.concatenate(blocks)


def convergence_table(labels: list[str], draws: np.ndarray) -> pd.DataFrame:
    """Bulk and tail ESS and R-hat, by ArviZ; empty for a value that never moves."""
    from arviz_stats.base import array_stats

    table = pd.DataFrame(np.nan, index=labels, columns=["ess_bulk", "ess_tail", "r_hat"])
    moves = np.ptp(draws, axis=(1, 2)) > 0
    if moves.any() and draws.shape[2] >= 4:
        axes = {"chain_axis": 1, "draw_axis": 2}
        with np.errstate(all="ignore"):
            table.loc[moves, "ess_bulk"] = array_stats.ess(draws[moves], method="bulk", **axes)
            tail = array_stats.ess(draws[moves], method="tail", prob=(0.05, 0.95), **axes)
            table.loc[moves, "ess_tail"] = tail
            if draws.shape[1] > 1:
                table.loc[moves, "r_hat"] = array_stats.rhat(draws[moves], **axes)
    return table


def sampler_warnings(idata: xr.DataTree) -> list[str]:
    posterior, found = posterior_of(idata), []
    if names := reported_names(posterior):
        table = convergence_table(*labelled_draws(posterior, names))
        if (apart := table["r_hat"] > _LARGEST_R_HAT).any():
            found.append(
                f"The chains disagree about {some(table.index[apart])}: R-hat is up to "
                f"{table['r_hat'].max():.3f}, and should be under {_LARGEST_R_HAT}. "
                "Raise draws= and tune=."
            )
        if (few := table["ess_bulk"] < _LEAST_ESS).any():
            found.append(
                f"There are too few effective draws of {some(table.index[few])}: ESS is down to "
                f"{table['ess_bulk'].min():.0f}, and should be {_LEAST_ESS} or more. Raise draws=."
            )
    stats = idata.children.get("sample_stats", xr.DataTree())
    if "diverging" in stats and (divergences := int(stats["diverging"].sum())):
        found.append(
            f"There were {divergences} divergences, so part of the posterior may have been missed. "
            "Refit with target_accept=0.95, or tighter priors on what the data say little about."
        )
    return found


def coarse_nodes(structure: Structure, draws: Sequence[Parameters]) -> list[str]:
    """Warn if nodes half as far apart would move the estimates."""
    method = structure.method
    if (
        not isinstance(method, Marginal | SemiComplete)
        or getattr(method, "centres", "") == "categorical"
    ):
        return []
    is_marginal = isinstance(method, Marginal)
    landscape = structure.landscape if is_marginal else structure.void_landscape
    animals = (structure.animals, structure.detections) if is_marginal else ()
    used = structure.kernel if is_marginal else MarginalKernel(structure.scheme, landscape)
    try:
        finer = MarginalKernel(structure.scheme, landscape.refined(), *animals)
    except ModelError:
        return ["The nodes were not checked against finer ones, which would not fit in memory."]
    # An error that is the same for all parameters moves nothing. Its spread over the posterior
    # is, to first order, how many standard deviations the posterior would move.
    shift = np.std([finer.loglik(draw) - used.loglik(draw) for draw in draws], ddof=1)
    spacing = min(landscape.spacings)
    return [
        f"The integration nodes, {spacing:g} apart, are too coarse: finer ones would move the "
        f"estimates by about {shift:.2g} standard deviations. Refit with "
        f"method=scr.{type(method).__name__}(spacing={spacing / 2:g}) or less."
    ] * bool(shift > _LARGEST_SHIFT)


def narrow_buffer(structure: Structure, parameters: Parameters) -> list[str]:
    """Warn if animals beyond an edge that is only a buffer could have been detected."""
    sigma, worst = float(np.exp(parameters.log_sigma).max()), 0.0
    # Roughly how far past the edge the chance of detection takes to fall by a factor of e.
    fading = sigma * (0.5 if structure.detection.function == "halfnormal" else 1.0)
    fields = MarginalKernel(structure.scheme, structure.landscape).posteriors(parameters)
    edges = {}
    for field, habitat, session in zip(
        fields, structure.habitats, structure.survey.sessions, strict=True
    ):
        if (habitat, session.detectors) not in edges:
            edges[habitat, session.detectors] = habitat.open_edge(session.detectors)
        chance = np.exp(parameters.log_share) @ -np.expm1(-field.hazards)
        by_cell = field.nodes.areas.T @ chance
        beyond = by_cell[edges[habitat, session.detectors]].sum() * min(
            fading / habitat.spacing, 1e3
        )
        worst = max(worst, beyond / max(by_cell.sum(), 1e-300))
    return [
        f"The buffer is too narrow for the fitted σ of {sigma:.3g}: animals from beyond it could "
        f"be detected, which inflates density by roughly {worst:.0%}. Widen the habitat; "
        "scr.suggest_buffer says how far. If its edge is real, say so with Habitat(closed=True)."
    ] * bool(worst > _LARGEST_BUFFER_BIAS)


def structure_warnings(structure: Structure, draws: Sequence[Parameters]) -> list[str]:
    """The checks of a closed model's habitat and nodes, given draws of its parameters."""
    return narrow_buffer(structure, mean_parameters(draws)) + (
        coarse_nodes(structure, draws) if len(draws) > 2 else []
    )


def model_warnings(idata: xr.DataTree, model: pm.Model) -> list[str]:
    blueprint, posterior = blueprint_of(model), posterior_of(idata)
    try:
        found = [message for check in blueprint.checks for message in check(posterior)]
        if isinstance(blueprint, ClosedBlueprint):
            draws = list(parameter_draws(model, thinned(posterior, CHECKED_DRAWS)))
            found += structure_warnings(blueprint.structure, draws)
    except (KeyError, ModelError):
        return ["The model was not checked after the fit, as var_names= left out what that needs."]
    return found
