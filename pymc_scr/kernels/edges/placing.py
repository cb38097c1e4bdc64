"""Draws where a find lies, on segments or triangles, in proportion to the detection function.

Points are complex numbers, measured from the activity centre in units of σ.
"""

from typing import Any

import numpy as np

from ..arrays import Floats, Ints, changes
from ..functions import Decay

_LEAST_ACCEPTED = 0.05
_ROUNDS, _TRIES = 200, 8


def _sizes(corners: Any) -> Floats:
    sides = corners[:, 1:] - corners[:, :1]
    return np.abs(sides[:, 0] if sides.shape[1] == 1 else (sides[:, 0] * sides[:, 1].conj()).imag)


def _halved(corners: Any, is_split: Any) -> Any:
    """Replace some simplices by their two halves, cut across the longest side."""
    rows = np.flatnonzero(is_split)
    one = np.abs(corners[rows] - np.roll(corners[rows], -1, axis=1)).argmax(axis=1)
    other = (one + 1) % corners.shape[1]
    halves, first = np.repeat(corners, 1 + is_split, axis=0), rows + np.arange(len(rows))
    halves[first, one] = halves[first + 1, other] = (corners[rows, one] + corners[rows, other]) / 2
    return halves


def draw_places(corners: Any, find: Ints, function: Decay, shape: Floats, rng: Any) -> Any:
    """One point for each find, by rejection. `find` says, in order, whose each simplex is."""

    def log_g(distance: Floats, owner: Ints) -> Floats:
        return function.at(distance**2, shape[:, owner])[0]

    # Halve the simplices until the most that g can be on each is a close enough envelope.
    for attempt in range(_ROUNDS + 1):
        middle, starts = corners.mean(axis=1), np.flatnonzero(changes(find))
        away, radius = np.abs(middle), np.abs(corners - middle[:, None]).max(axis=1)
        most, least = log_g(np.maximum(away - radius, 0), find), log_g(away + radius, find)
        sizes = np.maximum(_sizes(corners), 1e-30)
        mass = sizes * np.exp(most - np.maximum.reduceat(most, starts)[find])
        mass /= np.bincount(find, mass)[find]
        unsure = -mass * np.expm1(least - most)
        is_split = (np.bincount(find, unsure) > 1 - _LEAST_ACCEPTED)[find]
        is_split &= unsure > 0.25 * np.maximum.reduceat(unsure, starts)[find]
        if attempt == _ROUNDS or not is_split.any() or len(find) > 10_000_000:
            break
        corners, find = _halved(corners, is_split), np.repeat(find, 1 + is_split)

    cumulative, last = np.cumsum(mass), np.append(starts[1:], len(find)) - 1
    drawn, waiting = middle[np.lexsort((-mass, find))[starts]], np.arange(len(starts))
    for _ in range(_ROUNDS):
        owner = np.repeat(waiting, _TRIES)
        chosen = np.searchsorted(cumulative, owner + rng.random(len(owner)))
        chosen = np.clip(chosen, starts[owner], last[owner])
        tried = (corners[chosen] * rng.dirichlet(np.ones(corners.shape[1]), len(owner))).sum(axis=1)
        kept = log_g(np.abs(tried), owner) - most[chosen] > -rng.standard_exponential(len(owner))
        drawn[owner[kept]] = tried[kept]
        if not len(waiting := np.setdiff1d(waiting, owner[kept])):
            break
    return drawn
