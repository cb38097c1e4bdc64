"""Tell the occasions of a wide table from its other columns, and put them in order."""

import re
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd

from ...errors import some, warn
from .cells import Table, as_text, counts_rows, is_number
from .headers import DEGREES, REMARKS, header_key, known_keys

# What R, pandas, spreadsheets and GIS call row names. R's X1 and X2 are occasions.
_INDEX = re.compile(
    r"column_\d|x(\.\d)?|\.\.\.\d|unnamed: 0(\.\d)?|level_0|field_?1|index|fid|oid_?|objectid(_1)?"
    r"|ogc_fid|row[ ._]?(names?|num|number|no|id)?|rn|s\.?n|n[or]\.?|#",
    re.IGNORECASE,
)
_IDS = known_keys(["detector", "window"])
_PLACES = _IDS | DEGREES | known_keys(["session", "x", "y", "xmin", "xmax", "ymin", "ymax"])
_UTM = re.compile(r"[xyen]?utm|easting|northing|point[xy]|coords[xy]")
_TOTAL = re.compile(r"(grand|row)?(total.*|sums?|summe|somme|mean|average)|.*total|all|gesamt")
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]*")
_PERIOD = re.compile(
    rf"({'|'.join(_MONTHS)}|mon|tue|wed|thu|fri|sat|sun|spring|summer|autumn|fall|winter|first"
    r"|second|third|last|early|late|wet|dry|morning|evening).*|[a-z]|[ivx]+|am|pm|day|night"
)


def row_names(frame: pd.DataFrame) -> list[str]:
    """Return the columns that hold row names or numbers, by their headers and values."""
    named = [header for header in frame if _INDEX.fullmatch(header)]
    # Headers such as ...1, ...2, ...3 are also what a reader makes up for a bare matrix.
    stems = Counter(re.sub(r"\d$", "#", header) for header in named)
    numbers = [str(row + 1) for row in range(len(frame))]
    return [
        header
        for header in named
        if frame[header].is_unique
        and (
            stems[re.sub(r"\d$", "#", header)] == 1
            or not _has_numbers(frame[header])
            or (len(frame) > 2 and list(as_text(frame[header])) == numbers)
        )
    ]


def _has_numbers(column: pd.Series) -> bool:
    return column.dtype == bool or any(map(is_number, set(as_text(column))))


def id_header(frame: pd.DataFrame, ids: pd.Index) -> str | None:
    """Find the column of IDs in a table where no header says so."""
    labels = [*row_names(frame), *(h for h in frame if header_key(h) in _IDS)]
    for header in [*labels, *frame.columns[:1]] if frame.shape[1] > 1 else []:
        cells = set(as_text(frame[header]))
        is_label, meets, is_all = header in labels, not cells.isdisjoint(ids), cells == set(ids)
        if not _has_numbers(frame[header]):
            found = is_label or meets
        elif counts_rows(frame[header]):
            found = is_label and is_all
        else:
            found = meets if is_label else is_all and len(ids) > 2
        if found:
            return header
    return None


def occasion_columns(table: Table, headers: list[str], name: str) -> list[str]:
    """Return those of `headers` that hold `name` (effort or trials), in order of occasion."""
    index = row_names(table.frame)
    headers = [h for h in headers if h not in index and header_key(h) not in _PLACES]
    headers = [h for h in headers if not (REMARKS.search(h) or _UTM.match(header_key(h)))]
    timely = [h for h in headers if re.search(r"\d", h) or _PERIOD.fullmatch(header_key(h))]
    headers = [h for h in headers if h in timely or _has_numbers(table.frame[h])] or headers
    # A total that stands alone is the effort of the whole survey.
    headers = [h for h in headers if not _TOTAL.fullmatch(header_key(h))] or headers
    numbered = [header for header in headers if re.search(r"\d", header)]
    if len(numbered) > 1:
        if others := sorted(set(headers) - set(numbered)):
            warn(
                f"{table.name}: the occasions are {some(numbered)}. Left out: {some(others)}. "
                "If that is an occasion, number it as the others are."
            )
        headers = numbered
        if len({re.sub(r"\d+(st|nd|rd|th)?|[\W_]", "", _dated(h)) for h in headers}) == 1:
            return _in_order(headers, table.name)
    if len(headers) > 1 and not all(_PERIOD.fullmatch(header_key(h)) for h in headers):
        warn(
            f"{table.name}: each of the columns {some(headers)} is read as an occasion. "
            f"Remove any that is not {name}, or name them 1, 2, 3, ..."
        )
    return headers


def _dated(header: str) -> str:
    return _MONTH.sub(lambda month: f" {_MONTHS.index(month[1]) + 1} ", header.lower())


def _in_order(headers: list[str], name: str) -> list[str]:
    numbers = [tuple(map(int, re.findall(r"\d{1,18}", _dated(header)))) for header in headers]
    ordered = [header for _, header in sorted(zip(numbers, headers, strict=True))]
    single = [number[0] for number in numbers if len(number) == 1]
    from_one = sorted(single) in ([*range(len(headers))], [*range(1, len(headers) + 1)])
    if from_one and all(map(str.isdigit, headers)):
        return ordered  # a pivot on text puts 10 before 2
    # Dates may have the year first, or last after either the day or the month.
    readings = (numbers, [n[::-1] for n in numbers], [n[-1:] + n[:-1] for n in numbers])
    if not any(all(a < b for a, b in pairwise(reading)) for reading in readings):
        # Weeks and months start again from 1 at the turn of a year.
        wraps = (
            len(single) > 6 and (np.diff(single) != 1).sum() == 1 and single[-1] == single[0] - 1
        )
        headers = ordered if from_one and not wraps else headers
        warn(
            f"{name}: the columns are not in the order of their numbers, and are read as "
            f"{some(headers)}. To state the order, name them 1, 2, 3, ..."
        )
    elif single[:1] == [1] and len(headers) < single[-1] < 1.5 * len(headers):
        warn(
            f"{name}: the numbers of the columns {some(headers)} have gaps, but occasions are "
            "counted by position. Add a column of 0 for an occasion without sampling."
        )
    return headers
