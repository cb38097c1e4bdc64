"""The covariates whose slopes an analysis will estimate, as columns by cell or by site."""

import numpy as np

from ..errors import ModelError
from ..kernels.arrays import Floats
from ..models.covariates import Axis, design_over
from ..models.formula import parse
from ..models.links import LOG, LOGIT

MOST_TERMS = 30


def pattern(name: str, values: Floats) -> Floats:
    """A parameter's departures from its mean, on the link scale. Zeros have none."""
    departures, is_live = np.zeros(len(values)), values > 0
    if is_live.any():
        live = values[is_live]
        linked = LOGIT.forward(np.minimum(live, 1 - 1e-12)) if name == "p0" else LOG.forward(live)
        departures[is_live] = linked - linked.mean()
    return departures * (np.ptp(departures) > 1e-9)


def formula_columns(name: str, text: str, axis: Axis, size: int) -> Floats:
    formula = parse(name, text)
    if formula.groups:
        raise ModelError(f"{name}={text!r}: a design cannot allow for random effects.")
    design, [rows] = design_over(name, formula, [axis])
    if len(design.terms) > MOST_TERMS:
        raise ModelError(
            f"{name}={text!r} has {len(design.terms):,} terms; a design allows {MOST_TERMS}."
        )
    return design.matrix[np.broadcast_to(rows, size)]


def independent(columns: Floats) -> Floats:
    """Uncorrelated standard columns that, with a constant, span the same as these."""
    columns = columns[:, np.ptp(columns, axis=0) > 0]
    basis, lengths, _ = np.linalg.svd((columns - columns.mean(0)) / columns.std(0), False)
    return basis[:, lengths > 1e-8 * np.sqrt(len(basis))] * np.sqrt(len(basis))
