"""From any source of lines or polygons to their parts, and a table with a row for each detector."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from ...errors import DataError, some, warn
from ...io.gis.crs import table_crs
from ...io.gis.features import (
    Features,
    from_column,
    geometry_column,
    has_features,
    projected,
    read_features,
)
from ...io.tables.cells import MISSING, NO, YES, Table, as_text
from ...io.tables.files import file_label, is_file
from ...io.tables.headers import DEGREES, header_key, known_keys
from ...io.tables.table import load_table, raw_table
from ..effort import occasion_numbers

MAX_VERTICES = 20_000_000
_KEYS = ["session", "detector"]
_TIMES = {"time", "timestamp", "datetime"}
# What belongs to a vertex by its nature, and so is left out without a word.
_OF_VERTICES = {*DEGREES, *_TIMES, "z", "ele", "elevation", "altitude", "id", "fid", "column1"}
_SYNONYMS = {
    "order": ("vertex", "vertexindex", "vertexid", "seq", "sequence", "pointorder"),
    "part": ("piece", "ring", "segment", "trkseg", "tracksegid"),
}


class VertexRuns(NamedTuple):
    """A table's vertices in order. A path is a run of them: a line, or one or more rings."""

    xy: np.ndarray
    path: np.ndarray  # by vertex
    owner: np.ndarray  # by path: its detector
    is_hole: np.ndarray | None  # by path, if the table says


class Parts(NamedTuple):
    """Single lines or polygons, each with the position of its detector."""

    shapes: np.ndarray
    owner: np.ndarray


def read_source(
    source: Any,
    name: str,
    synonyms: Sequence[str],
    columns: Mapping[str, str] | None,
    layer: str | None,
    crs: Any,
    unit: str | None,
) -> tuple[Table, VertexRuns | Parts, Any]:
    """Return a table of the detectors, their geometry as it was given, and the projection."""
    others = {"detector": synonyms} | _SYNONYMS
    if has_features(source):
        label = file_label(source, name) if is_file(source) else name
        features = read_features(source, layer, label)
        table = Table(features.attributes, label, np.arange(len(features.shapes)) + 1)
    else:
        keys = known_keys(["detector", "x", "y"], columns) | {*synonyms, "wkt", "geometry"}
        table = raw_table(source, name, keys, ("x", "y"))
        if (header := geometry_column(table.frame)) is None:
            return *_from_vertices(table, others, columns), table_crs(source, crs)
        features = from_column(table, header, source)
    shapes, crs = projected(features, crs, unit, table.name)
    return *_from_features(table, features._replace(shapes=shapes), others, columns), crs


def _check_size(table: Table, n_vertices: int) -> None:
    if not len(table.rows):
        table.problems.append("it is empty. Give at least one line or polygon.")
    if n_vertices > MAX_VERTICES:
        table.problems.append(
            f"it has {n_vertices:,} vertices; the limit is {MAX_VERTICES:,}. Thin them, as "
            "shapely.simplify does."
        )
    table.check()


def _from_features(
    table: Table, features: Features, synonyms: Any, columns: Mapping[str, str] | None
) -> tuple[Table, Parts]:
    shapes, frame = features.shapes, features.attributes.copy()
    _check_size(table, shapely.get_num_coordinates(shapes).sum())
    # Receivers leave some tracks unnamed, and give the same names in every file.
    for header in (h for h in frame if header_key(h) == "name" and not columns):
        names, files = as_text(frame[header]), features.labels
        is_shared = pd.Series(files).groupby(names).transform("nunique").to_numpy() > 1
        names = np.where(is_shared & (names != ""), files + ": " + names, names)
        unnamed = np.where(files != "", files, table.rows.astype(str))
        frame[header] = np.where(names == "", unnamed, names)
    is_named = bool(known_keys(["detector"]) & set(map(header_key, frame)))
    roles: dict[str, Any] = {"optional": [*_KEYS, "occasion"]}
    roles["synonyms"] = {} if is_named else {"detector": synonyms["detector"]}
    table = load_table(replace(table, frame=frame), table.name, columns=columns, **roles)
    if "detector" not in table.frame and all(features.labels):
        table.frame["detector"] = features.labels
    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    table.flag(absent, "the geometry is missing or unreadable", "Correct it, or remove the row.")
    xy, row = shapely.get_coordinates(shapes, return_index=True)
    table.flag(
        np.bincount(row, ~np.isfinite(xy).all(axis=1), len(shapes)) > 0,
        "a vertex has no finite place in the study's projection",
        "Check its coordinates, and crs=.",
    )
    table.check()
    owner = _owners(table.frame) if "detector" in table.frame else np.arange(len(shapes))
    detectors, varying = _one_row_each(table, owner)
    if varying:
        raise DataError(
            f"{table.name}: features that share a name are parts of one detector, but they differ "
            f"in {some(varying)}. Give each its own name, choose another attribute with "
            "columns={'detector': ...}, or remove those columns."
        )
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        owner = owner[index]
    present = ~shapely.is_empty(shapes)
    return detectors, Parts(shapes[present], owner[present])


def _from_vertices(
    table: Table, synonyms: Any, columns: Mapping[str, str] | None
) -> tuple[Table, VertexRuns]:
    _check_size(table, len(table.rows))
    table = load_table(
        table,
        table.name,
        required=["x", "y"],
        optional=[*_KEYS, "occasion", "part", "hole", "order"],
        columns=columns,
        text=["part", "hole"],
        synonyms=synonyms,
    )
    frame = table.frame
    holes = pd.Series(frame.get("hole", ""), index=frame.index, dtype=str).str.lower()
    remedy = "Use 1 or true for the vertices of a hole, else 0 or false."
    table.flag(~holes.isin(YES | NO | MISSING), "hole is neither true nor false", remedy, holes)
    if "order" in frame:
        frame["order"] = pd.to_numeric(frame["order"], errors="coerce")
        table.flag(frame["order"].isna(), "order is not a number", "Number the vertices.")
    table.check()
    owner, is_hole = _owners(frame), holes.isin(YES).to_numpy()
    path = _owners(frame.assign(hole=is_hole), ["part", "hole"])
    order = np.lexsort((_sequence(table, path), path))
    firsts = np.unique(path, return_index=True)[1]
    paths = VertexRuns(
        frame[["x", "y"]].to_numpy(dtype=float)[order],
        path[order],
        owner[firsts],
        is_hole[firsts] if "hole" in frame else None,
    )
    own = ["x", "y", "part", "hole", "order"]
    detectors, varying = _one_row_each(
        replace(table, frame=frame.drop(columns=own, errors="ignore")), owner
    )
    if "detector" not in frame and (names := [c for c in varying if _names_runs(frame[c])]):
        raise DataError(
            f"{table.name}: no column is known to name the shapes, so all the vertices would be "
            f"joined into one. If {names[0]!r} names them, pass columns={{'detector': "
            f"{names[0]!r}}}. Otherwise remove that column."
        )
    if "occasion" in varying:
        raise DataError(
            f"{table.name}: a detector's vertices have different occasions. Give each occasion's "
            "search its own name. For a route that was repeated, list it once and use effort=."
        )
    if lost := [header for header in varying if header_key(header) not in _OF_VERTICES]:
        warn(
            f"{table.name}: {some(lost)} changes within a detector, and is left out. To use it as "
            "a covariate or effort, cut the detector where it changes, and name each piece."
        )
    return detectors, paths


def _names_runs(column: pd.Series) -> bool:
    """Tell whether a column is the same over runs of rows, as the names of shapes would be."""
    codes = pd.factorize(column)[0]
    return bool(
        np.count_nonzero(np.diff(codes)) == codes.max() and np.bincount(codes + 1)[1:].min() > 1
    )


def _owners(frame: pd.DataFrame, further: Sequence[str] = ()) -> np.ndarray:
    """Number the rows' detectors, in the order of their first rows."""
    keys = [key for key in (*_KEYS, *further) if key in frame]
    if not keys:
        return np.zeros(len(frame), dtype=np.int64)
    return frame.groupby(keys, sort=False).ngroup().to_numpy()


def _sequence(table: Table, path: np.ndarray) -> np.ndarray:
    """What puts each path's vertices in order: their numbers, else their times, else their rows."""
    frame = table.frame
    if "order" in frame:
        table.flag(
            pd.DataFrame({"path": path, "order": frame["order"]}).duplicated(),
            "order is repeated within a detector",
            "Number its vertices once through, or tell its lines apart in a column 'part'.",
            frame["order"],
        )
        table.check()
        return frame["order"].to_numpy()
    for header in (h for h in frame if header_key(h) in _TIMES and frame[h].dtype.kind in "OM"):
        times = pd.to_datetime(frame[header], format="ISO8601", errors="coerce", utc=True)
        if times.notna().all():
            return times.astype("int64").to_numpy()
    run = np.flatnonzero(np.diff(path, prepend=-1))
    if len(run) > path.max() + 1:
        resumed = np.zeros(len(path), dtype=bool)
        resumed[run[pd.Index(path[run]).duplicated()]] = True
        warn(
            f"{table.name}: a detector's vertices resume after another's, in "
            f"{table.where(resumed)}, and are joined in the order of the rows. If the table was "
            "sorted, number the vertices in a column 'order'. If there was a gap, add 'part'."
        )
    return np.arange(len(path))


def _one_row_each(table: Table, owner: np.ndarray) -> tuple[Table, list[str]]:
    """Give each detector's first known values; and the columns, left out, that vary within one."""
    firsts, frame = np.unique(owner, return_index=True)[1], table.frame
    if len(firsts) == len(frame) or not frame.shape[1]:
        rows = frame.iloc[firsts].reset_index(drop=True)
        return replace(table, frame=rows, rows=table.rows[firsts]), []
    groups = frame.groupby(owner)
    varying = [h for h in frame if h not in _KEYS and (groups[h].nunique() > 1).any()]
    rows = groups.first().drop(columns=varying).reset_index(drop=True)
    return replace(table, frame=rows, rows=table.rows[firsts]), varying


def add_covariates(table: Table, source: Any, synonyms: Sequence[str]) -> None:
    """Join a table with a row for each detector: by name, or else by position."""
    given = load_table(source, "covariates", optional=_KEYS, synonyms={"detector": synonyms})
    frame, extra = table.frame, given.frame
    keys = [key for key in _KEYS if key in frame and key in extra] * ("detector" in frame)
    if "detector" in keys:
        ours, theirs = (pd.MultiIndex.from_frame(each[keys]) for each in (frame, extra))
        given.flag(theirs.duplicated(), "detector is repeated", "Keep one.", extra["detector"])
        given.flag(~theirs.isin(ours), "unknown detector", "Correct its name.", extra["detector"])
        given.check()
        if ((row := theirs.get_indexer(ours)) < 0).any():
            given.problems.append(
                f"detector {some(frame['detector'][row < 0])} has no row. Add it."
            )
        extra = extra.iloc[row].drop(columns=keys).reset_index(drop=True)
    elif len(extra) != len(frame):
        given.problems.append(
            f"it has {len(extra):,} rows for {len(frame):,} detectors. Give one row for each."
        )
    if both := [header for header in extra if header in frame]:
        given.problems.append(f"{table.name} has the column {some(both)} too. Keep one.")
    given.check()
    table.frame = pd.concat([frame, extra], axis=1)


def on_own_occasions(table: Table, occasion: pd.Series, effort: np.ndarray) -> np.ndarray:
    """Give effort by occasion to detectors that were each searched on only one."""
    numbers = occasion_numbers(replace(table, frame=occasion.astype(float).to_frame("occasion")))
    if effort.shape[1] > 1:
        table.problems.append("both effort= and the column 'occasion' give occasions. Keep one.")
    elif len(numbers) * int(numbers.max()) > 10 * MAX_VERTICES:
        table.problems.append(
            f"detectors × occasions is over the limit of {10 * MAX_VERTICES:,}. Pool occasions."
        )
    table.check()
    return effort * (numbers[:, None] == np.arange(1, numbers.max() + 1))
