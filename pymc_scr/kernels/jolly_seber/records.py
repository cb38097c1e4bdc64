"""What is known of each animal over the sessions, and its form as one padded array.

In that array occasions are numbered on through the sessions. An end is one more record, whose
detector is a code: −2 for a removal, on its occasion; and for a recovery, on the last occasion of
the last session alive, −3 − 2 × its cause, less 1 if it has a place.
"""

from typing import NamedTuple, Self

import numpy as np

from ..arrays import Bools, Floats, Ints, changes
from ..records import Detections

_REMOVED, _RECOVERED = -2, -3


class Ends(NamedTuple):
    """By animal: how its history is known to end. −1 says that it did not end in that way."""

    removed_on: Ints  # an occasion of its last sighting
    last_alive: Ints  # the session after which it was recovered dead
    cause: Ints
    place: Floats  # of the recovery, or NaN

    @classmethod
    def unknown(cls, size: int) -> Self:
        removed_on, last_alive, cause = np.full((3, size), -1)
        return cls(removed_on, last_alive, cause, np.full((size, 2), np.nan))

    @property
    def is_placed(self) -> Bools:
        return np.isfinite(self.place[:, 0])


class LifeRecords(NamedTuple):
    """A *sighting* is one animal in one session in which it was detected."""

    animal: Ints  # by sighting, sorted by animal and then session
    session: Ints
    found: Detections  # by sighting
    ends: Ends
    is_possible: Bools  # by animal

    @classmethod
    def of(cls, found: Detections, session: Ints, ends: Ends) -> Self:
        """From records by animal, each with its session, in any order."""
        order = np.lexsort((found.detector, found.occasion, session, found.animal))
        found, session = found.take(order), session[order]
        new = changes(found.animal, session)
        animal, session = found.animal[new], session[new]
        last = np.full(len(ends.cause), -1)
        last[animal] = session
        is_recovered, is_removed = ends.last_alive >= 0, ends.removed_on >= 0
        is_possible = np.where(is_recovered, (last <= ends.last_alive) & ~is_removed, last >= 0)
        return cls(animal, session, found._replace(animal=np.cumsum(new) - 1), ends, is_possible)

    @property
    def is_last(self) -> Bools:
        """By sighting: whether it is its animal's last."""
        return np.diff(self.animal, append=-1) != 0

    def as_detections(self, occasions: Ints) -> Detections:
        """The records of the padded array, given each session's number of occasions."""
        first, found, ends = np.cumsum(occasions) - occasions, self.found, self.ends
        own = found._replace(
            animal=self.animal[found.animal],
            occasion=found.occasion + first[self.session[found.animal]],
        )
        at = np.flatnonzero(self.is_last & (ends.removed_on[self.animal] >= 0))
        gone, dead = self.animal[at], np.flatnonzero(ends.last_alive >= 0)
        animal = np.append(gone, dead)
        when = first[self.session[at]] + ends.removed_on[gone]
        when = np.append(when, (first + occasions - 1)[ends.last_alive[dead]])
        code = np.where(ends.last_alive < 0, _REMOVED, _RECOVERED - 2 * ends.cause - ends.is_placed)
        place = np.nan_to_num(ends.place[animal])
        coded = Detections(animal, when, code[animal], np.ones_like(animal), place)
        return Detections.joined([own, coded])

    @classmethod
    def from_detections(cls, coded: Detections, size: int, occasions: Ints, n_causes: int) -> Self:
        """The inverse of `as_detections`. Whatever no survey could give is marked impossible."""
        first = np.cumsum(occasions) - occasions
        session = np.maximum(np.searchsorted(first, coded.occasion, "right") - 1, 0)
        coded = coded._replace(occasion=coded.occasion - first[session])
        cause, is_placed = np.divmod(_RECOVERED - coded.detector, 2)
        is_end, is_dead = coded.detector <= _REMOVED, coded.detector <= _RECOVERED
        is_wrong = is_dead & ((cause >= n_causes) | (session == len(occasions) - 1))
        is_wrong |= is_end & ((coded.occasion < 0) | (coded.occasion >= occasions[session]))
        is_wrong |= is_end & (np.bincount(coded.animal, is_end, size)[coded.animal] > 1)
        ends, gone, dead = Ends.unknown(size), is_end & ~is_dead & ~is_wrong, is_dead & ~is_wrong
        ends.removed_on[coded.animal[gone]] = coded.occasion[gone]
        ends.last_alive[coded.animal[dead]] = session[dead]
        ends.cause[coded.animal[dead]] = cause[dead]
        ends.place[coded.animal[dead]] = np.where(is_placed[dead, None], coded.xy[dead], np.nan)
        records = cls.of(coded.take(~is_end), session[~is_end], ends)
        last = np.full(size, -1)
        last[records.animal] = records.session
        records.is_possible[coded.animal[is_wrong | (gone & (session != last[coded.animal]))]] = 0
        return records
