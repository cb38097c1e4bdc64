"""The lines or rings of a layout as arrays, with an index for finding what is near."""

from functools import cached_property

import numpy as np
import shapely
from scipy.spatial import KDTree

from ...errors import DataError
from ..mask.rasterise import cut_at_grid_lines, expand_ranges

MAX_PIECES = 20_000_000
_CHUNK = 16  # segments to an entry of the index


class Outline:
    """Vertices in order. Rings are closed, and have the inside on their left.

    Attributes
    ----------
    parts : ndarray of single lines or polygons, with their detectors in `part_owner`
    xy : ndarray, shape (v, 2), with each vertex's line or ring in `path`
    owner, is_hole : ndarray, by path
    """

    def __init__(self, shapes: np.ndarray) -> None:
        self.parts, self.part_owner = shapely.get_parts(shapes.copy(), return_index=True)
        self.has_area = bool(shapely.get_dimensions(shapes[0]) == 2)
        paths, part = self.parts, np.arange(len(self.parts))
        if self.has_area:
            paths, part = shapely.get_rings(shapely.orient_polygons(paths), return_index=True)
        self.xy, self.path = shapely.get_coordinates(paths, return_index=True)
        self.owner, self.is_hole = self.part_owner[part], np.diff(part, prepend=-1) == 0

    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the two ends of each edge that has a length, and its path."""
        first = np.flatnonzero((np.diff(self.path) == 0) & np.diff(self.xy, axis=0).any(axis=1))
        return self.xy[first[:, None] + [0, 1]], self.path[first]

    def segments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each edge's start, end and detector."""
        ends, path = self.edges()
        return ends[:, 0], ends[:, 1], self.owner[path]

    @cached_property
    def _index(self) -> tuple[shapely.STRtree, np.ndarray]:
        """Short runs of segments, with their detectors. A whole track's box would say little."""
        sizes = np.bincount(self.path)
        path, step = expand_ranges(np.zeros(len(sizes)), (sizes - 2) // _CHUNK + 1)
        ends = np.cumsum(sizes)
        first = (ends - sizes)[path] + step * _CHUNK
        chunk, vertex = expand_ranges(first, np.minimum(first + _CHUNK + 1, ends[path]))
        return shapely.STRtree(shapely.linestrings(self.xy[vertex], indices=chunk)), self.owner[
            path
        ]

    def _inside(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a point and a detector whose area holds it."""
        if not self.has_area:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        part, point = shapely.STRtree(points).query(self.parts, "intersects")
        return point, self.part_owner[part]

    def distance(self, xy: np.ndarray) -> np.ndarray:
        """Give each point's distance from the nearest line or area."""
        points, distance = shapely.points(xy), np.zeros(len(xy))
        outside = np.setdiff1d(np.arange(len(xy)), self._inside(points)[0])
        found = self._index[0].query_nearest(points[outside], None, True, all_matches=False)
        distance[outside] = found[1]
        return distance

    def is_within(self, xy: np.ndarray, reach: float) -> np.ndarray:
        """Tell which points are within reach. Most are settled by a vertex, which is quicker."""
        some_vertices = KDTree(self.xy[:: 1 + len(self.xy) // 200_000])
        is_near = some_vertices.query(xy, distance_upper_bound=reach)[0] < reach
        is_near[~is_near] = self.distance(xy[~is_near]) <= reach
        return is_near

    def near(self, xy: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """List the pairs of a point and a detector within reach, with the detector's nearest spot.

        They are sorted by point, then by distance.
        """
        points, (tree, owner) = shapely.points(xy), self._index
        point, chunk = tree.query(points, "dwithin", reach)
        links = shapely.shortest_line(tree.geometries[chunk], points[point])
        held, holder = self._inside(points)
        point, detector = np.append(held, point), np.append(holder, owner[chunk])
        spot = np.concatenate([xy[held], shapely.get_coordinates(links)[::2]])
        order = np.lexsort((detector, np.hypot(*(spot - xy[point]).T), point))
        pair = point[order] * (self.part_owner[-1] + 1) + detector[order]
        order = order[np.sort(np.unique(pair, return_index=True)[1])]
        return point[order], detector[order], spot[order]

    def cut(self, side: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut the segments by a grid from the lower left corner, and measure in its squares."""
        start, end, owner = self.segments()
        corner = self.xy.min(axis=0)
        if (pieces := np.abs(end - start).sum() / side) > MAX_PIECES:
            raise DataError(
                f"A spacing of {side:g} cuts the search into {pieces:,.0f} pieces; the limit is "
                f"{MAX_PIECES:,}. Give a larger spacing, in the unit of the coordinates."
            )
        start, end, segment = cut_at_grid_lines((start - corner) / side, (end - corner) / side)
        return start, end, owner[segment]

    def cover(self, side: float) -> np.ndarray:
        """Give rectangles (xmin, xmax, ymin, ymax) that hold the ground, and little more."""
        start, end, _ = self.cut(side)
        low, high = self.xy.min(axis=0), self.xy.max(axis=0)
        squares = np.unique(np.floor((start + end)[:, ::-1] / 2) @ [1, 1j])
        row, column = squares.real, squares.imag
        # Between two squares on the outline, a row is either all inside or all outside.
        next_column = np.where(np.diff(row, append=-1) == 0, np.roll(column, -1), column + 1)
        beyond = shapely.points(low + side * np.column_stack([column + 1.5, row + 0.5]))
        right = column + 1
        inside = self._inside(beyond)[0]
        right[inside] = next_column[inside]
        bounds = np.repeat(low, 2) + side * np.column_stack([column, right, row, row + 1])
        return np.clip(bounds, np.repeat(low, 2), np.repeat(high, 2))
