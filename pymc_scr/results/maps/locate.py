"""Where the animals are, given the parameters.

Given the parameters and N, activity centres have the same distribution under every method, and
the marginal kernel works it out exactly. So maps need no stored centres, and carry none of their
Monte Carlo noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...kernels.arrays import Floats, Ints
from ...kernels.population.closed import MarginalKernel, SessionPosterior
from ...kernels.space.mesh import Cells, Nodes, aligned_spacing
from ...kernels.tables import Parameters
from ...models.closed.population import Structure

# Nodes are refined for a sharper picture only up to this many, over all sessions.
_AMPLE_NODES = 60_000


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The rectangles into which nodes cut a habitat's cells. Within one, no place is likelier."""

    nodes: Nodes
    cells: Cells

    @property
    def cell(self) -> Ints:
        return self.nodes.areas.indices

    @property
    def area(self) -> Floats:
        """The usable area, in the square of the coordinates' unit."""
        return self.nodes.areas.data

    @cached_property
    def node(self) -> Ints:
        return np.repeat(np.arange(self.nodes.size), np.diff(self.nodes.areas.indptr))

    @cached_property
    def corners(self) -> tuple[Floats, Floats]:
        """The lower left and upper right corners."""
        node, cell = self.nodes.xy[self.node], self.cells.xy[self.cell]
        node_half, cell_half = self.nodes.grid.spacing / 2, self.cells.spacing / 2
        low = np.maximum(node - node_half, cell - cell_half)
        return low, np.minimum(node + node_half, cell + cell_half)


class Whereabouts(NamedTuple):
    """One session's animals under one draw of the parameters."""

    fragments: Overlaps
    spread: sparse.csr_array  # by node and fragment: the share of the node's animals that is there
    animals: Ints  # the detected, by their place among all sessions' animals
    centres: sparse.csr_array  # by those animals and node: the chance that the centre is there
    missed: Floats  # by node: the expected number of animals that were never detected


class Locator:
    """Gives each session's `Whereabouts`, on nodes as fine as `detail` where that is cheap."""

    def __init__(self, structure: Structure, detail: float = math.inf) -> None:
        self.structure, landscape = structure, structure.landscape
        self._fragments: dict[Nodes, Overlaps] = {}
        area = sum(len(habitat) * habitat.spacing**2 for habitat in structure.habitats)
        detail = max(detail, math.sqrt(area / _AMPLE_NODES))
        if getattr(structure.method, "centres", None) == "categorical":
            detail = math.inf
        spacings = tuple(
            spacing if spacing <= detail else min(spacing, aligned_spacing(habitat.spacing, detail))
            for spacing, habitat in zip(landscape.spacings, structure.habitats, strict=True)
        )
        if spacings == landscape.spacings:
            self.kernel = structure.kernel
        else:
            finer = replace(landscape, spacings=spacings)
            self.kernel = MarginalKernel(
                structure.scheme, finer, structure.animals, structure.detections
            )

    def __call__(self, parameters: Parameters, sessions: list[int]) -> Iterator[Whereabouts]:
        posteriors = self.kernel.posteriors(parameters)
        density = np.exp(parameters.log_density - parameters.log_density.max())
        share = np.exp(parameters.log_share)
        return (self._of_session(posteriors[session], density, share) for session in sessions)

    def _of_session(self, found: SessionPosterior, density: Floats, share: Floats) -> Whereabouts:
        terrain, areas = self.structure.density.terrains[found.session], found.nodes.areas
        fragments = self._fragments.setdefault(found.nodes, Overlaps(found.nodes, terrain.cells))
        mass = fragments.area * np.maximum(density, 1e-200)[terrain.density_row[fragments.cell]]
        spread = sparse.csr_array(
            (mass, np.arange(len(mass), dtype=areas.indptr.dtype), areas.indptr),
            (found.nodes.size, len(mass)),
        )
        # Past Λ = 600 nobody is missed, but the map of those who were must still add up.
        missed = found.weights * (share @ np.exp(-np.minimum(found.hazards, 600.0)))
        return Whereabouts(
            fragments, _rows_to_one(spread), found.animals, _rows_to_one(found.centres), missed
        )


def _rows_to_one(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data /= np.repeat(matrix @ np.ones(matrix.shape[1]), np.diff(matrix.indptr))
    return matrix


def draw_columns(matrix: sparse.csr_array, rows: Ints, rng: np.random.Generator) -> Ints:
    """One column for each listed row of a matrix whose rows are probabilities."""
    cumulative = np.append(0.0, np.cumsum(matrix.data))
    start, stop = matrix.indptr[rows], matrix.indptr[rows + 1]
    entry = np.searchsorted(cumulative, cumulative[start] + rng.random(len(rows)), "right") - 1
    return matrix.indices[np.clip(entry, start, stop - 1)]
