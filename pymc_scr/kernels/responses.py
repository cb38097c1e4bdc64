"""Behavioural responses: the states that an animal and a detector can be in, given the past."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .arrays import Bools, Ints

OF_ANIMALS = "caught_before", "caught_here_before", "caught_last", "caught_here_last"
OF_DETECTORS = "detector_caught_before", "detector_caught_last"
RESPONSES = OF_ANIMALS + OF_DETECTORS
# An animal's states at a detector, as the responses that hold. Most models need the first three.
_STATES = np.array(
    [(0, 0, 0, 0), (1, 0, 0, 0), (1, 1, 0, 0), (1, 0, 1, 0), (1, 1, 1, 0), (1, 1, 1, 1)]
)
NAIVE = 0
# An animal anywhere, an animal at one detector, or a detector: when it last had a capture.
NEVER, EARLIER, LAST = range(3)


def recency(is_caught: Bools) -> Ints:
    """NEVER, EARLIER or LAST at the start of each occasion, which is the last axis."""
    found = np.zeros(is_caught.shape, dtype=np.int64)
    found[..., 1:] = np.logical_or.accumulate(is_caught[..., :-1], axis=-1)
    found[..., 1:] += is_caught[..., :-1]
    return found


@dataclass(frozen=True)
class Responses:
    """The responses that a model's formulas name. States that they cannot tell apart are one.

    A detector's past is the same for all animals, so the likelihood takes it as a covariate. A
    simulation must follow it instead, and has a further set of the animal's states for each
    recency of the detector.
    """

    named: tuple[str, ...] = ()

    @cached_property
    def of_animals(self) -> bool:
        return bool({*OF_ANIMALS} & {*self.named})

    @cached_property
    def is_local(self) -> bool:
        """Whether an animal's state can differ between detectors."""
        return bool({"caught_here_before", "caught_here_last"} & {*self.named})

    @cached_property
    def of_detectors(self) -> bool:
        return bool({*OF_DETECTORS} & {*self.named})

    @cached_property
    def size(self) -> int:
        """The number of an animal's states."""
        return len(_STATES) if {"caught_last", "caught_here_last"} & {*self.named} else 3

    @property
    def n_simulated(self) -> int:
        """The number of states that a simulation can meet."""
        return self.size * (4 if self.of_detectors else 1) if self.named else 1

    @cached_property
    def state(self) -> Ints:
        """By the animal's recency anywhere, and its recency at the detector."""
        is_named = np.isin(OF_ANIMALS, self.named)
        anywhere, here = np.indices((3, 3))
        anywhere = np.maximum(anywhere, here)
        holds = np.stack([anywhere > NEVER, here > NEVER, anywhere == LAST, here == LAST], axis=-1)
        return (holds[:, :, None] == _STATES)[..., is_named].all(axis=-1).argmax(axis=-1)

    @property
    def table(self) -> dict[str, Ints]:
        """Each response's value by state, for each recency of the detector if that is named."""
        detector, state = np.indices((3 if self.of_detectors else 1, self.size)).reshape(2, -1)
        columns = dict(zip(OF_ANIMALS, _STATES[state].T, strict=True))
        for name, own, least in zip(OF_DETECTORS, OF_ANIMALS[1::2], (EARLIER, LAST), strict=True):
            # What cannot occur repeats what can, so that collinear terms are still found.
            columns[name] = (detector >= least) | (columns[own] * (own in self.named))
        return columns

    def as_observed(self, rows: Ints, is_caught: Bools) -> Ints:
        """Rows by class, state, detector and occasion, with first the states as things went."""
        if not self.of_detectors or rows.shape[1] == 1:
            return rows
        rows = np.broadcast_to(rows, (*rows.shape[:2], *is_caught.shape))
        observed: Any = np.choose(recency(is_caught), np.split(rows, 3, axis=1))
        return np.concatenate([observed, rows], axis=1)

    def simulated(self, detector_recency: Ints) -> Ints:
        """What to add to an animal's state, where the detector's past is not the observed one."""
        return self.size * (1 + detector_recency)
