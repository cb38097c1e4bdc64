"""Rectangles that were searched for animals or their signs."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from ..errors import SCRWarning, some
from .base import map_axes
from .detectors import Detectors
from .layout import Layout, as_points
from .validation.strays import point_text, warn_of_layout

# Edges that should touch may miss or cross by this share of a side, from rounding in a file.
_EDGE = 1e-4


class Windows(Layout):
    """Searched rectangles that do not overlap, in the order of their table.

    Parameters
    ----------
    table : DataFrame, path, dict or (J, 4) array
        Columns `window`, `xmin`, `xmax`, `ymin` and `ymax`, in metres or kilometres. Without
        `window`, rows are numbered from 1. With `session`, each row serves that session only.
        Further columns are covariates.
    kind : {"count", "exclusive"}
        An animal may be found any number of times an occasion, or at most once.
    effort, columns, crs
        As for `Detectors`.

    Examples
    --------
    >>> windows = Windows({"xmin": [0, 10], "xmax": [10, 20], "ymin": [0, 0], "ymax": [10, 10]})
    >>> windows.locate([[3, 3], [10, 3], [25, 3]]).tolist()
    [0, 1, -1]
    """

    is_area = True
    id_column = "window"
    _KINDS = ("count", "exclusive")
    coordinates = ("xmin", "xmax", "ymin", "ymax")
    find_columns = ("x", "y")
    unplaced = (
        "a find is outside every window",
        "Correct x and y, or add the window that was searched.",
    )

    def __init__(
        self,
        table: Any,
        kind: str = "count",
        *,
        effort: Any = None,
        columns: Mapping[str, str] | None = None,
        crs: Any = None,
    ) -> None:
        rows = self._read(table, kind, effort, columns, crs)
        bounds = np.array(self._frame[list(self.coordinates)], dtype=float, order="C")
        sides = bounds[:, 1::2] - bounds[:, ::2]
        remedy = "Make xmin less than xmax, and ymin less than ymax."
        rows.flag((sides <= 0).any(axis=1), "a window has no area", remedy, self.ids)
        pairs = []
        for own in self._session_rows():
            own = own[(sides[own] > 0).all(axis=1)]
            pairs += [" and ".join(self.ids[own[[*p]]]) for p in _overlaps(bounds[own])]
        if pairs:
            rows.problems.append(
                f"windows overlap, among them {some(pairs)}. Cut them so that no ground is in "
                "two windows, and give ground searched twice more effort."
            )
        rows.check()
        self._set(bounds=bounds, xy=bounds[:, ::2] + sides / 2)
        warn_of_layout(self, rows)

    @property
    def area(self) -> np.ndarray:
        """Each window's area, in the coordinates' unit squared."""
        return np.prod(self.bounds[:, 1::2] - self.bounds[:, ::2], axis=1)

    def locate(self, xy: Any) -> np.ndarray:
        """Return the position of the window that holds each point, or -1 if none does.

        A point on a shared edge belongs to the window east or north of it. Outer edges count as
        inside, and so does anything within 0.01% of a window's side, which allows for rounding.

        Parameters
        ----------
        xy : array, shape (m, 2)
        """
        xy, bounds = as_points(xy), self.bounds
        point, box = _tree(_grown(bounds)).query(shapely.points(xy))
        # Among a point's candidates the last is kept: one that strictly holds it, else the
        # one furthest east, then north.
        order = np.lexsort((bounds[box, 2], bounds[box, 0], _inside(bounds[box], xy[point]), point))
        last = order[np.diff(point[order], append=-1) != 0]
        found = np.full(len(xy), -1, dtype=np.int64)
        found[point[last]] = box[last]
        return found

    def holds(self, rows: np.ndarray, xy: np.ndarray) -> np.ndarray:
        return _inside(_grown(self.bounds[rows]), xy)

    def distance(self, xy: np.ndarray) -> np.ndarray:
        points = shapely.points(xy)
        return _tree(self.bounds).query_nearest(points, return_distance=True, all_matches=False)[1]

    def vertices(self, row: int) -> np.ndarray:
        return self.bounds[row][[[0, 2], [0, 3], [1, 3], [1, 2], [0, 2]]]

    def name_places(self, rows: np.ndarray, xy: np.ndarray) -> str:
        return " and ".join(map(point_text, xy))

    def to_detectors(self, kind: str = "count") -> Detectors:
        """Return a detector at each window's centre, with its ID and covariates.

        Where windows differ in size, effort is multiplied by area over the mean area.
        """
        table = self.covariates.drop(columns=["detector", "x", "y"], errors="ignore")
        table = table.assign(detector=self.ids, x=self.xy[:, 0], y=self.xy[:, 1])
        share = self.area / self.area.mean()
        equal = np.allclose(share, 1, rtol=4 * _EDGE)
        effort = self.effort if equal else self.effort * share[:, None]
        with warnings.catch_warnings(action="ignore", category=SCRWarning):  # given already
            return Detectors(table, kind, effort=effort, crs=self.crs)

    def plot(self, ax: Any = None) -> Any:
        """Draw the windows on a map, and return the Matplotlib Axes."""
        from matplotlib.collections import PolyCollection

        ax = map_axes(ax)
        corners = self.bounds[:, [[0, 2], [1, 2], [1, 3], [0, 3]]]
        ax.add_collection(
            PolyCollection(list(corners), facecolors="none", edgecolors="0.4", linewidths=0.5)
        )
        ax.autoscale_view()
        return ax


def as_windows(polygons: list[np.ndarray]) -> np.ndarray | None:
    """Return the bounds of polygons, given their corners, if they could all be windows."""
    bounds = []
    for corners in polygons:
        low, high = corners.min(axis=0), corners.max(axis=0)
        x, y = (corners - low).T
        area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        if not np.isclose(area, np.prod(high - low), rtol=4 * _EDGE, atol=0):
            return None
        bounds.append([low[0], high[0], low[1], high[1]])
    return None if _overlaps(np.array(bounds)) else np.array(bounds)


def _grown(bounds: np.ndarray, sign: int = 1) -> np.ndarray:
    """Move every edge outwards by the tolerance, or inwards with `sign` -1."""
    sides = np.repeat(bounds[:, 1::2] - bounds[:, ::2], 2, axis=1)
    return bounds + sign * _EDGE * sides * [-1, 1, -1, 1]


def _inside(bounds: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """Tell for each row whether its point is in [xmin, xmax) × [ymin, ymax)."""
    return np.asarray(((bounds[:, ::2] <= xy) & (xy < bounds[:, 1::2])).all(axis=1))


def _tree(bounds: np.ndarray) -> shapely.STRtree:
    return shapely.STRtree(shapely.box(*bounds[:, [0, 2, 1, 3]].T))


def _overlaps(bounds: np.ndarray, most: int = 8) -> list[tuple[int, int]]:
    """Return up to `most` pairs of rectangles that overlap."""
    tree = _tree(_grown(bounds, -1))
    pairs: list[tuple[int, int]] = []
    # In small batches, since a table of identical rectangles has J² pairs.
    for start in range(0, len(bounds), 64):
        first, second = tree.query(tree.geometries[start : start + 64])
        first = first + start
        pairs += [(first[i], second[i]) for i in np.flatnonzero(first < second)[:most]]
        if len(pairs) >= most:
            break
    return pairs[:most]
