"""Where the animals are, given the parameters.

Given the parameters and N, activity centres have the same distribution under every method, and
the population works it out exactly. So maps need no stored centres, and carry none of their
Monte Carlo noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...kernels.arrays import Floats, Ints, Parameters
from ...kernels.population.closed import MarginalKernel
from ...kernels.population.posterior import NodePosterior
from ...kernels.space.mesh import Cells, Nodes, aligned_spacing
from ...models.population import PopulationKernel, WholePopulation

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


class SessionPosterior(NamedTuple):
    """One session's animals under one draw of the parameters."""

    on_nodes: NodePosterior
    overlaps: Overlaps
    spread: sparse.csr_array  # by node and overlap: the share of the node's animals that is there


class Locator:
    """Gives each session's `SessionPosterior`, on nodes as fine as `detail` where that is cheap."""

    def __init__(self, population: WholePopulation, detail: float = math.inf) -> None:
        self._masks, mesh = population.density.masks, population.mesh
        self._overlaps: dict[Nodes, Overlaps] = {}
        area = sum(len(habitat) * habitat.spacing**2 for habitat in population.habitats)
        detail = max(detail, math.sqrt(area / _AMPLE_NODES))
        if population.method.is_categorical:
            detail = math.inf
        spacings = tuple(
            spacing if spacing <= detail else min(spacing, aligned_spacing(habitat.spacing, detail))
            for spacing, habitat in zip(mesh.spacings, population.habitats, strict=True)
        )
        self.kernel = population.kernel
        if spacings != mesh.spacings:
            self.kernel = population.kernel_on(replace(mesh, spacings=spacings))

    def __call__(self, parameters: Parameters, sessions: list[int]) -> Iterator[SessionPosterior]:
        found = self.kernel.posteriors(parameters)
        for at in sessions:
            yield SessionPosterior(found[at], *self.within(found[at].nodes, at, parameters))

    def within(
        self, nodes: Nodes, session: int, parameters: Parameters
    ) -> tuple[Overlaps, sparse.csr_array]:
        """How each node's animals are shared among the cells that it meets."""
        mask, starts = self._masks[session], nodes.areas.indptr
        overlaps = self._overlaps.setdefault(nodes, Overlaps(nodes, mask.cells))
        density = np.maximum(np.exp(parameters["density"] - parameters["density"].max()), 1e-200)
        mass = overlaps.area * density[mask.density_row[overlaps.cell]]
        mass /= np.bincount(overlaps.node, mass)[overlaps.node]
        columns = np.arange(len(mass), dtype=starts.dtype)
        return overlaps, sparse.csr_array((mass, columns, starts), (nodes.size, len(mass)))


def counting_kernel(population: WholePopulation) -> PopulationKernel:
    """One for placing animals in regions.

    A cusp makes the likelihood take close nodes, but those twice as far apart place an animal as
    well as the half-normal's own do, at a quarter of the cost.
    """
    method, mesh = population.method, population.mesh
    is_default = not (method.is_categorical or vars(method).get("spacing"))
    # Least-cost paths, and a collar's narrow peak, need the fit's own nodes.
    needs_own = "cost" in population.predictors or population.survey.sources
    is_plain = isinstance(population.kernel, MarginalKernel) and not needs_own
    if not (is_default and is_plain and population.observation.function.has_cusp):
        return population.kernel
    pairs = zip(population.habitats, mesh.spacings, strict=True)
    spacings = tuple(aligned_spacing(habitat.spacing, 2 * spacing) for habitat, spacing in pairs)
    return population.kernel_on(replace(mesh, spacings=spacings))
