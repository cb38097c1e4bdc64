"""The station and record tables of the R package camtrapR."""

import re
from collections.abc import Collection, Mapping, Sequence
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np

from ...data.base import keeps_warnings
from ...data.survey import Survey
from ...errors import warn
from ...io.gis.crs import table_crs
from ...io.tables.cells import Table
from ...io.tables.headers import header_key, known_keys
from ...io.tables.table import raw_table
from ...io.tables.times import Clock, Times
from .survey import camera_survey
from .tables import Deployments, load_columns, pictures, share_columns

_TIMES = ["Setup_date", "Retrieval_date"]
_OURS = {"station": "detector", "utmx": "x", "utmy": "y"}
_STATION_ROLES = ["detector", "x", "y", *_TIMES]
_RECORD_ROLES = ["detector", "Individual", "DateTimeOriginal", "Species"]


@keeps_warnings
def read_camtrapr(
    records: Any,
    stations: Any,
    *,
    species: str | None = None,
    occasion: float | str | timedelta | None = 1,
    start: Any = None,
    end: Any = None,
    sessions: Mapping[Any, tuple[Any, Any]] | None = None,
    kind: str = "count",
    min_gap: float | str | timedelta | None = None,
    timezone: str | tzinfo | None = None,
    date_order: str | None = None,
    unidentified: Collection[str] | None = None,
    covariates: Sequence[str] | None = None,
    crs: Any = None,
    columns: Mapping[str, str] | None = None,
    unit: str = "m",
    unknown: Sequence[str] | str = (),
    when_off: str = "error",
) -> Survey:
    """Read camtrapR's record table and station table.

    Effort is in days. A day of setup or retrieval counts half, and a problem takes the whole of
    its first and last days; where a time of day is given, it is used instead. The rules and the
    options not listed here are those of `read_camtrap_dp`.

    Parameters
    ----------
    records : table
        ``Station``, ``Individual``, ``DateTimeOriginal`` and optionally ``Species``.
    stations : table
        ``Station``, ``utm_x``, ``utm_y``, ``Setup_date``, ``Retrieval_date`` and optionally
        ``Problem1_from``, ``Problem1_to`` and so on. A station may have a row per camera or
        visit, and may move between `sessions`. Further columns are covariates.
    crs : str, optional
        The projection that the coordinates are in.
    columns : dict, optional
        Those names to the tables' own, such as ``{"Station": "Site"}``.
    unit : {"m", "km"}
        The unit of the coordinates.

    Examples
    --------
    >>> stations = {
    ...     "Station": ["A", "B"], "utm_x": [500000, 501000], "utm_y": 6650000,
    ...     "Setup_date": "2024-05-01", "Retrieval_date": "2024-05-03",
    ... }
    >>> records = {"Station": ["B"], "Individual": "F1", "DateTimeOriginal": "2024-05-02 23:10"}
    >>> read_camtrapr(records, stations).detectors.effort[0].tolist()
    [0.5, 1.0, 0.5]
    """
    clock = Clock(timezone, date_order)
    mapping = {_OURS.get(header_key(k), k): v for k, v in (columns or {}).items()}
    raw = [
        raw_table(stations, "stations", known_keys(_STATION_ROLES, mapping), _STATION_ROLES),
        raw_table(records, "records", known_keys(_RECORD_ROLES, mapping), _RECORD_ROLES[:3]),
    ]
    shares = share_columns(mapping, raw, [_STATION_ROLES, _RECORD_ROLES])
    deployments = _stations(raw[0], shares[0], clock, table_crs(stations, crs))
    used, text = "sex" if covariates is None else covariates, ["Individual", "Species"]
    table = load_columns(raw[1], _RECORD_ROLES[:3], ["Species"], shares[1], used, text=text)
    table.check()
    taken = pictures(table, _RECORD_ROLES, clock, species, unidentified, covariates)
    dates = start, end, sessions
    options = {"unidentified": unidentified, "unknown": unknown, "when_off": when_off}
    return camera_survey(deployments, taken, dates, occasion, kind, min_gap, unit, options)


def _stations(raw: Table, columns: dict[str, str], clock: Clock, crs: Any) -> Deployments:
    places = load_columns(raw, _STATION_ROLES, [], columns, None)
    if not set(_STATION_ROLES) <= set(places.frame):
        places.check()
    pairs = _problem_columns(places)
    problems = [name for pair in pairs for name in pair]
    times = clock.read(places, _TIMES, problems)
    places.check()
    start, end = (times[name] for name in _TIMES)
    outages = [outage for pair in pairs for outage in _outages(places, pair, times, start, end)]
    places.check()
    places.frame = places.frame.drop(columns=[*_TIMES, *problems])
    keys = places.frame["detector"].to_numpy(object)
    return Deployments(places, keys, start, end, clock, crs, outages)


def _problem_columns(places: Table) -> list[tuple[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for header in places.frame:
        if match := re.fullmatch(r"problem(\d*)(from|to)", header_key(header)):
            found.setdefault(match[1], {})[match[2]] = header
        elif re.fullmatch(
            r"(problem|malfunction|outage)s?\d*(from|to|start|begin|end)(date)?\d*",
            header_key(header),
        ):
            warn(
                f"{places.name}: {header!r} is read as a covariate, and takes nothing from effort. "
                "If it dates a problem, call the columns Problem1_from and Problem1_to."
            )
    for number, pair in found.items():
        if len(pair) == 1:
            places.problems.append(f"it needs both Problem{number}_from and Problem{number}_to.")
    return [(pair["from"], pair["to"]) for pair in found.values() if len(pair) == 2]


def _outages(
    places: Table, pair: tuple[str, str], times: dict[str, Times], start: Times, end: Times
) -> list[tuple[int, np.datetime64, np.datetime64]]:
    """A problem that is given in dates takes the whole of its first and last days."""
    first, last = times[pair[0]].instant, times[pair[1]].day_end
    places.flag(
        np.isnat(first) != np.isnat(last),
        f"only one of {pair[0]} and {pair[1]} is given",
        "Give both: for a camera that never recovered, the second is its retrieval date.",
    )
    backwards = (last < first) | ((last == first) & times[pair[1]].whole_day)
    places.flag(backwards, f"{pair[1]} is before {pair[0]}", "Correct the dates.")
    places.flag(
        (last < start.instant) | (first > end.day_end),
        f"{pair[0]} to {pair[1]} is outside the time from setup to retrieval",
        "Correct the dates.",
    )
    day = np.timedelta64(1, "D")
    over = (first < start.instant - day) | (last > end.day_end + day)
    if over.any() and not places.problems:
        warn(
            f"{places.name}: {pair[0]} to {pair[1]} reaches before setup or past retrieval in "
            f"{places.where(over, places.frame['detector'])}. The camera is taken as off for all "
            "of it: look for a mistyped date."
        )
    return [(int(i), first[i], last[i]) for i in np.flatnonzero(first < last)]
