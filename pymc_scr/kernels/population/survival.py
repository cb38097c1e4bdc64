"""Histories over several sessions, given activity centres, with the time of death summed out.

A *stay* is one animal in one session. Each animal has one for every session from its first
capture to its removal or the survey's end. Given that the animal is alive, a stay is a closed
capture history, which the local kernel evaluates.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints, ranges
from ..design import Animals, DetectionDesign, Detections
from ..hazard.rates import clipped_exp
from ..histories.at_centres import LocalKernel
from ..jit import inline, kernel
from ..tables import Parameters

_LOG_HAZARD_LIMITS = (-200.0, 100.0)


class LifeParameters(NamedTuple):
    """One value for each row of a parameter's design, on the link scale."""

    base: Floats
    log_sigma: Floats
    log_kappa: Floats
    survival: Floats  # −log of the hazard of death per unit of time


def periods_between(first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """The animal and the session of each stay, given each animal's first and last session."""
    return np.repeat(np.arange(len(first)), last - first + 1), ranges(first, last - first + 1)


@dataclass(frozen=True, eq=False)
class AnimalPeriods:
    """Every stay, sorted by animal and session. Rows are those of the interval before a stay."""

    scheme: DetectionDesign
    times: Floats  # by session
    animal: Ints
    stays: Animals
    survival_row: Ints
    dispersal_row: Ints

    @cached_property
    def starts(self) -> Ints:
        """Each animal's first stay, then the number of stays."""
        return np.searchsorted(self.animal, np.arange(self.animal[-1] + 2))

    @cached_property
    def later(self) -> Ints:
        """The stays that follow another of the same animal."""
        return 1 + np.flatnonzero(np.diff(self.animal) == 0)

    @cached_property
    def elapsed(self) -> Floats:
        """The time since the stay before, or 0."""
        elapsed = np.zeros(len(self.animal))
        elapsed[self.later] = np.diff(self.times)[self.stays.session[self.later] - 1]
        return elapsed

    @cached_property
    def occasion_starts(self) -> Ints:
        return np.cumsum([0] + [session.n_occasions for session in self.scheme.sessions])

    def mortality(self, survival: Floats) -> Floats:
        """−log of the chance of surviving from the stay before."""
        return self.elapsed * clipped_exp(-survival, _LOG_HAZARD_LIMITS)[self.survival_row]

    def detection(self, parameters: LifeParameters) -> Parameters:
        # Every animal's class is known, so no class has a share to pay.
        return Parameters(np.zeros(0), *parameters[:3], np.zeros(self.scheme.n_classes))  # type: ignore[call-arg]

    def by_animal(self, found: Detections) -> Detections:
        """Records by stay, as records by animal with occasions counted through the survey."""
        occasion = found.occasion + self.occasion_starts[self.stays.session[found.animal]]
        return found._replace(animal=self.animal[found.animal], occasion=occasion)

    def by_stay(self, found: Detections) -> Detections:
        """The reverse. A record outside its animal's stays gets an occasion that cannot occur."""
        session = np.searchsorted(self.occasion_starts, found.occasion, side="right") - 1
        first, stop = self.starts[found.animal], self.starts[found.animal + 1]
        stay = first + session - self.stays.session[first]
        inside = (stay >= first) & (stay < stop)
        occasion = np.where(inside, found.occasion - self.occasion_starts[session], -1)
        moved = found._replace(animal=np.where(inside, stay, first), occasion=occasion)
        return Detections.joined([moved])


@inline
def unseen_chances(
    logliks: Floats, mortality: Floats, last_seen: int, stop: int, living: Floats
) -> float:
    """P(no later capture | alive when last seen). Sets P(alive | alive before) for later stays."""
    unseen = 1.0
    for stay in range(stop - 1, last_seen, -1):
        escaped = math.exp(logliks[stay] - mortality[stay]) * unseen
        unseen = escaped - math.expm1(-mortality[stay])
        living[stay] = escaped / unseen
    return unseen


@kernel
def _sum_out_deaths(
    starts: Ints, last_seen: Ints, logliks: Floats, mortality: Floats
) -> tuple[Floats, Floats, Floats]:
    """By animal, the log-likelihood. By stay, P(alive), and the derivative by log mortality."""
    values = np.empty(len(last_seen))
    alive, slopes = np.ones(len(logliks)), np.empty(len(logliks))
    for animal in range(len(last_seen)):
        seen, stop = last_seen[animal], starts[animal + 1]
        values[animal] = math.log(unseen_chances(logliks, mortality, seen, stop, alive))
        for stay in range(starts[animal], seen + 1):
            values[animal] += logliks[stay] - mortality[stay]
            slopes[stay] = -mortality[stay]
        for stay in range(seen + 1, stop):
            alive[stay] *= alive[stay - 1]
            died = alive[stay - 1] - alive[stay]
            slopes[stay] = mortality[stay] * (died / math.expm1(mortality[stay]) - alive[stay])
    return values, alive, slopes


class CJSKernel:
    """log P(history | activity centres, alive in the first session) for each animal."""

    def __init__(self, lives: AnimalPeriods, found: Detections) -> None:
        self.lives, found = lives, lives.by_stay(found)
        self.local = LocalKernel(lives.scheme, lives.stays, found)
        self.captures = np.bincount(found.animal, found.count, len(lives.animal))
        self.last_seen = lives.starts[:-1].copy()
        np.maximum.at(self.last_seen, lives.animal[found.animal], found.animal)
        self.is_in_doubt = np.arange(len(lives.animal)) > self.last_seen[lives.animal]

    def _fates(
        self, parameters: LifeParameters, centres: Floats, wanted: Ints | Bools
    ) -> tuple[Floats, Floats, Floats]:
        logliks = self.local.evaluate(self.lives.detection(parameters), centres, wanted)[0]
        mortality = self.lives.mortality(parameters.survival)
        logliks = np.where(wanted, logliks, 0.0)
        return _sum_out_deaths(self.lives.starts, self.last_seen, logliks, mortality)

    def alive(self, parameters: LifeParameters, centres: Floats) -> Floats:
        """The chance that the animal is alive at the start of each stay."""
        return self._fates(parameters, centres, self.is_in_doubt)[1]

    def values(self, parameters: LifeParameters, centres: Floats) -> Floats:
        return self._fates(parameters, centres, np.ones(len(centres), dtype=np.int64))[0]

    def pull_back(
        self, parameters: LifeParameters, centres: Floats, cotangents: Floats
    ) -> tuple[Floats, LifeParameters, Floats]:
        """The values, and their weighted sum's gradient by the parameters and by the centres."""
        lives = self.lives
        # Only the stays in doubt are needed to weight the rest, so the others are visited once.
        values, alive, slopes = self._fates(parameters, centres, self.is_in_doubt)
        weights = cotangents[lives.animal]
        logliks, gradient, by_centres = self.local.evaluate(
            lives.detection(parameters), centres, alive > 0, weights * alive
        )
        values += np.add.reduceat(np.where(self.is_in_doubt, 0.0, logliks), lives.starts[:-1])
        by_survival = np.bincount(lives.survival_row, -weights * slopes, len(parameters.survival))
        return values, LifeParameters(*gradient[1:4], by_survival), by_centres  # type: ignore[call-arg]
