"""Density in an open population: its level is the first session's, and turnover sets the rest."""

import numpy as np
import pytensor.tensor as pt

from ...kernels.arrays import Floats, Ints
from ...ops.base import Tensor
from ..density import Density
from ..formulas.links import LOG
from ..formulas.predictor import Predictor, Quantity, Starts
from ..formulas.priors import Priors, add_prior, wide_lognormal


def cancelling_terms(predictor: Predictor, rows: list[Ints]) -> list[str]:
    """The terms that can raise a later session's whole surface, given each session's rows."""
    used = [np.unique(own) for own in rows]
    groups = predictor.design.groups if predictor.design else {}
    found = [
        f"(1|{name})"
        for name, (_, level) in groups.items()
        if not any(np.ptp(level[own]) for own in used)
    ]
    matrix = predictor.matrix / np.maximum(np.abs(predictor.matrix).max(axis=0), 1e-300)
    shapes = np.vstack(
        [matrix[own] - bool(t) * matrix[own].mean(axis=0) for t, own in enumerate(used)]
    )
    diagonal = np.abs(np.diag(np.linalg.qr(shapes, mode="r")))
    diagonal = np.pad(diagonal, (0, len(predictor.terms) - len(diagonal)))
    found += [term for term, size in zip(predictor.terms, diagonal, strict=True) if size < 1e-9]
    # A slope on a session's own value, even where the first session's is not 0.
    is_level = ~np.any([np.ptp(matrix[own], axis=0) > 1e-12 for own in used], axis=0)
    is_level &= np.ptp(matrix, axis=0) > 1e-12
    return list(dict.fromkeys([*found, *np.array(predictor.terms)[is_level].tolist()]))


class FirstDensity(Density):
    """Its rows are the first session's density, and for later ones the surface of the recruits."""

    def quantities(self, theta: Floats) -> list[Quantity]:
        return [] if self.predictor.is_scalar else self.predictor.quantities(theta)

    def build(self, priors: Priors, theta: Floats, starts: Starts) -> tuple[Tensor, Tensor]:
        prior = priors["D"] if "D" in priors else wide_lognormal(*self.predictor.default[:2])
        area, areas = self.session_areas[0], self.areas[[0]].toarray()[0]
        starts["D_first"] = self.expected(theta)[0] / area
        first = add_prior("D_first", prior, link=LOG)
        relative, coefficients = self.shape(priors, theta, starts)
        level = pt.log(first)
        if not np.allclose(areas * len(self.masks), self.areas.sum(axis=0)):
            level -= pt.log((areas / area * pt.exp(relative)).sum())
        self.record(level, coefficients)
        return level + relative + np.log(self.km2_per_area), first * area
