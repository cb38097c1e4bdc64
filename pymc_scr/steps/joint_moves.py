"""The moves of `moves.py` for several sources, whose likelihood is not one compiled kernel.

Each proposes for all animals at once, and judges them in one call of each source.
"""

import numpy as np

from ..kernels.arrays import Floats, Ints, Parameters
from ..kernels.joint.at_centres import JointAtCentres
from ..kernels.joint.collars import Collars
from ..kernels.space.state_space import Intensity, draw_points, log_intensities
from .moves import _MOST_TRIES, _TARGET_ACCEPTANCE, LatentState

_WIDE = 0.2  # the share of independent proposals that reach modes set apart
_LARGEST_BATCH = 200_000


class JointMoves:
    """The moves at one set of parameters. Each changes the centres and z in place."""

    def __init__(
        self,
        kernel: JointAtCentres,
        parameters: Parameters,
        intensity: Intensity,
        rng: np.random.Generator,
    ) -> None:
        self._kernel, self._parameters = kernel, parameters
        self._intensity, self._rng = intensity, rng

    def _loglik(self, animal: Ints, points: Floats) -> Floats:
        return self._kernel.at(self._parameters, animal, points)[0]

    def _accepts(self, gains: Floats) -> np.ndarray:
        return gains > -self._rng.standard_exponential(len(gains))

    def _from_prior(self, state: LatentState, animal: Ints) -> Floats:
        return draw_points(self._intensity, state.region_of[animal], self._rng)

    def _target(self, state: LatentState, animal: Ints, points: Floats) -> Floats:
        values = log_intensities(self._intensity, state.region_of[animal], points)[0]
        inside = np.flatnonzero(values > -np.inf)
        values[inside] += self._loglik(animal[inside], points[inside])
        return values

    def _proposals(self, animal: Ints) -> tuple[Floats, Floats, Floats]:
        """For the recorded animals: the middle of their records, a narrow scale and a wide one."""
        kernel, found, size = self._kernel, self._kernel.found, len(self._kernel.is_recorded)
        weights, widest = np.zeros(len(found.animal)), 0.0
        for part, record, detector in kernel.records_by_part:
            own = part.observation
            spread = (
                np.exp(part.own(self._parameters)["sigma"].mean()) / own.function.sigma_per_rpsv
            )
            counts = own.n_fixes(*detector) if isinstance(own, Collars) else found.count[record]
            weights[record], widest = counts / spread**2, max(widest, spread)
        precision = np.bincount(found.animal, weights, size)[animal]
        sums = [np.bincount(found.animal, weights * at, size)[animal] for at in found.xy.T]
        middles, wide = np.column_stack(sums) / precision[:, None], np.full(len(animal), 3 * widest)
        owner = np.searchsorted(animal, found.animal)
        np.maximum.at(wide, owner, np.hypot(*(found.xy - middles[owner]).T))
        return middles, 1.2 / np.sqrt(precision), wide

    def move_centres(
        self,
        state: LatentState,
        log_steps: Floats,
        adaptation: float,
        sweeps: int,
        with_undetected: bool,
    ) -> float:
        """Return the share of the detected animals' moves that were accepted."""
        if with_undetected:
            self._move_undetected(state)
        rng, animal = self._rng, np.flatnonzero(self._kernel.is_recorded)
        if not len(animal):
            return 0.0
        (middles, narrow, wide), tables = self._proposals(animal), self._intensity.tables
        regions = tables.regions[state.region_of[animal]]
        corner, side = np.c_[regions["x"], regions["y"]], regions["spacing"][:, None]

        def log_proposal(points: Floats) -> Floats:
            square = ((points - middles) ** 2).sum(axis=1)
            near = np.log((1 - _WIDE) / narrow**2) - square / (2 * narrow**2)
            return np.logaddexp(near, np.log(_WIDE / wide**2) - square / (2 * wide**2))

        here, accepted = state.centres[animal], 0.0
        current = np.maximum(self._target(state, animal, here), -1e300)
        for move in range(sweeps):
            noise, is_walk = rng.standard_normal(here.shape), move % 3 == 2
            if tables.is_categorical:
                scale = np.maximum((narrow if move else wide)[:, None], 0.6 * side)
                new = corner + (np.floor((here + scale * noise - corner) / side) + 0.5) * side
            elif is_walk:
                new = here + (narrow * np.exp(log_steps[animal]))[:, None] * noise
            else:
                scale = np.where(rng.random(len(animal)) < _WIDE, wide, narrow)
                new = middles + scale[:, None] * noise
            target = self._target(state, animal, new)
            gains = target - current
            if not (is_walk or tables.is_categorical):
                gains += log_proposal(here) - log_proposal(new)
            is_accepted = self._accepts(gains)
            here[is_accepted], current[is_accepted] = new[is_accepted], target[is_accepted]
            if is_walk:
                log_steps[animal] += adaptation * (is_accepted - _TARGET_ACCEPTANCE)
            accepted += is_accepted.mean() / sweeps
        state.centres[animal] = here
        return accepted

    def _move_undetected(self, state: LatentState) -> None:
        animal = np.flatnonzero(~self._kernel.is_recorded)
        new, gains = self._from_prior(state, animal), np.zeros(len(animal))
        at = np.flatnonzero(state.included[animal])
        gains[at] = self._loglik(animal[at], new[at])
        gains[at] -= self._loglik(animal[at], state.centres[animal[at]])
        is_accepted = self._accepts(gains)
        state.centres[animal[is_accepted]] = new[is_accepted]

    def redraw_bernoulli(self, state: LatentState, psi: Floats) -> None:
        """Draw each undetected animal's z and centre together, by rejection from the prior."""
        waiting = np.flatnonzero(~self._kernel.is_recorded)
        for _ in range(_MOST_TRIES):
            if not len(waiting):
                break
            is_included = self._rng.random(len(waiting)) < psi[waiting]
            new, is_done = self._from_prior(state, waiting), ~is_included
            is_done[is_included] = self._accepts(
                self._loglik(waiting[is_included], new[is_included])
            )
            done, waiting = waiting[is_done], waiting[~is_done]
            state.centres[done], state.included[done] = new[is_done], is_included[is_done]

    def _escaped(self, state: LatentState, like: int, size: int) -> Floats:
        """Of so many centres from the prior, those whose animals escape every source."""
        animal = np.full(size, like)
        points = self._from_prior(state, animal)
        return points[self._accepts(self._loglik(animal, points))]

    def redraw_poisson(self, state: LatentState, spare: Ints, expected: float) -> None:
        """Draw a session's undetected animals afresh; or, if they overflow, one birth or death."""
        rng, found = self._rng, np.zeros((0, 2))
        left = rng.poisson(min(expected, 1e12))
        while left and len(found) <= len(spare):
            size = min(left, _LARGEST_BATCH)
            found, left = np.vstack([found, self._escaped(state, spare[0], size)]), left - size
        if len(found) > len(spare):
            found = state.centres[spare[state.included[spare] > 0]]
            if rng.random() < 0.5:
                if len(found) < len(spare) and rng.random() * (len(found) + 1) < expected:
                    found = np.vstack([found, self._escaped(state, spare[0], 1)])
            elif rng.random() * expected < len(found):
                found = np.delete(found, rng.integers(len(found)), axis=0)
        slots = rng.permutation(spare)
        state.included[slots] = np.arange(len(slots)) < len(found)
        state.centres[slots] = np.vstack([found, self._from_prior(state, slots[len(found) :])])
