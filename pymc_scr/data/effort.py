"""Read `effort=` and `trials=`: a number for each detector and occasion."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, raise_problems, some
from ..io.cells import as_text
from ..io.columns import number_column
from ..io.files import is_file
from ..io.headers import find_column
from ..io.tables import Table, load_table

MAX_OCCASIONS = 100_000


def per_occasion(value: Any, name: str, table: Table, id_column: str) -> np.ndarray:
    """Return `value` as a (J, 1) or (J, K) array, and add its problems to `table`."""
    n_rows = len(table.frame)
    try:
        values = _as_array(value, name, table, id_column)
    except DataError as error:
        table.problems.append(str(error))
        return np.ones((n_rows, 1))
    if values.ndim < 2:
        values = np.full((n_rows, 1), values) if values.ndim == 0 else values[:, None]
    if values.ndim != 2 or len(values) != n_rows or values.shape[1] == 0:
        table.problems.append(
            f"{name} has the shape {values.shape}. Give one row for each of the {n_rows:,} "
            f"{id_column}s, and one column or a column for each occasion."
        )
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
        return _from_table(value, name, pd.Index(frame[id_column]), id_column)
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            f"{name} must be a number, a column's name, or an array or table of numbers."
        ) from None


def _numbers(table: Table, headers: list[Any]) -> np.ndarray:
    own = Table(table.frame, table.name, table.rows, table.row_word)
    columns = [number_column(own, header, own.frame[header], set()) for header in headers]
    if own.problems:
        raise DataError(" ".join(own.problems[:8]) + " Use 0 for a detector that was not in use.")
    return np.array(columns).reshape(len(headers), len(own.frame)).T.copy()


def _from_table(source: Any, name: str, ids: pd.Index, id_column: str) -> np.ndarray:
    """Read a wide table (a column per occasion) or a long one (a row per occasion)."""
    if isinstance(source, pd.DataFrame) and _indexed_by_id(source.index, ids):
        source = source.rename_axis(id_column)
    table = load_table(source, name, optional=[id_column, "occasion"])
    table.check()
    frame = table.frame
    headers = [header for header in frame if header not in (id_column, "occasion")]
    if set(headers) == {str(k + 1) for k in range(len(headers))}:
        headers.sort(key=int)  # a pivot on text puts 10 before 2
    try:
        values = _numbers(table, headers)
    except DataError as error:
        raise DataError(f"{table.name}: {error}") from None
    is_long = "occasion" in frame
    if id_column not in frame and not is_long:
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
        wide = np.full((len(ids), occasion.max(initial=1)), np.nan)
        wide[row, occasion - 1] = values[:, 0]
    else:
        wide = np.full((len(ids), len(headers)), np.nan)
        wide[row] = values
    if (gaps := np.isnan(wide).any(axis=1)).any():
        table.problems.append(
            f"rows are missing for {id_column} {some(ids[gaps])}. Add them, with 0 if not in use."
        )
    raise_problems(table.problems, table.name)
    return wide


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
