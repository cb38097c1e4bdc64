"""Moves of the detected animals' centres: compiled for one array, and here for several sources.

Each of the latter proposes for all animals at once, and judges them in one call of each source.
"""

import numpy as np

from ...kernels.arrays import Floats
from ...kernels.joint.collars import Collars
from .animals import AtParameters, accepts
from .moves import TARGET_ACCEPTANCE, move_centres

_WIDE = 0.2  # the share of independent proposals that reach modes set apart


def _proposals(at: AtParameters) -> tuple[Floats, Floats, Floats]:
    """For the recorded animals: the middle of their records, a narrow scale and a wide one."""
    kernel, animal = at.animals.kernel, at.animals.detected
    found, size = kernel.found, len(kernel.is_recorded)
    weights, widest = np.zeros(len(found.animal)), 0.0
    for part, record, detector in kernel.records_by_part:
        own = part.observation
        spread = np.exp(part.own(at.values)["sigma"].mean()) / own.function.sigma_per_rpsv
        counts = own.n_fixes(*detector) if isinstance(own, Collars) else found.count[record]
        weights[record], widest = counts / spread**2, max(widest, spread)
    precision = np.bincount(found.animal, weights, size)[animal]
    sums = [np.bincount(found.animal, weights * axis, size)[animal] for axis in found.xy.T]
    middles, wide = np.column_stack(sums) / precision[:, None], np.full(len(animal), 3 * widest)
    owner = np.searchsorted(animal, found.animal)
    np.maximum.at(wide, owner, np.hypot(*(found.xy - middles[owner]).T))
    return middles, 1.2 / np.sqrt(precision), wide


def move_detected(
    at: AtParameters,
    centres: Floats,
    log_steps: Floats,
    adaptation: float,
    sweeps: int,
    rng: np.random.Generator,
) -> float:
    """Update the centres in place, and return the share of the moves that were accepted."""
    if not at.is_joint:
        animals = at.animals.kernel.encoded.history_of, at.animals.region_of, centres
        return move_centres(at.local, at.intensity, *animals, log_steps, adaptation, sweeps, rng)
    animal = at.animals.detected
    if not len(animal):
        return 0.0
    (middles, narrow, wide), tables = _proposals(at), at.intensity.tables
    regions = tables.regions[at.animals.region_of[animal]]
    corner, side = np.c_[regions["x"], regions["y"]], regions["spacing"][:, None]

    def log_proposal(points: Floats) -> Floats:
        square = ((points - middles) ** 2).sum(axis=1)
        near = np.log((1 - _WIDE) / narrow**2) - square / (2 * narrow**2)
        return np.logaddexp(near, np.log(_WIDE / wide**2) - square / (2 * wide**2))

    here, accepted = centres[animal], 0.0
    current = np.maximum(at.log_target(animal, here), -1e300)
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
        target = at.log_target(animal, new)
        gains = target - current
        if not (is_walk or tables.is_categorical):
            gains += log_proposal(here) - log_proposal(new)
        is_accepted = accepts(gains, rng)
        here[is_accepted], current[is_accepted] = new[is_accepted], target[is_accepted]
        if is_walk:
            log_steps[animal] += adaptation * (is_accepted - TARGET_ACCEPTANCE)
        accepted += is_accepted.mean() / sweeps
    centres[animal] = here
    return accepted
