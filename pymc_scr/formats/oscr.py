"""Read oSCR's trap deployment tables: name, X, Y, operation, then "/" and covariates."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.base import keeps_warnings
from ..data.detectors import Detectors
from ..data.survey import Survey
from ..errors import DataError, some
from ..io.tables.cells import MISSING, Table, as_text, cell_text, counts_rows, is_number
from ..io.tables.headers import REMARKS, header_key, known_keys
from ..io.tables.occasion_columns import occasion_columns, row_names
from ..io.tables.table import raw_table, usage_matrix

_ROLES = ["detector", "x", "y"]


def read_tdf(source: Any) -> tuple[Table, np.ndarray | None]:
    """Return a table for Detectors, and the operation by trap and occasion if there is any."""
    table = raw_table(source, "tdf", known_keys(_ROLES))
    frame = table.frame
    headers = [cell_text(header) for header in frame.columns]
    xs, ys = (known_keys([axis]) for axis in "xy")
    keys = [header_key(header) for header in headers]
    while _starts_with_row_numbers(frame, headers, keys):
        frame, headers, keys = frame.iloc[:, 1:], headers[1:], keys[1:]
    if len(keys) > 2 and re.fullmatch(r"x\d", keys[1]) and keys[2] == "y":
        keys[1] = "x"  # R calls it X.1 if the row names are X
    misplaced = len(keys) < 3 or (keys[1] not in xs and bool({*keys[:3]} & xs)) or keys[1] in ys
    no_header = table.separator and len(keys) > 2 and is_number(headers[1])
    if misplaced or no_header or (keys[1] not in xs and keys[3:4] and keys[3] in ys):
        raise DataError(
            f"{table.name}: it needs a header row, and the columns name, X and Y first and in "
            f"that order. Its first row is {some(headers)}."
        )
    marks = (i for i in range(3, len(headers)) if _is_separator(frame.iloc[:, i], keys[i]))
    end = next(marks, len(headers))
    traps = frame.iloc[:, [0, 1, 2, *range(end + 1, len(headers))]]
    result = replace(table, frame=traps.set_axis([*_ROLES, *headers[end + 1 :]], axis=1))
    result.problems = []
    days = [header or f"column_{i + 4}" for i, header in enumerate(headers[3:end])]
    if len(set(days)) < len(days):
        days = [f"{day} {k + 1}" if days.count(day) > 1 else day for k, day in enumerate(days)]
    raw = replace(table, frame=frame.iloc[:, 3:end].set_axis(days, axis=1))
    chosen = [days.index(day) + 3 for day in operation_columns(raw, "operation")]
    if not chosen:
        return result, None
    days = [f"operation {k + 1} ({headers[i]})" for k, i in enumerate(chosen)]
    raw = replace(table, frame=frame.iloc[:, [1, 2, *chosen]].set_axis(["x", "y", *days], axis=1))
    return result, usage_matrix(raw, days, result, "Covariates follow a column of '/'.")


def _starts_with_row_numbers(frame: pd.DataFrame, headers: list[str], keys: list[str]) -> bool:
    """Tell whether the name, X and Y come after the first column, which only labels the rows."""
    if len(keys) < 4 or keys[2] in known_keys(["y"]) or keys[1] in known_keys(["x"]):
        return False
    first = frame.iloc[:, :1].set_axis([headers[0] or "column_1"], axis=1)
    is_index = bool(row_names(first)) or keys[0] in ("", "unnamed0")
    if "y" in keys[3:] or keys[2] in known_keys(["x"]):
        return is_index
    names, y = (as_text(frame.iloc[:, i]) for i in (1, 3))
    is_y = all(map(is_number, y)) and len(set(names)) == len(names) and not {*y} <= {"0", "1"}
    is_text = not any(map(is_number, names))
    return is_index and (is_text or (is_y and counts_rows(first.iloc[:, 0])))


def _is_separator(column: pd.Series, key: str) -> bool:
    """Tell the column of one symbol, oSCR's tdf.sep, that covariates follow."""
    if len(texts := set(as_text(column))) != 1 or is_number(text := texts.pop()):
        return False
    return key in ("sep", "tdfsep", "separator") or not (
        text.lower() in MISSING or any(map(str.isalnum, text))
    )


def operation_columns(table: Table, what: str) -> list[str]:
    """Return the headers of a trap file's occasions, without totals, remarks and row numbers.

    Other columns of words stay, to be refused as covariates that lack their separator.
    """
    frame = table.frame
    headers = [header for header in frame if not REMARKS.search(header)]
    words = [
        header
        for header in headers
        if not any(is_number(t.replace(" ", "")) or not t for t in set(as_text(frame[header])))
    ]
    return occasion_columns(table, [h for h in headers if h not in words], what) + words


@keeps_warnings
def read_oscr(
    edf: Any,
    tdf: Any,
    kind: str = "proximity",
    *,
    columns: Mapping[str, str] | None = None,
    occasions: Any = None,
    unit: str = "m",
    unknown: Sequence[str] | str = (),
    sessions: Any = None,
    crs: Any = None,
    when_off: str = "error",
) -> Survey:
    """Read oSCR's encounter and trap deployment tables.

    Parameters
    ----------
    edf : DataFrame or path
        One row for each detection.
    tdf : DataFrame or path, or a list or dict of them
        One for all sessions, a list in sorted session order, or a dict by session name. Its
        columns are, by position: name, X, Y, optionally operation on each occasion, and
        optionally a column of "/", or of any one symbol, followed by covariates. Row numbers,
        totals and remarks are left out.
    kind : {"proximity", "count", "multi"}
    columns : dict, optional
        Which columns of `edf` are `session`, `individual`, `occasion`, `detector` and `sex`,
        where their headers do not say.
    occasions, unit, unknown, sessions, when_off
        As for `Survey`.
    crs
        As for `Detectors`.

    Examples
    --------
    >>> import pandas as pd
    >>> tdf = pd.DataFrame({"name": ["a", "b"], "X": [0, 90], "Y": 0, "d1": 1, "d2": [1, 0]})
    >>> edf = pd.DataFrame({"bear": [1, 1], "week": [1, 2], "trap": ["b", "a"]})
    >>> survey = read_oscr(edf, tdf, columns={"individual": "bear", "occasion": "week"})
    >>> survey.sessions[0].effort.tolist()
    [[1.0, 1.0], [1.0, 0.0]]
    """

    def read(source: Any) -> Detectors:
        table, operation = read_tdf(source)
        return Detectors(table, kind, effort=operation, crs=crs)

    detectors: Any
    if isinstance(tdf, list | tuple):
        detectors = [read(source) for source in tdf]
    elif isinstance(tdf, Mapping) and not any(np.ndim(value) == 1 for value in tdf.values()):
        detectors = {name: read(source) for name, source in tdf.items()}
    else:
        detectors = read(tdf)
    options: dict[str, Any] = {"columns": columns, "unknown": unknown, "when_off": when_off}
    return Survey(detectors, edf, occasions, unit, sessions=sessions, **options)
