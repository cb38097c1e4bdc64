"""Rectangles that were searched for animals or their signs."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import DataError, SCRWarning, some
from . import rectangles
from .base import map_axes
from .detectors import Detectors
from .layout import Layout
from .validation.strays import warn_of_layout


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
    _COORDINATES = ("xmin", "xmax", "ymin", "ymax")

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
        bounds = np.array(self._frame[list(self._COORDINATES)], dtype=float, order="C")
        sides = bounds[:, 1::2] - bounds[:, ::2]
        remedy = "Make xmin less than xmax, and ymin less than ymax."
        rows.flag((sides <= 0).any(axis=1), "a window has no area", remedy, self.ids)
        pairs = []
        for own in self._session_rows():
            own = own[(sides[own] > 0).all(axis=1)]
            pairs += [" and ".join(self.ids[own[[*p]]]) for p in rectangles.overlaps(bounds[own])]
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
        points = np.atleast_2d(np.asarray(xy, dtype=float))
        if points.size and (points.ndim != 2 or points.shape[1] != 2):
            raise DataError(f"locate needs rows of x and y, not the shape {points.shape}.")
        return rectangles.locate(self.bounds, points.reshape(-1, 2))

    def to_detectors(self, kind: str = "count") -> Detectors:
        """Return a detector at each window's centre, with its ID and covariates.

        Where windows differ in size, effort is multiplied by area over the mean area.
        """
        table = self.covariates.drop(columns=["detector", "x", "y"], errors="ignore")
        table = table.assign(detector=self.ids, x=self.xy[:, 0], y=self.xy[:, 1])
        share = self.area / self.area.mean()
        equal = np.allclose(share, 1, rtol=4 * rectangles.EDGE_TOLERANCE)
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
