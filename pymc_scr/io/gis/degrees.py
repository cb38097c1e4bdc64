"""From longitude and latitude to metres."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from ..tables.cells import Table
from ..tables.headers import header_key, known_keys
from ..tables.table import ID_COLUMNS, load_table
from .crs import WGS84, gis_library, parse_crs, transform

_NAMES = {
    "longitude": ("longitude", "lon", "long", "lng", "decimallongitude", "x"),
    "latitude": ("latitude", "lat", "decimallatitude", "y"),
}


def project(
    table: Any, crs: Any = None, *, columns: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Add ``x`` and ``y`` in metres to a table of WGS84 longitudes and latitudes.

    Parameters
    ----------
    table : DataFrame or path
        With ``longitude`` and ``latitude`` (or ``lon``, ``lat``, or ``x``, ``y``) in decimal
        degrees.
    crs : str, optional
        A projection in metres. The default is the UTM zone of the points' centre, so pass the
        first table's when projecting a second.
    columns : dict, optional
        The table's own names, such as ``{"longitude": "GPS_E", "latitude": "GPS_N"}``.

    Returns
    -------
    DataFrame
        The rows with ``longitude``, ``latitude``, ``x`` and ``y``, and the projection in
        ``attrs["crs"]``.

    Examples
    --------
    >>> sites = project({"lon": [15.0], "lat": [60.0]})
    >>> sites.attrs["crs"], sites[["x", "y"]].round().values.tolist()
    ('EPSG:32633', [[500000.0, 6651411.0]])
    """
    spellings = [name for names in _NAMES.values() for name in names]
    # A first look finds the headers, without reading any of them as IDs or coordinates.
    hints = [name for name in (*spellings, *(columns or {}).values()) if name not in ("x", "y")]
    if callable(getattr(table, "read", None)):
        raise DataError("coordinates: pass a DataFrame or a path, not an open file.")
    headers = list(load_table(table, "coordinates", optional=hints).frame)
    by_key = {header_key(header): header for header in headers}
    found = {role: by_key[n] for role, names in _NAMES.items() for n in names[::-1] if n in by_key}
    ids = [header for header in headers if header_key(header) in known_keys(ID_COLUMNS)]
    roles, found = list(_NAMES), found | dict(columns or {})
    rows = load_table(table, "coordinates", required=roles, numeric=roles, columns=found, text=ids)
    if taken := [header for header in rows.frame if header_key(header) in ("x", "y")]:
        rows.problems.append(f"it already has the columns {some(taken)}. Drop or rename them.")
    xy, crs = to_metres(rows, crs)
    projected = rows.frame.assign(x=xy[:, 0], y=xy[:, 1])
    projected.attrs["crs"] = crs
    return projected


def to_metres(rows: Table, crs: Any) -> tuple[np.ndarray, Any]:
    """Project a table's longitude and latitude, after raising all of its problems."""
    for name, limit in (("longitude", 180), ("latitude", 90)):
        if name in rows.frame:
            values = rows.frame[name]
            rows.flag(values.abs() > limit, f"{name} is beyond ±{limit}", "Give degrees.", values)
    if not len(rows.frame):
        rows.problems.append("it has no rows.")
    rows.check()
    degrees = rows.frame[["longitude", "latitude"]].to_numpy(float)
    crs = _utm_zone(degrees) if crs is None else crs
    target = parse_crs(crs)
    if not target.is_projected or target.axis_info[0].unit_conversion_factor != 1:
        raise DataError(f"crs={crs!s:.60} is not a projection in metres. Leave it out to use UTM.")
    xy = transform(degrees, WGS84, target)
    lost = ~np.isfinite(xy).all(axis=1)
    rows.flag(lost, f"the point is outside {crs!s:.60}", "Check it, or pass another crs=.")
    rows.check()
    factors = gis_library("pyproj").Proj(target).get_factors(*degrees.T)
    error = np.abs(np.array([factors.meridional_scale, factors.parallel_scale]) - 1).max()
    if error > 0.01:
        warn(
            f"{rows.name}: {crs!s:.60} distorts distances here by up to {error:.0%}, which biases "
            "density. Check the coordinates, or pass a local projection as crs=."
        )
    return xy, crs


def _utm_zone(degrees: np.ndarray) -> str:
    # A mean of directions stays right across the 180th meridian.
    longitude = np.angle(np.exp(1j * np.radians(degrees[:, 0])).mean(), deg=True)
    zone = int((longitude + 180) // 6) % 60 + 1
    return f"EPSG:{(32600 if degrees[:, 1].mean() >= 0 else 32700) + zone}"
