"""Covariates of the detectors that change by occasion: numbered columns, such as bait1, bait2."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, some
from ..io.tables.table import load_table
from .effort import occasion_numbers

MOST_COLUMNS = 20_000
# The part before the number is a stem, or a stem and a separator.
_NUMBERED = re.compile(r"(.*?)(\d{1,9})", re.DOTALL)
_SEPARATORS = ("", "_", ".", " ", "-")


def numbered_columns(stem: str, columns: Iterable[Any]) -> list[dict[int, Any]]:
    """For each way of spelling a stem's columns, such as bait1 or bait.1: those, by number."""
    families: dict[str, dict[int, Any]] = {}
    for column in columns:
        name = str(column).casefold()
        rest = name.startswith(stem.casefold()) and _NUMBERED.fullmatch(
            name[len(stem.casefold()) :]
        )
        if rest and rest[1] in _SEPARATORS:
            number, spelling = int(rest[2]), rest[1]
            while number in families.get(spelling, ()):  # such as bait1 and bait01
                spelling += "0"
            families.setdefault(spelling, {})[number] = column
    return list(families.values())


def with_columns(
    frame: pd.DataFrame, word: str, source: Any, columns: Mapping[str, str] | None
) -> pd.DataFrame:
    """A layout's rows, with a table's covariates. One by occasion gets a column for each."""
    table = load_table(
        source, "covariates", required=[word], optional=["occasion", "session"], columns=columns
    )
    table.check()
    rows, keys = table.frame, [word]
    if "session" in rows and "session" in frame:
        keys.append("session")
    elif "session" in rows and rows["session"].nunique() > 1:
        raise DataError(
            f"covariates: the table has several sessions, which these {word}s do not. Give Survey "
            "a dict: {name: detectors.with_covariates(rows) for name, rows in "
            "table.groupby('session')}."
        )
    own = [c for c in frame if c in rows and c not in (*keys, "session")]
    names = [c for c in rows if c not in (word, "occasion", "session", *own)]
    unknown = ~pd.MultiIndex.from_frame(rows[keys]).isin(pd.MultiIndex.from_frame(frame[keys]))
    table.flag(unknown, f"unknown {word}", "Correct its name, or drop the row.", rows[word])
    by_occasion = ["occasion"] * ("occasion" in rows)
    remedy = "Keep one row." if by_occasion else "Keep one row, or add a column 'occasion'."
    table.flag(rows.duplicated(keys + by_occasion), f"{word} is repeated", remedy, rows[word])
    occasion = occasion_numbers(table) if by_occasion else np.ones(len(rows), dtype=np.int64)
    if rows.empty:
        table.problems.append("it has no rows.")
    if not names:
        table.problems.append(f"it has no new column. The {word}s have {some(frame, 20)}.")
    if len(names) * occasion.max(initial=0) > MOST_COLUMNS:
        table.problems.append(
            f"{len(names):,} covariates on {occasion.max():,} occasions are over the limit of "
            f"{MOST_COLUMNS:,} in all. Pool occasions, or drop columns."
        )
    table.check()
    # A column that the layout has too, such as x, must say the same.
    both = frame.merge(rows[keys + own], on=keys, suffixes=("", "\0"))
    clashes = [c for c in own if not (both[c].eq(both[f"{c}\0"]) | both[f"{c}\0"].isna()).all()]
    clashes += [name for name in names if by_occasion and numbered_columns(name, frame)]
    if clashes:
        raise DataError(f"covariates: the {word}s have other values of {some(clashes)}. Rename it.")

    place = np.full((len(frame), occasion.max(initial=1)), -1)
    pairs = frame[keys].reset_index(names="at").merge(rows[keys].reset_index(names="row"), on=keys)
    place[pairs["at"], occasion[pairs["row"]] - 1] = pairs["row"]
    added = {
        f"{name}_{k + 1}" if by_occasion else name: rows[name].reindex(at).set_axis(frame.index)
        for name in names
        for k, at in enumerate(place.T)
    }
    return pd.concat([frame, pd.DataFrame(added)], axis=1)
