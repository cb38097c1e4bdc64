"""From deployments and timestamps to detectors, occasions and effort."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...data.detectors import Detectors
from ...data.survey import Survey
from ...data.units import km_per_unit
from ...errors import DataError, some, warn
from ...io.tables.checked import Table
from ...io.tables.headers import header_key, known_keys
from ...io.tables.times import Clock
from .dates import check_apart, occasion_length, session_limits, warn_of_wild_dates
from .effort import DAY, Running, running, ticks
from .records import check_records, groups_of, independent, once_an_occasion
from .tables import CameraTables, subset

# Two GPS readings of one tree differ by less than this, in km.
_SAME_PLACE = 0.05
# The readers have already chosen these columns, and warned of any rival.
_SETTLED = {role: role for role in ("detector", "x", "y")}


def camera_survey(
    tables: CameraTables,
    clock: Clock,
    *,
    occasion: Any,
    start: Any,
    end: Any,
    sessions: Mapping[Any, tuple[Any, Any]] | None,
    kind: str,
    min_gap: Any,
    unidentified: Any,
    unknown: Any,
    when_off: str,
    unit: str = "m",
) -> Survey:
    """Build the survey. The options are those of `read_camtrap_dp`."""
    if kind not in ("count", "proximity"):
        raise DataError(f"kind must be 'count' or 'proximity' for cameras, not {kind!r}.")
    if sessions is not None and (not sessions or start is not None or end is not None):
        raise DataError("sessions= takes {name: (start, end)}, in place of start= and end=.")
    deployments = tables.deployments
    if not len(deployments.frame):
        deployments.problems.append("it has no rows.")
    first, last = tables.start.instant, tables.end.day_end
    backwards = (last < first) | ((last == first) & tables.end.whole_day)
    deployments.flag(backwards, "a deployment ends before it starts", "Correct its dates.")
    deployments.check()
    for column in [c for c in deployments.frame if header_key(c) in known_keys(["session"], None)]:
        # Sessions are cut by date here. Detectors would take this column to define them again.
        if deployments.frame.pop(column).nunique() > 1 and sessions is None:
            raise DataError(
                f"{deployments.name}: its column {column!r} names several sessions. Give their "
                "dates as sessions={name: (start, end)}, or drop the column to pool them."
            )
    limits = {
        str(name): session_limits(tables, clock, period)
        for name, period in (sessions or {"1": (start, end)}).items()
    }
    check_apart(limits)
    seasons = {name: (ticks(first) < b) & (ticks(last) > a) for name, (a, b) in limits.items()}
    length = occasion_length(tables, clock, limits, occasion)
    warn_of_wild_dates(tables, clock, list(seasons.values()))
    periods = {name: np.append(np.arange(a, b, length), b) for name, (a, b) in limits.items()}
    cameras = running(tables)
    layouts = _layouts(deployments, cameras, seasons, _SAME_PLACE / km_per_unit(unit))
    times, source, used = check_records(tables, cameras, clock, when_off)
    station = deployments.frame["detector"].to_numpy(object)[source]

    detectors, occasions = {}, []
    session, number = np.full(len(times), "", object), np.zeros(len(times), int)
    place, vague = station.copy(), np.zeros(len(times), bool)
    for name, boundaries in periods.items():
        places, at_place, joined = layouts[name]
        effort = np.array([camera.days(boundaries) for camera in at_place])
        if not effort.any():
            span = " to ".join(map(str, clock.show(boundaries[[0, -1]].astype("M8[us]"))))
            raise DataError(f"{deployments.name}: no camera ran from {span}. Check the dates.")
        detectors[name] = Detectors(
            places, kind=kind, effort=effort, crs=tables.crs, columns=_SETTLED
        )
        inside = (times >= boundaries[0]) & (times < boundaries[-1])
        session[inside], number[inside] = name, np.searchsorted(boundaries, times[inside], "right")
        own = inside | (number == 0)
        place[own] = joined.loc[station[own]].to_numpy(object)
        # An hour's grace, for the days that daylight saving shifts.
        day_end = ticks(tables.taken.day_end[inside]) - DAY // 24
        vague[inside] = np.append(boundaries[:-1], day_end.max(initial=0))[number[inside]] < day_end
        begins = clock.show(boundaries[:-1].astype("M8[us]"))
        numbers = np.arange(len(begins)) + 1
        occasions.append(pd.DataFrame({"session": name, "occasion": numbers, "start": begins}))
    if (outside := used & (number == 0)).any():
        warn(
            f"{tables.records.name}: {outside.sum():,} records are outside the dates asked for, "
            f"and are left out: {tables.records.where(outside)}."
        )
    if (vague := vague & used).any():
        warn(
            f"{tables.records.name}: a date without a time spans several occasions, and is put in "
            f"the first: {tables.records.where(vague)}. Add the time, or use whole days."
        )
    records = tables.records.frame.assign(detector=place, session=session, occasion=number)
    records = independent(tables, records[used], times[used], min_gap).query("occasion > 0")
    survey = Survey(
        detectors,
        once_an_occasion(tables.records.name, records) if kind == "proximity" else records,
        occasions=pd.concat(occasions),
        unit=unit,
        columns={role: role for role in ("individual", "detector", "session", "occasion")},
        unknown=unknown,
        when_off=when_off,
        unidentified=None if unidentified is None else [],  # those named are already left out
    )
    # The dates settle the order in time, which the names that sort the sessions may not.
    by_date, by_name = sorted(limits, key=limits.__getitem__), [s.name for s in survey.sessions]
    doubt = f"The sessions are in the order {some(by_name)}, but their dates say {some(by_date)}."
    survey._set(order_doubt=None if by_date == by_name else doubt)
    return survey


def _layouts(
    deployments: Table, cameras: list[Running], seasons: dict[str, np.ndarray], tolerance: float
) -> dict[str, tuple[pd.DataFrame, list[Running], pd.Series]]:
    """Give each session's places, when each ran, and the place of each station's name."""
    frame, names = deployments.frame, deployments.frame["detector"]
    offset = frame[["x", "y"]] - frame.groupby("detector")[["x", "y"]].transform("mean")
    moved = names.isin(names[np.hypot(*offset.to_numpy().T) > tolerance])
    layouts, built = {}, {}
    for session, own in seasons.items():
        # A station that moved is where it stood in this session, or else where it first stood.
        idle = ~names.isin(names[own]) & ~names.duplicated()
        rows = (~moved | own | idle).to_numpy()
        if (key := rows.tobytes()) not in built:
            places, place = _places(subset(deployments, rows), tolerance)
            index = np.flatnonzero(rows)
            ran = [
                Running.together(cameras[i] for i in index[g]) for g in groups_of(place).values()
            ]
            _warn_of_shared_time(deployments.name, places["detector"], ran)
            joined = pd.Series(places["detector"].to_numpy()[place], names[rows].to_numpy())
            built[key] = places, ran, joined[~joined.index.duplicated()]
        layouts[session] = built[key]
    return layouts


def _places(deployments: Table, tolerance: float) -> tuple[pd.DataFrame, np.ndarray]:
    """Give one row per place, and each deployment's place."""
    frame = deployments.frame
    xy = frame.groupby("detector")[["x", "y"]].transform("mean")
    # The mean of equal numbers can differ from them in the last digit.
    xy = xy.round(6)
    moved = np.hypot(*(frame[["x", "y"]] - xy).to_numpy().T)
    deployments.flag(
        moved > tolerance,
        "one place has coordinates more than 50 m from their mean",
        "Correct them, or give each place its own name. It may move only between sessions=.",
        frame["detector"],
    )
    deployments.check()
    if (shifted := moved > tolerance / 1000).any():
        warn(
            f"{deployments.name}: the deployments at {some(frame['detector'][shifted].unique())} "
            "have slightly different coordinates. Each place is put at their mean."
        )
    name = frame["detector"].groupby([xy["x"], xy["y"]]).transform("min")
    if (joined := name != frame["detector"]).any():
        pairs = dict.fromkeys(frame["detector"][joined] + " into " + name[joined])
        warn(f"{deployments.name}: places with the same coordinates are joined: {some(pairs)}.")
    place, names = pd.factorize(name)
    groups = frame.assign(detector=name, x=xy["x"], y=xy["y"]).groupby(place)
    # A covariate that changed between a place's deployments has no one value there.
    return groups.first().mask(groups.nunique() > 1).assign(detector=names), place


def _warn_of_shared_time(subject: str, names: pd.Series, places: list[Running]) -> None:
    shared = {name: place.shared_days() for name, place in zip(names, places, strict=True)}
    if listed := some(f"{name} ({days:.3g} days)" for name, days in shared.items() if days):
        warn(
            f"{subject}: deployments overlap in time at {listed}. Each place is one detector, "
            "and the shared time counts once."
        )
