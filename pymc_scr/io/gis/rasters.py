"""Rasters in, from files or xarray, and surfaces out as GeoTIFF."""

import os
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError, some, warn
from ..progress import shows_progress
from .crs import WGS84, Frame, earthbound, gis_library, parse_crs

MAX_PIXELS = 200_000_000
_AXES = (("x", "y"), ("easting", "northing"), ("lon", "lat"), ("longitude", "latitude"))
_SUFFIXES = (".tif", ".tiff", ".img", ".nc", ".nc4", ".grd", ".bil", ".jp2", ".gpkg", ".vrt")
_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")

type Move = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Raster:
    """Pixels, and the maps from a study's (n, 2) points to fractional (column, row), and back."""

    values: np.ma.MaskedArray
    place: Move
    position: Move
    crs: Any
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


def is_raster(source: Any) -> bool:
    """Tell a raster from a table."""
    if isinstance(source, tuple) and len(source) == 2:
        return isinstance(source[0], str | os.PathLike)
    if not isinstance(source, str | os.PathLike):
        return _axes(source) is not None
    path = Path(source).expanduser()
    if path.suffix.lower() == ".asc" and path.is_file():  # a grid or a table
        with path.open("rb") as file:
            return b"ncols" in file.read(200).lower()
    return path.suffix.lower() in _SUFFIXES


def read_raster(source: Any, frame: Frame, name: str, outline: np.ndarray | None = None) -> Raster:
    """Read a path, (path, band) or DataArray: the part under the points of `outline`, or all."""
    if hasattr(source, "data_vars"):
        raise DataError(f"{name}: pass one variable of the Dataset, as in dataset['name'].")
    if hasattr(source, "dims"):
        return _from_xarray(source, frame, name, outline)
    path, band = source if isinstance(source, tuple) else (source, None)
    rasterio = gis_library("rasterio")
    path = Path(path).expanduser()
    if not path.is_file():
        raise DataError(f"{path}: there is no such file.")
    try:
        with _open(path, band) as file:
            number = None if isinstance(band, str) else band
            return _from_file(file, number, frame, path.name, outline)
    except rasterio.errors.RasterioError as error:
        raise DataError(f"{path.name}: cannot read it as a GeoTIFF ({error})") from error


def _open(path: Path, band: Any) -> Any:
    """Open a file, or the one that `band` names among the variables of a netCDF or GeoPackage."""
    rasterio = gis_library("rasterio")
    with warnings.catch_warnings():  # a file of several variables has no place itself
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file = rasterio.open(path)
    if file.count and not isinstance(band, str):
        return file
    with file:
        inner = {each.rsplit(":", 1)[-1].strip("/"): each for each in file.subdatasets}
        if file.count == 1 and band in (*file.descriptions, file.tags(1).get("NETCDF_VARNAME")):
            inner[band] = path
    if not inner:
        raise DataError(f"{path.name}: choose a band by its number, as in (path, 1).")
    if band not in inner:
        raise DataError(
            f"{path.name}: choose one of {some(inner)}, as in (path, {next(iter(inner))!r})."
        )
    return rasterio.open(inner[band])


def _from_file(file: Any, band: Any, frame: Frame, name: str, outline: Any) -> Raster:
    if band not in file.indexes and (band is not None or file.count > 1):
        raise DataError(f"{name}: choose one of its {file.count} bands, as in (path, 1).")
    band = band or 1
    if file.transform.is_identity:
        raise DataError(f"{name}: it does not say where its pixels lie. Georeference it first.")
    in_degrees = "degrees_east" in file.tags().values()  # netCDF needs no more than that
    crs = earthbound(file.crs.to_wkt() if file.crs else in_degrees and WGS84)
    forward, inverse = (np.reshape(tuple(t)[:6], (2, 3)) for t in (file.transform, ~file.transform))

    def place(xy: np.ndarray) -> np.ndarray:
        moved = _east_of(file.bounds.left, frame.to_file(xy, crs, name), crs)
        return moved @ inverse[:, :2].T + inverse[:, 2]

    def position(pixels: np.ndarray) -> np.ndarray:
        return frame.from_file((pixels + low) @ forward[:, :2].T + forward[:, 2], crs, name)

    frame.check_shared(crs, name)
    low, high = _window(place, outline, (file.width, file.height), name)
    values = np.ma.zeros((0, 0))
    if (high > low).all():
        values = file.read(band, window=((low[1], high[1]), (low[0], high[0])), masked=True)
    # GDAL heeds one way of marking no data, where a file may use several.
    values = _masked(values, file.tags(band) | {"nodata": file.nodatavals[band - 1]})
    scale, offset = file.scales[band - 1], file.offsets[band - 1]
    return Raster(values, lambda xy: place(xy) - low, position, crs, scale, offset)


def _from_xarray(array: Any, frame: Frame, name: str, outline: Any) -> Raster:
    """Take a DataArray whose coordinates are the centres of its pixels, by the CF conventions."""
    from scipy.interpolate import make_interp_spline

    x, y = _axes(array) or (None, None)
    if not {x, y} <= set(array.coords) or array.size != array[x].size * array[y].size:
        raise DataError(
            f"{name}: the DataArray needs just the dimensions y and x, with coordinates, but has "
            f"{some(array.dims)}. Rename them, or select one layer."
        )
    if min(array[x].size, array[y].size) < 2 or array.dtype.kind not in "biuf":
        raise DataError(f"{name}: the DataArray must hold numbers, and be at least 2 by 2.")
    array = array.sortby([y, x]).squeeze().transpose(y, x)
    crs = _array_crs(array, x)
    # Our own surfaces say that they are in km, whatever the unit of their projection.
    unit = "km" if array[x].attrs.get("units") in _KILOMETRES else array.attrs.get("unit")
    units = Frame(unit=unit).scale(crs) if crs else 1.0
    if not crs and {unit, frame.unit} == {"m", "km"}:
        units = 1000 if unit == "km" else 0.001
    sides = [_sides(array[axis].to_numpy().astype(float)) * units for axis in (x, y)]
    if not all((np.diff(array[axis]) > 0).all() for axis in (x, y)):
        raise DataError(f"{name}: the DataArray's coordinates repeat or are missing. Correct them.")
    indexes = [make_interp_spline(side, np.arange(len(side)), k=1) for side in sides]

    def place(xy: np.ndarray) -> np.ndarray:
        moved = _east_of(sides[0][0], frame.to_file(xy, crs, name), crs).T
        return np.column_stack([index(v) for index, v in zip(indexes, moved, strict=True)])

    def position(pixels: np.ndarray) -> np.ndarray:
        pairs = zip((pixels + low).T, sides, strict=True)
        xy = np.column_stack([np.interp(v, np.arange(len(side)), side) for v, side in pairs])
        return frame.from_file(xy, crs, name)

    frame.check_shared(crs, name)
    low, high = _window(place, outline, array.shape[::-1], name)
    values, attrs = array[low[1] : high[1], low[0] : high[0]].to_numpy(), dict(array.attrs)
    scale, offset = _packing(attrs)
    if values.dtype.kind == "f" and (scale, offset) != (1, 0):
        warn(
            f"{name}: the values were unpacked with scale_factor {scale:g} and add_offset "
            f"{offset:g}. If they were unpacked already, delete those two from the attrs."
        )
    # xarray unpacks values, but leaves their valid range in packed numbers.
    stored, (step, base) = np.dtype(array.encoding.get("dtype", float)), _packing(array.encoding)
    limits = [attrs[key] for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
    packed = values
    if limits and (step, base) != (1, 0) and np.asarray(limits[0]).dtype.kind in "iu" + stored.kind:
        packed = (values - base) / step
        packed = packed if stored.kind == "f" else np.rint(packed)
    if str(attrs.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.view(values.dtype.str.replace("i", "u"))
        attrs = {key: value for key, value in attrs.items() if not key.startswith("valid_")}
    values = np.ma.array(values, mask=_masked(packed, attrs).mask)
    return Raster(values, lambda xy: place(xy) - low, position, crs, scale, offset)


def _axes(array: Any) -> tuple[Any, Any] | None:
    dims = {str(dim).lower(): dim for dim in getattr(array, "dims", ())}
    return next(((dims[x], dims[y]) for x, y in _AXES if x in dims and y in dims), None)


def _array_crs(array: Any, x: Any) -> Any:
    stated = array.attrs.get("crs")
    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping", "spatial_ref")
    if stated is None and mapping in array.coords:
        attrs = array[mapping].attrs
        stated = attrs.get("crs_wkt") or attrs.get("spatial_ref")
        if not stated and "grid_mapping_name" in attrs:
            stated = gis_library("pyproj").CRS.from_cf(attrs)
    in_degrees = str(x).lower().startswith("lon") or array[x].attrs.get("units") == "degrees_east"
    return earthbound(stated or (in_degrees and WGS84))


def _east_of(west: float, xy: np.ndarray, crs: Any) -> np.ndarray:
    """Count longitudes from 0 to 360 where a raster does."""
    if crs is None or not crs.is_geographic:
        return xy
    return np.where((xy < [west - 1, -np.inf]), xy + 360, xy)


def _window(place: Move, outline: Any, size: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give the first and the last-plus-one (column, row) to read."""
    corners = np.array([(0, 0), size]) if outline is None else np.nan_to_num(place(outline))
    low = np.clip(np.floor(corners.min(axis=0)) - 1, 0, size).astype(int)
    high = np.clip(np.ceil(corners.max(axis=0)) + 1, 0, size).astype(int)
    if (pixels := np.prod(high - low)) > MAX_PIXELS:
        raise DataError(
            f"{name}: {pixels:,} pixels lie under the habitat, over the limit of "
            f"{MAX_PIXELS:,}. Coarsen or crop the raster first."
        )
    return low, high


def _packing(attrs: Mapping[str, Any]) -> tuple[float, float]:
    return (*_numbers(attrs, "scale_factor"), 1.0)[0], (*_numbers(attrs, "add_offset"), 0.0)[0]


def _numbers(attrs: Mapping[str, Any], *keys: str) -> list[float]:
    """Give the numbers in attributes, which GDAL holds as text such as "{0,100}"."""
    found = []
    given = (attrs[key] for key in keys if key in attrs)
    for value in (each for values in given for each in np.ravel(values) if each is not None):
        is_text = isinstance(value, str)
        found += re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", value) if is_text else [value]
    return [float(each) for each in found]


def _masked(values: np.ndarray, attrs: Mapping[str, Any]) -> np.ma.MaskedArray:
    """Mask what is not finite, and whatever the attributes call no data."""
    data = np.ma.getdata(values)
    empty = np.ma.getmaskarray(values) | ~np.isfinite(data)
    limits = _numbers(attrs, "valid_range")
    with np.errstate(over="ignore"):  # a code may lie beyond the values' own type
        for code in _numbers(attrs, "_FillValue", "missing_value", "nodata", "nodatavals"):
            empty |= data == code
        for least in limits[:1] or _numbers(attrs, "valid_min"):
            empty |= data < least
        for most in limits[1:] or _numbers(attrs, "valid_max"):
            empty |= data > most
    return np.ma.array(data, mask=empty)


def _sides(centres: np.ndarray) -> np.ndarray:
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


@shows_progress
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
    rasterio = gis_library("rasterio")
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
