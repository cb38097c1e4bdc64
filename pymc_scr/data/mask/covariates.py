"""Bring a raster, a layer of polygons or an array onto a habitat's cells."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ...errors import DataError, some, warn
from ...io.gis.polygons import is_polygons, read_layer
from ...io.gis.rasters import Raster, read_raster
from .cells import HabitatCells
from .rasterise import coverage

_MOST_POINTS = 32  # along a side of one cell
_CODES = {-99999, -32768, -32767, -9999, -9998, -999, -128, -99}
_CODES |= {255, 999, 9999, 32767, 65535, 99999}


def cell_values(cells: HabitatCells, name: str, source: Any, resample: str) -> Any:
    """Give one covariate's value in each cell."""
    if name.lower() in ("x", "y", "usable"):
        raise DataError(f"habitat: a covariate cannot be called {name!r}. Choose another name.")
    if resample not in ("centre", "mean"):
        raise DataError(f"habitat: resample must be 'centre' or 'mean', not {resample!r}.")
    first, *choices = source if isinstance(source, tuple) and len(source) in (2, 3) else [source]
    is_path = isinstance(first, str | os.PathLike) and len(choices) < 2
    if is_polygons(first):
        kind, values = "layer", _from_polygons(cells, name, resample, first, *choices)
    elif is_path or len(getattr(source, "dims", ())) > 1:
        kind, values = "raster", _from_raster(cells, name, resample, source)
    else:
        values = _from_array(cells, name, source)
        warn_of_no_data(name, values)
        return values
    missing = np.count_nonzero(pd.isna(values))
    if missing == len(cells):
        raise DataError(
            f"{name}: the {kind} has no value in any cell of the habitat. Give both in one unit "
            "and projection, or pass crs= to Detectors or Habitat."
        )
    if missing:
        warn(
            f"{name}: the {kind} has no value in {missing:,} of {len(cells):,} cells, which are "
            "left missing. Fill them in, or clip them away, before a formula uses it."
        )
    return values


def warn_of_no_data(name: str, values: Any, count: Callable[[Any], Any] | None = None) -> None:
    """Warn of a usual code for no data that lies far from the other values.

    `count` gives the number of cells that a code reaches, where `values` are not the cells' own.
    """
    values = np.asarray(values)
    if values.dtype.kind not in "iuf" or not len(values := values[np.isfinite(values)]):
        return
    for code in {values.min(), values.max()}:
        size = abs(float(code))
        if not (float(code) in _CODES or size > 1e19 or size in (2**31, 2**31 - 1, 2**32 - 1)):
            continue
        rest = values[values != code]
        low, high = (float(rest.min()), float(rest.max())) if len(rest) else (0, 0)
        gap = max(low - float(code), float(code) - high)
        is_far = 0 < high - low < gap or size > 1e19 or (code < -998 and gap > 500)
        if is_far and (reached := count(code) if count else len(values) - len(rest)):
            warn(
                f"{name}: {reached:,} cells take the value {code:g}, which looks like a code for "
                "no data, but is not declared as one and so counts as a number. If it is one, "
                "make it the file's no-data value, or replace it with NaN."
            )


def cell_offsets(xy: np.ndarray, spacing: float, raster: Raster) -> np.ndarray:
    """Give a lattice of points about a cell's centre, about one to a pixel."""
    probes = xy[:: len(xy) // 50 + 1]
    with np.errstate(invalid="ignore"):  # a point that cannot be projected is infinite
        moved = raster.place(probes + np.array([spacing, 0])) - raster.place(probes)
    pixels = np.median(np.nan_to_num(np.hypot(*moved.T)))
    count = int(np.clip(np.rint(pixels), 1, _MOST_POINTS))
    # Few pixels to a cell still need several points, to weigh the pixels that it straddles.
    count *= -(-4 // count)
    steps = ((np.arange(count) + 0.5) / count - 0.5) * spacing
    return np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)


def _from_polygons(
    cells: HabitatCells, name: str, resample: str, source: Any, field: Any = None, layer: Any = None
) -> Any:
    found = read_layer(source, cells.frame, layer, "(path, attribute, layer)")
    key = found.field(str(field or name))
    if key is None and field is None and len(found.fields) == 1:
        key = found.fields[0]
    if key is None:
        raise DataError(
            f"{name}: the polygons have no attribute called {field or name!r}. Choose one as in "
            f"(path, attribute). Found: {some(found.fields) or 'none'}."
        )
    given = [attributes.get(key) for _, attributes in found.features]
    values = pd.Series([np.nan if v is None or v == "" else v for v in given]).infer_objects()
    is_number = pd.api.types.infer_dtype(values) in ("integer", "floating", "boolean", "empty")
    if not is_number and resample == "mean":
        raise DataError(f"{name}: {key} is text, which has no mean. Use resample='centre'.")
    values = values.astype(float) if is_number and values.hasnans else values
    codes = pd.factorize(values)[0]
    # Nudged, a centre on a border falls on one side of it.
    x, y = (cells.xy + cells.spacing * np.array([1e-6, 2e-6])).T
    order, keys = np.argsort(x), cells.grid.keys(cells.row, cells.column)
    eastings, owner = x[order], np.full(len(cells), -1)
    best, total, seen = np.zeros((3, len(cells)))
    disputed = np.zeros(len(cells), bool)
    for i, (shape, _) in enumerate(found.features):
        if shape is None or codes[i] < 0:
            continue
        left, bottom, right, top = shape.bounds + cells.spacing * np.array([-1, -1, 1, 1])
        near = order[slice(*np.searchsorted(eastings, [left, right]))]
        if not len(near := near[(bottom < y[near]) & (y[near] < top)]):
            continue
        shape = shapely.union_all(shapely.get_parts(shape))
        share = coverage(shape, cells.grid, keys[near])
        holds = shapely.contains_xy(shape, x[near], y[near])
        disputed[near] |= holds & (best[near] == 2) & (codes[owner[near]] != codes[i])
        claim = np.where(holds, 2, share)  # the centre first, else the largest part
        wins = claim > best[near]
        owner[near[wins]], best[near[wins]] = i, claim[wins]
        if resample == "mean":
            total[near] += share * values[i]
            seen[near] += share
    if disputed.any():
        warn(
            f"{name}: polygons with different values overlap in {disputed.sum():,} cells, which "
            f"take {'their mean' if resample == 'mean' else 'the first'}. Check them on a map."
        )
    taken = values.reindex(owner).reset_index(drop=True)
    warn_of_no_data(name, values, lambda code: (taken == code).sum())
    return total / np.where(seen > 0, seen, np.nan) if resample == "mean" else taken


def _from_raster(cells: HabitatCells, name: str, resample: str, source: Any) -> np.ndarray:
    corners = cells.spacing / 2 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    outline = (cells.xy[cells.edge, None] + corners).reshape(-1, 2)
    raster = read_raster(source, cells.frame, name, outline)

    def count(code: Any) -> int:
        marks = replace(raster, values=raster.values == code, scale=1.0, offset=0.0)
        return int((_sample(cells, marks, resample) > 0).sum())

    warn_of_no_data(name, raster.values.compressed(), count)
    return _sample(cells, raster, resample)


def _from_array(cells: HabitatCells, name: str, source: Any) -> Any:
    if np.ma.isMaskedArray(source):
        source = np.ma.filled(source.astype(float), np.nan)
    if np.shape(source) == (len(cells),):
        return pd.Series(source, copy=True).reset_index(drop=True)
    if np.shape(source) == cells.shape:
        return np.asarray(source)[cells.row, cells.column]
    raise DataError(
        f"{name}: an array needs the shape ({len(cells)},), one value a cell, or that of the "
        f"grid, {cells.shape}, not {np.shape(source)}."
    )


def _sample(cells: HabitatCells, raster: Raster, resample: str) -> np.ndarray:
    xy = cells.xy
    offsets = cell_offsets(xy, cells.spacing, raster)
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
