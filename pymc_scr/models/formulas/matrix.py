"""The design matrix that a formula makes of its columns."""

import math
import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import formulae
import numpy as np
import pandas as pd
from formulae.matrices import DesignMatrices
from scipy.linalg import qr

from ...errors import ModelError, some, warn
from ...kernels.arrays import Floats, Ints, group_ids
from .columns import is_factor, level_name
from .parse import NAMESPACE, Formula

MOST_TERMS = 1_000
MOST_DESIGN_VALUES = 200_000_000
_USUAL_DEVIATE = 2.0


def _components(term: Any) -> list[Any]:
    return list(getattr(term, "components", ()))


def _numbers(frame: pd.DataFrame, formula: Formula) -> list[Any]:
    columns = (frame[variable] for variable in formula.variables)
    return [(each.cat.codes if is_factor(each) else each).to_numpy() for each in columns]


class DesignMatrix:
    """A formula fitted to the covariates: its terms, and one row for each distinct case.

    Parameters
    ----------
    counts
        By row of the covariates, where some only serve to sum over undetected animals: how many
        real cases it stands for. Transforms such as `scale` are fitted to those.
    deviates
        Likewise by row: the effect of the individual, in standard deviations.

    Attributes
    ----------
    matrix, offset
        By row. `row_of` maps the covariate table's rows to these.
    covariates, all_covariates
        The columns that the formula reads, as numbers: of the real cases, and of every row.
    groups
        For each random effect: its levels, and the level of each row.
    levels
        Where the formula is a single factor: each of its levels' names, by row.
    deviates, is_usual
        By row. A usual one has the covariates of a real case, and no extreme effect.
    """

    def __init__(
        self,
        name: str,
        formula: Formula,
        frame: pd.DataFrame,
        counts: Ints | None = None,
        deviates: Floats | None = None,
    ) -> None:
        self.name, self.formula = name, formula
        real = frame if counts is None else frame.loc[frame.index.repeat(counts)]
        self._columns = {variable: _describe(real[variable]) for variable in formula.variables}
        self.all_covariates = _numbers(frame, formula)
        self.covariates = self.all_covariates if counts is None else _numbers(real, formula)
        self._fitted: Any = None
        self._check_variation(frame)
        self.terms, self._is_offset = ["Intercept"], np.zeros(1, dtype=bool)
        full = np.ones((len(frame), 1))
        if formula.fixed_variables or "offset" in formula.fixed:
            full = self._fit(real.reset_index(drop=True))
        if counts is not None:
            full = self._beyond_the_real(frame)
        factors = {group: pd.Categorical(frame[group]) for group in formula.groups}
        keys = np.column_stack([full, *(factor.codes for factor in factors.values())])
        self.row_of, first = group_ids(*keys.T[::-1], *([] if deviates is None else [deviates]))
        self.deviates = None if deviates is None else deviates[first]
        self.is_usual = np.bincount(self.row_of, counts) > 0
        if self.deviates is not None:
            self.is_usual &= np.abs(self.deviates) <= _USUAL_DEVIATE
        self.matrix, self.offset = self._split(full[first])
        self.groups = {
            group: (
                [str(level) for level in factor.categories],
                factor.codes[first].astype(np.int64),
            )
            for group, factor in factors.items()
        }
        self._check_rank()
        self.levels: list[str] | None = None
        if len(formula.variables) == 1 and len(first) == len(self.terms) and not self.offset.any():
            column = frame[formula.variables[0]]
            if not formula.groups and column.nunique() == len(first):
                self.levels = [str(level) for level in column.iloc[first]]

    def _check_variation(self, frame: pd.DataFrame) -> None:
        for variable in self.formula.variables:
            if frame[variable].nunique() == 1 and "offset" not in self.formula.fixed:
                raise ModelError(
                    f"{self.name}: {variable!r} is {frame[variable].iloc[0]} everywhere, so it is "
                    "collinear with the intercept. Leave it out of the formula."
                )

    def _check_size(self, terms: list[Any], frame: pd.DataFrame) -> None:
        """Refuse a factor with a level for nearly every row before its matrix is made."""

        def levels(part: Any) -> dict[str, int]:
            makes_factor = re.match(r"[CTS]\(", part.name)
            names = (name for name in part.var_names if name in frame)
            return {n: frame[n].nunique() for n in names if makes_factor or is_factor(frame[n])}

        factors = [
            {name: count for part in _components(term) for name, count in levels(part).items()}
            for term in terms
        ]
        widths = [math.prod(counts.values()) for counts in factors]
        if sum(widths) > MOST_TERMS or sum(widths) * len(frame) > MOST_DESIGN_VALUES:
            widest = factors[int(np.argmax(widths))]
            cause = " and ".join(f"{name!r} has {count:,} levels" for name, count in widest.items())
            raise ModelError(
                f"{self.name}: the formula needs about {sum(widths):,} coefficients over "
                f"{len(frame):,} cases; the limits are {MOST_TERMS:,} coefficients and "
                f"{MOST_DESIGN_VALUES:,} values. {cause or 'It has too many terms'}. Merge levels, "
                "use a random effect, or check for stray text in a column of numbers."
            )

    def _fit(self, frame: pd.DataFrame) -> Floats:
        description = formulae.model_description(self.formula.fixed)
        # formulae codes each term given those before it, and some of its operators leave two
        # terms sharing a factor, whose coding the second then overwrites.
        terms = sorted(description.common_terms, key=lambda term: len(_components(term)))
        description.common_terms = [deepcopy(term) for term in terms]
        self._check_size(terms, frame)
        try:
            with np.errstate(all="ignore"):
                self._fitted = DesignMatrices(description, frame, NAMESPACE).common
        except Exception as error:
            raise ModelError(
                f"{self.name}: '~ {self.formula.fixed}' cannot be built: {error}"
            ) from None
        labels = [
            (label, term.kind) for term in self._fitted.terms.values() for label in term.labels
        ]
        self._is_offset = np.array([kind == "offset" for _, kind in labels])
        self.terms = [str(label) for label, kind in labels if kind != "offset"]
        full = np.asarray(self._fitted.design_matrix, dtype=np.float64)
        undefined = [labels[at][0] for at in np.flatnonzero(~np.isfinite(full).all(axis=0))]
        if undefined:
            raise ModelError(
                f"{self.name}: {some(undefined)} is infinite or undefined in some rows. "
                "Change the transform, or the values that it is given."
            )
        return full

    def _beyond_the_real(self, frame: pd.DataFrame) -> Floats:
        try:
            with np.errstate(all="ignore"):
                full = np.asarray(self._fitted.evaluate_new_data(frame).design_matrix, float)
        except ValueError:
            full = np.full(1, np.nan)
        if not np.isfinite(full).all():
            raise ModelError(
                f"{self.name}: '~ {self.formula.fixed}' is undefined at values that undetected "
                "animals may have. Put the transformed values in a column of their own."
            )
        return full

    def _split(self, full: Floats) -> tuple[Floats, Floats]:
        return full[:, ~self._is_offset], full[:, self._is_offset].sum(axis=1)

    def _check_rank(self) -> None:
        if self.terms in ([], ["Intercept"]):
            return
        usual = self.matrix[self.is_usual]
        scaled = usual / np.maximum(np.linalg.norm(usual, axis=0), 1e-300)
        diagonal = np.abs(np.diag(qr(scaled, mode="r")[0][: len(self.terms)]))
        repeated = [
            term
            for at, term in enumerate(self.terms)
            if at >= len(diagonal) or diagonal[at] < 1e-11
        ]
        if repeated:
            raise ModelError(
                f"{self.name}: {some(repeated)} is collinear with the other terms "
                f"({some(term for term in self.terms if term not in repeated)}). Leave one out."
            )

    def new_frame(self, given: Mapping[str, Any], size: int) -> pd.DataFrame:
        """Covariates for prediction; one that is not given is held at its typical value."""
        columns = {}
        for variable in self.formula.fixed_variables:
            known = self._columns[variable]
            values = pd.Series(list(given.get(variable, [known.typical] * size)))
            if known.levels is None:
                values = pd.to_numeric(values, errors="coerce")
                if values.isna().any():
                    raise ModelError(f"{variable!r} must be a number in every row.")
                if values.min() < known.low or values.max() > known.high:
                    warn(
                        f"{variable!r} was fitted between {known.low:g} and {known.high:g}, so "
                        f"{self.name} is extrapolated in some rows."
                    )
            else:
                values = values.map(level_name)
                if unknown := sorted(set(values) - set(known.levels)):
                    raise ModelError(
                        f"{variable!r} has no level {some(unknown)}, only {some(known.levels)}."
                    )
                values = pd.Categorical(values, known.levels, ordered=True)
            columns[variable] = values
        return pd.DataFrame(columns, index=range(size))

    def evaluate(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The design matrix and offset for the rows of `new_frame`."""
        if self._fitted is None:
            return np.ones((len(frame), 1)), np.zeros(len(frame))
        return self._split(np.asarray(self._fitted.evaluate_new_data(frame).design_matrix, float))

    def typical(self, variable: str) -> Any:
        return self._columns[variable].typical

    def values_of(self, variable: str) -> list[Any]:
        """Values that span a covariate, for plotting its effect."""
        known = self._columns[variable]
        return known.levels or known.few or np.linspace(known.low, known.high, 50).tolist()


@dataclass(frozen=True)
class _Column:
    typical: Any
    levels: list[str] | None = None
    low: float = 0.0
    high: float = 0.0
    few: list[float] | None = None


def _describe(column: pd.Series) -> _Column:
    if is_factor(column):
        return _Column(column.cat.categories[0], list(column.cat.categories))
    distinct = np.unique(column).tolist()
    if len(distinct) <= 2 or (column.dtype.kind == "i" and len(distinct) <= 50):
        return _Column(distinct[0], None, distinct[0], distinct[-1], distinct)
    return _Column(column.mean(), None, distinct[0], distinct[-1])
