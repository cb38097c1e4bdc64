"""Read a table of detections, check it against the plans, and gather it into sessions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...errors import some, warn
from ...io.tables.cells import MISSING, NO, YES, Table, as_text, listed, sorted_names
from ...io.tables.headers import missing_column
from ...io.tables.names import fold
from ...io.tables.table import load_table
from ..base import span
from ..effort import occasion_numbers
from ..layout import Layout
from ..session import Session
from ..shapes.base import Shapes
from ..shapes.finds import Snapping
from .schedule import Plan
from .when_off import settle_off, use_at

ROLES = ("individual", "session", "occasion", "detector", "window", "x", "y", "count", "removed")
KEYS = ["session", "animal", "occasion", "detector"]
MAX_FINDS = 10_000_000


def load_detections(
    source: Any, columns: Mapping[str, str] | None, layout: Layout, unknown: Any
) -> Table:
    """Read the table, with `occasion` as integers and 0 where it is wrong."""
    unused = {"detector", "window"} - {layout.id_column}
    optional = [role for role in (*ROLES[1:], "sex") if role not in unused]
    table = load_table(
        source,
        "detections",
        required=["individual"],
        optional=optional,
        columns=columns,
        text=["removed"],
        unknown=listed(unknown),
        synonyms={layout.id_column: layout.id_synonyms},
    )
    frame = table.frame
    if frame.shape == (0, 0):
        table.problems.clear()
        empty = {"individual": np.array([], dtype=object), "x": [], "y": []}
        table.frame = frame = pd.DataFrame(empty)
    if not {"x", "y"} <= set(frame):
        absent = [column for column in layout.place_columns if column not in frame]
        other = "" if layout.find_columns else " Or give x and y."
        table.problems += [missing_column(column, frame) + other for column in absent]
    if "occasion" in frame:
        frame["occasion"] = occasion_numbers(table)
    return table


def largest_occasions(frame: pd.DataFrame) -> dict[str, int]:
    """Return each session's largest occasion, under "" if the sessions have no names."""
    occasion = frame.get("occasion", pd.Series(1, index=frame.index)).clip(lower=1)
    session = frame.get("session", np.full(len(frame), ""))
    return {name: int(k) for name, k in occasion.groupby(session).max().items()}


def check_detections(
    table: Table, plans: list[Plan], when_off: str, snapping: Snapping
) -> pd.DataFrame:
    """Return the rows as positions from 0 (`KEYS`), `count` and `removed`, and flag mistakes."""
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
            "detector": _places(table, layouts, occasion, snapping),
            "count": _counts(table),
            "removed": _removals(table),
        }
    )
    # A row with a mistake of its own would only add false alarms to the checks between rows.
    sound = (rows[KEYS] >= 0).all(axis=1) & (rows["count"] > 0) & (names != "")
    dropped = rows.index[:0]
    if "occasion" in frame or lengths.max() == 1:
        dropped = settle_off(table, rows[sound], plans, names, when_off)
        _check_histories(table, rows[sound].drop(dropped), plans, names)
    remedy = "An animal is removed when it is detected: correct one or the other."
    table.flag(rows["removed"] & (rows["count"] == 0), "removed is set where count is 0", remedy)
    if plans[0].layout.find_columns and rows["count"].sum() > MAX_FINDS:
        table.problems.append(f"count adds up to more than the limit of {MAX_FINDS:,} finds.")
    return rows.drop(dropped)


def _places(
    table: Table, layouts: dict[Layout, np.ndarray], occasion: np.ndarray, snapping: Snapping
) -> np.ndarray:
    """Return each row's position in its layout, or -1 for the rows that are flagged.

    `layouts` gives the rows that belong to each layout.
    """
    frame, first = table.frame, next(iter(layouts))
    word, place = first.id_column, np.full(len(frame), -1, dtype=np.int64)
    xy = frame.reindex(columns=["x", "y"]).to_numpy(dtype=float)
    located = np.isfinite(xy).all(axis=1)
    if all(isinstance(layout, Shapes) for layout in layouts):
        place = snapping.place(table, layouts, occasion)
        if word not in frame:
            return place
        located[:] = False  # each is on its shape now, or is flagged
    if word not in frame:
        for layout, rows in layouts.items():
            rows = rows[located[rows]]
            place[rows] = layout.locate(xy[rows])
        lost, points = located & (place < 0), np.full(len(frame), "", dtype=object)
        points[lost] = [f"{x:.10g}, {y:.10g}" for x, y in xy[lost]]
        table.flag(lost, *first.unplaced, points)
        return place
    ids, outside = frame[word].to_numpy(dtype=object), np.zeros(len(frame), dtype=bool)
    for layout, rows in layouts.items():
        place[rows] = pd.Index(layout.ids).get_indexer(ids[rows])
        checked = rows[located[rows]]
        outside[checked] = ~layout.holds(place[checked], xy[checked])
        _warn_of_unused_ids(layout, ids[rows])
    if (unknown := (place < 0) & (ids != "")).any():
        remedy = f"Correct it, or add it to the {word}s. IDs are text, so 01 is not 1."
        known = {fold(name): name for layout in layouts for name in layout.ids}
        alike = {name: known.get(fold(name), name) for name in ids[unknown]}
        if pairs := [f"{a!a} is not {b!a}" for a, b in alike.items() if a != b]:
            remedy += f" Case, spaces and punctuation count: {some(pairs)}."
        table.flag(unknown, f"unknown {word}", remedy, ids)
    remedy = f"Correct x and y, or leave out the column {word!r}."
    table.flag(outside & located & (place >= 0), f"a find is outside its {word}", remedy, ids)
    return place


def _warn_of_unused_ids(layout: Layout, used: np.ndarray) -> None:
    """Row numbers match numeric IDs all too well, so look for an ID column that was missed."""
    if not layout.numbered or len(names := set(used)) < 2:
        return
    for header, column in layout.covariates.items():
        texts = as_text(column)
        if column.is_unique and names <= set(texts) and (texts != layout.ids).any():
            word = layout.id_column
            warn(
                f"The {word}s have no ID column, so their rows are numbered from 1, but {header!r} "
                f"looks like one. If it is, pass columns={{{word!r}: {header!r}}} with them."
            )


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
    table.flag(~text.isin(YES | NO | MISSING), "removed is neither true nor false", remedy, text)
    return np.asarray(text.isin(YES))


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


def build_sessions(
    frame: pd.DataFrame, rows: pd.DataFrame, plans: list[Plan]
) -> tuple[list[Session], pd.DataFrame]:
    """Return the sessions, and for each record the covariates that vary within an animal."""
    seen, names = rows["count"] > 0, frame["individual"][rows.index]
    if unseen := ([] if seen.all() else sorted_names(set(names) - set(names[seen]))):
        warn(f"detections: animal {some(unseen)} has only counts of 0, and is left out.")
    rows = rows[seen]
    if xy := list(plans[0].layout.find_columns):
        rows = rows.join(frame[xy]).loc[rows.index.repeat(rows["count"])].assign(count=1)
    rows = rows.sort_values([*KEYS, *xy], kind="stable")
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

    new_record = np.ones(len(rows), dtype=bool) if xy else _starts(rows, KEYS)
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
        if xy:
            columns["xy"] = np.array(own[xy], dtype=float, order="C")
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
