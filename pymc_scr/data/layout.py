"""What point detectors and searches have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..errors import DataError, some
from ..io.gis.crs import table_crs
from ..io.tables.cells import Table
from ..io.tables.headers import find_column
from ..io.tables.table import load_table
from .base import Frozen, Summarised, span
from .by_occasion import with_columns
from .effort import per_occasion
from .units import check_not_degrees


class Layout(Frozen, Summarised, ABC):
    """The places where animals can be detected: points, windows, polygons or transects.

    Attributes
    ----------
    kind : str
    ids : ndarray of str, shape (J,)
    xy : ndarray, shape (J, 2)
        Locations, or the middles of what was searched.
    bounds : ndarray, shape (J, 4)
        xmin, xmax, ymin, ymax. Point detectors have no width.
    effort : ndarray, shape (J, K) or (J, 1)
        One column stands for every occasion.
    trials : ndarray of int, shape (J, K) or (J, 1), or None
    crs
        The coordinate reference system as it was given, or None.
    """

    is_area: ClassVar[bool]
    id_column: ClassVar[str]
    id_synonyms: ClassVar[tuple[str, ...]] = ()  # further headers that mean it
    _KINDS: ClassVar[tuple[str, ...]]
    coordinates: ClassVar[tuple[str, ...]]  # the columns that say where each row is
    # What each detection has besides its row of the layout. With any, it is a record of its own.
    find_columns: ClassVar[tuple[str, ...]]
    unplaced: ClassVar[tuple[str, str]]  # the problem and remedy of a point that `locate` misses

    kind: str
    ids: np.ndarray
    xy: np.ndarray
    bounds: np.ndarray
    effort: np.ndarray
    trials: np.ndarray | None
    crs: Any
    numbered: bool  # the table had no IDs, so its rows were numbered
    # In a subset of a survey: the number that each occasion had, as in columns such as bait3.
    kept_occasions: tuple[int, ...] | None = None
    _frame: pd.DataFrame

    def _read(
        self, source: Any, kind: str, effort: Any, columns: Mapping[str, str] | None, crs: Any
    ) -> Table:
        """Set everything but the geometry, and return the table with its problems so far."""
        word = self.id_column
        table = load_table(
            source,
            f"{word}s",
            required=self.coordinates,
            optional=[word, "session"],
            columns=columns,
        )
        self._take(table, kind, effort, table_crs(source, crs))
        return table

    def _take(self, table: Table, kind: str, effort: Any, crs: Any) -> None:
        """Set everything but the geometry, from a table with a row for each detector."""
        word, frame = self.id_column, table.frame
        if kind not in self._KINDS:
            table.problems.append(f"kind must be one of {self._KINDS}, not {kind!r}.")
        if not len(frame):
            table.problems.append(f"the table has no rows. Give at least one {word}.")
        if numbered := word not in frame:
            rank = frame.groupby("session").cumcount() if "session" in frame else frame.index
            frame[word] = (rank + 1).astype(str)
        repeated = frame.duplicated([c for c in (word, "session") if c in frame])
        remedy = "Give each its own name."
        if find_column(frame, "occasion"):
            remedy = "Keep a row for each, and give the rows by occasion to .with_covariates()."
        table.flag(repeated, f"{word} is repeated", remedy, frame[word])
        first = [word, *self.coordinates]
        self._set(
            kind=kind,
            ids=frame[word].to_numpy(dtype=object, copy=True),
            effort=per_occasion(1 if effort is None else effort, "effort", table, word),
            trials=None,
            crs=crs,
            numbered=numbered,
            _frame=frame.reindex(columns=[*first, *(c for c in frame if c not in first)]),
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the tidy rows: ID, coordinates and covariates."""
        return self._frame.copy()

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the table's further columns."""
        return self._frame.iloc[:, 1 + len(self.coordinates) :].copy()

    @property
    def n_occasions(self) -> int | None:
        """The number of occasions that effort or trials fix, or None if they fit any."""
        width = max(self.effort.shape[1], 1 if self.trials is None else self.trials.shape[1])
        return width if width > 1 else None

    def with_covariates(self, table: Any, *, columns: Mapping[str, str] | None = None) -> Self:
        """Return a copy with further covariates, which may change by occasion.

        Parameters
        ----------
        table : DataFrame, path or dict
            Columns `detector` (or `window`, and so on), optionally `occasion` (from 1) and
            `session`, and covariates. With `occasion`, a column `bait` becomes `bait_1`, `bait_2`
            and so on, which a formula reads as `bait`. Rows without effort may be left out.
        columns : dict, optional
            Our names to the table's own.

        Examples
        --------
        >>> import pymc_scr as scr
        >>> long = {"detector": [1, 1, 2, 2], "occasion": [1, 2, 1, 2], "bait": [0, 1, 1, 1]}
        >>> list(scr.Detectors([[0, 0], [100, 0]]).with_covariates(long).covariates)
        ['bait_1', 'bait_2']
        """
        return self._with(_frame=with_columns(self._frame, self.id_column, table, columns))

    def subset(self, indices: Any) -> Self:
        """Return the rows at some positions (counted from 0), or where a mask is true."""
        try:
            rows = np.atleast_1d(np.arange(len(self))[indices])
        except IndexError as error:
            raise DataError(f"subset takes positions from 0, or a mask: {error}.") from None
        if rows.ndim != 1 or len(rows) == 0 or len(np.unique(rows)) < len(rows):
            raise DataError(f"subset needs at least one {self.id_column}, and none twice.")
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return self._with(**arrays, _frame=self._frame.iloc[rows].reset_index(drop=True))

    def _session_rows(self) -> list[np.ndarray]:
        if "session" not in self._frame:
            return [np.arange(len(self))]
        return list(self._frame.groupby("session").indices.values())

    def by_session(self) -> dict[str, Self]:
        """Split a table that has a `session` column. Without one, the result is empty."""
        if "session" not in self._frame:
            return {}
        parts = {k: self.subset(v) for k, v in self._frame.groupby("session").indices.items()}
        for part in parts.values():
            part._set(_frame=part._frame.drop(columns="session"))
        return parts

    def equals(self, other: "Layout") -> bool:
        """Tell whether another layout has the same kind, rows, effort and trials."""
        return self is other or (
            (self.kind, self.crs, self.kept_occasions)
            == (other.kind, other.crs, other.kept_occasions)
            and np.array_equal(self.bounds, other.bounds)
            and np.array_equal(self.effort, other.effort)
            and np.array_equal(np.asarray(self.trials), np.asarray(other.trials))
            and self._frame.equals(other._frame)
        )

    @property
    def place_columns(self) -> tuple[str, ...]:
        """The columns that say where a detection was made."""
        return self.find_columns or (self.id_column,)

    @property
    def noun(self) -> str:
        """What a message calls one row."""
        return self.id_column

    @property
    def ground(self) -> tuple[np.ndarray, ...]:
        """What tells apart two layouts that have the same bounds."""
        return ()

    def cover(self, side: float) -> np.ndarray:
        """Return rectangles like `bounds` that hold the ground, and reach about `side` past it."""
        return self.bounds

    def is_within(self, xy: np.ndarray, reach: float) -> np.ndarray:
        """Tell which points are within reach of the ground."""
        return self.distance(xy) <= reach

    def check_not_degrees(self, unit: str) -> None:
        """Raise a `DataError` if coordinates given in metres look like longitude and latitude."""
        check_not_degrees(self.xy if len(self) > 1 else self.bounds.reshape(2, 2).T, unit)

    @abstractmethod
    def locate(self, xy: Any) -> np.ndarray:
        """Return the position of the row that each of (m, 2) points belongs to, or -1."""

    @abstractmethod
    def holds(self, rows: np.ndarray, xy: np.ndarray) -> np.ndarray:
        """Tell whether each point could be that of a detection that names a row."""

    @abstractmethod
    def distance(self, xy: np.ndarray) -> np.ndarray:
        """Return each point's distance from the nearest ground that was searched."""

    @abstractmethod
    def vertices(self, row: int) -> np.ndarray:
        """Return the (v, 2) points that trace one row."""

    @abstractmethod
    def name_places(self, rows: np.ndarray, xy: np.ndarray) -> str:
        """Say, for a message, where some detections were made."""

    @abstractmethod
    def plot(self, ax: Any = None) -> Any:
        """Draw the layout on a map, and return the Matplotlib Axes."""

    def _summary(self) -> dict[str, object]:
        idle = int((self.effort.sum(axis=1) == 0).sum())
        return {
            f"{self.noun}s": f"{len(self):,}" + (f" ({idle:,} never in use)" if idle else ""),
            "kind": self.kind,
            "x": span(self.bounds[:, :2]),
            "y": span(self.bounds[:, 2:]),
            "occasions": self.n_occasions,
            "effort": None if (self.effort == 1).all() else span(self.effort),
            "trials": None if self.trials is None else span(self.trials),
            "covariates": some(self.covariates, 12),
            "crs": self.crs,
        }


def as_points(xy: Any) -> np.ndarray:
    """Return the argument of `locate` as (m, 2) floats."""
    points = np.atleast_2d(np.asarray(xy, dtype=float))
    if points.size and (points.ndim != 2 or points.shape[1] != 2):
        raise DataError(f"locate needs rows of x and y, not the shape {points.shape}.")
    return points.reshape(-1, 2)
