"""Split Hamiltonian steps, for posteriors that are near normal in too many directions for a map.

In units of the normal at the mode, that normal's part of a trajectory is a rotation, and is made
exactly. Gradients serve only the rest of the posterior, so a quarter turn
takes two or three where NUTS takes seven or more.
"""

import math

import numpy as np

from ..kernels.arrays import Floats
from .base import require_suited
from .modes import WIDEST, find_modes
from .transport import TransportStep, Visit
from .transport_map import Transport, TransportMixture

_TURN, _JITTER = 1.6, 0.15  # a little over a quarter turn, in radians, and its relative range
_KICKS, _LEAST_ACCEPTANCE = (2, 3, 5), 0.72
# Some trajectories take finer steps, which lead out of places where the posterior is steep.
_FINE_SHARE, _FINER = 0.05, 2
_LONGEST_HOLD = 30  # refusals in a row, past which the fit is handed to NUTS


class SplitStep(TransportStep):
    """Moves every free variable of a model with no latent centres, and one mode."""

    name = "split"
    _most_parameters, _trial_draws = 300, 60
    _longest_hold = _LONGEST_HOLD

    def _fit(self) -> None:
        modes = find_modes(self._density, self._density.checked_start(), self.rng)
        require_suited(len(modes) == 1 and modes[0].is_converged, "it has no single clear peak")
        self._normal = Transport(modes[0].position, modes[0].scale_matrix(WIDEST))
        self._fitted = TransportMixture([self._normal], np.ones(1))

    def _try_out(self) -> None:
        for self._kicks in _KICKS:
            if (acceptance := self._trial()[0]) >= _LEAST_ACCEPTANCE:
                return
        require_suited(False, f"a trial accepted only {acceptance:.0%} of its trajectories")

    def _visit(self, mode: int, z: Floats) -> Visit:
        position = self._normal.centre + self._normal.scale @ z
        value, gradient, *extras = self._density.evaluate(position)
        weight, pull = float(value) + float(z @ z) / 2, gradient @ self._normal.scale + z
        return Visit(weight if weight == weight else -math.inf, 0, z, position, extras, pull)

    def _stand_at(self, position: Floats) -> None:
        self._state = self._visit(
            0, np.linalg.solve(self._normal.scale, position - self._normal.centre)
        )

    def _propose(self, rho: float) -> float:
        is_fine = self.tune or self.rng.random() < _FINE_SHARE
        kicks = self._kicks * (_FINER if is_fine else 1)
        angle = _TURN / kicks * self.rng.uniform(1 - _JITTER, 1 + _JITTER)
        # Half go on for half as far again, which the long tail of a skewed posterior needs.
        kicks += kicks // 2 * int(self.rng.integers(2))
        here, momentum = self._state, self.rng.standard_normal(len(self._state.z))
        before, cos, sin = _energy(here, momentum), math.cos(angle), math.sin(angle)
        for _ in range(kicks):
            z, momentum = here.z, momentum + angle / 2 * here.pull
            if not np.isfinite(momentum).all():
                return 0.0
            here = self._visit(0, cos * z + sin * momentum)
            momentum = cos * momentum - sin * z + angle / 2 * here.pull
        if (gain := before - _energy(here, momentum)) > -self.rng.standard_exponential():
            self._state = here
        return math.exp(min(gain, 0.0)) if gain == gain else 0.0


def _energy(visit: Visit, momentum: Floats) -> float:
    return float(visit.z @ visit.z + momentum @ momentum) / 2 - visit.weight
