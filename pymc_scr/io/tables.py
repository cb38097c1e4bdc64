"""Turn a DataFrame, file, array or dict into a tidy table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, some
from .cells import (
    as_text,
    cell_text,
    distinct_texts,
)
from .checked import Table
from .columns import check_ids, covariate_column, number_column, table_marks
from .files import file_label, is_file
from .grid import read_grid
from .headers import known_keys, match_headers

ID_COLUMNS = ("detector", "window", "individual", "session")
NUMBER_COLUMNS = ("x", "y", "xmin", "xmax", "ymin", "ymax", "occasion", "count")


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
    if len(raw) > 2 and {"total", "totals"} & {cell_text(c).lower() for c in raw.iloc[-1, :1]}:
        table.flag(np.arange(len(raw)) == len(raw) - 1, "there are totals", "Remove that row.")
    ids = [role for role in roles if role in ID_COLUMNS]
    numbers = [*numeric, *(role for role in roles if role in NUMBER_COLUMNS)]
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
