"""Sites as files for the field: CSV for a spreadsheet or GPS, and GeoJSON for a map."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from ..io.gis.crs import WGS84, Frame, parse_crs

_FORMULA_SIGNS = tuple("=+-@＝＋－＠")


def _inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_risky = isinstance(value, str) and (
        value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(_FORMULA_SIGNS)
    )
    return f"'{value}" if is_risky else value


def _harmless(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype(object).map(_inert).rename(columns=_inert)


def _degrees(table: pd.DataFrame, frame: Frame) -> np.ndarray:
    xy = table[["x", "y"]].to_numpy(float)
    degrees = frame.to_file(xy, parse_crs(WGS84), "the file").round(7)
    if not (np.abs(degrees) <= (180, 90)).all():
        raise DataError(f"The sites have no place on Earth in crs={frame.crs!s:.60}. Check it.")
    return degrees


def write_csv(table: pd.DataFrame, path: Any, frame: Frame) -> None:
    if frame.crs is not None:
        longitude, latitude = _degrees(table, frame).T
        table = table.assign(longitude=longitude, latitude=latitude)
    # Without the byte-order mark, Excel misreads names that are not ASCII.
    _harmless(table).to_csv(
        Path(path).expanduser(), index=False, encoding="utf-8-sig", lineterminator="\r\n"
    )


def write_geojson(table: pd.DataFrame, path: Any, frame: Frame) -> None:
    if frame.crs is None:
        warn(
            "GeoJSON should be in longitude and latitude, but the sites' projection is not known, "
            "so x and y are written as they are. Pass crs=, such as 'EPSG:32633'."
        )
    points = table[["x", "y"]].to_numpy(float) if frame.crs is None else _degrees(table, frame)
    rows = _harmless(table).to_json(orient="records", date_format="iso", default_handler=str)
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": xy}, "properties": row}
        for xy, row in zip(points.tolist(), json.loads(rows), strict=True)
    ]
    document = {"type": "FeatureCollection", "features": features}
    Path(path).expanduser().write_text(json.dumps(document, ensure_ascii=False, indent=1), "utf-8")
