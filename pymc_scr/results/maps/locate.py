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

from ...kernels.arrays import Floats, Ints, Parameters, ranges
from ...kernels.population.posterior import NodePosterior, draw_columns
from ...kernels.space.mesh import Cells, Nodes, aligned_spacing
from ...models.population import WholePopulation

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

    def spread(self, density_row: Ints, parameters: Parameters, nodes: Ints) -> sparse.csr_array:
        """By these nodes and overlap: the share of the node's animals that is there."""
        bounds = self.nodes.areas.indptr
        lengths = bounds[nodes + 1] - bounds[nodes]
        met, owner = ranges(bounds[nodes], lengths), np.repeat(np.arange(len(nodes)), lengths)
        density = parameters["density"][density_row[self.cell[met]]] - parameters["density"].max()
        mass = self.area[met] * np.maximum(np.exp(density), 1e-200)
        mass /= np.bincount(owner, mass)[owner]
        starts = np.append(0, np.cumsum(lengths))
        return sparse.csr_array((mass, met, starts), (len(nodes), len(self.area)))

    def draw(
        self, density_row: Ints, parameters: Parameters, node: Ints, rng: np.random.Generator
    ) -> Ints:
        """An overlap for an animal at each of these nodes."""
        bounds = self.nodes.areas.indptr
        if (bounds[node + 1] - bounds[node] == 1).all():
            return bounds[node]
        used, row = np.unique(node, return_inverse=True)
        return draw_columns(self.spread(density_row, parameters, used), row, rng)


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
            mask, nodes = self._masks[at], found[at].nodes
            overlaps = self._overlaps.setdefault(nodes, Overlaps(nodes, mask.cells))
            spread = overlaps.spread(mask.density_row, parameters, np.arange(nodes.size))
            yield SessionPosterior(found[at], overlaps, spread)
