"""Checks of a model after its fit: whether its nodes, buffer and ceilings were enough."""

from collections.abc import Sequence

import numpy as np

from ...errors import ModelError
from ...kernels.population.closed import MarginalKernel
from ...kernels.tables import Parameters
from ..specs import Marginal, SemiComplete
from .population import Structure

_LARGEST_SHIFT = 0.2  # in standard deviations
_LARGEST_BUFFER_BIAS = 0.01
CHECKED_DRAWS = 12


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
        f"The buffer is too narrow for the fitted sigma of {sigma:.3g}: animals from beyond it "
        f"could be detected, which inflates density by roughly {worst:.0%}. Widen the habitat; "
        "scr.suggest_buffer says how far. If its edge is real, say so with Habitat(closed=True)."
    ] * bool(worst > _LARGEST_BUFFER_BIAS)


def structure_warnings(structure: Structure, draws: Sequence[Parameters]) -> list[str]:
    """The checks of a closed model's habitat and nodes, given draws of its parameters."""
    return narrow_buffer(structure, mean_parameters(draws)) + (
        coarse_nodes(structure, draws) if len(draws) > 2 else []
    )


def mean_parameters(draws: Sequence[Parameters]) -> Parameters:
    """The mean on the link scale."""
    return Parameters._make(np.mean(rows, axis=0) for rows in zip(*draws, strict=True))
