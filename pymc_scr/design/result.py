"""A layout, with what it is expected to yield."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..data.base import Summarised, map_axes
from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..io.gis.crs import Frame
from ..io.progress import shows_progress
from ..kernels.arrays import Ints
from ..studies.scenario import Scenario
from .assumptions import Assumptions, Guessed
from .counts import ExpectedCounts, counts_of
from .coverage import coverage_table, plot_coverage
from .export import write_csv, write_geojson
from .fisher import Precision, precision_of
from .printing import spelt_out
from .search.spacing_rule import count_pairs
from .search.trials import scenario_of


@dataclass(frozen=True, eq=False, repr=False)
class Design(Summarised):
    """A layout of detectors, with the habitat and the parameter values that it is judged under.

    `optimize`, `grid` and `evaluate` make one.

    Attributes
    ----------
    method : str
        How it was chosen.
    sites : ndarray or None
        Its rows of the candidates, counted from 0.
    cost : float or None
        Of all its sites.
    spacing : float or None
        Of a grid.
    required_pairs : tuple or None
        What the spacing rule asks of `pairs`, where it was applied.
    finalists : DataFrame or None
        The layouts that ``criterion="precision"`` chose among, with its choice first.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> cameras, habitat = scr.examples.grid(6, 150, buffer=400)
    >>> design = scr.design.evaluate(cameras, habitat, density=40, lambda0=1, sigma=80)
    >>> len(design.detectors), design.pairs, round(design.cv, 2)
    (36, (50, 128), 0.2)
    """

    guess: Assumptions
    method: str
    sites: Ints | None = None
    cost: float | None = None
    spacing: float | None = None
    required_pairs: tuple[int, ...] | None = None
    finalists: pd.DataFrame | None = None

    @property
    def detectors(self) -> Detectors:
        """The detectors, with their candidates' names, effort and covariates."""
        return self.guess.detectors

    @property
    def table(self) -> pd.DataFrame:
        """The detectors' tidy rows."""
        return self.detectors.table

    @cached_property
    def counts(self) -> ExpectedCounts:
        """As from `expected_counts`."""
        return counts_of(self.guess)

    @cached_property
    def precision(self) -> Precision:
        """As from `precision`."""
        return precision_of(self.guess)

    @property
    def n(self) -> float:
        """The animals expected to be detected."""
        return self.counts.n

    @property
    def r(self) -> float:
        """The recaptures expected."""
        return self.counts.r

    @property
    def cv(self) -> float:
        """The CV of density from the Fisher information. `counts.cv` is the approximate one."""
        return self.precision.cv

    @property
    def pairs(self) -> tuple[int, ...]:
        """The pairs of detectors that are 2.5 to 3.5σ apart, and 3.5 to 4.5σ apart."""
        return tuple(count_pairs(self.detectors.xy, self.guess.typical_sigma).tolist())

    @property
    def meets_spacing_rule(self) -> bool | None:
        """None where the rule was not applied."""
        wanted = self.required_pairs
        return None if wanted is None else bool(np.greater_equal(self.pairs, wanted).all())

    def scenario(self) -> Scenario:
        """Give this survey and its analysis as a `Scenario`, for `scr.study`."""
        return scenario_of(self.guess)

    def coverage(self, covariates: Any = None) -> pd.DataFrame:
        """Compare each habitat covariate's range and mean with those in the sites' cells.

        `covered` is the share of the habitat whose value is within the sites' range, or whose
        class has a site. Beyond that, a fitted density surface is an extrapolation.
        """
        return coverage_table(self.guess, covariates)

    def plot_coverage(self, covariate: str, ax: Any = None) -> Any:
        """Draw a covariate's distribution over the habitat and at the sites. Returns the Axes."""
        return plot_coverage(self.guess, covariate, ax)

    def plot(self, covariate: str | None = None, ax: Any = None) -> Any:
        """Map the detectors over the habitat, and return the Axes.

        Cells are coloured by the covariate, or else by the guessed density if that varies.
        """
        habitat, density = self.guess.habitat, self.guess.values("density")
        if covariate is None and np.ptp(density) > 0:
            covariate = "animals per km²"
            habitat = habitat.with_covariates(**{covariate: density})  # type: ignore[arg-type]
        ax = map_axes(habitat.plot(covariate, ax), self.guess.unit)
        size = float(np.clip(1500 / len(self.detectors), 2, 22))
        ax.scatter(*self.detectors.xy.T, s=size, color="C3", edgecolors="white", linewidths=0.5)
        ax.locator_params(nbins=4)
        return ax

    def to_csv(self, path: Any, crs: Any = None) -> None:
        """Write the sites, with their longitude and latitude if the projection is known.

        Text that a spreadsheet would take for a formula gets an apostrophe in front. `crs`
        states the sites' projection, such as ``"EPSG:32633"``, if the detectors do not.
        """
        write_csv(self.table, path, self._frame(crs))

    def to_geojson(self, path: Any, crs: Any = None) -> None:
        """Write the sites as points in longitude and latitude, with text as in `to_csv`."""
        write_geojson(self.table, path, self._frame(crs))

    def _frame(self, crs: Any) -> Frame:
        stated = (crs, self.detectors.crs, self.guess.habitat.crs)
        return Frame(next((each for each in stated if each is not None), None), self.guess.unit)

    def _summary(self) -> dict[str, object]:
        caveat = " (optimistic: few recaptures)" * self.precision.is_optimistic
        rule = {None: None, True: "met", False: "NOT met"}[self.meets_spacing_rule]
        return {
            "method": spelt_out(self.method),
            "detectors": len(self.detectors),
            "spacing": self.spacing and f"{self.spacing:,.5g} {self.guess.unit}",
            "cost": None if self.cost is None else f"{self.cost:,.8g}",
            "animals, E(n)": f"{self.n:,.1f}",
            "recaptures, E(r)": f"{self.r:,.1f}",
            "CV, approximate": f"{self.counts.cv:.1%}",
            "CV, Fisher": f"{self.cv:.1%}{caveat}",
            "spacing rule": rule,
        }


@shows_progress
def evaluate(detectors: Detectors, habitat: Habitat, **guessed: Unpack[Guessed]) -> Design:
    """Make a `Design` of a layout that you have already, to map it and compare it with others.

    Parameters
    ----------
    detectors : Detectors
    habitat : Habitat
    **guessed
        `density`, `sigma`, `lambda0` and the rest, as for `expected_counts`.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> camera = scr.Detectors([(0, 0)], kind="count")
    >>> habitat = scr.Habitat.around(camera, buffer=500, spacing=50)
    >>> round(scr.design.evaluate(camera, habitat, density=40, lambda0=1, sigma=80).n, 2)
    1.28
    """
    guess = Assumptions.of(detectors, habitat, guessed)
    guess.check_reach()
    return Design(guess, "given")
