"""Find the separator and the header of a file, and cut what lies below into cells."""

import csv
import io
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from .cells import counts_rows, is_number
from .files import Sheets, check_cells, read_file
from .headers import header_key

SEPARATORS = ("\t", ";", ",", "|", " ")
_HEAD = 100  # lines in which the header is looked for


def split_line(line: str, separator: str) -> list[str]:
    """Cut one line into trimmed cells. A space stands for any run of white space."""
    if separator == " ":
        if '"' not in line:
            return line.split()
        line = line.replace("\t", " ").strip()
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def read_grid(source: Any, name: str, keys: set[str]) -> tuple[pd.DataFrame, str]:
    """Return a file's cells as text, indexed by line number, and its separator.

    The header is the row that holds most of `keys`.
    """
    content = read_file(source, name)
    if not isinstance(content, str):
        return _sheet_grid(content, name, keys), ""
    lines = content.split("\n")
    layouts = []
    for separator in SEPARATORS:
        head = [split_line(line.lstrip("#"), separator) for line in lines[:_HEAD]]
        score, start = _find_header(head, keys)
        layouts.append((score, separator, start, head[start]))
    _, separator, start, header = max(layouts, key=lambda layout: layout[0])
    if not any(header):
        raise DataError(f"{name}: the file is empty. It needs at least a header row.")
    body = lines[start + 1 :]
    if len(header) == 1:
        separator = ","
    if _has_row_names(lines[start], header, body, separator, name):
        header.insert(0, "")
    if separator == " ":
        cells = _spaced_cells(body, header, start + 2, name)
    else:
        cells = _delimited_cells(body, separator, len(header), name)
    cells.index = np.arange(len(cells)) + start + 2
    return _under_header(cells, header, name), separator


def _has_row_names(
    line: str, header: list[str], body: list[str], separator: str, name: str
) -> bool:
    """R's write.table starts each row with its name, and gives these no header."""
    names, quoted = [], line.startswith('"')
    for text in filter(str.strip, body):
        row = split_line(text, separator)
        if len(row) != len(header) + 1:
            return False
        names.append((row[0], row[-1]))
        quoted &= text.startswith('"')
    first, last = zip(*names, strict=True) if names else ((), ())
    if not any(last) or len(set(first)) < len(first):
        return False
    if not quoted and len(first) > 1 and counts_rows(first):
        warn(
            f"{name}: the header is one name short, so the first column is taken for row "
            "numbers. If it is not, name every column."
        )
        return True
    return quoted


def _find_header(rows: list[list[str]], keys: set[str]) -> tuple[tuple[int, int, int], int]:
    """Return how much the best row looks like a header, and its index."""
    widths = Counter(len(row) for row in rows if any(row))
    best, start = (-1, 0, 0), 0
    for i, row in enumerate(rows):
        filled = [cell for cell in row if cell]
        if not filled:
            continue
        hits = len(keys & set(map(header_key, filled)))
        alike = widths[len(row)]
        below = rows[i + 1] if i + 1 < len(rows) else []
        if len(below) == len(row) + 1 and not any(map(is_number, row)) and is_number(below[-1]):
            alike += widths[len(below)]  # a header that leaves out the row names
        score = (hits, int(len(filled) > 1), alike if len(row) > 1 else 0)
        if score > best:
            best, start = score, i
        if len(filled) > 1 and all(map(is_number, filled)):
            break  # data: the header is not below this
    return best, start


def _sheet_grid(sheets: Sheets, name: str, keys: set[str]) -> pd.DataFrame:
    if not sheets:
        raise DataError(f"{name}: the workbook is empty. It needs at least a header row.")
    found = {title: _find_header(rows[:_HEAD], keys) for title, rows in sheets.items()}
    most = max(score[0] for score, _ in found.values())
    titles = [title for title, (score, _) in found.items() if score[0] == most]
    if len(titles) > 1:
        raise DataError(
            f"{name}: any of the sheets {some(titles)} could hold this table. "
            "Pass the right one as pandas.read_excel(path, sheet_name=..., dtype=str)."
        )
    rows, start = sheets[titles[0]], found[titles[0]][1]
    cells = pd.DataFrame(rows, index=np.arange(len(rows)) + 1, dtype=object)
    return _under_header(cells.iloc[start + 1 :], rows[start], name)


def _delimited_cells(body: list[str], separator: str, width: int, name: str) -> pd.DataFrame:
    width = max([width, *(line.count(separator) + 1 for line in body)])
    check_cells(len(body), width, name)
    try:
        # The added first row fixes the width, and lets a file without rows be read.
        cells = pd.read_csv(
            io.StringIO("\n".join([separator * (width - 1) or "-", *body])),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise DataError(
            f"{name}: the file cannot be cut into columns ({str(error).strip()}). "
            "Look for a quotation mark that is not closed."
        ) from None
    return cells.iloc[1:]


def _spaced_cells(body: list[str], header: list[str], first: int, name: str) -> pd.DataFrame:
    rows = [[] if re.match(r"\s*#(\s|$)", line) else split_line(line, " ") for line in body]
    check_cells(len(rows), len(header), name)
    if ragged := [first + i for i, row in enumerate(rows) if row and len(row) != len(header)]:
        raise DataError(
            f"{name}: line {some(ragged)} does not have the header's {len(header)} values "
            f"({some(header)}). Between spaces, write NA for a missing value and quote any "
            "name that holds a space."
        )
    blank = [""] * len(header)
    return pd.DataFrame([row or blank for row in rows], columns=range(len(header)), dtype=object)


def _under_header(cells: pd.DataFrame, header: list[str], name: str) -> pd.DataFrame:
    """Drop empty rows, comments and empty unnamed columns, and name the rest."""
    values = cells.to_numpy(dtype=object)
    filled = values != ""
    keep = filled.any(axis=1)
    for i in np.flatnonzero(keep & ~filled.all(axis=1)):
        first, *rest = (cell.strip() for cell in values[i])
        keep[i] = any(rest) or not (first == "" or first.startswith("# "))
    filled &= keep[:, None]
    last = max(i for i, title in enumerate(header) if title)
    if (beyond := filled[:, last + 1 :].any(axis=1)).any():
        raise DataError(
            f"{name}: line {some(cells.index[beyond])} has more values than the header "
            f"({some(header[: last + 1], 20)}). Name every column, and quote any value that "
            "holds the separator."
        )
    used = [i for i in range(last + 1) if header[i] or filled[:, i].any()]
    return cells.iloc[keep, used].set_axis([header[i] for i in used], axis=1)
