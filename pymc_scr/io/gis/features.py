"""Lines or polygons with their attributes: from GIS files, GPX tracks, GeoJSON and shapely."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import shapely

from ...errors import DataError, some
from ..tables.cells import Table
from ..tables.headers import header_key
from .crs import WGS84, Frame, earthbound, gis_library, parse_crs, same_crs, table_crs
from .degrees import to_metres
from .geojson import Feature, from_geojson, is_geojson
from .polygons import assumed_crs, is_polygons, read_file

_GEOMETRY_KEYS = {"geometry", "geom", "thegeom", "wkt", "wktgeom"}


class Features(NamedTuple):
    """Geometries (None where one is missing), each with a row of attributes."""

    shapes: np.ndarray
    attributes: pd.DataFrame
    crs: Any
    labels: np.ndarray  # a dict's key or a file's name, for those that no attribute names


def has_features(source: Any) -> bool:
    """Tell a source of geometries from a table."""
    if isinstance(source, Mapping) and not is_geojson(source):
        return all(map(_is_one_source, source.values())) and len(source) > 0
    if isinstance(source, list | tuple | np.ndarray | pd.Series):
        return _is_one_source(next((each for each in source if each is not None), None))
    return _is_one_source(source) and not isinstance(source, pd.DataFrame)


def _is_one_source(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".gpx" or is_polygons(source)
    return is_geojson(source) or hasattr(source, "__geo_interface__")


def geometry_column(frame: pd.DataFrame) -> Any:
    """Give the header of a table's column of shapely objects or WKT, or None."""
    for header, column in frame.items():
        first = next((cell for cell in column.iloc[:100] if pd.isna(cell) is not True), None)
        is_text = isinstance(first, str) and header_key(header) in _GEOMETRY_KEYS and "(" in first
        if is_text or isinstance(first, shapely.Geometry):
            return header
    return None


def from_column(table: Table, header: Any, source: Any) -> Features:
    """Take a column of shapely objects or WKT out of a table."""
    cells = np.array(table.frame[header], dtype=object)
    is_text = np.array([isinstance(cell, str) for cell in cells], dtype=bool)
    shapes = cells.copy()
    shapes[~shapely.is_geometry(cells)] = None
    shapes[is_text] = shapely.from_wkt(cells[is_text], on_invalid="ignore")
    crs = table_crs(source, getattr(source, "crs", None) if _is_one_source(source) else None)
    attributes = pd.DataFrame(table.frame.drop(columns=header)).reset_index(drop=True)
    return Features(shapes, attributes, crs, np.full(len(shapes), "", dtype=object))


def read_features(source: Any, layer: str | None, subject: str) -> Features:
    """Read one source, or a list or dict of them, in its own coordinates."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        is_gpx = path.suffix.lower() == ".gpx"
        return _features(*(_read_gpx(path, layer) if is_gpx else read_file(path, layer)))
    if isinstance(source, shapely.Geometry):
        return _features([(source, {})], None)
    if is_geojson(source):
        features, crs = from_geojson(source, subject)
        return _features(features, crs or assumed_crs(features))
    if hasattr(source, "__geo_interface__"):
        features = from_geojson(source.__geo_interface__, subject)[0]
        return _features(features, getattr(source, "crs", None))
    if not isinstance(source, Iterable):
        raise DataError(f"{subject}: expected shapely objects or GIS files, not {source!r:.60}.")
    items = list(source.values() if isinstance(source, Mapping) else source)
    is_named = isinstance(source, Mapping) or (
        isinstance(source, pd.Series) and not isinstance(source.index, pd.RangeIndex)
    )
    if all(item is None or isinstance(item, shapely.Geometry) for item in items):
        found, sizes = _features([(item, {}) for item in items], None), [1] * len(items)
    else:
        parts = [read_features(item, layer, subject) for item in items]
        found, sizes = _joined(parts, items, subject), [len(part.shapes) for part in parts]
    if is_named:
        names = pd.Index(list(cast(Any, source).keys()), dtype=object)
        found.attributes["detector"] = names.repeat(sizes)
    return found


def _features(features: list[Feature], crs: Any) -> Features:
    shapes = np.array([shape for shape, _ in features], dtype=object)
    attributes = pd.DataFrame([fields for _, fields in features], index=range(len(shapes)))
    labels = np.full(len(shapes), "", dtype=object)
    return Features(shapes, attributes.dropna(axis=1, how="all"), crs, labels)


def _joined(parts: list[Features], items: list[Any], subject: str) -> Features:
    stated = [part.crs for part in parts if earthbound(part.crs) is not None] or [None]
    if not all(same_crs(stated[0], each) for each in stated):
        names = dict.fromkeys(parse_crs(each).name for each in stated)
        raise DataError(f"{subject}: the files are in the projections {some(names)}. Use one.")
    stems = [Path(item).stem if isinstance(item, str | os.PathLike) else "" for item in items]
    return Features(
        np.concatenate([part.shapes for part in parts]),
        pd.concat([part.attributes for part in parts], ignore_index=True),
        stated[0],
        np.repeat(np.array(stems, dtype=object), [len(part.shapes) for part in parts]),
    )


def _read_gpx(path: Path, layer: str | None) -> tuple[list[Feature], Any]:
    """A file's tracks, or its routes if it has none. Pauses between segments are not joined."""
    if not path.is_file():
        raise DataError(f"{path}: there is no such file.")
    errors = gis_library("pyogrio").errors
    for name in [layer] if layer else ["tracks", "routes"]:
        try:
            meta, _, shapes, columns = gis_library("pyogrio.raw").read(
                path, layer=name, force_2d=True
            )
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise DataError(f"{path.name}: cannot read it as GPX ({error})") from error
        if len(shapes):
            rows = (
                {field: column[i] for field, column in zip(meta["fields"], columns, strict=True)}
                for i in range(len(shapes))
            )
            # A segment of one point is no line to GEOS, until its point is doubled.
            return list(zip(shapely.from_wkb(shapes, on_invalid="fix"), rows, strict=True)), WGS84
    raise DataError(f"{path.name}: it holds no tracks or routes. Waypoints are not a search.")


def projected(features: Features, crs: Any, unit: str | None, subject: str) -> tuple[Any, Any]:
    """Give the shapes in the study's coordinates, and its system.

    Without `crs` that is the source's own system, or for degrees their UTM zone.
    """
    shapes, own = shapely.force_2d(features.shapes), earthbound(features.crs)
    xy = shapely.get_coordinates(shapes)
    if own is None or not len(xy):
        return shapes, crs
    if crs is None and own.is_geographic:
        ends = pd.DataFrame(xy[:: 1 + len(xy) // 1000], columns=["longitude", "latitude"])
        crs = to_metres(Table(ends, subject, np.arange(len(ends)) + 1), None)[1]
    crs = own.to_string() if crs is None else crs
    return shapely.set_coordinates(shapes, Frame(crs, unit).from_file(xy, own, subject)), crs
