"""Classes of animals, such as sexes, whose shares a closed model estimates."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.session import Session
from ..errors import ModelError, raise_problems, some, warn
from ..kernels.arrays import Bools
from .columns import MOST_CODES, is_number, level_name
from .covariates import matching

MOST_CLASSES = 32
_MEANS_UNKNOWN = {"u", "unk", "unknown", "undetermined", "?"}


class Classes(NamedTuple):
    table: pd.DataFrame  # one row for each combination of the columns that formulas use
    allowed: Bools  # by detected animal and class

    @property
    def names(self) -> list[str]:
        return [", ".join(row) for row in self.table.to_numpy(dtype=str).tolist()]


def _problems(column: str, values: pd.Series, sessions: Sequence[Session]) -> list[str]:
    known = values.dropna()
    if is_number(known) and (known.nunique() > MOST_CODES or (known % 1).any()):
        return [
            f"{column!r} is continuous, and undetected animals have no value for it. "
            "Cut it into classes named by text, for example with pandas.cut."
        ]
    conflicts = [name for session in sessions for name in session.conflicts.get(column, [])]
    if conflicts:
        return [
            f"Animal {some(conflicts)} has two values of {column!r}. Keep one, or leave it empty. "
            "If it describes a trap or an occasion, put it in their table."
        ]
    if known.nunique() < 2:
        return [f"{column!r} has fewer than two known classes. Leave it out of the formulas."]
    return []


def find_classes(sessions: Sequence[Session], variables: Iterable[str]) -> Classes:
    """The classes that the individual columns among these variables make."""
    n_animals = sum(session.n_individuals for session in sessions)
    offered = list(dict.fromkeys(name for s in sessions for name in s.individuals.columns[1:]))
    columns = sorted({column for name in variables if (column := matching(name, offered))})
    if not columns:
        return Classes(pd.DataFrame(index=range(1)), np.ones((n_animals, 1), dtype=bool))
    tables = [s.individuals for s in sessions if s.n_individuals] or [sessions[0].individuals]
    animals = pd.concat(tables, ignore_index=True).reindex(columns=columns)
    problems = [text for column in columns for text in _problems(column, animals[column], sessions)]
    raise_problems(problems, "Individual covariates", ModelError)
    named = {
        name: animals[name].astype(object).map(level_name, na_action="ignore") for name in columns
    }
    levels = [sorted(named[column].dropna().unique()) for column in columns]
    if np.prod([len(each) for each in levels], dtype=float) > MOST_CLASSES:
        raise ModelError(f"{some(columns)} make more than {MOST_CLASSES} classes. Merge some.")
    for column, names in zip(columns, levels, strict=True):
        for name in (name for name in names if name.casefold() in _MEANS_UNKNOWN):
            warn(
                f"{name!r} is taken as a class of {column!r} like any other. If it means that the "
                f"class is not known, pass unknown={name!r} when reading the survey."
            )
    table = pd.DataFrame(product(*levels), columns=columns)
    allowed = np.ones((n_animals, len(table)), dtype=bool)
    for column, values in named.items():
        is_equal = values.to_numpy(object)[:, None] == table[column].to_numpy(object)
        allowed &= is_equal | values.isna().to_numpy()[:, None]
    return Classes(table, allowed)
