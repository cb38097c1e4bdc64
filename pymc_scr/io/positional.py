"""Read files whose columns are known by position, with or without a header."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, some, warn
from .cells import MISSING, SPREADSHEET_ERRORS, is_number
from .files import Sheets, file_label, read_file
from .grid import SEPARATORS, split_line
from .headers import header_key, known_keys
from .tables import Table

_HASH = f"(?!{'|'.join(map(re.escape, SPREADSHEET_ERRORS))})#"  # one that starts a comment
_COMMENT_LINE = re.compile(rf'\s*({_HASH}|"#\s)')
_COMMENT = re.compile(rf'"[^"]*"|(?<=[\s,;])({_HASH}.*)')


@dataclass(frozen=True)
class Form:
    """What a kind of file looks like."""

    name: str
    roles: tuple[str, ...]  # the leading columns
    fits: Callable[[list[str]], bool]  # whether a row looks like data
    sheet_word: str  # part of the usual name of its sheet in a workbook
    sheet_position: int


@dataclass
class Rows:
    """A file's data rows, cut into cells, with trailing empty cells left off."""

    name: str
    cells: list[list[str]]
    numbers: list[int]
    separator: str  # "" for a workbook
    header: list[str]

    def table(self, headers: Sequence[str], cells: list[list[str]] | None = None) -> Table:
        """Return the leading cells as a table under `headers`."""
        width = len(headers)
        padded = [[*row[:width], *[""] * (width - len(row))] for row in cells or self.cells]
        frame = pd.DataFrame(padded, columns=list(headers), dtype=object)
        word = "line" if self.separator else "row"
        return Table(frame, self.name, np.array(self.numbers), word, separator=self.separator)


def read_rows(source: Any, form: Form, sheet: str | None = None) -> Rows:
    """Read a text file or a workbook, leaving out comments, titles and the header."""
    name = file_label(source, form.name)
    content = read_file(source, name)
    if isinstance(content, str):
        lines = [_uncommented(line) for line in content.split("\n")]
        head = [line for line in lines if line.strip()][:200]
        separator = max(SEPARATORS, key=lambda s: sum(form.fits(split_line(t, s)) for t in head))
        if not any(form.fits(split_line(line, separator)) for line in head):
            separator = max(SEPARATORS, key=lambda s: sum(line.count(s) for line in head))
        grid = [split_line(line, separator) for line in lines]
    else:
        separator, grid = "", _choose_sheet(content, form, sheet, name)
        grid = [[] if _COMMENT_LINE.match("".join(row)) else row for row in grid]
    numbers = [i + 1 for i, row in enumerate(grid) if any(row)]
    cells = [grid[number - 1] for number in numbers]
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in cells), default=0)
    for row in cells:
        while not row[-1]:
            row.pop()
        del row[:margin]
    start, header = _data_start(cells, numbers, form, name)
    if start == len(cells):
        raise DataError(f"{name}: there are no rows of {some(form.roles)}. Check the file.")
    return Rows(name, cells[start:], numbers[start:], separator, header)


def _uncommented(line: str) -> str:
    if "#" not in line:
        return line
    if _COMMENT_LINE.match(line):
        return ""
    return _COMMENT.sub(lambda match: "" if match[1] else match[0], line)


def _named_roles(row: list[str], form: Form) -> dict[str, int]:
    """Return the position of each leading column that a row names."""
    keys = [header_key(cell) for cell in row]
    # "ID" can mean too many things to show that a column is out of place.
    names = {role: known_keys([role], None) - {"id", "name"} for role in form.roles}
    found = {role: [i for i, key in enumerate(keys) if key in names[role]] for role in names}
    return {role: positions[0] for role, positions in found.items() if positions}


def _choose_sheet(sheets: Sheets, form: Form, sheet: str | None, name: str) -> list[list[str]]:
    if sheet is not None:
        if sheet not in sheets:
            raise DataError(f"{name}: there is no sheet {sheet!r} with rows, only {some(sheets)}.")
        return sheets[sheet]
    if len(sheets) < 2:
        return next(iter(sheets.values()), [])
    by_header = [
        title
        for title, rows in sheets.items()
        if any(
            sum(form.roles[i : i + 1] == (role,) for role, i in _named_roles(row, form).items()) > 1
            for row in rows[:20]
        )
    ]
    by_title = [title for title in sheets if form.sheet_word in title.lower()]
    titles = by_header or by_title or [list(sheets)[form.sheet_position]]
    if len(titles) > 1:
        raise DataError(
            f"{name}: any of the sheets {some(titles)} could hold the {form.name}. "
            "Choose with sheets=(captures, traps)."
        )
    return sheets[titles[0]]


def _data_start(
    cells: list[list[str]], numbers: list[int], form: Form, name: str
) -> tuple[int, list[str]]:
    """Return the first data row's index and the header. A mistyped row is data, not a title."""
    first = next((i for i, row in enumerate(cells) if form.fits(row)), len(cells))
    start, header, width = 0, [], len(form.roles)
    for i, row in enumerate(cells[:first]):
        named = _named_roles(row, form)
        if len(named) > 1 and len(row) >= width:
            if any(form.roles.index(role) != at for role, at in named.items()):
                raise DataError(
                    f"{name}: the columns must start with {some(form.roles)}, in that order, but "
                    f"the header is {some(row)}. Reorder them, or read the file as a plain table "
                    "with scr.Detectors or scr.Survey."
                )
            start, header = i + 1, row
    for row, number in zip(cells[start:first], numbers[start:], strict=False):
        valued = [bool(re.search(r"\d", c)) or c.lower() in MISSING for c in row[:width]]
        if any(valued) and not (len(row) == 1 and " " in row[0]):
            wordy = sum(map(str.isalpha, row)) > max(1, sum(map(is_number, row)))
            if header or not wordy or first == len(cells) or len(row) == len(cells[first]):
                break
            warn(f"{name}: line {number} ({' '.join(row)}) is taken for a title, and left out.")
        start += 1
    return start, header


def listed(names: Sequence[str] | str | None) -> list[str]:
    """Return an option that may be one name, several or none as a list."""
    return [names] if isinstance(names, str) else list(names or ())


def covariate_names(
    given: Sequence[str] | str | None, found: int, prefix: str, option: str, name: str
) -> list[str]:
    """Return the caller's names for `found` columns, followed by generated ones."""
    names = listed(given)
    if len(names) > found:
        raise DataError(
            f"{name}: {option}= names {len(names)} columns ({some(names)}), but the file has "
            f"{found} covariate columns. Correct one or the other."
        )
    return [*names, *(f"{prefix}{i + 1}" for i in range(len(names), found))]
