"""Which regions hold an animal, and the quickest way to place animals for counting."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from ...data.habitat import Habitat
from ...inference.fit import Fit
from ...kernels.arrays import Floats, Ints, ranges
from ...kernels.observation import DetectorArray
from ...kernels.population.placing import CentrePlacer
from ...kernels.space.mesh import Nodes, aligned_spacing
from ...models.closed.population import ClosedPopulation
from ...models.population import PopulationKernel, WholePopulation

_TRIAL_DRAWS = 24
# The draws whose posteriors make the proposals, as quantiles of σ. The widest guards the tails.
_PILOTS = (0.1, 0.4, 0.7, 1.0)
# Trying nodes pays once the animals' windows hold this many for each one that is tried.
_NODES_FOR_A_TRY, _USUAL_TRIES = 40, 5


class RegionIndex:
    """Regions over one habitat, given the share of each cell that each holds."""

    def __init__(self, habitat: Habitat, shapes: Sequence[Any], shares: sparse.csr_array) -> None:
        self._habitat, self._by_cell = habitat, sparse.csr_array(shares.T)
        self._polygons = np.array(list(shapes), dtype=object)
        shapely.prepare(self._polygons)

    def holding(self, points: Floats) -> tuple[Ints, Ints]:
        """Each pair of a region and a point in it. Only a cell that an edge cuts needs geometry."""
        cell, bounds = self._habitat.locate(points), self._by_cell.indptr
        lengths = (bounds[cell + 1] - bounds[cell]) * (cell >= 0)
        entry, point = ranges(bounds[cell], lengths), np.repeat(np.arange(len(cell)), lengths)
        region, is_in = self._by_cell.indices[entry], self._by_cell.data[entry] == 1
        cut = np.flatnonzero(~is_in)
        is_in[cut] = shapely.intersects_xy(self._polygons[region[cut]], *points[point[cut]].T)
        return region[is_in], point[is_in]

    def zones(self, nodes: Nodes) -> Floats:
        """By node: a number from 0 to 1 that stands for the regions that hold it; NaN if cut."""
        marks = np.random.default_rng(0).random(self._by_cell.shape[1])
        by_cell = self._by_cell @ (marks / len(marks))
        by_cell[self._by_cell.tocoo().row[self._by_cell.data < 1]] = math.nan
        used, found = np.diff(nodes.areas.indptr) > 0, np.zeros(nodes.size)
        met = by_cell[nodes.areas.indices], nodes.areas.indptr[:-1][used]
        low, high = np.minimum.reduceat(*met), np.maximum.reduceat(*met)
        found[used] = np.where(low == high, low, math.nan)
        return found


def placer(
    fit: Fit, regions: Sequence[RegionIndex] | None, group_of: Ints, rng: np.random.Generator
) -> PopulationKernel | CentrePlacer:
    """What draws a fit's animals, to count them by these groups of classes and regions.

    With no regions for its sessions, every place matters.
    """
    population = fit.whole
    # Least-cost paths, and a collar's narrow peak, need the sum over the fit's own nodes.
    if not (
        isinstance(population, ClosedPopulation) and type(population.observation) is DetectorArray
    ):
        return population.kernel
    if len(fit) > _TRIAL_DRAWS and population.counts.any():
        kernel: Any = population.kernel
        trial = sorted(fit.thinned(_TRIAL_DRAWS).parameters(), key=lambda x: x["sigma"].mean())
        chosen = [trial[round(share * (len(trial) - 1))] for share in _PILOTS]
        pilots = [kernel.posteriors(chosen.pop(1))]
        tries = fit.values("N").sum(axis=1).mean() + _USUAL_TRIES * population.counts.sum()
        if sum(each.centres.nnz for each in pilots[0]) > _NODES_FOR_A_TRY * tries:
            zones = [
                np.add.outer(group_of, regions[at].zones(own.nodes)).ravel()
                if regions
                else np.full(own.missed.size, math.nan)
                for at, own in enumerate(pilots[0])
            ]
            pilots += map(kernel.posteriors, chosen)
            given = population.observation, population.animals, population.detections
            if (found := CentrePlacer(kernel, *given, pilots, zones)).passes_trial(trial, rng):
                return found
    return _coarser(population)


def _coarser(population: WholePopulation) -> PopulationKernel:
    """A kernel that is fine enough to place animals.

    A cusp makes the likelihood take close nodes, but those twice as far apart place an animal as
    well as the half-normal's own do, at a quarter of the cost.
    """
    method, mesh = population.method, population.mesh
    is_default = not (method.is_categorical or vars(method).get("spacing"))
    if not (is_default and population.observation.function.has_cusp):
        return population.kernel
    pairs = zip(population.habitats, mesh.spacings, strict=True)
    spacings = tuple(aligned_spacing(habitat.spacing, 2 * spacing) for habitat, spacing in pairs)
    return population.kernel_on(replace(mesh, spacings=spacings))
