"""Data augmentation, weighted so that it has the posterior of the other methods."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from ...distributions.inclusion import PoissonInclusion
from ...errors import ModelError
from ...kernels.arrays import Floats, Ints
from ...kernels.tables import Parameters
from ...ops.processes import CountedInclusion
from .methods import Assembly

MOST_AUGMENTED = 200_000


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


def _automatic_sizes(assembly: Assembly) -> Floats:
    """Sizes that a first estimate of N, four standard errors too low, would still fit in."""
    structure, pilot = assembly.structure, assembly.pilot

    def log_expected(theta: Any) -> Any:
        return np.log(structure.density.expected(structure.split(theta)[0]))

    centre = log_expected(pilot.position)
    shifts = [log_expected(pilot.position + step) - centre for step in pilot.scale_matrix(1.0).T]
    high = np.exp(centre + np.minimum(4.5 * np.linalg.norm(shifts, axis=0), 3.5))
    # The first estimate knows nothing of expressions and random effects.
    high *= 2 if any(predictor.is_hierarchical for predictor in structure.all_predictors) else 1
    return np.ceil(np.minimum(np.maximum(high, structure.counts) + 4 * np.sqrt(high) + 10, 1e15))


def _near_ceiling(sizes: Ints, posterior: Any) -> list[str]:
    abundance = posterior["N"].to_numpy().reshape(-1, len(sizes))
    share = (abundance >= 0.95 * sizes).mean(axis=0)
    worst = int(share.argmax())
    return [
        f"N came near the augmentation ceiling of {sizes[worst]:,} in {share[worst]:.1%} of draws, "
        f"so it may be too low. Refit with scr.Augmentation(size={2 * sizes[worst]})."
    ] * bool(share[worst] > 0.002)


def build_augmentation(assembly: Assembly) -> Parameters:
    structure = assembly.structure
    size, counts = getattr(structure.method, "size", None), structure.counts
    check_size(size, counts.max())
    wanted = _automatic_sizes(assembly) if size is None else np.full(len(counts), float(size))
    check_total(float(wanted.sum()))
    sizes, total = wanted.astype(np.int64), int(wanted.sum())
    animals = assembly.with_spare_animals(np.repeat(np.arange(len(counts)), sizes - counts))
    parameters, expected = assembly.add_parameters(assembly.pilot.position)
    inclusion, dims = CountedInclusion(animals.session), assembly.observed(total)[1]
    z = pm.modelcontext(None).register_rv(
        PoissonInclusion.over(inclusion, expected), "z", dims=dims[:1]
    )
    structure.density.per_session("N", inclusion.counts(z))
    assembly.add_latent_histories(parameters, assembly.whole_ground(), animals.session, animals, z)
    assembly.checks.append(partial(_near_ceiling, sizes))
    return parameters
