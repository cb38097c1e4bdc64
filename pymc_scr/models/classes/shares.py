"""The shares of a set of classes: estimated, fixed, or following a formula."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy.special import log_softmax

from ...data.habitat import Habitat
from ...data.survey import Survey
from ...distributions.encoding import cells_of
from ...errors import ModelError, some
from ...kernels.arrays import Floats
from ...kernels.space.mesh import Mask
from ...kernels.space.share_map import ShareMap
from ...ops.base import Tensor
from ..formulas.coefficients import add_coefficients, term_labels
from ..formulas.columns import MIXTURE, level_name
from ..formulas.covariates import habitat_axis, matching, session_axis
from ..formulas.links import IDENTITY, LOGIT
from ..formulas.predictor import DefaultPrior, Predictor, Quantity
from ..formulas.priors import Priors, Starts, add_dimension, add_prior

type Draws = Callable[[str], Floats]  # from a variable's name to its values, by draw and element

SHARE = "class_share"
_LOG_ODDS = DefaultPrior(0.0, 1.5, 1.0)
# A hidden class with no animals leaves its parameters to wander (Frühwirth-Schnatter 2006).
_MIXTURE_CONCENTRATION = 4.0


def class_names(table: pd.DataFrame) -> list[str]:
    return [", ".join(row) for row in table.to_numpy(dtype=str).tolist()]


def _normalised(log_odds: Floats) -> Floats:
    """log shares by row, from the log odds of every class but the first against it."""
    return log_softmax(np.column_stack([np.zeros(len(log_odds)), log_odds]), axis=1)


def log_sum_exp(values: Tensor) -> Tensor:
    """Along the last axis. PyTensor's own takes seconds to compile."""
    top = disconnected_grad(values.max(axis=-1, keepdims=True))
    return top[..., 0] + pt.log(pt.exp(values - top).sum(axis=-1))


def _by_log_odds(log_shares: Floats, by_row: Floats) -> Floats:
    return (by_row - np.exp(log_shares) * by_row.sum(axis=1, keepdims=True))[:, 1:]


@dataclass(frozen=True, eq=False)
class FixedShares:
    """Shares that are given. `rows` are log shares, by row of a design and by class."""

    table: pd.DataFrame  # a row for each class
    values: Floats

    size, share_map = 0, None

    @classmethod
    def given(cls, table: pd.DataFrame, shares: Any) -> Self:
        """From a dict by the classes' names, or a list in their order."""
        names = class_names(table)
        if isinstance(shares, Mapping):
            by_name = {_label(key): value for key, value in shares.items()}
            shares = [by_name.get(name) for name in names] * (len(by_name) == len(names))
        if len(shares) != len(names) or not all(isinstance(each, Real) for each in shares):
            raise ModelError(
                f"class_share needs one number for each class: {some(map(repr, names), 32)}."
            )
        values = np.array(shares, dtype=float)
        if not ((values > 0).all() and abs(values.sum() - 1) < 0.011):
            raise ModelError(f"Fixed shares must be positive and sum to 1, not {some(shares, 32)}.")
        return cls(table, values / values.sum())

    @property
    def prior_names(self) -> list[str]:
        return []

    def key(self) -> list[Any]:
        return [class_names(self.table), self.values.round(10)]

    def rows(self, theta: Floats) -> Floats:
        return np.log(self.values)[None]

    def theta_for(self, rows: Floats) -> Floats:
        return np.zeros(0)

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        return np.zeros(0)

    def quantities(self, theta: Floats) -> list[Quantity]:
        return []

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> Tensor:
        return pt.as_tensor_variable(self.rows(theta))

    def predicted(self, draws: Draws, rows: pd.DataFrame) -> Floats:
        """Shares that broadcast to draws, rows of covariates and classes."""
        return self.values[None, None]


def _label(key: Any) -> str:
    return ", ".join(map(level_name, key if isinstance(key, tuple) else [key]))


def columns_named_by(shares: Any, table: pd.DataFrame) -> list[str]:
    """The column whose levels a dict's keys are; or else all of them."""
    keys = {_label(key) for key in shares} if isinstance(shares, Mapping) else None
    alone = [column for column in table if set(table[column]) == keys]
    if len(alone) > 1:
        raise ModelError(
            f"class_share could be of {' or '.join(map(repr, alone))}, whose classes have the "
            f"same names. Rename some, or give a share for each of {class_names(table)}."
        )
    return alone or list(table)


@dataclass(frozen=True, eq=False)
class FreeShares:
    """Shares that are estimated, and the same everywhere."""

    table: pd.DataFrame
    name: str = SHARE
    has_mixture: bool = False

    share_map = None

    @property
    def size(self) -> int:
        return len(self.table) - 1

    @property
    def prior_names(self) -> list[str]:
        return [self.name]

    def key(self) -> list[Any]:
        # Stored fits of known classes alone have nothing here.
        return [self.name, class_names(self.table)] * (self.has_mixture or self.name != SHARE)

    def rows(self, theta: Floats) -> Floats:
        logits = np.append(0.0, theta)
        return (logits - np.logaddexp.reduce(logits))[None]

    def theta_for(self, rows: Floats) -> Floats:
        return rows[0, 1:] - rows[0, 0]

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        return _by_log_odds(self.rows(theta), by_row)[0]

    def quantities(self, theta: Floats) -> list[Quantity]:
        shares = zip(class_names(self.table), np.exp(self.rows(theta)[0]), strict=True)
        return [Quantity(f"{self.name}[{name}]", LOGIT, LOGIT.forward(x)) for name, x in shares]

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> Tensor:
        size = len(self.table)
        weight = 1.0
        if self.has_mixture:
            weight = max(_MIXTURE_CONCENTRATION * self.table[MIXTURE].nunique() / size, 2.0)
        prior = priors.get(self.name, pm.Dirichlet.dist(np.full(size, weight)))
        if getattr(prior, "ndim", 1) != 1:
            raise ModelError(
                f"The prior for {self.name!r} must be a vector, such as pm.Dirichlet.dist."
            )
        if theta.any():
            starts[self.name] = np.exp(self.rows(theta)[0])
        dim = "class" if self.name == SHARE else self.name.removesuffix("share") + "class"
        shares = add_prior(self.name, prior, add_dimension(dim, class_names(self.table)))
        return pt.log(shares / shares.sum())[None]

    def predicted(self, draws: Draws, rows: pd.DataFrame) -> Floats:
        shares = draws(self.name)
        return (shares / shares.sum(axis=1, keepdims=True))[:, None]


@dataclass(frozen=True, eq=False)
class ShareFormula:
    """A multinomial logit: each class's log odds against the first follow one formula."""

    table: pd.DataFrame
    predictor: Predictor
    share_map: ShareMap
    sessions: list[str] | None  # their names, if the shares vary by nothing else

    @classmethod
    def over(
        cls, table: pd.DataFrame, text: str, survey: Survey, habitats: Sequence[Habitat]
    ) -> Self:
        axes = habitat_axis(habitats), session_axis(survey.sessions)
        predictor, rows = Predictor.from_formula(SHARE, IDENTITY, _LOG_ODDS, text, axes)
        if predictor.is_hierarchical:
            raise ModelError(f"{SHARE} takes no random effect. Use a factor, such as '~ session'.")
        cells = {id(habitat): cells_of(habitat) for habitat in habitats}
        masks = tuple(
            Mask(cells[id(habitat)], np.broadcast_to(row.ravel(), len(habitat)))
            for habitat, row in zip(habitats, rows, strict=True)
        )
        is_by_session = all(row.size == 1 for row in rows)
        names = [session.name for session in survey.sessions] if is_by_session else None
        return cls(table, predictor, ShareMap(masks, len(predictor.matrix)), names)

    @cached_property
    def terms(self) -> list[str]:
        pairs = product(class_names(self.table)[1:], self.predictor.terms)
        return [f"{name}:{term}" for name, term in pairs]

    @property
    def size(self) -> int:
        return len(self.terms)

    @property
    def prior_names(self) -> list[str]:
        return [f"{SHARE}_coef", *term_labels(SHARE, self.terms)] * bool(self.size)

    def key(self) -> list[Any]:
        assert self.predictor.design is not None
        return [self.terms, self.predictor.design.covariates, self.predictor.offset.round(4)]

    @cached_property
    def _prior(self) -> tuple[Floats, Any]:
        """The shift and scale of all the coefficients, as for a `Predictor`."""
        others = len(self.table) - 1
        return np.tile(self.predictor.shift, others), np.kron(np.eye(others), self.predictor.scale)

    def _coefficients(self, theta: Floats) -> Floats:
        return self._prior[0] + self._prior[1] @ theta

    def _log_odds(self, coefficients: Any) -> Any:
        by_class = coefficients.reshape((len(self.table) - 1, len(self.predictor.terms)))
        return self.predictor.matrix @ by_class.T + self.predictor.offset[:, None]

    def rows(self, theta: Floats) -> Floats:
        return _normalised(self._log_odds(self._coefficients(theta)))

    def theta_for(self, rows: Floats) -> Floats:
        misses = rows[:, 1:] - rows[:, :1] - self._log_odds(self._prior[0])
        return np.linalg.lstsq(self.predictor.matrix @ self.predictor.scale, misses)[0].T.ravel()

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        by_class = _by_log_odds(self.rows(theta), by_row).T
        return (by_class @ self.predictor.matrix).ravel() @ self._prior[1]

    @property
    def _session_rows(self) -> list[int]:
        return [int(mask.density_row[0]) for mask in self.share_map.masks]

    def quantities(self, theta: Floats) -> list[Quantity]:
        pairs = zip(term_labels(SHARE, self.terms), self._coefficients(theta), strict=True)
        found = [Quantity(label, IDENTITY, value) for label, value in pairs]
        if self.sessions is not None:
            labels = product(self.sessions, class_names(self.table))
            logits = LOGIT.forward(np.exp(self.rows(theta)[self._session_rows]).ravel())
            found += [
                Quantity(f"{SHARE}[{session}, {name}]", LOGIT, value)
                for (session, name), value in zip(labels, logits, strict=True)
            ]
        return found

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> Tensor:
        coefficients = add_coefficients(SHARE, self.terms, *self._prior, priors, theta, starts)
        log_odds = self._log_odds(coefficients)
        first = pt.zeros((self.share_map.n_rows, 1))
        rows = pt.concatenate([first, log_odds], axis=1)
        rows -= log_sum_exp(rows)[:, None]
        if self.sessions is not None:
            labels = {"session": self.sessions, "class": class_names(self.table)}
            dims = [add_dimension(*each) for each in labels.items()]
            pm.Deterministic(SHARE, pt.exp(rows[self._session_rows]), dims=dims)
        return rows

    def predicted(self, draws: Draws, rows: pd.DataFrame) -> Floats:
        design = self.predictor.design
        assert design is not None
        columns = {name: matching(name, rows.columns) for name in design.formula.variables}
        given = {name: rows[column] for name, column in columns.items() if column}
        matrix, offset = self.predictor.new_rows(design.new_frame(given, len(rows)))
        values = draws(f"{SHARE}_coef") if self.size else np.zeros((1, 0))
        by_class = values.reshape(len(values), len(self.table) - 1, -1 if self.size else 0)
        log_odds = matrix @ by_class.transpose(0, 2, 1) + offset[:, None]
        shares = np.exp(_normalised(log_odds.reshape(-1, len(self.table) - 1)))
        return shares.reshape(len(values), len(rows), -1)


type Shares = FixedShares | FreeShares | ShareFormula
