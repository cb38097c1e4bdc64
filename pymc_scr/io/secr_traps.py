"""Read secr's trap files: ``id x y [usage] [/ covariates]``."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, some
from .cells import MISSING, is_number
from .positional import Form, Rows, covariate_names, listed, read_rows
from .tables import Table, load_table


def _fits(row: list[str]) -> bool:
    return len(row) >= 3 and is_number(row[1]) and is_number(row[2].partition("/")[0].strip())


TRAPS = Form("traps", ("detector", "x", "y"), _fits, "trap", 1)


@dataclass
class Traps:
    """A table for Detectors, or for Windows if `is_area`; and the usage, if the file has any."""

    table: Table
    effort: np.ndarray | None
    is_area: bool


def read_traps(
    source: Any,
    *,
    polygons: bool | None = False,
    covariates: Sequence[str] | None = None,
    usage: str | None = None,
    one_occasion: bool = False,
    sheet: str | None = None,
) -> Traps:
    """Read a trap file. With `polygons` None, IDs that all repeat mean polygons."""
    rows = read_rows(source, TRAPS, sheet)
    n_named = len(listed(covariates))
    parts = [_cut(row) for row in rows.cells]
    # Covariates may be parted by commas where the rest is not, unless commas are decimal marks.
    if (
        rows.separator in (" ", "\t")
        and any(len(extra) not in (0, n_named) for _, extra in parts)
        and not any("," in "".join(lead) for lead, _ in parts)
    ):
        parts = [(lead, _at_commas(extra)) for lead, extra in parts]
    if n_named and not any(extra for _, extra in parts):
        width = max(3, max(len(lead) for lead, _ in parts) - n_named)  # no slash: the last columns
        parts = [(lead[:width], lead[width:]) for lead, _ in parts]
    repeats = min(Counter(row[0] for row in rows.cells).values()) >= 3
    if repeats and polygons is False:
        raise DataError(
            f"{rows.name}: every ID is repeated, as for the corners of polygons. "
            "For an area search, pass kind='count' or kind='exclusive'."
        )
    headers = list(TRAPS.roles)
    if is_area := bool(polygons or repeats):
        rows, parts = _rectangles(rows, parts)
        headers = ["window", "xmin", "xmax", "ymin", "ymax"]
    n = len(headers)
    found = max(len(extra) for _, extra in parts)
    headers += covariate_names(covariates, found, "trap_cov", "trap_covariates", rows.name)
    table = rows.table(headers, [[*lead, *[""] * n][:n] + extra for lead, extra in parts])
    if rows.separator == " ":
        short = [0 < len(extra) < found for _, extra in parts]
        table.flag(short, f"there are fewer than {found} covariates", "Write NA for a missing one.")
    used = [[t for cell in lead[n:] for t in cell.split() or [""]] for lead, _ in parts]
    return Traps(table, _usage(rows, used, usage, one_occasion, table), is_area)


def _cut(row: list[str]) -> tuple[list[str], list[str]]:
    """Cut a row at its slash."""
    slashes = (i for i, c in enumerate(row) if i > 1 and "/" in c and c.lower() not in MISSING)
    if (at := next(slashes, None)) is None:
        return row, []
    before, _, after = (text.strip() for text in row[at].partition("/"))
    extra = [after] * bool(after) + row[at + 1 :]
    return row[:at] + [before] * bool(before), extra


def _at_commas(cells: list[str]) -> list[str]:
    return [part.strip() for cell in cells if cell != "," for part in cell.strip(",").split(",")]


def _usage(
    rows: Rows, used: list[list[str]], usage: str | None, one_occasion: bool, traps: Table
) -> np.ndarray | None:
    if not any(used):
        return None
    if max(map(len, used)) == 1 and _is_joined(
        [u[0] for u in used if u], usage, one_occasion, rows
    ):
        used = [list("".join(row)) for row in used]
    lengths = np.array([len(row) for row in used])
    width = int(np.bincount(lengths[lengths > 0]).argmax())
    remedy = "Give every trap a value for each occasion, and put a / before covariates."
    traps.flag(lengths != width, f"usage does not have {width} occasions", remedy)
    headers = [f"usage {k + 1}" for k in range(width)]
    # The coordinates come along to show the file's decimal mark.
    cells = [
        [*[*own, *["1"] * width][:width], *row[1:3]]
        for own, row in zip(used, rows.cells, strict=True)
    ]
    table = load_table(rows.table([*headers, "a", "b"], cells), rows.name, numeric=headers)
    problems = [p for p in table.problems if p.startswith("usage")]
    traps.problems += [f"{p} A covariate needs a / before it." for p in problems[:8]]
    return table.frame[headers].fillna(1).to_numpy()


def _is_joined(texts: list[str], usage: str | None, one_occasion: bool, rows: Rows) -> bool:
    """Tell whether lone values such as 101 are a character an occasion, or one effort."""
    binary = [bool(re.fullmatch("[01]+", text)) for text in texts]
    lengths = {len(text) for text in texts}
    padded = any(re.match(r"0\d", text) for text in texts)
    if usage is None and all(binary) and len(lengths) == 1:
        # 10 or 100 everywhere would be a survey whose last occasion had no traps.
        if padded or max(lengths) not in (2, 3, 4) or any(t[-1] == "1" for t in texts):
            return True
    elif usage is None:
        mostly_binary = sum(b and len(t) > 3 for b, t in zip(binary, texts, strict=True))
        if not (all(binary) or padded or mostly_binary > len(texts) / 2):
            return False
    elif usage == "effort" or all(binary):
        return usage == "binary"
    if usage is None and one_occasion and not padded:
        return False
    raise DataError(
        f"{rows.name}: cannot tell whether the usage {some(dict.fromkeys(texts))} is a 0 or 1 for "
        "each occasion, or one effort. For the first, give every trap the same number of 0s and "
        "1s (spreadsheets drop leading zeros) and pass usage='binary'. Else pass usage='effort'."
    )


def _rectangles(
    rows: Rows, parts: list[tuple[list[str], list[str]]]
) -> tuple[Rows, list[tuple[list[str], list[str]]]]:
    """Reduce each polygon's vertices to one row that starts with its ID and bounds."""
    raw = rows.table(TRAPS.roles, [lead for lead, _ in parts])
    table = load_table(raw, rows.name, required=TRAPS.roles)
    table.check()
    xy = table.frame[["x", "y"]].to_numpy()
    groups = table.frame.groupby("detector").indices
    firsts, reduced, skewed = [], [], []
    for name in pd.unique(table.frame["detector"]):
        own = groups[name]
        low, high = xy[own].min(axis=0), xy[own].max(axis=0)
        x, y = (xy[own] - low).T
        area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
        if not np.isclose(area, np.prod(high - low), rtol=4e-4, atol=0):
            skewed.append(name)
        tails = {(tuple(parts[i][0][3:]), tuple(parts[i][1])) for i in own} - {((), ())}
        if len(tails) > 1:
            table.problems.append(
                f"polygon {name} has different usage or covariates on its rows. Give them once."
            )
        used, extra = next(iter(tails), ((), ()))
        # Exponent notation cannot be taken for thousands, whatever the file's decimal mark.
        bounds = [f"{value:.17e}" for value in (low[0], high[0], low[1], high[1])]
        reduced.append(([name, *bounds, *used], list(extra)))
        firsts.append(own[0])
    if skewed:
        table.problems.append(
            f"polygon {some(skewed)} is not a rectangle with sides along x and y, with its corners "
            "in order. Only those can be searched windows: cover the area with small rectangles "
            "(scr.Windows), or with a grid of count detectors."
        )
    table.check()
    cells, numbers = [rows.cells[i] for i in firsts], [rows.numbers[i] for i in firsts]
    return replace(rows, cells=cells, numbers=numbers), reduced
