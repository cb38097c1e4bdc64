"""The animals of a survey: their classes, and how each is followed through the sessions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ..data.session import Session
from ..data.survey import Survey
from ..distributions.encoding import last_occasions
from ..errors import ModelError, raise_problems, some, warn
from ..kernels.arrays import Bools, Floats, Ints
from ..kernels.population.survival import periods_between
from ..ops.base import Tensor
from .detection import DetectionModel
from .formulas.columns import MOST_CODES, is_numeric, level_name
from .formulas.covariates import is_repeated, matching
from .formulas.links import LOGIT
from .formulas.predictor import Quantity
from .formulas.priors import Priors, add_dimension, add_prior

MOST_CLASSES = 32
_MEANS_UNKNOWN = {"u", "unk", "unknown", "undetermined", "?"}


@dataclass(frozen=True, eq=False)
class Classes:
    """Classes of animal, such as sexes, and the term for their shares."""

    table: pd.DataFrame  # one row for each combination of the columns that formulas use
    allowed: Bools  # by detected animal and class

    @property
    def names(self) -> list[str]:
        return [", ".join(row) for row in self.table.to_numpy(dtype=str).tolist()]

    @property
    def size(self) -> int:
        return len(self.table) - 1

    @property
    def prior_names(self) -> list[str]:
        return ["class_share"] * bool(self.size)

    def rows(self, theta: Floats) -> Floats:
        logits = np.append(0.0, theta)
        return logits - np.logaddexp.reduce(logits)

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        return (by_row - np.exp(self.rows(theta)) * by_row.sum())[1:]

    def quantities(self, theta: Floats) -> list[Quantity]:
        shares = zip(self.names, np.exp(self.rows(theta)), strict=True) if self.size else ()
        return [Quantity(f"class_share[{name}]", LOGIT, LOGIT.forward(x)) for name, x in shares]

    def build(self, priors: Priors) -> Tensor:
        """Add the shares to the model, and return their logs."""
        if not self.size:
            return pt.zeros(1)
        prior = priors.get("class_share", pm.Dirichlet.dist(np.ones(len(self.table))))
        if getattr(prior, "ndim", 1) != 1:
            raise ModelError(
                "The prior for 'class_share' must be a vector, such as pm.Dirichlet.dist."
            )
        shares = add_prior("class_share", prior, add_dimension("class", self.names))
        return pt.log(shares / shares.sum())


def _problems(column: str, values: pd.Series, conflicts: Collection[str]) -> list[str]:
    known = values.dropna()
    if is_numeric(known) and (known.nunique() > MOST_CODES or (known % 1).any()):
        return [
            f"{column!r} is continuous, and undetected animals have no value for it. "
            "Cut it into classes named by text, for example with pandas.cut."
        ]
    if conflicts:
        return [
            f"Animal {some(conflicts)} has two values of {column!r}. Keep one, or leave it empty. "
            "If it describes a trap or an occasion, put it in their table."
        ]
    if known.nunique() < 2:
        return [f"{column!r} has fewer than two known classes. Leave it out of the formulas."]
    return []


def sightings(sessions: Sequence[Session]) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """A row for each animal in each session; and by column, the animals with two values."""
    columns = list(dict.fromkeys(name for s in sessions for name in s.individuals))
    tables = [s.individuals for s in sessions if s.n_individuals] or [sessions[0].individuals]
    conflicts = {c: [name for s in sessions for name in s.conflicts.get(c, [])] for c in columns}
    return pd.concat(tables, ignore_index=True).reindex(columns=columns), conflicts


def find_classes(
    animals: pd.DataFrame, conflicts: Mapping[str, list[str]], model: DetectionModel, *more: str
) -> Classes:
    """The classes made by the animals' columns that detection, or more variables, read."""
    # A column that changes within an animal, and that a trap or occasion has too, is theirs.
    theirs = [name for name, own in conflicts.items() if own and is_repeated(name, model.axes)]
    offered, n_animals = [name for name in animals.columns[1:] if name not in theirs], len(animals)
    columns = sorted({c for name in (*model.variables, *more) if (c := matching(name, offered))})
    if not columns:
        return Classes(pd.DataFrame(index=range(1)), np.ones((n_animals, 1), dtype=bool))
    problems = [text for c in columns for text in _problems(c, animals[c], conflicts.get(c, ()))]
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
