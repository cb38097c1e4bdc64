"""A survey from the files of secr and DENSITY."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import DataError, raise_problems, some, warn
from ..io.cells import cell_text
from ..io.files import is_file, is_workbook
from ..io.headers import header_key
from ..io.positional import listed
from ..io.secr_captures import Captures
from ..io.secr_traps import Traps, read_traps
from .detectors import Detectors
from .layout import Layout
from .places import nearest_detector
from .survey import Survey
from .windows import Windows

# Our kind, and whether the trap file holds polygons (None: tell from the file).
_KINDS = {
    "multi": ("multi", False),
    "proximity": ("proximity", False),
    "count": ("count", None),
    "exclusive": ("exclusive", True),
    "polygon": ("count", True),
    "polygonX": ("exclusive", True),
}
_FORMATS = {"trap": False, "trapid": False, "xy": True}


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
) -> Survey:
    """Read secr's capture and trap files, as text, CSV or Excel.

    Parameters
    ----------
    captures : path
        Rows of ``session animal occasion trap [covariates]``, or with ``x y`` for ``trap``. A
        negative occasion marks a removal, and the animal ``NONE`` a session without captures.
    traps : path, or a list or dict of them, optional
        Rows of ``id x y [usage] [/ covariates]``, or the corners of rectangles. One file for all
        sessions, a list in sorted session order, or a dict by session name. Leave it out if
        `captures` is a workbook that also holds the traps.
    kind : {"multi", "proximity", "count", "exclusive", "polygon", "polygonX"}
        "count" gives windows if the trap file holds polygons. The last two are secr's names for
        count and exclusive windows.
    covariates, trap_covariates : list of str, optional
        Names for the covariate columns. The rest become `cov2`, `trap_cov2` and so on.
    occasions : optional
        As for `Survey`. The default is the width of usage, else the session's largest occasion.
    fmt : {"trap", "xy"}, optional
        How captures give their place, if the file can be read both ways.
    usage : {"binary", "effort"}, optional
        Whether a lone ``10`` is two occasions or an effort of ten, if the file leaves it open.
    sheets : (str, str), optional
        The sheets of captures and traps, if their headers and names do not show which they are.
    unit, unknown, sessions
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
    kind, polygons = _KINDS[kind]
    capture_sheet, trap_sheet = sheets or (None, None)
    file = Captures(captures, capture_sheet)
    names = list(file.last_occasion)
    sources = _trap_sources(captures if traps is None else traps, names)
    layouts: dict[Any, Layout] = {}
    widths: dict[Any, int] = {}
    for source in dict.fromkeys(sources.values()):
        read = read_traps(
            source,
            polygons=polygons,
            covariates=trap_covariates,
            usage=usage,
            one_occasion=isinstance(occasions, Integral) and occasions == 1,
            sheet=trap_sheet,
        )
        layouts[source] = _layout(read, kind, occasions, trials, crs)
        if read.effort is not None:
            widths[source] = read.effort.shape[1]
    if occasions is None:
        known = {name: widths.get(s, file.last_occasion.get(name)) for name, s in sources.items()}
        occasions = {name: k for name, k in known.items() if k is not None}
    as_xy = _gives_xy(file, list(layouts.values()), fmt, covariates)
    return Survey(
        {name: layouts[source] for name, source in sources.items()},
        file.table(as_xy, covariates),
        occasions,
        unit,
        sessions=sessions,
        unknown=unknown,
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
    if not is_file(captures):
        problems.append("captures must be a file. For a DataFrame, use scr.Survey.")
    elif traps is None and not is_workbook(captures):
        problems.append("give the trap file too, or the path of a workbook that holds both.")
    raise_problems(problems, "read_secr")


def _trap_sources(traps: Any, names: list[str]) -> dict[str, Any]:
    if isinstance(traps, Mapping):
        sources = {cell_text(name): source for name, source in traps.items()}
    else:
        files = list(traps) if isinstance(traps, list | tuple) else [traps]
        if len(files) not in (1, len(names)):
            raise DataError(
                f"read_secr: there are {len(files)} trap files for {len(names)} sessions "
                f"({some(names)}). Give one, or one for each. A session without captures needs "
                "a row with the animal NONE."
            )
        sources = dict(zip(names, files * len(names), strict=False))
    if not sources or not all(map(is_file, sources.values())):
        raise DataError("read_secr: traps must be files. For a DataFrame, use scr.Detectors.")
    return sources


def _layout(traps: Traps, kind: str, occasions: Any, trials: Any, crs: Any) -> Layout:
    effort = traps.effort
    if effort is not None and isinstance(occasions, Integral):
        k, width = int(occasions), effort.shape[1]
        if 0 < k < width:
            warn(
                f"{traps.table.name}: usage has {width} occasions, and only the first {k} are used."
            )
            effort = effort[:, :k]
    if not traps.is_area:
        return Detectors(traps.table, kind, effort=effort, trials=trials, crs=crs)
    if trials is not None:
        raise DataError("read_secr: trials= is for proximity detectors, not polygons.")
    return Windows(traps.table, kind, effort=effort, crs=crs)


def _gives_xy(file: Captures, layouts: list[Layout], fmt: str | None, covariates: Any) -> bool:
    """Tell whether captures give x and y, by which reading finds more of them at traps."""
    if layouts[0].is_area or fmt is not None:
        return layouts[0].is_area or _FORMATS[str(fmt).lower()]
    named = len(listed(covariates))
    if file.width < 5:
        return False
    ids, xy = file.places()
    known = {name for layout in layouts for name in layout.ids}
    by_id = sum(name in known for name in ids)
    xy = xy[np.isfinite(xy).all(axis=1)]
    by_xy = np.any([nearest_detector(layout.xy, xy) >= 0 for layout in layouts], axis=0).sum()
    if by_id != by_xy or by_id == 0 or file.width < 5 + named:
        return bool(by_xy > by_id)
    if len(file.rows.header) > 3:
        return header_key(file.rows.header[3]) in ("x", "easting")
    raise DataError(
        f"{file.rows.name}: the fourth and fifth columns could be a trap and a covariate, or "
        "x and y. Pass fmt='trap' or fmt='xy'."
    )
