"""The habitat: square cells in which activity centres may lie."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from ..errors import DataError
from ..io.gis import read_area, read_regions
from ..io.projection import Frame, table_crs
from ..io.tables import load_table
from . import siting
from .buffering import buffer_cells, default_spacing
from .coverage import coverage
from .display import Summarised, names, span
from .frozen import Frozen, read_only
from .grid import Grid, check_size, fit_grid, positive_length
from .habitat_covariates import cell_values
from .habitat_plot import plot_habitat
from .units import km_per_unit


class Habitat(Frozen, Summarised):
    """Square cells on a regular grid, with any outline and any holes.

    Parameters
    ----------
    table : DataFrame, path or array
        One row per cell, with its centre in ``x`` and ``y``, in the detectors' unit. An optional
        ``usable`` column is the share of the cell that is habitat, from 0 to 1. Further columns
        are covariates. Centres may miss the grid by 5% of a cell, for rounding. The limit is
        10,000,000 cells, within a bounding rectangle of 100,000,000.
    spacing : float, optional
        The side of a cell. By default, the distance between neighbouring centres.
    closed : bool
        True states that the whole edge is real non-habitat, such as an island's shore, so that
        no fit warns of a narrow buffer.
    columns : dict, optional
        Our name to the table's own, such as ``{"x": "E"}``.
    crs : str, optional
        The projection, such as ``"EPSG:32633"``. GIS files are brought into it.
    unit : {"m", "km"}, optional
        Needed only to match coordinates in kilometres to GIS files in metres.

    Attributes
    ----------
    xy : ndarray
        (C, 2) centres, snapped to the grid, in the table's order.
    row, column : ndarray
        (C,) places in the bounding grid. Row 0 is the southernmost.
    usable : ndarray
        (C,) share of each cell that is habitat.
    buffer : float or None
        The distance given to `around`.

    Examples
    --------
    >>> habitat = Habitat({"x": [50, 150, 50], "y": [50, 50, 150], "usable": [1, 1, 0.5]})
    >>> habitat.spacing, habitat.shape, habitat.area
    (100.0, (2, 2), 25000.0)
    """

    grid: Grid
    row: np.ndarray
    column: np.ndarray
    usable: np.ndarray
    closed: bool
    buffer: float | None
    crs: Any
    unit: str | None
    _covariates: pd.DataFrame
    _land: shapely.Geometry | None

    def __init__(
        self,
        table: Any,
        *,
        spacing: float | None = None,
        closed: bool = False,
        columns: Mapping[str, str] | None = None,
        crs: Any = None,
        unit: str | None = None,
    ) -> None:
        if spacing is not None:
            spacing = positive_length(spacing, "spacing")
        if unit is not None:
            km_per_unit(unit)
        if isinstance(table, pd.DataFrame | np.ndarray):
            check_size(cells=len(table))
        rows = load_table(
            table,
            "habitat",
            required=["x", "y"],
            optional=["usable"],
            numeric=["usable"],
            columns=columns,
        )
        frame = rows.frame
        check_size(cells=len(frame))
        usable = frame["usable"].to_numpy(float) if "usable" in frame else np.ones(len(frame))
        rows.flag((usable < 0) | (usable > 1), "usable is not from 0 to 1", "Give a share.", usable)
        if not usable.any():
            rows.problems.append(
                "it has no usable cells. List the centres of the cells of habitat."
            )
        rows.check()
        grid, row, column = fit_grid(np.column_stack([frame["x"], frame["y"]]), spacing, rows)
        self._set(
            grid=grid,
            row=row,
            column=column,
            usable=usable,
            closed=bool(closed),
            buffer=None,
            crs=table_crs(table, crs),
            unit=unit,
            _covariates=frame.drop(columns=["x", "y", "usable"], errors="ignore"),
            _land=None,
        )

    @classmethod
    def around(
        cls,
        detectors: Any,
        buffer: float,
        spacing: float | None = None,
        within: Any = None,
        *,
        layer: str | None = None,
    ) -> Self:
        """Make the cells whose centres are within a distance of any detector.

        Parameters
        ----------
        detectors : Survey, Detectors or Windows
            Every session's detectors count. Windows are measured from their sides.
        buffer : float
            The distance, in the coordinates' unit: about 4σ for a half-normal.
        spacing : float, optional
            The side of a cell. The default is a round number from a 25th to a 10th of `buffer`.
            At a given spacing, a wider buffer keeps the same cells and adds more.
        within : polygon or path, optional
            Habitat lies only inside these polygons: see `clip`.
        layer : str, optional
            The layer of a GeoPackage that has several.

        Examples
        --------
        >>> import pymc_scr as scr
        >>> trap = scr.Detectors({"x": [0], "y": [0]}, kind="count")
        >>> len(Habitat.around(trap, buffer=100, spacing=50))
        12
        """
        sites = siting.Sites.of(detectors)
        buffer = positive_length(buffer, "buffer")
        spacing = (
            default_spacing(buffer) if spacing is None else positive_length(spacing, "spacing")
        )
        grid, row, column = buffer_cells(sites.bounds, buffer, spacing)
        if not len(row):
            raise DataError(
                f"habitat: no cell of spacing {spacing:g} has its centre within the buffer of "
                f"{buffer:g}. Use a spacing well under the buffer."
            )
        habitat = cls.__new__(cls)
        habitat._set(
            **_cropped(grid, row, column),
            usable=np.ones(len(row)),
            closed=False,
            buffer=buffer,
            crs=sites.frame.crs,
            unit=sites.frame.unit,
            _covariates=pd.DataFrame(index=pd.RangeIndex(len(row))),
            _land=None,
        )
        return habitat if within is None else habitat.clip(within, layer=layer)

    @classmethod
    def by_session(
        cls,
        survey: Any,
        buffer: float,
        spacing: float | None = None,
        within: Any = None,
        *,
        layer: str | None = None,
    ) -> dict[str, Self]:
        """Make one habitat for each session, around that session's own detectors."""
        return {
            s.name: cls.around(
                type(survey).from_sessions([s], survey.unit), buffer, spacing, within, layer=layer
            )
            for s in survey.sessions
        }

    def clip(self, polygons: Any, *, layer: str | None = None) -> Self:
        """Keep the habitat inside polygons. Cells on their outline get an exact usable share.

        Parameters
        ----------
        polygons : polygon, list, GeoJSON or path
            Shapely geometries in the habitat's coordinates, or a shapefile, GeoPackage or GeoJSON
            file. A file is brought into the habitat's `crs` when both state one.
        layer : str, optional
            The layer of a GeoPackage that has several.

        Examples
        --------
        >>> Habitat({"x": [5, 15, 25], "y": [5, 5, 5]}).clip(shapely.box(0, 0, 14, 10)).usable
        array([1. , 0.4])
        """
        land = read_area(polygons, self._frame, layer=layer)
        usable = self.usable * self._share_inside(land)
        keep = self._cover(self._on_land(land)) > 0
        if not usable.any():
            raise self._no_overlap(land)
        return self._replace(
            **_cropped(self.grid, self.row[keep], self.column[keep]),
            usable=usable[keep],
            _covariates=self._covariates[keep].reset_index(drop=True),
            _land=self._on_land(land),
        )

    def with_covariates(self, *, resample: str = "centre", **sources: Any) -> Self:
        """Give a habitat with further covariates, each named by its keyword.

        Parameters
        ----------
        resample : {"centre", "mean"}
            A cell takes the pixel under its centre (if that is empty, the nearest within the
            cell), which suits classes; or the mean over the cell, which suits a fine raster.
        **sources
            A GeoTIFF's path, or ``(path, band)``; a DataArray over ``y`` and ``x``; an array with
            one value a cell; or an array of the grid's `shape`, southernmost row first. A raster
            may be in another projection, if the habitat has a `crs`.

        Examples
        --------
        >>> habitat = Habitat({"x": [5, 15], "y": [5, 5]})
        >>> habitat.with_covariates(north=habitat.xy[:, 1], cover=["wood", "bog"]).covariates
           north cover
        0    5.0  wood
        1    5.0   bog
        """
        covariates = self.covariates
        for name, source in sources.items():
            covariates[name] = cell_values(self, name, source, resample)
        return self._replace(_covariates=covariates)

    def overlap(
        self, regions: Any, *, name: str | None = None, layer: str | None = None
    ) -> tuple[list[str], sparse.csr_array]:
        """Give the share of each cell's usable area that lies inside each region.

        Parameters
        ----------
        regions : polygon, list, dict, GeoJSON or path
            As for `clip`, one region per feature. A dict's keys name them.
        name : str, optional
            The attribute that names the features. Those that share a name are one region. The
            default is an attribute called "name", or else numbers from 1.
        layer : str, optional
            The layer of a GeoPackage that has several.

        Returns
        -------
        names : list of str
        shares : scipy.sparse.csr_array
            Regions × cells. A region outside the habitat has an empty row; if all are, that is
            an error.

        Examples
        --------
        >>> habitat = Habitat({"x": [5, 15], "y": [5, 5]})
        >>> names, shares = habitat.overlap({"west": shapely.box(0, 0, 15, 10)})
        >>> names, shares.toarray()
        (['west'], array([[1. , 0.5]]))
        """
        shapes = read_regions(regions, self._frame, name=name, layer=layer)
        rows = [sparse.csr_array(self._share_inside(shape)[None]) for shape in shapes.values()]
        shares = sparse.vstack(rows, format="csr")
        if not shares.nnz:
            raise self._no_overlap(shapely.GeometryCollection(list(shapes.values())))
        return list(shapes), shares

    def __len__(self) -> int:
        return len(self.row)

    @property
    def spacing(self) -> float:
        """The side of a cell."""
        return self.grid.spacing

    @property
    def origin(self) -> tuple[float, float]:
        """The lower left corner of the bounding grid."""
        return self.grid.origin

    @property
    def shape(self) -> tuple[int, int]:
        """The bounding grid's (ny, nx)."""
        return self.grid.shape

    @property
    def x(self) -> np.ndarray:
        """The centres of the bounding grid's columns, increasing."""
        return self.origin[0] + (np.arange(self.shape[1]) + 0.5) * self.spacing

    @property
    def y(self) -> np.ndarray:
        """The centres of the bounding grid's rows, increasing."""
        return self.origin[1] + (np.arange(self.shape[0]) + 0.5) * self.spacing

    @property
    def area(self) -> float:
        """The usable area, in the square of the coordinates' unit."""
        return float(self.usable.sum()) * self.spacing**2

    @property
    def land(self) -> shapely.Geometry | None:
        """The polygons that it was clipped to, or None."""
        return self._land

    @cached_property
    def xy(self) -> np.ndarray:
        """The (C, 2) centres."""
        return read_only(self.grid.centres(self.row, self.column))

    @cached_property
    def edge(self) -> np.ndarray:
        """(C,) True for the cells that lack a neighbour on one of their four sides."""
        return read_only(siting.edge_cells(self.grid, self.row, self.column))

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the further columns, one row per cell."""
        return self._covariates.copy()

    @property
    def table(self) -> pd.DataFrame:
        """The tidy rows: x, y, ``usable`` unless every cell is whole, and the covariates."""
        cells = pd.DataFrame(self.xy, columns=["x", "y"], copy=True)
        if (self.usable < 1).any():
            cells["usable"] = self.usable.copy()
        return pd.concat([cells, self.covariates], axis=1)

    def to_grid(self, values: Any) -> np.ndarray:
        """Spread (..., C) values over the bounding grid as (..., ny, nx), with NaN outside.

        Examples
        --------
        >>> Habitat({"x": [5, 15, 5], "y": [5, 5, 15]}).to_grid([1, 2, 3])
        array([[ 1.,  2.],
               [ 3., nan]])
        """
        values = np.asarray(values, dtype=float)
        if values.shape[-1:] != (len(self),):
            raise DataError(
                f"habitat: the last axis needs one value for each of {len(self):,} cells, but "
                f"the shape is {values.shape}."
            )
        grid = np.full((*values.shape[:-1], *self.shape), np.nan)
        grid[..., self.row, self.column] = values
        return grid

    def locate(self, xy: Any) -> np.ndarray:
        """Give the cell that holds each (..., 2) point, or -1. A cell owns its left and base.

        Examples
        --------
        >>> Habitat({"x": [5, 15], "y": [5, 5]}).locate([[10, 2], [20, 2]])
        array([ 1, -1])
        """
        place = np.floor((np.asarray(xy, dtype=float) - self.origin) / self.spacing)
        inside = ((place >= 0) & (place < self.shape[::-1])).all(axis=-1)
        place = np.where(inside[..., None], place, 0).astype(np.int64)
        wanted = self.grid.keys(place[..., 1], place[..., 0])
        keys, order = self._sorted_keys
        at = np.minimum(np.searchsorted(keys, wanted), len(self) - 1)
        return np.where(inside & (keys[at] == wanted), order[at], -1)

    def open_edge(self, detectors: Any) -> np.ndarray:
        """Mark the edge cells where a buffer, rather than real non-habitat, ends the habitat.

        This is exact for `around`, also after clipping, and all False if `closed`. A table does
        not say why it ends, so it is a guess: cells on the outer edge, not beside holes, whose
        distance from the nearest detector is at least 0.65 of the largest such distance.

        Parameters
        ----------
        detectors : Survey, Detectors or Windows
        """
        if self.closed:
            return np.zeros(len(self), bool)
        return siting.open_edge(self, self._land, siting.Sites.of(detectors))

    def check_near(self, detectors: Any) -> None:
        """Raise a `DataError` if the detectors seem to be in another unit or projection.

        Parameters
        ----------
        detectors : Survey, Detectors or Windows
        """
        siting.check_near(self, siting.Sites.of(detectors))

    def plot(self, covariate: str | None = None, ax: Any = None) -> Any:
        """Map the cells, coloured by a covariate or else by their usable share.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_habitat(self, covariate, ax)

    def _summary(self) -> dict[str, object]:
        unit = f" {self.unit}" if self.unit else ""
        partial = np.count_nonzero(self.usable < 1)
        return {
            "cells": f"{len(self):,}" + (f" ({partial:,} not wholly usable)" if partial else ""),
            "spacing": f"{self.spacing:,.8g}{unit}",
            "area": f"{self.area * km_per_unit(self.unit) ** 2:,.6g} km²"
            if self.unit
            else f"{self.area:,.10g} square units",
            "x": span(self.x[[0, -1]]),
            "y": span(self.y[[0, -1]]),
            "buffer": self.buffer and f"{self.buffer:,.8g}{unit}",
            "edge": "closed" if self.closed else None,
            "covariates": names(self._covariates.columns),
            "crs": self.crs and f"{self.crs!s:.80}",
        }

    @property
    def _frame(self) -> Frame:
        return Frame(self.crs, self.unit)

    @cached_property
    def _sorted_keys(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self.grid.keys(self.row, self.column)
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    @cached_property
    def _land_share(self) -> np.ndarray | float:
        return 1.0 if self._land is None else self._cover(self._land)

    def _cover(self, shape: shapely.Geometry) -> np.ndarray:
        return coverage(shape, self.grid, self.grid.keys(self.row, self.column))

    def _on_land(self, shape: shapely.Geometry) -> shapely.Geometry:
        return shape if self._land is None else shapely.intersection(shape, self._land)

    def _share_inside(self, shape: shapely.Geometry) -> np.ndarray:
        """A region that follows the same coast as the habitat holds all of a coastal cell."""
        return np.minimum(self._cover(self._on_land(shape)) / self._land_share, 1.0)

    def _no_overlap(self, shape: shapely.Geometry) -> DataError:
        xmin, ymin, xmax, ymax = shape.bounds
        return DataError(
            f"polygons: they do not overlap the habitat. They span x {span([xmin, xmax])} and y "
            f"{span([ymin, ymax])}; the cells span x {span(self.x)} and y {span(self.y)}. "
            "Give both in one unit and projection, or pass crs= to Detectors or Habitat."
        )

    def _replace(self, **changes: Any) -> Self:
        habitat = type(self).__new__(type(self))
        habitat._set(**self.__getstate__() | changes)
        return habitat

    def __getstate__(self) -> dict[str, Any]:
        # What is cached must not outlive a change of cells, nor weigh down a pickle.
        cached = {k for k, v in vars(Habitat).items() if isinstance(v, cached_property)}
        return {key: value for key, value in vars(self).items() if key not in cached}


def _cropped(grid: Grid, row: np.ndarray, column: np.ndarray) -> dict[str, Any]:
    """Shrink a grid to the rectangle around its cells."""
    bottom, left = int(row.min()), int(column.min())
    origin = (grid.origin[0] + left * grid.spacing, grid.origin[1] + bottom * grid.spacing)
    shape = (int(row.max()) - bottom + 1, int(column.max()) - left + 1)
    return {"grid": Grid(origin, grid.spacing, shape), "row": row - bottom, "column": column - left}
