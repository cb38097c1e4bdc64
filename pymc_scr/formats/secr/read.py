"""A survey from the files of secr and DENSITY."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ...data.base import keeps_warnings
from ...data.detectors import Detectors
from ...data.layout import Layout
from ...data.shapes.polygons import Polygons
from ...data.shapes.transects import Transects
from ...data.survey import Survey
from ...data.validation.schedule import order_doubt
from ...errors import DataError, raise_problems, some, warn
from ...io.tables.cells import cell_text, listed, sorted_names, stacked
from ...io.tables.files import is_file, is_workbook
from ...io.tables.headers import header_key, known_keys
from .captures import NO_ANIMAL, Captures
from .traps import Traps, read_traps

# Our kind, and what the trap file holds (None: tell from the file).
_KINDS: dict[str, tuple[str, type[Layout] | None]] = {
    "multi": ("multi", Detectors),
    "proximity": ("proximity", Detectors),
    "count": ("count", None),
    "exclusive": ("exclusive", Polygons),
    "polygon": ("count", Polygons),
    "polygonX": ("exclusive", Polygons),
    "transect": ("count", Transects),
    "transectX": ("exclusive", Transects),
}
_FORMATS = {"trap": False, "trapid": False, "xy": True}
_ID_KEYS = known_keys(["detector", "window"])


@keeps_warnings
def read_secr(
    captures: Any,
    traps: Any = None,
    kind: str = "multi",
    *,
    covariates: Sequence[str] | None = None,
    trap_covariates: Sequence[str] | None = None,
    occasions: Any = None,
    unit: str = "m",
    fmt: str | None = None,
    usage: str | None = None,
    trials: Any = None,
    unknown: Sequence[str] | str = (),
    sessions: Any = None,
    sheets: tuple[str, str] | None = None,
    crs: Any = None,
    effort: Any = None,
    noncapt: str | int = NO_ANIMAL,
    when_off: str = "error",
    snap: float | None = None,
) -> Survey:
    """Read secr's capture and trap files, as text, CSV, Excel or R's data frames.

    Parameters
    ----------
    captures : path, or a list or dict of them
        Rows of ``session animal occasion trap [covariates]``, or with ``x y`` for ``trap``. A
        negative occasion marks a removal, and the animal ``NONE`` a session without captures.
        Files in a list name their own sessions, and a dict's keys replace those names.
    traps : path, or a list or dict of them, optional
        Rows of ``id x y [usage] [/ covariates]``, or of the vertices of shapes. One file for all
        sessions, a dict by session name, or a list: one for each file of `captures` if there are
        several, else in sorted session order. Leave it out if `captures` is a workbook that also
        holds the traps.
    kind : str
        "multi", "proximity", "count" or "exclusive"; or one of secr's names for a search:
        "polygon", "polygonX", "transect" or "transectX". "count" too reads a file of polygons.
        They give `Windows` if all are upright rectangles, and else `Polygons`.
    covariates, trap_covariates : list of str, optional
        Names for the covariate columns. The rest become `cov2`, `trap_cov2` and so on, and
        also go by their names in a header, commented or not.
    occasions : optional
        As for `Survey`. The default is the width of usage, else the session's largest occasion.
    fmt : {"trap", "xy"}, optional
        How captures give their place, if the file can be read both ways.
    usage : {"binary", "effort"}, optional
        Whether a lone ``10`` is two occasions or an effort of ten, if the file leaves it open.
    sheets : (str, str), optional
        The sheets of captures and traps, if their headers and names do not show which they are.
    effort : optional
        As for `Detectors`, in place of usage. It may be a dict by session name, or a list of
        tables or matrices in the order of `traps`.
    noncapt : str
        The animal whose row marks a session without captures.
    unit, unknown, sessions, when_off, snap
        As for `Survey`.
    trials, crs
        As for `Detectors`.

    Examples
    --------
    >>> from io import StringIO
    >>> traps = StringIO("A 0 0 111\\nB 30 0 110")
    >>> captures = StringIO("1 vole1 1 A F\\n1 vole1 -2 B F")
    >>> read_secr(captures, traps, covariates=["sex"]).table
      individual  occasion detector  count  removed sex
    0      vole1         1        A      1    False   F
    1      vole1         2        B      1     True   F
    """
    _check_options(captures, traps, kind, fmt, usage)
    kind, holds = _KINDS[kind]
    capture_sheet, trap_sheet = sheets or (None, None)
    files = _read_captures(captures, capture_sheet, cell_text(noncapt), len(listed(covariates)))
    last = {name: k for file in files for name, k in file.last_occasion.items()}
    # What a list holds goes with the capture files in turn, or else with the sorted sessions.
    groups = [list(file.last_occasion) for file in files]
    if len(files) == 1:
        groups = [[name] for name in sorted_names(last)]
    elif isinstance(occasions, list | tuple) and all(isinstance(k, Integral) for k in occasions):
        occasions = _by_session(occasions, groups, "numbers of occasions")
    sources = _by_session(captures if traps is None else traps, groups, "trap files")
    if not sources or not all(map(is_file, sources.values())):
        raise DataError("read_secr: traps must be files. For a DataFrame, use scr.Detectors.")
    efforts = _efforts(effort, groups, list(sources))
    is_one = isinstance(occasions, Integral) and occasions == 1
    read = {
        source: read_traps(source, trap_sheet, holds, trap_covariates, usage, is_one)
        for source in dict.fromkeys(sources.values())
    }
    made: dict[Any, Layout] = {}
    layouts, lengths = {}, {}
    for name, source in sources.items():
        if (key := (source, id(efforts[name]))) not in made:
            made[key] = _layout(read[source], kind, occasions, efforts[name], trials, crs)
        layouts[name] = made[key]
        has_usage = read[source].effort is not None and efforts[name] is None
        width = made[key].effort.shape[1]
        lengths[name] = width if has_usage or width > 1 else last.get(name)
    if occasions is None:
        occasions = {name: k for name, k in lengths.items() if k is not None}
    if len(files) == 1:
        _warn_of_order(layouts, traps, None if effort is efforts[groups[0][0]] else effort)
    distinct = list(made.values())
    for file in files:
        file.part_at_blanks({name for layout in distinct for name in layout.ids})
    forms = {_gives_xy(file, distinct, fmt, covariates) for file in files if file.rows.cells}
    if len(forms) > 1:
        raise DataError("read_secr: some capture files name traps and some give x and y. Use one.")
    as_xy = forms.pop() if forms else bool(distinct[0].find_columns)
    tables = [file.table(as_xy, covariates) for file in files]
    labels = [t.name.partition(" ")[2].strip("()") or f"file {i + 1}" for i, t in enumerate(tables)]
    detections = stacked(tables, labels, "captures")
    return Survey(
        layouts,
        detections,
        occasions,
        unit,
        sessions=sessions,
        unknown=unknown,
        when_off=when_off,
        snap=snap,
    )


def _check_options(captures: Any, traps: Any, kind: str, fmt: Any, usage: Any) -> None:
    problems = []
    if kind not in _KINDS:
        hint = " Single-catch traps are usually analysed as 'multi'." if kind == "single" else ""
        problems.append(f"kind must be one of {some(_KINDS)}, not {kind!r}.{hint}")
    if fmt is not None and str(fmt).lower() not in _FORMATS:
        problems.append(f"fmt must be 'trap' or 'xy', not {fmt!r}.")
    if usage not in (None, "binary", "effort"):
        problems.append(f"usage must be 'binary' or 'effort', not {usage!r}.")
    given = captures.values() if isinstance(captures, Mapping) else captures
    files = list(given) if isinstance(captures, Mapping | list | tuple) else [captures]
    if not files or not all(map(is_file, files)):
        problems.append("captures must be a file, or files. For a DataFrame, use scr.Survey.")
    elif traps is None and not all(map(is_workbook, files)):
        problems.append(
            "give the trap file too, or the path of a workbook that holds both. For a capthist "
            "that R saved, use scr.read_r."
        )
    raise_problems(problems, "read_secr")


def _read_captures(captures: Any, sheet: str | None, noncapt: str, n_named: int) -> list[Captures]:
    named: list[tuple[str | None, Any]]
    if isinstance(captures, Mapping):
        named = [(cell_text(name), source) for name, source in captures.items()]
    else:
        named = [(None, source) for source in ([captures] if is_file(captures) else captures)]
    files = [Captures(source, sheet, noncapt, n_named, name) for name, source in named]
    names = pd.Index([name for file in files for name in file.last_occasion])
    if not names.is_unique:
        raise DataError(
            f"read_secr: session {some(names[names.duplicated()].unique())} is in more than one "
            "capture file. If each file is a session, pass a dict of them by session name. "
            "Otherwise join the files."
        )
    return files


def _by_session(value: Any, groups: list[list[str]], what: str) -> dict[str, Any]:
    """Spread a dict, a list with an item for each group of sessions, or one item for all."""
    if isinstance(value, Mapping):
        return {cell_text(name): item for name, item in value.items()}
    items = list(value) if isinstance(value, list | tuple) else [value]
    names = [name for group in groups for name in group]
    if len(items) not in (1, len(groups)):
        each = f"{len(groups)} capture files" if len(groups) < len(names) else None
        raise DataError(
            f"read_secr: there are {len(items)} {what} for {each or f'{len(names)} sessions'} "
            f"({some(names)}). Give one, one for each, or a dict by session name. A session "
            "without captures needs a row with the animal NONE."
        )
    pairs = zip(groups, items * len(groups), strict=False)
    return {name: item for group, item in pairs for name in group}


def _efforts(effort: Any, groups: list[list[str]], names: list[str]) -> dict[str, Any]:
    """Return each session's effort, telling one by session from a table or matrix for all."""
    if isinstance(effort, Mapping):
        keys = set(map(cell_text, effort))
        # The columns 1, 2, 3 of a table have a column of detectors beside them.
        is_split = bool(keys & set(names)) and not set(map(header_key, keys)) & _ID_KEYS
    else:
        is_split = isinstance(effort, list | tuple) and all(map(_is_table, effort)) and bool(effort)
    if not is_split:
        return dict.fromkeys(names, effort)
    efforts = _by_session(effort, groups, "tables of effort")
    if set(efforts) != set(names):
        raise DataError(
            f"read_secr: effort= is for the sessions {some(efforts)}, but the survey has "
            f"{some(names)}. Give one for each."
        )
    return efforts


def _is_table(value: Any) -> bool:
    return os.path.isfile(value) if isinstance(value, str) else is_file(value) or np.ndim(value) > 1


def _warn_of_order(layouts: dict[str, Layout], traps: Any, effort: Any) -> None:
    lists = [
        n for n, v in {"traps": traps, "effort": effort}.items() if isinstance(v, list | tuple)
    ]
    first, *others = layouts.values()
    if lists and not all(map(first.equals, others)) and (doubt := order_doubt(list(layouts))):
        warn(
            f"read_secr: the list of {' and '.join(lists)} is paired with the sessions by "
            f"position. {doubt} Give a dict by session name instead."
        )


def _layout(traps: Traps, kind: str, occasions: Any, effort: Any, trials: Any, crs: Any) -> Layout:
    if effort is not None:
        if traps.effort is not None:
            warn(f"{traps.table.name}: its usage is left out, since effort= takes its place.")
    elif (effort := traps.effort) is not None and isinstance(occasions, Integral):
        k, width = int(occasions), effort.shape[1]
        if 0 < k < width:
            warn(
                f"{traps.table.name}: usage has {width} occasions, and only the first {k} are used."
            )
            effort = effort[:, :k]
    if traps.layout is Detectors:
        return Detectors(traps.table, kind, effort=effort, trials=trials, crs=crs)
    if trials is not None:
        raise DataError("read_secr: trials= is for proximity detectors, not polygons or lines.")
    search: Any = traps.layout
    return search(traps.table, kind, effort=effort, crs=crs)


def _gives_xy(file: Captures, layouts: list[Layout], fmt: str | None, covariates: Any) -> bool:
    """Tell whether captures give x and y, by which reading finds more of them at traps."""
    if layouts[0].find_columns or fmt is not None:
        return bool(layouts[0].find_columns) or _FORMATS[str(fmt).lower()]
    named = len(listed(covariates))
    if file.width < 5:
        return False
    ids, xy = file.places()
    known = {name for layout in layouts for name in layout.ids}
    by_id = sum(name in known for name in ids)
    xy = xy[np.isfinite(xy).all(axis=1)]
    by_xy = np.any([layout.locate(xy) >= 0 for layout in layouts], axis=0).sum()
    if by_id != by_xy or by_id == 0 or file.width < 5 + named:
        return bool(by_xy > by_id)
    for role in ("x", "detector"):
        if set(map(header_key, file.rows.header[3:4])) & known_keys([role]):
            return role == "x"
    if len(file.rows.header) > 4 and header_key(file.rows.header[2]).startswith("occ"):
        return False
    raise DataError(
        f"{file.rows.name}: the fourth and fifth columns could be a trap and a covariate, or "
        "x and y. Pass fmt='trap' or fmt='xy'."
    )
