"""Lays the known animals' records out as chains, once."""

from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ranges
from .chains import NONE, Links
from .moves import MovementKernel
from .passes import DIES, DIES_AWAY, GONE, LIVES, MISSED, N_FIELDS, SETTLING, UNSEEN
from .rates import Turnover
from .records import LifeRecords

_WIDEST_MARGIN = 250.0


def responding(records: LifeRecords, n_states: int) -> Ints:
    """By sighting: its behavioural state, which is 1 after a sighting in the session before."""
    follows = (np.diff(records.animal, prepend=-1) == 0) & (
        np.diff(records.session, prepend=0) == 1
    )
    return follows * (n_states - 1)


class Chains(NamedTuple):
    """The links, and by chain its animal, its class, and the sessions that it spans."""

    links: Links
    animal: Ints
    klass: Ints
    first: Ints
    last: Ints
    is_open: Bools  # whether the animal may have lived on
    placed: Ints  # the chains that end in the place of a recovery, whose windows come last


def lay_out(
    records: LifeRecords, allowed: Bools, case_of: Ints, n_cases: int, turnover: Turnover
) -> Chains:
    """`allowed` is by animal and class, and `case_of` by sighting and class."""
    ends, n_sessions = records.ends, turnover.n_sessions
    allowed = allowed & records.is_possible[:, None]
    np.logical_and.at(allowed, records.animal, case_of >= 0)
    sighting = np.full((len(allowed), n_sessions + 1), NONE)  # the last column is before the first
    sighting[records.animal, records.session] = np.arange(len(records.animal))
    is_known = (sighting >= 0) | (np.arange(n_sessions + 1) == ends.last_alive[:, None])
    animal, klass = np.nonzero(allowed)
    first, last = is_known.argmax(axis=1), n_sessions - is_known[:, ::-1].argmax(axis=1)
    first, last, is_placed = first[animal], last[animal], ends.is_placed[animal]
    lengths = last - first + 1 + is_placed
    chain, session = np.repeat(np.arange(len(animal)), lengths), ranges(first, lengths)
    own, is_alive = sighting[animal[chain], session], session <= last[chain]
    state = (sighting[animal[chain], session - 1] >= 0) * (turnover.n_states - 1)

    is_dead, is_removed = ends.last_alive[animal] >= 0, ends.removed_on[animal] >= 0
    is_open = ~(is_dead | is_removed)
    dying = np.where(is_placed, DIES_AWAY, DIES)
    ending = np.select([is_dead, is_open], [dying, GONE + turnover.n_states - 1], NONE)
    kinds = np.column_stack(
        [
            np.where(session == first[chain], UNSEEN, SETTLING),
            np.where(is_alive & (own == NONE), MISSED + state, NONE),
            np.select([session < last[chain], is_alive], [LIVES, ending[chain]], NONE),
        ]
    )
    layer = (klass[chain] * n_sessions + session) * N_FIELDS
    window = np.full(len(chain), NONE)
    window[own >= 0] = case_of[own[own >= 0], klass[chain][own >= 0]]
    window[~is_alive] = n_cases + np.arange(is_placed.sum())
    links = Links(
        np.append(0, np.cumsum(lengths)),
        np.where(kinds == NONE, NONE, layer[:, None] + kinds),
        window,
        turnover.dispersal_row[klass[chain], np.maximum(session - 1, 0)].astype(np.int64),
    )
    return Chains(links, animal, klass, first, last, is_open, np.flatnonzero(is_placed))


class Margins:
    """How much deeper than the tolerance each animal's windows must reach.

    Its other records pull a centre away from one session's detections, but never by more than
    the likelihood would lose on either of two plain paths: one through each session's mean place,
    and one that stays at their mean.
    """

    def __init__(self, records: LifeRecords) -> None:
        found, ends, self._size = records.found, records.ends, len(records.is_possible)
        dead = np.flatnonzero(ends.is_placed)
        counts = np.bincount(found.animal, found.count, len(records.animal))
        sums = [np.bincount(found.animal, found.count * at, len(counts)) for at in found.xy.T]
        place = np.vstack(
            [np.column_stack(sums) / np.maximum(counts, 1)[:, None], ends.place[dead]]
        )
        animal = np.append(records.animal, dead)
        order = np.argsort(animal, kind="stable")
        session = np.append(records.session, ends.last_alive[dead] + 1)[order]
        animal, place = animal[order], place[order]
        counts = np.append(counts, np.ones(len(dead)))[order]
        is_move = np.diff(animal) == 0
        self._mover, self._gaps = animal[1:][is_move], np.maximum(np.diff(session)[is_move], 1)
        self._lengths = np.hypot(*np.diff(place, axis=0)[is_move].T) / self._gaps
        totals = np.maximum(np.bincount(animal, counts, self._size), 1)
        means = np.column_stack([np.bincount(animal, counts * at, self._size) for at in place.T])
        away = np.hypot(*(place - (means / totals[:, None])[animal]).T)
        self._sums = [np.bincount(animal, counts * away**power, self._size) for power in (1, 2)]

    def at(self, kernel: MovementKernel, dispersal: float, sigma: float) -> Floats:
        """By animal, for the shortest dispersal and σ."""
        falls = self._gaps * kernel.fall(self._lengths / dispersal)
        staying = self._sums[0] / sigma + self._sums[1] / (2 * sigma**2)
        moving = np.bincount(self._mover, falls, self._size)
        return np.fmin(np.fmin(moving, staying), _WIDEST_MARGIN)
