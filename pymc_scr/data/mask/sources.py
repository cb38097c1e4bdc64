"""Make a habitat's cells from a table, from polygons or from a raster."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ...errors import DataError, some, warn
from ...io.gis.crs import Frame, check_crs, could_be_degrees, table_crs
from ...io.gis.polygons import is_polygons, read_layer
from ...io.gis.rasters import Raster, is_raster, read_raster
from ...io.tables.cells import NO, YES, Table
from ...io.tables.headers import header_key, known_keys
from ...io.tables.table import load_table
from ..validation.outliers import far_from_rest
from .covariates import cell_offsets, warn_of_no_data
from .grid import Grid, check_habitat_size, cropped, fit_grid
from .rasterise import coverage

_CHUNK = 2_000_000
_FLAGS = re.compile("(is|suitable)?habitat|habitatflag|hab|suitable|(in)?mask")

# The attributes of a habitat.
type State = dict[str, Any]


def read_cells(source: Any, frame: Frame, columns: Mapping | None, layer: str | None) -> State:
    """Give the cells of any source, in the system and at the spacing of `frame`."""
    headers = map(header_key, source.columns) if isinstance(source, pd.DataFrame) else ()
    # A GeoDataFrame may be either.
    is_table = bool(known_keys(["x"], columns).intersection(headers))
    if not is_table and is_polygons(source):
        return _from_polygons(source, frame, layer)
    return _from_raster(source, frame) if is_raster(source) else _from_table(source, frame, columns)


def _from_table(source: Any, frame: Frame, columns: Mapping[str, str] | None) -> State:
    if isinstance(source, pd.DataFrame | np.ndarray):
        check_habitat_size(cells=len(source))
    roles: dict[str, Any] = {"required": ["x", "y"], "optional": ["usable"], "numeric": ["usable"]}
    rows = load_table(source, "habitat", columns=columns, is_mask=True, **roles)
    table = rows.frame
    check_habitat_size(cells=len(table))
    usable = table["usable"].to_numpy(float) if "usable" in table else np.ones(len(table))
    rows.flag((usable < 0) | (usable > 1), "usable is not from 0 to 1", "Give a share.", usable)
    if not usable.any():
        rows.problems.append("it has no usable cells. List the centres of the cells of habitat.")
    rows.check()
    xy, crs = np.column_stack([table["x"], table["y"]]), table_crs(source, frame.crs)
    check_crs(crs, xy, frame.unit, rows.name)
    try:
        grid, row, column = fit_grid(xy, frame.spacing, rows)
    except DataError as error:
        raise DataError(f"{error} {_wild_cells(xy, rows)}".strip()) from None
    if wild := _wild_cells(xy, rows):
        warn(f"{rows.name}: {wild}")
    covariates = table.drop(columns=["x", "y", "usable"], errors="ignore")
    for name, values in covariates.items():
        warn_of_no_data(f"{rows.name}: {name}", values)
        is_named = _FLAGS.fullmatch(header_key(name)) or list(covariates) == ["cov1"]
        if is_named and "usable" not in table:
            _warn_of_flag(str(name), values, rows.name)
    place = {"grid": grid, "row": row, "column": column, "crs": crs, "unit": frame.unit}
    return place | {"usable": usable, "_covariates": covariates}


def _wild_cells(xy: np.ndarray, rows: Table) -> str:
    wild = far_from_rest(xy[:, 0]) | far_from_rest(xy[:, 1])
    # More are a patch of habitat.
    if not 0 < wild.sum() <= 3:
        return ""
    x, y = xy[np.argmax(wild)]
    return (
        f"The cell in {rows.where(wild)} (x={x:.10g}, y={y:.10g}) lies far from all the others. "
        "Check its coordinates."
    )


def _warn_of_flag(name: str, values: pd.Series, subject: str) -> None:
    words = {str(value).lower() for value in values.dropna().unique()}
    if words <= YES | NO and (words & NO or (words and values.hasnans)):
        is_ready = pd.api.types.is_numeric_dtype(values) and not values.hasnans
        rename = f"pass columns={{'usable': {name!r}}}"
        remedy = rename if is_ready else "give it as a 0/1 column 'usable'"
        warn(
            f"{subject}: {name} looks like a flag, but is read as a covariate, so every cell "
            f"counts as habitat. If it says which cells are habitat, {remedy}."
        )


def _from_polygons(source: Any, frame: Frame, layer: str | None) -> State:
    if frame.spacing is None:
        raise DataError("habitat: polygons do not show the cells' size. Pass spacing=.")
    found = read_layer(source, frame, layer)
    outline = found.area
    low, high = np.reshape(outline.bounds, (2, 2))
    system = _system(frame, found.crs, np.array([(low + high) / 2]))
    if (high - low).max() < frame.spacing:
        in_degrees = found.crs is None and could_be_degrees(np.array([low, high]))
        raise DataError(
            f"habitat: the polygons span {(high - low).max():.3g}, less than one cell of spacing "
            f"{frame.spacing:g}. Give both in one unit."
            + " If they are in degrees, pass them as GeoJSON, with crs=."
            * in_degrees
        )
    check_habitat_size(cells=shapely.area(outline) / frame.spacing**2)
    grid = _grid_over(low, high, frame.spacing)
    cells = _cells_with(grid, lambda keys: coverage(outline, grid, keys))
    return cells | system | {"_outline": outline}


def _from_raster(source: Any, frame: Frame) -> State:
    path = source[0] if isinstance(source, tuple) else source
    name = Path(path).name if isinstance(path, str | os.PathLike) else "habitat"
    raster = read_raster(source, frame, name)
    _check_shares(raster, name)
    ny, nx = raster.values.shape
    # A reprojected raster's sides are curves, so its corners do not bound it.
    pixels = np.stack(np.meshgrid(*(np.linspace(0, n, 33) for n in (nx, ny))), -1).reshape(-1, 2)
    points = raster.position(pixels)
    if not np.isfinite(points).all():
        raise DataError(f"{name}: it reaches beyond the study's projection. Crop it first.")
    system = _system(frame, raster.crs, points)
    here, *beside = raster.position(np.array([nx, ny]) // 2 + np.array([[0, 0], [1, 0], [0, 1]]))
    side = float(f"{np.sqrt(abs(np.linalg.det(beside - here))):.10g}")
    grid = _grid_over(points.min(axis=0), points.max(axis=0), frame.spacing or side)
    middles = grid.centres(*(np.linspace(0, n - 1, 9).round() for n in grid.shape))
    offsets = cell_offsets(middles, grid.spacing, raster)
    if grid.shape == (ny, nx) and np.allclose(raster.place(middles) % 1, 0.5, atol=0.01):
        offsets = np.zeros((1, 2))  # the pixels are the cells
    check_habitat_size(
        cells=np.ma.count(np.ma.masked_equal(raster.values, -raster.offset / raster.scale))
        * (side / grid.spacing) ** 2
    )

    def share(keys: np.ndarray) -> Any:
        xy = grid.centres(*np.divmod(keys, grid.shape[1]))
        return sum(np.nan_to_num(raster.at(xy + each)) for each in offsets) / len(offsets)

    return _cells_with(grid, lambda keys: np.clip(share(keys), 0, 1)) | system


def _check_shares(raster: Raster, name: str) -> None:
    values = (pd.unique(raster.values.compressed()) * raster.scale + raster.offset).round(6)
    if len(others := np.sort(values[(values < 0) | (values > 1)])):
        raise DataError(
            f"{name}: a habitat's raster holds 1 for habitat and 0 for none, but this has "
            f"{some((f'{value:g}' for value in others[:9]), 9)}. Reclassify it, declare its "
            "no-data value, or add it to another habitat through with_covariates."
        )
    if (values % 1).any():
        warn(
            f"{name}: values between 0 and 1 are read as the share of a pixel that is habitat. If "
            "they are a suitability, add them to a habitat through with_covariates instead."
        )


def _system(frame: Frame, file_crs: Any, xy: np.ndarray) -> State:
    """Give the system and unit of cells from a file, whose own serve where none is stated."""
    if file_crs is not None:
        crs = file_crs.to_string() if frame.crs is None else frame.crs
        frame = replace(frame, crs=crs, unit=frame.unit or "m")
    check_crs(frame.crs, xy, frame.unit, "habitat")
    return {"crs": frame.crs, "unit": frame.unit}


def _grid_over(low: np.ndarray, high: np.ndarray, spacing: float) -> Grid:
    nx, ny = np.maximum(np.ceil((high - low) / spacing - 1e-6), 1)
    check_habitat_size(shape=(ny, nx))
    return Grid((float(low[0]), float(low[1])), spacing, (int(ny), int(nx)))


def _cells_with(grid: Grid, share: Any) -> State:
    """Keep the cells for whose keys `share` is above zero."""
    keys, usable, size = [], [], grid.shape[0] * grid.shape[1]
    for start in range(0, size, _CHUNK):
        shares = share(np.arange(start, min(start + _CHUNK, size)))
        keys.append(start + np.flatnonzero(shares))
        usable.append(shares[shares > 0])
        check_habitat_size(cells=sum(map(len, keys)))
    if not any(map(len, keys)):
        raise DataError(
            "habitat: it has no usable cells. Mark habitat with 1, or use a smaller spacing."
        )
    row, column = np.divmod(np.concatenate(keys), grid.shape[1])
    return cropped(grid, row, column, np.concatenate(usable))
