"""Fixes that inform only the scale: their animals' centres may be anywhere in the plane."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Ints, Parameters
from ..functions import Decay
from ..hazard.rates import log_shares
from ..histories.simulate import draw_categories
from ..home_range import HomeRange
from .fixes import CollarCases, FixLikelihood, FixSets, Lattices, peaks

_STEP, _CUSPED_STEP, _MOST_STEPS = 0.8, 0.3, 1e6  # the first in widths of the peak


@dataclass(frozen=True, eq=False)
class FixesElsewhere:
    """log ∫ Π g / ∫g over the centre, summed over collars. No population holds these animals."""

    sets: FixSets
    cases: CollarCases
    klass: Ints  # by case
    n_classes: int
    function: Decay
    rows: Ints  # see `HomeRange`
    names: dict[str, str]  # its own name for each parameter, and the model's
    first_collar: Ints  # by session, and one past the last
    tolerance: float

    def of_classes(self, classes: Ints) -> Self:
        """For only these classes, which are in rising order."""
        kept = np.isin(self.klass, classes)
        cases = CollarCases._make(column[kept] for column in self.cases)
        klass = np.searchsorted(classes, self.klass[kept])
        return replace(self, cases=cases, klass=klass, n_classes=len(classes))

    def home_range(self, parameters: Parameters) -> HomeRange:
        own = {own: parameters[name] for own, name in self.names.items()}
        return HomeRange(self.function, self.rows, own)

    def _log_shares(self, parameters: Parameters) -> Floats:
        """Where the classes' shares vary, these animals have their geometric mean."""
        return log_shares(parameters).reshape(-1, self.n_classes).mean(axis=0)

    def draw(self, parameters: Parameters, session: int, rng: Any) -> dict[int, Floats]:
        """New offsets for the fixes of each of a session's collars that it holds."""
        home, (first, stop) = self.home_range(parameters), self.first_collar[session : session + 2]
        shares, collars, found = (
            np.exp(self._log_shares(parameters))[self.klass],
            self.cases.collar,
            {},
        )
        for collar in np.unique(collars[(collars >= first) & (collars < stop)]).tolist():
            own = np.flatnonzero(collars == collar)
            case = own[draw_categories(shares[None, own] + 1e-300, rng)[0]]
            scale = np.full(self.sets.counts[collar], self.cases.scale[case])
            found[collar - first] = home.draw(scale, rng)
        return found

    def evaluate(self, parameters: Parameters) -> tuple[float, Parameters]:
        """The log-likelihood and its gradient."""
        sets, cases, n_cases = self.sets, self.cases, len(self.klass)
        home = self.home_range(parameters)
        fixes, counts = FixLikelihood(sets, cases, home), sets.counts[cases.collar]
        # The more fixes there are, the less each one's cusp shows.
        fineness = np.minimum(_CUSPED_STEP * counts**0.25, 1) if self.function.has_cusp else 1
        # The step follows the parameters only by halves, so that the gradient is exact.
        shown = sets.spreads[cases.collar] / np.sqrt(counts)
        halves = np.floor(np.log2(fixes.widths(self.function.sigma_per_rpsv) / shown) + 0.4)
        step = fineness * _STEP * shown * 2.0**halves
        limit = np.full((n_cases, 2), _MOST_STEPS)
        lattices = Lattices(cases.means, step, -limit, limit, 0 * limit)
        case, _, found = fixes.over(lattices, np.full(n_cases, 3 - math.log(self.tolerance)))
        top = peaks(case, found.values, n_cases)
        chances = np.exp(found.values - top[case])
        sums = np.maximum(np.bincount(case, chances, n_cases), 1e-300)

        # An unknown class is one of those that it may be, by their shares in the population.
        log_share, collar = (
            self._log_shares(parameters),
            np.unique(cases.collar, return_inverse=True)[1],
        )
        prior, before = _summed(collar, log_share[self.klass])
        joint, after = _summed(collar, log_share[self.klass] + top + np.log(sums * step**2))
        own = fixes.pull_back(found, chances * (after / sums)[case])[0]
        gradient = {name: own[each] for each, name in self.names.items()}
        n_rows = len(parameters["class_share"]) // self.n_classes
        by_share = np.bincount(self.klass, after - before, self.n_classes) / n_rows
        gradient["class_share"] = np.tile(by_share, n_rows)
        return float((joint - prior).sum() + fixes.log_proper.sum()), gradient


def _summed(group: Ints, logs: Floats) -> tuple[Floats, Floats]:
    """The log of each group's sum, and each term's share of it."""
    totals = np.full(group.max() + 1, -np.inf)
    np.logaddexp.at(totals, group, logs)
    return totals, np.exp(logs - totals[group])
