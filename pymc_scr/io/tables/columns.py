"""Give each column its type: ID, number or covariate."""

from typing import Any

import numpy as np
import pandas as pd

from ...errors import warn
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
from .headers import REMARKS
from .names import means_unidentified, warn_of_lookalikes

# What loggers, statistics programs and GIS write for a missing number.
_CODES = [-99, -32768, *(sign * (10**n - 1) for n in range(3, 8) for sign in (1, -1))]


def check_ids(table: Table, header: str, codes: np.ndarray, texts: list[str]) -> None:
    """Flag the rows that have no ID."""
    remedy = "Fill it in, or remove the row."
    values = np.array(texts, dtype=object)
    table.flag((values == "")[codes], f"{header} is empty", remedy)
    # NA may be an animal's or a trap's name, but it is no session's.
    gaps = [*SPREADSHEET_ERRORS, *(["NA", "NaN", "nan", "N/A", "n/a"] * (header == "session"))]
    table.flag(pd.Index(values).isin(gaps)[codes], f"{header} is missing", remedy, values[codes])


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
    values = _typed(table, header, column, marks)
    if values.dtype.kind in "if":
        _warn_of_codes(table, header, np.asarray(values))
    return values


def _typed(table: Table, header: str, column: pd.Series, marks: set[str]) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if pd.api.types.is_string_dtype(levels):
            values = _typed(table, header, column.astype(object), marks)
            if values.dtype.kind == "f" and levels.str.lower().isin(MISSING).any():
                return values  # the missing cell is what made it a factor
        return column.cat.remove_categories(levels[levels.isin(SPREADSHEET_ERRORS)])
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
    elif _are_slips(codes, texts, numbers, bad):
        warn(
            f"{table.name}: {header} holds numbers except in {table.where(bad[codes], column)}, "
            "so it is read as text. If it is a number, correct that or write NA."
        )
    else:
        _warn_of_classes(table, header, texts)
    return np.array([np.nan if t.lower() in MISSING else t for t in texts], dtype=object)[codes]


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def _are_slips(codes: np.ndarray, texts: list[str], numbers: np.ndarray, bad: np.ndarray) -> bool:
    """Tell whether a column's words are slips, which would give a formula unmeant classes."""
    n_numbers, n_words = np.isfinite(numbers)[codes].sum(), bad[codes].sum()
    if n_numbers == 0:
        return False
    measured = (numbers % 1 > 0).any() or np.isfinite(numbers).sum() > 3 * bad.sum()
    return bool(
        n_numbers >= (1 if measured else 2 if n_words == 1 else 4) * n_words
        or (len(texts) > 10 and bad.mean() <= 0.1)
        or all(means_unidentified(texts[i]) for i in np.flatnonzero(bad))
    )


def _warn_of_classes(table: Table, header: str, texts: list[str]) -> None:
    is_prose = REMARKS.search(header) or len(texts) > max(100, len(table.rows) / 2)
    if not is_prose:
        words = (t for t in texts if t.lower() not in MISSING and any(map(str.isalpha, t)))
        warn_of_lookalikes(words, f"{table.name}: in {header}, the classes")


def _warn_of_codes(table: Table, header: str, values: np.ndarray) -> None:
    coded = np.isin(values, _CODES) | (np.isfinite(values) & (values < -1e30))
    if not coded.any() or not len(rest := values[~coded & np.isfinite(values)].astype(float)):
        return
    coded &= (np.abs(values) > 3 * np.abs(rest).max()) | ((values < 0) & (rest.min() >= 0))
    if coded.any():
        warn(
            f"{table.name}: {header} looks like a code for a missing value in "
            f"{table.where(coded, values)}, but is read as a number. If it is missing, write NA."
        )
