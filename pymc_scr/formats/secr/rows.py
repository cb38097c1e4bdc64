"""Cut secr's files into rows of cells, with the comments, quotes and row names that R allows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from ...io.r.stream import is_r_file, load_r
from ...io.r.values import only_table
from ...io.tables.cells import MISSING, SPREADSHEET_ERRORS, Table, cell_text, is_number
from ...io.tables.delimited import find_separator, find_sheet, split_line
from ...io.tables.files import Lines, Sheets, check_cells, content, file_label, text_or_sheets
from ...io.tables.headers import header_key, known_keys

# Text that a spreadsheet would run. In a .csv it is quoted, behind an apostrophe.
FORMULA = r"'*[=+\-@\uff1d\uff0b\uff0d\uff20]"

_HASH = f"(?!{'|'.join(map(re.escape, SPREADSHEET_ERRORS))})#"  # one that starts a comment
_COMMENT_LINE = re.compile(rf'\s*({_HASH}|"#\s)')
_SEMICOLON = re.compile(r'"[^"]*"|((?<!\S);.*)')  # DENSITY's other mark for a comment
_QUOTED_OR_COMMENT = re.compile(
    r'"(?:\\"(?=[^"]*"(?:\s|$))|""|[^"])*"'
    r"""|(?<![^\s,;])'(?P<single>[^'",;\t]+)'(?![^\s,;])"""
    rf"|(?P<comment>(?<=[\s,;]){_HASH}.*|(?<=\d)#\s+[^\W\d].*)"
)
# The headers that R, pandas and GIS give to row names. A "#" is read as a comment's mark.
_INDEX = re.compile(r"|x\d?|[12]|unnamed0\d?|index|level0|row(names?|id|no)?|rn|no|fid|objectid")
_SPACECAP = ({"locid", "animalid", "so"}, {"xcoord", "ycoord", "habitat"})


@dataclass(frozen=True)
class Form:
    """What a kind of file looks like."""

    name: str
    roles: tuple[str, ...]  # the leading columns
    fits: Callable[[list[str]], bool]  # whether a row looks like data
    follows_numbers: Callable[
        [Lines], bool
    ]  # whether rows look more like it from their second cell
    sheet_word: str  # part of the usual name of its sheet in a workbook
    sheet_position: int

    def is_data(self, row: list[str]) -> bool:
        """Tell a row of data, which may follow one or two row numbers."""
        is_numbered = bool(row) and row[0].isdecimal()
        return self.fits(row) or (is_numbered and (self.fits(row[1:]) or self.fits(row[2:])))


@dataclass
class Rows:
    """A file's data rows, cut into cells, with trailing empty cells left off."""

    name: str
    cells: Lines
    numbers: list[int]
    separator: str  # "" for a workbook
    header: list[str]  # commented or not; empty if there is none

    def table(self, headers: Sequence[str], cells: Lines | None = None) -> Table:
        """Return the leading cells as a table under `headers`."""
        width = len(headers)
        check_cells(len(self.cells), width, self.name)
        padded = [[*row[:width], *[""] * (width - len(row))] for row in cells or self.cells]
        frame = pd.DataFrame(padded, columns=list(headers), dtype=object)
        return Table(frame, self.name, np.array(self.numbers), self.separator)


def read_rows(source: Any, form: Form, sheet: str | None = None, n_named: int = 0) -> Rows:
    """Read a file, leaving out comments, titles, row numbers and the header.

    `n_named` is the number of covariates that the caller expects.
    """
    name = file_label(source, form.name)
    data, width = content(source, name), len(form.roles)
    lines, separator, first_number = [], "", 1
    if is_r_file(data):
        grid, first_number = _r_grid(data, name), 0
    elif isinstance(text := text_or_sheets(data, name), str):
        lines = text.split("\n")
        grid, separator = _cut_lines(lines, form, width + n_named)
    else:
        grid = _choose_sheet(text, form, sheet, name)
        lines = ["\t".join(row).lstrip("\t") for row in grid]
        grid = [[] if _COMMENT_LINE.match("".join(row)) else row for row in grid]
    kept = [i for i, row in enumerate(grid) if any(row)]
    cells, numbers = [grid[i] for i in kept], [i + first_number for i in kept]
    margin = min((next(i for i, cell in enumerate(row) if cell) for row in cells), default=0)
    for row in cells:
        while not row[-1]:
            row.pop()
        del row[:margin]
    if any(keys == set(map(header_key, row)) for row in cells[:5] for keys in _SPACECAP):
        raise DataError(f"{name}: this is one of SPACECAP's files. Use scr.read_spacecap.")
    if separator != " " and len(cells) > 1 and _numbers_columns(cells[0], width):
        if cells[0][0]:
            warn(f"{name}: the first row ({some(cells[0])}) is taken for a header, and left out.")
        cells[0] = [cell and f"V{cell}" for cell in cells[0]]
    first = next((i for i, row in enumerate(cells) if form.is_data(row)), len(cells))
    above = lines[: kept[first]] if first < len(cells) else []
    commented = _commented_header(above, separator, form)
    title = cells[first - 1] if first else commented
    quoted = first > 0 and all(t.startswith('"') for t in lines[len(above) - 1 : len(above) + 1])
    _drop_row_numbers(cells[first:], title, quoted and bool(above), form, name)
    numbers = [number for number, row in zip(numbers, cells, strict=True) if row]
    cells = [row for row in cells if row]
    start, header = _data_start(cells, numbers, form, name)
    is_spacecap = width > 3 and {*map(len, cells)} == {3} and first == len(cells)
    if start == len(cells) or is_spacecap:
        hint = " For SPACECAP's three columns, use scr.read_spacecap." * is_spacecap
        raise DataError(f"{name}: there are no rows of {some(form.roles)}. Check the file.{hint}")
    if not header and commented and _in_place(commented, form):
        header = commented
    elif not header and len(commented) == len(cells[start]):
        warn(
            f"{name}: the columns are read by position as {some(form.roles)}, but a comment calls "
            f"them {some(commented)}. If the comment is right, reorder the columns."
        )
    elif not header and start and separator != " " and len(title) == max(map(len, cells)):
        header = title
    return Rows(name, cells[start:], numbers[start:], separator, header)


def _r_grid(data: bytes | str, name: str) -> Lines:
    """Return the header and cells of a data frame that R saved."""
    saved = load_r(data, name)
    for value in saved.values() if isinstance(saved, dict) else [saved]:
        if secr := {"capthist", "traps", "mask", "scrFrame"} & set(value.classes):
            raise DataError(f"{name}: the file holds a {some(secr)} object. Use scr.read_r.")
    frame = only_table(saved, name)
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.reset_index(names="")
    header = [h if isinstance(h, str) else f"V{h + 1}" for h in frame.columns]
    return [header, *([*map(cell_text, row)] for row in frame.itertuples(index=False))]


def _numbers_columns(row: list[str], width: int) -> bool:
    """Tell the header 0, 1, 2, ... that pandas writes for columns without names."""
    labels = row if row[0] else row[1:]
    return len(labels) >= width and labels == [*map(str, range(len(labels)))]


def _commented_header(lines: list[str], separator: str, form: Form) -> list[str]:
    """Return the cells of the last comment that names two of the leading columns."""
    for line in filter(_COMMENT_LINE.match, reversed(lines)):
        for mark in (separator or "\t", " ", ","):
            row = [cell.strip(",") for cell in split_line(re.sub("#+", "", line, count=1), mark)]
            if len(_named_roles(row, form)) > 1:
                return row[: max(i for i, cell in enumerate(row) if cell) + 1]
    return []


def _in_place(header: list[str], form: Form) -> bool:
    named = _named_roles(header, form)
    return bool(named) and all(form.roles.index(role) == at for role, at in named.items())


def _drop_row_numbers(body: Lines, header: list[str], quoted: bool, form: Form, name: str) -> None:
    """Remove, in place, the row numbers that R or pandas put before the leading columns."""
    labels = 0
    while labels < len(header) and _INDEX.fullmatch(header_key(header[labels])):
        labels += 1
    if labels and _in_place(header, form) and "session" not in form.roles:
        return  # the row names are the traps' IDs
    shift = next((k for k in range(1, labels + 1) if _in_place(header[k:], form)), 0)
    if shift:
        del header[:shift]
    elif body:
        blank = bool(labels) and header_key(header[0]) in ("", "unnamed0")
        short = len(header) + 1 == max(map(len, body))
        firsts, sample = [row[0] for row in body], body[:200]
        numbered = len(set(firsts)) == len(body) and all(map(str.isdecimal, firsts))
        if not (numbered and all(form.fits(row[1:]) for row in sample)):
            if blank and numbered and len(body) > 1 and "session" in form.roles:
                raise DataError(
                    f"{name}: the first column holds row numbers, and the rest are not "
                    f"{some(form.roles)}. Put a column of sessions in its place."
                )
            return
        named = _in_place(header, form)
        stated = (blank or (short and quoted)) and (named or "session" in form.roles)
        if stated or not any(map(form.fits, sample)):
            shift = 1
        elif (short or not named) and form.follows_numbers(body):
            shift = 1
            warn(
                f"{name}: the first column is taken for row numbers, and left out. Save the file "
                "without them (row.names = FALSE in R), or give every column its usual header."
            )
        del header[: shift * blank]
    for row in body:
        del row[:shift]


def _named_roles(row: list[str], form: Form) -> dict[str, int]:
    """Return the position of each leading column that a row names."""
    keys = [header_key(cell) for cell in row]
    # "ID" can mean too many things to show that a column is out of place.
    names = {role: known_keys([role]) - {"id", "name"} for role in form.roles}
    found = {role: [i for i, key in enumerate(keys) if key in names[role]] for role in names}
    return {role: positions[0] for role, positions in found.items() if positions}


def _choose_sheet(sheets: Sheets, form: Form, sheet: str | None, name: str) -> Lines:
    if sheet is not None:
        if sheet not in sheets:
            raise DataError(f"{name}: there is no sheet {sheet!r} with rows, only {some(sheets)}.")
        return sheets[sheet]

    def score(title: str) -> int:
        for row in sheets[title][:20]:
            if sum(form.roles.index(role) == i for role, i in _named_roles(row, form).items()) > 1:
                return 3
        is_placed = list(sheets).index(title) == form.sheet_position
        return 2 if form.sheet_word in title.lower() else is_placed

    return find_sheet(sheets, score, name, "Choose with sheets=(captures, traps).")


def _data_start(cells: Lines, numbers: list[int], form: Form, name: str) -> tuple[int, list[str]]:
    """Return the first data row's index and the header. A mistyped row is data, not a title."""
    first = next((i for i, row in enumerate(cells) if form.fits(row)), len(cells))
    start, header, width = 0, [], len(form.roles)
    for i, row in enumerate(cells[:first]):
        named = _named_roles(row, form)
        if len(named) > 1 and len(row) >= width:
            if not _in_place(row, form):
                raise DataError(
                    f"{name}: the columns must start with {some(form.roles)}, in that order, but "
                    f"the header is {some(row)}. Reorder them, or read the file as a plain table "
                    "with scr.Detectors or scr.Survey."
                )
            start, header = i + 1, row
    for row, number in zip(cells[start:first], numbers[start:], strict=False):
        valued = [bool(re.search(r"\d", c)) or c.lower() in MISSING for c in row[:width]]
        if all(re.fullmatch(r"[VX]\d+", cell) for cell in row):  # R's names for unnamed columns
            valued = []
        if any(valued) and not (len(row) == 1 and " " in row[0]):
            wordy = sum(map(str.isalpha, row)) > max(1, sum(map(is_number, row)))
            if header or not wordy or first == len(cells) or len(row) == len(cells[first]):
                break
            warn(f"{name}: line {number} ({' '.join(row)}) is taken for a title, and left out.")
        start += 1
    return start, header


def _cut_lines(lines: list[str], form: Form, least: int) -> tuple[Lines, str]:
    """Return each line's cells, none for a comment, and the separator. Rows have `least` cells."""

    def score(rows: Lines) -> tuple[int, int]:
        fitting = sum(map(form.is_data, rows))
        return fitting, 0 if fitting else sum(map(len, rows))

    lines = [_plain(line) for line in lines]
    head = [line for line in lines if line.strip()][:200]
    separator = find_separator(head, score)
    if separator in (" ", "\t"):
        lines = [_SEMICOLON.sub(lambda match: "" if match[1] else match[0], t) for t in lines]
    elif separator == ",":
        lines = [re.sub(r"^\s*;.*", "", re.sub(f"\"'(?={FORMULA})", '"', t)) for t in lines]
    grid = [split_line(line, separator) for line in lines]
    if separator == "\t" and find_separator(head, score, " \t") == " ":
        spaced = [split_line(line, " ") for line in lines]
        if _tabs_only_align(grid, spaced, form, least):
            return spaced, " "
    return grid, separator


def _plain(line: str) -> str:
    """Remove a comment, and write R's quotes as a CSV does."""
    if "#" not in line and "'" not in line and "\\" not in line:
        return line

    def plain(match: re.Match[str]) -> str:
        if match["single"]:
            return f'"{match["single"]}"'
        return "" if match["comment"] else match[0][:-1].replace('\\"', '""') + '"'

    return "" if _COMMENT_LINE.match(line) else _QUOTED_OR_COMMENT.sub(plain, line)


def _tabs_only_align(tabbed: Lines, spaced: Lines, form: Form, least: int) -> bool:
    """Tell secr's runs of blanks and tabs from a spreadsheet's empty cells and spaced names."""
    first = next((i for i, row in enumerate(spaced) if form.is_data(row)), len(spaced))
    pairs = [(a, b) for a, b in zip(tabbed[first:], spaced[first:], strict=True) if b]
    widths = {len(b) for _, b in pairs}
    if len(widths - {len(form.roles)}) > 1 or (width := max(widths, default=0)) < least:
        return False
    filled = {len("\t".join(a).strip("\t").split("\t")) for a, _ in pairs}
    if any(sum(map(bool, title)) == max(filled) > width for title in tabbed[:first]):
        return False  # the header names a column that is empty
    if any(" " in a[0] for a, _ in pairs):
        return False
    return max(filled) > width or max(filled) < least or len(filled - {len(form.roles)}) > 1
