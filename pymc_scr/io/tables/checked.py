"""A table together with the problems found in it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...errors import raise_problems
from .cells import cell_text


@dataclass
class Table:
    """A table that is being checked: its rows, where each came from, and the problems so far."""

    frame: pd.DataFrame
    name: str
    rows: np.ndarray
    row_word: str = "row"
    problems: list[str] = field(default_factory=list)
    separator: str = ""  # of the text file that it came from

    def where(self, mask: Any, values: Any = None) -> str:
        """Name the rows in `mask` as the user would look them up, with their `values`."""
        index = np.flatnonzero(mask)
        shown = [str(row) for row in self.rows[index[:8]]]
        if values is not None:
            cells = map(cell_text, np.asarray(values)[index[:8]])
            shown = [f"{row} ({cell or 'empty'})" for row, cell in zip(shown, cells, strict=True)]
        rest = f" and {len(index) - 8:,} more" if len(index) > 8 else ""
        return f"{self.row_word}{'s' * (len(index) > 1)} {', '.join(shown)}{rest}"

    def flag(self, mask: Any, problem: str, remedy: str, values: Any = None) -> None:
        """Note a problem with the rows in `mask`, if there are any."""
        if np.any(mask):
            self.problems.append(f"{problem} in {self.where(mask, values)}. {remedy}")

    def check(self) -> None:
        """Raise one error for all the problems, if there are any."""
        raise_problems(self.problems, self.name)
