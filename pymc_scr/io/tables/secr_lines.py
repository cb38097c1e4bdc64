"""Cut the lines of secr's text files into cells, with the comments and quotes that R allows."""

import re
from collections.abc import Callable

from .cells import SPREADSHEET_ERRORS
from .delimited import SEPARATORS, split_line

type Grid = list[list[str]]

# Text that a spreadsheet would run. In a .csv it is quoted, behind an apostrophe.
FORMULA = r"'*[=+\-@\uff1d\uff0b\uff0d\uff20]"

_HASH = f"(?!{'|'.join(map(re.escape, SPREADSHEET_ERRORS))})#"  # one that starts a comment
COMMENT_LINE = re.compile(rf'\s*({_HASH}|"#\s)')
_SEMICOLON = re.compile(r'"[^"]*"|((?<!\S);.*)')  # DENSITY's other mark for a comment
_QUOTED_OR_COMMENT = re.compile(
    r'"(?:\\"(?=[^"]*"(?:\s|$))|""|[^"])*"'
    r"""|(?<![^\s,;])'(?P<single>[^'",;\t]+)'(?![^\s,;])"""
    rf"|(?P<comment>(?<=[\s,;]){_HASH}.*|(?<=\d)#\s+[^\W\d].*)"
)


def cut_lines(
    text: str, fits: Callable[[list[str]], bool], roles: int, least: int
) -> tuple[Grid, str]:
    """Return each line's cells, none for a comment, and the separator.

    `fits` knows a row of data, which has `roles` leading columns and should have `least` in all.
    """
    lines = [_plain(line) for line in text.split("\n")]
    head = [line for line in lines if line.strip()][:200]

    def score(separator: str) -> int:
        rows = (split_line(line, separator) for line in head)
        return sum(is_data(row, fits) for row in rows)

    separator = max(SEPARATORS, key=score)
    if not score(separator):
        separator = max(SEPARATORS, key=lambda s: sum(line.count(s) for line in head))
    if separator in (" ", "\t"):
        lines = [_SEMICOLON.sub(lambda match: "" if match[1] else match[0], t) for t in lines]
    elif separator == ",":
        lines = [re.sub(r"^\s*;.*", "", re.sub(f"\"'(?={FORMULA})", '"', t)) for t in lines]
    grid = [split_line(line, separator) for line in lines]
    if separator == "\t" and score(" ") >= score("\t"):
        spaced = [split_line(line, " ") for line in lines]
        if _tabs_only_align(grid, spaced, fits, roles, least):
            return spaced, " "
    return grid, separator


def is_data(row: list[str], fits: Callable[[list[str]], bool]) -> bool:
    """Tell a row of data, which may follow one or two row numbers."""
    return fits(row) or (row[:1] != [] and row[0].isdecimal() and (fits(row[1:]) or fits(row[2:])))


def _plain(line: str) -> str:
    """Remove a comment, and write R's quotes as a CSV does."""
    if "#" not in line and "'" not in line and "\\" not in line:
        return line

    def plain(match: re.Match[str]) -> str:
        if match["single"]:
            return f'"{match["single"]}"'
        return "" if match["comment"] else match[0][:-1].replace('\\"', '""') + '"'

    return "" if COMMENT_LINE.match(line) else _QUOTED_OR_COMMENT.sub(plain, line)


def _tabs_only_align(
    tabbed: Grid, spaced: Grid, fits: Callable[[list[str]], bool], roles: int, least: int
) -> bool:
    """Tell secr's runs of blanks and tabs from a spreadsheet's empty cells and spaced names."""
    first = next((i for i, row in enumerate(spaced) if is_data(row, fits)), len(spaced))
    pairs = [(a, b) for a, b in zip(tabbed[first:], spaced[first:], strict=True) if b]
    widths = {len(b) for _, b in pairs}
    if len(widths - {roles}) > 1 or (width := max(widths, default=0)) < least:
        return False
    filled = {len("\t".join(a).strip("\t").split("\t")) for a, _ in pairs}
    if any(sum(map(bool, title)) == max(filled) > width for title in tabbed[:first]):
        return False  # the header names a column that is empty
    if any(" " in a[0] for a, _ in pairs):
        return False
    return max(filled) > width or max(filled) < least or len(filled - {roles}) > 1
