"""Likelihoods that are flat or highest at a boundary in some directions, and peaked in the rest."""

import numpy as np

from ..kernels.arrays import Floats
from ..kernels.optimise import Objective, Peak, precision_at

# Curvatures, on parameters of about unit scale.
_CLEAR, _FLAT, _SPENT = 0.5, 1e-3, 1e-4
_MOST_STEPS, _LEVEL_SLOPE = 40, 0.02


def settled(objective: Objective, peak: Peak) -> Peak:
    """Climb on in every direction that is still curved. The result may have flat directions.

    On the way to a boundary, such as a density of 0, each Newton step divides the curvature by e,
    so such a direction ends up flat. A true peak stays as it is.
    """
    if not np.isfinite(peak.value) or (
        peak.is_converged and np.linalg.eigvalsh(peak.precision)[0] > _CLEAR
    ):
        return peak
    position = peak.position
    with np.errstate(all="ignore"):
        value, gradient = objective(position)
        for _ in range(_MOST_STEPS):
            precision = precision_at(objective, position)
            curvatures, directions = np.linalg.eigh(precision)
            pull = gradient @ directions
            step = directions @ np.where(curvatures > _SPENT, pull / curvatures, 0.0)
            remaining = step @ gradient
            moved = position + step / max(1.0, np.abs(step).max())
            moved_value, moved_gradient = objective(moved)
            if remaining < 1e-7 or not moved_value > value - 0.01:
                break
            position, value, gradient = moved, moved_value, moved_gradient
    is_flat = curvatures < _FLAT
    is_level = curvatures[0] > -_FLAT and (np.abs(pull[is_flat]) < _LEVEL_SLOPE).all()
    if peak.is_converged and not is_flat.any():
        return peak
    return Peak(position, value, precision, bool(is_level and remaining < 1e-3))


def split_directions(peak: Peak) -> tuple[Floats, Floats]:
    """As rows: steps of one standard error in the curved directions, and unit steps in the flat."""
    curvatures, directions = np.linalg.eigh(peak.precision)
    is_flat = curvatures < _FLAT
    return (directions[:, ~is_flat] / np.sqrt(curvatures[~is_flat])).T, directions[:, is_flat].T
