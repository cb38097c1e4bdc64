"""Gathers the columns that a formula reads, from the tables that it may see."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data.habitat import Habitat
from ...data.session import Session
from ...errors import ModelError, raise_problems, some
from ...kernels.arrays import Ints
from .columns import (
    INDIVIDUAL,
    as_covariate,
    as_numbers,
    count_column,
    effect_column,
    is_reserved,
)
from .matrix import DesignMatrix
from .parse import Formula

MOST_CASES = 20_000_000
# The responses whose names no column can take. The others give way to a user's own.
BEHAVIOUR = "caught_before", "caught_here_before"
# What secr and oSCR call things, and what people hope to find.
_ADVICE = {
    "b": "caught_before",
    "bk": "caught_here_before",
    "B": "caught_last",
    "Bk": "caught_here_last",
    "k": "detector_caught_before",
    "K": "detector_caught_last",
    "t": "C(occasion)",
    "T": "occasion",
    "h2": "mixture, with mixture=2 among the model's arguments",
    "mixture": "it in a formula for detection, with mixture=2 among the model's arguments",
    "individual": "(1|individual) in a formula for detection",
}


@dataclass
class Axis:
    """One kind of table. Sessions with the same `source` share theirs, which is made on demand."""

    noun: str
    sources: Sequence[Any]  # by session
    make: Callable[[Any], pd.DataFrame]

    @cached_property
    def tables(self) -> list[pd.DataFrame]:
        made = {id(source): source for source in self.sources}
        made = {key: self.make(source) for key, source in made.items()}
        return [made[id(source)] for source in self.sources]

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(str(name) for table in self.tables for name in table))


def shared_axis(noun: str, table: pd.DataFrame, n_sessions: int) -> Axis:
    return Axis(noun, [table] * n_sessions, lambda same: same)


def detector_axis(sessions: Sequence[Session]) -> Axis:
    def make(layout: Any) -> pd.DataFrame:
        own = {"detector": layout.ids, layout.id_column: layout.ids}
        return layout.covariates.assign(**own, x=layout.xy[:, 0], y=layout.xy[:, 1])

    return Axis("detector", [session.detectors for session in sessions], make)


def occasion_axis(sessions: Sequence[Session]) -> Axis:
    """Occasion and session columns, with `session` and `trend`, its place counted from 0."""
    names = [session.name for session in sessions]

    def make(session: Session) -> pd.DataFrame:
        level = pd.Categorical([session.name] * session.n_occasions, names, ordered=True)
        own = {} if "trend" in session.occasions else {"trend": names.index(session.name)}
        return session.occasions.assign(session=level, **own)

    return Axis("occasion", sessions, make)


def session_axis(sessions: Sequence[Session]) -> Axis:
    """One row for each session: the occasion columns that do not change within any."""
    occasions = occasion_axis(sessions)

    def make(index: int) -> pd.DataFrame:
        return occasions.tables[index][:1][steady()]

    @cache
    def steady() -> list[str]:
        varying = {
            name for table in occasions.tables for name in table if table[name].nunique() > 1
        }
        shared = set.intersection(*(set(table) for table in occasions.tables))
        return [name for name in occasions.columns if name in shared - varying - {"occasion"}]

    return Axis("session", list(range(len(sessions))), make)


def habitat_axis(habitats: Sequence[Habitat]) -> Axis:
    def make(habitat: Habitat) -> pd.DataFrame:
        return habitat.covariates.assign(x=habitat.xy[:, 0], y=habitat.xy[:, 1])

    return Axis("habitat cell", habitats, make)


def matching(name: str, columns: Sequence[Any]) -> str | None:
    """The column that a formula's name refers to; letter case need not agree."""
    same = [column for column in columns if str(column).casefold() == name.casefold()]
    return name if name in same else same[0] if len(same) == 1 else None


def is_repeated(name: str, axes: Sequence[Axis]) -> bool:
    """Whether a column of the detections is one that a trap, occasion or session has too."""
    return bool(matching(name, [*(c for axis in axes for c in axis.columns), *BEHAVIOUR]))


def _locate(name: str, formula: Formula, axes: Sequence[Axis]) -> dict[str, int]:
    """Which axis holds each variable."""
    owners, problems = {}, []
    for variable in formula.variables:
        found = [at for at, axis in enumerate(axes) if matching(variable, axis.columns)]
        if variable == "Session":
            problems.append(
                "'Session' is a trend in secr. Write trend for that, or session for a factor."
            )
        elif len(found) == 1:
            owners[variable] = found[0]
        elif found:
            nouns = " and the ".join(axes[at].noun for at in found)
            problems.append(f"{variable!r} is a column of both the {nouns} tables. Rename one.")
        else:
            known = some((c for axis in axes for c in axis.columns if not is_reserved(c)), 30)
            advice = f" Use {_ADVICE[variable]}." if variable in _ADVICE else ""
            problems.append(
                f"{variable!r} is not a column that it can use. Those are: {known}.{advice}"
            )
    for variable, owner in owners.items():
        axis = axes[owner]
        for table in {id(table): table for table in axis.tables}.values():
            column = matching(variable, table.columns)
            missing = np.flatnonzero(table[column].isna()) if column else np.arange(len(table))
            if len(missing):
                labels = table[axis.noun].iloc[missing] if axis.noun in table else missing + 1
                problems.append(
                    f"{variable!r} is missing for {axis.noun} {some(labels)}. "
                    "Fill it in there, or leave it out of the formula."
                )
                break
    raise_problems(problems, name, ModelError)
    return owners


def _of_classes(
    name: str, formula: Formula, axes: Sequence[Axis]
) -> tuple[Formula, dict[str, int]]:
    """The formula less any `(1|individual)` that classes stand for; and their columns for it."""
    for at, axis in enumerate(axes):
        if axis.noun == INDIVIDUAL:
            measured = (matching(variable, axis.columns) for variable in formula.fixed_variables)
            wanted = [effect_column(name), *(count_column(each) for each in measured if each)]
            if effect_column(name) in axis.columns:
                others = (group for group in formula.groups if group.casefold() != INDIVIDUAL)
                formula = replace(formula, groups=tuple(others))
            return formula, {column: at for column in wanted if column in axis.columns}
    return formula, {}


def design_over(
    name: str, formula: Formula, axes: Sequence[Axis]
) -> tuple[DesignMatrix, list[Ints]]:
    """Fit a formula to every combination of the tables that it reads.

    Also returns each session's rows of the design, with one dimension for each axis, of length
    1 where the formula does not read it.
    """
    formula, reserved = _of_classes(name, formula, axes)
    owners, n_sessions = _locate(name, formula, axes) | reserved, len(axes[0].sources)
    used = sorted(set(owners.values()))
    spans: dict[tuple[int, ...], tuple[int, list[int]]] = {}
    parts: dict[str, list[pd.Series]] = {variable: [] for variable in owners}
    keys, size = [], 0
    for session in range(n_sessions):
        keys.append(tuple(id(axes[at].tables[session]) for at in used))
        if keys[-1] in spans:
            continue
        shape = [len(axis.tables[session]) if at in used else 1 for at, axis in enumerate(axes)]
        spans[keys[-1]], size = (size, shape), size + math.prod(shape)
        if size > MOST_CASES:
            raise ModelError(
                f"{name}: the formula crosses more than {MOST_CASES:,} combinations of "
                f"{' and '.join(axes[at].noun for at in used)}. Pool occasions, or drop a term."
            )
        for variable, owner in owners.items():
            table, index = axes[owner].tables[session], np.indices(shape, sparse=True)[owner]
            column = table[matching(variable, table.columns)]
            parts[variable].append(column.iloc[np.broadcast_to(index, shape).ravel()])
    columns = {key: as_covariate(pd.concat(part, ignore_index=True)) for key, part in parts.items()}
    for variable in formula.numbers:
        if axes[owners[variable]].noun == INDIVIDUAL:
            columns[variable] = as_numbers(columns[variable])
    given = {column: columns.pop(column).to_numpy() for column in reserved}
    deviates = given.pop(effect_column(name), None)
    counts = np.max(list(given.values()), axis=0) if given else None
    design = DesignMatrix(name, formula, pd.DataFrame(columns, index=range(size)), counts, deviates)
    return design, [
        design.row_of[start : start + math.prod(shape)].reshape(shape)
        for start, shape in (spans[key] for key in keys)
    ]
