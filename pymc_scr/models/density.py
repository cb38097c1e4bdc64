"""The density model: a mean density D, and a surface that says how it is shared out."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import Variable
from scipy import sparse

from ..data.habitat import Habitat
from ..data.survey import Survey
from ..distributions.encoding import cells_of
from ..errors import ModelError
from ..kernels.arrays import Floats, Ints
from ..kernels.space.mesh import Mask
from ..ops.base import Tensor
from .formulas.coefficients import by_term, given_priors, term_labels
from .formulas.covariates import habitat_axis, session_axis
from .formulas.links import LOG
from .formulas.predictor import DefaultPrior, Predictor, Quantity, Starts
from .formulas.priors import RAW, Priors, add_dimension, add_prior, wide_lognormal


def _expression_rows(expression: Tensor, habitats: Sequence[Habitat]) -> list[Ints]:
    size, shape = len(habitats[0]), expression.type.shape
    wanted = (len(habitats), size)[-expression.ndim :]
    fits = expression.ndim in (1, 2) and all(
        a in (None, b) for a, b in zip(shape, wanted, strict=True)
    )
    if not fits or any(len(habitat) != size for habitat in habitats):
        raise ModelError(
            f"density has shape {shape}. An expression is relative log density, for each of the "
            f"{size:,} cells of one habitat, or for each session and cell. Its level is set by "
            "the prior named 'D'."
        )
    return [
        np.arange(size) + session * size * (expression.ndim == 2)
        for session in range(len(habitats))
    ]


@dataclass(frozen=True, eq=False)
class Density:
    """Rows of log density per km², and the area that each session has of each row."""

    predictor: Predictor
    masks: tuple[Mask, ...]
    km2_per_area: float
    sessions: list[str] | None  # None where the survey has only one

    @classmethod
    def over(
        cls, survey: Survey, habitats: Sequence[Habitat], given: Any, default: DefaultPrior
    ) -> "Density":
        if isinstance(given, Variable):
            rows = _expression_rows(given, habitats)
            predictor = Predictor.from_values("density", LOG, default, given, rows[-1][-1] + 1)
        elif isinstance(given, str):
            axes = habitat_axis(habitats), session_axis(survey.sessions)
            predictor, rows = Predictor.from_formula("density", LOG, default, given, axes)
        else:
            raise ModelError("density must be a formula such as '~ 1', or a PyTensor expression.")
        cells = {id(habitat): cells_of(habitat) for habitat in habitats}
        masks = tuple(
            Mask(cells[id(habitat)], np.broadcast_to(row.ravel(), len(habitat)))
            for habitat, row in zip(habitats, rows, strict=True)
        )
        names = [session.name for session in survey.sessions] if survey.has_sessions else None
        return cls(predictor.with_intercept(), masks, survey.km_per_unit**2, names)

    @property
    def n_rows(self) -> int:
        return len(self.predictor.matrix)

    @cached_property
    def areas(self) -> sparse.csr_array:
        """km² by session and row."""
        by_row = (np.bincount(t.density_row, t.cells.area, self.n_rows) for t in self.masks)
        return sparse.vstack(
            [sparse.csr_array(row[None] * self.km2_per_area) for row in by_row], "csr"
        )

    @cached_property
    def session_areas(self) -> Floats:
        return self.areas.sum(axis=1)

    @property
    def size(self) -> int:
        return self.predictor.size

    def rows(self, theta: Floats) -> Floats:
        """log density per squared unit."""
        return self.predictor.rows(theta) + math.log(self.km2_per_area)

    def pull_back(self, theta: Floats, by_row: Floats) -> Floats:
        return self.predictor.pull_back(theta, by_row)

    def expected(self, theta: Floats) -> Floats:
        """E[N] by session."""
        return self.areas @ np.exp(self.predictor.rows(theta))

    def quantities(self, theta: Floats) -> list[Quantity]:
        labels = [""] if self.sessions is None else [f"[{name}]" for name in self.sessions]
        log_expected = np.log(self.expected(theta))
        found = [
            Quantity(name + label, LOG, value)
            for name, values in (
                ("N", log_expected),
                ("D", log_expected - np.log(self.session_areas)),
            )
            for label, value in zip(labels, values, strict=True)
        ]
        return found + ([] if self.predictor.is_scalar else self.predictor.quantities(theta))

    @property
    def _is_by_session(self) -> bool:
        design = self.predictor.design
        return bool(design and design.levels and design.formula.variables == ("session",))

    @property
    def prior_names(self) -> list[str]:
        predictor = self.predictor
        # D sets the level, so the terms that make it up take no prior of their own.
        levels = [term for term, x in zip(predictor.terms, predictor.constant, strict=True) if x]
        taken = ["density", *term_labels("density", levels)]
        taken += ["density_coef"] * (len(predictor.terms) == 1)
        return ["D", *(name for name in predictor.prior_names if name not in taken)]

    def per_session(self, name: str, values: Tensor) -> None:
        """Record a value by session, with no such dimension where there is only one."""
        if self.sessions is None:
            pm.Deterministic(name, values[0])
        else:
            pm.Deterministic(name, values, dims=add_dimension("session", self.sessions))

    def shape(self, priors: Priors, theta: Floats, starts: Starts) -> tuple[Tensor, Tensor]:
        """Add the slopes. Returns rows of log relative density (mean 1), and its coefficients."""
        predictor = self.predictor
        coefficients = pt.zeros(len(predictor.terms))
        if len(predictor.terms) > 1:
            # One coefficient is left out, as D sets the level.
            level = int(np.argmax(predictor.constant != 0))
            slopes = np.delete(np.arange(len(predictor.terms)), level)
            terms = [predictor.terms[at] for at in slopes]
            dim = add_dimension("density_slope", terms)
            if own := given_priors("density", terms, priors):
                pick = np.eye(len(predictor.terms))
                against = pick - np.outer(
                    predictor.constant, pick[level] / predictor.constant[level]
                )
                guess = against[slopes] @ predictor.coefficients(theta)
                if own == ["density_coef"]:
                    starts[f"density_slopes{RAW}"] = guess
                    given = add_prior(f"density_slopes{RAW}", priors["density_coef"], dim)
                else:
                    default = np.zeros(len(slopes)), against[slopes] @ predictor.scale[:, slopes]
                    given = by_term("density", terms, *default, priors, guess, starts)
                coefficients = pick[:, slopes] @ given
            else:
                signs = np.sign(predictor.constant * predictor.constant[level])
                starts[f"density{RAW}"] = (theta - theta[level] * signs)[slopes]
                coefficients = predictor.scale[:, slopes] @ pm.Normal(f"density{RAW}", dims=dim)
        if self.n_rows == 1 and predictor.expression is None:
            return pt.zeros(1), coefficients
        rows = predictor.expression
        if rows is None:
            rows = predictor.linear(coefficients, priors, starts)
        shares = self.areas.sum(axis=0) / self.session_areas.sum()
        top = disconnected_grad(rows.max())
        log_mean = top + pt.log((shares * pt.exp(rows - top)).sum())
        return rows - log_mean, coefficients - predictor.constant * log_mean

    def record(self, log_level: Tensor, coefficients: Tensor) -> None:
        """Record the coefficients, for log density per km², where a formula has any."""
        if not self.predictor.is_scalar and self.predictor.design is not None:
            dim = add_dimension("density_term", self.predictor.terms)
            pm.Deterministic(
                "density_coef", coefficients + self.predictor.constant * log_level, dims=dim
            )

    def totals(self, rows: Tensor) -> Tensor:
        """E[N] by session, for rows of log density per km²."""
        if len(self.masks) == 1:
            return (self.areas.toarray()[0] * pt.exp(rows)).sum(keepdims=True)
        pieces = self.areas.tocoo()
        return pt.zeros(len(self.masks))[pieces.row].inc(pieces.data * pt.exp(rows)[pieces.col])

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> tuple[Tensor, Tensor]:
        """Add the variables. Returns rows of log density per squared unit, and E[N] by session."""
        prior = priors["D"] if "D" in priors else wide_lognormal(*self.predictor.default[:2])
        if self._is_by_session and not given_priors("density", self.predictor.terms, priors):
            starts["D"] = self.expected(theta) / self.session_areas
            by_session = add_prior("D", prior, add_dimension("session", self.sessions), LOG)
            order = np.argsort([mask.density_row[0] for mask in self.masks])
            rows, expected = pt.log(by_session)[order], by_session * self.session_areas
            self.record(0.0, np.linalg.inv(self.predictor.matrix) @ rows)
            return rows + np.log(self.km2_per_area), expected
        name = "D" if self.sessions is None else "D_mean"
        starts[name] = self.expected(theta).sum() / self.session_areas.sum()
        mean = add_prior(name, prior, link=LOG)
        relative, coefficients = self.shape(priors, theta, starts)
        rows = pt.log(mean) + relative
        self.record(pt.log(mean), coefficients)
        if self.sessions is None:
            return rows + np.log(self.km2_per_area), mean * self.session_areas
        expected = self.totals(rows)
        self.per_session("D", expected / self.session_areas)
        return rows + np.log(self.km2_per_area), expected
