"""Gather checked detections into sorted records, one `Session` for each plan."""

import numpy as np
import pandas as pd

from ...errors import warn
from ..session import Session
from .detections import KEYS, ROLES, drop_zeros
from .schedule import Plan


def build_sessions(
    frame: pd.DataFrame, rows: pd.DataFrame, plans: list[Plan]
) -> tuple[list[Session], pd.DataFrame]:
    """Return the sessions, and for each record the covariates that vary within an animal."""
    is_area = plans[0].layout.is_area
    rows = drop_zeros(rows, frame["individual"])
    if is_area:
        rows = rows.join(frame[["x", "y"]]).loc[rows.index.repeat(rows["count"])].assign(count=1)
    rows = rows.sort_values([*KEYS, "x", "y"] if is_area else KEYS, kind="stable")
    covariates = frame.loc[rows.index, [c for c in frame if c not in ROLES]].reset_index(drop=True)
    names = frame["individual"].to_numpy(dtype=object)[rows.index]
    rows = rows.reset_index(drop=True)

    new_animal = _starts(rows, KEYS[:2])
    animal = np.cumsum(new_animal) - 1
    individuals = covariates.groupby(animal).first().fillna(np.nan).reset_index(drop=True)
    varies = covariates.groupby(animal).nunique().reset_index(drop=True) > 1
    individuals.insert(0, "individual", pd.Series(names[new_animal], dtype=str))
    removed_on = np.full(len(individuals), -1, dtype=np.int64)
    removed_on[animal[rows["removed"]]] = rows["occasion"][rows["removed"]]

    new_record = np.ones(len(rows), dtype=bool) if is_area else _starts(rows, KEYS)
    records = rows.assign(animal=animal)[new_record]
    records["count"] = np.add.reduceat(rows["count"].to_numpy(), np.flatnonzero(new_record))
    _count_once(records, plans)

    edges = np.arange(len(plans) + 1)
    record_at = np.searchsorted(records["session"], edges)
    animal_at = np.searchsorted(rows["session"][new_animal], edges)
    sessions = []
    for i, plan in enumerate(plans):
        own, animals = records.iloc[record_at[i] : record_at[i + 1]], slice(*animal_at[i : i + 2])
        who, flags = individuals.iloc[animals], varies.iloc[animals]
        columns = {c: own[c].to_numpy(dtype=np.int64, copy=True) for c in (*KEYS[1:], "count")}
        columns["animal"] -= animal_at[i]
        if is_area:
            columns["xy"] = np.array(own[["x", "y"]], dtype=float, order="C")
        sessions.append(
            Session(
                name=plan.name,
                detectors=plan.layout,
                n_occasions=len(plan.occasions),
                occasions=plan.occasions,
                individuals=who.reset_index(drop=True),
                conflicts={c: list(who["individual"][flags[c]]) for c in flags if flags[c].any()},
                removed_on=removed_on[animals],
                **columns,
            )
        )
    varying = covariates[[column for column in varies if varies[column].any()]]
    return sessions, varying.groupby(np.cumsum(new_record)).first().reset_index(drop=True)


def _starts(rows: pd.DataFrame, keys: list[str]) -> np.ndarray:
    """Mark the sorted rows at which any of `keys` changes."""
    return np.asarray(np.diff(rows[keys].to_numpy(), axis=0, prepend=-1).any(axis=1))


def _count_once(records: pd.DataFrame, plans: list[Plan]) -> None:
    binary = np.array([p.layout.kind == "proximity" and p.layout.trials is None for p in plans])
    count = np.where(binary[records["session"]], 1, records["count"])
    if repeats := int(records["count"].sum() - count.sum()):
        warn(
            f"detections: {repeats:,} repeated detection{'s' * (repeats > 1)} left out, since a "
            "proximity detector counts an animal once an occasion. To keep them, use "
            "kind='count' or trials=."
        )
    records["count"] = count
