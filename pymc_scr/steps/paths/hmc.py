"""Short Hamiltonian trajectories for the parameters, given centres that keep changing.

NUTS would spend seven gradients on one independent draw given the centres. This spends three, and
ends on the far side of the conditional, which offsets the centres' pull back to where it started.
It is leapfrog, except that a step θ kicks by tan(θ/2) and drifts by sin θ: exact for a normal.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.optimise import Mode

type Density = Callable[[Floats], list[Any]]  # the log density, its gradient, and any extras

# In radians. For a normal, π/2 reaches an independent draw and π the mirror image.
_LEAST_TURN, _MOST_TURN, _LONGEST_STEP = 1.9, 2.6, 1.15
_MOST_STEPS, _WIDEST = 48, 2.0
# Errors in energy: past one a step teaches nothing of the metric; past the other it has diverged.
_WILD, _DIVERGENCE = 10.0, 1000.0


class Transition(NamedTuple):
    extras: list[Any]  # at the new position
    acceptance: float
    n_steps: int
    is_divergent: bool


class Hamiltonian:
    """A sampler that learns its metric and step size. Momentum and force are in its units."""

    def __init__(self, size: int, target_accept: float) -> None:
        self._target = target_accept
        self._step = self._settled_step = 0.7
        self.set_precision(400 * np.eye(size))

    def set_precision(self, precision: Floats) -> None:
        self._scale = Mode(np.zeros(0), 0.0, precision, True).scale_matrix(_WIDEST)
        # The sums of a regression, in which this metric counts as one step along each axis.
        self._squares, self._products = np.eye(len(precision)), np.eye(len(precision))
        self._count = 0

    def learn_precision(self) -> None:
        """Regress the fall in force on the drift, over the steps since the metric was set."""
        slopes, root = np.linalg.solve(self._squares, self._products), np.linalg.inv(self._scale)
        self.set_precision(root.T @ (slopes + slopes.T) / 2 @ root)

    def _tune_step(self, acceptance: float) -> None:
        self._count += 1
        growth = math.exp((acceptance - self._target) * (self._count + 2) ** -0.6)
        self._step = min(self._step * growth, _LONGEST_STEP)
        self._settled_step += (self._step - self._settled_step) * 2 / (self._count + 1)

    @np.errstate(all="ignore")
    def move(self, density: Density, position: Floats, is_tuning: bool, rng: Any) -> Transition:
        step = (self._step if is_tuning else self._settled_step) * rng.uniform(0.88, 1.12)
        # Short steps show a density far from normal, whose long tails need some longer turns.
        most_turn = min(_MOST_TURN * _LONGEST_STEP / self._settled_step, 2 * math.pi)
        n_steps = min(round(rng.uniform(_LEAST_TURN, most_turn) / step), _MOST_STEPS)
        kick = math.tan(step / 2)
        momentum = rng.standard_normal(len(position))
        value, gradient, *first_extras = density(position)
        force, level = gradient @ self._scale, value - momentum @ momentum / 2
        for _ in range(n_steps):
            momentum, old_force = momentum + kick * force, force
            drift = math.sin(step) * momentum
            position = position + self._scale @ drift
            value, gradient, *extras = density(position)
            force = gradient @ self._scale
            momentum = momentum + kick * force
            gain = value - momentum @ momentum / 2 - level
            if not gain > -_DIVERGENCE:
                break
            if is_tuning and abs(gain) < _WILD:
                self._squares += np.outer(drift, drift)
                self._products += np.outer(drift, old_force - force)
        acceptance = math.exp(min(gain, 0.0)) if np.isfinite(gain) else 0.0
        if is_tuning:
            self._tune_step(acceptance)
        if not rng.random() < acceptance:
            extras = first_extras
        # A density of exactly 0 is a centre pushed out of its region, which is no fault.
        is_divergent = not gain > -_DIVERGENCE and value != -np.inf
        return Transition(extras, acceptance, n_steps, bool(is_divergent))
