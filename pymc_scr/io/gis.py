"""Polygons from GIS files, GeoJSON and shapely."""

import json
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import shapely
import shapely.geometry

from ..errors import DataError, raise_problems, some, warn
from .projection import WGS84, Frame, could_be_degrees, earthbound, require

# A polygon with its attributes.
type Feature = tuple[Any, Mapping[str, Any]]


def read_regions(
    source: Any, frame: Frame, *, name: str | None = None, layer: str | None = None
) -> dict[str, shapely.Geometry]:
    """Give named polygons in the study's coordinates.

    `name` is the attribute that names them; features that share a name are united. Without it, a
    dict's keys are the names, else an attribute called "name", else numbers from 1.
    """
    if isinstance(source, Mapping) and not _is_geojson(source):
        regions = {str(key): read_area(value, frame, layer=layer) for key, value in source.items()}
        raise_problems([] if regions else ["the dict is empty. Give a polygon."], "polygons")
        return regions
    features = _features(source, frame, layer)
    groups: dict[str, list[shapely.Geometry]] = {}
    for label, (shape, _) in zip(_names(features, name), features, strict=True):
        groups.setdefault(label, []).append(shape)
    return {label: shapely.union_all(shapes) for label, shapes in groups.items()}


def read_area(source: Any, frame: Frame, *, layer: str | None = None) -> shapely.Geometry:
    """Give the union of all the polygons in the study's coordinates."""
    return shapely.union_all([shape for shape, _ in _features(source, frame, layer)])


def polygon_parts(shape: shapely.Geometry) -> np.ndarray:
    """List a geometry's polygons, without the lines and points that clipping leaves."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]


def _is_geojson(source: Mapping) -> bool:
    return isinstance(source.get("type"), str)


def _features(source: Any, frame: Frame, layer: str | None) -> list[Feature]:
    subject, crs = "polygons", None
    if isinstance(source, str | os.PathLike):
        subject = Path(source).name
        features, crs = _read_file(Path(source).expanduser(), layer)
    elif isinstance(source, shapely.Geometry):
        features = [(source, {})]
    elif hasattr(source, "__geo_interface__"):
        features = _from_geojson(source.__geo_interface__, subject)
        crs = getattr(source, "crs", None)
    elif isinstance(source, Mapping) and _is_geojson(source):
        features = _from_geojson(source, subject)
        crs = _geojson_crs(source, features) if frame.crs is not None else None
    elif isinstance(source, Iterable):
        items = source.values() if isinstance(source, Mapping) else source
        found = [_features(item, frame, layer) for item in items]
        features = [feature for some_features in found for feature in some_features]
    else:
        raise DataError(
            f"polygons: expected a shapely polygon, GeoJSON or a GIS file, not {source!r:.60}. "
            "For a list of corners, pass shapely.Polygon(corners)."
        )
    raise_problems([] if features else ["there are no polygons in it."], subject)
    shapes = np.array([shape for shape, _ in features], dtype=object)
    crs = earthbound(crs)
    shapes = shapely.transform(shapes, lambda xy: frame.from_file(xy, crs, subject))
    return list(zip(_checked(shapes, subject), (fields for _, fields in features), strict=True))


def _checked(shapes: np.ndarray, subject: str) -> list[shapely.Geometry]:
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise DataError(f"{subject}: some corners have no finite place in the study's projection.")
    crossed = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    parts = [polygon_parts(shape) for shape in shapely.make_valid(shapes)]
    if others := [i + 1 for i, part in enumerate(parts) if not len(part)]:
        raise DataError(
            f"{subject}: features {some(others)} are points, lines or empty. Give polygons only."
        )
    if crossed.any():
        warn(
            f"{subject}: the outlines of features {some(np.flatnonzero(crossed) + 1)} cross "
            "themselves, and were repaired with shapely.make_valid. Check them on a map."
        )
    return [shapely.multipolygons(part) for part in parts]


def _read_file(path: Path, layer: str | None) -> tuple[list[Feature], Any]:
    if not path.exists():
        raise DataError(f"{path}: there is no such file.")
    if path.suffix.lower() in (".geojson", ".json"):
        raw = path.read_bytes()
        try:
            document = json.loads(raw)
        except UnicodeDecodeError:
            raise DataError(f"{path.name}: GeoJSON must be Unicode. Save it as UTF-8.") from None
        except ValueError as error:
            raise DataError(f"{path.name}: this is not valid JSON ({error}).") from error
        features = _from_geojson(document, path.name)
        return features, _geojson_crs(document, features)
    pyogrio = require("pyogrio")
    try:
        layers = [str(name) for name, kind in pyogrio.list_layers(path) if kind is not None]
        if not layers:
            return [], None
        if layer not in layers and (layer is not None or len(layers) > 1):
            raise DataError(f"{path.name}: choose one of its layers with layer=: {some(layers)}.")
        meta, _, shapes, columns = require("pyogrio.raw").read(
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


def _from_geojson(document: Any, subject: str) -> list[Feature]:
    try:
        items = document["features"] if document["type"] == "FeatureCollection" else [document]
        pairs: list[tuple[Any, Any]] = [
            (item["geometry"], item.get("properties")) if item["type"] == "Feature" else (item, {})
            for item in items
        ]
        return [
            (shapely.geometry.shape(shape) if shape else None, fields or {})
            for shape, fields in pairs
        ]
    except (KeyError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError) as error:
        raise DataError(f"{subject}: this is not valid GeoJSON ({error!r}).") from error


def _geojson_crs(document: Mapping, features: list[Feature]) -> Any:
    """GeoJSON is in degrees by its standard, but people also write projected numbers into it."""
    stated = document.get("crs")
    if isinstance(stated, Mapping):
        stated = (stated.get("properties") or {}).get("name")
    if stated:
        return stated
    corners = shapely.get_coordinates([shape for shape, _ in features])
    return WGS84 if could_be_degrees(corners) else None


def _names(features: list[Feature], name: str | None) -> list[str]:
    fields = list(dict.fromkeys(key for _, attributes in features for key in attributes))
    wanted = (name or "name").strip().lower()
    key = name if name in fields else next((f for f in fields if f.lower() == wanted), "")
    if name is not None and not key:
        raise DataError(
            f"polygons: no attribute is called {name!r}. Found: {some(fields) or 'none'}."
        )
    values = [attributes.get(key or "") for _, attributes in features]
    missing = [i + 1 for i, value in enumerate(values) if value in (None, "") or value != value]
    if not missing:
        return [str(value) for value in values]
    if name is not None:
        raise DataError(f"polygons: features {some(missing)} have no {name!r}. Name each one.")
    return [str(i + 1) for i in range(len(features))]
