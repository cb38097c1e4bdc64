"""From the grids and the min(n, r) layouts to the most precise layout."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...kernels.arrays import Ints
from ..baselines import best_spaced
from ..fisher import FEW_RECAPTURES, precision_of
from ..information import Information
from .annealing import Advance, Annealer
from .refining import Refiner
from .trials import tried

# Histories for each detector in each sweep. Few find the way, and more settle the details.
_ROUGH, _FINE = (100, 100, 150, 200), (300, 400, 600, 1000)
# In a small sample, error in the detection function costs more than the information says.
_AREA_WEIGHTS = {"refined for more recaptures": 1.7, "refined for many more recaptures": 3.0}
_MOVES = 6  # for each detector in each sweep
_JUDGED = 400_000  # histories behind each finalist's CV
_SIMULATED = 5  # finalists
# Small samples cost an irregular layout more than a grid, so a gain under this share is no gain.
_WORTHWHILE = 0.015
_GRIDS = ("2σ grid", "best-spaced grid")


def _promoted(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The table with the first of these layouts, if there is one, at its head."""
    return table.loc[list(dict.fromkeys([*names[:1], *table.index]))]


def starts(
    annealer: Annealer, size: int, work: float, rng: np.random.Generator, advance: Advance
) -> dict[str, Ints]:
    """The grids, where they fit and are affordable, and min(n, r) with no rule on spacing."""
    field, region, sigma = annealer.quick, annealer.region, annealer.guess.typical_sigma
    grids = region.grids(size, sigma, field.encounters)
    grids = [
        grid
        for grid in grids
        if annealer.constraints.cost_of(grid.sites) <= annealer.constraints.budget
    ]
    found = {}
    if usual := [grid for grid in grids if grid.spacing == 2 * sigma]:
        found[_GRIDS[0]] = usual[0].sites
    if grids:
        found[_GRIDS[1]] = best_spaced(grids, field).sites
    return found | {"min(n, r)": annealer.best(size, work / 3, rng, advance)}


class Finalists:
    """Layouts by name, with the precision of each."""

    def __init__(
        self, annealer: Annealer, layouts: dict[str, Ints], work: float, rng: np.random.Generator
    ) -> None:
        self._guess, self._work, self._rng = annealer.guess, work, rng
        self._refiner = Refiner(Information(annealer.guess), annealer.constraints)
        self._rows: dict[str, dict[str, float]] = {}
        self.layouts: dict[str, Ints] = {}
        for name, sites in layouts.items():
            self._add(name, sites)

    def _add(self, name: str, sites: Ints) -> None:
        if not any(set(sites) == set(other) for other in self.layouts.values()):
            found = precision_of(self._guess.at(sites), int(_JUDGED * np.clip(self._work, 0.05, 5)))
            self.layouts[name] = sites
            self._rows[name] = {"n": found.n, "r": found.r, "cv": found.cv}

    @property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame.from_dict(self._rows, orient="index").rename_axis("layout")
        return table.sort_values("cv", kind="stable")

    def ranked(self) -> pd.DataFrame:
        """The table by the Fisher information, with the choice first."""
        table = self.table
        tied = table.index[table["cv"] <= (1 + _WORTHWHILE) * table["cv"].iloc[0]]
        return _promoted(table, [name for name in tied if name in _GRIDS])

    def _refine(
        self, start: str, name: str, area_weight: float, sweeps: tuple[int, ...], advance: Advance
    ) -> None:
        # Work is shared between more moves and more histories for each.
        sites, scale = self.layouts[start], math.sqrt(self._work)
        # A few detectors need more histories each, and can afford them.
        ample = scale * max(1.0, 30 / len(sites))
        for histories in sweeps:
            moves, each = math.ceil(_MOVES * scale), max(histories * ample, 50.0)
            sites = self._refiner.sweep(sites, area_weight, moves, each, self._rng)
            advance(1 / len(sweeps))
        self._add(name, sites)

    def improve(self, advance: Advance) -> None:
        """Refine every start roughly, then the best of them finely."""
        names = list(self.layouts)
        for name in names:
            self._refine(name, f"from {name}", 1.0, _ROUGH, lambda x: advance(0.6 * x / len(names)))
        self._refine(self.table.index[0], "refined", 1.0, _FINE, lambda x: advance(0.4 * x))

    def favour_recaptures(self, advance: Advance) -> None:
        """Add layouts that give up some animals for recaptures."""
        best = self.table.index[0]
        for name, area_weight in _AREA_WEIGHTS.items():
            self._refine(best, name, area_weight, _ROUGH, lambda x: advance(x / len(_AREA_WEIGHTS)))

    def simulated(self, replicates: int, advance: Advance) -> pd.DataFrame:
        """The table, with the likeliest layouts ranked by the errors of simulated fits."""
        table = self.ranked()
        # Rough versions of the best layout would only add to the luck of the draw.
        rivals = [name for name in table.index[1:] if not name.startswith("from ")]
        rivals.sort(key=lambda name: name not in (*_AREA_WEIGHTS, *_GRIDS))
        names = [table.index[0], *rivals][:_SIMULATED]
        rows = [
            tried(guess, replicates, self._rng, lambda share: advance(share / len(names)))
            for guess in (self._guess.at(self.layouts[name]) for name in names)
        ]
        table = table.join(pd.DataFrame(rows, names))
        table = table.sort_values("simulated_error", kind="stable")
        errors, noise = table["simulated_error"], table["simulated_error_mcse"]
        # The best of several noisy figures flatters, so the Fisher choice has the benefit of the
        # doubt: two Monte Carlo errors, fading with its recaptures.
        favourite = names[0]
        doubt = 2 * min(table["r"][favourite] / FEW_RECAPTURES, 1.0) ** 2
        margin = doubt * np.hypot(noise[favourite], noise.iloc[0])
        return _promoted(table, names) if errors[favourite] - errors.iloc[0] <= margin else table
