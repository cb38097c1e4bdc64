"""Which timestamped records count as detections."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import warn
from ...io.tables.times import Clock
from .effort import DAY, Running, duration, is_bare, ticks
from .tables import CameraTables


def groups_of(keys: np.ndarray) -> dict[Any, np.ndarray]:
    """Give the rows of each key, in the keys' order."""
    return dict(sorted(pd.Series(keys).groupby(keys).indices.items()))


def check_records(
    tables: CameraTables, cameras: list[Running], clock: Clock, when_off: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each record's time, a deployment at its place, and whether to use it."""
    records, keys, taken = tables.records, tables.record_keys, tables.taken
    times, over = ticks(taken.instant), ticks(taken.day_end)
    deployments = groups_of(tables.deployment_keys)
    source, on = np.full(len(keys), -1), np.ones(len(keys), bool)
    for key, rows in groups_of(keys).items():
        if (own := deployments.get(key)) is None:
            continue
        camera = Running.together(cameras[i] for i in own)
        # A deployment is often ended at its last picture, which belongs to the time before.
        ends = ticks(tables.end.instant[own][~tables.end.whole_day[own]])
        time, first = times[rows], camera.first_on(times[rows])
        time -= np.isin(time, ends) & (first > time) & (first >= over[rows])
        # A date alone stands for the first instant of that day at which the camera ran.
        first = camera.first_on(time)
        source[rows], on[rows] = own[0], (first == time) | (first < over[rows])
        times[rows] = np.where(on[rows], first, times[rows])
    remedy = f"Add it to {tables.deployments.name}, or spell it exactly as it is there."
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


def independent(
    tables: CameraTables, records: pd.DataFrame, times: np.ndarray, gap: Any
) -> pd.DataFrame:
    """Keep the records that do not closely follow one of the same animal at the same place."""
    table, keys = tables.records, records[["individual", "detector"]]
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
    elif (untimed := joined & tables.taken.whole_day).any() and duration(gap, "min_gap") < DAY:
        warn(
            f"{table.name}: records with a date and no time cannot be told apart, so min_gap= "
            f"joins those of one day: {table.where(untimed)}."
        )
    # Any picture of a visit may be the one that shows the animal's sex.
    return records.fillna(records.groupby((~follows).cumsum()).transform("first"))[
        ~joined[records.index]
    ]


def once_an_occasion(subject: str, records: pd.DataFrame) -> pd.DataFrame:
    """Keep one record of an animal at a place on an occasion."""
    groups = records.groupby(["individual", "detector", "session", "occasion"])
    kept = records.fillna(groups.transform("first")).drop_duplicates()
    if repeats := len(records) - len(kept):
        warn(
            f"{subject}: {repeats:,} records repeat an animal, place and occasion, and count once "
            "under kind='proximity'. To count them all, pass kind='count'."
        )
    return kept
