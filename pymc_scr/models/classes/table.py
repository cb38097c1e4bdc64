"""The classes of a population: all that a model asks of how its animals differ."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from ...errors import ModelError, some
from ...kernels.arrays import Bools, Floats, Ints, Parameters
from ...kernels.space.share_map import ShareMap
from ...ops.base import Tensor
from ..formulas.columns import MIXTURE, as_numbers, is_reserved, level_name
from ..formulas.covariates import matching
from ..formulas.predictor import Predictor, Quantity
from ..formulas.priors import Priors, Starts
from .quadrature import Quadrature
from .shares import Draws, ShareFormula, Shares

_HIDDEN_SPREAD = 0.7


def places(table: pd.DataFrame, among: pd.DataFrame) -> Ints:
    """For each row of a table: the row of another that it agrees with, in that one's columns."""
    place = {tuple(row): at for at, row in enumerate(among.to_numpy().tolist())}
    return np.array([place[tuple(row)] for row in table[list(among)].to_numpy().tolist()])


@dataclass(frozen=True, eq=False)
class Classes:
    """Classes of animal, and the term for their shares.

    A population lays formulas over `table`, lets each detected animal be of the classes that are
    `allowed`, and takes this as its term "class_share". That has a log share for each class; with
    a `share_map`, it has those of each of the map's rows in turn.
    """

    groups: pd.DataFrame  # the known and hidden classes: a row for each combination, as text
    in_group: Bools  # by detected animal and group: whether it may be of that one
    shares: Sequence[Shares] = ()  # of the classes that some columns make; their product
    quadrature: Quadrature | None = None  # splits the groups by continuous differences
    n_hidden: int = 1
    slopes: Sequence[str] = ()  # the columns of `groups` that are numbers as they stand

    @cached_property
    def group_of(self) -> Ints:
        return self.quadrature.nodes.group if self.quadrature else np.arange(len(self.groups))

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each class, with the columns that formulas read and any reserved ones."""
        table = self.groups.iloc[self.group_of].reset_index(drop=True)
        table = table.assign(**{name: as_numbers(table[name]) for name in self.slopes})
        nodes = self.quadrature
        return table.assign(**nodes.columns, **nodes.reserved_columns) if nodes else table

    @property
    def allowed(self) -> Bools:
        """By detected animal and class."""
        return self.quadrature.allowed if self.quadrature else self.in_group

    @property
    def of_undetected(self) -> Bools:
        """The classes that have any share to speak of: all but those of animals' own values."""
        return self.quadrature.is_on_grid if self.quadrature else np.ones(len(self.groups), bool)

    @property
    def observable(self) -> pd.DataFrame:
        """`table` as a survey would record it."""
        hidden = [MIXTURE] * (self.n_hidden > 1)
        return self.table.drop(columns=[*hidden, *filter(is_reserved, self.table)])

    @property
    def recorded(self) -> Bools:
        """By animal and known class: whether its records allow it."""
        return self.in_group[:, :: self.n_hidden]

    @property
    def known(self) -> pd.DataFrame:
        """A row for each known class."""
        return self.groups.iloc[:: self.n_hidden].drop(columns=[MIXTURE] * (self.n_hidden > 1))

    @property
    def measured(self) -> dict[str, Floats]:
        """Each continuous covariate, by animal."""
        return {x.name: x.values for x in self.quadrature.measurements} if self.quadrature else {}

    @cached_property
    def log_breadth(self) -> Floats:
        """By animal: what to take from its log-likelihood, for a density of its covariates."""
        measurements = self.quadrature.measurements if self.quadrature else []
        return sum((each.log_breadth for each in measurements), np.zeros(len(self.in_group)))

    def hidden_spread(self, sigma: Predictor) -> float:
        """What the nodes must allow for: the smallest σ that no record shows, over the usual."""
        variables = sigma.design.formula.variables if sigma.design else ()
        is_hidden = self.n_hidden > 1 and matching(MIXTURE, variables)
        return _HIDDEN_SPREAD if is_hidden or sigma.deviates is not None else 1.0

    def data_key(self) -> list[Any]:
        """What the likelihood explains besides the detections, for a fingerprint."""
        return [
            self.recorded,
            *(np.nan_to_num(each, nan=-1e300) for each in self.measured.values()),
        ]

    def key(self) -> list[Any]:
        """What stands for the classes in a model's fingerprint."""
        return [self.allowed, *(part.key() for part, _ in self._parts)]

    @property
    def share_map(self) -> ShareMap | None:
        return next((each.share_map for each in self.shares if each.share_map), None)

    @property
    def predictors(self) -> list[Predictor]:
        """That of the shares' formula, if they have one."""
        return [each.predictor for each in self.shares if isinstance(each, ShareFormula)]

    @cached_property
    def _parts(self) -> list[tuple[Shares | Quadrature, Ints]]:
        """Each factor of the shares, and its column for each class."""
        parts: list[Any] = [(x, places(self.groups, x.table)[self.group_of]) for x in self.shares]
        return parts + [(self.quadrature, np.arange(len(self.table)))] * bool(self.quadrature)

    def _split(self, theta: Floats) -> Iterator[tuple[Shares | Quadrature, Ints, Floats]]:
        start = 0
        for part, column in self._parts:
            yield part, column, theta[start : start + part.size]
            start += part.size

    @property
    def size(self) -> int:
        return sum(part.size for part, _ in self._parts)

    @property
    def prior_names(self) -> list[str]:
        return [name for part, _ in self._parts for name in part.prior_names]

    def rows(self, theta: Floats) -> Floats:
        factors = (part.rows(own)[:, column] for part, column, own in self._split(theta))
        return sum(factors, np.zeros((1, 1))).ravel()

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        by_class, slopes = by_row.reshape(-1, len(self.group_of)), [np.zeros(0)]
        for part, column, own in self._split(theta):
            given = by_class if part.share_map else by_class.sum(axis=0, keepdims=True)
            if part is not self.quadrature:
                given = given @ np.eye(column.max() + 1)[column]
            slopes.append(part.pull_back(own, given))
        return np.concatenate(slopes)

    def quantities(self, theta: Floats) -> list[Quantity]:
        return [each for part, _, own in self._split(theta) for each in part.quantities(own)]

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> Tensor:
        """Add the variables to the model, and their values at theta to `starts`. Returns rows."""
        if not self._parts:
            return pt.zeros(1)
        factors = [
            rows if np.array_equal(column, np.arange(len(column))) else rows[:, column]
            for part, column, own in self._split(theta)
            for rows in [part.build(priors, own, starts)]
        ]
        return sum(factors[1:], factors[0]).ravel()

    def by_cell(self, parameters: Parameters, session: int) -> Floats:
        """The shares in each cell of a session's habitat; or in one row, if they never vary."""
        shares = np.exp(parameters["class_share"]).reshape(-1, len(self.group_of))
        return shares[self.share_map.masks[session].density_row] if self.share_map else shares

    def named(self, levels: Any) -> Bools:
        """By class: whether it has these levels, given by column."""
        is_named = np.ones(len(self.groups), dtype=bool)
        for name, level in levels.items() if isinstance(levels, Mapping) else [(levels, None)]:
            column = matching(str(name), self.groups.columns)
            if not column or level_name(level) not in set(self.groups[column]):
                own = [{x: y} for x in self.groups for y in self.groups[x].unique()]
                raise ModelError(
                    f"{levels!r} is no class of this model, which has {some(own, 12) or 'none'}."
                )
            is_named &= (self.groups[column] == level_name(level)).to_numpy()
        return is_named[self.group_of]

    def mixes(self, parameters: Parameters) -> Floats | None:
        """By known or hidden class: the shares of its nodes. None where it has none."""
        shares = np.exp(parameters["class_share"][: len(self.group_of)])
        return shares * (self.group_of == np.c_[: len(self.groups)]) if self.quadrature else None

    def predicted(self, draws: Draws, rows: pd.DataFrame) -> Floats:
        """By draw and row of covariates: the share of the classes that the row names."""
        found = np.ones((1, 1))
        for part in self.shares:
            named = {
                name: rows[own] for name in part.table if (own := matching(name, rows.columns))
            }
            is_member = [
                wanted.map(level_name).to_numpy(object)[:, None]
                == part.table[name].to_numpy(object)
                for name, wanted in named.items()
            ]
            if named:
                found = found * (part.predicted(draws, rows) * np.all(is_member, axis=0)).sum(
                    axis=2
                )
        return found

    def remixed(self, theta: Floats, order: Sequence[int], tilt: Floats) -> Floats:
        """theta with the hidden classes put in this order, and their log shares then tilted."""
        found = []
        for part, _, own in self._split(theta):
            if not isinstance(part, Quadrature) and MIXTURE in part.table:
                # The hidden class is the last column, so it changes fastest.
                rows = part.rows(own)
                rows = rows.reshape(len(rows), -1, self.n_hidden)[..., order] + tilt
                own = part.theta_for(rows.reshape(len(rows), -1))
            found.append(own)
        return np.concatenate(found)
