"""Square grids fitted into the irregular region that the candidate sites cover."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...kernels.arrays import Floats, Ints, changes
from .constraints import Constraints

_ORIGINS, _CENTRES = 9, 60
# Grids whose sites are worth this share of the best are told apart by compactness alone.
_AS_GOOD = 0.98


class SquareGrid(NamedTuple):
    sites: Ints  # the fixed sites, then the candidate nearest to each point of the grid
    xy: Floats  # the fixed sites, then the points themselves
    spacing: float


class Region:
    """The ground that the allowed candidates stand for."""

    def __init__(self, constraints: Constraints) -> None:
        self.constraints, self._xy = constraints, constraints.xy[constraints.allowed]
        self._tree = KDTree(self._xy)
        places = np.unique(self._xy, axis=0)
        ranks = [min(rank, len(places)) for rank in (2, 5)]
        nearest, fourth = np.median(KDTree(places).query(places, k=ranks)[0], axis=0)
        # On a lattice of candidates, `_reach` is half the diagonal of the cell around each.
        self.finest, self._reach = float(nearest), fourth * math.sqrt(0.5)

    def _points(self, origin: Floats, spacing: float) -> tuple[Ints, Floats]:
        """The points of a lattice that lie in the region, each with its nearest candidate."""
        steps = np.rint((self._xy - origin) / spacing)
        gap = np.hypot(*(origin + steps * spacing - self._xy).T)
        is_free = ~np.isin(self.constraints.allowed, self.constraints.fixed)
        order = np.lexsort((gap, is_free, *steps.T))
        first = order[changes(*steps[order].T)]
        # A fixed site stands in for the point that it is nearest to.
        first = first[is_free[first] & (gap[first] <= self._reach)]
        return self.constraints.allowed[first], origin + steps[first] * spacing

    def _placings(
        self, size: int, spacing: float, centre: Floats | None, encounters: Floats
    ) -> Iterator[tuple[float, float, Ints, Floats]]:
        hub = self._xy.mean(axis=0) if centre is None else centre
        near = self._tree.query(hub, k=list(range(1, min(_ORIGINS, len(self._xy)) + 1)))[1]
        for origin in self._xy[near]:
            sites, points = self._points(origin, spacing)
            if len(sites) < size:
                continue
            centres = hub[None]
            if centre is None:
                every = 1 + len(points) // _CENTRES
                spread = np.vstack([hub, points[np.argmax(encounters[sites])], points[::every]])
                # Off the lattice's axes of symmetry, so that ties never rest on rounding.
                centres = spread + spacing * np.array([0.31, 0.17])
            picks = KDTree(points).query(centres, k=size)[1].reshape(len(centres), size)
            totals = encounters[sites[picks]].sum(axis=1)
            widths = points[picks].var(axis=1).sum(axis=1)
            for total, width, pick in zip(totals, widths, picks, strict=True):
                yield total, width, sites[pick], points[pick]
            if centre is not None:
                return

    def grid(
        self,
        size: int,
        spacing: float,
        encounters: Floats | None = None,
        centre: Floats | None = None,
    ) -> SquareGrid | None:
        """The most compact grid among those whose sites are worth most, or None if none fits."""
        fixed, xy = self.constraints.fixed, self.constraints.xy
        if size == len(fixed):
            return SquareGrid(fixed, xy[fixed], spacing)
        if spacing < 0.99 * self.finest:
            return None
        encounters = np.ones(len(xy)) if encounters is None else encounters
        placings = list(self._placings(size - len(fixed), spacing, centre, encounters))
        if not placings:
            return None
        enough = _AS_GOOD * max(placing[0] for placing in placings)
        *_, sites, points = min((p for p in placings if p[0] >= enough), key=lambda p: p[1])
        return SquareGrid(np.concatenate([fixed, sites]), np.vstack([xy[fixed], points]), spacing)

    def grids(
        self, size: int, sigma: float, encounters: Floats, centre: Floats | None = None
    ) -> list[SquareGrid]:
        """Grids at spacings 4% apart, from σ/2 to 5σ, as far as they fit."""
        finest = max(self.finest, sigma / 2)
        count = 1 + max(math.floor(math.log(5 * sigma / finest, 1.04)), 0)
        spacings = [*(finest * 1.04 ** np.arange(count)), 2 * sigma]
        found = [self.grid(size, float(each), encounters, centre) for each in sorted(spacings)]
        if not any(found) and 0 < self.finest < finest:
            found = [self.grid(size, self.finest, encounters, centre)]
        return [grid for grid in found if grid]
