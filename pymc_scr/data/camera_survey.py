"""From deployments and timestamps to detectors, occasions and effort."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, some, warn
from ..io.camtrap import CameraTables
from ..io.headers import header_key, known_keys
from ..io.tables import Table
from ..io.times import Clock
from .camera_effort import Running, duration, running, ticks
from .detectors import Detectors
from .survey import Survey
from .units import km_per_unit

MAX_EFFORTS = 20_000_000
# Two GPS readings of one tree differ by less than this, in km.
_SAME_PLACE = 0.05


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
    cameras = running(tables)
    places, place = _places(deployments, _SAME_PLACE / km_per_unit(unit))
    at_place = [Running.together(cameras[i] for i in rows) for rows in _groups(place).values()]
    _warn_of_shared_time(deployments.name, places["detector"], at_place)
    times, source = _check_records(tables, cameras, clock)
    records = tables.records.frame.assign(detector=places["detector"].to_numpy()[place[source]])
    keep = _independent(tables.records, records, times, min_gap)

    periods = {
        str(name): _boundaries(tables, clock, period, occasion, len(places))
        for name, period in (sessions or {"1": (start, end)}).items()
    }
    _check_apart(periods)
    detectors, detections, occasions = {}, [], []
    used = np.zeros(len(times), bool)
    for name, boundaries in periods.items():
        effort = np.array([camera.days(boundaries) for camera in at_place])
        if not effort.any():
            span = " to ".join(map(str, clock.show(boundaries[[0, -1]].astype("M8[us]"))))
            raise DataError(f"{deployments.name}: no camera ran from {span}. Check the dates.")
        detectors[name] = Detectors(places, kind=kind, effort=effort, crs=tables.crs)
        number = np.searchsorted(boundaries, times, "right")
        inside = (number > 0) & (number < len(boundaries))
        used |= inside
        detections.append(records.assign(session=name, occasion=number)[inside & keep])
        begins = clock.show(boundaries[:-1].astype("M8[us]"))
        numbers = np.arange(len(begins)) + 1
        occasions.append(pd.DataFrame({"session": name, "occasion": numbers, "start": begins}))
    if not used.all():
        warn(
            f"{tables.records.name}: {(~used).sum():,} records are outside the dates asked for, "
            f"and are left out: {tables.records.where(~used)}."
        )
    return Survey(detectors, pd.concat(detections), occasions=pd.concat(occasions), unit=unit)


def _groups(keys: np.ndarray) -> dict[Any, np.ndarray]:
    return dict(sorted(pd.Series(keys).groupby(keys).indices.items()))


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
        "Correct them, or give each place its own name.",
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


def _check_records(
    tables: CameraTables, cameras: list[Running], clock: Clock
) -> tuple[np.ndarray, np.ndarray]:
    """Give each record's time and a deployment at its place, or name those that cannot be."""
    records, keys, times = tables.records, tables.record_keys, ticks(tables.instant)
    deployments = _groups(tables.deployment_keys)
    source, on = np.full(len(keys), -1), np.ones(len(keys), bool)
    for key, rows in _groups(keys).items():
        if (own := deployments.get(key)) is None:
            continue
        camera = Running.together(cameras[i] for i in own)
        # A deployment is often ended at its last picture, which belongs to the time before.
        ends = ticks(tables.end.instant[own][~tables.end.whole_day[own]])
        times[rows] -= np.isin(times[rows], ends) & ~camera.covers(times[rows])
        source[rows], on[rows] = own[0], camera.covers(times[rows])
    remedy = f"Add it to {tables.deployments.name}, or correct its name."
    records.flag(source < 0, "the camera is unknown", remedy, keys)
    if not on.all():
        records.flag(
            ~on,
            "a record was made while its camera was off",
            "Correct its time, the time zone, or the dates of the deployment and its outages.",
            keys + " at " + clock.show(tables.instant).astype(str).to_numpy(object),
        )
    records.check()
    return times, source


def _independent(table: Table, records: pd.DataFrame, times: np.ndarray, gap: Any) -> np.ndarray:
    """Mark the records that do not closely follow one of the same animal at the same place."""
    ordered = (
        records[["individual", "detector"]].assign(time=times).sort_values("time", kind="stable")
    )
    since = ordered.groupby(["individual", "detector"])["time"].diff().sort_index().to_numpy()
    if gap is not None:
        return ~(since < duration(gap, "min_gap"))
    if (repeated := since == 0).any():
        warn(
            f"{table.name}: {repeated.sum():,} records repeat an animal, place and instant, and "
            f"count once: {table.where(repeated)}."
        )
    return ~repeated


def _boundaries(
    tables: CameraTables, clock: Clock, period: tuple[Any, Any], occasion: Any, places: int
) -> np.ndarray:
    if not isinstance(period, tuple | list) or len(period) != 2:
        raise DataError(f"sessions= takes {{name: (start, end)}}, not {period!r}.")
    start, end = period
    first = clock.midnight(tables.start.instant.min())
    begin = int(ticks(first if start is None else clock.moment(start, "start").instant))
    stop = int(ticks((tables.end if end is None else clock.moment(end, "end")).day_end.max()))
    if stop <= begin:
        raise DataError(
            "The survey's start is not before its end. Check start=, end= or sessions=."
        )
    length = stop - begin if occasion is None else duration(occasion, "occasion")
    if (count := -((begin - stop) // length)) * places > MAX_EFFORTS:
        raise DataError(
            f"{count:,} occasions at {places:,} places is over the limit of {MAX_EFFORTS:,} "
            "efforts. Use a longer occasion=, and look for a mistyped year."
        )
    return np.append(np.arange(begin, stop, length), stop)


def _check_apart(periods: dict[str, np.ndarray]) -> None:
    names = sorted(periods, key=lambda name: periods[name][0])
    for one, other in pairwise(names):
        if periods[other][0] < periods[one][-1]:
            raise DataError(f"sessions {one} and {other} overlap. An end date includes that day.")
