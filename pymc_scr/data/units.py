"""Units of length: that all objects share one, and that it is a length on the ground."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..errors import DataError
from ..io.gis.crs import crs_problem
from ..io.tables.cells import listed

_KM_PER_UNIT = {"m": 0.001, "km": 1.0}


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


def neighbour_distance(xy: np.ndarray) -> float:
    """Return the median distance from each distinct point to its nearest, or 0 for a lone one."""
    points = np.unique(xy, axis=0)
    return float(np.median(KDTree(points).query(points, k=2)[0][:, 1])) if len(points) > 1 else 0


def check_not_degrees(
    xy: np.ndarray, unit: str, name: str = "detectors", gap: float | None = None
) -> None:
    """Raise a `DataError` if points given in metres look like longitude and latitude.

    They do if they lie within ±180 and ±90, with typical neighbours, or `gap`, under 0.5 apart.
    """
    size = np.abs(np.asarray(xy, dtype=float)).max(axis=0, initial=0)
    if unit != "m" or size.max() > 180 or size.min() > 90:  # either may be the latitude
        return
    if 0 < (neighbour_distance(xy) if gap is None else gap) < 0.5:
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
    groups = (each.values() if isinstance(each, Mapping) else each for each in (detectors, habitat))
    parts = {id(part): part for group in groups for part in listed(group)}.values()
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
            problem, is_certain = crs_problem(part.crs, part.xy, unit)
            if is_certain:
                raise DataError(f"{type(part).__name__.lower()}: {problem}")
    return unit
