"""What polygons and transects have in common."""

import warnings
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import shapely

from ...errors import DataError, SCRWarning, not_positive, raise_problems, some
from ...io.tables.cells import Table
from ..base import map_axes
from ..detectors import Detectors
from ..layout import Layout, as_points
from ..units import check_not_degrees, km_per_unit
from ..validation.strays import point_text, warn_of_layout
from .outline import Outline
from .reading import Parts, VertexRuns, add_covariates, on_own_occasions, read_source

_OWN_COLUMNS = ("x", "y", "part", "hole", "order")


class Shapes(Layout):
    """Lines or areas that were searched: the base of `Transects` and `Polygons`.

    Attributes
    ----------
    shapes : ndarray of shapely objects, shape (J,)
        Each detector's lines or polygons. They may overlap, and then each counts.
    """

    id_column = "detector"
    _KINDS = ("count", "exclusive")
    coordinates = ()
    find_columns = ("x", "y")
    dimensions: ClassVar[int]
    _other_shapes: ClassVar[str]  # the remedy for geometry of another dimension
    snap_metres: ClassVar[float]  # how far a find is moved onto its shape, by default

    shapes: np.ndarray

    def __init__(
        self,
        source: Any,
        kind: str = "count",
        *,
        effort: Any = None,
        covariates: Any = None,
        columns: Mapping[str, str] | None = None,
        layer: str | None = None,
        crs: Any = None,
        unit: str | None = None,
    ) -> None:
        km_per_unit("m" if unit is None else unit)
        name, synonyms = f"{self.noun}s", self.id_synonyms
        rows, given, crs = read_source(source, name, synonyms, columns, layer, crs, unit)
        if covariates is not None:
            add_covariates(rows, covariates, synonyms)
        rows.frame = rows.frame.rename(columns={c: f"{c}_original" for c in _OWN_COLUMNS})
        occasion = rows.frame.pop("occasion") if "occasion" in rows.frame else None
        self._take(rows, kind, effort, crs)
        if occasion is not None:
            self._set(effort=on_own_occasions(rows, occasion, self.effort))
        parts = self._from_paths(given, rows) if isinstance(given, VertexRuns) else given
        other = shapely.get_dimensions(parts.shapes) != self.dimensions
        self._flag(rows, parts.owner[other], f"the geometry is no {self.noun}", self._other_shapes)
        rows.check()
        parts = self._checked(parts, rows)
        order = np.argsort(parts.owner, kind="stable")
        gather = shapely.multipolygons if self.is_area else shapely.multilinestrings
        shapes = gather(parts.shapes[order], indices=parts.owner[order])
        self._set(
            shapes=shapes, bounds=np.ascontiguousarray(shapely.bounds(shapes)[:, [0, 2, 1, 3]])
        )
        self._set(xy=self._middles())
        warn_of_layout(self, rows)

    @abstractmethod
    def _from_paths(self, paths: VertexRuns, rows: Table) -> Parts:
        """Join a table's vertices up."""

    @abstractmethod
    def _checked(self, parts: Parts, rows: Table) -> Parts:
        """Return sound parts, at least one for each detector; or raise the table's problems."""

    @abstractmethod
    def _middles(self) -> np.ndarray:
        """Return a point on each detector's ground."""

    @abstractmethod
    def _in_squares(self, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Cut the ground by a grid: each piece's detector, square, centroid and length or area."""

    @abstractmethod
    def pieces(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Cut the ground into pieces of few edges. Give each edge's ends, piece and detector."""

    @property
    @abstractmethod
    def sizes(self) -> np.ndarray:
        """Each detector's length or area."""

    @property
    def noun(self) -> str:
        return "polygon" if self.is_area else "transect"

    def _flag(self, rows: Table, detectors: np.ndarray, problem: str, remedy: str) -> None:
        rows.flag(np.bincount(detectors, minlength=len(self)) > 0, problem, remedy, self.ids)

    def _names(self, detectors: np.ndarray) -> str:
        return f"{self.noun} {some(self.ids[np.unique(detectors)])}"

    @cached_property
    def outline(self) -> Outline:
        """The vertices of all the shapes."""
        return Outline(self.shapes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "outline"}

    @property
    def ground(self) -> tuple[np.ndarray, ...]:
        return self.outline.xy, self.outline.path, self.outline.owner

    @property
    def table(self) -> pd.DataFrame:
        """The vertices as tidy rows, with their detectors' covariates."""
        outline = self.outline
        owner = outline.owner[outline.path]
        part = outline.path - np.searchsorted(outline.owner, owner) + 1
        own = {"x": outline.xy[:, 0], "y": outline.xy[:, 1], "part": part}
        own |= {"hole": outline.is_hole[outline.path]} if self.is_area else {}
        rows = self._frame.iloc[owner].reset_index(drop=True)
        return pd.concat([rows.iloc[:, :1], pd.DataFrame(own), rows.iloc[:, 1:]], axis=1)

    def equals(self, other: Layout) -> bool:
        return self is other or (
            isinstance(other, type(self))
            and super().equals(other)
            and bool(shapely.equals_exact(self.shapes, other.shapes).all())
        )

    def locate(self, xy: Any, within: float = 1e-6) -> np.ndarray:
        """Return the position of the nearest detector to each point, or -1 if it is off them all.

        Parameters
        ----------
        xy : array, shape (m, 2)
        within : float
            How far off a point may be, in the coordinates' unit.
        """
        xy = as_points(xy)
        point, detector, _ = self.outline.near(xy, within)
        first, found = np.diff(point, prepend=-1) > 0, np.full(len(xy), -1, dtype=np.int64)
        found[point[first]] = detector[first]
        return found

    def holds(self, rows: np.ndarray, xy: np.ndarray) -> np.ndarray:
        return shapely.dwithin(self.shapes[rows], shapely.points(xy), 1e-6)

    def distance(self, xy: np.ndarray) -> np.ndarray:
        return self.outline.distance(xy)

    def cover(self, side: float) -> np.ndarray:
        return self.outline.cover(side)

    def is_within(self, xy: np.ndarray, reach: float) -> np.ndarray:
        return self.outline.is_within(xy, reach)

    def vertices(self, row: int) -> np.ndarray:
        outline = Outline(self.shapes[[row]])
        if len(outline.owner) > 1:
            raise DataError(
                f"{self.noun} {self.ids[row]} has holes or several parts, which one run of "
                "vertices cannot trace. Save its .table instead."
            )
        return outline.xy

    def name_places(self, rows: np.ndarray, xy: np.ndarray) -> str:
        return " and ".join(map(point_text, xy))

    def check_not_degrees(self, unit: str) -> None:
        # Vertices may be close together in metres too, but then the whole is not small.
        widths = np.hypot(*(self.bounds[:, 1::2] - self.bounds[:, ::2]).T)
        xy, (start, end, _) = self.outline.xy, self.outline.segments()
        step = 10 * np.median(np.hypot(*(end - start).T))
        gap = min(np.median(widths), step if np.ptp(xy, axis=0).max() < 20 else np.inf)
        check_not_degrees(xy, unit, f"{self.noun}s", float(gap))

    def to_detectors(self, kind: str = "count", spacing: float | None = None) -> Detectors:
        """Return point detectors whose effort is the length or area searched, times `effort`.

        Each stands at the centroid of its ground, and keeps its covariates. So `lambda0` keeps
        its meaning, per unit of length or area.

        Parameters
        ----------
        kind : {"count", "multi", "proximity"}
        spacing : float, optional
            Cut each shape by a grid of squares this wide, in the coordinates' unit: σ/2 or less
            keeps the bias in σ near 1%. The pieces of A are named A-1, A-2 and so on. By default
            each shape gives one detector.
        """
        return self.as_points(kind, spacing)[0]

    def as_points(self, kind: str, spacing: float | None) -> tuple[Detectors, np.ndarray]:
        """Return `to_detectors`, and the position of the shape that each came from."""
        raise_problems(not_positive(spacing=spacing), "to_detectors")
        owner, sizes, names = np.arange(len(self)), self.sizes, self.ids
        xy = shapely.get_coordinates(shapely.centroid(self.shapes))
        if spacing is not None:
            owner, square, xy, sizes = self._in_squares(spacing)
            kept = sizes > 1e-12 * self.sizes[owner]
            keys = pd.DataFrame({"owner": owner, "row": square[:, 1], "column": square[:, 0]})
            sums = pd.DataFrame(np.c_[sizes, xy * sizes[:, None]]).join(keys)[kept]
            sums = sums.groupby(list(keys)).sum()
            owner, sizes = sums.index.get_level_values(0).to_numpy(), sums[0].to_numpy()
            xy = sums[[1, 2]].to_numpy() / sizes[:, None]
            rank = np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
            names = self.ids[owner] + "-" + rank.astype(str).astype(object)
        table = self.covariates.iloc[owner].assign(detector=names, x=xy[:, 0], y=xy[:, 1])
        effort, own = self.effort[owner] * sizes[:, None], {c: c for c in ("detector", "x", "y")}
        with warnings.catch_warnings(action="ignore", category=SCRWarning):  # given already
            return Detectors(table, kind, effort=effort, columns=own, crs=self.crs), owner

    def plot(self, ax: Any = None) -> Any:
        """Draw the search on a map, and return the Matplotlib Axes."""
        from matplotlib.collections import LineCollection

        ax, outline = map_axes(ax), self.outline
        paths = np.split(outline.xy, np.flatnonzero(np.diff(outline.path)) + 1)
        ax.add_collection(LineCollection(paths, colors="0.4", linewidths=0.7))
        ax.autoscale_view()
        return ax

    def _summary(self) -> dict[str, object]:
        first, *rest = super()._summary().items()
        size = {"area" if self.is_area else "length": f"{self.sizes.sum():,.7g}"}
        return dict([first, *size.items(), *rest])
