"""Coordinate reference systems, and the optional libraries that know them."""

import importlib
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from ..errors import DataError

WGS84 = "EPSG:4326"


def require(name: str) -> ModuleType:
    """Import a library of the ``gis`` extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"This needs {name.split('.')[0]}, from the gis extra of pymc_scr. "
            'In the pymc_scr folder, run: pip install ".[gis]"'
        ) from error


def parse_crs(crs: Any) -> Any:
    """Give the ``pyproj.CRS`` of a code, text or object."""
    pyproj = require("pyproj")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise DataError(
            f"crs={crs!r} is not a coordinate reference system. Give a code such as 'EPSG:32633'."
        ) from error


def known_crs(crs: Any) -> Any:
    """Give the ``pyproj.CRS``, or None for no system, a mere label, or no pyproj to ask."""
    try:
        return None if crs is None else parse_crs(crs)
    except (DataError, ImportError):
        return None


def ground_scales(xy: np.ndarray, crs: Any) -> np.ndarray:
    """Give the (n, 2) largest and least ratios of map to ground length at projected points.

    They are measured on the ellipsoid, and NaN for a point that is no place on it.
    """
    pyproj, scales = require("pyproj"), np.full((len(xy), 2), np.nan)
    try:
        projection = pyproj.Proj(crs)
    except pyproj.exceptions.ProjError:  # a method that PROJ cannot compute
        return np.ones_like(scales)
    steps = np.eye(2) / crs.axis_info[0].unit_conversion_factor
    for i, point in enumerate(xy):
        here = projection(*point, inverse=True)
        moves = [crs.get_geod().inv(*here, *projection(*point + s, inverse=True)) for s in steps]
        bearing, _, length = np.transpose(moves)
        if np.allclose(projection(*here), point, rtol=1e-4, atol=10) and (length > 0).all():
            ground = length * [np.sin(np.radians(bearing)), np.cos(np.radians(bearing))]
            scales[i] = 1 / np.linalg.svd(ground, compute_uv=False)[::-1]
    return scales


def table_crs(table: Any, crs: Any) -> Any:
    """Give the stated system, or else the one that `project` left on a table."""
    return getattr(table, "attrs", {}).get("crs") if crs is None else crs


def same_crs(first: Any, second: Any) -> bool:
    """Tell whether two systems agree, taking an unstated one to agree with any."""
    if first is None or second is None or str(first) == str(second):
        return True
    return bool(parse_crs(first).equals(parse_crs(second), ignore_axis_order=True))


def earthbound(crs: Any) -> Any:
    """Give a file's system, or None where it is absent or local and so places nothing on Earth."""
    if not crs or str(crs).startswith(("LOCAL_CS", "ENGCRS")):
        return None
    parsed = parse_crs(crs)
    return parsed if parsed.is_projected or parsed.is_geographic else None


def could_be_degrees(xy: np.ndarray) -> bool:
    """Tell whether every point is a possible longitude and latitude."""
    return bool((np.abs(xy) <= (180, 90)).all())


def transform(xy: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """Move (n, 2) points between systems, easting or longitude first."""
    if same_crs(source, target):
        return xy
    mover = require("pyproj").Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(mover.transform(xy[:, 0], xy[:, 1]))


@dataclass(frozen=True)
class Frame:
    """What is known of a study's coordinates: their system and their unit."""

    crs: Any = None
    unit: str | None = None

    def to_file(self, xy: np.ndarray, crs: Any, subject: str) -> np.ndarray:
        """Move the study's points into a file's system, which is from `earthbound`."""
        if crs is None:
            return xy
        own = self._own(crs, subject)
        return transform(xy * self.scale(own), own, crs)

    def from_file(self, xy: np.ndarray, crs: Any, subject: str) -> np.ndarray:
        """Move a file's points into the study's coordinates."""
        if crs is None:
            return xy
        own = self._own(crs, subject)
        return transform(xy, crs, own) / self.scale(own)

    def scale(self, crs: Any) -> float:
        """Give the system's units in one of the study's: UTM is often kept in kilometres."""
        return 1000 / crs.axis_info[0].unit_conversion_factor if self.unit == "km" else 1.0

    def _own(self, file_crs: Any, subject: str) -> Any:
        if self.crs is not None:
            return parse_crs(self.crs)
        if file_crs.is_geographic:
            raise DataError(
                f"{subject} is in degrees, and the study's projection is not known. Pass crs= "
                "(such as 'EPSG:32633') to Detectors or Habitat, or project the file first."
            )
        return file_crs
