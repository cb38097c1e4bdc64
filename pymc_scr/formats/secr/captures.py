"""Read secr's capture files: ``session animal occasion trap [covariates]``, or ``x y``."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, some, warn
from ...io.tables.cells import Table, as_text, counts_rows, is_number, listed, sorted_names
from ...io.tables.files import Lines
from ...io.tables.headers import header_key, known_keys
from ...io.tables.names import means_unidentified
from ...io.tables.table import load_table
from .covariates import add_header_names, covariate_names
from .rows import Form, Rows, read_rows

NO_ANIMAL = "NONE"  # the animal in the one row of a session without captures


def _fits(row: list[str], noncapt: str = NO_ANIMAL) -> bool:
    placed = len(row) >= 4 and bool(row[3])
    return (placed or (len(row) >= 3 and row[1] in (NO_ANIMAL, noncapt))) and is_number(row[2])


def _follows_numbers(rows: Lines) -> bool:
    """Tell whether the first cells make a session of every row, and the second ones do not."""
    enough = len(rows) > 9 or (len(rows) > 3 and counts_rows([row[0] for row in rows]))
    return enough and len({row[1] for row in rows}) <= len(rows) / 2


_ROLES = ("session", "individual", "occasion", "detector")
CAPTURES = Form("captures", _ROLES, _fits, _follows_numbers, "capt", 0)


class Captures:
    """A capture file, read as far as it can be without knowing the traps.

    Attributes
    ----------
    last_occasion : dict
        The largest occasion of every session, empty ones too, in sorted session order.
    rows : Rows
        The rows that are captures.
    """

    def __init__(self, source: Any, sheet: Any, noncapt: str, n_named: int, session: Any) -> None:
        form = replace(CAPTURES, fits=partial(_fits, noncapt=noncapt))
        rows = read_rows(source, form, sheet, n_named)
        if session is not None:
            if len(own := sorted_names(row[0] for row in rows.cells)) > 1:
                raise DataError(
                    f"{rows.name}: it is given for session {session}, but holds the sessions "
                    f"{some(own)}. Split it, or pass the files as a list."
                )
            rows.cells = [[session, *row[1:]] for row in rows.cells]
        table = load_table(rows.table(_ROLES[:3]), rows.name, required=_ROLES[:3])
        frame = table.frame
        real = np.asarray(~frame["individual"].isin([NO_ANIMAL, noncapt]))
        table.flag(
            ~real & frame["session"].isin(frame["session"][real]),
            f"{noncapt} marks a session without captures, but that session has some,",
            "Remove the row, or rename the animal.",
        )
        table.check()
        _warn_of_sessions(table, real)
        last = frame["occasion"].abs().groupby(frame["session"]).max().clip(lower=1)
        self.last_occasion = {name: int(last[name]) for name in sorted_names(last.index)}
        self._occasion = frame["occasion"].to_numpy()[real]
        cells, numbers = list(compress(rows.cells, real)), list(compress(rows.numbers, real))
        self.rows: Rows = replace(rows, cells=cells, numbers=numbers)
        self.width = max(map(len, self.rows.cells), default=0)

    def part_at_blanks(self, known: set[str]) -> None:
        """Cut cells at blanks too, where a place between tabs shows that they part values."""
        places = {row[3] for row in self.rows.cells if len(row) > 3 and " " in row[3]}
        if self.rows.separator == "\t" and places and not places & known:
            cells = [[*row[:3], *" ".join(row[3:]).split()] for row in self.rows.cells]
            self.rows = replace(self.rows, cells=cells, separator=" ")
            self.width = max(map(len, cells))

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows' places read both ways: as IDs, and as x and y (NaN where not)."""
        raw = self.rows.table(["x", "y"], [row[3:5] for row in self.rows.cells])
        xy = load_table(raw, raw.name, required=["x", "y"]).frame.to_numpy(dtype=float)
        return as_text(raw.frame["x"]), xy

    def table(self, as_xy: bool, covariates: Sequence[str] | None) -> Table:
        """Return the captures as a table of detections."""
        headers = [*CAPTURES.roles[:3], *(("x", "y") if as_xy else ("detector",))]
        n = len(headers)
        named = len(listed(covariates))
        found = max(self.width - n, 0) if self.rows.cells else named
        if self.rows.separator != " ":
            found = max(found, min(named, len(self.rows.header) - n))  # wholly empty columns
        headers += covariate_names(covariates, found, "cov", "covariates", self.rows.name)
        table = self.rows.table(headers)
        if self.rows.separator == " ":
            # Between spaces, a gap or a name with a space in it would shift the columns.
            lengths = np.array([len(row) for row in self.rows.cells], dtype=int)
            usual = len(headers) if named == found else np.bincount(lengths, minlength=1).argmax()
            table.flag(
                (lengths != usual) & ~((lengths == n) & (named == found)),
                f"there are not {usual} values",
                "Write NA for a missing covariate, and quote any name that holds a space.",
            )
        titles = self.rows.header
        names_xy = len(titles) > 3 and header_key(titles[3]) in known_keys(["x"])
        is_aligned = len(titles) == len(headers) or self.rows.separator != " "
        if is_aligned and (names_xy or not as_xy):
            add_header_names(table, titles[n:], "cov")
        table.frame["occasion"] = np.abs(self._occasion)
        table.frame.insert(n, "removed", self._occasion < 0, allow_duplicates=True)
        return table


def _warn_of_sessions(table: Table, real: np.ndarray) -> None:
    """Point out a placeholder that would be an animal, and row numbers that would be sessions."""
    frame = table.frame
    names, alone = frame["individual"], ~frame["session"].duplicated(keep=False)
    for name in pd.unique(names[alone & real]):
        is_code = re.fullmatch(r"0+|-?9{2,}|NA", name) or means_unidentified(name)
        # An animal that is also caught among others is a real one.
        if is_code and alone[names == name].all():
            warn(
                f"{table.name}: animal {name} is its session's only row in "
                f"{table.where(names == name)}, and is counted as an animal. If it marks a "
                f"session without captures, pass noncapt={name!r}."
            )
    if alone.all() and real.sum() > 3 and counts_rows(frame["session"]):
        warn(
            f"{table.name}: every row is a session of its own. If the first column holds row "
            "numbers, put a column of sessions in its place."
        )
