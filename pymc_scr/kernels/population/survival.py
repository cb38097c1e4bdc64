"""Histories over several sessions, given activity centres, with the time of death summed out.

A *period* is one animal in one session. Each animal has one for every session from its first
capture to its removal or the survey's end. Given that the animal is alive, a period is a closed
capture history, which the local kernel evaluates.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Bools, Floats, Ints, Parameters, ranges
from ..hazard.rates import clipped_exp
from ..jit import inline, kernel
from ..observation import DetectorArray
from ..records import Animals, Detections

_LOG_HAZARD_LIMITS = (-200.0, 100.0)


def periods_between(first: Ints, last: Ints) -> tuple[Ints, Ints]:
    """The animal and the session of each period, given each animal's first and last session."""
    return np.repeat(np.arange(len(first)), last - first + 1), ranges(first, last - first + 1)


@dataclass(frozen=True, eq=False)
class AnimalPeriods:
    """Every period, sorted by animal and session. Rows are those of the interval before it."""

    observation: DetectorArray
    times: Floats  # by session
    animal: Ints
    conditions: Animals
    survival_row: Ints
    dispersal_row: Ints

    @cached_property
    def starts(self) -> Ints:
        """Each animal's first period, then the number of periods."""
        return np.searchsorted(self.animal, np.arange(self.animal[-1] + 2))

    @cached_property
    def later(self) -> Ints:
        """The periods that follow another of the same animal."""
        return 1 + np.flatnonzero(np.diff(self.animal) == 0)

    @cached_property
    def elapsed(self) -> Floats:
        """The time since the period before, or 0."""
        elapsed = np.zeros(len(self.animal))
        elapsed[self.later] = np.diff(self.times)[self.conditions.session[self.later] - 1]
        return elapsed

    @cached_property
    def occasion_starts(self) -> Ints:
        return np.cumsum([0] + [session.n_occasions for session in self.observation.sessions])

    def mortality(self, survival: Floats) -> Floats:
        """−log P(surviving from the period before). `survival` is −log of death's hazard."""
        return self.elapsed * clipped_exp(-survival, _LOG_HAZARD_LIMITS)[self.survival_row]

    def alive(self, survival: Floats, rng: np.random.Generator) -> Bools:
        """Draw which periods the animals live to."""
        deaths = np.cumsum(rng.standard_exponential(len(self.animal)) < self.mortality(survival))
        return deaths == deaths[self.starts[self.animal]]

    def detection(self, parameters: Parameters) -> Parameters:
        # Every animal's class is known, so no class has a share to pay.
        return parameters | {"class_share": np.zeros(self.observation.n_classes)}

    def by_animal(self, found: Detections) -> Detections:
        """Records by period, as records by animal with occasions counted through the survey."""
        occasion = found.occasion + self.occasion_starts[self.conditions.session[found.animal]]
        return found._replace(animal=self.animal[found.animal], occasion=occasion)

    def by_period(self, found: Detections) -> Detections:
        """The reverse. A record outside its animal's periods gets an occasion that cannot occur."""
        session = np.searchsorted(self.occasion_starts, found.occasion, side="right") - 1
        first, stop = self.starts[found.animal], self.starts[found.animal + 1]
        period = first + session - self.conditions.session[first]
        inside = (period >= first) & (period < stop)
        occasion = np.where(inside, found.occasion - self.occasion_starts[session], -1)
        moved = found._replace(animal=np.where(inside, period, first), occasion=occasion)
        return Detections.joined([moved])


@inline
def unseen_chances(
    logliks: Floats, mortality: Floats, last_seen: int, stop: int, living: Floats
) -> float:
    """P(no later capture | alive when last seen). Sets P(alive | alive before) from then on."""
    unseen = 1.0
    for period in range(stop - 1, last_seen, -1):
        escaped = math.exp(logliks[period] - mortality[period]) * unseen
        unseen = escaped - math.expm1(-mortality[period])
        living[period] = escaped / unseen
    return unseen


@inline
def life_loglik(
    logliks: Floats, mortality: Floats, first: int, last_seen: int, stop: int, living: Floats
) -> float:
    """One animal's log-likelihood from its periods' own. Sets `living` as above."""
    value = math.log(unseen_chances(logliks, mortality, last_seen, stop, living))
    for period in range(first, last_seen + 1):
        value += logliks[period] - mortality[period]
    return value


@kernel
def _sum_out_deaths(
    starts: Ints, last_seen: Ints, logliks: Floats, mortality: Floats
) -> tuple[Floats, Floats, Floats]:
    """By animal, the log-likelihood. By period, P(alive), and the derivative by log mortality."""
    values = np.empty(len(last_seen))
    alive, slopes = np.ones(len(logliks)), np.empty(len(logliks))
    for animal in range(len(last_seen)):
        first, seen, stop = starts[animal], last_seen[animal], starts[animal + 1]
        values[animal] = life_loglik(logliks, mortality, first, seen, stop, alive)
        for period in range(first, seen + 1):
            slopes[period] = -mortality[period]
        for period in range(seen + 1, stop):
            alive[period] *= alive[period - 1]
            died = alive[period - 1] - alive[period]
            slopes[period] = mortality[period] * (
                died / math.expm1(mortality[period]) - alive[period]
            )
    return values, alive, slopes


class CJSKernel:
    """log P(history | activity centres, alive in the first session) for each animal."""

    def __init__(self, periods: AnimalPeriods, found: Detections) -> None:
        self.periods, found = periods, periods.by_period(found)
        self.local = periods.observation.at_centres(periods.conditions, found)
        self.captures = np.bincount(found.animal, found.count, len(periods.animal))
        self.last_seen = periods.starts[:-1].copy()
        np.maximum.at(self.last_seen, periods.animal[found.animal], found.animal)
        self.is_in_doubt = np.arange(len(periods.animal)) > self.last_seen[periods.animal]

    def _summed_out(
        self, parameters: Parameters, centres: Floats, wanted: Ints | Bools, prepared: Any = None
    ) -> tuple[Floats, Floats, Floats]:
        logliks = self.local.evaluate(
            self.periods.detection(parameters), centres, wanted, None, prepared
        )[0]
        mortality = self.periods.mortality(parameters["survival"])
        logliks = np.where(wanted, logliks, 0.0)
        return _sum_out_deaths(self.periods.starts, self.last_seen, logliks, mortality)

    def alive(self, parameters: Parameters, centres: Floats) -> Floats:
        """The chance that the animal is alive at the start of each period."""
        return self._summed_out(parameters, centres, self.is_in_doubt)[1]

    def values(self, parameters: Parameters, centres: Floats) -> Floats:
        return self._summed_out(parameters, centres, np.ones(len(centres), dtype=np.int64))[0]

    def pull_back(
        self, parameters: Parameters, centres: Floats, cotangents: Floats
    ) -> tuple[Floats, Parameters]:
        """The values, and their weighted sum's gradient by the parameters and by the centres."""
        periods, detection = self.periods, self.periods.detection(parameters)
        prepared = self.local.prepare(detection)
        # Only the periods in doubt are needed to weight the rest, so the others are visited once.
        values, alive, slopes = self._summed_out(parameters, centres, self.is_in_doubt, prepared)
        weights = cotangents[periods.animal]
        logliks, gradient = self.local.evaluate(
            detection, centres, alive > 0, weights * alive, prepared
        )
        values += np.add.reduceat(np.where(self.is_in_doubt, 0.0, logliks), periods.starts[:-1])
        by_survival = np.bincount(
            periods.survival_row, -weights * slopes, len(parameters["survival"])
        )
        return values, gradient | {"survival": by_survival}
