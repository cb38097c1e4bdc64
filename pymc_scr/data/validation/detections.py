"""Read a table of detections, and check it against the detectors and occasions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import some, warn
from ...io.tables.cells import MISSING, as_text, sorted_names
from ...io.tables.checked import Table
from ...io.tables.headers import missing_column
from ...io.tables.table import load_table
from ..base import span
from ..effort import occasion_numbers
from .places import find_places
from .schedule import Plan
from .when_off import settle_off, use_at

ROLES = ("individual", "session", "occasion", "detector", "window", "x", "y", "count", "removed")
KEYS = ["session", "animal", "occasion", "detector"]
MAX_FINDS = 10_000_000
_YES = ("1", "1.0", "true", "t", "yes", "y")
_NO = ("0", "0.0", "false", "f", "no", "n", *MISSING)


def load_detections(
    source: Any, columns: Mapping[str, str] | None, is_area: bool, unknown: Any
) -> Table:
    """Read the table, with `occasion` as integers and 0 where it is wrong."""
    unused = "detector" if is_area else "window"
    optional = [role for role in (*ROLES[1:], "sex") if role != unused]
    table = load_table(
        source,
        "detections",
        required=["individual"],
        optional=optional,
        columns=columns,
        text=["removed"],
        unknown=np.atleast_1d(unknown).tolist(),
    )
    frame = table.frame
    if frame.shape == (0, 0):
        table.problems.clear()
        empty = {"individual": np.array([], dtype=object), "x": [], "y": []}
        table.frame = frame = pd.DataFrame(empty)
    if is_area:
        table.problems += [missing_column(axis, frame) for axis in "xy" if axis not in frame]
    elif "detector" not in frame and not {"x", "y"} <= set(frame):
        table.problems.append(missing_column("detector", frame) + " Or give x and y.")
    if "occasion" in frame:
        frame["occasion"] = occasion_numbers(table)
    return table


def last_occasions(frame: pd.DataFrame) -> dict[str, int]:
    """Return each session's largest occasion, under "" if the sessions have no names."""
    occasion = frame.get("occasion", pd.Series(1, index=frame.index)).clip(lower=1)
    session = frame.get("session", np.full(len(frame), ""))
    return {name: int(k) for name, k in occasion.groupby(session).max().items()}


def check_detections(
    table: Table, plans: list[Plan], when_off: str
) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows as positions from 0 (`KEYS`), `count` and `removed`, and flag mistakes.

    The list holds what to warn of if there are none.
    """
    frame, n = table.frame, len(table.frame)
    session = np.zeros(n, dtype=np.int64)
    if "session" in frame:
        session = pd.Index([plan.name for plan in plans]).get_indexer(frame["session"])
    lengths = np.array([len(plan.occasions) for plan in plans])
    if "occasion" not in frame and n and (lengths[session] > 1).any():
        table.problems.append(
            missing_column("occasion", frame) + " For totals over the whole survey, use one "
            "occasion with effort= or trials=."
        )
    occasion = np.asarray(frame.get("occasion", np.ones(n, dtype=np.int64))) - 1
    late = occasion >= lengths[session]
    remedy = f"The number of occasions is {span(lengths)}: correct one or the other."
    table.flag(late, "occasion is out of range", remedy, occasion + 1)

    layouts = {
        layout: np.flatnonzero(np.array([plan.layout is layout for plan in plans])[session])
        for layout in dict.fromkeys(plan.layout for plan in plans)
    }
    names = frame.get("individual", pd.Series(np.arange(n).astype(str)))
    rows = pd.DataFrame(
        {
            "session": session,
            "animal": pd.Index(sorted_names(names.unique())).get_indexer(names),
            "occasion": np.where(late, -1, occasion),
            "detector": find_places(table, layouts),
            "count": _counts(table),
            "removed": _removals(table),
        }
    )
    # A row with a mistake of its own would only add false alarms to the checks between rows.
    sound = (rows[KEYS] >= 0).all(axis=1) & (rows["count"] > 0) & (names != "")
    dropped, notes = rows.index[:0], list[str]()
    if "occasion" in frame or lengths.max() == 1:
        dropped, notes = settle_off(table, rows[sound], plans, names, when_off)
        _check_histories(table, rows[sound].drop(dropped), plans, names)
    remedy = "An animal is removed when it is detected: correct one or the other."
    table.flag(rows["removed"] & (rows["count"] == 0), "removed is set where count is 0", remedy)
    if plans[0].layout.is_area and rows["count"].sum() > MAX_FINDS:
        table.problems.append(f"count adds up to more than the limit of {MAX_FINDS:,} finds.")
    return rows.drop(dropped), notes


def _counts(table: Table) -> np.ndarray:
    count = np.asarray(table.frame.get("count", np.ones(len(table.frame))))
    good = (count >= 0) & (count <= 1e9) & (count == np.floor(count))
    table.flag(~good & ~np.isnan(count), "count is not 0, 1, 2, ...", "Correct it.", count)
    return np.where(good, count, -1).astype(np.int64)


def _removals(table: Table) -> np.ndarray:
    if "removed" not in table.frame:
        return np.zeros(len(table.frame), dtype=bool)
    text = pd.Series(as_text(table.frame["removed"]), dtype=str).str.lower()
    remedy = "Use 1 or true where the animal died or was taken away, else 0, false or nothing."
    table.flag(~text.isin(_YES + _NO), "removed is neither true nor false", remedy, text)
    return np.asarray(text.isin(_YES))


def _check_histories(table: Table, rows: pd.DataFrame, plans: list[Plan], names: pd.Series) -> None:
    def flag(bad: Any, problem: str, remedy: str) -> None:
        mask = np.zeros(len(names), dtype=bool)
        mask[rows.index[np.asarray(bad)]] = True
        table.flag(mask, problem, remedy, "animal " + names if mask.any() else None)

    layout, trials = plans[0].layout, use_at(rows, plans, "trials")
    if np.isfinite(trials).any():
        total = rows.groupby(KEYS)["count"].transform("sum")
        over = (total > trials) & (trials > 0)
        flag(over, "there are more detections than trials", "Correct count or trials=.")
    if layout.kind in ("multi", "exclusive"):
        flag(
            rows.groupby(KEYS[:3])["count"].transform("sum") > 1,
            "an animal is caught twice on one occasion",
            f"kind={layout.kind!r} allows one capture: correct the rows, or choose another kind.",
        )
    if rows["removed"].any():
        removal = rows["occasion"].where(rows["removed"])
        flag(
            rows["occasion"] > removal.groupby([rows["session"], rows["animal"]]).transform("min"),
            "an animal is detected after its removal",
            "Correct its name or occasion, or the removal.",
        )


def drop_zeros(rows: pd.DataFrame, names: pd.Series) -> pd.DataFrame:
    """Drop rows with a count of 0, and warn if that loses a whole animal."""
    seen = rows["count"] > 0
    names = names[rows.index]
    if unseen := ([] if seen.all() else sorted_names(set(names) - set(names[seen]))):
        warn(f"detections: animal {some(unseen)} has only counts of 0, and is left out.")
    return rows[seen]
