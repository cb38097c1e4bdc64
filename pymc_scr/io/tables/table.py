"""Turn a DataFrame, file, array or dict into a tidy table of IDs, numbers and covariates."""

import io
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from ..r.stream import is_r_file, load_r
from ..r.values import only_table
from .cells import (
    MISSING,
    SPREADSHEET_ERRORS,
    Table,
    as_text,
    cell_text,
    decimal_marks,
    distinct_texts,
    is_ambiguous,
    is_number,
    parse_numbers,
    plain_numbers,
)
from .delimited import cut_table
from .files import content, file_label, is_file
from .headers import (
    REMARKS,
    Columns,
    header_key,
    known_keys,
    match_headers,
    warn_of_rivals,
    with_synonyms,
)
from .names import means_unidentified, warn_of_lookalikes

ID_COLUMNS = ("detector", "window", "individual", "session")
NUMBER_COLUMNS = ("x", "y", "xmin", "xmax", "ymin", "ymax", "occasion", "count")
_TOTALS = {"total", "totals", "grandtotal"}
# What loggers, statistics programs and GIS write for a missing number.
_CODES = [-99, -32768, *(sign * (10**n - 1) for n in range(3, 8) for sign in (1, -1))]
_AMBIGUOUS = (
    "The mark could be a decimal mark or a thousands separator: save the numbers with a "
    "decimal point and no thousands separator."
)


def load_table(
    source: Any,
    name: str,
    *,
    required: Sequence[str] = (),
    optional: Sequence[str] = (),
    columns: Columns = False,
    text: Sequence[str] = (),
    numeric: Sequence[str] = (),
    unknown: Sequence[str] = (),
    is_mask: bool = False,
    synonyms: Mapping[str, Sequence[str]] | None = None,
) -> Table:
    """Read a table, and collect its problems for the caller to add to.

    Parameters
    ----------
    source
        A DataFrame, a path or open file, a dict of columns, a list of dicts, or a 2-D array
        with the columns `required`.
    name
        What messages call the table.
    required, optional
        Our names for columns. Headers match whatever their case, spaces and punctuation, and
        through `headers.ALIASES`. Those in `ID_COLUMNS` become text and those in
        `NUMBER_COLUMNS` finite floats, neither with gaps. Other columns are covariates: numbers
        if every value is one, else text, with NaN where missing.
    columns
        Our name to the table's own, for headers that are not recognised. Pass it, even as None,
        only if the user's call takes ``columns=``: messages advise that keyword only then.
    text, numeric
        Further columns to keep as text ("" where empty), or that must be finite numbers.
    unknown
        Further codes that mean a missing value in a covariate.
    is_mask
        Read a file that starts with numbers as x, y and covariates, as secr reads a mask.
    synonyms
        By our name, further header keys that mean it in this table only, the likeliest first.

    Returns
    -------
    Table
        Its frame has a RangeIndex, and shares no memory with `source`.
    """
    roles = [*required, *optional]
    table = raw_table(source, name, known_keys(roles, columns), required, is_mask)
    raw = table.frame = named_columns(table)
    headers = list(raw)
    columns = with_synonyms(headers, columns, synonyms or {})
    taken = match_headers(table, required, optional, columns)
    if not isinstance(source, Table) and not table.problems:
        warn_of_rivals(table, roles, taken, columns)
    ours = {header: role for role, header in taken.items()}
    # A column that another has displaced stays, as a covariate.
    cells = {ours.get(h, f"{h}_original" if h in taken else h): raw[h] for h in headers}
    labels = [*headers[:1], *(taken[role] for role in ID_COLUMNS if role in taken)]
    if len(raw) > 2 and _TOTALS & {header_key(raw[header].iloc[-1]) for header in labels}:
        table.flag(np.arange(len(raw)) == len(raw) - 1, "there are totals", "Remove that row.")
    ids = [role for role in roles if role in ID_COLUMNS]
    numbers = {*numeric, *(role for role in roles if role in NUMBER_COLUMNS)}
    marks = _table_marks([c for h, c in cells.items() if h not in (*ids, *text)], table.separator)
    for header, column in cells.items():
        if header in ids or header in text:
            codes, texts = distinct_texts(column)
            cells[header] = np.array(texts, dtype=object)[codes]
            if header in ids:
                _check_ids(table, header, codes, texts)
        elif header in numbers:
            cells[header] = number_column(table, header, column, marks)
        else:
            if unknown and (gaps := np.isin(as_text(column), [*map(cell_text, unknown)])).any():
                column = column.astype(object).mask(gaps)
            cells[header] = _covariate_column(table, header, column, marks)
            if cells[header].dtype.kind in "if":
                _warn_of_codes(table, header, np.asarray(cells[header]))
    table.frame = pd.DataFrame(cells, index=pd.RangeIndex(len(raw)), copy=True)
    return table


def raw_table(
    source: Any, name: str, keys: set[str], positional: Sequence[str] = (), is_mask: bool = False
) -> Table:
    """Return a source's cells and headers as they are, without its empty rows."""
    if isinstance(source, Table):  # cut into cells by a reader of another format
        return replace(source, problems=list(source.problems), notes=[])
    if is_file(source):
        name = file_label(source, name)
        if is_r_file(data := content(source, name)):
            source = only_table(load_r(data, name), name)
            if not isinstance(source.index, pd.RangeIndex) and not positional:
                source = source.reset_index(names="")  # as write.csv would save them
        elif isinstance(data, bytes) and data.startswith(b"PAR1"):
            try:
                source = pd.read_parquet(io.BytesIO(data))
            except (OSError, ValueError, ImportError) as error:
                raise DataError(f"{name}: pandas.read_parquet fails ({error}). Use CSV.") from None
        else:
            table = cut_table(data, name, keys, is_mask)
            is_bare = len(positional) == table.frame.shape[1] > 1
            is_bare = is_bare and all(map(is_number, table.frame))
            return without_header(table, positional) if is_bare else table
    frame = _as_frame(source, name, positional)
    if named := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(named)
    keep = frame.notna().any(axis=1).to_numpy()
    return Table(frame if keep.all() else frame[keep], name, np.flatnonzero(keep) + 1)


def named_columns(table: Table) -> pd.DataFrame:
    """Return a table's cells under headers that are distinct texts."""
    headers = [cell_text(header) or f"column_{i + 1}" for i, header in enumerate(table.frame)]
    if repeated := sorted(header for header, n in Counter(headers).items() if n > 1):
        raise DataError(f"{table.name}: two columns are named {some(repeated)}. Rename one.")
    return table.frame.set_axis(headers, axis=1).reset_index(drop=True)


def without_header(table: Table, headers: Sequence[str]) -> Table:
    """Return a file's table under `headers`, with what was taken for its header as a row."""
    frame = pd.DataFrame(
        [list(table.frame), *table.frame.to_numpy()], columns=headers, dtype=object
    )
    first = table.rows[0] - 1 if len(table.rows) else 1
    return replace(table, frame=frame, rows=np.append(first, table.rows))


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


def _check_ids(table: Table, header: str, codes: np.ndarray, texts: list[str]) -> None:
    """Flag the rows that have no ID."""
    remedy = "Fill it in, or remove the row."
    values = np.array(texts, dtype=object)
    table.flag((values == "")[codes], f"{header} is empty", remedy)
    # NA may be an animal's or a trap's name, but it is no session's.
    gaps = [*SPREADSHEET_ERRORS, *(["NA", "NaN", "nan", "N/A", "n/a"] * (header == "session"))]
    table.flag(pd.Index(values).isin(gaps)[codes], f"{header} is missing", remedy, values[codes])


def _table_marks(columns: list[pd.Series], separator: str) -> set[str]:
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


def _covariate_column(table: Table, header: str, column: pd.Series, marks: set[str]) -> Any:
    """Return a column as numbers if every value is one, else as text. Missing values are NaN."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if pd.api.types.is_string_dtype(levels):
            values = _covariate_column(table, header, column.astype(object), marks)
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
    elif not REMARKS.search(header) and len(texts) <= max(100, len(table.rows) / 2):  # no prose
        words = (t for t in texts if t.lower() not in MISSING and any(map(str.isalpha, t)))
        warn_of_lookalikes(words, f"{table.name}: in {header}, the classes")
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


def usage_matrix(table: Table, headers: list[str], traps: Table, remedy: str) -> np.ndarray:
    """Return a trap file's columns of usage as numbers, and add their problems to `traps`.

    The table's other columns are there to show the file's decimal mark.
    """
    table = load_table(table, table.name, numeric=headers)
    problems = [problem for problem in table.problems if problem.startswith(tuple(headers))]
    traps.problems += [f"{problem} {remedy}" for problem in problems[:8]]
    return table.frame[headers].fillna(1).to_numpy()
