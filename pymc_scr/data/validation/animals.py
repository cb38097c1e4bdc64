"""Check that each name in the detections is one animal, and each class a real one."""

import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ...errors import some, warn
from ...io.tables.cells import Table, cell_text, distinct_texts, listed
from ...io.tables.headers import REMARKS
from ...io.tables.names import fold, means_unidentified, warn_of_lookalikes

# As classes these say something, such as no injury.
_STATES = ("none", "empty", "escape", "escaped", "untagged", "unmarked", "notag")


def drop_unidentified(table: Table, unidentified: Any) -> Table:
    """Leave out the rows with these labels for an animal."""
    labels = [cell_text(label) for label in listed(unidentified)]
    if not (lost := table.frame.get("individual", pd.Series()).isin(labels).to_numpy()).any():
        return table
    count = f"{lost.sum():,} of {len(lost):,} rows"
    table.notes.append(f"{count} are left out as unidentified: {table.where(lost)}.")
    return table.subset(~lost)


def warn_of_animals(table: Table, all_named: bool) -> None:
    """Warn of look-alikes, and of words and codes for "not identified", among the animals."""
    column = table.frame["individual"]
    names = column.unique().tolist()
    warn_of_lookalikes(names, f"{table.name}: the animals")
    if not all_named and (doubts := [*filter(means_unidentified, names), *_lone_codes(names)]):
        warn(
            f"{table.name}: the individual could be a name or mean 'not identified' in "
            f"{table.where(column.isin(doubts), column)}. Each such name counts as one animal, "
            "which biases sigma and density. Remove those rows, or rename a real animal."
        )


def _lone_codes(names: list[str]) -> list[str]:
    """Return 999 and the like, unless the animals' own numbers come near them."""
    codes = {"9" * n for n in range(3, 8)}.intersection(names)
    if not codes or len(codes) == len(names):
        return []
    digits = max((len(n) for n in names if n.isdecimal() and n not in codes), default=0)
    return sorted(code for code in codes if len(code) > digits)


def warn_of_classes(table: Table, columns: Iterable[str], unknown: Any) -> None:
    """Warn of classes that seem to mean "not known", or that look like a code in `unknown`."""
    codes = {fold(cell_text(code)) for code in listed(unknown)}
    for header in columns:
        column = table.frame[header]
        if column.dtype.kind != "O" or REMARKS.search(header) or column.nunique() > 32:
            continue
        levels = {text: fold(text) for text in distinct_texts(column)[1] if text}
        doubts = [
            ascii(text)
            for text, key in levels.items()
            if key in codes
            or (means_unidentified(text) and key not in _STATES and not re.search(r"\d", key))
        ]
        if doubts and (codes or len(doubts) < len(levels)):
            warn(
                f"{table.name}: in {header}, {some(doubts)} is read as a class of its own. If it "
                "means that the class is not known, write NA, or list it in unknown=."
            )
