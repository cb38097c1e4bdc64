"""A survey and its habitat from SPACECAP's three files."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.base import keeps_warnings
from ..data.detectors import Detectors
from ..data.habitat import Habitat
from ..data.mask.grid import positive_length
from ..data.survey import Survey
from ..data.units import km_per_unit
from ..errors import DataError, some
from ..io.tables.cells import Table
from ..io.tables.headers import find_column, known_keys
from ..io.tables.table import load_table, raw_table

_HEADERS = {"detector": "LOC_ID", "individual": "ANIMAL_ID", "occasion": "SO", "usable": "HABITAT"}


@keeps_warnings
def read_spacecap(
    captures: Any,
    traps: Any,
    centres: Any,
    *,
    kind: str = "proximity",
    spacing: float | None = None,
    cell_area: float | None = None,
    unit: str = "m",
    when_off: str = "error",
    crs: Any = None,
) -> tuple[Survey, Habitat]:
    """Read SPACECAP's files of captures, trap deployment and potential home-range centres.

    Parameters
    ----------
    captures : path or DataFrame
        Columns ``LOC_ID``, ``ANIMAL_ID`` and ``SO``, the occasion. Others, such as ``sex``, are
        covariates of the animal.
    traps : path or DataFrame
        Columns ``LOC_ID``, ``X_Coord`` and ``Y_Coord``, then 0 or 1 for each occasion.
    centres : path or DataFrame
        Columns ``X_Coord``, ``Y_Coord`` and ``HABITAT``, where 0 is not habitat. The grid may be
        slightly turned, as reprojection leaves it.
    kind : {"proximity", "count", "multi"}
        SPACECAP's own model is "proximity".
    spacing : float, optional
        The side of a cell. By default, the distance between neighbouring centres.
    cell_area : float, optional
        The area of a pixel that SPACECAP was given, in km². It is an error if the grid's own is
        over 2% from it, since SPACECAP's density would then differ by as much.
    unit, when_off
        As for `Survey`.
    crs
        As for `Detectors`.

    Returns
    -------
    survey : Survey
    habitat : Habitat

    Examples
    --------
    >>> captures = {"LOC_ID": [1, 2], "ANIMAL_ID": [1, 1], "SO": [1, 2]}
    >>> traps = {"LOC_ID": [1, 2], "X_Coord": [0, 900], "Y_Coord": 0, "1": [1, 0], "2": [1, 1]}
    >>> centres = {"X_Coord": [0, 500, 1000], "Y_Coord": 0, "HABITAT": [1, 1, 0]}
    >>> survey, habitat = read_spacecap(captures, traps, centres)
    >>> survey.n_individuals, habitat.area
    (1, 500000.0)
    """
    sites = _read(traps, "traps", places := ["detector", "x", "y"])
    effort = sites.frame.drop(columns=["x", "y"]) if sites.frame.shape[1] > 3 else None
    detectors = Detectors(replace(sites, frame=sites.frame[places]), kind, effort=effort, crs=crs)
    remedy = "After its coordinates, give each trap a 0 or 1 for each occasion, and nothing else."
    sites.flag(~np.isin(detectors.effort, (0, 1)).all(axis=1), "deployment is not 0 or 1", remedy)
    sites.check()
    records = _read(captures, "captures", ["detector", "individual", "occasion"])
    occasions = None if effort is None else detectors.effort.shape[1]
    survey = Survey(detectors, records, occasions, unit, when_off=when_off)

    cells = _read(centres, "centres", ["x", "y", "usable"])
    flag = cells.frame["usable"].to_numpy()
    cells.flag(~np.isin(flag, (0, 1)), "HABITAT is not 0 or 1", "Correct it.", flag)
    cells.check()
    habitat = Habitat(cells, spacing=spacing, crs=crs, unit=unit)
    own = (habitat.spacing * km_per_unit(unit)) ** 2
    if cell_area is not None and abs(positive_length(cell_area, "cell_area") / own - 1) > 0.02:
        raise DataError(
            f"{cells.name}: cell_area is {cell_area} km², but centres {habitat.spacing:g} {unit} "
            f"apart have cells of {own:.4g} km². Correct cell_area= or unit=, or leave it out."
        )
    return survey, habitat


def _read(source: Any, name: str, roles: list[str]) -> Table:
    """Read a table whose columns have SPACECAP's names, or any of the usual ones."""
    theirs = {role: _HEADERS[role] for role in roles if role in _HEADERS}
    table = raw_table(source, name, known_keys(roles, theirs), roles)
    headers = [str(header) for header in table.frame]
    found = {find_column(headers, header): role for role, header in theirs.items()}
    table.frame = table.frame.set_axis([found.get(h, h) for h in headers], axis=1)
    table = load_table(table, name, required=roles, numeric=["usable"])
    if any(role not in table.frame for role in roles):
        expected = (_HEADERS.get(role, f"{role.upper()}_Coord") for role in roles)
        raise DataError(
            f"{table.name}: SPACECAP's file of {name} has a header row with {some(expected)}, "
            f"but this has {some(headers)}. Check the order of the files, or rename the columns."
        )
    table.check()
    return table
