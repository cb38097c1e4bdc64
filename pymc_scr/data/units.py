"""Units of length, and the check that coordinates are not degrees."""

import numpy as np

from ..errors import DataError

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
