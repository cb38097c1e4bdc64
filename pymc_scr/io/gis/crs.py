"""Coordinate reference systems, and the optional libraries that know them."""

import importlib
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np

from ...errors import DataError, warn

WGS84 = "EPSG:4326"
# Equal-area systems of a continent stretch by 1 or 2% and leave density right.
_STRETCH_WARNING, _AREA_WARNING, _AREA_ERROR = 0.025, 0.02, 0.1
_PROJECT = (
    "Project the coordinates to a local system in metres, as scr.project(table) does from "
    "longitude and latitude. If they are in one already, correct crs= or leave it out."
)


def gis_library(name: str) -> ModuleType:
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
    pyproj = gis_library("pyproj")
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
    pyproj, scales = gis_library("pyproj"), np.full((len(xy), 2), np.nan)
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


def check_crs(crs: Any, xy: np.ndarray, unit: str | None, subject: str) -> None:
    """Refuse, or warn of, a stated system in which (n, 2) points are not in ground lengths.

    With `unit` None, the points may be in metres or in kilometres.
    """
    found = [crs_problem(crs, xy, each) for each in ([unit] if unit else ["m", "km"])]
    if not all(problem for problem, _ in found):
        return
    problem, is_certain = found[0]
    if is_certain:
        raise DataError(f"{subject}: {problem}")
    warn(f"{subject}: {problem}")


def crs_problem(crs: Any, xy: np.ndarray, unit: str) -> tuple[str, bool]:
    """Say what is wrong with a system, if anything, and whether results would certainly be."""
    if (system := known_crs(crs)) is None or not len(xy):
        return "", False
    name, axis = f"the crs {crs!s:.60}", system.axis_info[0]
    if system.is_geographic:
        return f"{name} is in degrees, not metres. {_PROJECT}", could_be_degrees(xy)
    if unit == "m" and axis.unit_conversion_factor == 1000:
        return f"{name} is in kilometres. Pass unit='km'.", True
    if unit == "m" and abs(axis.unit_conversion_factor - 1) > 0.01:
        return f"the unit of {name} is the {axis.unit_name}, not the metre. {_PROJECT}", True
    if not system.is_projected:
        return "", False
    # Quartiles stand for the study, and a wild point is another check's business.
    points = np.quantile(xy[:: len(xy) // 1000 + 1], [0.25, 0.5, 0.75], axis=0)
    scales = ground_scales(points * Frame(unit=unit).scale(system), system)
    if not np.isfinite(scales).all():
        return f"in {unit}, the points lie outside {name}. Check crs= and the unit.", False
    stretch, area = np.abs(scales - 1).max(), scales.prod(axis=1)
    if stretch <= _STRETCH_WARNING and np.abs(area - 1).max() <= _AREA_WARNING:
        return "", False
    return (
        f"{name} distorts distances here by up to {stretch:.0%}, and multiplies areas by "
        f"{area[1]:.3g}, which biases sigma and density. {_PROJECT}",
        bool(np.abs(area - 1).min() > _AREA_ERROR),
    )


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
    mover = _transformer(parse_crs(source), parse_crs(target))
    return np.column_stack(mover.transform(xy[:, 0], xy[:, 1]))


@lru_cache(maxsize=8)
def _transformer(source: Any, target: Any) -> Any:
    return gis_library("pyproj").Transformer.from_crs(source, target, always_xy=True)


@dataclass(frozen=True)
class Frame:
    """What is known of a study's coordinates: their system, their unit, a cell's side, a point."""

    crs: Any = None
    unit: str | None = None
    spacing: float | None = None
    centre: tuple[float, float] | None = None

    def check_shared(self, crs: Any, subject: str) -> None:
        """Check a file's system, which a study that states none is taken to share."""
        if self.crs is None and crs is not None and self.centre is not None:
            check_crs(
                self._own(crs, subject).to_string(),
                np.array([self.centre]),
                self.unit or "m",
                f"{subject} (the study is taken to share its projection; if it does not, pass "
                "crs= to Detectors or Habitat)",
            )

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
