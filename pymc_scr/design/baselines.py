"""The regular grids that a chosen layout should be compared with."""

from numbers import Real
from typing import Any, Unpack

import numpy as np

from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..errors import ModelError, not_positive, raise_problems, warn
from ..io.progress import shows_progress
from ..kernels.arrays import Floats
from .assumptions import Assumptions, Guessed
from .counts import counts_of
from .field import Field
from .result import Design
from .search.constraints import Constraints
from .search.lattice import Region, SquareGrid


def best_spaced(grids: list[SquareGrid], field: Field, snap: bool = True) -> SquareGrid:
    """The grid with the largest min(E(n), E(r))."""

    def least(found: SquareGrid) -> float:
        if snap:
            return min(field.counts(found.sites))
        counts = counts_of(field.guess.at(found.sites, found.xy), field.spacing)
        return min(counts.n, counts.r)

    return max(grids, key=least)


def _point(centre: Any) -> Floats | None:
    if centre is None:
        return None
    values = np.ravel(np.asarray(centre, dtype=object))
    if len(values) != 2 or not all(isinstance(v, Real) and np.isfinite(float(v)) for v in values):
        raise ModelError(f"centre must be a point (x, y), not {centre!r}.")
    return values.astype(float)


@shows_progress
def grid(
    candidates: Detectors,
    habitat: Habitat,
    n_detectors: int,
    *,
    spacing: float | str | None = None,
    snap: bool = True,
    centre: Any = None,
    fixed: Any = None,
    forbidden: Any = None,
    cost: Any = None,
    **guessed: Unpack[Guessed],
) -> Design:
    """Fit a compact square grid into the region that the candidates cover.

    Parameters
    ----------
    candidates : Detectors
    habitat : Habitat
    n_detectors : int
    spacing : float or "best", optional
        In the coordinates' unit; the default is 2σ. "best" maximises min(E(n), E(r)) over
        spacings 4% apart. A grid that does not fit is given the nearest spacing that does, with
        a warning.
    snap : bool
        Move each point of the grid to its nearest candidate. Otherwise the grid is exact, and
        takes only its names, effort and covariates from those candidates.
    centre : (x, y), optional
        The default is wherever the grid can expect the most encounters.
    fixed, forbidden, cost
        As for `optimize`. Fixed sites stand in for the points nearest to them.
    **guessed
        `density`, `sigma`, `lambda0` and the rest, as for `expected_counts`.

    Returns
    -------
    Design

    Examples
    --------
    >>> import pymc_scr as scr
    >>> candidates, habitat = scr.examples.grid(20, 50)
    >>> scr.design.grid(candidates, habitat, 30, density=60, lambda0=1, sigma=75).spacing
    150.0
    """
    is_best = isinstance(spacing, str) and spacing == "best"
    problems = [] if is_best else not_positive(spacing=spacing)
    raise_problems(
        [f'{problem} It may also be "best".' for problem in problems], "grid", ModelError
    )
    guess, centre = Assumptions.of(candidates, habitat, guessed), _point(centre)
    constraints = Constraints.of(guess, fixed, forbidden, cost)
    constraints.check_size(n_detectors)
    field, region = Field(guess, guess.node_spacing(pooled=True)), Region(constraints)
    wanted = 2 * guess.typical_sigma if is_best or spacing is None else float(spacing)
    found = None if is_best else region.grid(n_detectors, wanted, field.encounters, centre)
    method = "best-spaced grid" if is_best else "2σ grid" if found and spacing is None else "grid"
    if found is None:
        grids = region.grids(n_detectors, guess.typical_sigma, field.encounters, centre)
        if not grids:
            raise ModelError(
                f"No square grid of {n_detectors:,} detectors fits among these candidates. Ask "
                "for fewer, or use scr.design.optimize, which needs no grid."
            )
        if is_best:
            found = best_spaced(grids, field, snap)
        else:
            found = min(grids, key=lambda each: abs(each.spacing - wanted))
            warn(
                f"A grid of {n_detectors:,} detectors {wanted:,.5g} apart does not fit among the "
                f"candidates, so this one is {found.spacing:,.5g} apart."
            )
    order = np.argsort(found.sites)
    sites = found.sites[order]
    total = None if cost is None else constraints.cost_of(sites)
    placed = guess.at(sites, None if snap else found.xy[order])
    return Design(placed, method, sites, total, found.spacing)
