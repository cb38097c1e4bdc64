"""The animals of a survey: their sightings, and how each is followed through the sessions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..data.session import Session
from ..data.survey import Survey
from ..distributions.encoding import last_occasions
from ..errors import ModelError, raise_problems, some, warn
from ..kernels.arrays import Ints
from ..kernels.population.survival import periods_between
from .classes.columns import AnimalColumn
from .formulas.columns import MOST_CODES, is_numeric
from .formulas.covariates import matching
from .formulas.parse import Formula


def sightings(sessions: Sequence[Session]) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """A row for each animal in each session; and by column, the animals with two values."""
    columns = list(dict.fromkeys(name for s in sessions for name in s.individuals))
    tables = [s.individuals for s in sessions if s.n_individuals] or [sessions[0].individuals]
    conflicts = {c: [name for s in sessions for name in s.conflicts.get(c, [])] for c in columns}
    return pd.concat(tables, ignore_index=True).reindex(columns=columns), conflicts


class MarkedIndividuals:
    """The animals of a survey, each named once, and their periods.

    A *sighting* is one animal caught in one session, numbered on through the sessions.
    """

    def __init__(self, survey: Survey) -> None:
        sessions = self._sessions = survey.sessions
        counts = [session.n_individuals for session in sessions]
        if not any(counts):
            raise ModelError("Nothing was detected, so there is no animal to follow.")
        self._rows = pd.concat(
            [s.individuals for s in sessions if s.n_individuals], ignore_index=True
        )
        self._who, names = pd.factorize(self._rows["individual"])
        self.names = np.array(names, dtype=object)
        # Each animal's first known value of every covariate.
        self.table = self._rows.groupby(self._who).first().infer_objects().reset_index(drop=True)
        when = np.repeat(np.arange(len(sessions)), counts)
        self.first = when[np.unique(self._who, return_index=True)[1]]
        self.is_recaught = np.bincount(self._who) > 1
        is_removal = np.concatenate([session.removed_on for session in sessions]) >= 0
        last = np.full(len(names), len(sessions) - 1)
        np.minimum.at(last, self._who[is_removal], when[is_removal])
        self.is_removed = np.isin(np.arange(len(names)), self._who[is_removal])
        if ghosts := np.flatnonzero(when > last[self._who]).tolist():
            cases = (
                f"{names[self._who[at]]} (removed in session {sessions[last[self._who[at]]].name}, "
                f"caught in session {sessions[when[at]].name})"
                for at in ghosts
            )
            raise ModelError(
                f"An animal is caught after its death or removal: {some(cases, 5)}. Correct its "
                "name or the column 'removed'. A tag that was used again needs a new name."
            )
        self.animal, self.session = periods_between(self.first, last)
        self.first_period = np.searchsorted(self.animal, np.arange(len(names)))
        self.period_of_sighting = (self.first_period - self.first)[self._who] + when
        self.last_occasion = np.array([s.n_occasions - 1 for s in sessions])[self.session]
        self.last_occasion[self.period_of_sighting] = np.concatenate(
            [last_occasions(session) for session in sessions]
        )

    def covariates(self, variables: Sequence[str]) -> tuple[pd.DataFrame, Ints]:
        """A table of the individual columns among these variables, and each animal's row of it."""
        offered = self._rows.columns[1:]
        columns = sorted({column for name in variables if (column := matching(name, offered))})
        table = self.table[columns]
        problems = [text for column in columns for text in self._problems(column, table[column])]
        raise_problems(problems, "Individual covariates", ModelError)
        if "individual" in (name.casefold() for name in variables):
            table = table.assign(individual=self.names)
        if table.columns.empty:
            return pd.DataFrame(index=range(1)), np.zeros(len(self.names), dtype=np.int64)
        if any(is_numeric(table[c]) and table[c].nunique() > MOST_CODES for c in table):
            # Every animal keeps its row, so that scale() and the priors see the true spread.
            return table, np.arange(len(table))
        row = table.groupby(list(table), sort=False, observed=True).ngroup().to_numpy()
        return table.drop_duplicates(ignore_index=True), row

    def say_how_taken(self, formulas: Sequence[Formula]) -> None:
        """Warn of whole numbers that these take as a slope, and that could be codes for classes."""
        for name in self.table.columns[1:]:
            AnimalColumn.read_by(formulas, name, self.table[name]).say_how_taken(as_classes=False)

    def _problems(self, column: str, first_values: pd.Series) -> list[str]:
        problems = []
        if first_values.isna().any():
            problems.append(
                f"{column!r} is never recorded for animal {some(self.names[first_values.isna()])}. "
                "An open model needs it for every animal: fill it in, or leave it out of the "
                "formulas. Dropping such animals biases survival if they are the ones seen least."
            )
        changing = set(self.names[self._rows[column].groupby(self._who).nunique() > 1])
        changing.update(name for s in self._sessions for name in s.conflicts.get(column, []))
        if changing and is_numeric(first_values):
            warn(
                f"{column!r} differs between the captures of animal {some(sorted(changing))}. "
                "Each animal's first value is used throughout."
            )
        elif changing:
            problems.append(
                f"Animal {some(sorted(changing))} has two values of {column!r}. Keep one, such as "
                "that at first capture, and leave the others empty."
            )
        return problems
