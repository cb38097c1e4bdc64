"""The habitat as a graph: a vertex in each cell, or in each part of one, with 16 neighbours."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..arrays import Floats, Ints, Parameters
from ..space.mesh import Cells
from .search import N_STEPS, STEPS, Graph, Origins

# Resistance stays within this factor of its typical value, so that no step is lost in rounding.
_WIDEST_LOG = 14.0


@dataclass(frozen=True, eq=False)
class Landscape:
    """A habitat's cells, each split evenly along both axes, and the row of `cost` in each."""

    cells: Cells
    cost_row: Ints
    split: int = 1

    @property
    def spacing(self) -> float:
        return self.cells.spacing / self.split

    @cached_property
    def cell(self) -> Ints:
        """By vertex."""
        return np.repeat(np.flatnonzero(self.cells.usable), self.split**2)

    @cached_property
    def _places(self) -> Ints:
        corners = np.column_stack([self.cells.column, self.cells.row])[self.cell].astype(np.int64)
        parts = np.divmod(np.arange(len(corners)) % self.split**2, self.split)
        return corners * self.split + np.column_stack(parts)

    @cached_property
    def xy(self) -> Floats:
        return self.cells.origin + (self._places + 0.5) * self.spacing

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.xy)

    def nearest(self, xy: Floats) -> Ints:
        """The vertex of each point."""
        return self._tree.query(xy)[1]

    @cached_property
    def graph(self) -> Graph:
        height = int(self._places[:, 1].max()) + 3
        keys = self._places @ (height, 1)
        order = np.argsort(keys)

        def vertex_at(column: int, row: int) -> Ints:
            wanted = keys + column * height + row
            found = order[np.minimum(np.searchsorted(keys, wanted, sorter=order), len(keys) - 1)]
            return np.where(keys[found] == wanted, found, -1)

        ends = {(column, row): vertex_at(column, row) for column, row in STEPS.tolist()}
        neighbours = np.empty((len(keys), N_STEPS), dtype=np.int32)
        for step, ((column, row), end) in enumerate(ends.items()):
            # No step leaps a gap, however narrow, or slips between the corners of two.
            across, up, is_open = int(np.sign(column)), int(np.sign(row)), end >= 0
            if abs(column * row) == 1:
                is_open &= (ends[across, 0] >= 0) | (ends[0, up] >= 0)
            elif column * row:
                is_open &= (ends[across, up] >= 0) & (ends[column - across, row - up] >= 0)
            neighbours[:, step] = np.where(is_open, end, -1)
        return Graph(neighbours, np.hypot(*STEPS.T) * self.spacing)

    @cached_property
    def patch(self) -> Ints:
        """By vertex: a number that it shares with all that it can reach."""
        sides = self.graph.neighbours[:, :4]  # every other step can be made of these
        vertex, step = np.nonzero(sides >= 0)
        edges = sparse.coo_array((vertex >= 0, (vertex, sides[vertex, step])), (len(sides),) * 2)
        return connected_components(edges, directed=False)[1]

    def origins(self, xy: Floats, partners: Any = None) -> Origins:
        """Join these places to the graph. `partners` is a sparse matrix of them by themselves."""
        home = self.nearest(xy).astype(np.int32)
        ends = np.column_stack([self.graph.neighbours[home], home])
        lengths = np.linalg.norm(self.xy[ends] - xy[:, None], axis=2)
        partners = sparse.csr_array((len(xy), len(xy)) if partners is None else partners)
        rows = partners.indptr.astype(np.int64), partners.indices.astype(np.int64)
        return Origins(home, np.where(ends >= 0, lengths, np.inf), *rows)

    def levelled(self, parameters: Parameters) -> tuple[Floats, Parameters]:
        """Resistance by vertex, and the parameters, in the unit that makes its geometric mean 1.

        Only their ratio matters, and in that unit σ is a length of the usual size.
        """
        logs = np.clip(np.nan_to_num(parameters["cost"]), -1e6, 1e6)[self.cost_row[self.cell]]
        level = logs.mean()
        resistance = np.exp(np.clip(logs - level, -_WIDEST_LOG, _WIDEST_LOG))
        return resistance, parameters | {"sigma": parameters["sigma"] - level}

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
