"""Turn a DataFrame, file, array or dict into a tidy table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, raise_problems, some
from .cells import (
    MISSING,
    as_text,
    cell_text,
    decimal_marks,
    distinct_texts,
    is_ambiguous,
    parse_numbers,
)
from .files import file_label, is_file
from .grid import read_grid
from .headers import known_keys, match_headers

ID_COLUMNS = ("detector", "window", "individual", "session")
NUMBER_COLUMNS = ("x", "y", "xmin", "xmax", "ymin", "ymax", "occasion", "count")


@dataclass
class Table:
    """A table that is being checked: its rows, where each came from, and the problems so far."""

    frame: pd.DataFrame
    name: str
    rows: np.ndarray
    row_word: str = "row"
    problems: list[str] = field(default_factory=list)
    separator: str = ""  # of the text file that it came from

    def where(self, mask: Any, values: Any = None) -> str:
        """Name the rows in `mask` as the user would look them up, with their `values`."""
        index = np.flatnonzero(mask)
        shown = [str(row) for row in self.rows[index[:8]]]
        if values is not None:
            cells = map(cell_text, np.asarray(values)[index[:8]])
            shown = [f"{row} ({cell or 'empty'})" for row, cell in zip(shown, cells, strict=True)]
        rest = f" and {len(index) - 8:,} more" if len(index) > 8 else ""
        return f"{self.row_word}{'s' * (len(index) > 1)} {', '.join(shown)}{rest}"

    def flag(self, mask: Any, problem: str, remedy: str, values: Any = None) -> None:
        """Note a problem with the rows in `mask`, if there are any."""
        if np.any(mask):
            self.problems.append(f"{problem} in {self.where(mask, values)}. {remedy}")

    def check(self) -> None:
        """Raise one error for all the problems, if there are any."""
        raise_problems(self.problems, self.name)


def read_table(source: Any, name: str, **options: Any) -> pd.DataFrame:
    """Read a table and raise one error for all its problems. Options are `load_table`'s.

    Examples
    --------
    >>> read_table({"Easting": ["1,5"], "Y": [2]}, "habitat", required=["x", "y"])
         x    y
    0  1.5  2.0
    """
    table = load_table(source, name, **options)
    table.check()
    return table.frame


def load_table(
    source: Any,
    name: str,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    text: Sequence[str] = (),
    numeric: Sequence[str] = (),
    unknown: Sequence[str] = (),
    positional: Sequence[str] | None = None,
) -> Table:
    """Read a table, and collect its problems for the caller to add to.

    Parameters
    ----------
    source
        A DataFrame, a path or open file, a dict of columns, a list of dicts, or a 2-D array.
    name
        What messages call the table.
    required, optional
        Our names for columns. Headers match whatever their case, spaces and punctuation, and
        through `headers.ALIASES`. Those in `ID_COLUMNS` become text and those in
        `NUMBER_COLUMNS` finite floats, neither with gaps. Other columns are covariates: numbers
        if every value is one, else text, with NaN where missing.
    columns
        Our name to the table's own, for headers that are not recognised.
    text, numeric
        Further columns to keep as text ("" where empty), or that must be finite numbers.
    unknown
        Further codes that mean a missing value in a covariate.
    positional
        The names of an array's columns. The default is `required`.

    Returns
    -------
    Table
        Its frame has a RangeIndex, and shares no memory with `source`.
    """
    roles = [*required, *optional]
    table = raw_table(source, name, known_keys(roles, columns), positional or required)
    raw = table.frame
    headers = [cell_text(header) or f"column_{i + 1}" for i, header in enumerate(raw.columns)]
    if repeated := sorted({header for header in headers if headers.count(header) > 1}):
        raise DataError(f"{table.name}: two columns are named {some(repeated)}. Rename one.")
    headers = match_headers(headers, required, optional, columns, table.problems)
    cells = {header: raw.iloc[:, i].reset_index(drop=True) for i, header in enumerate(headers)}
    ids = [role for role in roles if role in ID_COLUMNS]
    numbers = [*numeric, *(role for role in roles if role in NUMBER_COLUMNS)]
    marks = _table_marks([c for h, c in cells.items() if h not in (*ids, *text)], table.separator)
    for header, column in cells.items():
        if header in ids or header in text:
            codes, texts = distinct_texts(column)
            cells[header] = values = np.array(texts, dtype=object)[codes]
            if header in ids:
                table.flag(values == "", f"{header} is empty", "Fill it in, or remove the row.")
        elif header in numbers:
            cells[header] = number_column(table, header, column, marks)
        else:
            if unknown and (gaps := np.isin(as_text(column), [*map(cell_text, unknown)])).any():
                column = column.astype(object).mask(gaps)
            cells[header] = _covariate(table, header, column, marks)
    table.frame = pd.DataFrame(cells, index=pd.RangeIndex(len(raw)), copy=True)
    return table


def raw_table(source: Any, name: str, keys: set[str], positional: Sequence[str]) -> Table:
    """Return a source's cells and headers as they are, without its empty rows."""
    if isinstance(source, Table):  # cut into cells by a reader of another format
        return replace(source, problems=list(source.problems))
    if is_file(source):
        name = file_label(source, name)
        frame, separator = read_grid(source, name, keys)
        word = "line" if separator else "row"
        return Table(frame, name, frame.index.to_numpy(), word, separator=separator)
    frame = _as_frame(source, name, positional)
    if named := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(named)
    keep = frame.notna().any(axis=1).to_numpy()
    return Table(frame if keep.all() else frame[keep], name, np.flatnonzero(keep) + 1)


def _as_frame(source: Any, name: str, positional: Sequence[str]) -> pd.DataFrame:
    if hasattr(source, "to_pandas"):
        source = source.to_pandas()
    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{name}: this {type(source).__name__} is no table ({error}). "
            "Pass a DataFrame, a path, a dict of columns or an array."
        ) from None
    if frame.shape[1] and isinstance(frame.columns, pd.RangeIndex) and positional:
        if frame.shape[1] != len(positional):
            raise DataError(
                f"{name}: an array needs the {len(positional)} columns {some(positional)}, but "
                f"its shape is {frame.shape}. For further columns, pass a DataFrame with headers."
            )
        return frame.set_axis(list(positional), axis=1)
    return frame


def _table_marks(columns: list[pd.Series], separator: str) -> set[str]:
    """Find the table's decimal mark from its first rows."""
    texts = (cell for column in columns for cell in column.iloc[:500] if isinstance(cell, str))
    return decimal_marks(cell.strip() for cell in texts) or ({","} if separator == ";" else set())


def number_column(table: Table, header: str, column: pd.Series, marks: set[str]) -> np.ndarray:
    """Return a column as floats, and flag each row that holds no finite number."""
    remedy = "Correct it, or remove the row."
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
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


def _covariate(table: Table, header: str, column: pd.Series, marks: set[str]) -> Any:
    if not (column.dtype == object or isinstance(column.dtype, pd.StringDtype)):
        if pd.api.types.is_numeric_dtype(column) and not isinstance(column.dtype, np.dtype):
            return column.astype(float if column.hasnans else column.dtype.numpy_dtype)
        return column
    try:
        codes, texts = distinct_texts(column)
    except TypeError:  # lists and the like, which no formula can use
        return column
    numbers, bad = parse_numbers(texts, marks)
    if not bad.any():
        values = numbers[codes]
        whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
        return values.astype(np.int64) if whole else values
    if all(is_ambiguous(texts[i]) for i in np.flatnonzero(bad)):
        table.flag(bad[codes], f"{header} is ambiguous", _AMBIGUOUS, column)
    return np.array([np.nan if t.lower() in MISSING else t for t in texts], dtype=object)[codes]
