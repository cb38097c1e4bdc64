"""Short Hamiltonian trajectories for a few parameters, given latent states that keep changing.

NUTS would discard half of each trajectory and end near an independent draw. Between Gibbs
steps it is better to overshoot to the far side of the conditional, with no gradient wasted.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.optimise import Mode

# For a standard normal, π/2 reaches an independent draw and π the mirror image.
_LENGTHS = (2.2, 3.0)
_MOST_STEPS, _WIDEST, _DIVERGENCE = 48, 2.0, 1000.0


class Transition(NamedTuple):
    extras: list[Any]  # at the new position
    acceptance: float
    n_steps: int
    is_divergent: bool


class Hamiltonian:
    """A sampler that learns its metric and step size."""

    def __init__(self, size: int, target_accept: float) -> None:
        self._target = target_accept
        self.set_precision(400 * np.eye(size))

    def set_precision(self, precision: Floats) -> None:
        self._scale = Mode(np.zeros(0), 0.0, precision, True).scale_matrix(_WIDEST)
        self._gradients: list[Floats] = []
        self._log_step = self._settled_log_step = math.log(0.7)

    def learn_precision(self) -> None:
        """The mean square of the gradient is the mean precision of the conditionals."""
        size, count = len(self._scale), len(self._gradients)
        whitened = np.reshape(self._gradients, (count, size)) @ self._scale
        # The present metric counts as a few draws in each dimension.
        blend = (whitened.T @ whitened + 2 * size * np.eye(size)) / (count + 2 * size)
        root, log_step = np.linalg.inv(self._scale), self._settled_log_step
        self.set_precision(root.T @ blend @ root)
        self._log_step = self._settled_log_step = log_step

    def move(
        self,
        evaluate: Callable[[Floats], list[Any]],
        start: Floats,
        is_tuning: bool,
        rng: np.random.Generator,
    ) -> Transition:
        """One transition. `evaluate` gives the log density, its gradient, and any extras."""
        step = math.exp(self._log_step if is_tuning else self._settled_log_step)
        step *= rng.uniform(0.8, 1.2)
        n_steps = min(max(round(rng.uniform(*_LENGTHS) / step), 1), _MOST_STEPS)
        value, first_gradient, *first_extras = evaluate(start)
        position, gradient, momentum = start, first_gradient, rng.standard_normal(len(start))
        level = value - momentum @ momentum / 2
        with np.errstate(all="ignore"):
            for _ in range(n_steps):
                momentum = momentum + step / 2 * (gradient @ self._scale)
                position = position + step * (self._scale @ momentum)
                value, gradient, *extras = evaluate(position)
                momentum = momentum + step / 2 * (gradient @ self._scale)
                gain = value - momentum @ momentum / 2 - level
                if not gain > -_DIVERGENCE:
                    break
        acceptance = math.exp(min(gain, 0.0)) if np.isfinite(gain) else 0.0
        if is_tuning and np.isfinite(first_gradient).all():
            self._gradients.append(first_gradient)
            count = len(self._gradients)
            self._log_step += (acceptance - self._target) * (count + 2) ** -0.6
            self._settled_log_step += (self._log_step - self._settled_log_step) * 2 / (count + 1)
        if not rng.random() < acceptance:
            extras = first_extras
        # A density of exactly 0 is a centre pushed out of its region, which is no fault.
        is_divergent = not gain > -_DIVERGENCE and value != -np.inf
        return Transition(extras, acceptance, n_steps, bool(is_divergent))
