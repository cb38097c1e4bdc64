"""Rasters in, from GeoTIFF or xarray, and surfaces out as GeoTIFF."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import DataError, some
from .projection import WGS84, Frame, earthbound, parse_crs, require

MAX_PIXELS = 200_000_000
_AXES = (("x", "y"), ("easting", "northing"), ("lon", "lat"), ("longitude", "latitude"))


@dataclass(frozen=True)
class Raster:
    """Pixels, and the map from a study's (n, 2) points to their fractional (column, row)."""

    values: np.ma.MaskedArray
    place: Callable[[np.ndarray], np.ndarray]
    scale: float = 1.0
    offset: float = 0.0

    def at(self, xy: np.ndarray) -> np.ndarray:
        """Give the value of the pixel under each point, or NaN."""
        place = self.place(xy)
        inside = ((place >= 0) & (place < self.values.shape[::-1])).all(axis=1)
        column, row = place[inside].astype(np.int64).T
        found = np.full(len(xy), np.nan)
        found[inside] = self.values[row, column].astype(float).filled(np.nan)
        return found * self.scale + self.offset


def read_geotiff(path: Any, band: int | None, frame: Frame, outline: np.ndarray) -> Raster:
    """Read the part of a raster file that lies under the points of `outline`."""
    rasterio = require("rasterio")
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"{path}: there is no such file.")
    try:
        with rasterio.open(path) as file:
            if band not in file.indexes and (band is not None or file.count > 1):
                raise DataError(
                    f"{path.name}: choose one of its {file.count} bands, as in (path, 1)."
                )
            band = band or 1
            crs = earthbound(file.crs and file.crs.to_wkt())
            inverse = np.reshape(tuple(~file.transform)[:6], (2, 3))

            def place(xy: np.ndarray) -> np.ndarray:
                return frame.to_file(xy, crs, path.name) @ inverse[:, :2].T + inverse[:, 2]

            corners = np.nan_to_num(place(outline))
            size = (file.width, file.height)
            low = np.clip(np.floor(corners.min(axis=0)) - 1, 0, size).astype(int)
            high = np.clip(np.ceil(corners.max(axis=0)) + 1, 0, size).astype(int)
            if (pixels := np.prod(high - low)) > MAX_PIXELS:
                raise DataError(
                    f"{path.name}: {pixels:,} pixels lie under the habitat, over the limit of "
                    f"{MAX_PIXELS:,}. Coarsen the raster first."
                )
            values = np.ma.zeros((0, 0))
            if pixels:
                window = ((low[1], high[1]), (low[0], high[0]))
                values = file.read(band, window=window, masked=True)
            scale, offset = file.scales[band - 1], file.offsets[band - 1]
    except rasterio.errors.RasterioError as error:
        raise DataError(f"{path.name}: cannot read it as a GeoTIFF ({error})") from error
    return Raster(values, lambda xy: place(xy) - low, scale, offset)


def from_xarray(array: Any, frame: Frame, name: str) -> Raster:
    """Take a DataArray whose coordinates are the centres of its pixels."""
    from scipy.interpolate import make_interp_spline

    dims = {str(dim).lower(): dim for dim in array.dims}
    axes = next((axes for axes in _AXES if set(axes) <= set(dims)), None)
    x, y = (dims[axis] for axis in axes) if axes else (None, None)
    if (
        x not in array.coords
        or y not in array.coords
        or array.size != array[x].size * array[y].size
    ):
        raise DataError(
            f"{name}: the DataArray needs just the dimensions y and x, with coordinates, but has "
            f"{some(array.dims)}. Rename them, or select one layer."
        )
    if min(array[x].size, array[y].size) < 2 or array.dtype.kind not in "biuf":
        raise DataError(f"{name}: the DataArray must hold numbers, and be at least 2 by 2.")
    array = array.sortby([y, x]).squeeze().transpose(y, x)
    stated = array.attrs.get("crs")
    if stated is None and "spatial_ref" in array.coords:  # where rioxarray keeps it
        stated = array["spatial_ref"].attrs.get("crs_wkt")
    crs = earthbound(stated or (WGS84 if str(x).lower().startswith("lon") else None))
    # Our own surfaces say that they are in km, whatever the unit of their projection.
    units = Frame(unit=array.attrs.get("unit")).scale(crs) if crs else 1.0
    sides = [_sides(array[axis].to_numpy().astype(float)) * units for axis in (x, y)]
    indexes = [make_interp_spline(side, np.arange(len(side)), k=1) for side in sides]

    def place(xy: np.ndarray) -> np.ndarray:
        moved = frame.to_file(xy, crs, name).T
        return np.column_stack([index(v) for index, v in zip(indexes, moved, strict=True)])

    values = array.to_numpy()
    return Raster(np.ma.array(values, mask=values == array.attrs.get("_FillValue", np.nan)), place)


def _sides(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def write_geotiff(surface: Any, path: str | os.PathLike, crs: Any = None) -> Path:
    """Write maps as a GeoTIFF with one named band each, north up, and NaN outside the habitat.

    Parameters
    ----------
    surface : xarray.Dataset or xarray.DataArray
        Over evenly spaced ``y`` and ``x``, such as the result of `density_surface`. Each
        variable, and each ``session`` of it, is a band. With ``attrs["unit"] == "km"``, the
        coordinates are converted to the projection's own unit.
    path : path
        The file to write.
    crs : str, optional
        The projection of the coordinates. The default is ``surface.attrs["crs"]``, or none.

    Examples
    --------
    >>> import tempfile, xarray as xr
    >>> surface = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], {"y": [5, 15], "x": [5, 15]}, name="D")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_geotiff(surface, f"{folder}/density.tif", crs="EPSG:32633").name
    'density.tif'
    """
    rasterio = require("rasterio")
    if not {"x", "y"} <= set(getattr(surface, "dims", ())) & set(getattr(surface, "coords", ())):
        raise DataError("surface: expected a Dataset or DataArray with coordinates y and x.")
    bands = _bands(surface.sortby("x").sortby("y", ascending=False))
    crs = surface.attrs.get("crs") if crs is None else crs
    crs = parse_crs(crs) if crs else None
    scale = Frame(unit=surface.attrs.get("unit")).scale(crs) if crs else 1.0
    x, y = (np.sort(surface[axis].to_numpy().astype(float)) * scale for axis in "xy")
    steps = [np.ptp(v) / (len(v) - 1) if len(v) > 1 else 0.0 for v in (x, y)]
    # A single row or column has square cells.
    dx, dy = (step or max(steps) or surface.attrs.get("spacing", 0) * scale for step in steps)
    if not (dx and np.allclose(np.diff(x), dx, 1e-3, 0) and np.allclose(np.diff(y), dy, 1e-3, 0)):
        raise DataError("surface: x and y must be evenly spaced, over at least two cells.")
    path = Path(path).expanduser()
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=len(x),
        height=len(y),
        count=len(bands),
        dtype="float64",
        nodata=np.nan,
        crs=crs and crs.to_wkt(),
        transform=rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[-1] + dy / 2),
        compress="deflate",
    ) as file:
        for index, (name, values) in enumerate(bands.items(), start=1):
            file.write(values, index)
            file.set_band_description(index, name)
    return path


def _bands(surface: Any) -> dict[str, np.ndarray]:
    arrays = surface.data_vars.values() if hasattr(surface, "data_vars") else [surface]
    bands = {}
    for array in (array for array in arrays if {"x", "y"} <= set(array.dims)):
        name = str(array.name or "value")
        if {"chain", "draw"} & set(array.dims):
            raise DataError(f"surface: {name} holds draws. Summarise it first, as with .mean().")
        array = array.transpose(..., "y", "x")
        for index in np.ndindex(array.shape[:-2]):
            labels = [str(array[dim].values[i]) for dim, i in zip(array.dims, index, strict=False)]
            label = f"{name}[{', '.join(labels)}]" if labels else name
            bands[label] = array[index].to_numpy().astype(float)
    if not bands:
        raise DataError("surface: none of its variables is over y and x.")
    return bands
