"""The exact share of each grid cell that a polygon covers."""

import numpy as np
import shapely

from ...io.gis.polygons import polygon_parts
from .buffering import expand
from .grid import Grid

# Smaller shares are rounding where an outline runs along the side of a cell.
_SLIVER = 1e-7


def coverage(shape: shapely.Geometry, grid: Grid, keys: np.ndarray) -> np.ndarray:
    """Give the share of each cell, named by its key, that lies inside `shape`.

    The outline is cut at the grid lines. Each piece adds signed area to the rest of its row, so
    the cost is that of the outline plus the cells, not their product.
    """
    start, end = _cut_at_grid_lines(*_segments(shape, grid))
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


def _cut_at_grid_lines(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    each = np.arange(len(start))
    owners, along = [each, each], [np.zeros(len(start)), np.ones(len(start))]
    for a, b in zip(start.T, end.T, strict=True):
        owner, line = expand(np.floor(np.minimum(a, b)) + 1, np.ceil(np.maximum(a, b)))
        owners.append(owner)
        along.append((line - a[owner]) / (b - a)[owner])
    owner, t = np.concatenate(owners), np.concatenate(along)
    order = np.lexsort((t, owner))
    owner, t = owner[order], t[order]
    points = start[owner] + t[:, None] * (end - start)[owner]
    joined = owner[1:] == owner[:-1]
    return points[:-1][joined], points[1:][joined]
