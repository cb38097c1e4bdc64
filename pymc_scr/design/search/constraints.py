"""What the field allows: sites that are fixed or forbidden, their costs, and a budget."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...data.detectors import Detectors
from ...errors import DataError, ModelError, not_positive, raise_problems, some
from ...kernels.arrays import Bools, Floats, Ints
from ...models.formulas.columns import level_name
from ..assumptions import Assumptions
from .swaps import Rules

MOST_CANDIDATES, MOST_DETECTORS = 1_000_000, 5_000
_NEIGHBOURS = 12


def _marked(name: str, given: Any, candidates: Detectors, problems: list[str]) -> Bools:
    """The sites that a list of names, a mask or a column of truth values picks."""
    none = np.zeros(len(candidates), dtype=bool)
    if given is None:
        return none
    if isinstance(given, str) and given in candidates.covariates:
        column = candidates.covariates[given]
        if not column.isin([0, 1]).all():
            problems.append(
                f"{name}={given!r}: the column must be true or false (1 or 0) in every row."
            )
            return none
        return column.to_numpy(dtype=bool)
    given = given.ids if isinstance(given, Detectors) else given
    values = np.ravel(list(given) if isinstance(given, set | frozenset) else given)
    if values.dtype == bool:
        if len(values) == len(none):
            return values
        problems.append(f"{name} has {len(values):,} truth values for {len(none):,} candidates.")
        return none
    names = pd.Index([level_name(value) for value in values.tolist()])
    if len(unknown := names.difference(candidates.ids)):
        problems.append(
            f"{name} has {some(unknown)}, which no candidate is called. Give names such as "
            f"{candidates.ids[0]!r}, a mask of True and False, or the name of such a column."
        )
    return pd.Index(candidates.ids).isin(names)


def _costs(given: Any, candidates: Detectors, allowed: Bools, problems: list[str]) -> Floats:
    try:
        values = candidates.covariates[given] if isinstance(given, str) else given
        cost = np.where(allowed, np.broadcast_to(np.asarray(values, float), len(allowed)), 0.0)
    except (KeyError, TypeError, ValueError):
        problems.append(
            f"cost must be one number, one for each of the {len(allowed):,} candidates, or the "
            f"name of a column of numbers, among: {some(candidates.covariates) or 'none'}."
        )
        return np.zeros(len(allowed))
    if (bad := ~(np.isfinite(cost) & (cost >= 0))).any():
        problems.append(
            f"cost is missing or negative at {some(candidates.ids[bad])}. Correct or forbid them."
        )
    return cost


@dataclass(frozen=True, eq=False)
class Constraints:
    """Checked limits on a choice among candidates."""

    xy: Floats
    fixed: Ints
    free: Ints  # neither fixed nor forbidden
    cost: Floats | None
    budget: float

    @classmethod
    def of(
        cls, guess: Assumptions, fixed: Any, forbidden: Any, cost: Any = None, budget: Any = None
    ) -> Self:
        candidates, problems = guess.detectors, []
        if len(candidates) > MOST_CANDIDATES:
            problems.append(
                f"There are {len(candidates):,} candidates; the limit is {MOST_CANDIDATES:,}. "
                "Thin them: sites closer than sigma/2 add little."
            )
        is_fixed = _marked("fixed", fixed, candidates, problems)
        allowed = ~_marked("forbidden", forbidden, candidates, problems)
        if (both := is_fixed & ~allowed).any():
            problems.append(
                f"Sites cannot be both fixed and forbidden: {some(candidates.ids[both])}."
            )
        if budget is not None and cost is None:
            problems.append("A budget needs cost=: one number, one for each site, or a column.")
        if budget is not None and not (isinstance(budget, Real) and float(budget) >= 0):
            problems.append(f"budget must be a number from 0 up, not {budget!r}.")
        cost = None if cost is None else _costs(cost, candidates, allowed, problems)
        raise_problems(problems, "Design", ModelError)
        _check_inside(guess, allowed)
        # Sums of costs round differently in different orders.
        budget = math.inf if budget is None else float(budget) * (1 + 1e-10)
        free = np.flatnonzero(allowed & ~is_fixed)
        return cls(candidates.xy, np.flatnonzero(is_fixed), free, cost, budget)

    @cached_property
    def allowed(self) -> Ints:
        return np.sort(np.concatenate([self.fixed, self.free]))

    def cost_of(self, sites: Ints) -> float:
        return 0.0 if self.cost is None else float(self.cost[sites].sum())

    def cheapest(self, size: int) -> Ints:
        """The fixed sites, then the cheapest others."""
        free = (
            self.free
            if self.cost is None
            else self.free[np.argsort(self.cost[self.free], stable=True)]
        )
        return np.concatenate([self.fixed, free])[:size]

    def check_size(self, size: Any) -> None:
        """Refuse a number of detectors that the sites or the budget cannot provide."""
        problems = not_positive(Integral, n_detectors="None" if size is None else size)
        raise_problems(problems, "Design", ModelError)
        if size > len(self.allowed):
            barred = len(self.xy) - len(self.allowed)
            problems.append(
                f"n_detectors is {size:,}, but there are only {len(self.allowed):,} candidate sites"
                f"{' that are not forbidden' * bool(barred)}. Ask for fewer, or add candidates."
            )
        elif size > MOST_DETECTORS:
            problems.append(f"n_detectors is {size:,}; the limit is {MOST_DETECTORS:,}.")
        elif size < len(self.fixed):
            problems.append(
                f"n_detectors is {size:,}, but {len(self.fixed):,} sites are fixed. It counts the "
                "fixed ones too."
            )
        elif (least := self.cost_of(self.cheapest(size))) > self.budget:
            problems.append(
                f"The budget of {self.budget:,.8g} cannot be met: the cheapest {size:,} sites"
                f"{', with the fixed ones,' * bool(len(self.fixed))} cost {least:,.8g}. "
                "Raise the budget, or lower n_detectors."
            )
        raise_problems(problems, "Design", ModelError)

    @cached_property
    def rules(self) -> Rules:
        """The limits as the kernels take them, with no rule on spacing."""
        count = min(_NEIGHBOURS + 1, len(self.free))
        neighbours = np.zeros((len(self.xy), 0), dtype=np.int64)
        if count:
            nearest = KDTree(self.xy[self.free]).query(self.xy, k=list(range(1, count + 1)))[1]
            neighbours = np.ascontiguousarray(self.free[nearest])
        cost = np.zeros(len(self.xy)) if self.cost is None else self.cost
        return Rules(
            len(self.fixed), self.free, neighbours, cost, self.budget, np.zeros(3), np.zeros(2)
        )


def _check_inside(guess: Assumptions, allowed: Bools) -> None:
    habitat, xy = guess.habitat, guess.detectors.xy
    # A site on the habitat's outline counts as inside, whichever side that is.
    nudges = 1e-6 * habitat.spacing * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    outside = allowed & np.all([habitat.locate(xy + nudge) < 0 for nudge in nudges], axis=0)
    if outside.any():
        raise DataError(
            f"candidates: {outside.sum():,} of {len(xy):,} sites lie outside the habitat "
            f"({some(guess.detectors.ids[outside])}). Check their coordinates, extend the habitat, "
            "or pass forbidden=habitat.locate(candidates.xy) < 0."
        )
