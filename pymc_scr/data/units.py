"""Units of length: that all objects share one, and that it is a length on the ground."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import DataError, warn
from ..io.projection import Frame, could_be_degrees, ground_scales, known_crs

_KM_PER_UNIT = {"m": 0.001, "km": 1.0}
# A projection that is off by the first in any direction gets a warning; by the second in area,
# an error.
_MOST_STRETCH, _MOST_AREA_ERROR = 0.01, 0.1
_PROJECT = (
    "Project the coordinates to a local system in metres, as scr.project(table) does from "
    "longitude and latitude. If they are in one already, correct crs= or leave it out."
)


def km_per_unit(unit: str) -> float:
    """Return the kilometres in one unit of the coordinates.

    Examples
    --------
    >>> km_per_unit("m")
    0.001
    """
    if not isinstance(unit, str) or unit not in _KM_PER_UNIT:
        raise DataError(
            f"unit must be 'm' or 'km', not {unit!r}. Convert the coordinates to one of them."
        )
    return _KM_PER_UNIT[unit]


def check_not_degrees(xy: np.ndarray, unit: str, name: str = "detectors") -> None:
    """Raise a `DataError` if points given in metres look like longitude and latitude.

    They do if they lie within ±180 and ±90, with typical neighbours under 0.5 apart.
    """
    size = np.abs(np.asarray(xy, dtype=float)).max(axis=0, initial=0)
    if unit != "m" or size.max() > 180 or size.min() > 90:  # either may be the latitude
        return
    from scipy.spatial import KDTree

    points = np.unique(xy, axis=0)
    if len(points) > 1 and np.median(KDTree(points).query(points, k=2)[0][:, 1]) < 0.5:
        raise DataError(
            f"{name}: the coordinates look like degrees of longitude and latitude, not metres. "
            "Project them first: scr.project(table) gives x and y in their UTM zone. "
            "If they are kilometres, pass unit='km'."
        )


def common_unit(detectors: Any, habitat: Any = None, unit: str | None = None) -> str:
    """Give the one unit of a study's coordinates, or raise a `DataError` if its parts disagree.

    `detectors` is a Survey, Detectors or Windows and `habitat` a Habitat; either may be a dict or
    list of them. `unit` is the caller's argument, None if not given. The default is metres.

    Examples
    --------
    >>> import pymc_scr as scr
    >>> common_unit(scr.Detectors([(1, 1)]), scr.Habitat([(1, 1), (2, 1)], unit="km"))
    'km'
    """
    parts = [*_each(detectors), *_each(habitat)]
    stated = {} if unit is None else {unit: f"unit={unit!r} was given"}
    for part in parts:
        if own := getattr(part, "unit", None):
            name = "survey" if hasattr(part, "sessions") else "habitat"
            stated.setdefault(own, f"the {name} has unit={own!r}")
    if len(stated) > 1:
        raise DataError(
            f"The units disagree: {', but '.join(stated.values())}. Density would be wrong by a "
            "factor of a million. Give all coordinates in one unit, and state the same unit= "
            "for each; a survey's default is 'm'."
        )
    unit = next(iter(stated), "m")
    km_per_unit(unit)
    for part in parts:
        # One that knows its unit has been checked in it, and one that does not has had its warning.
        if getattr(part, "crs", None) is not None and getattr(part, "unit", None) is None:
            problem, is_certain = _crs_problem(part.crs, part.xy, unit)
            if is_certain:
                raise DataError(f"{type(part).__name__.lower()}: {problem}")
    return unit


def check_crs(crs: Any, xy: np.ndarray, unit: str | None, subject: str) -> None:
    """Refuse, or warn of, a stated system in which (n, 2) points are not in ground lengths.

    With `unit` None, the points may be in metres or in kilometres.
    """
    found = [_crs_problem(crs, xy, each) for each in ([unit] if unit else _KM_PER_UNIT)]
    if not all(problem for problem, _ in found):
        return
    problem, is_certain = found[0]
    if is_certain:
        raise DataError(f"{subject}: {problem}")
    warn(f"{subject}: {problem}")


def _each(parts: Any) -> list[Any]:
    parts = list(parts.values()) if isinstance(parts, Mapping) else parts
    return list(
        {id(p): p for p in (parts if isinstance(parts, list | tuple) else [parts])}.values()
    )


def _crs_problem(crs: Any, xy: np.ndarray, unit: str) -> tuple[str, bool]:
    """Say what is wrong with a system, if anything, and whether results would certainly be."""
    if (system := known_crs(crs)) is None or not len(xy):
        return "", False
    name, axis = f"the crs {crs!s:.60}", system.axis_info[0]
    if system.is_geographic:
        return f"{name} is in degrees, not metres. {_PROJECT}", could_be_degrees(xy)
    if unit == "m" and axis.unit_conversion_factor == 1000:
        return f"{name} is in kilometres. Pass unit='km'.", True
    if unit == "m" and abs(axis.unit_conversion_factor - 1) > _MOST_STRETCH:
        return f"the unit of {name} is the {axis.unit_name}, not the metre. {_PROJECT}", True
    if not system.is_projected:
        return "", False
    # Quartiles stand for the study, and a wild point is another check's business.
    points = np.quantile(xy[:: len(xy) // 1000 + 1], [0.25, 0.5, 0.75], axis=0)
    scales = ground_scales(points * Frame(unit=unit).scale(system), system)
    if not np.isfinite(scales).all():
        return f"in {unit}, the points lie outside {name}. Check crs= and the unit.", False
    stretch, area = np.abs(scales - 1).max(), scales.prod(axis=1)
    if stretch <= _MOST_STRETCH:
        return "", False
    return (
        f"{name} distorts distances here by up to {stretch:.0%}, and multiplies areas by "
        f"{area[1]:.3g}, which biases sigma and density. {_PROJECT}",
        bool(np.abs(area - 1).min() > _MOST_AREA_ERROR),
    )
