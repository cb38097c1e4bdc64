"""A survey's design, its animals and their records, as plain arrays."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .arrays import Bools, Floats, Ints
from .functions import FUNCTIONS
from .tables import Settings

TOLERANCE = 1e-6
EVERYWHERE = (-np.inf, np.inf, -np.inf, np.inf)
ONE_CAPTURE_KINDS = ("multi", "exclusive")
# An animal's behavioural state at a detector.
NAIVE, CAUGHT_ELSEWHERE, CAUGHT_HERE = range(3)
# Columns of a padded array of histories. An empty slot has a count of 0.
RECORD_COLUMNS = ("occasion", "detector", "count", "x", "y")


@dataclass(frozen=True, eq=False)
class SessionDesign:
    """One session's detectors and occasions, and the parameter row that applies to each."""

    xy: Floats
    half: Floats  # half the width and height of a window; zero for a point
    effort: Floats  # by detector and occasion
    trials: Ints | None
    group: Ints  # by occasion: occasions with equal parameters share a group
    # For base, σ and κ: rows by class, state, detector and group. An axis of length 1 broadcasts.
    rows: tuple[Ints, Ints, Ints]

    @property
    def n_occasions(self) -> int:
        return len(self.group)

    @cached_property
    def exposure(self) -> Floats:
        """What multiplies the unit hazard in Λ."""
        return self.effort if self.trials is None else self.effort * self.trials

    def rows_at(
        self, klass: int, state: Ints | int, detector: Ints | int, group: Ints | int
    ) -> tuple[Ints, Ints, Ints]:
        """The base, σ and κ rows of the given detectors and groups."""
        index = klass, state, detector, group
        base, sigma, kappa = (
            rows[tuple(at * (size > 1) for at, size in zip(index, rows.shape, strict=True))]
            for rows in self.rows
        )
        return base, sigma, kappa


@dataclass(frozen=True, eq=False)
class DetectionDesign:
    """Everything about detection that does not depend on who was caught."""

    sessions: tuple[SessionDesign, ...]
    kind: str
    function: str
    is_p0: bool
    n_rows: tuple[int, int, int]
    n_classes: int = 1
    responds_anywhere: bool = False  # caught_before is in a formula
    responds_here: bool = False  # caught_here_before is
    is_conditional: bool = False
    tolerance: float = TOLERANCE

    @cached_property
    def settings(self) -> Settings:
        return Settings(
            FUNCTIONS.index(self.function),
            bool(self.is_p0),
            bool(self.sessions[0].half.any()),
            self.kind == "proximity",
            bool(self.is_conditional),
            -math.log(self.tolerance),
        )


class Animals(NamedTuple):
    """What is given about each animal, apart from its detections."""

    session: Ints
    classes: Bools  # by animal and class: those that it may belong to
    last_occasion: Ints  # that of its removal, else the session's last
    view: Floats  # xmin, xmax, ymin, ymax of the detectors that count; LESS narrows it

    @classmethod
    def unknown(cls, scheme: DetectionDesign, session: Ints) -> Self:
        """Animals of any class, present throughout their sessions."""
        last = np.array([entry.n_occasions - 1 for entry in scheme.sessions])
        classes = np.ones((len(session), scheme.n_classes), dtype=bool)
        return cls(session, classes, last[session], np.tile(EVERYWHERE, (len(session), 1)))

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
