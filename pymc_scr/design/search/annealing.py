"""The search for the layout with the largest min(E(n), E(r))."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ...kernels.arrays import Ints
from ..assumptions import Assumptions
from ..field import Field
from .constraints import MOST_DETECTORS, Constraints
from .lattice import Region
from .spacing_rule import bands, count_pairs
from .swaps import Rules, Stage, anneal

type Advance = Callable[[float], None]  # told each share of a search as it is done

_STAGES = 150
# Temperatures, in what one detector is worth.
_HOT, _WARM, _COLD = 0.1, 0.01, 2e-4
_VISITS_EACH, _FEWEST_VISITS = 1500, 60_000


class Annealer:
    """Searches one set of candidates, for any number of detectors."""

    def __init__(self, guess: Assumptions, constraints: Constraints) -> None:
        self.guess, self.constraints, self.region = guess, constraints, Region(constraints)
        self.exact = Field(guess, guess.node_spacing())
        pooled = guess.node_spacing(pooled=True)
        self.quick = Field(guess, pooled) if pooled > self.exact.spacing else self.exact

    def search(
        self, size: int, pairs: Ints | None, work: float, rng: np.random.Generator, advance: Advance
    ) -> Ints | None:
        """The best layout found that has so many pairs in each band, or None if none has."""
        constraints, sigma = self.constraints, self.guess.typical_sigma
        rules = constraints.rules
        if pairs is not None:
            rules = rules._replace(bands=bands(sigma), pairs=pairs.astype(float))
        starts = [constraints.cheapest(size)]
        if size in (len(constraints.fixed), len(constraints.allowed)):
            return starts[0] if self._is_feasible(starts[0], rules) else None
        if grid := self.region.grid(size, 2 * sigma, self.quick.encounters):
            starts.append(grid.sites)
        feasible = [start for start in starts if self._is_feasible(start, rules)]
        best = max(feasible, key=lambda start: min(self.quick.counts(start)), default=None)
        breadth = max(math.log10(len(constraints.free)) - 2, 1)
        visits = work * max(
            _VISITS_EACH * (size - len(constraints.fixed)) * breadth, _FEWEST_VISITS
        )
        # Few detectors settle early, and are better served by several short runs.
        runs = int(np.clip(visits // (_VISITS_EACH * size), 1, 8))
        passes = [(self.quick, _HOT, visits / runs)] * runs
        if self.exact is not self.quick:
            dearer = (self.quick.spacing / self.exact.spacing) ** 2
            passes.append((self.exact, _WARM, visits / dearer / 2))
        for field, heat, length in passes:
            start = starts[-1] if best is None else best
            best = self._cool(field, rules, start, best, heat, length, rng, advance, len(passes))
        return best

    def best(self, size: int, work: float, rng: np.random.Generator, advance: Advance) -> Ints:
        """The best layout found with no rule on spacing, of which there is always one."""
        found = self.search(size, None, work, rng, advance)
        return self.constraints.cheapest(size) if found is None else found

    def affordable_size(self, work: float, rng: np.random.Generator) -> int:
        """How many detectors make the most of the budget: few at dear sites, or many at cheap."""
        constraints, rules = self.constraints, self.constraints.rules
        spare = constraints.budget - constraints.cost_of(constraints.fixed)
        costs = np.sort(rules.cost[rules.free])
        low, high = (
            int(np.clip(rules.n_fixed + (np.cumsum(order) <= spare).sum(), 1, MOST_DETECTORS))
            for order in (costs[::-1], costs)
        )

        @cache
        def value(size: int) -> float:
            return min(self.exact.counts(self.best(size, work / 5, rng, lambda _: None)))

        while high - low > 2:
            lower, upper = low + (high - low) // 3, high - (high - low) // 3
            low, high = (lower, high) if value(lower) <= value(upper) else (low, upper)
        return high if low == high else max(range(high, low - 1, -1), key=value)

    def _is_feasible(self, sites: Ints, rules: Rules) -> bool:
        pairs = count_pairs(self.constraints.xy[sites], self.guess.typical_sigma)
        return self.constraints.cost_of(sites) <= rules.budget and bool(
            (pairs >= rules.pairs).all()
        )

    def _cool(
        self,
        field: Field,
        rules: Rules,
        start: Ints,
        best: Ints | None,
        heat: float,
        visits: float,
        rng: np.random.Generator,
        advance: Advance,
        n_passes: int,
    ) -> Ints | None:
        record = -1.0 if best is None else min(field.counts(best))
        chosen, found = start.copy(), (start if best is None else best).copy()
        floor = 1e-4 * min(field.encounters[rules.free].max(), field.sites.animals.sum()) + 1e-300
        dearest = np.ptp(rules.cost[rules.free]) or 1.0
        # A broken limit has a price, which is steered to keep the search on the limit's edge.
        prices = np.array([0.05, 1 / dearest])
        for share in np.geomspace(heat, _COLD, _STAGES):
            worth = max(min(field.counts(chosen)) / len(chosen), record / len(chosen), floor)
            steps = math.ceil(visits / _STAGES)
            stage = Stage(steps, share * worth, 3 * share**0.6 * worth, *(prices * worth))
            record, *broken = anneal(
                field.sites, field.own, rules, stage, chosen, found, record, rng
            )
            prices = np.clip(
                prices * np.exp(np.array(broken) - 0.5), np.array([1e-5, 1e-5 / dearest]), 1e12
            )
            advance(1 / (_STAGES * n_passes))
        return found if record > -1 else None
