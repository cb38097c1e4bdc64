"""Parts of a survey: some of its sessions, occasions or animals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from ...errors import DataError, raise_problems, some, unknown_names, warn
from ...io.tables.cells import cell_text, listed
from ..layout import Layout
from ..session import Session


class Sessions(tuple[Session, ...]):
    """A survey's sessions, by position or by name."""

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        return self[named_sessions(self, key)[0]]


def _chosen(noun: str, wanted: Any, known: Sequence[str]) -> list[str]:
    names = [cell_text(name) for name in listed(wanted)]
    problems = unknown_names(noun, names, dict.fromkeys(known))
    raise_problems(problems[:8] + [f"Name at least one {noun}."] * (not names), "Survey")
    return names


def named_sessions(sessions: Sequence[Session], wanted: Any) -> list[int]:
    """Where the sessions with these names are, in the survey's order."""
    known = [session.name for session in sessions]
    names = known if wanted is None else _chosen("session", wanted, known)
    return [at for at, name in enumerate(known) if name in names]


def chosen_occasions(sessions: Sequence[Session], wanted: Any) -> list[np.ndarray]:
    """By session: the positions of the occasions with these numbers."""
    if wanted is None:
        return [np.arange(session.n_occasions) for session in sessions]
    numbers, most = listed(wanted), max(session.n_occasions for session in sessions)
    if not numbers or not all(
        isinstance(n, Integral) and not isinstance(n, bool) and 1 <= int(n) <= most for n in numbers
    ):
        raise DataError(f"Survey: occasions are numbered from 1 to {most}, not [{some(numbers)}].")
    if short := [each.name for each in sessions if each.n_occasions < min(numbers)]:
        raise DataError(
            f"Survey: session {some(short)} has none of those occasions. Leave it out by session=."
        )
    places = np.unique(numbers) - 1
    return [places[places < session.n_occasions] for session in sessions]


def _values(sessions: Sequence[Session], column: str) -> list[pd.Series]:
    """By session: each animal's value as text, or "" if it is not known in any session."""
    tables = [each.individuals.reindex(columns=["individual", column]) for each in sessions]
    if column == "individual":
        return [each.individuals[column] for each in sessions]
    texts = [table[column].astype(object).map(cell_text).astype(str) for table in tables]
    every = pd.concat([t.set_axis(own["individual"]) for t, own in zip(texts, tables, strict=True)])
    by_name = every[every != ""].groupby(level=0)
    agreed = by_name.first()[by_name.nunique() == 1]
    return [
        text.where(text != "", table["individual"].map(agreed)).fillna("")
        for text, table in zip(texts, tables, strict=True)
    ]


def chosen_animals(sessions: Sequence[Session], classes: Mapping[str, Any]) -> list[np.ndarray]:
    """By session: whether each animal has one of the wanted values in every such column."""
    columns = list(dict.fromkeys(name for each in sessions for name in each.individuals))
    raise_problems(unknown_names("column of the animals", classes, columns), "Survey")
    kept = [np.ones(session.n_individuals, dtype=bool) for session in sessions]
    for column, wanted in classes.items():
        values = _values(sessions, column)
        known = sorted({value for own in values for value in own} - {""})
        names = _chosen(column, wanted, known)
        if mixed := [name for each in sessions for name in each.conflicts.get(column, [])]:
            raise DataError(f"Survey: animal {some(mixed)} has two values of {column!r}. Keep one.")
        if unknown := sum(int((own == "").sum()) for own in values):
            warn(
                f"The subset leaves out {unknown:,} animals whose {column} is not known, so a "
                f"density from it is too low. To count them, fit the whole survey with {column} in "
                f"a detection formula, and use scr.abundance(by={column!r})."
            )
        kept = [mask & own.isin(names).to_numpy() for mask, own in zip(kept, values, strict=True)]
    return kept


def _layout_over(layout: Layout, occasions: np.ndarray) -> Layout:
    if any(str(name)[-1:].isdigit() for name in layout.covariates):
        numbers = layout.kept_occasions or range(1, occasions[-1] + 2)
        layout = layout._with(kept_occasions=tuple(numbers[at] for at in occasions))
    uses = {"effort": layout.effort, "trials": layout.trials}
    return layout._with(
        **{k: v[:, occasions] for k, v in uses.items() if v is not None and v.shape[1] > 1}
    )


def part_of(
    session: Session, occasions: np.ndarray, is_kept: np.ndarray, layouts: dict[Any, Layout]
) -> tuple[Session, np.ndarray]:
    """A session cut to these occasions and animals, and which of its records are left.

    `layouts` keeps those that have been cut, so that sessions go on sharing them.
    """
    records = np.isin(session.occasion, occasions) & is_kept[session.animal]
    animals, animal = np.unique(session.animal[records], return_inverse=True)
    individuals = session.individuals.iloc[animals].reset_index(drop=True)
    names, key = set(individuals["individual"]), (session.detectors, occasions.tobytes())
    conflicts = {k: [n for n in own if n in names] for k, own in session.conflicts.items()}
    table = session.occasions.iloc[occasions].reset_index(drop=True)
    layout = session.detectors
    if len(occasions) < session.n_occasions:
        layout = layouts.setdefault(key, _layout_over(layout, occasions))
    part = replace(
        session,
        detectors=layout,
        n_occasions=len(occasions),
        occasions=table.assign(occasion=np.arange(1, len(occasions) + 1)),
        effort=session.effort[:, occasions],
        trials=None if session.trials is None else session.trials[:, occasions],
        individuals=individuals,
        conflicts={column: own for column, own in conflicts.items() if own},
        # Removed on an occasion that is left out, an animal is still absent from the later ones.
        removed_on=np.searchsorted(occasions, session.removed_on[animals], "right") - 1,
        animal=animal,
        occasion=np.searchsorted(occasions, session.occasion[records]),
        **{name: getattr(session, name)[records] for name in ("detector", "count", "xy")},
    )
    return part, records
