"""Integration nodes: habitat cells split or pooled onto a lattice, keeping the area they hold."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...errors import ModelError
from ..arrays import Floats, Ints, digest
from ..simd import WIDTH
from ..tables import NodeGrid

MOST_NODES = 20_000_000
MOST_LATTICE = 800_000_000
_MOST_DENSE_ROWS = 2


@dataclass(frozen=True, eq=False)
class Cells:
    """A habitat's square cells, on a lattice whose lower left corner is `origin`."""

    origin: tuple[float, float]
    spacing: float
    column: Ints
    row: Ints
    usable: Floats

    @cached_property
    def area(self) -> Floats:
        return self.usable * self.spacing**2

    @cached_property
    def xy(self) -> Floats:
        return self.origin + (np.column_stack([self.column, self.row]) + 0.5) * self.spacing


@dataclass(frozen=True, eq=False)
class Mask:
    """One session's habitat, and the row of the density design that applies in each cell."""

    cells: Cells
    density_row: Ints


def _overlaps(index: Ints, ratio: float) -> tuple[Ints, Floats]:
    """Along one axis: the nodes, `ratio` cells wide, that each cell meets, and by what share."""
    first = np.floor(index / ratio + 1e-9).astype(np.int64)
    most = int((np.ceil((index + 1) / ratio - 1e-9) - first).max())
    node = first[:, None] + np.arange(most)
    low = np.maximum(node * ratio, index[:, None])
    share = np.minimum((node + 1) * ratio, index[:, None] + 1) - low
    return node, np.where(share > 1e-9, share, 0.0)


def check_node_count(cells: Cells, spacing: float) -> None:
    """Refuse a spacing whose nodes would not fit in memory."""
    per_cell = (cells.spacing / spacing) ** 2
    count = len(cells.row) * per_cell
    lattice = (int(cells.column.max()) + 1) * (int(cells.row.max()) + 1) * per_cell
    if count > MOST_NODES or lattice > MOST_LATTICE:
        raise ModelError(
            f"A node spacing of {spacing:g} needs {count:,.0f} nodes in a bounding box of "
            f"{lattice:,.0f}; the limits are {MOST_NODES:,} and {MOST_LATTICE:,}. "
            "Give a larger spacing=, or trim the habitat to the surroundings of the detectors."
        )


class Nodes:
    """The nodes of one habitat at one spacing."""

    def __init__(self, cells: Cells, spacing: float) -> None:
        check_node_count(cells, spacing)
        used = np.flatnonzero(cells.usable)
        columns, across = _overlaps(cells.column[used], spacing / cells.spacing)
        rows, up = _overlaps(cells.row[used], spacing / cells.spacing)
        share = across[:, :, None] * up[:, None, :]
        cell, column_step, row_step = np.nonzero(share)
        column, row = columns[cell, column_step], rows[cell, row_step]

        packet = np.zeros((column.max() // WIDTH + 1, row.max() + 1), dtype=np.int32)
        packet[column // WIDTH, row] = 1
        packet_block, packet_row = np.nonzero(packet)
        packet[packet_block, packet_row] = np.arange(1, len(packet_row) + 1)
        x, y = (float(corner + spacing / 2) for corner in cells.origin)
        self.grid = NodeGrid(
            x,
            y,
            float(spacing),
            packet,
            x + np.append(0, packet_block) * WIDTH * float(spacing),
            y + np.append(0, packet_row) * float(spacing),
        )
        self.size = (len(packet_row) + 1) * WIDTH
        node = packet[column // WIDTH, row].astype(np.int64) * WIDTH + column % WIDTH
        area = share[cell, column_step, row_step] * cells.area[used[cell]]
        self.areas = sparse.csr_array((area, (node, used[cell])), shape=(self.size, len(cells.row)))

    @cached_property
    def xy(self) -> Floats:
        x = self.grid.packet_x[:, None] + np.arange(WIDTH) * self.grid.spacing
        return np.column_stack([x.ravel(), np.repeat(self.grid.packet_y, WIDTH)])

    def areas_by_row(self, density_row: Ints, n_rows: int) -> sparse.csc_array:
        """The area that each node holds of each row of the density design."""
        pieces = self.areas.tocoo()
        at = pieces.row, density_row[pieces.col]
        return sparse.csc_array((pieces.data, at), shape=(self.size, n_rows))


def aligned_spacing(cell_spacing: float, wanted: float) -> float:
    """The largest whole split or pooling of cells that is not much coarser than wanted."""
    ratio = wanted / cell_spacing
    if ratio >= 0.8:
        return cell_spacing * max(math.floor(ratio + 1e-6), 1)
    return cell_spacing / math.ceil(1 / ratio - 1e-6)


class SharedNodes(NamedTuple):
    """The sessions that share one habitat, hence one set of nodes."""

    sessions: Ints
    nodes: Nodes
    areas: Any  # by surface and node, and density row; sparse, unless the rows are few
    areas_transposed: Any
    surface_of: Ints  # by each of those sessions

    def surfaces(self, density: Floats) -> tuple[Floats, Ints, Floats]:
        """The fields of `Surfaces`, for a density by row."""
        weights = self.areas.dot(density).reshape(-1, self.nodes.size)
        return weights, self.surface_of, np.log(weights.max(axis=1))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Every session's mask, and the spacing of the nodes that integrate over it."""

    masks: tuple[Mask, ...]
    n_rows: int
    spacings: tuple[float, ...]

    @cached_property
    def parts(self) -> list[SharedNodes]:
        shared: dict[tuple[int, float], list[int]] = {}
        for index, mask in enumerate(self.masks):
            shared.setdefault((id(mask.cells), self.spacings[index]), []).append(index)
        return [self._part(sessions) for sessions in shared.values()]

    def _part(self, sessions: list[int]) -> SharedNodes:
        nodes = Nodes(self.masks[sessions[0]].cells, self.spacings[sessions[0]])
        rows = [self.masks[session].density_row for session in sessions]
        _, first, surface_of = np.unique([digest(row) for row in rows], True, True)
        areas = sparse.vstack([nodes.areas_by_row(rows[i], self.n_rows) for i in first], "csc")
        areas = areas.toarray("F") if self.n_rows <= _MOST_DENSE_ROWS else areas
        return SharedNodes(np.array(sessions), nodes, areas, areas.T, surface_of)

    def refined(self) -> "Mesh":
        return replace(self, spacings=tuple(spacing / 2 for spacing in self.spacings))
