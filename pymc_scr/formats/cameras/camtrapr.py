"""The station and record tables of the R package camtrapR."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ...errors import warn
from ...io.gis.crs import table_crs
from ...io.tables.checked import Table
from ...io.tables.headers import header_key, known_keys
from ...io.tables.table import raw_table
from ...io.tables.times import Clock, Times
from .tables import (
    CameraTables,
    animal_columns,
    choose_records,
    covariate_names,
    load_cells,
    share_columns,
)

_TIMES = ["Setup_date", "Retrieval_date"]
_OURS = {"station": "detector", "utmx": "x", "utmy": "y"}
_STATION_ROLES = ["detector", "x", "y", *_TIMES]
_RECORD_ROLES = ["detector", "Individual", "DateTimeOriginal", "Species"]


def read_tables(
    records: Any,
    stations: Any,
    clock: Clock,
    *,
    species: str | None,
    unidentified: Collection[str] | None,
    covariates: Sequence[str] | None,
    columns: Mapping[str, str] | None,
    crs: Any,
) -> CameraTables:
    """Read both tables. `columns` maps camtrapR's usual names to the tables' own."""
    spelled = {header_key(role): role for role in (*_STATION_ROLES, *_RECORD_ROLES)} | _OURS
    mapping = {spelled.get(header_key(k), k): v for k, v in (columns or {}).items()}
    raw = [
        raw_table(stations, "stations", known_keys(_STATION_ROLES, mapping), _STATION_ROLES),
        raw_table(records, "records", known_keys(_RECORD_ROLES, mapping), _RECORD_ROLES[:3]),
    ]
    shares = share_columns(mapping, raw, [_STATION_ROLES, _RECORD_ROLES])
    places = load_cells(raw[0], _STATION_ROLES, [], shares[0])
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

    used, text = covariate_names(covariates), ["Individual", "Species"]
    table = load_cells(raw[1], _RECORD_ROLES[:3], ["Species"], shares[1], used, text=text)
    table.check()
    table.frame = table.frame.rename(columns={"Individual": "individual"})
    table = choose_records(table, "Species", species, unidentified)
    (taken,) = clock.read(table, ["DateTimeOriginal"]).values()
    table.check()
    return CameraTables(
        places,
        places.frame["detector"].to_numpy(object),
        start,
        end,
        animal_columns(table, covariates),
        table.frame["detector"].to_numpy(object),
        taken,
        table_crs(stations, crs),
        outages,
    )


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
    if (
        not places.problems
        and (over := (first < start.instant - day) | (last > end.day_end + day)).any()
    ):
        warn(
            f"{places.name}: {pair[0]} to {pair[1]} reaches before setup or past retrieval in "
            f"{places.where(over, places.frame['detector'])}. The camera is taken as off for all "
            "of it: look for a mistyped date."
        )
    return [(int(i), first[i], last[i]) for i in np.flatnonzero(first < last)]
