"""Find a file's separator, sheet and header, and cut what lies below into cells.

A format that knows its rows by their look, and not by a header, brings its own `score`.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from .cells import Table, counts_rows, is_number
from .files import Lines, Sheets, check_cells, text_or_sheets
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


def find_separator(
    lines: list[str], score: Callable[[Lines], Any], among: Iterable[str] = SEPARATORS
) -> str:
    """Return the first separator under which the lines score highest."""
    return max(among, key=lambda mark: score([split_line(line, mark) for line in lines]))


def find_sheet(sheets: Sheets, score: Callable[[str], int], name: str, remedy: str) -> Lines:
    """Return the rows of the one sheet whose title scores highest."""
    if not sheets:
        raise DataError(f"{name}: the workbook is empty. It needs at least a header row.")
    most = max(map(score, sheets))
    if len(titles := [title for title in sheets if score(title) == most]) > 1:
        raise DataError(f"{name}: any of the sheets {some(titles)} could hold this table. {remedy}")
    return sheets[titles[0]]


def cut_table(data: bytes | str, name: str, keys: set[str], is_mask: bool) -> Table:
    """Return a file's cells as text, under the row that holds most of `keys`."""
    if not isinstance(text := text_or_sheets(data, name), str):
        remedy = "Pass the right one as pandas.read_excel(path, sheet_name=..., dtype=str)."
        rows = find_sheet(text, lambda title: _find_header(text[title], keys)[0][0], name, remedy)
        start = _find_header(rows, keys)[1]
        return _under_header(pd.DataFrame(rows, dtype=object)[start + 1 :], rows, start, name, "")
    lines = text.split("\n")
    top = [line.lstrip("#") for line in lines[:_HEAD]]
    separator = find_separator(top, lambda rows: _find_header(rows, keys)[0])
    rows = [split_line(line, separator) for line in top]
    (hits, _, _), start = _find_header(rows, keys)
    header, body = rows[start], lines[start + 1 :]
    if not any(header):
        raise DataError(f"{name}: the file is empty. It needs at least a header row.")
    if len(header) == 1:
        separator = ","
    if (hits > 1 or not is_mask) and _has_row_names(lines[start], header, body, separator, name):
        header.insert(0, "")
    if is_mask:
        below = next(filter(_is_filled, body), "")
        is_named = hits > 1 and len(split_line(below, separator)) == len(header)
        if not is_named and (bare := _bare_mask(lines, name)):
            return bare
    if separator == " ":
        cells = _spaced_cells(body, header, start + 2, name)
    else:
        cells = _delimited_cells(body, separator, len(header), name)
    return _under_header(cells, rows, start, name, separator)


def _is_filled(line: str) -> bool:
    return bool(line.strip(" \t,;")) and not line.lstrip().startswith("#")


def _bare_mask(lines: list[str], name: str) -> Table | None:
    def starts_with_xy(rows: Lines) -> bool:
        return any(len(row) > 1 and all(map(is_number, row[:2])) for row in rows)

    first = list(islice(filter(_is_filled, lines), 1))
    separator = find_separator(first, starts_with_xy, ";\t ,")  # a comma may be a decimal mark
    if not starts_with_xy([split_line(line, separator) for line in first]):
        return None
    kept = {i: split_line(line, separator) for i, line in enumerate(lines, 1) if _is_filled(line)}
    check_cells(len(kept), max(map(len, kept.values())), name)
    cells = pd.DataFrame(kept.values(), dtype=object).fillna("").loc[:, lambda t: (t != "").any()]
    if cells.shape[1] > 2 and (np.diff(pd.to_numeric(cells[0], errors="coerce")) == 1).all():
        warn(f"{name}: the first column is taken as row numbers, and the next two as x and y.")
        cells = cells.iloc[:, 1:]
    cells.columns = pd.Index(["x", "y", *(f"cov{i}" for i in range(1, cells.shape[1] - 1))])
    return Table(cells, name, np.array(list(kept)), separator)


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


def _find_header(rows: Lines, keys: set[str]) -> tuple[tuple[int, int, int], int]:
    """Return how much the best row looks like a header, and its index."""
    rows = rows[:_HEAD]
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


def _under_header(cells: pd.DataFrame, rows: Lines, at: int, name: str, separator: str) -> Table:
    """Drop empty rows, comments and empty unnamed columns, and name the rest by `rows[at]`."""
    header, numbers = rows[at], np.arange(len(cells)) + at + 2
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
            f"{name}: line {some(numbers[beyond])} has more values than the header "
            f"({some(header[: last + 1], 20)}). Name every column, and quote any value that "
            "holds the separator."
        )
    used = [i for i in range(last + 1) if header[i] or filled[:, i].any()]
    frame = cells.iloc[keep, used].set_axis([header[i] for i in used], axis=1)
    return Table(frame, name, numbers[keep], separator)
