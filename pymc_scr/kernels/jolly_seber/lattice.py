"""A mesh's nodes as one rectangular array, on which moves are convolutions."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...errors import ModelError
from ..arrays import Floats, Ints
from ..simd import WIDTH
from ..space.mesh import Nodes

MOST_POINTS = 20_000_000  # by class and session; each takes about 200 bytes


class Lattice:
    """The rectangle around some nodes. A *point* is a place in it, counted along the rows."""

    def __init__(self, nodes: Nodes, layers: int) -> None:
        grid, self.nodes, self.spacing = nodes.grid, nodes, nodes.grid.spacing
        self.shape = grid.packet.shape[1], grid.packet.shape[0] * WIDTH
        self.size = self.shape[0] * self.shape[1]
        if self.size * layers > MOST_POINTS:
            raise ModelError(
                f"Nodes {self.spacing:g} apart make {self.size:,} in the rectangle around the "
                f"habitat, for each of {layers:,} classes × sessions; the limit is {MOST_POINTS:,} "
                "in all. Give method=scr.Marginal(spacing=) a larger spacing, or trim the habitat."
            )
        block, row = np.nonzero(grid.packet)
        self.packet_row, self.packet_column = np.append(0, row), np.append(0, block * WIDTH)
        first = self.packet_row * self.shape[1] + self.packet_column
        self.point_of: Ints = np.add.outer(first, np.arange(WIDTH)).ravel()
        self.node_of: Ints = np.zeros(self.size, dtype=np.int64)
        self.node_of[self.point_of[WIDTH:]] = np.arange(WIDTH, nodes.size)
        self.areas = self.from_nodes(nodes.areas.sum(axis=1))

    def from_nodes(self, values: Floats) -> Floats:
        return np.take(values, self.node_of, axis=-1).reshape(*values.shape[:-1], *self.shape)

    def to_nodes(self, values: Floats) -> Floats:
        found = np.take(values.reshape(*values.shape[:-2], -1), self.point_of, axis=-1)
        found[..., :WIDTH] = 0.0
        return found

    @cached_property
    def cell_means(self) -> sparse.csr_array:
        """By point and habitat cell: the weights of a mean over the point's area."""
        shares = 1 / np.where(self.areas > 0, self.areas, 1.0).ravel()
        return sparse.csr_array(sparse.diags_array(shares) @ self.nodes.areas[self.node_of])

    def xy(self, point: Ints) -> Floats:
        row, column = np.divmod(point, self.shape[1])
        grid = self.nodes.grid
        return np.stack([grid.x + column * self.spacing, grid.y + row * self.spacing], axis=-1)
