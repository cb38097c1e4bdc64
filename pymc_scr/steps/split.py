"""Split Hamiltonian steps, for posteriors that are near normal in too many directions for a map.

In units of a normal that is fitted to the posterior, that normal's part of a trajectory is a
rotation, and is made exactly. Gradients serve only the rest of the posterior, so a quarter turn
takes two to four where NUTS takes seven to thirty.
"""

import math

import numpy as np

from ..kernels.arrays import Floats
from .base import acceptance_of, largest_correlation, require_suited
from .modes import WIDEST, find_modes
from .skewed_normal import SkewedNormal
from .transport import TransportStep, Visit

_TURN, _JITTER = 1.6, 0.15  # a little over a quarter turn, in radians, and its relative range
_FEWEST_KICKS, _MOST_KICKS = 2, 10
_AIM, _LEAST_ACCEPTANCE = 0.85, 0.72
# Some trajectories take finer steps, which lead out of places where the posterior is steep.
_FINE_SHARE, _FINER = 0.05, 2
_LONG_SHARE = 0.2  # go on for half as far again, which a long tail needs
_LONGEST_HOLD = 30  # refusals in a row, past which the fit is handed to NUTS
# Errors in energy: of a trajectory whose points are still of use, and of one that has diverged.
_SOUND, _DIVERGENT = 5.0, 1000.0
_MOST_CORRELATION = 0.8  # of one draw with the next, past which longer trajectories are needed


class SplitStep(TransportStep):
    """Moves every free variable of a model with no latent centres, and one mode."""

    name = "split"
    _most_parameters, _trial_draws = 300, 40
    _longest_hold = _LONGEST_HOLD
    _rounds: tuple[int, ...] = (40,)  # trajectories before each refit of the normal

    def _first_normal(self) -> SkewedNormal:
        modes = find_modes(self._density, self._density.checked_start(), self.rng)
        require_suited(len(modes) == 1 and modes[0].is_converged, "it has no single clear peak")
        return SkewedNormal(modes[0].position, modes[0].scale_matrix(WIDEST))

    def _fit(self) -> None:
        self._normal, self._angle = self._first_normal(), _TURN / 3
        earlier: list[Visit] = []
        self._stand_at(self._normal.centre)
        for length in self._rounds:
            path = self._explore(math.ceil(length * max(1, len(self._state.z) / 70)))
            require_suited(len(path) > 5, "its trajectories diverge")
            # Only by the last round was the one before it near the posterior too.
            used, earlier = path + earlier * (length == self._rounds[-1]), path
            positions, gradients = np.array([(x.position, x.gradient) for x in used]).swapaxes(0, 1)
            self._normal = self._normal.refitted(positions, gradients)
            self._stand_at(self._state.position)

    def _explore(self, length: int) -> list[Visit]:
        """The points of some trajectories, whose steps adapt toward the acceptance aimed at."""
        visited = []
        for count in range(length):
            path, error = self._trajectory(
                self._angle, min(round(_TURN / self._angle), _MOST_KICKS)
            )
            visited += path if abs(error) < _SOUND else []
            self._angle *= math.exp((acceptance_of(-error) - _AIM) * 2 / math.sqrt(count + 2))
            self._angle = min(self._angle, _TURN / _FEWEST_KICKS)
        return visited

    def _try_out(self) -> None:
        self._kicks = max(min(int(_TURN / self._angle), _MOST_KICKS), _FEWEST_KICKS)
        acceptance, positions = self._trial()
        while acceptance < _LEAST_ACCEPTANCE and self._kicks < _MOST_KICKS:
            self._kicks = min(math.ceil(1.4 * self._kicks), _MOST_KICKS)
            acceptance, positions = self._trial()
        refused = f"a trial accepted only {acceptance:.0%} of its trajectories"
        require_suited(acceptance >= _LEAST_ACCEPTANCE, refused)
        is_brisk = largest_correlation(positions) < _MOST_CORRELATION
        require_suited(is_brisk, "its posterior is far from normal")

    def _disperse(self) -> None:
        self._state = self._visit(0, np.clip(self.rng.standard_normal(len(self._state.z)), -2, 2))

    def _visit(self, mode: int, z: Floats) -> Visit:
        position = self._normal(z)
        value, gradient, *extras = self._density.evaluate(position)
        value, pull = self._normal.pulled_back(position, float(value), gradient)
        weight = value + float(z @ z) / 2
        return Visit(
            weight if weight == weight else -math.inf, 0, z, position, extras, gradient, pull + z
        )

    def _stand_at(self, position: Floats) -> None:
        self._state = self._visit(0, self._normal.deviate(position))

    def _propose(self) -> float:
        is_fine = self.tune or self.rng.random() < _FINE_SHARE
        kicks = self._kicks * (_FINER if is_fine else 1)
        further = kicks // 2 if self.rng.random() < _LONG_SHARE else 0
        error = self._trajectory(_TURN / kicks, kicks + further)[1]
        self._has_diverged = not error < _DIVERGENT
        return acceptance_of(-error)

    def _trajectory(self, angle: float, kicks: int) -> tuple[list[Visit], float]:
        """Make one, and move to its end if that is accepted. Returns its error in energy too."""
        angle *= self.rng.uniform(1 - _JITTER, 1 + _JITTER)
        here, momentum, path = self._state, self.rng.standard_normal(len(self._state.z)), []
        before, cos, sin = _energy(here, momentum), math.cos(angle), math.sin(angle)
        for _ in range(kicks):
            z, momentum = here.z, momentum + angle / 2 * here.pull
            if not momentum @ momentum < 1e3 * _DIVERGENT:
                return [], math.inf
            path.append(here := self._visit(0, cos * z + sin * momentum))
            momentum = cos * momentum - sin * z + angle / 2 * here.pull
        if (error := _energy(here, momentum) - before) < self.rng.standard_exponential():
            self._state = here
        return path, error


class HierarchicalSplitStep(SplitStep):
    """Likewise, where the mode says nothing of the posterior, so that the chain must find it."""

    _rounds = (8, 8, 15, 30, 50)

    def _first_normal(self) -> SkewedNormal:
        start = self._density.checked_start()
        steepness = np.abs(self._density(start)[1])
        return SkewedNormal(start, np.diag(1 / np.maximum(np.sqrt(steepness), 3.0)))


def _energy(visit: Visit, momentum: Floats) -> float:
    return float(visit.z @ visit.z + momentum @ momentum) / 2 - visit.weight
