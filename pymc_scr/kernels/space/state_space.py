"""The intensity of activity centres over habitat: its value at a point, its mass, and draws."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..arrays import Floats, Ints, Records, changes
from ..hazard.rates import LOG_DENSITY_LIMITS, clipped_exp
from ..jit import inline, kernel
from ..records import EVERYWHERE
from ..tables import PATCH, REGION
from .mesh import Cells, Mask


class StateSpaceTables(NamedTuple):
    """A region is a habitat within a rectangle; a patch is its cells of one density row."""

    regions: Records
    lookup: Ints  # each habitat's lattice: the cell there, or −1
    density_row: Ints  # by session and cell
    log_usable: Floats  # likewise
    patches: Records
    pieces: Floats  # xmin, xmax, ymin, ymax, and the area so far within the patch
    is_categorical: bool


class Intensity(NamedTuple):
    tables: StateSpaceTables
    log_density: Floats
    cumulative: Floats  # by patch, within its region


def _lattice(cells: Cells) -> Ints:
    lattice = np.full((cells.row.max() + 1, cells.column.max() + 1), -1, dtype=np.int32)
    used = np.flatnonzero(cells.usable)
    lattice[cells.row[used], cells.column[used]] = used
    return lattice


def _pieces(cells: Cells, lattice: Ints, bounds: Floats) -> tuple[Ints, Floats, Floats]:
    """The cells that meet a rectangle, the parts inside it, and their usable areas."""
    origin = np.repeat(cells.origin, 2)
    low, high, bottom, top = np.clip((bounds - origin) / cells.spacing, 0, max(lattice.shape))
    cell = lattice[int(bottom) : math.ceil(top), int(low) : math.ceil(high)].ravel()
    cell = cell[cell >= 0]
    sides = np.repeat(cells.xy[cell], 2, axis=1) + np.array([-0.5, 0.5, -0.5, 0.5]) * cells.spacing
    sides = np.clip(sides, np.repeat(bounds[::2], 2), np.repeat(bounds[1::2], 2))
    area = (sides[:, 1] - sides[:, 0]) * (sides[:, 3] - sides[:, 2]) * cells.usable[cell]
    kept = area > 1e-9 * cells.spacing**2
    return cell[kept], sides[kept], area[kept]


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The regions in which activity centres may lie."""

    masks: tuple[Mask, ...]
    n_rows: int
    session: Ints  # by region
    bounds: Floats  # by region: xmin, xmax, ymin, ymax
    is_categorical: bool = False  # centres sit at cell centres

    @classmethod
    def whole(
        cls, masks: tuple[Mask, ...], n_rows: int, is_categorical: bool = False
    ) -> "StateSpace":
        """One region for each session: all of its habitat."""
        bounds = np.tile(EVERYWHERE, (len(masks), 1))
        return cls(masks, n_rows, np.arange(len(masks)), bounds, is_categorical)

    @cached_property
    def tables(self) -> StateSpaceTables:
        lattices = {cells: _lattice(cells) for cells in {t.cells: None for t in self.masks}}
        sizes = np.cumsum([0] + [lattice.size for lattice in lattices.values()])
        lookup_start = dict(zip(lattices, sizes, strict=False))
        cell_start = np.cumsum([0] + [len(mask.density_row) for mask in self.masks])
        patches: list[tuple[float, ...]] = []
        regions, pieces, n_pieces = [], [], 0
        for session, bounds in zip(self.session, self.bounds, strict=True):
            cells, lattice = self.masks[session].cells, lattices[self.masks[session].cells]
            cell, sides, area = _pieces(cells, lattice, bounds)
            row = self.masks[session].density_row[cell]
            order = np.argsort(row, kind="stable")
            new = changes(row[order])
            starts, summed = np.flatnonzero(new), np.cumsum(area[order])
            summed -= np.append(0.0, summed)[starts][np.cumsum(new) - 1]
            stops = np.append(starts[1:], len(row))[: len(starts)]
            first_patch = len(patches)
            columns = summed[stops - 1], row[order][starts], n_pieces + starts, n_pieces + stops
            patches += zip(*(column.tolist() for column in columns), strict=True)
            pieces.append(np.column_stack([sides[order], summed]))
            n_pieces += len(row)
            indices = lookup_start[cells], cell_start[session], first_patch, len(patches)
            regions.append((*cells.origin, cells.spacing, *bounds, *lattice.shape, *indices))
        usable = np.concatenate([mask.cells.usable for mask in self.masks])
        return StateSpaceTables(
            np.array(regions, dtype=REGION),
            np.concatenate([lattice.ravel() for lattice in lattices.values()]),
            np.concatenate([mask.density_row for mask in self.masks]).astype(np.int64),
            np.log(np.where(usable > 0, usable, 1.0)),
            np.array(patches, dtype=PATCH),
            np.concatenate(pieces),
            self.is_categorical,
        )

    @cached_property
    def areas(self) -> sparse.csr_array:
        """The area of each density row in each region."""
        patches, regions = self.tables.patches, self.tables.regions
        columns = patches["area"].copy(), patches["row"].copy(), np.append(0, regions["patch_stop"])
        return sparse.csr_array(columns, shape=(len(regions), self.n_rows))

    @cached_property
    def _areas_transposed(self) -> sparse.csc_array:
        return self.areas.T

    def intensity(self, log_density: Floats) -> Intensity:
        density = clipped_exp(log_density, LOG_DENSITY_LIMITS)
        return Intensity(self.tables, np.log(density), _cumulative(self.tables, density))

    def nearest(self, points: Floats, region_of: Ints) -> Floats:
        """Each point if it can be a centre in its region, else the middle of the nearest piece."""
        points, tables = points.copy(), self.tables
        outside = np.isinf(self.evaluate(np.zeros(self.n_rows), points, region_of)[0])
        for index in np.unique(region_of[outside]):
            region, moved = tables.regions[index], outside & (region_of == index)
            patches = tables.patches[region["patch_start"] : region["patch_stop"]]
            sides = tables.pieces[patches["piece_start"][0] : patches["piece_stop"][-1]]
            middles = (sides[:, 0:4:2] + sides[:, 1:4:2]) / 2
            points[moved] = middles[KDTree(middles).query(points[moved])[1]]
        return points

    def evaluate(
        self, log_density: Floats, points: Floats, region_of: Ints, cotangents: Any = None
    ) -> tuple[Floats, Floats, Floats]:
        """log intensity by point, mass by region, and the pullback of both to the density."""
        density, values, rows = clipped_exp(log_density, LOG_DENSITY_LIMITS), np.zeros(0), region_of
        if len(points):
            intensity = Intensity(self.tables, np.log(density), np.zeros(0))
            values, rows = log_intensities(intensity, region_of, np.array(points, order="C"))
        gradient = np.zeros(self.n_rows)
        if cotangents is not None:
            gradient += np.bincount(rows, cotangents[0], self.n_rows)
            gradient += density * (self._areas_transposed @ cotangents[1])
        return values, self.areas @ density, gradient


@kernel
def _cumulative(tables: StateSpaceTables, density: Floats) -> Floats:
    cumulative = np.empty(len(tables.patches))
    for region in tables.regions:
        summed = 0.0
        for index in range(region.patch_start, region.patch_stop):
            summed += tables.patches[index].area * density[tables.patches[index].row]
            cumulative[index] = summed
    return cumulative


@inline
def snapped(region: Any, x: float, y: float) -> tuple[float, float]:
    """The centre of the cell that holds a point."""
    return (
        region.x + (np.floor((x - region.x) / region.spacing) + 0.5) * region.spacing,
        region.y + (np.floor((y - region.y) / region.spacing) + 0.5) * region.spacing,
    )


@inline
def log_intensity(intensity: Intensity, region: Any, x: float, y: float) -> tuple[float, int]:
    """log of the intensity at a point, and its density row. The cost is that of one look-up."""
    tables = intensity.tables
    column, row = (x - region.x) / region.spacing, (y - region.y) / region.spacing
    inside = region.xmin <= x <= region.xmax and region.ymin <= y <= region.ymax
    if not (inside and 0 <= column < region.nx and 0 <= row < region.ny):
        return -np.inf, 0
    cell = tables.lookup[region.lookup_start + int(row) * region.nx + int(column)]
    if cell < 0:
        return -np.inf, 0
    density_row = tables.density_row[region.cell_start + cell]
    value = intensity.log_density[density_row] + tables.log_usable[region.cell_start + cell]
    if tables.is_categorical:
        at_centre = abs(column % 1 - 0.5) + abs(row % 1 - 0.5) < 1e-4
        value += 2 * math.log(region.spacing) if at_centre else -np.inf
    return value, density_row


@inline
def _search(cumulative: Floats, start: int, stop: int, uniform: float) -> int:
    target, stop = uniform * cumulative[stop - 1], stop - 1
    while start < stop:
        middle = (start + stop) // 2
        start, stop = (middle + 1, stop) if cumulative[middle] <= target else (start, middle)
    return start


@kernel
def draw_point(intensity: Intensity, region: Any, rng: np.random.Generator) -> tuple[float, float]:
    """One point from the intensity within a region."""
    tables = intensity.tables
    index = _search(intensity.cumulative, region.patch_start, region.patch_stop, rng.random())
    patch = tables.patches[index]
    piece = _search(tables.pieces[:, 4], patch.piece_start, patch.piece_stop, rng.random())
    # Kept a hair inside the piece, so that rounding cannot put the point in the next cell.
    across, up = 1e-6 + (1 - 2e-6) * rng.random(), 1e-6 + (1 - 2e-6) * rng.random()
    if tables.is_categorical:
        across = up = 0.5
    sides = tables.pieces
    return (
        sides[piece, 0] + across * (sides[piece, 1] - sides[piece, 0]),
        sides[piece, 2] + up * (sides[piece, 3] - sides[piece, 2]),
    )


@kernel
def draw_points(intensity: Intensity, region_of: Ints, rng: np.random.Generator) -> Floats:
    """One point in each listed region."""
    points = np.empty((len(region_of), 2))
    for index in range(len(region_of)):
        region = intensity.tables.regions[region_of[index]]
        points[index, 0], points[index, 1] = draw_point(intensity, region, rng)
    return points


@kernel
def log_intensities(intensity: Intensity, region_of: Ints, points: Floats) -> tuple[Floats, Ints]:
    """`log_intensity` for each point in its region."""
    values, rows = np.empty(len(region_of)), np.empty(len(region_of), dtype=np.int64)
    for index in range(len(region_of)):
        region = intensity.tables.regions[region_of[index]]
        x = points[index, 0]
        y = points[index, 1]
        values[index], rows[index] = log_intensity(intensity, region, x, y)
    return values, rows
