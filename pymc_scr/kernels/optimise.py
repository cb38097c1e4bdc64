"""Finds the peak of a smooth log density, and its curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .arrays import Floats

type Objective = Callable[[Floats], tuple[float, Floats]]

_STEP = 1e-3
# Curvature below this, on parameters of about unit scale, means that the data say nothing.
_FLAT = 1e-3


class Mode(NamedTuple):
    position: Floats
    value: float
    precision: Floats  # minus the Hessian
    is_converged: bool

    def scale_matrix(self, widest: float = np.inf) -> Floats:
        """L such that L Lᵀ is the covariance, with no direction wider than `widest`."""
        curvatures, directions = np.linalg.eigh(self.precision)
        return directions / np.sqrt(np.maximum(np.abs(curvatures), max(widest**-2, 1e-300)))


def precision_at(objective: Objective, position: Floats) -> Floats:
    """Minus the Hessian, by central differences of the gradient."""
    steps = _STEP * np.eye(len(position))
    rows = np.array([objective(position - h)[1] - objective(position + h)[1] for h in steps])
    return np.nan_to_num((rows + rows.T) / (4 * _STEP), nan=0.0, posinf=0.0, neginf=0.0)


def climb(objective: Objective, start: Floats) -> tuple[Floats, float]:
    """Near a peak, by BFGS; and the height there."""

    def loss(position: Floats) -> tuple[float, Floats]:
        value, gradient = objective(position)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -value, -gradient
        return 1e300, np.zeros(len(position))

    with np.errstate(all="ignore"):
        options = {"gtol": 0.02, "maxiter": 500}
        found = minimize(loss, start, jac=True, method="BFGS", options=options)
    return found.x, -found.fun


def find_mode(objective: Objective, start: Floats) -> Mode:
    """Climb, then finish by Newton's method, which needs no line search."""
    position = climb(objective, start)[0]
    with np.errstate(all="ignore"):
        value, gradient = objective(position)
        for _ in range(8):
            precision = precision_at(objective, position)
            if not np.isfinite(value) or np.linalg.eigvalsh(precision)[0] < _FLAT:
                break
            step = np.linalg.solve(precision, gradient)
            remaining = step @ gradient  # the squared distance to the peak, in standard errors
            moved = position + step / max(1.0, np.abs(step).max())
            moved_value, moved_gradient = objective(moved)
            if not moved_value > value - 0.01:
                break
            position, value, gradient = moved, moved_value, moved_gradient
            if remaining < 1e-3:
                return Mode(position, value, precision, True)
    return Mode(position, value, precision, False)


# Curvatures, on parameters of about unit scale.
_CLEAR, _SPENT = 0.5, 1e-4
_MOST_STEPS, _LEVEL_SLOPE = 40, 0.02


def settled(objective: Objective, mode: Mode) -> Mode:
    """Climb on in every direction that is still curved. The result may have flat directions.

    On the way to a boundary, such as a density of 0, each Newton step divides the curvature by e,
    so such a direction ends up flat. A true peak stays as it is.
    """
    if not np.isfinite(mode.value) or (
        mode.is_converged and np.linalg.eigvalsh(mode.precision)[0] > _CLEAR
    ):
        return mode
    position = mode.position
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
    if mode.is_converged and not is_flat.any():
        return mode
    return Mode(position, value, precision, bool(is_level and remaining < 1e-3))


def split_directions(mode: Mode) -> tuple[Floats, Floats]:
    """As rows: steps of one standard error in the curved directions, and unit steps in the flat."""
    curvatures, directions = np.linalg.eigh(mode.precision)
    is_flat = curvatures < _FLAT
    return (directions[:, ~is_flat] / np.sqrt(curvatures[~is_flat])).T, directions[:, is_flat].T
