"""The animals of a survey and their records, as plain arrays."""

from typing import NamedTuple, Self

import numpy as np

from .arrays import Bools, Floats, Ints

EVERYWHERE = (-np.inf, np.inf, -np.inf, np.inf)
# Columns of a padded array of histories. An empty slot has a count of 0.
RECORD_COLUMNS = ("occasion", "detector", "count", "x", "y")


class Animals(NamedTuple):
    """What is given about each animal, apart from its detections."""

    session: Ints
    classes: Bools  # by animal and class: those that it may belong to
    last_occasion: Ints  # that of its removal, else the session's last
    view: Floats  # xmin, xmax, ymin, ymax of the detectors that count; LESS narrows it

    def followed_by(self, others: Self) -> Self:
        return type(self)._make(map(np.concatenate, zip(self, others, strict=True)))

    def take(self, index: Ints) -> Self:
        return type(self)._make(column[index] for column in self)


class Detections(NamedTuple):
    """Sparse histories: one record for each detection. Indices count from 0."""

    animal: Ints
    occasion: Ints
    detector: Ints
    count: Ints  # type: ignore[assignment]
    xy: Floats

    @classmethod
    def none(cls) -> Self:
        nothing = np.zeros(0, dtype=np.int64)
        return cls(nothing, nothing, nothing, nothing, np.zeros((0, 2)))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Join records, sorted by animal, occasion and detector."""
        whole = cls(*map(np.concatenate, zip(cls.none(), *parts, strict=True)))
        return whole.take(np.lexsort((whole.detector, whole.occasion, whole.animal)))

    @classmethod
    def from_padded(cls, padded: Floats) -> Self:
        animal, slot = np.nonzero(padded[..., 2])
        used = padded[animal, slot]
        # Anything but whole numbers becomes −1, which no history can hold.
        whole = np.where(used[:, :3] == np.rint(used[:, :3]), used[:, :3], -1).astype(np.int64)
        return cls.joined([cls(animal, whole[:, 0], whole[:, 1], whole[:, 2], used[:, 3:])])

    def take(self, index: Ints | Bools) -> Self:
        return type(self)._make(column[index] for column in self)

    def padded(self, n_animals: int, slots: int) -> Floats:
        """Records by animal and slot. Overflow is counted in the last slot, at detector −1."""
        slot = np.arange(len(self.animal)) - np.searchsorted(self.animal, self.animal)
        overflows = np.bincount(self.animal, minlength=n_animals) > slots
        kept = slot < slots - overflows[self.animal]
        padded = np.zeros((n_animals, slots, len(RECORD_COLUMNS)))
        padded[self.animal[kept], slot[kept]] = np.column_stack(self[1:])[kept]
        padded[overflows, -1, 1] = -1
        np.add.at(padded[:, -1, 2], self.animal[~kept], self.count[~kept])
        return padded
