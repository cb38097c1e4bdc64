"""One parameter's linear predictor: its rows, its default prior, and its place in the model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.linalg import solve_triangular

from ...errors import ModelError
from ...kernels.arrays import Bools, Floats, Ints
from ...ops.base import Tensor
from .coefficients import add_coefficients, given_priors, term_labels
from .columns import INDIVIDUAL, storable
from .covariates import Axis, design_over
from .links import IDENTITY, LOG, LOGIT, Link
from .matrix import DesignMatrix
from .parse import parse
from .priors import RAW, LogitNormal, Priors, Starts, add_dimension, add_prior, wide_lognormal


class DefaultPrior(NamedTuple):
    """A default prior: normal on the link scale."""

    centre: float
    width: float
    slope_width: float  # of a contrast, or of the slope on a covariate's standard deviation


class Quantity(NamedTuple):
    """Something that a fit reports, on its link scale."""

    name: str
    link: Link
    value: float


def shape_of_values(name: str, given: Any) -> tuple[int | None, ...]:
    """The shape of the numbers or the expression that stand in place of a formula."""
    try:
        return given.type.shape if isinstance(given, Variable) else np.asarray(given, float).shape
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} must be a formula such as '~ 1', a number or a PyTensor expression, "
            f"not {given!r:.60}. Priors go in priors=."
        ) from None


@dataclass(frozen=True, eq=False)
class Predictor:
    """A parameter's value in each row of its design.

    Its coefficients are ``shift + scale @ theta``, where theta is standard normal under the
    default prior. A fixed parameter has no coefficients. An expression has an intercept alone,
    which stands in for it in first estimates. With `(1|individual)`, which classes sum out,
    theta ends in one more value, for its standard deviation.
    """

    name: str
    link: Link
    default: DefaultPrior
    matrix: Floats
    offset: Floats
    terms: list[str] = field(default_factory=list)
    design: DesignMatrix | None = None
    expression: Tensor = None

    @classmethod
    def from_formula(
        cls, name: str, link: Link, default: DefaultPrior, text: str, axes: Sequence[Axis]
    ) -> tuple[Self, list[Ints]]:
        """The predictor, and each session's rows of it."""
        design, rows = design_over(name, parse(name, text), axes)
        return cls(name, link, default, design.matrix, design.offset, design.terms, design), rows

    @classmethod
    def from_values(
        cls, name: str, link: Link, default: DefaultPrior, given: Any, n_rows: int
    ) -> Self:
        """For an expression on the link scale, or for fixed numbers on the natural scale."""
        if isinstance(given, Variable):
            ones = np.ones((n_rows, 1))
            return cls(
                name, link, default, ones, np.zeros(n_rows), ["Intercept"], None, given.ravel()
            )
        with np.errstate(all="ignore"):
            offset = link.forward(np.asarray(given, dtype=float).ravel())
        if not np.isfinite(offset).all():
            wanted = "positive" if link == LOG else "between 0 and 1"
            raise ModelError(f"A fixed {name} must be {wanted}.")
        return cls(name, link, default, np.zeros((n_rows, 0)), offset)

    def with_intercept(self) -> Self:
        if self.constant.any():
            return self
        matrix = np.column_stack([np.ones(len(self.matrix)), self.matrix])
        return replace(self, matrix=matrix, terms=["Intercept", *self.terms])

    @property
    def size(self) -> int:
        return len(self.terms) + (self.deviates is not None)

    @property
    def deviates(self) -> Floats | None:
        """By row: the effect of the individual, in standard deviations."""
        return self.design.deviates if self.design else None

    @property
    def is_usual(self) -> Bools:
        """By row: false for those that only serve to sum over unusual animals."""
        return self.design.is_usual if self.design else np.ones(len(self.matrix), dtype=bool)

    @property
    def is_scalar(self) -> bool:
        has_effects = self.design is None or self.design.groups or self.deviates is not None
        return self.terms == ["Intercept"] and not has_effects

    @property
    def is_hierarchical(self) -> bool:
        """Whether it has variables other than its coefficients."""
        return self.expression is not None or bool(self.design and self.design.groups)

    @cached_property
    def constant(self) -> Floats:
        """The coefficients that raise every row by 1, or zeros if none do."""
        if self.terms[:1] == ["Intercept"]:
            return np.eye(len(self.terms))[0]
        ones = np.ones(len(self.matrix))
        sizes = np.abs(self.matrix).max(axis=0)
        solution = np.linalg.lstsq(self.matrix / sizes, ones)[0]
        solution = np.where(np.abs(solution) > 1e-7, solution / sizes, 0.0)
        solution = np.where(np.isclose(solution, 1.0, rtol=1e-7), 1.0, solution)
        return solution * np.allclose(self.matrix @ solution, ones, rtol=1e-7)

    @cached_property
    def scale(self) -> Floats:
        """Levels and contrasts are independent. Continuous terms get Zellner's g-prior.

        That is equally wide for every pattern that they can add to the levels and contrasts, so
        no covariate's origin or unit matters, in a square or an interaction either.
        """
        is_level = self.constant != 0
        is_continuous = ~(is_level | ((self.matrix == 0) | (self.matrix == 1)).all(axis=0))
        widths = np.where(
            is_level, self.default.width * np.abs(self.constant), self.default.slope_width
        )
        scale = np.diag(widths)
        if is_continuous.any():
            order = np.argsort(is_continuous, kind="stable")
            usual = self.matrix[self.is_usual]
            triangle = np.linalg.qr(usual[:, order], mode="r") / np.sqrt(len(usual))
            triangle *= np.sign(np.diag(triangle))[:, None]
            patterns = solve_triangular(triangle, np.eye(len(order)))[np.argsort(order)]
            scale[:, is_continuous] = self.default.slope_width * patterns[:, is_continuous[order]]
        return scale

    @cached_property
    def shift(self) -> Floats:
        return self.constant * (self.default.centre - self.offset[self.is_usual].mean())

    def coefficients(self, theta: Floats) -> Floats:
        return self.shift + self.scale @ theta[: len(self.terms)]

    def _sd(self, theta: Floats) -> float:
        """That of the individuals' effects. It is near its prior's median where theta is 0."""
        return self.default.slope_width / 3 * np.exp(min(theta[-1], 20.0))

    def rows(self, theta: Floats) -> Floats:
        rows = self.matrix @ self.coefficients(theta) + self.offset
        return rows if self.deviates is None else rows + self._sd(theta) * self.deviates

    def new_rows(self, frame: pd.DataFrame) -> tuple[Floats, Floats]:
        """The matrix and the offset for the covariates of `DesignMatrix.new_frame`."""
        assert self.design is not None
        with np.errstate(all="ignore"):
            matrix, offset = self.design.evaluate(frame)
        if not (np.isfinite(matrix).all() and np.isfinite(offset).all()):
            raise ModelError(
                f"The formula for {self.name} is infinite or undefined in some rows. "
                "Give values that its transforms accept."
            )
        if len(self.terms) > len(self.design.terms):  # from `with_intercept`
            matrix = np.column_stack([np.ones(len(frame)), matrix])
        return matrix, offset

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        slopes = by_row @ self.matrix @ self.scale
        if self.deviates is None:
            return slopes
        return np.append(slopes, self._sd(theta) * (by_row @ self.deviates))

    def quantities(self, theta: Floats) -> list[Quantity]:
        values = self.coefficients(theta)
        if self.is_scalar:
            return [Quantity(self.name, self.link, values[0])]
        pairs = zip(term_labels(self.name, self.terms), values, strict=True)
        found = [Quantity(label, IDENTITY, value) for label, value in pairs]
        if self.deviates is not None:
            found.append(Quantity(self._sd_name(INDIVIDUAL), LOG, np.log(self._sd(theta))))
        return found

    def _sd_name(self, group: str) -> str:
        return f"{self.name}_sd_{storable(group)}"

    @property
    def prior_names(self) -> list[str]:
        if self.design is None or not self.size:
            return []
        if self.is_scalar:
            return [self.name]
        natural = [self.name] * (bool(self.design.levels) or self.terms == ["Intercept"])
        groups = [*self.design.groups, *[INDIVIDUAL] * (self.deviates is not None)]
        spreads, labels = map(self._sd_name, groups), term_labels(self.name, self.terms)
        return [*natural, f"{self.name}_coef", *spreads, *labels]

    def has_prior(self, priors: Priors) -> bool:
        """Whether its level has a prior of the user's, in any form."""
        levels = [term for term, x in zip(self.terms, self.constant, strict=True) if x]
        by_term = bool(levels) and set(term_labels(self.name, levels)) <= set(priors)
        return by_term or self.name in priors or f"{self.name}_coef" in priors

    def default_prior(self) -> Tensor:
        """The default prior of a parameter that does not vary, on its natural scale."""
        centre, width = self.default.centre - self.offset.mean(), self.default.width
        return (
            LogitNormal.dist(centre, width) if self.link == LOGIT else wide_lognormal(centre, width)
        )

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> Tensor:
        """Add its variables to the model, and their values at theta to `starts`. Returns rows."""
        name, guess = self.name, self.coefficients(theta)
        if self.design is None or not self.size:
            return (
                pt.as_tensor_variable(self.offset) if self.expression is None else self.expression
            )
        if self.is_scalar:
            starts[name] = self.link.inverse(guess[0])
            prior = priors[name] if name in priors else self.default_prior()
            return self.link.forward(add_prior(name, prior, link=self.link)) + self.offset
        if name not in priors:
            own = theta[: len(self.terms)]
            given = name, self.terms, self.shift, self.scale, priors, own, starts
            coefficients = add_coefficients(*given)
        elif others := given_priors(name, self.terms, priors):
            raise ModelError(
                f"The priors {name!r} and {others[0]!r} are for the same thing. Give one."
            )
        else:
            dim = add_dimension(f"{name}_term", self.terms)
            coefficients = self._from_natural(priors[name], guess, starts)
            coefficients = pm.Deterministic(f"{name}_coef", coefficients, dims=dim)
        rows = self.linear(coefficients, priors, starts)
        if self.deviates is not None:
            rows += self._add_sd(INDIVIDUAL, self._sd(theta), priors, starts) * self.deviates
        return rows

    def _from_natural(self, prior: Any, guess: Floats, starts: Starts) -> Tensor:
        """The coefficients, where the parameter or each of its levels has this prior."""
        name = self.name
        if self.terms == ["Intercept"]:
            starts[name] = self.link.inverse(guess[0])
            return self.link.forward(add_prior(name, prior, link=self.link))[None]
        assert self.design is not None
        levels = add_dimension(f"{name}_level", self.design.levels)
        starts[f"{name}_by_level"] = self.link.inverse(self.matrix @ guess)
        by_level = add_prior(f"{name}_by_level", prior, levels, self.link)
        return np.linalg.inv(self.matrix) @ self.link.forward(by_level)

    def _add_sd(self, group: str, start: float, priors: Priors, starts: Starts) -> Tensor:
        name, default = self._sd_name(group), pm.HalfNormal.dist(self.default.slope_width / 2)
        starts[name] = start
        return add_prior(name, priors.get(name, default), link=LOG)

    def linear(self, coefficients: Tensor, priors: Priors, starts: Starts) -> Tensor:
        """The rows for these coefficients, with the random effects added to the model."""
        rows = pt.dot(self.matrix, pt.specify_shape(coefficients, len(self.terms))) + self.offset
        for column, (levels, level_of) in self.design.groups.items() if self.design else ():
            group = storable(column)
            label, dim = f"{self.name}_by_{group}", f"{self.name}_{group}"
            # The coefficients have taken such names.
            dim = add_dimension(dim + "_" * (group in ("term", "coef", "raw")), levels)
            sd = self._add_sd(column, self.default.slope_width / 6, priors, starts)
            rows += pm.Deterministic(label, sd * pm.Normal(label + RAW, dims=dim), dims=dim)[
                level_of
            ]
        return rows
