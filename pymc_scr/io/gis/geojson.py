"""GeoJSON, by RFC 7946 and with the ``crs`` member of its 2008 form."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import shapely
import shapely.geometry
from shapely.errors import ShapelyError

from ...errors import DataError, some

# A geometry, or None, with its attributes.
type Feature = tuple[Any, Mapping[str, Any]]


def is_geojson(source: Any) -> bool:
    """Tell a GeoJSON object from other dicts, such as a table with a column called type."""
    if not (isinstance(source, Mapping) and isinstance(source.get("type"), str)):
        return False
    members = {"features", "geometry", "geometries", "coordinates"}
    return len(source) == 1 or not members.isdisjoint(source)


def load_geojson(path: Path) -> Any:
    """Give the object in a file."""
    try:
        return json.loads(path.read_bytes())
    except UnicodeDecodeError:
        raise DataError(f"{path.name}: GeoJSON must be Unicode. Save it as UTF-8.") from None
    except ValueError as error:
        raise DataError(f"{path.name}: this is not valid JSON ({error}).") from error


def from_geojson(document: Any, subject: str) -> tuple[list[Feature], str | None]:
    """Give an object's features, and the system that it states, if any."""
    try:
        items = document["features"] if document["type"] == "FeatureCollection" else [document]
        pairs: list[tuple[Any, Any]] = [
            (item["geometry"], item.get("properties")) if item["type"] == "Feature" else (item, {})
            for item in items
        ]
        features = [(_geometry(shape), fields or {}) for shape, fields in pairs]
        # The member belongs at the top, but databases write it on each geometry.
        owners = [document, *items, *(shape for shape, _ in pairs if shape)]
        stated = {_crs_name(owner["crs"]) for owner in owners if owner.get("crs")}
    except (LookupError, TypeError, ValueError, AttributeError, ShapelyError) as error:
        raise DataError(f"{subject}: this is not valid GeoJSON ({error!r}).") from error
    if len(stated) > 1:
        raise DataError(f"{subject}: it states the projections {some(sorted(stated))}. Use one.")
    return features, next(iter(stated), None)


def _geometry(item: Any) -> Any:
    if not item:
        return None
    if item["type"] == "GeometryCollection":
        return shapely.GeometryCollection([*filter(None, map(_geometry, item["geometries"]))])
    return shapely.geometry.shape({"type": item["type"], "coordinates": _flat(item["coordinates"])})


def _flat(nested: Any) -> Any:
    """Drop heights and measures, which only some positions may have."""
    if len(nested) and hasattr(nested[0], "__len__") and not isinstance(nested[0], str):
        return [_flat(each) for each in nested]
    return nested[:2]


def _crs_name(member: Any) -> str:
    if not isinstance(member, Mapping):
        return str(member)
    given = member.get("properties") or {}
    link = re.search(r"epsg/(?:0/)?(\d+)", str(given.get("href")), re.IGNORECASE)
    if code := link[1] if link else given.get("code"):
        return f"EPSG:{code}"
    return str(given.get("name") or given.get("urn") or given.get("href") or "")
