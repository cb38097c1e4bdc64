"""Detectors at points: cameras, hair snags and traps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .base import map_axes
from .effort import per_occasion
from .layout import Layout, as_points
from .validation.strays import warn_of_layout


class Detectors(Layout):
    """Detectors at points, in the order of their table.

    Parameters
    ----------
    table : DataFrame, path, dict or (J, 2) array
        Columns `detector`, `x` and `y`, in metres or kilometres. Without `detector`, rows are
        numbered from 1. With `session`, each row serves that session only. Further columns are
        covariates.
    kind : {"proximity", "count", "multi"}
        An animal is recorded at most once per detector and occasion, any number of times, or
        at most once per occasion over all traps.
    effort : number, column name or names, array, table or path, optional
        A multiplier of the hazard, by detector or by detector and occasion; 0 means not in use.
        A table is matched by its `detector` column, and has either a column for each occasion
        or the columns `occasion` and `effort`. The default is 1.
    trials : the same forms as `effort`, optional
        Makes counts at proximity detectors binomial, out of this many trials an occasion.
    columns : dict, optional
        Our names to the table's own, such as ``{"detector": "Cam"}``.
    crs : optional
        The projection of the coordinates, such as ``"EPSG:32633"``. It labels maps, and must
        measure ground metres; nothing is projected. A table from `project` brings its own.

    Examples
    --------
    >>> table = {"trap": ["A", "B"], "x": [0, 100], "y": [0, 0], "nights": [7, 3]}
    >>> Detectors(table, kind="count", effort="nights")
    Detectors
      detectors   2
      kind        count
      x           0 to 100
      y           0
      effort      3 to 7
      covariates  nights
    """

    is_area = False
    id_column = "detector"
    _KINDS = ("proximity", "count", "multi")
    coordinates = ("x", "y")
    find_columns = ()
    unplaced = (
        "x and y are not those of exactly one detector",
        "Correct them, or name the detector in a column 'detector'.",
    )

    def __init__(
        self,
        table: Any,
        kind: str = "proximity",
        *,
        effort: Any = None,
        trials: Any = None,
        columns: Mapping[str, str] | None = None,
        crs: Any = None,
    ) -> None:
        rows = self._read(table, kind, effort, columns, crs)
        if trials is not None:
            if kind != "proximity":
                rows.problems.append(f"trials= is for proximity detectors, not {kind!r} ones.")
            trials = per_occasion(trials, "trials", rows, "detector")
            if len({1, trials.shape[1], self.effort.shape[1]}) > 2:
                rows.problems.append(
                    f"effort has {self.effort.shape[1]} occasions and trials has "
                    f"{trials.shape[1]}. Give both the same number."
                )
        rows.check()
        xy = np.array(self._frame[["x", "y"]], dtype=float, order="C")
        trials = None if trials is None else trials.astype(np.int64)
        self._set(xy=xy, bounds=np.repeat(xy, 2, axis=1), trials=trials)
        warn_of_layout(self, rows)

    def locate(self, xy: Any) -> np.ndarray:
        """Return the position of the detector at each of (m, 2) points, or -1 if none is.

        To allow for rounding, it need only be 50 times nearer than the next.
        """
        distance, index = KDTree(self.xy).query(as_points(xy), k=2)
        limit = distance[:, 1] / 50 if len(self) > 1 else 1e-3
        return np.where(distance[:, 0] < limit, index[:, 0], -1)

    def holds(self, rows: np.ndarray, xy: np.ndarray) -> np.ndarray:
        return np.ones(len(rows), dtype=bool)  # beside a detector's name, x and y are not read

    def distance(self, xy: np.ndarray) -> np.ndarray:
        return KDTree(self.xy).query(xy)[0]

    def vertices(self, row: int) -> np.ndarray:
        return self.xy[[row]]

    def name_places(self, rows: np.ndarray, xy: np.ndarray) -> str:
        return f"detectors {' and '.join(self.ids[rows])}"

    def plot(self, ax: Any = None) -> Any:
        """Draw the detectors on a map, and return the Matplotlib Axes."""
        ax = map_axes(ax)
        size = float(np.clip(4000 / len(self), 0.5, 25))
        ax.scatter(*self.xy.T, s=size, marker="+", linewidths=0.7, color="0.4")
        return ax
