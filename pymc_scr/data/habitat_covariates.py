"""Bring a raster or an array onto a habitat's cells."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from ..io.projection import Frame
from ..io.rasters import Raster, from_xarray, read_geotiff

if TYPE_CHECKING:
    from .habitat import Habitat

_MOST_POINTS = 32  # along a side of one cell


def cell_values(habitat: "Habitat", name: str, source: Any, resample: str) -> Any:
    """Give one covariate's value in each cell."""
    if name.lower() in ("x", "y", "usable"):
        raise DataError(f"habitat: a covariate cannot be called {name!r}. Choose another name.")
    if resample not in ("centre", "mean"):
        raise DataError(f"habitat: resample must be 'centre' or 'mean', not {resample!r}.")
    frame = Frame(habitat.crs, habitat.unit)
    path, band = source if isinstance(source, tuple) and len(source) == 2 else (source, None)
    if isinstance(path, str | os.PathLike):
        corners = habitat.spacing / 2 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        outline = (habitat.xy[habitat.edge, None] + corners).reshape(-1, 2)
        raster = read_geotiff(path, band, frame, outline)
    elif len(getattr(source, "dims", ())) > 1:
        if hasattr(source, "data_vars"):
            raise DataError(f"{name}: pass one variable of the Dataset, as in dataset['name'].")
        raster = from_xarray(source, frame, name)
    else:
        return _from_array(habitat, name, source)
    values = _sample(habitat, raster, resample)
    missing = np.count_nonzero(np.isnan(values))
    if missing == len(habitat):
        raise DataError(
            f"{name}: the raster has no value in any cell of the habitat. Give both in one unit "
            "and projection, or pass crs= to Detectors or Habitat."
        )
    if missing:
        warn(
            f"{name}: the raster has no value in {missing:,} of {len(habitat):,} cells, which are "
            "left missing. Fill them in, or clip them away, before a formula uses it."
        )
    return values


def _from_array(habitat: "Habitat", name: str, source: Any) -> Any:
    if np.ma.isMaskedArray(source):
        source = np.ma.filled(source.astype(float), np.nan)
    if np.shape(source) == (len(habitat),):
        return pd.Series(source, copy=True).reset_index(drop=True)
    if np.shape(source) == habitat.shape:
        return np.asarray(source)[habitat.row, habitat.column]
    raise DataError(
        f"{name}: an array needs the shape ({len(habitat)},), one value a cell, or that of the "
        f"grid, {habitat.shape}, not {np.shape(source)}."
    )


def _sample(habitat: "Habitat", raster: Raster, resample: str) -> np.ndarray:
    """Read the raster at a lattice of points in each cell, about one to a pixel."""
    xy = habitat.xy
    probes = xy[:: len(xy) // 50 + 1]
    with np.errstate(invalid="ignore"):  # a point that cannot be projected is infinite
        moved = raster.place(probes + np.array([habitat.spacing, 0])) - raster.place(probes)
    pixels = np.median(np.nan_to_num(np.hypot(*moved.T)))
    count = int(np.clip(np.rint(pixels), 1, _MOST_POINTS))
    # Few pixels to a cell still need several points, to weigh the pixels that it straddles.
    count *= -(-4 // count)
    steps = ((np.arange(count) + 0.5) / count - 0.5) * habitat.spacing
    offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    if resample == "mean":
        total, seen = np.zeros((2, len(xy)))
        for offset in offsets:
            values = raster.at(xy + offset)
            total += np.nan_to_num(values)
            seen += ~np.isnan(values)
        return total / np.where(seen > 0, seen, np.nan)
    values = raster.at(xy)
    # A coastal cell's centre may be at sea: take the nearest value within the cell.
    gaps = np.flatnonzero(np.isnan(values))
    for offset in offsets[np.argsort(np.hypot(*offsets.T), kind="stable")]:
        if not len(gaps):
            break
        values[gaps] = raster.at(xy[gaps] + offset)
        gaps = gaps[np.isnan(values[gaps])]
    return values
