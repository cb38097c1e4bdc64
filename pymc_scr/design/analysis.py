"""The model that a survey will be analysed with: which coefficients it must estimate."""

from collections.abc import Mapping

import numpy as np

from ..errors import ModelError, some
from ..kernels.arrays import Floats
from ..models.covariates import design_over, detector_axis, habitat_axis
from ..models.formula import parse
from ..models.links import LOG, LOGIT
from .guess import Guess

MOST_COEFFICIENTS = 30


def estimated_names(guess: Guess) -> list[str]:
    """Density, then the detection parameters in the kernels' order."""
    names = ["density", guess.base_name, "sigma"] + ["kappa"] * (guess.kappa is not None)
    formulas = {} if guess.formulas is None else guess.formulas
    if not isinstance(formulas, Mapping) or not all(
        name in names and isinstance(text, str) for name, text in formulas.items()
    ):
        raise ModelError(
            f"formulas must be a dict such as {{'density': '~ forest'}}, for any of {some(names)}."
        )
    return names


def pattern(guess: Guess, name: str) -> Floats | None:
    """A parameter's guessed departures from its mean, on the link scale; None if it has none."""
    values = guess.values(name)
    is_live = values > 0
    link = (LOGIT if name == "p0" else LOG).forward
    linked = link(np.minimum(values[is_live], 1 - 1e-12) if name == "p0" else values[is_live])
    if len(linked) == 0 or np.ptp(linked) < 1e-9:
        return None
    departures = np.zeros(len(values))
    departures[is_live] = linked - linked.mean()
    return departures


def slope_columns(guess: Guess, name: str) -> Floats:
    """Independent columns, by cell or by site, that span a parameter's slopes."""
    text, size = (guess.formulas or {}).get(name), len(guess.values(name))
    if text is None:
        guessed = pattern(guess, name)
        return np.zeros((size, 0)) if guessed is None else (guessed / guessed.std())[:, None]
    formula = parse(name, text)
    if formula.groups:
        raise ModelError(f"{name}={text!r}: a design cannot allow for random effects.")
    is_density = name == "density"
    axis = habitat_axis([guess.habitat]) if is_density else detector_axis([guess.truth.session])
    design, [rows] = design_over(name, formula, [axis])
    if len(design.terms) > MOST_COEFFICIENTS:
        raise ModelError(
            f"{name}={text!r} has {len(design.terms):,} terms; a design allows {MOST_COEFFICIENTS}."
        )
    matrix = design.matrix[np.broadcast_to(rows, size)]
    matrix = matrix[:, np.ptp(matrix, axis=0) > 0]
    basis, lengths, _ = np.linalg.svd((matrix - matrix.mean(axis=0)) / matrix.std(axis=0), False)
    return basis[:, lengths > 1e-8 * np.sqrt(size)] * np.sqrt(size)
