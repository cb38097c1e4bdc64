"""From deployments and timestamps to detectors, occasions, effort and detections."""

from typing import Any

import numpy as np
import pandas as pd

from ...data.detectors import Detectors
from ...data.survey import Survey
from ...data.units import km_per_unit
from ...errors import DataError, some, warn
from ...io.tables.cells import Table
from ...io.tables.headers import header_key, known_keys
from ...io.tables.times import DAY, duration, is_bare, ticks
from .effort import Running, occasion_length, running, session_limits, warn_of_wild_dates
from .tables import Deployments, Pictures

# Two GPS readings of one tree differ by less than this, in km.
_SAME_PLACE = 0.05
# The readers have already chosen these columns, and warned of any rival.
_SETTLED = {role: role for role in ("detector", "x", "y")}


def camera_survey(
    deployments: Deployments,
    pictures: Pictures,
    dates: tuple[Any, Any, Any],
    occasion: Any,
    kind: str,
    min_gap: Any,
    unit: str,
    options: dict[str, Any],
) -> Survey:
    """Build the survey. `dates` are a reader's start, end and sessions; `options` are Survey's."""
    if kind not in ("count", "proximity"):
        raise DataError(f"kind must be 'count' or 'proximity' for cameras, not {kind!r}.")
    table, clock = deployments.table, deployments.clock
    first, last = deployments.start.instant, deployments.end.day_end
    for column in [c for c in table.frame if header_key(c) in known_keys(["session"])]:
        # Sessions are cut by date here. Detectors would take this column to define them again.
        if table.frame.pop(column).nunique() > 1 and dates[2] is None:
            raise DataError(
                f"{table.name}: its column {column!r} names several sessions. Give their "
                "dates as sessions={name: (start, end)}, or drop the column to pool them."
            )
    limits = session_limits(deployments, *dates)
    seasons = {name: (ticks(first) < b) & (ticks(last) > a) for name, (a, b) in limits.items()}
    length = occasion_length(deployments, limits, occasion)
    warn_of_wild_dates(deployments, list(seasons.values()))
    periods = {name: np.append(np.arange(a, b, length), b) for name, (a, b) in limits.items()}
    cameras = running(deployments)
    layouts = _layouts(table, cameras, seasons, _SAME_PLACE / km_per_unit(unit))
    times, source, used = _timed(deployments, pictures, cameras, options["when_off"])
    station = table.frame["detector"].to_numpy(object)[source]

    detectors, occasions = {}, []
    session, number = np.full(len(times), "", object), np.zeros(len(times), int)
    place, vague = station.copy(), np.zeros(len(times), bool)
    for name, boundaries in periods.items():
        places, at_place, joined = layouts[name]
        effort = np.array([camera.days(boundaries) for camera in at_place])
        if not effort.any():
            span = " to ".join(map(str, clock.show(boundaries[[0, -1]].astype("M8[us]"))))
            raise DataError(f"{table.name}: no camera ran from {span}. Check the dates.")
        detectors[name] = Detectors(
            places, kind=kind, effort=effort, crs=deployments.crs, columns=_SETTLED
        )
        inside = (times >= boundaries[0]) & (times < boundaries[-1])
        session[inside], number[inside] = name, np.searchsorted(boundaries, times[inside], "right")
        own = inside | (number == 0)
        place[own] = joined.loc[station[own]].to_numpy(object)
        # An hour's grace, for the days that daylight saving shifts.
        day_end = ticks(pictures.taken.day_end[inside]) - DAY // 24
        vague[inside] = np.append(boundaries[:-1], day_end.max(initial=0))[number[inside]] < day_end
        begins = clock.show(boundaries[:-1].astype("M8[us]"))
        numbers = np.arange(len(begins)) + 1
        occasions.append(pd.DataFrame({"session": name, "occasion": numbers, "start": begins}))
    if (outside := used & (number == 0)).any():
        warn(
            f"{pictures.table.name}: {outside.sum():,} records are outside the dates asked for, "
            f"and are left out: {pictures.table.where(outside)}."
        )
    if (vague := vague & used).any():
        warn(
            f"{pictures.table.name}: a date without a time spans several occasions, and is put in "
            f"the first: {pictures.table.where(vague)}. Add the time, or use whole days."
        )
    records = pictures.table.frame.assign(detector=place, session=session, occasion=number)
    records = _independent(pictures, records[used], times[used], min_gap).query("occasion > 0")
    if options["unidentified"] is not None:
        options = options | {"unidentified": []}  # those named are already left out
    survey = Survey(
        detectors,
        _once_an_occasion(pictures.table.name, records) if kind == "proximity" else records,
        occasions=pd.concat(occasions),
        unit=unit,
        columns={role: role for role in ("individual", "detector", "session", "occasion")},
        **options,
    )
    # The dates settle the order in time, which the names that sort the sessions may not.
    by_date, by_name = sorted(limits, key=limits.__getitem__), [s.name for s in survey.sessions]
    doubt = f"The sessions are in the order {some(by_name)}, but their dates say {some(by_date)}."
    return survey._with(order_doubt=None if by_date == by_name else doubt)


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
            places, place = _places(deployments.subset(rows), tolerance)
            index = np.flatnonzero(rows)
            ran = [Running.together(cameras[i] for i in index[g]) for g in _groups(place).values()]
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


def _groups(keys: np.ndarray) -> dict[Any, np.ndarray]:
    """Give the rows of each key, in the keys' order."""
    return dict(sorted(pd.Series(keys).groupby(keys).indices.items()))


def _timed(
    deployments: Deployments, pictures: Pictures, cameras: list[Running], when_off: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each record's time, a deployment at its place, and whether to use it."""
    records, keys, taken = pictures.table, pictures.keys, pictures.taken
    times, over = ticks(taken.instant), ticks(taken.day_end)
    of_key, clock = _groups(deployments.keys), deployments.clock
    source, on = np.full(len(keys), -1), np.ones(len(keys), bool)
    for key, rows in _groups(keys).items():
        if (own := of_key.get(key)) is None:
            continue
        camera = Running.together(cameras[i] for i in own)
        # A deployment is often ended at its last picture, which belongs to the time before.
        ends = ticks(deployments.end.instant[own][~deployments.end.whole_day[own]])
        time, first = times[rows], camera.first_on(times[rows])
        time -= np.isin(time, ends) & (first > time) & (first >= over[rows])
        # A date alone stands for the first instant of that day at which the camera ran.
        first = camera.first_on(time)
        source[rows], on[rows] = own[0], (first == time) | (first < over[rows])
        times[rows] = np.where(on[rows], first, times[rows])
    remedy = f"Add it to {deployments.table.name}, or spell it exactly as it is there."
    records.flag(source < 0, "the camera is unknown", remedy, keys)
    if not on.all():
        shown = np.full(len(keys), "", object)
        shown[~on] = (
            keys[~on] + " at " + clock.show(taken.instant[~on]).astype(str).to_numpy(object)
        )
        problem = f"a record was made while its camera was off in {records.where(~on, shown)}"
        if when_off in ("keep", "drop"):
            fate = "kept" if when_off == "keep" else "left out"
            warn(f"{records.name}: {problem}. These are {fate}: {(~on).sum():,} in all.")
        else:
            records.problems.append(
                f"{problem}. Correct its time, the time zone, or the dates of the deployment and "
                "its outages. Or pass when_off='keep' or when_off='drop'."
            )
    records.check()
    return times, source, on | (when_off == "keep")


def _independent(
    pictures: Pictures, records: pd.DataFrame, times: np.ndarray, gap: Any
) -> pd.DataFrame:
    """Keep the records that do not closely follow one of the same animal at the same place."""
    table, keys = pictures.table, records[["individual", "detector"]]
    ordered = keys.assign(time=times).sort_values([*keys, "time"], kind="stable")
    since = ordered.groupby(list(keys))["time"].diff()
    no_gap = gap is None or (is_bare(gap) and gap == 0)
    follows = since < (1 if no_gap else duration(gap, "min_gap"))
    joined = np.zeros(len(table.frame), bool)
    joined[follows.index[follows]] = True
    if not no_gap and is_bare(gap) and gap >= 0.1:  # less is plainly a fraction of a day
        warn(
            f"min_gap={gap} is read as {gap} days, which joins {joined.sum():,} "
            f"records to earlier ones. Write min_gap='{gap} min' or min_gap='{gap} days'."
        )
    if no_gap and joined.any():
        warn(
            f"{table.name}: {joined.sum():,} records repeat an animal, place and instant, and "
            f"count once: {table.where(joined)}."
        )
    elif (untimed := joined & pictures.taken.whole_day).any() and duration(gap, "min_gap") < DAY:
        warn(
            f"{table.name}: records with a date and no time cannot be told apart, so min_gap= "
            f"joins those of one day: {table.where(untimed)}."
        )
    # Any picture of a visit may be the one that shows the animal's sex.
    return records.fillna(records.groupby((~follows).cumsum()).transform("first"))[
        ~joined[records.index]
    ]


def _once_an_occasion(subject: str, records: pd.DataFrame) -> pd.DataFrame:
    """Keep one record of an animal at a place on an occasion."""
    groups = records.groupby(["individual", "detector", "session", "occasion"])
    kept = records.fillna(groups.transform("first")).drop_duplicates()
    if repeats := len(records) - len(kept):
        warn(
            f"{subject}: {repeats:,} records repeat an animal, place and occasion, and count once "
            "under kind='proximity'. To count them all, pass kind='count'."
        )
    return kept
