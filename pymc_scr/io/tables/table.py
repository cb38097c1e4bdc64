"""Turn a DataFrame, file, array or dict into a tidy table."""

import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some
from ..r_values import is_r_file, read_r_table
from .cells import as_text, cell_text, distinct_texts, is_number
from .checked import Table
from .columns import check_ids, covariate_column, number_column, table_marks
from .delimited import read_grid
from .files import content, file_label, is_file
from .headers import Columns, header_key, known_keys, match_headers, warn_of_rivals

ID_COLUMNS = ("detector", "window", "individual", "session")
NUMBER_COLUMNS = ("x", "y", "xmin", "xmax", "ymin", "ymax", "occasion", "count")
_TOTALS = {"total", "totals", "grandtotal"}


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
        Our name to the table's own, for headers that are not recognised. Pass it, even as None,
        only if the user's call takes ``columns=``: messages advise that keyword only then.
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
    raw = table.frame = named_columns(table)
    headers = list(raw)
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
    marks = table_marks([c for h, c in cells.items() if h not in (*ids, *text)], table.separator)
    for header, column in cells.items():
        if header in ids or header in text:
            codes, texts = distinct_texts(column)
            cells[header] = np.array(texts, dtype=object)[codes]
            if header in ids:
                check_ids(table, header, codes, texts)
        elif header in numbers:
            cells[header] = number_column(table, header, column, marks)
        else:
            if unknown and (gaps := np.isin(as_text(column), [*map(cell_text, unknown)])).any():
                column = column.astype(object).mask(gaps)
            cells[header] = covariate_column(table, header, column, marks)
    table.frame = pd.DataFrame(cells, index=pd.RangeIndex(len(raw)), copy=True)
    return table


def raw_table(source: Any, name: str, keys: set[str], positional: Sequence[str]) -> Table:
    """Return a source's cells and headers as they are, without its empty rows."""
    if isinstance(source, Table):  # cut into cells by a reader of another format
        return replace(source, problems=list(source.problems))
    if is_file(source):
        name = file_label(source, name)
        data = content(source, name)
        if isinstance(data, str) or not is_r_file(data[:64], ""):
            file = io.StringIO(data) if isinstance(data, str) else io.BytesIO(data)
            frame, separator = read_grid(file, name, keys)
            word = "line" if separator else "row"
            table = Table(frame, name, frame.index.to_numpy(), word, separator=separator)
            if len(positional) == frame.shape[1] > 1 and all(map(is_number, frame)):
                return without_header(table, positional)
            return table
        source = read_r_table(io.BytesIO(data) if hasattr(source, "read") else source)
        if not isinstance(source.index, pd.RangeIndex) and not positional:
            source = source.reset_index(names="")  # as write.csv would save them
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
