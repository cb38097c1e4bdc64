"""Read secr's capture files: ``session animal occasion trap [covariates]``, or ``x y``."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .cells import as_text, is_number, sorted_names
from .positional import Form, Rows, covariate_names, listed, read_rows
from .tables import Table, load_table

NO_ANIMAL = "NONE"  # the animal in the one row of a session without captures


def _fits(row: list[str]) -> bool:
    placed = len(row) >= 4 and bool(row[3])
    return (placed or (len(row) >= 3 and row[1] == NO_ANIMAL)) and is_number(row[2])


CAPTURES = Form("captures", ("session", "individual", "occasion", "detector"), _fits, "capt", 0)


class Captures:
    """A capture file, read as far as it can be without knowing the traps.

    Attributes
    ----------
    last_occasion : dict
        The largest occasion of every session, empty ones too, in sorted session order.
    rows : Rows
        The rows that are captures.
    """

    def __init__(self, source: Any, sheet: str | None = None) -> None:
        rows = read_rows(source, CAPTURES, sheet)
        roles = CAPTURES.roles[:3]
        table = load_table(rows.table(roles), rows.name, required=roles)
        frame = table.frame
        real = np.asarray(frame["individual"] != NO_ANIMAL)
        table.flag(
            ~real & frame["session"].isin(frame["session"][real]),
            f"{NO_ANIMAL} marks a session without captures, but that session has some,",
            "Remove the row, or rename the animal.",
        )
        table.check()
        last = frame["occasion"].abs().groupby(frame["session"]).max().clip(lower=1)
        self.last_occasion = {name: int(last[name]) for name in sorted_names(last.index)}
        self._occasion = frame["occasion"].to_numpy()[real]
        keep = np.flatnonzero(real)
        self.rows: Rows = replace(
            rows, cells=[rows.cells[i] for i in keep], numbers=[rows.numbers[i] for i in keep]
        )
        self.width = max(map(len, self.rows.cells), default=0)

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
        table.frame["occasion"] = np.abs(self._occasion)
        table.frame = pd.concat(
            [table.frame, pd.Series(self._occasion < 0, name="removed")], axis=1
        )
        return table
