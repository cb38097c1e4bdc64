"""Polygons from GIS files, GeoJSON and shapely."""

import os
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from ...errors import DataError, raise_problems, some, warn
from .crs import WGS84, Frame, could_be_degrees, earthbound, gis_library, parse_crs, same_crs
from .geojson import Feature, from_geojson, is_geojson, load_geojson

MAX_CORNERS = 20_000_000
_SUFFIXES = (".shp", ".geojson", ".json", ".kml", ".kmz", ".gml", ".fgb", ".gdb")
_KEPT = 4  # outlines that stay read and repaired
# An edge is bent to follow its own system where its chord strays by this share of a cell.
_STRAY = 0.02


@dataclass(frozen=True)
class Layer:
    """Valid polygons in the study's coordinates (None for a feature with none), with attributes."""

    features: list[Feature]
    crs: Any  # of their source

    @property
    def area(self) -> shapely.Geometry:
        """The union of the polygons."""
        return _union(tuple(shape for shape, _ in self.features))

    @property
    def fields(self) -> list[str]:
        """The attributes' names."""
        return list(dict.fromkeys(key for _, attributes in self.features for key in attributes))

    def field(self, name: str) -> str | None:
        """Find an attribute, whatever its case."""
        fields, wanted = self.fields, name.strip().lower()
        return name if name in fields else next((f for f in fields if f.lower() == wanted), None)


def is_polygons(source: Any) -> bool:
    """Tell a source of polygons from a table, an array or a raster."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                return any(name.lower().endswith(".shp") for name in archive.namelist())
        if path.suffix.lower() == ".gpkg":  # which may hold rasters instead
            try:
                return bool(_layers(path))
            except gis_library("pyogrio").errors.DataSourceError:
                return False
        return path.suffix.lower() in _SUFFIXES
    if isinstance(source, list | tuple):
        return len(source) > 0 and is_polygons(source[0])
    return is_geojson(source) or hasattr(source, "__geo_interface__")


def read_regions(
    source: Any, frame: Frame, *, name: str | None = None, layer: str | None = None
) -> dict[str, shapely.Geometry]:
    """Give named polygons in the study's coordinates.

    `name` is the attribute that names them; features that share a name are united. Without it, a
    dict's keys are the names, else an attribute called "name", else numbers from 1.
    """
    if isinstance(source, Mapping) and not is_geojson(source):
        regions = {str(key): read_layer(each, frame, layer).area for key, each in source.items()}
        raise_problems([] if regions else ["the dict is empty. Give a polygon."], "polygons")
        return regions
    found = read_layer(source, frame, layer)
    groups: dict[str, list[shapely.Geometry]] = {}
    for label, (shape, _) in zip(_names(found, name), found.features, strict=True):
        groups.setdefault(label, []).append(shape)
    if nowhere := [label for label, shapes in groups.items() if not any(shapes)]:
        warn(f"polygons: regions {some(nowhere)} have no geometry, and are left out.")
    return {label: shapely.union_all(shapes) for label, shapes in groups.items() if any(shapes)}


def read_layer(source: Any, frame: Frame, layer: str | None = None, how: str = "layer=") -> Layer:
    """Read any source of polygons. `how` is the way that the caller's user chooses a layer."""
    subject, crs = "polygons", None
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        subject = path.name
        features, crs = read_file(path, layer, how)
    elif isinstance(source, shapely.Geometry):
        features = [(source, {})]
    elif hasattr(source, "__geo_interface__"):
        features = from_geojson(source.__geo_interface__, subject)[0]
        crs = getattr(source, "crs", None)
    elif is_geojson(source):
        features, crs = from_geojson(source, subject)
        crs = crs or (None if frame.crs is None else assumed_crs(features))
    elif isinstance(source, Iterable):
        items = list(source.values() if isinstance(source, Mapping) else source)
        if not all(isinstance(item, shapely.Geometry) for item in items):
            found = [read_layer(item, frame, layer, how) for item in items]
            stated = [each.crs for each in found if each.crs is not None] or [None]
            if frame.crs is None and not all(same_crs(stated[0], each) for each in stated):
                raise DataError(
                    "polygons: they are in several projections, and the study's is not known. "
                    "Pass crs= to Detectors or Habitat."
                )
            return Layer([feature for each in found for feature in each.features], stated[0])
        features = [(item, {}) for item in items]
    else:
        raise DataError(
            f"polygons: expected a shapely polygon, GeoJSON or a GIS file, not {source!r:.60}. "
            "For a list of corners, pass shapely.Polygon(corners)."
        )
    if not any(shape for shape, _ in features):
        raise DataError(f"{subject}: it is empty: there are no polygons in it.")
    crs = earthbound(crs)
    frame.check_shared(crs, subject)
    # Only what changes the result may tell two readings apart.
    into = Frame(unit=frame.unit) if crs else Frame()
    if crs and not same_crs(crs, frame.crs):
        into = Frame(parse_crs(frame.crs), frame.unit, frame.spacing)
    shapes, crossed = _prepared(tuple(shape for shape, _ in features), crs, into, subject)
    if len(crossed):
        warn(
            f"{subject}: the outlines of features {some(crossed)} cross "
            "themselves, and were repaired with shapely.make_valid. Check them on a map."
        )
    return Layer(list(zip(shapes, (fields for _, fields in features), strict=True)), crs)


def read_file(path: Path, layer: str | None, how: str = "layer=") -> tuple[list[Feature], Any]:
    """Give a GIS file's features, and the system that it states."""
    return _read_file(path.absolute(), _stamp(path), layer, how)


def polygon_parts(shape: shapely.Geometry) -> np.ndarray:
    """List a geometry's polygons, without the lines and points that clipping leaves."""
    parts = shapely.get_parts(shape)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]


@lru_cache(maxsize=_KEPT)
def _union(shapes: tuple[Any, ...]) -> shapely.Geometry:
    return shapely.union_all(shapes)


@lru_cache(maxsize=_KEPT)
def _prepared(given: tuple, crs: Any, frame: Frame, subject: str) -> tuple[list[Any], np.ndarray]:
    """Give valid polygons in the study's coordinates, and the numbers of those repaired."""
    shapes = np.array([shape or None for shape in given], dtype=object)
    if frame.crs is not None:
        shapes = _bent(shapes, crs, frame, subject)
    shapes = shapely.transform(shapes, lambda xy: frame.from_file(xy, crs, subject))
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise DataError(
            f"{subject}: some corners have no finite place in the study's projection. Check the "
            "projection that it states, or crop it to the study's surroundings."
        )
    present = ~shapely.is_missing(shapes)
    crossed = ~shapely.is_valid(shapes) & present
    parts = [polygon_parts(shape) for shape in shapely.make_valid(shapes)]
    if others := [i + 1 for i, part in enumerate(parts) if present[i] and not len(part)]:
        raise DataError(
            f"{subject}: features {some(others)} are points, lines or empty. Give polygons only."
        )
    valid = [shapely.multipolygons(part) if len(part) else None for part in parts]
    return valid, np.flatnonzero(crossed) + 1


def _bent(shapes: np.ndarray, crs: Any, frame: Frame, subject: str) -> np.ndarray:
    """Add corners along the edges that are straight in `crs`, but curves in the study's system."""
    parts = [polygon_parts(shape) for shape in shapes]
    rings, polygon = shapely.get_rings(np.concatenate(parts), return_index=True)
    start, ring = shapely.get_coordinates(rings, return_index=True)
    step = np.diff(start, axis=0, append=start[-1:]) * (np.diff(ring, append=-1) == 0)[:, None]
    if crs.is_geographic:  # an edge that crosses the 180th meridian goes the short way
        crosses = (np.abs(step[:, 0]) > 180) & (np.abs(step[:, 0]) < 360)
        step[crosses, 0] -= 360 * np.sign(step[crosses, 0])
    first, *inner, last = (
        frame.from_file(start + t * step, crs, subject) @ [1, 1j] for t in (0, 0.25, 0.75, 1)
    )
    with np.errstate(invalid="ignore"):  # a point that cannot be projected is infinite
        across = ((np.array(inner) - first) * np.exp(-1j * np.angle(last - first))).imag
    stray = np.nan_to_num(np.abs(across).max(axis=0) / 0.75, nan=0, posinf=0)
    allowed = _STRAY * frame.spacing if frame.spacing else 0.001 if frame.unit == "km" else 1.0
    # Halving an edge quarters its error.
    pieces = np.where(stray > allowed, np.ceil(10 * np.sqrt(stray / allowed)), 1)
    if pieces.sum() == len(pieces):
        return shapes
    if pieces.sum() > MAX_CORNERS:
        raise DataError(
            f"{subject}: following its edges takes over the limit of {MAX_CORNERS:,} corners. "
            "Crop it to the study's surroundings."
        )
    edge = np.repeat(np.arange(len(pieces)), pieces.astype(np.int64))
    along = (np.arange(len(edge)) - (np.cumsum(pieces) - pieces)[edge]) / pieces[edge]
    rings = shapely.linearrings(start[edge] + along[:, None] * step[edge], indices=ring[edge])
    polygons = shapely.polygons(rings, indices=polygon)
    bent, counts = shapes.copy(), [len(part) for part in parts]
    for i, own in enumerate(np.split(polygons, np.cumsum(counts)[:-1])):
        if len(own):
            is_collection = isinstance(shapes[i], shapely.GeometryCollection)
            bent[i] = (shapely.geometrycollections if is_collection else shapely.multipolygons)(own)
    return bent


def _stamp(path: Path) -> tuple[Any, ...]:
    """Stand for the content of a file and its companions, such as a shapefile's .prj."""
    if not path.exists():
        raise DataError(f"{path}: there is no such file.")
    beside = (file for file in path.parent.iterdir() if file.stem == path.stem)
    stamp = []
    try:
        for file in sorted(filter(Path.is_file, path.iterdir() if path.is_dir() else beside)):
            with file.open("rb") as stream:  # a file's time may be too coarse to show a change
                status = file.stat()
                stamp.append((status.st_mtime_ns, status.st_size, zlib.crc32(stream.read(2**24))))
    except OSError:
        return (object(),)
    return tuple(stamp)


def _layers(path: Path) -> list[str]:
    return [
        str(name) for name, kind in gis_library("pyogrio").list_layers(path) if kind is not None
    ]


@lru_cache(maxsize=_KEPT)
def _read_file(path: Path, stamp: tuple, layer: str | None, how: str) -> tuple[list[Feature], Any]:
    if path.suffix.lower() in (".geojson", ".json"):
        features, crs = from_geojson(load_geojson(path), path.name)
        return features, crs or assumed_crs(features)
    pyogrio = gis_library("pyogrio")
    try:
        layers = _layers(path)
        if not layers:
            return [], None
        if layer not in layers and (layer is not None or len(layers) > 1):
            raise DataError(f"{path.name}: choose one of its layers with {how}: {some(layers)}.")
        meta, _, shapes, columns = gis_library("pyogrio.raw").read(
            path, layer=layer or layers[0], force_2d=True
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise DataError(
            f"{path.name}: cannot read it as a shapefile, GeoPackage or GeoJSON ({error})"
        ) from error
    return [
        (shape, {field: column[i] for field, column in zip(meta["fields"], columns, strict=True)})
        for i, shape in enumerate(shapely.from_wkb(shapes))
    ], meta["crs"]


def assumed_crs(features: list[Feature]) -> str | None:
    """GeoJSON is in degrees by its standard, but people also write projected numbers into it."""
    corners = shapely.get_coordinates([shape for shape, _ in features])
    return WGS84 if could_be_degrees(corners) else None


def _names(found: Layer, name: str | None) -> list[str]:
    key = found.field(name or "name")
    if name is not None and not key:
        raise DataError(
            f"polygons: no attribute is called {name!r}. Found: {some(found.fields) or 'none'}."
        )
    values = [attributes.get(key or "") for _, attributes in found.features]
    unnamed = [i for i, value in enumerate(values) if value in (None, "") or value != value]
    missing = [i + 1 for i in unnamed if found.features[i][0] is not None]
    if not missing:
        return [str(i + 1 if i in unnamed else value) for i, value in enumerate(values)]
    if name is not None:
        raise DataError(f"polygons: features {some(missing)} have no {name!r}. Name each one.")
    return [str(i + 1) for i in range(len(values))]
