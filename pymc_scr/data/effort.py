"""Read `effort=` and `trials=`: a number for each detector and occasion."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, some, warn
from ..io.tables.cells import MISSING, Table, as_text, counts_rows, is_number
from ..io.tables.files import is_file
from ..io.tables.headers import find_column, known_keys, match_headers, warn_of_rivals
from ..io.tables.occasion_columns import id_header, occasion_columns
from ..io.tables.table import load_table, named_columns, number_column, raw_table, without_header

MAX_OCCASIONS = 100_000


def per_occasion(value: Any, name: str, table: Table, id_column: str) -> np.ndarray:
    """Return `value` as a (J, 1) or (J, K) array, and add its problems to `table`."""
    n_rows = len(table.frame)
    try:
        values = _as_array(value, name, table, id_column)
        if values.ndim < 2:
            values = np.full((n_rows, 1), values) if values.ndim == 0 else values[:, None]
        if values.ndim != 2 or len(values) != n_rows or values.shape[1] == 0:
            raise DataError(
                f"{name} has the shape {values.shape}. Give one row for each of the {n_rows:,} "
                f"{id_column}s, and one column or a column for each occasion."
            )
    except DataError as error:
        table.problems.append(str(error))
        return np.ones((n_rows, 1))
    checks = {"missing or infinite": ~np.isfinite(values), "negative": values < 0}
    if name == "trials":
        checks["not a whole number up to 10^9"] = (np.floor(values) < values) | (values > 1e9)
    for fault, bad in checks.items():
        remedy = f"Correct it, and use 0 where a {id_column} was not in use."
        table.flag(bad.any(axis=1), f"{name} is {fault}", remedy, table.frame[id_column])
    return values


def _as_array(value: Any, name: str, table: Table, id_column: str) -> np.ndarray:
    frame = table.frame
    if isinstance(value, str) and (find_column(frame, value) or not os.path.exists(value)):
        value = [value]
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        headers = [find_column(frame, v) for v in value]
        if unknown := [repr(v) for v, h in zip(value, headers, strict=True) if h is None]:
            raise DataError(
                f"{name}={some(unknown)} is neither a column nor a file. "
                f"The columns are {some(frame, 20)}."
            )
        return _numbers(table, headers)
    if isinstance(value, pd.Series):
        value = value.to_frame(name)
    if is_file(value) or isinstance(value, pd.DataFrame | Mapping):
        values = _from_table(value, name, frame, id_column)
    else:
        try:
            values = np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise DataError(
                f"{name} must be a number, a column's name, or an array or table of numbers."
            ) from None
    if values.ndim == 2 and len(values) == len(frame) > 2 and values.shape[1] > 1:
        _warn_of_strays(values, name, frame, id_column)
    return values


def _warn_of_strays(values: np.ndarray, name: str, frame: pd.DataFrame, id_column: str) -> None:
    """Point out a column that its values give away, where no header did."""
    first, rest, last = values[:, 0], values[:, :-1], values[:, -1]
    places = [frame[c].to_numpy() for c in ("x", "y", "xmin", "ymin") if c in frame]
    doubts = {
        f"first column looks like row numbers or {id_column}s": counts_rows(first)
        and (len(first) > 5 or values[:, 1:].max() < 2),
        "columns include the coordinates": any(
            xy.max() > xy.min() + 10 and (values == xy[:, None]).all(axis=0).any() for xy in places
        ),
        "last column is the total of the others": (rest > 0).sum(axis=1).max() > 1
        and np.allclose(rest.sum(axis=1), last),
    }
    for doubt in filter(doubts.get, doubts):
        warn(f"{name}: its {doubt}, but every column is read as an occasion. Remove any other.")


def _numbers(table: Table, headers: list[Any]) -> np.ndarray:
    own = replace(table, problems=[])
    columns = [number_column(own, header, own.frame[header], set()) for header in headers]
    if own.problems:
        raise DataError(" ".join(own.problems[:8]) + " Use 0 for a detector that was not in use.")
    return np.array(columns).reshape(len(headers), len(own.frame)).T.copy()


def _from_table(source: Any, name: str, places: pd.DataFrame, id_column: str) -> np.ndarray:
    """Read a wide table (a column per occasion) or a long one (a row per occasion)."""
    ids = pd.Index(places[id_column])
    table, headers = _load(source, name, ids, id_column)
    frame, is_long = table.frame, "occasion" in table.frame
    values = frame[headers].to_numpy(dtype=float, copy=True)
    if id_column not in frame and not is_long:
        if len(frame) == len(ids) and {"x", "y"} <= set(frame) & set(places):
            moved = (frame[["x", "y"]] - places[["x", "y"]]).abs().max(axis=1) > 1
            remedy = f"Add a column {id_column!r}, or keep the order of the {id_column}s."
            table.flag(moved, f"x and y are not the {id_column}'s", remedy)
            table.check()
        return values
    if id_column not in frame or not ids.is_unique or (is_long and len(headers) != 1):
        raise DataError(
            f"{table.name} needs distinct {id_column}s, and either the columns {id_column}, "
            f"occasion and {name}, or {id_column} and one column for each occasion."
        )
    row = ids.get_indexer(frame[id_column])
    table.flag(row < 0, f"unknown {id_column}", "Correct its name.", frame[id_column])
    keys = [id_column, "occasion"] if is_long else [id_column]
    table.flag(frame.duplicated(keys), f"{id_column} is repeated", "Keep one.", frame[id_column])
    if is_long:
        occasion = occasion_numbers(table)
        table.check()
    width = occasion.max(initial=1) if is_long else len(headers)
    if (gaps := np.bincount(row[row >= 0], minlength=len(ids)) < (width if is_long else 1)).any():
        table.problems.append(
            f"rows are missing for {id_column} {some(ids[gaps])}. Add them, with 0 if not in use."
        )
    table.check()
    wide = np.empty((len(ids), width))
    if is_long:
        wide[row, occasion - 1] = values[:, 0]
    else:
        wide[row] = values
    return wide


def _load(source: Any, name: str, ids: pd.Index, id_column: str) -> tuple[Table, list[str]]:
    """Return a checked table, and the headers of its values in order of occasion."""
    if isinstance(source, pd.DataFrame) and _indexed_by_id(source.index, ids):
        source = source.rename_axis(id_column)
    roles = [id_column, "occasion", "x", "y"]
    table = raw_table(source, name, known_keys(roles[:2]))
    if is_file(source):
        table = _with_header(table, ids, id_column)
    frame = table.frame = named_columns(table)
    taken = match_headers(table, [], roles[:2], False)
    table.check()
    warn_of_rivals(table, roles, taken, False)
    if id_column not in taken:
        if set(frame) >= set(ids) and not all(map(is_number, ids)):
            raise DataError(f"{table.name} has a column for each {id_column}. Give each a row.")
        if header := id_header(frame, ids):
            taken[id_column] = header
            if counts_rows(frame[header]) and list(as_text(frame[header])) != list(ids):
                warn(
                    f"{table.name}: {header} is read as the {id_column}s' names, not as row "
                    f"numbers. To say so, call it {id_column!r}. Otherwise remove it."
                )
        elif all(xy := [find_column(frame, axis) for axis in "xy"]):
            taken |= dict(zip("xy", map(str, xy), strict=True))
    headers = [header for header in frame if header not in taken.values()]
    own = find_column(headers, name) if "occasion" in taken else None
    headers = [own] if own else occasion_columns(table, headers, name)
    table.frame = frame[[*taken.values(), *headers]].set_axis([*taken, *headers], axis=1)
    table = load_table(table, name, optional=list(taken), numeric=headers)
    if table.problems:
        problems = " ".join(table.problems[:8])
        raise DataError(f"{table.name}: {problems} Use 0 for a {id_column} that was not in use.")
    return table, headers


def _with_header(table: Table, ids: pd.Index, id_column: str) -> Table:
    """Number the columns of a bare matrix: a file with one line for each detector."""
    first = list(table.frame)
    numbers = [str(k) for k in range(len(first) + 1)]
    valued = [is_number(str(cell)) or str(cell).lower() in MISSING - {""} for cell in first]
    if not (first and isinstance(first[0], str) and all(valued[1:])):
        return table
    if not valued[0] and first[0] not in ids:
        return table
    if len(table.frame) == len(ids) - 1:
        if len(first) > 2 and first in (numbers[1:], numbers[:-1]):
            warn(
                f"{table.name}: its first row ({some(first)}) is read as values. If it is a "
                f"header, a {id_column}'s row is missing."
            )
        return without_header(table, numbers[1:])
    if len(set(first)) < len(first):
        raise DataError(
            f"{table.name} has {len(table.frame) + 1:,} rows and no header. Give one row for "
            f"each of the {len(ids):,} {id_column}s."
        )
    is_short = len(first) < 3 and max(map(len, first)) < 4
    if is_short and len(table.frame) == len(ids) and first not in (numbers[1:], numbers[:-1]):
        warn(f"{table.name}: {some(first)} is read as a header. If not, there is a row too many.")
    return table


def _indexed_by_id(index: pd.Index, ids: pd.Index) -> bool:
    if index.nlevels > 1 or index.equals(pd.RangeIndex(len(index))):
        return False
    return not pd.api.types.is_numeric_dtype(index) or set(as_text(index)) == set(ids)


def occasion_numbers(table: Table) -> np.ndarray:
    """Return a table's occasions as integers, with 0 for those that it flags as wrong."""
    values = table.frame["occasion"].to_numpy()
    good = (values >= 1) & (values <= MAX_OCCASIONS) & (values == np.floor(values))
    table.flag(
        ~good & ~np.isnan(values),
        "occasion is out of range",
        f"Number occasions 1, 2, 3, ... up to {MAX_OCCASIONS:,}.",
        values,
    )
    return np.where(good, values, 0).astype(np.int64)
