"""Read secr's trap files: ``id x y [usage] [/ covariates]``."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ...data.detectors import Detectors
from ...data.layout import Layout
from ...data.shapes.polygons import Polygons
from ...data.shapes.transects import Transects
from ...data.windows import Windows, as_windows
from ...errors import DataError, some, warn
from ...io.tables.cells import MISSING, Table, counts_rows, is_number, listed
from ...io.tables.files import Lines
from ...io.tables.headers import REMARKS, header_key
from ...io.tables.table import load_table, usage_matrix
from ..oscr import operation_columns
from .covariates import add_header_names, covariate_names
from .rows import Form, Rows, read_rows

type Parts = list[tuple[list[str], list[str]]]  # each row's cells before and after its slash

_BINARY = re.compile("[01]+")
_USAGE = re.compile(r"us(ag)?e|effort|occ|night|day|week|hour|oper|active|total|\d")


def _fits(row: list[str]) -> bool:
    if len(row) < 3 or re.search(r"\s[-\d.]+\s+[-\d.]+\s", row[0]):  # not cut at its blanks
        return False
    return is_number(row[1]) and is_number(_parted(row[2].partition("/")[0].strip())[0])


def _parted(cell: str) -> list[str]:
    """Cut usage off a y that only a blank parts it from."""
    return cell.split() if re.fullmatch(r"\S+( +[01]+)+", cell) else [cell]


def _follows_numbers(rows: Lines) -> bool:
    """Tell whether the second cells look like the traps' numbers, and the fourth like no usage."""
    first, ids, x, y = ([row[i] for row in rows] for i in range(4))
    if len(rows) < 3 or not counts_rows(first) or not all(map(str.isdecimal, ids)):
        return False
    is_run = len(set(ids)) == len(ids) and np.ptp([float(i) for i in ids]) < 3 * len(ids)
    is_usage = all(map(_BINARY.fullmatch, y)) and len({*map(len, y)}) == 1 and "1" in "".join(y)
    return bool(is_run and len(set(x)) > 1 and not is_usage)


TRAPS = Form("traps", ("detector", "x", "y"), _fits, _follows_numbers, "trap", 1)


@dataclass
class Traps:
    """A table for one type of layout, and the usage, if the file has any."""

    table: Table
    effort: np.ndarray | None
    layout: type[Layout]


def read_traps(
    source: Any,
    sheet: Any,
    layout: type[Layout] | None,
    covariates: Any,
    usage: Any,
    one_occasion: bool,
) -> Traps:
    """Read a trap file. With no `layout`, IDs that all repeat mean polygons."""
    n_named = len(listed(covariates))
    rows = read_rows(source, TRAPS, sheet, n_named)
    if rows.separator == "\t" and not any(" " in "".join(row[1:2]) for row in rows.cells):
        rows.cells = [[*r[:2], *_parted(r[2]), *r[3:]] if len(r) > 2 else r for r in rows.cells]
    _keep_usage_columns(rows, n_named)
    parts = [_cut(row) for row in rows.cells]
    before, titles = _cut(rows.header)
    titles = titles or [t for t in before[3:] if header_key(t) not in ("usage", "effort")]
    # Covariates may be parted by commas where the rest is not, unless commas are decimal marks.
    if (
        rows.separator in (" ", "\t")
        and any(len(extra) not in (0, n_named) for _, extra in parts)
        and not any("," in "".join(lead) for lead, _ in parts)
    ):
        parts = [(lead, _at_commas(extra)) for lead, extra in parts]
    if rows.separator != " " and all(len(extra) == 1 for _, extra in parts):
        words = [extra[0].split() for _, extra in parts]
        titles = " ".join(titles).split() if len(titles) == 1 < len(words[0]) else titles
        numeric = all(all(map(is_number, w)) and not is_number(" ".join(w)) for w in words)
        if numeric or {*map(len, words)} == {max(n_named or len(titles), 1)}:
            parts = [(lead, extra) for (lead, _), extra in zip(parts, words, strict=True)]
    if n_named and not any(extra for _, extra in parts):
        width = max(3, max(len(lead) for lead, _ in parts) - n_named)  # no slash: the last columns
        parts = [(lead[:width], lead[width:]) for lead, _ in parts]
    repeats = min(Counter(row[0] for row in rows.cells).values()) >= 3
    if repeats and layout is Detectors:
        raise DataError(
            f"{rows.name}: every ID is repeated, as for the corners of polygons. "
            "For an area search, pass kind='count' or kind='exclusive'; for lines, 'transect'."
        )
    layout = layout or (Polygons if repeats else Detectors)
    if layout is not Detectors:
        layout, rows, parts = _one_row_each(rows, parts, layout)
    headers = [layout.id_column, *(layout.coordinates or ["geometry"])]
    n = len(headers)
    found = max(len(extra) for _, extra in parts)
    headers += covariate_names(covariates, found, "trap_cov", "trap_covariates", rows.name)
    table = rows.table(headers, [[*lead, *[""] * n][:n] + extra for lead, extra in parts])
    if rows.separator == " ":
        short = [0 < len(extra) < found for _, extra in parts]
        table.flag(short, f"there are fewer than {found} covariates", "Write NA for a missing one.")
    if len(titles) == found or len(rows.header) >= max(map(len, rows.cells)):
        add_header_names(table, titles[-found:] if len(titles) >= found else [], "trap_cov")
    used = [[t for cell in lead[n:] for t in _values(cell)] for lead, _ in parts]
    return Traps(table, _usage(rows, used, usage, one_occasion, table), layout)


def _keep_usage_columns(rows: Rows, n_named: int) -> None:
    """Leave out the columns between y and the covariates that a header shows to be no usage."""
    width = max(map(len, rows.cells))
    if len(rows.header) < width or (rows.separator == " " and len(rows.header) > width):
        return
    cells = [row + [""] * (width - len(row)) for row in rows.cells]
    slashes = (
        i
        for i in range(2, width)
        if any("/" in row[i] and row[i].lower() not in MISSING for row in cells)
        and not REMARKS.search(rows.header[i])
    )
    end = next(slashes, width - n_named)
    titles = rows.header[3:end]
    if not titles or len(set(titles)) < len(titles) or any("/" in title[:1] for title in titles):
        return
    table = rows.table(titles, [row[3:end] for row in cells])
    kept = [titles.index(title) + 3 for title in operation_columns(table, "usage")]
    if len(kept) == 1:
        title, value = rows.header[kept[0]], cells[0][kept[0]]
        is_usage = _USAGE.search(header_key(title)) or re.fullmatch("[01]{2,}", value)
        if is_number(value) and not is_usage:
            warn(f"{rows.name}: {title} is read as usage. A covariate needs a / before it.")
    if len(kept) < len(titles) or kept != sorted(kept):
        for row in (rows.header, *rows.cells):
            row[3:end] = [row[i] for i in kept if i < len(row)]


def _values(cell: str) -> list[str]:
    """Cut usage at blanks, and at commas that cannot be decimal marks."""
    if re.fullmatch(r"([01]+,)([01]+,)+[01]*|[01]+,", cell):
        cell = cell.replace(",", " ")
    return cell.split() or [""]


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
    if all(len(u) == 2 and re.fullmatch(r"[01]{3,}", u[0]) for u in used) and all(
        u[1] == str(u[0].count("1")) for u in used
    ):
        warn(f"{rows.name}: the number after the usage is its total, and is left out.")
        used = [u[:1] for u in used]
    if max(map(len, used)) == 1:
        joined = _is_joined([u[0] for u in used if u], usage, one_occasion, rows)
    else:
        joined = _is_grouped(used, usage, rows)
    if joined:
        used = [list("".join(row)) for row in used]
    lengths = np.array([len(row) for row in used])
    width = int(np.bincount(lengths[lengths > 0]).argmax())
    remedy = "Give every trap a value for each occasion, and put a / before covariates."
    traps.flag(lengths != width, f"usage does not have {width} occasions", remedy)
    headers = [f"usage {k + 1}" for k in range(width)]
    cells = [
        [*[*own, *["1"] * width][:width], *row[1:3]]
        for own, row in zip(used, rows.cells, strict=True)
    ]
    table = rows.table([*headers, "a", "b"], cells)
    return usage_matrix(table, headers, traps, "A covariate needs a / before it.")


def _is_grouped(used: Lines, usage: str | None, rows: Rows) -> bool:
    """Tell whether values such as 111 110 are a character an occasion, or efforts."""
    texts = {text for row in used for text in row}
    long = {text for text in texts if len(text) > 1}
    if not all(map(_BINARY.fullmatch, texts)):
        if usage == "binary" and not all(re.fullmatch(r"[01]([.,]0+)?", t) for t in texts):
            warn(f"{rows.name}: usage is not all 0 or 1, so it is read as effort. Correct it.")
        return False
    if usage is not None or not long:
        return usage == "binary"
    if any(text[0] == "0" for text in long):
        return True
    # 10 10 or 100 100 would be a survey with regular days on which no trap was set.
    if len({len("".join(row)) for row in used}) > 1 or long <= {"10", "100", "1000"}:
        return False
    binary = max(map(len, long)) > 2
    warn(
        f"{rows.name}: the usage {' '.join(used[0][:8])} is read as "
        f"{'a 0 or 1' if binary else 'an effort'} for each occasion. "
        "Say which it is with usage='binary' or usage='effort'."
    )
    return binary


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


def _one_row_each(
    rows: Rows, parts: Parts, layout: type[Layout]
) -> tuple[type[Layout], Rows, Parts]:
    """Reduce each shape's vertices to one row: its ID, then its bounds or else its WKT."""
    raw = rows.table(TRAPS.roles, [lead for lead, _ in parts])
    table = load_table(raw, rows.name, required=TRAPS.roles)
    table.check()
    xy = table.frame[["x", "y"]].to_numpy()
    groups = table.frame.groupby("detector").indices
    groups = {name: groups[name] for name in pd.unique(table.frame["detector"])}
    vertices = [xy[own] for own in groups.values()]
    if layout is Polygons and (bounds := as_windows(vertices)) is not None:
        # Exponent notation cannot be taken for thousands, whatever the file's decimal mark.
        layout, places = Windows, [[f"{value:.17e}" for value in each] for each in bounds]
    else:
        shape = shapely.Polygon if layout is Polygons else shapely.LineString
        padded = (np.vstack([each, each[[-1] * 3]]) for each in vertices)  # too few are no shape
        places = [[shapely.to_wkt(shape(each), rounding_precision=-1)] for each in padded]
    reduced = []
    for (name, own), place in zip(groups.items(), places, strict=True):
        tails = {(tuple(parts[i][0][3:]), tuple(parts[i][1])) for i in own} - {((), ())}
        if len(tails) > 1:
            table.problems.append(
                f"{'transect' if layout is Transects else 'polygon'} {name} has different usage or "
                "covariates on its rows. Give them once."
            )
        used, extra = next(iter(tails), ((), ()))
        reduced.append(([name, *place, *used], list(extra)))
    table.check()
    firsts = [own[0] for own in groups.values()]
    cells, numbers = [rows.cells[i] for i in firsts], [rows.numbers[i] for i in firsts]
    return layout, replace(rows, cells=cells, numbers=numbers), reduced
