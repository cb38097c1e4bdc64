"""Data augmentation, weighted so that it has the posterior of the other methods."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from ...distributions.inclusion import PoissonInclusion
from ...errors import ModelError
from ...kernels.arrays import Floats, Ints
from ...kernels.optimise import Mode
from ...kernels.population.closed import MarginalKernel
from ...kernels.records import Animals
from ...kernels.space.mesh import Mesh
from ...ops.likelihoods import ExpectedDetected
from ...ops.processes import CountedInclusion
from ..frame import ModelFrame
from ..likelihood import Likelihood
from .methods import add_latent_histories, add_parameters, first_estimate
from .population import ClosedPopulation

MOST_AUGMENTED = 200_000
_LARGEST_SHIFT, _MOST_REFINEMENTS = 0.02, 4  # the first in standard deviations


def check_size(size: Any, detected: int) -> None:
    if size is not None and size <= detected:
        raise ModelError(
            f"size is {size}, but {detected} animals were detected, and it counts them too. "
            "Give a size well above the population that you expect, or leave it out."
        )


def check_total(total: float) -> None:
    if total > MOST_AUGMENTED:
        raise ModelError(
            f"Augmentation would need {total:,.0f} animals; the limit is {MOST_AUGMENTED:,}. "
            "Use method='marginal' or 'scdl', which have no such limit."
        )


def _automatic_sizes(population: ClosedPopulation, pilot: Mode) -> Floats:
    """Sizes that a first estimate of N, four standard errors too low, would still fit in."""

    def log_expected(theta: Any) -> Any:
        return np.log(population.density.expected(population.split(theta)["density"]))

    centre = log_expected(pilot.position)
    shifts = [log_expected(pilot.position + step) - centre for step in pilot.scale_matrix(1.0).T]
    high = np.exp(centre + np.minimum(4.5 * np.linalg.norm(shifts, axis=0), 3.5))
    # The first estimate knows nothing of expressions and random effects.
    high *= (
        2 if any(predictor.is_hierarchical for predictor in population.predictors.values()) else 1
    )
    return np.ceil(np.minimum(np.maximum(high, population.counts) + 4 * np.sqrt(high) + 10, 1e15))


def _accurate_mesh(population: ClosedPopulation, pilot: Mode) -> Mesh | None:
    """Nodes so close that the void integral is as good as exact, if they would fit in memory."""
    steps = np.vstack([np.zeros(len(pilot.position)), pilot.scale_matrix(1.0).T])
    draws = [Likelihood(population).parameters(pilot.position + step) for step in steps]

    def changes(mesh: Mesh) -> Floats:
        kernel = MarginalKernel(population.observation, mesh)
        values = np.array([kernel.loglik(draw) for draw in draws])
        return values[1:] - values[0]

    with suppress(ModelError):
        mesh = population.void_mesh
        if population.method.is_categorical:
            return mesh
        coarse = changes(mesh)
        for _ in range(_MOST_REFINEMENTS):
            # An error's slope is, to first order, how far it moves the posterior.
            if np.linalg.norm((fine := changes(mesh.refined())) - coarse) < _LARGEST_SHIFT:
                return mesh
            mesh, coarse = mesh.refined(), fine
    return None


def _near_ceiling(sizes: Ints, posterior: Any) -> list[str]:
    abundance = posterior["N"].to_numpy().reshape(-1, len(sizes))
    share = (abundance >= 0.95 * sizes).mean(axis=0)
    worst = int(share.argmax())
    return [
        f"N came near the augmentation ceiling of {sizes[worst]:,} in {share[worst]:.1%} of draws, "
        f"so it may be too low. Refit with scr.Augmentation(size={2 * sizes[worst]})."
    ] * bool(share[worst] > 0.002)


def with_spare_animals(population: ClosedPopulation, session: Ints) -> Animals:
    """The detected animals, then undetected ones in the given sessions."""
    spare = population.observation.unknown_animals(session)
    spare.classes[:] = population.classes.of_undetected
    return population.animals.followed_by(spare)


def build_augmentation(population: ClosedPopulation, frame: ModelFrame, size: int | None) -> None:
    counts = population.counts
    check_size(size, counts.max())
    pilot = first_estimate(population, frame.priors)
    wanted = (
        _automatic_sizes(population, pilot) if size is None else np.full(len(counts), float(size))
    )
    check_total(float(wanted.sum()))
    sizes = wanted.astype(np.int64)
    animals = with_spare_animals(population, np.repeat(np.arange(len(counts)), sizes - counts))
    mesh = population.mesh_of_undetected = _accurate_mesh(population, pilot)
    void = None if mesh is None else ExpectedDetected(population.observation, mesh)
    parameters, expected = add_parameters(population, frame, pilot.position)
    inclusion = CountedInclusion(animals.session, void)
    z = PoissonInclusion.given(inclusion, {"expected": expected})
    z = pm.modelcontext(None).register_rv(z, "z", dims=[frame.dimensions(len(animals.session))])
    population.density.per_session("N", inclusion.counts(z))
    space = population.state_space
    add_latent_histories(population, frame, parameters | {"z": z}, space, animals.session, animals)
    frame.checks.append(partial(_near_ceiling, sizes))
