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


class Peak(NamedTuple):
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


def find_peak(objective: Objective, start: Floats) -> Peak:
    """Climb by BFGS, then finish by Newton's method, which needs no line search."""

    def loss(position: Floats) -> tuple[float, Floats]:
        value, gradient = objective(position)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return -value, -gradient
        return 1e300, np.zeros(len(position))

    with np.errstate(all="ignore"):
        options = {"gtol": 0.02, "maxiter": 500}
        position = minimize(loss, start, jac=True, method="BFGS", options=options).x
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
                return Peak(position, value, precision, True)
    return Peak(position, value, precision, False)
