"""Lay shapes on a grid: the cells near detectors, and the share of each that a polygon covers."""

import numpy as np
import shapely

from ...io.gis.polygons import polygon_parts
from .grid import Grid, check_habitat_size

# Smaller shares are rounding where an outline runs along the side of a cell.
_SLIVER = 1e-7
_CHUNK = 1_000_000


def coverage(shape: shapely.Geometry, grid: Grid, keys: np.ndarray) -> np.ndarray:
    """Give the share of each cell, named by its key, that lies inside `shape`.

    The outline is cut at the grid lines. Each piece adds signed area to the rest of its row, so
    the cost is that of the outline plus the cells, not their product.
    """
    start, end, _ = cut_at_grid_lines(*_segments(shape, grid))
    if not len(start):
        return np.zeros(len(keys))
    middle = (start + end) / 2
    cell = np.clip(np.floor(middle), 0, np.array(grid.shape[::-1]) - 1).astype(np.int64)
    drop = start[:, 1] - end[:, 1]
    crossed, piece = np.unique(grid.keys(cell[:, 1], cell[:, 0]), return_inverse=True)
    own = np.bincount(piece, drop * (cell[:, 0] + 1 - middle[:, 0]))
    # Closed rings sum to zero over each row, so one running sum serves all rows.
    before = np.concatenate([[0.0], np.cumsum(np.bincount(piece, drop))])
    at = np.searchsorted(crossed, keys)
    nearest = np.minimum(at, len(crossed) - 1)
    share = before[at] + np.where(crossed[nearest] == keys, own[nearest], 0.0)
    share[share < _SLIVER] = 0.0
    share[share > 1 - _SLIVER] = 1.0
    return share


def _segments(shape: shapely.Geometry, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Give the outline within the grid, in cells, with the inside on its left."""
    # Normal form runs shells clockwise and holes the other way.
    parts = shapely.reverse(shapely.normalize(polygon_parts(shapely.intersection(shape, grid.box))))
    points, ring = shapely.get_coordinates(shapely.get_rings(parts), return_index=True)
    points = (points - grid.origin) / grid.spacing
    joined = ring[1:] == ring[:-1]
    return points[:-1][joined], points[1:][joined]


def cut_at_grid_lines(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut segments at whole x and y. Gives the starts, the ends, and the segment of each."""
    each = np.arange(len(start))
    owners, along = [each, each], [np.zeros(len(start)), np.ones(len(start))]
    for a, b in zip(start.T, end.T, strict=True):
        owner, line = expand_ranges(np.floor(np.minimum(a, b)) + 1, np.ceil(np.maximum(a, b)))
        owners.append(owner)
        along.append((line - a[owner]) / (b - a)[owner])
    owner, t = np.concatenate(owners), np.concatenate(along)
    order = np.lexsort((t, owner))
    owner, t = owner[order], t[order]
    points = start[owner] + t[:, None] * (end - start)[owner]
    joined = owner[1:] == owner[:-1]
    return points[:-1][joined], points[1:][joined], owner[1:][joined]


def expand_ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the whole numbers of each range [start, stop), each with its range's index."""
    counts = np.maximum(stop - start, 0).astype(np.int64)
    owner = np.repeat(np.arange(len(counts)), counts)
    first = start.astype(np.int64) - (np.cumsum(counts) - counts)
    return owner, first[owner] + np.arange(len(owner))


def default_spacing(buffer: float) -> float:
    """Give the largest of 1, 2 or 5 times a power of ten that is at most a tenth of the buffer."""
    mantissa, exponent = f"{buffer / 10:.6e}".split("e")
    return float(f"{max(m for m in (1, 2, 5) if m <= float(mantissa))}e{exponent}")


def buffer_cells(
    bounds: np.ndarray, buffer: float, spacing: float
) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Give a grid, and the row and column of each cell whose centre is near a rectangle.

    `bounds` is (J, 4): xmin, xmax, ymin, ymax. The work goes by runs of cells along rows, so
    empty land between distant arrays costs nothing and the size is known before cells are made.
    """
    # Anchoring on the detectors makes the cells independent of the buffer, the origin and the unit.
    anchor = bounds[:, [0, 2]].min(axis=0)
    reach = buffer / spacing * (1 + 1e-9)
    pad = np.ceil(reach) + 1
    left, right, bottom, top = ((bounds - np.repeat(anchor, 2)) / spacing + pad - 0.5).T
    ny, nx = np.ceil([top.max() + pad + 1, right.max() + pad + 1])
    check_habitat_size(shape=(ny, nx))
    x, y = anchor - pad * spacing
    grid = Grid((float(x), float(y)), spacing, (int(ny), int(nx)))

    start = stop = np.empty(0, np.int64)
    rows = (top - bottom + 2 * reach + 1).sum()
    for part in np.array_split(np.arange(len(bounds)), int(rows // _CHUNK) + 1):
        owner, row = expand_ranges(np.ceil(bottom[part] - reach), np.floor(top[part] + reach) + 1)
        j = part[owner]
        dy = np.maximum(np.maximum(bottom[j] - row, row - top[j]), 0)
        dx = np.sqrt(np.maximum(reach**2 - dy**2, 0))
        first, last = np.ceil(left[j] - dx), np.floor(right[j] + dx)
        start, stop = merge_ranges(
            np.concatenate([start, grid.keys(row, first.astype(np.int64))]),
            np.concatenate([stop, grid.keys(row, last.astype(np.int64)) + 1]),
        )
        check_habitat_size(cells=(stop - start).sum())
    row, column = np.divmod(expand_ranges(start, stop)[1], grid.shape[1])
    return grid, row, column


def merge_ranges(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unite ranges that overlap."""
    if not len(start):
        return start, stop
    order = np.argsort(start)
    start, stop = start[order], np.maximum.accumulate(stop[order])
    apart = start[1:] > stop[:-1]
    return start[np.r_[True, apart]], stop[np.r_[apart, True]]
