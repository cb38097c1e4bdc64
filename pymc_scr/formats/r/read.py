"""Surveys, detectors, habitats and tables from R's .rds and .RData files."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ...data.base import keeps_warnings
from ...data.units import km_per_unit
from ...data.validation.when_off import check_when_off
from ...errors import DataError, raise_problems, some, warn
from ...io.r.stream import RObject, load_r
from ...io.r.values import data_frame, description, is_table
from ...io.tables.cells import listed
from ...io.tables.files import is_file
from .common import Converter
from .oscr import scr_frame
from .secr import capthist, traps


@keeps_warnings
def read_r(
    file: Any,
    names: Sequence[str] | str | None = None,
    *,
    unit: str | None = None,
    when_off: str = "error",
    kind: str | None = None,
    trials: Any = None,
    spacing: float | None = None,
    unknown: Sequence[str] | str = (),
    crs: Any = None,
) -> Any:
    """Read the objects of secr and oSCR from an .rds or .RData file. R is not needed.

    A capthist or scrFrame gives a `Survey`, with its sessions in the file's order. Traps give
    `Detectors`, `Windows`, `Polygons` or `Transects`, a mask or ssDF a `Habitat`, and a data frame
    or matrix a DataFrame.
    A list of these gives a dict if its elements have names, else a list. Anything else, and an
    object with a mistake, is left out with a warning that says why.

    Parameters
    ----------
    file : path or binary file
        From R's ``saveRDS()`` or ``save()``, up to 2 GB once decompressed.
    names : str or list of str, optional
        Read only these objects of an .RData. A mistake in one of them is then an error.
    unit : {"m", "km"}, optional
        The unit of the coordinates. The default is metres, with a warning if a scrFrame's look
        like kilometres.
    kind : {"proximity", "count", "multi"}, optional
        The kind of point detectors. The default is secr's own type. A scrFrame has none, so it
        is "count" if any count is over 1, else "proximity".
    spacing : float, optional
        The side of a habitat's cells. The default is the mask's own, or that of the ssDF's grid.
    when_off, unknown
        As for `Survey`.
    trials, crs
        As for `Detectors`.

    Returns
    -------
    object or dict
        The object of an .rds, or those of an .RData by name.

    Raises
    ------
    DataError
        If nothing in the file can be used.

    Examples
    --------
    >>> objects = read_r("study.RData")  # doctest: +SKIP
    >>> survey, habitat = objects["captures"], objects["mask"]  # doctest: +SKIP
    >>> bears = read_r("scrFrame.rds", unit="km")  # doctest: +SKIP
    """
    km_per_unit("m" if unit is None else unit)
    check_when_off(when_off)
    if kind not in (None, "proximity", "count", "multi"):
        raise DataError(f"kind must be 'proximity', 'count' or 'multi', not {kind!r}.")
    if not is_file(file):
        raise DataError(f"read_r needs the path of an R file, not this {type(file).__name__}.")
    label = Path(file).name if isinstance(file, str | os.PathLike) else "R file"
    content = load_r(file, label)
    objects = content if isinstance(content, dict) else {label: content}
    if names is not None:
        names = listed(names)
        if absent := [name for name in names if name not in objects]:
            raise DataError(f"{label} has no {some(absent)}, only {some(objects, 30)}.")
        objects = {name: objects[name] for name in names}
    walk = _Walk(Converter(label, unit, when_off, kind, trials, spacing, unknown, crs))
    found = walk.each({key: own for key, own in objects.items() if key != ".Random.seed"}, "")
    left_out = walk.mistakes
    if walk.others:
        left_out.append(f"{some(walk.others, 20)}: no survey, detectors, habitat or table.")
    if not found or (names is not None and len(found) < len(objects)):
        subject = label if isinstance(content, dict) else "read_r"
        raise_problems(left_out or ["it is empty."], subject)
    if left_out:
        warn(f"{label}: some objects are left out." + "".join(f"\n- {own}" for own in left_out))
    return found if isinstance(content, dict) else found[label]


class _Walk:
    """Convert objects and the lists that hold them, and note what is left out."""

    def __init__(self, options: Converter) -> None:
        self.options = options
        self.mistakes: list[str] = []
        self.others: list[str] = []

    def each(self, objects: dict[str, RObject], prefix: str) -> dict[str, Any]:
        found = {}
        for key, value in objects.items():
            try:
                if (result := self.one(value, prefix + key)) is not None:
                    found[key] = result
            except DataError as error:
                self.mistakes.append(f"{prefix}{key}: {error}")
            except (AttributeError, LookupError, TypeError, ValueError) as error:
                # R lets any object claim any class.
                what = f"it is not built as a {description(value)} should be ({error})"
                self.mistakes.append(f"{prefix}{key}: {what}. Make it again in R.")
        return found

    def one(self, value: RObject, name: str) -> Any:
        classes, convert = value.classes, replace(self.options, name=name)
        if "capthist" in classes:
            return capthist(value, convert)
        if "scrFrame" in classes:
            return scr_frame(value, convert)
        if {"traps", "mask", "ssDF"} & {*classes}:
            one = partial(traps, convert=convert) if "traps" in classes else convert.habitat
            parts = {"1": value} if is_table(value) else value.items()
            found = {key: one(part) for key, part in parts.items()}
            return next(iter(found.values())) if len(found) == 1 else _like(value, found)
        if is_table(value):
            return data_frame(value, name)
        before = len(self.others)
        if set(classes) <= {"list"} and (found := self.each(value.items(), f"{name}$")):
            return _like(value, found)
        if value and not any(own.startswith(f"{name}$") for own in self.mistakes):
            self.others[before:] = [f"{name} ({description(value)})"]
        return None


def _like(value: RObject, found: dict[str, Any]) -> Any:
    """Give a list for R's list without names, unless a gap in it would shift the positions."""
    return found if value["names"] or len(found) < len(value.value) else list(found.values())
