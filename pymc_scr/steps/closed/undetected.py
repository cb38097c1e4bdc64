"""Draws of the undetected animals given the parameters, which change the centres and z in place."""

import numpy as np
from scipy.special import gammaln

from ...kernels.arrays import Floats, Ints
from ...ops.processes import CountedInclusion
from .animals import AtParameters, accepts

_MOST_TRIES, _LARGEST_BATCH = 200, 200_000


def move_undetected(at: AtParameters, centres: Floats, z: Ints, rng: np.random.Generator) -> None:
    """Propose each one's centre from the prior, where z is not this package's to move."""
    animal = at.animals.undetected
    new, gains = at.from_prior(animal, rng), np.zeros(len(animal))
    live = np.flatnonzero(z[animal])
    gains[live] = at.loglik(animal[live], new[live])
    gains[live] -= at.loglik(animal[live], centres[animal[live]])
    is_accepted = accepts(gains, rng)
    centres[animal[is_accepted]] = new[is_accepted]


def redraw_undetected(at: AtParameters, centres: Floats, z: Ints, rng: np.random.Generator) -> None:
    """Draw z and the centres together, from their exact conditional."""
    animals, inclusion = at.animals, at.animals.inclusion
    z[animals.detected] = 1
    if not isinstance(inclusion, CountedInclusion):
        _redraw_each(at, centres, z, rng)
        return
    for session in np.unique(inclusion.session[animals.undetected]):
        spare = animals.undetected[inclusion.session[animals.undetected] == session]
        found = _thinned(at, spare, at.values["expected"][session], rng)
        if len(found) > len(spare) and inclusion.void is not None:
            found = found[: _count_under_ceiling(at, session, len(spare), rng)]
        elif len(found) > len(spare):
            found = _birth_or_death(at, session, spare, centres[spare[z[spare] > 0]], rng)
        slots = rng.permutation(spare)
        z[slots] = np.arange(len(slots)) < len(found)
        centres[slots] = np.vstack([found, at.from_prior(slots[len(found) :], rng)])


def _redraw_each(at: AtParameters, centres: Floats, z: Ints, rng: np.random.Generator) -> None:
    """For animals that are each included with their own chance: by rejection from the prior."""
    waiting, psi = at.animals.undetected, at.values["psi"]
    # Giving up does not depend on the current state, so it leaves the posterior as it is.
    for _ in range(_MOST_TRIES):
        if not len(waiting):
            break
        is_included = rng.random(len(waiting)) < psi[waiting]
        new, is_done = at.from_prior(waiting, rng), ~is_included
        is_done[is_included] = accepts(at.loglik(waiting[is_included], new[is_included]), rng)
        done, waiting = waiting[is_done], waiting[~is_done]
        centres[done], z[done] = new[is_done], is_included[is_done]


def _escaped(at: AtParameters, like: int, size: int, rng: np.random.Generator) -> Floats:
    """Of so many centres from the prior, those whose animals escape detection."""
    animal = np.full(size, like)
    points = at.from_prior(animal, rng)
    return points[accepts(at.loglik(animal, points), rng)]


def _thinned(at: AtParameters, spare: Ints, expected: float, rng: np.random.Generator) -> Floats:
    """The Poisson process of a session's undetected animals, or enough of it to overflow."""
    found, left = np.zeros((0, 2)), rng.poisson(min(expected, 1e12))
    batch = 2 * (len(spare) + len(at.animals.detected))
    while left and len(found) <= len(spare):
        size = min(left, batch, _LARGEST_BATCH)
        found = np.vstack([found, _escaped(at, spare[0], size, rng)])
        left, batch = left - size, 2 * size
    return found


def _count_under_ceiling(
    at: AtParameters, session: int, most: int, rng: np.random.Generator
) -> int:
    """The number of undetected animals, given that there are at most so many."""
    assert at.animals.inclusion is not None
    void = at.animals.inclusion.void
    [detected] = void.run(*(at.values[name] for name in void.input_shapes))
    missed, counts = (at.values["expected"] - detected)[session], np.arange(most + 1)
    logs = counts * np.log(max(missed, 1e-300)) - gammaln(counts + 1)
    return int(np.argmax(logs + rng.gumbel(size=most + 1)))


def _birth_or_death(
    at: AtParameters, session: int, spare: Ints, found: Floats, rng: np.random.Generator
) -> Floats:
    """Where that number's mean is not known, this keeps a chain at the ceiling moving."""
    expected = at.values["expected"][session]
    if rng.random() < 0.5:
        if len(found) < len(spare) and rng.random() * (len(found) + 1) < expected:
            return np.vstack([found, _escaped(at, spare[0], 1, rng)])
    elif rng.random() * expected < len(found):
        return np.delete(found, rng.integers(len(found)), axis=0)
    return found
