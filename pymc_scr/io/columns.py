"""Give each column its type: ID, number or covariate."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import some, warn
from .cells import (
    MISSING,
    SPREADSHEET_ERRORS,
    decimal_marks,
    distinct_texts,
    is_ambiguous,
    parse_numbers,
    plain_numbers,
)
from .checked import Table


def check_ids(table: Table, header: str, codes: np.ndarray, texts: list[str]) -> None:
    """Flag the rows that have no ID."""
    remedy = "Fill it in, or remove the row."
    values = np.array(texts, dtype=object)
    table.flag((values == "")[codes], f"{header} is empty", remedy)
    # NA may be an animal's or a trap's name, but it is no session's.
    gaps = [*SPREADSHEET_ERRORS, *(["NA", "NaN", "nan", "N/A", "n/a"] * (header == "session"))]
    table.flag(np.isin(values, gaps)[codes], f"{header} is missing", remedy, values[codes])


def table_marks(columns: list[pd.Series], separator: str) -> set[str]:
    """Find the table's decimal mark from its first rows."""
    texts = (cell for column in columns for cell in column.iloc[:500] if isinstance(cell, str))
    return decimal_marks(cell.strip() for cell in texts) or ({","} if separator == ";" else set())


def number_column(table: Table, header: str, column: pd.Series, marks: set[str]) -> np.ndarray:
    """Return a column as floats, and flag each row that holds no finite number."""
    remedy = "Correct it, or remove the row."
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    elif (values := plain_numbers(column.tolist(), marks)) is None:
        codes, texts = distinct_texts(column)
        numbers, bad = parse_numbers(texts, marks)
        values = numbers[codes]
        if any(is_ambiguous(texts[i]) for i in np.flatnonzero(bad)):
            remedy = _AMBIGUOUS
    bad = ~np.isfinite(values)
    table.flag(bad, f"{header} is not a number", remedy, column)
    return np.where(bad, np.nan, values)


_AMBIGUOUS = (
    "The mark could be a decimal mark or a thousands separator: save the numbers with a "
    "decimal point and no thousands separator."
)


def covariate_column(table: Table, header: str, column: pd.Series, marks: set[str]) -> Any:
    """Return a column as numbers if every value is one, else as text. Missing values are NaN."""
    if not (column.dtype == object or isinstance(column.dtype, pd.StringDtype)):
        if pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
            return column.astype(float if column.hasnans else column.dtype.numpy_dtype)
        return column
    if (values := plain_numbers(column.tolist(), marks)) is not None:
        return _whole_if_possible(values)
    try:
        codes, texts = distinct_texts(column)
    except TypeError:  # lists and the like, which no formula can use
        return column.map(str)
    numbers, bad = parse_numbers(texts, marks)
    if not bad.any():
        return _whole_if_possible(numbers[codes])
    if all(is_ambiguous(texts[i]) for i in np.flatnonzero(bad)):
        table.flag(bad[codes], f"{header} is ambiguous", _AMBIGUOUS, column)
    else:
        _warn_of_typos(table, header, codes, texts, bad)
    return np.array([np.nan if t.lower() in MISSING else t for t in texts], dtype=object)[codes]


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def _warn_of_typos(
    table: Table, header: str, codes: np.ndarray, texts: list[str], not_number: np.ndarray
) -> None:
    """A slip in a covariate would quietly give a formula classes that nobody meant."""
    if len(texts) > 10 and not_number.mean() <= 0.1:
        where = table.where(not_number[codes], np.array(texts, dtype=object)[codes])
        warn(
            f"{table.name}: {header} holds numbers except in {where}, so it is read as text. "
            "If it is a number, correct that or write NA."
        )
    elif len(texts) <= 20:
        levels = sorted({text for text in texts if text.lower() not in MISSING})
        folded = [level.casefold() for level in levels]
        if alike := [level for level in levels if folded.count(level.casefold()) > 1]:
            warn(
                f"{table.name}: {header} has the classes {some(alike)}, which differ only in "
                "case. If they are the same, spell them the same."
            )
