"""A habitat's cells, however they were made: their geometry, summary and map."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely

from ...errors import DataError, some
from ...io.gis.crs import Frame
from ..base import Frozen, Summarised, map_axes, plain, read_only, span
from ..overview.drawing import draw_boundary
from ..units import km_per_unit
from .grid import Grid, cropped, occupancy
from .rasterise import coverage


class HabitatCells(Frozen, Summarised):
    """Square cells on a grid, and the land in them: the base of `Habitat`."""

    grid: Grid
    row: np.ndarray
    column: np.ndarray
    usable: np.ndarray
    closed: bool = False
    buffer: float | None = None
    crs: Any
    unit: str | None
    _covariates: pd.DataFrame
    _land: shapely.Geometry | None = None  # what clipping left, whose edge is real non-habitat
    _outline: shapely.Geometry | None = None  # what the cells were laid over, whose edge may not be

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

    @cached_property
    def land(self) -> shapely.Geometry | None:
        """The polygons that it was made from or clipped to, less those excluded, or None."""
        return self._land if self._outline is None else _within(self._outline, self._land)

    @property
    def frame(self) -> Frame:
        """What a GIS file must be brought into."""
        x, y = self.xy[len(self) // 2]
        return Frame(self.crs, self.unit, self.spacing, (x, y))

    @cached_property
    def xy(self) -> np.ndarray:
        """The (C, 2) centres."""
        return read_only(self.grid.centres(self.row, self.column))

    @cached_property
    def edge(self) -> np.ndarray:
        """(C,) True for the cells that lack a neighbour on one of their four sides."""
        filled = occupancy(self.grid.padded(), self.row + 1, self.column + 1)
        inner = filled[:-2, 1:-1] & filled[2:, 1:-1] & filled[1:-1, :-2] & filled[1:-1, 2:]
        return read_only(~inner[self.row, self.column])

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
        >>> import pymc_scr as scr
        >>> scr.Habitat({"x": [5, 15, 5], "y": [5, 5, 15]}).to_grid([1, 2, 3])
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
        >>> import pymc_scr as scr
        >>> scr.Habitat({"x": [5, 15], "y": [5, 5]}).locate([[10, 2], [20, 2]])
        array([ 1, -1])
        """
        place = np.floor((np.asarray(xy, dtype=float) - self.origin) / self.spacing)
        inside = ((place >= 0) & (place < self.shape[::-1])).all(axis=-1)
        place = np.where(inside[..., None], place, 0).astype(np.int64)
        wanted = self.grid.keys(place[..., 1], place[..., 0])
        keys, order = self._sorted_keys
        at = np.minimum(np.searchsorted(keys, wanted), len(self) - 1)
        return np.where(inside & (keys[at] == wanted), order[at], -1)

    def plot(self, covariate: str | None = None, ax: Any = None) -> Any:
        """Map the cells, coloured by a covariate or else by their usable share.

        They are drawn as one image, which stays quick with millions of them.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from matplotlib import colormaps
        from matplotlib.colors import LinearSegmentedColormap

        covariates = self.covariates.assign(usable=self.usable)
        if covariate is not None and covariate not in covariates:
            raise DataError(
                f"habitat: no covariate is called {covariate!r}. Use {some(covariates)}."
            )
        values = covariates[covariate or "usable"]
        style: dict[str, Any] = {}
        levels = None
        if covariate is None:
            greens = LinearSegmentedColormap.from_list("usable", ["#f4f9f0", "#a6cf98"])
            style = {"cmap": greens, "vmin": 0, "vmax": 1}
        elif not pd.api.types.is_numeric_dtype(values):
            codes, levels = pd.factorize(values, sort=True)
            values = np.where(codes < 0, np.nan, codes)
            colours = colormaps["viridis"].resampled(max(len(levels), 1))
            style = {"cmap": colours, "vmin": -0.5, "vmax": len(levels) - 0.5}

        ax = map_axes(ax, self.unit)
        (x, y), (ny, nx), side = self.origin, self.shape, self.spacing
        extent = (x, x + nx * side, y, y + ny * side)
        image = ax.imshow(
            self.to_grid(values), origin="lower", extent=extent, interpolation="nearest", **style
        )
        if self.land is not None:
            draw_boundary(ax, self.land, colors="0.3", linewidths=0.8)
        # Where a boundary cuts cells, it says all that their usable shares would.
        is_plain = covariate is None and self.land is not None
        if covariates[covariate or "usable"].nunique() < 2 or is_plain:
            if covariate is not None:
                ax.set_title(plain(f"{covariate}: {some(covariates[covariate].dropna()[:1])}"))
        else:
            bar = ax.figure.colorbar(
                image, ax=ax, label=plain(covariate or "usable share"), shrink=0.8
            )
            if levels is not None and len(levels) <= 30:
                bar.set_ticks(range(len(levels)), labels=[plain(level) for level in levels])
        return ax

    def _summary(self) -> dict[str, object]:
        unit = f" {self.unit}" if self.unit else ""
        area = f"{self.area:,.10g} square units"
        if self.unit:
            area = f"{self.area * km_per_unit(self.unit) ** 2:,.6g} km²"
        partial = np.count_nonzero(self.usable < 1)
        return {
            "cells": f"{len(self):,}" + (f" ({partial:,} not wholly usable)" if partial else ""),
            "spacing": f"{self.spacing:,.8g}{unit}",
            "area": area,
            "x": span(self.x),
            "y": span(self.y),
            "buffer": self.buffer and f"{self.buffer:,.8g}{unit}",
            "edge": "closed" if self.closed else None,
            "covariates": some(self._covariates, 12),
            "crs": self.crs and f"{self.crs!s:.80}",
        }

    @cached_property
    def _sorted_keys(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self.grid.keys(self.row, self.column)
        order = np.argsort(keys, kind="stable")
        return keys[order], order

    @cached_property
    def _land_share(self) -> np.ndarray | float:
        return 1.0 if self.land is None else self._cover(self.land)

    def _cover(self, shape: shapely.Geometry) -> np.ndarray:
        return coverage(shape, self.grid, self.grid.keys(self.row, self.column))

    def _share_inside(self, shape: shapely.Geometry) -> np.ndarray:
        """A region that follows the same coast as the habitat holds all of a coastal cell."""
        return np.minimum(self._cover(_within(shape, self.land)) / self._land_share, 1.0)

    def _cut(self, land: shapely.Geometry | None, holes: shapely.Geometry | None) -> Self:
        """Keep what lies inside `land` and outside `holes`."""
        if holes is not None:
            # With a margin, so that the cells' own edge does not pass for a shore.
            box = self.grid.padded().padded().box
            rest = shapely.difference(_within(box, land), holes)
            if not (self.usable * self._share_inside(rest)).any():
                self._cut(land, None)
                raise DataError("polygons: those to exclude cover the whole habitat. Check them.")
            land = rest
        if land is None:
            return self
        share = self._share_inside(land)
        usable, keep = self.usable * share, share > 0
        if not usable.any():
            raise self._no_overlap(land)
        cells = cropped(self.grid, self.row[keep], self.column[keep], usable[keep])
        cells["_covariates"] = self._covariates[keep].reset_index(drop=True)
        return self._with(**cells, _land=_within(land, self._land))

    def _no_overlap(self, shape: shapely.Geometry) -> DataError:
        xmin, ymin, xmax, ymax = shape.bounds
        return DataError(
            f"polygons: they do not overlap the habitat. They span x {span([xmin, xmax])} and y "
            f"{span([ymin, ymax])}; the cells span x {span(self.x)} and y {span(self.y)}. "
            "Give both in one unit and projection, or pass crs= to Detectors or Habitat."
        )

    def __getstate__(self) -> dict[str, Any]:
        # What is cached must not outlive a change of cells, nor weigh down a pickle.
        cached = {k for k, v in vars(HabitatCells).items() if isinstance(v, cached_property)}
        return {key: value for key, value in vars(self).items() if key not in cached}


def _within(shape: shapely.Geometry, land: shapely.Geometry | None) -> shapely.Geometry:
    return shape if land is None else shapely.intersection(shape, land)
